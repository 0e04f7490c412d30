"""Tables with a row a node, or a row a node and time."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sklrom._core.optional import require
from sklrom.io._errors import listing
from sklrom.io._formats.text._encoding import folded, read_utf8
from sklrom.io._formats.text._names import (
    NODE_NUMBER,
    bare_names,
    find_name,
    is_counter,
    is_id,
    point_columns,
)
from sklrom.io._formats.text._table import Table
from sklrom.io._geometry import Cloud, Geometry
from sklrom.io._record import LENGTH, Format, Record, Request
from sklrom.io._times import time_scale, to_numbers

SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".asc", ".xy")

_TIME_NAME = re.compile(
    r"times?|(?:flow|physical|solution)[- ]?time|time ?(?:value|stamp)|datetime"
)


def _labels(values: NDArray[Any]) -> NDArray[np.intp]:
    """Number the distinct rows of `values`, of shape (n, k), in the order of their first use."""
    frame = require("pandas", "io").DataFrame(values)
    return frame.groupby(list(frame), sort=False, dropna=False).ngroup().to_numpy()


def _time_column(
    table: Table, names: Mapping[int, str], time: str | None, points: NDArray[Any] | None
) -> int | None:
    source = f"'{table.path}'"
    if time is not None:
        return table.only(names, find_name(time, list(names.values()), "time", source))
    found = list(dict.fromkeys(n for n in names.values() if _TIME_NAME.fullmatch(folded(n))))
    if len(found) > 1:
        raise ValueError(f"Any of {listing(found)} may be the time of {source}. Pass one as time=.")
    if found:
        return table.only(names, found[0])
    for column, name in names.items():
        unit = table.unit(column) if name in ("T", "t") else ""
        if name == "T" and unit in ("s", "ms"):
            return column
        if name == "t" and not re.fullmatch(r"K|(?:°|deg)?[CF]", unit):
            # A t that varies freely over distinct points is a temperature or a thickness.
            if points is not None and _labels(points).max() + 1 == len(table) > 1:
                sizes = np.bincount(_labels(_read_times(table, column)[:, None]))
                if sizes[0] == 1 or sizes[-1] > sizes[0] or (sizes[:-1] != sizes[0]).any():
                    continue
            return table.only(names, name)
    return None


def _read_times(table: Table, column: int) -> NDArray[np.float64]:
    """A column of numbers, ISO dates or clock times, in seconds where it has a unit."""
    name = table.names[column]
    if table.has_numbers(column):
        return table.finite(column) * time_scale({"units": table.unit(column)}, name)[0]
    pandas, cells = require("pandas", "io"), table.text(column)
    if cells.str.fullmatch(r"\d+:\d\d:\d\d(?:\.\d+)?").all():
        return to_numbers(pandas.to_timedelta(cells).to_numpy(), name)
    dates = pandas.to_datetime(cells, format="ISO8601", utc=True, errors="coerce")
    if dates.isna().any():
        row = int(dates.isna().idxmax())
        raise ValueError(
            f"{table.where(row)} has the time {cells[row]!r}. Write times as plain numbers, or as "
            "dates with the year first, such as 2024-01-31 12:00:00."
        )
    return to_numbers(dates.dt.tz_localize(None).to_numpy(), name)


def _refuse_stacked_steps(
    table: Table, names: Mapping[int, str], nodes: NDArray[Any] | None
) -> None:
    """Refuse a table without a known time column whose rows are several steps all the same."""
    if nodes is not None and (nodes == nodes[0]).all(axis=1).sum() == 1:
        return
    labels = None if nodes is None else _labels(nodes)
    repeats = 1 if labels is None else int(np.bincount(labels).min())
    for column, name in names.items():
        if not (repeats > 1 or (labels is None and is_counter(name))):
            continue
        steps = _labels(table.text(column).to_numpy()[:, None])
        sizes = np.bincount(steps)
        if labels is None:
            stacked = len(sizes) > 1 and sizes.min() > 1
        else:
            stacked = len(sizes) == repeats and np.bincount(labels * repeats + steps).max() == 1
        if stacked:
            raise ValueError(
                f"'{table.path}' repeats its nodes for {len(sizes)} values of {name!r}, and has no "
                f"column called time or t. Pass time={name!r} if that is the time. If it is a "
                "coordinate, call it x, y or z; if it is a parameter, write a file for each value."
            )


def _rows_by_step(table: Table, times: NDArray[np.float64], name: str) -> NDArray[np.intp]:
    """The rows of each step, of shape (n_steps, n_nodes)."""
    steps = _labels(times[:, None])
    sizes = np.bincount(steps)
    if (sizes != sizes[0]).any():
        odd = int(np.argmax(sizes != sizes[0]))
        row = int(np.argmax(steps == odd))
        raise ValueError(
            f"{table.where(row)} starts {sizes[odd]} rows at {name}={times[row]:g}, but there are "
            f"{sizes[0]} at {name}={times[0]:g}. Every time needs a row for each node: write the "
            "file again if it is truncated, or delete the rows that a restart repeated. If "
            f"{name!r} is not the time, name the column that is with time=."
        )
    return np.argsort(steps, kind="stable").reshape(len(sizes), -1)


def _refuse_numeric_header(table: Table) -> None:
    """Refuse a first row, such as ``0,1,2`` or ``x,0.1,0.2``, that may be a header."""
    first, count = table.layout.sample[0], [str(i) for i in range(table.layout.width)]
    counts = len(count) > 2 and first in (count, ["", *count[:-1]])
    word = re.fullmatch(r"(?!nan|inf)\D+", first[0].lower())
    if counts or (word and table.has_numbers(0)):
        raise ValueError(
            f"{table.where(0)} starts with {listing(first[:3])}, so it may be a header or a row of "
            "values. Give each column a name that is not a number, such as 'u @ t=0.1' in a table "
            "with a column a time."
        )


def open_table(path: Path, request: Request) -> Table:
    """The table in a file. The names that are asked for settle a legacy code page."""
    expected = [*(request.fields or ()), request.time_name or ""]
    return Table(path, read_utf8(path, expected)[0])


def positions(
    table: Table, request: Request, axes: list[int] | None = None
) -> tuple[list[int], Geometry | None, NDArray[Any] | None, dict[str, str]]:
    """The columns of the coordinates, unless given, their cloud, the node numbers, and the unit."""
    names = bare_names(table.names)
    axes = [i for i in axes or point_columns(names) if names[i] != request.time_name]
    axes = [] if request.fields is None and len(names) == 1 else axes
    # Reading every column that counts also catches a row of totals.
    counts = {
        n: table.finite(i) for i, n in names.items() if n and is_id(n) and table.has_numbers(i)
    }
    numbers = [counts[name] for name in sorted(counts) if NODE_NUMBER.fullmatch(folded(name))]
    points = np.column_stack([table.finite(i) for i in axes]) if axes else None
    return (
        axes,
        None if points is None else Cloud(points, table.path),
        np.column_stack(numbers) if numbers else None,
        {LENGTH: table.unit(axes[0])} if axes else {},
    )


def table_records(
    table: Table, request: Request, axes: list[int] | None = None
) -> Iterator[Record]:
    """The steps of a table, in the order of the file."""
    if table.layout.names is None:
        _refuse_numeric_header(table)
    names, time, fields = bare_names(table.names), request.time_name, request.fields
    axes, mesh, numbers, length = positions(table, request, axes)
    points = None if mesh is None else mesh.points[:, : len(axes)]
    times = None
    if (column := _time_column(table, names, time, points)) is None:
        values = {other: name for other, name in names.items() if other not in axes}
        _refuse_stacked_steps(table, values, numbers if points is None else points)
    else:
        times, clock = _read_times(table, column), names[column]
        if time is None and clock in (fields or ()) and np.ptp(times) == 0:
            times = None
        else:
            names = {other: name for other, name in names.items() if name != clock}
    whole = table.record(names, fields, mesh, axes)
    whole.numbers, whole.units = numbers, whole.units | length
    if times is None:
        yield whole
        return
    rows = _rows_by_step(table, times, clock)
    is_still = all(
        (nodes[rows] == nodes[rows[0]]).all() for nodes in (points, numbers) if nodes is not None
    )
    for steps in [rows] if is_still else rows[:, np.newaxis]:
        yield replace(
            whole,
            times=times[steps[:, 0]],
            fields={name: v[0][:, steps].swapaxes(0, 1) for name, v in whole.fields.items()},
            mesh=None if points is None else Cloud(points[steps[0]], table.path),
            numbers=None if numbers is None else numbers[steps[0]],
        )


DELIMITED = Format(
    SUFFIXES, lambda path, request: table_records(open_table(path, request), request)
)
