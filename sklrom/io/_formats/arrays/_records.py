"""From the named arrays of any file to records."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from math import prod
from pathlib import Path
from posixpath import basename
from typing import Any

import numpy as np

from sklrom.io._channels import check_grids, grid_shape
from sklrom.io._formats.arrays._axes import Axes, choose_fields, find_axes, find_times, widest
from sklrom.io._formats.arrays._groups import find_steps
from sklrom.io._formats.arrays._run_axes import check_one_run
from sklrom.io._formats.arrays._variables import (
    NODE_NUMBERS,
    POSITION,
    Variable,
    Variables,
    find_clock,
    is_spatial,
    lookup,
    stamp,
)
from sklrom.io._record import Coordinate, Format, Record, Request
from sklrom.io._times import as_text


def _coordinate(variable: Variable, field: Variable, grid: list[int]) -> Coordinate:
    """Read a coordinate, and find the axes of the `grid` that it runs along, if that is certain."""
    values, lengths = np.squeeze(variable.read(())), [field.shape[axis] for axis in grid]
    if values.dtype.kind not in "iuf":
        return Coordinate(values, ())
    if variable.dimensions:
        names = [field.dimensions[axis] for axis in grid]
        own = [name for name, n in zip(variable.dimensions, variable.shape, strict=True) if n > 1]
        axes = [names.index(name) if name in names else len(names) for name in own]
        values = values.transpose(np.argsort(axes, kind="stable"))
        return Coordinate(values, tuple(sorted(set(axes) - {len(names)})))
    # A vector, or a table with a row or a column a point.
    for table in (values, values.T) if values.ndim <= 2 else ():
        if lengths.count(len(table)) == 1 and table.size <= 3 * len(table):
            return Coordinate(table, (lengths.index(len(table)),))
    is_whole = list(values.shape[: len(grid)]) == lengths
    return Coordinate(values, tuple(range(len(grid))) if is_whole else ())


def _coordinates(
    variables: Variables, fields: list[str], axes: Axes, grid: list[int]
) -> dict[str, Coordinate]:
    field, found = variables[widest(variables, fields)], {}
    in_time = {field.dimensions[axes.time]} if field.dimensions and axes.time is not None else set()
    for name, variable in variables.items():
        is_sure = variable.role == "coordinate" or POSITION.fullmatch(basename(name))
        if (
            name in fields
            or variable.size <= 1
            or variable.role in ("time", "bounds")
            or not (is_sure or is_spatial(name))
            or in_time & set(variable.dimensions)
            or (variable.dimensions and not set(variable.dimensions) & set(field.dimensions))
            or (axes.time is not None and variable.size >= field.size)
            or not (is_sure or variable.size == max(variable.shape))
        ):
            continue
        coordinate = _coordinate(variable, field, grid)
        # A phi or a depth is a coordinate only if it rises or falls all along.
        rises = coordinate.values[1:] > coordinate.values[:-1] if coordinate.axes else np.ones(1)
        if is_sure or NODE_NUMBERS.fullmatch(basename(name)) or rises.all() or not rises.any():
            found[name] = coordinate
    return found


def make_record(
    variables: Variables, plans: dict[str, Axes], times: Any, path: Path, is_compared: bool
) -> Record:
    """Read the fields along their axes, with their coordinates if the record `is_compared`."""
    fields = {}
    for name, (time, channel, grid) in plans.items():
        shape = variables[name].shape
        order = [axis for axis in (time, channel, *grid) if axis is not None]
        counts = [1 if axis is None else shape[axis] for axis in (time, channel)]
        values = variables[name].read(()).transpose(order)
        fields[name] = values.reshape(*counts, *grid_shape(tuple(shape[axis] for axis in grid)))
    check_grids(fields, f"'{path}'")
    record = Record(path, times, fields)
    lead = widest(variables, list(plans))
    grid = [axis for axis in plans[lead].grid if variables[lead].shape[axis] != 1]
    if is_compared and prod(record.shape[2:]) > 1:
        record.axes = tuple(name for i in grid for name in variables[lead].dimensions[i : i + 1])
        record.coordinates = _coordinates(variables, list(plans), plans[lead], grid)
    for name in (*plans, *record.coordinates):
        if (unit := variables[name].attribute("units", False)) is not None:
            record.units[name] = as_text(unit)
    for name, (values, axes) in list(record.coordinates.items()):
        if NODE_NUMBERS.fullmatch(basename(name)):
            del record.coordinates[name]
            if len(grid) == len(axes) == 1:
                record.numbers = values.reshape(len(values), -1)
    return record


def _records(variables: Variables, path: Path, request: Request) -> Iterator[Record]:
    source = f"'{path}'"
    if request.is_part:
        # Times that are given belong to all of the files together.
        request = replace(request, time=request.time_name)
    if steps := find_steps(variables, source, request):
        for time, fields, step in request.needed(steps):
            plans = find_axes(step, fields, source, request)
            yield make_record(step, plans, None if time is None else [time], path, True)
        return
    is_step = request.is_part or (request.is_steady and request.time_axis is None)
    fields, time = choose_fields(variables, source, request, is_step), None
    if request.is_part:
        time = stamp(variables, fields[0], request.time_name, source)
        clock = find_clock(variables, fields, source) if request.time is None else None
        if request.time_name and time is None:
            clock = lookup("time", request.time_name, variables, source)
        is_step = request.time_axis is None and not (clock and variables[clock].size > 1)
        time = stamp(variables, fields[0], clock, source) if time is None and clock else time
    times: Any = None if time is None else [time]
    if is_step:
        plans = find_axes(variables, fields, source, request)
    else:
        times, dimension = find_times(variables, fields, source, request)
        plans = find_axes(variables, fields, source, request, times, dimension)
        check_one_run(variables, plans, source)
    record = make_record(variables, plans, times, path, request.is_part or request.is_in_sweep)
    if path.suffix.lower() == ".npy":  # Its array has the file's name.
        record.fields = {"array": record.fields[fields[0]]}
    yield record


def array_format(suffixes: tuple[str, ...], open_file: Callable[[Path], Any]) -> Format:
    """The format whose files `open_file` gives as variables, in a context."""

    def read(path: Path, request: Request) -> Iterator[Record]:
        with open_file(path) as variables:
            yield from _records(variables, path, request)

    return Format(suffixes, read, open=open_file)
