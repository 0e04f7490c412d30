"""Snapshots from text tables: a file a step, a column a time, or a row a node and time."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sklrom._core.optional import require
from sklrom.io._errors import listing, only_field
from sklrom.io._formats.text._comsol import columns_by_time, coordinate_count
from sklrom.io._formats.text._encoding import folded
from sklrom.io._formats.text._names import (
    find_name,
    is_counter,
    is_id,
    point_columns,
    split_unit,
    vectors,
)
from sklrom.io._formats.text._table import Table
from sklrom.io._times import time_scale, to_numbers

TEXT_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".asc", ".xy")

_TIME_NAME = re.compile(
    r"times?|(?:flow|physical|solution)[- ]?time|time ?(?:value|stamp)|datetime"
)


class TextStep(NamedTuple):
    """One snapshot: `points` has shape (n, 1 to 3), and each of `arrays` (n_components, n)."""

    time: float | None
    points: NDArray[np.float64] | None
    arrays: dict[str, NDArray[Any]]


def _only_column(table: Table, names: Mapping[int, str], name: str) -> int:
    """The column called `name`. Copies of it do no harm, but namesakes do."""
    first, *others = (column for column, other in names.items() if other == name)
    for column in others:
        if not np.array_equal(table.numbers(first), table.numbers(column), equal_nan=True):
            raise ValueError(
                f"Columns {first + 1} and {column + 1} of '{table.path}' are both called "
                f"{table.names[column]!r}, but differ. Rename one of them, or delete it."
            )
    return first


def _read_fields(
    table: Table, names: Mapping[int, str], fields: list[str] | None, reserved: list[int]
) -> dict[str, NDArray[Any]]:
    """Read `fields`, or the only field, which is in none of the `reserved` columns."""
    source, groups = f"'{table.path}'", vectors(names)
    if fields is None:
        taken = {*reserved, *(column for columns in groups.values() for column in columns)}
        derived = {folded(f"{name}{joint}magnitude") for name in groups for joint in " :-"}
        derived |= {folded(names[column]) for column in reserved if column in names} - {"t"}
        candidates = [name for name, columns in groups.items() if columns[0] not in reserved]
        candidates += [
            name
            for column, name in names.items()
            if column not in taken
            and not (is_id(name) or is_counter(name) or folded(name) in derived)
            and table.has_numbers(column)
        ]
        candidates = list(dict.fromkeys(candidates))
        fields = only_field(candidates, candidates or list(names.values()), source)
    known = list(dict.fromkeys([*groups, *filter(None, names.values())]))
    arrays = {}
    for field in fields:
        name = find_name(field, known, "field", source)
        columns = groups.get(name) or [_only_column(table, names, name)]
        arrays[field] = np.stack([table.numbers(column) for column in columns])
    return arrays


def _labels(values: NDArray[Any]) -> NDArray[np.intp]:
    """Number the distinct rows of `values`, of shape (n, k), in the order of their first use."""
    frame = require("pandas", "io").DataFrame(values)
    return frame.groupby(list(frame), sort=False, dropna=False).ngroup().to_numpy()


def _time_column(
    table: Table, names: Mapping[int, str], time: str | None, points: NDArray[Any] | None
) -> int | None:
    source = f"'{table.path}'"
    if time is not None:
        return _only_column(table, names, find_name(time, list(names.values()), "time", source))
    found = list(dict.fromkeys(n for n in names.values() if _TIME_NAME.fullmatch(folded(n))))
    if len(found) > 1:
        raise ValueError(f"Any of {listing(found)} may be the time of {source}. Pass one as time=.")
    if found:
        return _only_column(table, names, found[0])
    for column, name in names.items():
        unit = table.layout.units[column] or split_unit(table.names[column])[1]
        if name == "T" and unit in ("s", "ms"):
            return column
        if name == "t" and not re.fullmatch(r"K|(?:°|deg)?[CF]", unit):
            # A t that varies freely over distinct points is a temperature or a thickness.
            if points is not None and _labels(points).max() + 1 == len(table) > 1:
                sizes = np.bincount(_labels(_read_times(table, column)[:, None]))
                if sizes[0] == 1 or sizes[-1] > sizes[0] or (sizes[:-1] != sizes[0]).any():
                    continue
            return _only_column(table, names, name)
    return None


def _read_times(table: Table, column: int) -> NDArray[np.float64]:
    """A column of numbers, ISO dates or clock times, in seconds where it has a unit."""
    name = table.names[column]
    if table.has_numbers(column):
        unit = table.layout.units[column] or split_unit(name)[1]
        return table.finite(column) * time_scale({"units": unit}, name)[0]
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


def _rows_by_step(
    table: Table, times: NDArray[np.float64], name: str, nodes: NDArray[Any] | None
) -> NDArray[np.intp]:
    """The rows of each step, shape (n_steps, n), in the first step's order of `nodes`."""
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
    rows = np.argsort(steps, kind="stable").reshape(len(sizes), -1)
    if nodes is not None and len(rows) > 1:
        labels = _labels(nodes[rows.ravel()]).reshape(rows.shape)
        order = np.argsort(labels, axis=1, kind="stable")
        ordered = np.take_along_axis(labels, order, axis=1)
        if (ordered == ordered[0]).all():
            return np.take_along_axis(rows, order[:, np.argsort(order[0])], axis=1)
    return rows


def _node_ids(table: Table, names: Mapping[int, str]) -> NDArray[np.float64] | None:
    """The columns that number the nodes. Reading them also catches a row of totals."""
    columns = [c for c, name in names.items() if name and is_id(name) and table.has_numbers(c)]
    ids = {names[column]: table.finite(column) for column in columns}
    kept = [v for name, v in ids.items() if not re.match("row|index|unnamed", folded(name))]
    return np.column_stack(kept) if kept else None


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


def read_text(path: Path, fields: list[str] | None, time: str | None) -> list[TextStep]:
    """Read the steps of a text table, in the order of the file.

    `fields` are the columns or vectors to read, by default the only one. `time` names the time
    column, by default the one called ``time`` or ``t``. Columns without a header are called
    ``column1``, ``column2`` and so on.
    """
    table = Table(path, [*(fields or ()), *([time] if time else ())])
    bare = [split_unit(name)[0] for name in table.names]
    # Units stay on the names that nothing else tells apart.
    spellings: dict[str, set[str]] = {}
    for short, name in zip(bare, table.names, strict=True):
        spellings.setdefault(short, set()).add(name)
    names = {i: n if len(spellings[n]) == 1 else table.names[i] for i, n in enumerate(bare)}
    if table.layout.names is None:
        _refuse_numeric_header(table)

    dimension = coordinate_count(table)
    axes = point_columns(names) if dimension is None else list(range(dimension))
    axes = [column for column in axes if names[column] != time]
    if fields is None and len(names) == 1:
        axes = []
    points = np.column_stack([table.finite(column) for column in axes]) if axes else None

    values = {column: name for column, name in names.items() if column not in axes}
    if by_time := columns_by_time(table, values, time):
        return [
            TextStep(moment, points, _read_fields(table, columns, fields, []))
            for moment, columns in by_time.items()
        ]

    ids = _node_ids(table, names)
    nodes = ids if points is None else points
    column = _time_column(table, names, time, points)
    if column is None:
        _refuse_stacked_steps(table, values, nodes)
        return [TextStep(None, points, _read_fields(table, names, fields, axes))]
    times = _read_times(table, column)
    if time is None and names[column] in (fields or ()) and np.ptp(times) == 0:
        return [TextStep(None, points, _read_fields(table, names, fields, axes))]
    others = {other: name for other, name in names.items() if name != names[column]}
    arrays = _read_fields(table, others, fields, axes)
    return [
        TextStep(
            float(times[rows[0]]),
            None if points is None else points[rows],
            {name: array[:, rows] for name, array in arrays.items()},
        )
        for rows in _rows_by_step(table, times, names[column], nodes)
    ]
