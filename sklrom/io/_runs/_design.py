"""The parameters of each run, from an array, a table, or the names of the runs."""

import os
import re
import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from datetime import date, timedelta
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sklrom.io._errors import listing
from sklrom.io._formats.text._encoding import folded
from sklrom.io._formats.text._table import Table
from sklrom.io._runs._names import (
    SERIAL,
    Run,
    distinct_parts,
    parameters_in_names,
    run_parts,
    stem,
)

_UNNAMED = re.compile(r"|unnamed: \d+|index|level 0|row(?: ?(?:nr|no|number))?|#")
_RUN_NAME = re.compile(r"(?:(?:run|case|file|folder)[- ]?)?(?:name|path)|directory|label")
_NOTES = re.compile(r"notes?|comments?|remarks?|description")
_DATE = re.compile(r"\d{1,4}([-/.])\w{1,3}\1\d{1,4}(?:[ T].*)?")
_TRUTH = {"false": 0.0, "true": 1.0}

_Rows = NDArray[np.intp]


class _Column(NamedTuple):
    """A column as text, with the function that gives some of its rows as numbers."""

    name: str
    cells: list[str]
    is_text: bool
    numbers: Callable[[_Rows], NDArray[np.float64]]


def _not_a_number(name: str, value: object, source: str) -> ValueError:
    what = f"{source} has {value!r} for {name!r}, but a parameter must be a number."
    if isinstance(value, date | timedelta | np.datetime64 | np.timedelta64) or _DATE.fullmatch(
        str(value)
    ):
        return ValueError(
            f"{what} Drop the column if it only records when a run was made, or give a number in "
            "its place, such as the days since the first date."
        )
    return ValueError(
        f"{what} Runs cannot be blended between categories such as materials: fit a model for "
        "each, or give its numeric properties (a density, a conductivity) in place of its name. "
        "Drop the column if it is no parameter."
    )


def _is_missing(value: Any) -> bool:
    return value is None or value is np.ma.masked or str(value) in ("", "nan", "NaT", "<NA>")


def _convert(name: str, values: list[Any], rows: _Rows) -> NDArray[np.float64]:
    numbers = []
    for row in rows:
        value = values[row]
        try:
            if isinstance(value, np.datetime64 | np.timedelta64 | np.complexfloating):
                raise TypeError("not a real number")
            if isinstance(value, str) and "_" in value:
                raise TypeError("not a plain number")
            numbers.append(np.nan if _is_missing(value) else float(value))
        except (TypeError, ValueError):
            shown = str(value) if isinstance(value, str) else value
            raise _not_a_number(name, shown, "parameters") from None
        if not np.isfinite(numbers[-1]):
            raise ValueError(
                f"parameters has {value} for {name!r} in row {row}, counted from 0, but every run "
                "needs a finite value of every parameter. Fill it in, or leave the run out."
            )
    return np.array(numbers)


def _column(name: object, values: Any) -> _Column:
    """A column from values in memory."""
    if np.ndim(values) > 1:
        raise ValueError(
            f"parameters[{name!r}] has shape {np.shape(values)}, where one value a run is "
            "expected. Give each parameter its own column."
        )
    items = list(values) if np.ndim(values) else [values]
    cells = ["" if _is_missing(item) else str(item).strip() for item in items]
    is_text = any(
        isinstance(item, str | os.PathLike) and cell and not re.fullmatch(r"[-+\d.eE]+", cell)
        for item, cell in zip(items, cells, strict=True)
    )
    label = "" if name is None else str(name).strip()
    return _Column(label, cells, is_text, partial(_convert, label or "a parameter", items))


def _file_column(table: Table, column: int) -> _Column:
    name, cells = table.names[column], table.text(column).tolist()
    is_truth = all(cell.lower() in _TRUTH for cell in cells)
    is_text = not is_truth and any(cells) and not table.has_numbers(column)

    def numbers(rows: _Rows) -> NDArray[np.float64]:
        if is_truth:
            return np.array([_TRUTH[cells[row].lower()] for row in rows])
        for row in rows:
            # A number with a unit or a slip of the hand gets the table's own message.
            if _DATE.fullmatch(cells[row]) or (is_text and re.match(r"[^-+.\d]", cells[row])):
                raise _not_a_number(name, cells[row], table.where(row))
        return table.finite(column, rows)

    return _Column(name, cells, is_text, numbers)


def _file_columns(path: Path, paths: Sequence[Run]) -> tuple[list[_Column], bool]:
    """The columns of a text table, and whether it names them."""
    if not path.is_file():
        raise FileNotFoundError(
            f"parameters='{path}' is not a file. Pass the path of a CSV table with a row a run, or "
            "None to read the parameters from the runs' names."
        )
    if path.suffix.lower() in (".xlsx", ".xls", ".ods", ".parquet", ".json", ".npy", ".npz"):
        raise ValueError(
            f"parameters='{path}' is not a text table. Save it as CSV, or load it with pandas or "
            "NumPy and pass the DataFrame or the array."
        )
    table = Table(path, [stem(p) for parts in distinct_parts(paths) for p in parts], as_text=True)
    columns = [_file_column(table, column) for column in range(len(table.names))]
    if table.guessed_encoding and (odd := [name for name in table.names if not name.isascii()]):
        warnings.warn(
            f"'{path}' does not state its encoding, and was read as {table.guessed_encoding}. If "
            f"the names {listing(odd)} look wrong, save it as UTF-8. The values are not affected.",
            stacklevel=4,
        )
    return columns, table.layout.names is not None


def _memory_columns(parameters: Any) -> tuple[list[_Column], bool] | None:
    """The columns of a dict, a DataFrame or a Series, and whether it names them."""
    if isinstance(parameters, Mapping):
        pairs = list(parameters.items())
    elif hasattr(parameters, "iter_columns"):
        pairs = [(column.name, column.to_list()) for column in parameters.iter_columns()]
    elif hasattr(parameters, "columns") and hasattr(parameters, "items"):
        pairs = list(parameters.items())
    elif hasattr(parameters, "to_list") and hasattr(parameters, "name"):
        pairs = [(parameters.name or 0, parameters.to_list())]
    elif names := getattr(getattr(parameters, "dtype", None), "names", None):
        pairs = [(name, parameters[name]) for name in names]
    else:
        return None
    columns = [_column(name, values) for name, values in pairs]
    index: Any = getattr(parameters, "index", None)
    if hasattr(index, "get_level_values"):
        levels = [_column(name, index.get_level_values(i)) for i, name in enumerate(index.names)]
        taken = {column.name for column in columns}
        columns = [level for level in levels if level.name not in taken] + columns
    return columns, any(isinstance(name, str) for name, _ in pairs)


def _spellings(paths: Sequence[Run]) -> list[set[str]]:
    """For each run, the pieces of its path that a table may know it by."""
    pieces = []
    for parts in map(run_parts, paths):
        spans = {"/".join(parts[i:j]) for j in range(len(parts) + 1) for i in range(1, j)}
        bare = {re.sub(r"[-_ .]?\*.*", "", span) for span in spans}
        pieces.append((spans | bare | set(map(stem, spans))) - {""})
    uses = Counter(piece for run in pieces for piece in run)
    return [{piece for piece in run if uses[piece] == 1} for run in pieces]


def _rows_named(cells: list[str], spellings: list[set[str]]) -> list[list[int]]:
    """For each run, the rows that name it, under the strictest spelling that finds most runs."""
    cells = [re.sub(r"^[./]*/|/+$", "", cell.replace("\\", "/")) for cell in cells]
    best: list[list[int]] = [[] for _ in spellings]
    respell: list[Callable[[str], str]] = [str, folded, lambda s: folded(stem(s.split("/")[-1]))]
    for spell in respell:
        rows: dict[str, list[int]] = {}
        for row, cell in enumerate(cells):
            rows.setdefault(spell(cell), []).append(row)
        keys = [set(map(spell, run)) - {""} for run in spellings]
        uses = Counter(key for run in keys for key in run)
        found = [sorted(r for k in run if uses[k] == 1 for r in rows.get(k, ())) for run in keys]
        if sum(map(bool, found)) > sum(map(bool, best)):
            best = found
    return best


def _rows_numbered(cells: list[str], paths: Sequence[Run]) -> list[list[int]] | None:
    """For each run such as ``run_07``, the rows that hold its number."""
    numbers = [
        set(map(int, re.findall(r"\d+", "/".join(map(stem, p))))) for p in distinct_parts(paths)
    ]
    if any(len(run) != 1 for run in numbers) or len(set().union(*numbers)) < len(paths):
        return None
    ids = [float(cell) if re.fullmatch(r"\d+(\.0*)?", cell) else None for cell in cells]
    return [[row for row, number in enumerate(ids) if number in run] for run in numbers]


def _is_label(column: _Column) -> bool:
    """Whether a column names or numbers the runs, going by its own name."""
    name = folded(column.name)
    if _UNNAMED.fullmatch(name) or _RUN_NAME.fullmatch(name):
        return True
    whole = all(re.fullmatch(r"\d*(\.0*)?", cell) for cell in column.cells)
    return bool(SERIAL.fullmatch(name)) and (column.is_text or whole)


def _match_rows(
    columns: list[_Column], paths: Sequence[Run], source: str
) -> tuple[_Rows | None, _Column | None]:
    """The row of each run if a column says so, and that column if it is no parameter."""
    spellings, labels = _spellings(paths), ["/".join(parts) for parts in distinct_parts(paths)]
    failure = None
    for column in sorted(columns, key=lambda column: not column.is_text):
        name = folded(column.name)
        unnamed = bool(_UNNAMED.fullmatch(name))
        if _NOTES.fullmatch(name) or (unnamed and not column.is_text):
            continue
        found = _rows_named(column.cells, spellings)
        if not column.is_text and not _is_label(column):
            # A parameter whose values are the folders' names finds the rows, and stays.
            if all(len(rows) == 1 for rows in found):
                return np.array([rows[0] for rows in found]), None
            continue
        if not column.is_text:
            found = found if all(found) else _rows_numbered(column.cells, paths) or []
            counts = [[str(i + first) for i in range(len(paths))] for first in (0, 1)]
            if not found or (not all(found) and column.cells in counts):
                continue
        if all(len(rows) == 1 for rows in found):
            return np.array([rows[0] for rows in found]), column
        if failure is None and (any(found) or (_is_label(column) and not unnamed)):
            run = next(i for i, rows in enumerate(found) if len(rows) != 1)
            failure = ValueError(
                f"{source} has {len(found[run]) or 'no'} rows for the run {labels[run]!r}: its "
                f"column {column.name or 'index'!r} holds {listing(column.cells)}. Give each run "
                "one row under the name of its folder or file, or drop the column to take the "
                "rows in order."
            )
    if failure is not None:
        raise failure
    return None, None


def _check_count(n_rows: int, n_runs: int, source: str) -> None:
    if n_rows != n_runs:
        raise ValueError(
            f"{source} has {n_rows} rows, but there are {n_runs} runs. Give one row a run, in the "
            "order of paths, or a table with a column of the runs' folder or file names."
        )


def _check_order(values: Mapping[str, NDArray[Any]], paths: Sequence[Run], source: str) -> None:
    """Refuse rows in order where the runs' names give the same values in another order."""
    try:
        written = {folded(name): v for name, v in parameters_in_names(paths).items()}
    except ValueError:
        return
    for name, given in values.items():
        stated = written.get(folded(name))
        if stated and sorted(stated) == sorted(given) and stated != given.tolist():
            run = int(np.argmax(given != stated))
            raise ValueError(
                f"{source} gives {name}={given[run]:g} to the run "
                f"{'/'.join(distinct_parts(paths)[run])!r}, whose name says {stated[run]:g}. Put "
                "the rows in the order of paths, or add a column of the runs' folder or file names."
            )


def _from_array(parameters: Any, n_runs: int) -> NDArray[np.float64]:
    is_array = isinstance(parameters, np.ndarray)
    array = np.ma.asarray(parameters) if is_array else np.array(parameters, dtype=object)
    if array.ndim not in (1, 2) or not array.size or any(np.ndim(v) for v in np.ravel(array).flat):
        raise ValueError(
            "parameters must be an array of shape (n_runs,) or (n_runs, n_parameters), a dict of "
            f"columns, a DataFrame, the path of a CSV table or None, got {parameters!r:.200}."
        )
    _check_count(len(array), n_runs, f"parameters, of shape {array.shape},")
    columns = np.reshape(array, (n_runs, -1)).T
    rows = np.arange(n_runs)
    return np.column_stack([_convert(f"column {i}", list(c), rows) for i, c in enumerate(columns)])


def read_parameters(
    parameters: Any, paths: Sequence[Run]
) -> tuple[NDArray[np.float64], list[str] | None]:
    """Give the parameters of the runs at `paths`, shape (n_runs, n_parameters), and any names.

    A table's rows are matched to the runs by a column of their names or numbers, and otherwise
    taken in order. With None, the parameters are read from the paths themselves.
    """
    if parameters is None:
        written = parameters_in_names(paths)
        return np.column_stack(list(written.values())), list(written)
    if isinstance(parameters, str | os.PathLike):
        source = f"parameters='{parameters}'"
        columns, named = _file_columns(Path(parameters).expanduser(), paths)
    elif (found := _memory_columns(parameters)) is not None:
        source, (columns, named) = "parameters", found
    else:
        return _from_array(parameters, len(paths)), None

    lengths = {column.name: len(column.cells) for column in columns}
    if len(set(lengths.values())) > 1:
        raise ValueError(
            f"The columns of parameters differ in length: {lengths}. Give one value a run."
        )
    rows, key = _match_rows(columns, paths, source)
    kept = [
        column
        for column in columns
        if column is not key and not _is_label(column) and not _NOTES.fullmatch(folded(column.name))
    ]
    names = [column.name for column in kept]
    if not kept or len(set(names)) < len(names):
        raise ValueError(
            f"{source} has the columns {listing([column.name for column in columns])}. Expected at "
            "least one parameter beside the runs' names or numbers, each under a name of its own."
        )
    order = np.arange(len(kept[0].cells)) if rows is None else rows
    values = {column.name: column.numbers(order) for column in kept}
    if rows is None:
        _check_count(len(order), len(paths), source)
        _check_order(values, paths, source)
    return np.column_stack(list(values.values())), names if named else None
