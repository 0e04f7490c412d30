"""COMSOL's spreadsheet and sectionwise exports, and any table with names such as ``u @ t=0.1``."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sklrom._core.optional import require
from sklrom.io._errors import listing, reading, warn_if_unended
from sklrom.io._formats.text._columns import Columns, parse_numbers
from sklrom.io._formats.text._delimited import SUFFIXES, open_table, positions, table_records
from sklrom.io._formats.text._encoding import read_utf8, start_of
from sklrom.io._formats.text._names import bare_names, split_unit
from sklrom.io._geometry import Geometry
from sklrom.io._record import LENGTH, Format, Record, Request
from sklrom.io._times import time_scale
from sklrom.io._vtk import in_space

_VALUE = re.compile(r"([-+]?(?:\d++[.,]?\d*+|[.,]\d+)(?:[eE][-+]?\d+)?)\s*+\[?(\D*?)\]?")
_SECTION = re.compile(rb'\n"?%[ \t]*+(Coordinates|Elements|Data)\b(.*)')
_SECTIONWISE = re.compile(rb'(?m)^"?%[ \t]*+Coordinates[,;" \t\r]*+$')
_MARKS = re.compile(
    rb'(?m)^"?%[ \t]*+(?:Dimension|Coordinates)\b|@ *+(?:\d++: *+)?[^\s=@]++ *+(?:\(\w+\) *)?='
)
_CELLS = {"seg": "LINE", "edg": "LINE", "tri": "TRIANGLE", "tet": "TETRA"}

# The values of the swept parameters, and the records of that run.
_Runs = list[tuple[dict[str, float], list[Record]]]


def _stated(preamble: str, key: str) -> str:
    """What a line such as ``% Nodes: 983`` gives."""
    found = re.search(rf'(?im)^"?%[ \t]*+{key}[:,; \t"]++([^,;\s"]+)', preamble)
    return found[1] if found else ""


def _check_count(preamble: str, key: str, count: int | None, path: Path) -> None:
    if count is not None and (stated := _stated(preamble, key)).isdigit() and stated != str(count):
        raise ValueError(
            f"'{path}' states {stated} {key.lower()} but has {count} rows. If the file is "
            f"truncated, export it again; if you changed its rows, correct its '% {key}' line."
        )


def _sections(path: Path, data: bytes) -> tuple[Columns, Geometry, str]:
    """The data, the mesh and the preamble of a sectionwise export."""
    start = next(_SECTIONWISE.finditer(data)).start()
    preamble, (_, *parts) = data[:start].decode(), _SECTION.split(b"\n" + data[start:])
    points, cells, names, values = np.empty((0, 1)), {}, [], []
    pyvista = require("pyvista", "io")
    with reading(path, "a sectionwise COMSOL export"):
        for kind, title, body in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
            label = title.decode().strip(' \t,;"').removeprefix("(").removesuffix(")")
            numbers = parse_numbers(body)
            rows = numbers.reshape(-1, len(parse_numbers(body.lstrip().partition(b"\n")[0])) or 1)
            if kind == b"Coordinates":
                points = rows
            elif kind == b"Data":
                if len(numbers) != len(points):
                    raise ValueError(f"{label!r} has {len(numbers)} values for {len(points)} nodes")
                names.append(label or "data")
                values.append(numbers)
            else:
                shape = _CELLS.get(label[:3]) if label else [*_CELLS.values()][rows.shape[1] - 1]
                if shape is None:
                    raise ValueError(f"it has {label}, and only simplices can be read")
                cells[getattr(pyvista.CellType, shape)] = rows.astype(np.int64) - 1
        if not (values and cells):
            raise ValueError("it ends before its elements or its data")
        mesh = pyvista.UnstructuredGrid(cells, in_space(points))
    warn_if_unended(path, data[-1:])
    _check_count(preamble, "Nodes", len(points), path)
    _check_count(preamble, "Elements", mesh.n_cells, path)
    return Columns(path, names, values), Geometry([mesh], "point", path), preamble


def _settings(name: str) -> dict[str, str]:
    """What follows the @ of a name, as in ``u @ 2: t=0.1, Re=100``."""
    text = re.sub(r"^\s*\d+:", "", name.partition("@")[2])
    pairs = (item.partition("=") for item in re.split(r"[,;](?=\s*+[^\s,;=]++\s*+=)", text))
    return {key.strip(): value.strip() for key, equals, value in pairs if equals}


def _value(settings: Mapping[str, str], key: str, path: Path) -> tuple[float, str]:
    if (match := _VALUE.fullmatch(settings.get(key, ""))) is None:
        raise ValueError(
            f"A column of '{path}' is at {key}={settings.get(key)!r}. Expected a number, with or "
            "without a unit, as in 'u @ t=0.1'; correct the header."
        )
    return float(match[1].replace(",", ".")), match[2] or split_unit(key)[1]


def _time_key(settings: list[dict[str, str]], time: str | None, path: Path) -> str | None:
    """The setting that is the time. T is, if it has a unit of time, or none and starts at 0."""
    keys = {split_unit(key)[0]: key for found in settings for key in found}
    if time is not None:
        alike = [key for name, key in keys.items() if time in (name, key)]
        alike = alike or [key for name, key in keys.items() if name.lower() == time.lower()]
        if len(alike) != 1:
            raise ValueError(
                f"time={time!r} is not in the header of '{path}', whose columns are given at "
                f"values of {listing(keys)}. Pass one of these, or leave time out."
            )
        return alike[0]
    if found := [keys[name] for name in ("t", "time", "Time", "TIME") if name in keys]:
        return found[0]
    values = [_value(one, keys["T"], path) for one in settings if keys.get("T") in one]
    is_time = values and (values[0][1] in ("s", "ms", "min", "h") or min(values) == (0, ""))
    return keys["T"] if is_time else None


def _steps(columns: Columns, time: str | None) -> tuple[list[str], dict[Any, dict[Any, Any]]]:
    """The swept parameters, and for each of their values and each time, the columns' names."""
    settings = {i: found for i, name in enumerate(columns.names) if (found := _settings(name))}
    key = _time_key([*settings.values()], time, columns.path)
    texts = dict.fromkeys(pair for found in settings.values() for pair in found.items())
    swept = [
        name for name, n in Counter(name for name, _ in texts).items() if n > 1 and name != key
    ]
    runs: dict[Any, dict[Any, Any]] = {}
    for column, found in settings.items():
        steps = runs.setdefault(tuple(_value(found, name, columns.path)[0] for name in swept), {})
        value, unit = _value(found, key, columns.path) if key in found else (None, "")
        name = split_unit(columns.names[column].partition("@")[0].strip())[0]
        steps.setdefault(value and value * time_scale({"units": unit}, "")[0], {})[column] = name
    return [split_unit(name)[0] for name in swept], runs or {(): {None: {}}}


def _split(columns: Columns, request: Request, base: Record, axes: Sequence[int] = ()) -> _Runs:
    """A run for each value of the swept parameters. The `base` has the mesh and the numbers."""
    swept, runs = _steps(columns, request.time_name)
    names = bare_names(columns.names)
    plain = {i: name for i, name in names.items() if i not in axes and not _settings(name)}
    found: _Runs = []
    fields = request.fields
    for values, steps in runs.items():
        # A column without a time holds at every time.
        steady, records = plain | (steps.pop(None, {}) if len(steps) > 1 else {}), []
        for time, own in steps.items():
            step = columns.record(own | steady, fields, base.mesh)
            fields = list(step.fields)
            times, units = None if time is None else [time], step.units | base.units
            records.append(replace(base, times=times, fields=step.fields, units=units))
        found.append((dict(zip(swept, values, strict=True)), records))
    return found


def _length(preamble: str) -> dict[str, str]:
    return {LENGTH: unit} if (unit := _stated(preamble, "Length unit")) else {}


def _runs(path: Path, request: Request) -> _Runs:
    if _SECTIONWISE.search(start_of(path)):
        columns, grid, preamble = _sections(path, read_utf8(path, request.fields or ())[0])
        return _split(columns, request, Record(path, None, {}, grid, units=_length(preamble)))
    table = open_table(path, request)
    preamble = "\n".join(table.layout.preamble)
    dimension = _stated(preamble, "Dimension") if _stated(preamble, "Nodes") else ""
    given = list(range(int(dimension))) if dimension in ("1", "2", "3") else None
    if given and table.layout.width <= len(given):
        raise ValueError(
            f"'{path}' is a COMSOL export without a column of values beside its coordinates. "
            "Export it again with the data format set to Spreadsheet or Sectionwise."
        )
    _check_count(preamble, "Nodes", len(table) if given else None, path)
    if not any(map(_settings, table.names)):
        records = table_records(table, request, given)
        return [({}, [replace(one, units=one.units | _length(preamble)) for one in records])]
    axes, mesh, numbers, units = positions(table, request, given)
    base = Record(path, None, {}, mesh, numbers, units | _length(preamble))
    return _split(table, request, base, axes)


def _read(path: Path, request: Request) -> Iterator[Record]:
    (swept, records), *others = _runs(path, request)
    if others:
        raise ValueError(
            f"'{path}' holds solutions at several values of {listing(swept)}, where one run is "
            f"expected. Pass this file alone to load_runs; or if {next(iter(swept))} plays the "
            f"part of time, pass time={next(iter(swept))!r}."
        )
    return iter(records)


COMSOL = Format(SUFFIXES, _read, lambda path, _: bool(_MARKS.search(start_of(path))), runs=_runs)
