"""The columns of a design table, from a file, a DataFrame, a dictionary or an array."""

import os
import re
from collections.abc import Callable, Collection, Mapping
from datetime import date, timedelta
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sklrom._core.optional import require
from sklrom.io._errors import listing, reading, warn
from sklrom.io._formats.text._encoding import read_utf8
from sklrom.io._formats.text._layout import split
from sklrom.io._formats.text._names import split_unit
from sklrom.io._formats.text._table import Table

_DATE = re.compile(r"\d{1,4}([-/.])\w{1,3}\1\d{1,4}(?:[ T].*)?")
_TRUTH = {"false": 0.0, "true": 1.0}

_Rows = NDArray[np.intp]


class Column(NamedTuple):
    """A column as text, with the function that gives some of its rows as numbers."""

    name: str
    cells: list[str]
    is_text: bool
    numbers: Callable[[_Rows], NDArray[np.float64]]
    alias: str = ""


def _not_a_number(name: str, value: object, source: str) -> ValueError:
    what = f"{source} has {value!r} for {name!r}, but a parameter must be a number."
    if isinstance(value, date | timedelta | np.datetime64 | np.timedelta64) or _DATE.fullmatch(
        str(value)
    ):
        return ValueError(
            f"{what} If it only says when a run was made, name the others in parameter_columns=. "
            "Else give a number in its place, such as the days since the first date."
        )
    return ValueError(
        f"{what} Runs cannot be blended between categories such as materials: fit a model for "
        "each, or give its numeric properties (a density, a conductivity) in place of its name. "
        "If it is no parameter, name those that are in parameter_columns=."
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


def column_of(name: object, values: Any) -> Column:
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
    return Column(label, cells, is_text, partial(_convert, label or "a parameter", items))


def _file_column(table: Table, column: int) -> Column:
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

    return Column(name, cells, is_text, numbers)


def file_columns(path: Path, expected: Collection[str]) -> tuple[list[Column], bool]:
    """The columns of a text table or a workbook's first sheet, and whether it names them."""
    if not path.is_file():
        raise FileNotFoundError(
            f"parameters='{path}' is not a file. Pass the path of a table with a row a run, or "
            "None to read the parameters from the runs' names."
        )
    if path.suffix.lower() in (".xls", ".ods", ".parquet", ".json", ".npy", ".npz"):
        raise ValueError(
            f"parameters='{path}' is not a text table or an .xlsx file. Save it as one, or load it "
            "with pandas or NumPy and pass the DataFrame or the array."
        )
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        pandas, _ = require("pandas", "io"), require("openpyxl", "io")
        with reading(path, "an Excel workbook"):
            sheet = pandas.read_excel(path, header=None, dtype=object, engine="openpyxl")
        # As text, so that titles and units are told from the table as in any other.
        text = sheet.dropna(axis=1, how="all").to_csv(
            header=False, index=False, lineterminator="\n"
        )
        data, guess = text.encode(), None
    else:
        data, guess = read_utf8(path, expected)
    table = Table(path, data, as_text=True)
    # A first column called # makes the header look like a comment.
    header = (
        split(table.layout.preamble[-1], table.layout.separator) if table.layout.preamble else []
    )
    has_names = header[:1] == ["#"] and len(header) == table.layout.width
    table.names = header if has_names and not (table.layout.names or [""])[0] else table.names
    if guess and (odd := [name for name in table.names if not name.isascii()]):
        warn(
            f"'{path}' does not state its encoding, and was read as {guess}. If the names "
            f"{listing(odd)} look wrong, save it as UTF-8. The values are not affected."
        )
    # Workbench calls its columns P1, P2, ..., and explains them above: P1 - width [mm].
    legend = re.findall(r"\b(P\d+) - ([^,;\t\n]+)", "\n".join(table.layout.preamble))
    aliases = {name: split_unit(meaning.strip(' "'))[0] for name, meaning in legend}
    columns = [_file_column(table, column) for column in range(len(table.names))]
    columns = [column._replace(alias=aliases.get(column.name, "")) for column in columns]
    return columns, has_names or table.layout.names is not None


def memory_columns(parameters: Any) -> tuple[list[Column], bool] | None:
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
    columns = [column_of(name, values) for name, values in pairs]
    index: Any = getattr(parameters, "index", None)
    if hasattr(index, "get_level_values"):
        levels = [column_of(name, index.get_level_values(i)) for i, name in enumerate(index.names)]
        taken = {column.name for column in columns}
        columns = [level for level in levels if level.name not in taken] + columns
    return columns, any(isinstance(name, str) for name, _ in pairs)


def array_columns(parameters: Any) -> list[Column]:
    """The columns of an array with a row a run."""
    is_array = isinstance(parameters, np.ndarray)
    array = np.ma.asarray(parameters) if is_array else np.array(parameters, dtype=object)
    if array.ndim not in (1, 2) or not array.size or any(np.ndim(v) for v in np.ravel(array).flat):
        raise ValueError(
            "parameters must be an array of shape (n_runs,) or (n_runs, n_parameters), a dict of "
            f"columns, a DataFrame, the path of a table or None, got {parameters!r:.200}."
        )
    return [
        column_of(f"column {i}", c) for i, c in enumerate(np.reshape(array, (len(array), -1)).T)
    ]
