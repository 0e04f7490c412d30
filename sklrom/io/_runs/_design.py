"""The parameters of each run, from a table, an array, or the names of the runs."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sklrom.io._errors import listing, warn
from sklrom.io._formats.text._encoding import folded
from sklrom.io._formats.text._names import find_name, split_unit
from sklrom.io._runs._names import (
    MAY_COUNT,
    RUN_WORD,
    Run,
    distinct_parts,
    is_count,
    numbers_in_names,
    stem,
)
from sklrom.io._runs._rows import INDEX, LABEL, NOTES, find_rows, is_serial, whole_numbers
from sklrom.io._runs._tables import Column, array_columns, column_of, file_columns, memory_columns

_PICK = "To choose the parameters, name them in parameter_columns=."


class Design(NamedTuple):
    """The parameters, of shape (n_runs, n_parameters), and the column that found their rows."""

    values: NDArray[np.float64]
    names: list[str] | None
    key: str | None = None


def _is_parameter(column: Column, rows: NDArray[np.intp], has_key: bool, source: str) -> bool:
    """Whether a column that did not find the runs is kept. Where that is a guess, warn."""
    name, cells = folded(column.name), {column.cells[row] for row in rows}
    if column.is_text and len(cells) == 1 and any(cells):
        return False
    if column.is_text or not any(cells):
        # Other text is a category, and is refused when it is read.
        is_evident = any(words.fullmatch(name) for words in (NOTES, LABEL, INDEX))
        is_left = bool(is_evident or MAY_COUNT.fullmatch(name) or not any(cells))
    else:
        numbers, is_left = [number or 0 for number in whole_numbers(column)], is_serial(column)
        # An index that pandas has filtered has gaps.
        is_plain = INDEX.fullmatch(name) or (
            LABEL.fullmatch(name) and (has_key or is_count(numbers))
        )
        is_evident = bool(is_plain) and (has_key or numbers == sorted(numbers))
    if is_left and not is_evident:
        warn(
            f"The column {column.name or 'index'!r} of {source} is empty or seems only to label "
            f"its rows, so it is no parameter. Nor does it find the runs. {_PICK}"
        )
    return not is_left


def _pick(columns: list[Column], wanted: list[str], source: str) -> list[Column]:
    known = {name: c for c in columns for name in (c.alias, split_unit(c.name)[0]) if name}
    known |= {column.name: column for column in columns}
    picked = [known[find_name(name, known, "parameter_columns", source)] for name in wanted]
    return [column._replace(name=name) for column, name in zip(picked, wanted, strict=True)]


def _values(columns: list[Column], rows: Any, n_runs: int, source: str) -> NDArray[np.float64]:
    values = np.column_stack([column.numbers(rows) for column in columns])
    if len(rows) != n_runs:
        raise ValueError(
            f"{source} has {len(rows)} rows, but there are {n_runs} runs. Give one row a run, in "
            "the order of paths, or a table with a column of the runs' folder or file names."
        )
    return values


def _from_names(paths: Sequence[Run], wanted: list[str] | None) -> Design:
    source, (written, serials) = "the runs' names", numbers_in_names(paths, wanted or ())
    columns = [column_of(name, values) for name, values in written.items()]
    if wanted:
        columns = _pick(columns, wanted, source)
    elif unsure := [name for name in serials if not RUN_WORD.fullmatch(name.lower())]:
        warn(f"In {source}, {listing(unsure)} seems only to count, and is no parameter. {_PICK}")
    values = _values(columns, np.arange(len(paths)), len(paths), source)
    return Design(values, [column.name for column in columns])


def _from_table(
    columns: list[Column], paths: Sequence[Run], wanted: list[str] | None, source: str
) -> Design:
    if len({len(column.cells) for column in columns}) != 1:
        lengths = {column.name: len(column.cells) for column in columns}
        raise ValueError(
            f"The columns of {source} differ in length, or there are none: {lengths}. Give one "
            "value a run."
        )
    key = find_rows(columns, paths, source)
    rows = np.arange(len(columns[0].cells)) if key is None else np.ravel(key.found)
    label = key and key.label
    if key and key.is_doubtful:
        fate = ", and are no parameter" if label and not wanted else ""
        warn(
            f"The numbers in the column {key.name!r} of {source} are those of the runs, so they "
            f"find each run's row{fate}. To take the rows in order, pass an array. {_PICK}"
        )
    kept = _pick(columns, wanted, source) if wanted else []
    kept = kept or [
        c for c in columns if c is not label and _is_parameter(c, rows, bool(key), source)
    ]
    names = [column.name for column in kept]
    if not kept or len(set(names)) < len(names):
        raise ValueError(
            f"{source} has the columns {listing([column.name for column in columns])}. Expected at "
            "least one parameter beside the runs' names or numbers, each under a name of its own. "
            + _PICK
        )
    return Design(_values(kept, rows, len(paths), source), names, key.name if key else None)


def read_design(parameters: Any, paths: Sequence[Run], wanted: list[str] | None = None) -> Design:
    """Give the parameters of the runs at `paths`, or the `wanted` ones."""
    if parameters is None:
        return _from_names(paths, wanted)
    if isinstance(parameters, str | os.PathLike):
        expected = [*(stem(part) for run in distinct_parts(paths) for part in run), *(wanted or ())]
        source = f"parameters='{parameters}'"
        columns, has_names = file_columns(Path(parameters).expanduser(), expected)
    elif (table := memory_columns(parameters)) is not None:
        source, (columns, has_names) = "parameters", table
    elif wanted:
        raise ValueError(
            f"parameter_columns={wanted} needs named columns, but parameters is an array. Pass "
            "only the columns that you want."
        )
    else:
        columns = array_columns(parameters)
        rows = np.arange(len(columns[0].cells))
        return Design(_values(columns, rows, len(paths), "parameters"), None)
    design = _from_table(columns, paths, wanted, source)
    return design if has_names or wanted else design._replace(names=None)
