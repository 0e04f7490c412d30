"""Tecplot's ASCII format: ordered and finite-element zones.

VTK's reader ignores times and fails on shared variables, and meshio's reads one zone, with no time.
"""

import re
from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sklrom._core.memory import check_fits
from sklrom._core.optional import require
from sklrom.io._errors import reading, warn_if_unended
from sklrom.io._formats.meshes._fields import Step, mesh_format
from sklrom.io._formats.text._columns import parse_numbers
from sklrom.io._formats.text._delimited import SUFFIXES
from sklrom.io._formats.text._encoding import read_utf8, start_of
from sklrom.io._formats.text._names import MAX_NAME, bare_names, point_columns, split_unit, vectors
from sklrom.io._record import LENGTH, Request
from sklrom.io._runs._paths import numbers_in
from sklrom.io._vtk import cloud, in_space

_STRING = rb'"(?:[^"\\]|\\.)*+"|\'[^\']*+\''
_RECORD = re.compile(
    rb"\n[ \t]*+(ZONE|TEXT|GEOMETRY|CUSTOMLABELS|DATASETAUXDATA|VARAUXDATA)\b", re.IGNORECASE
)
_VARIABLES = re.compile(rb'(?im)(?:^|")[ \t,]*+VARIABLES\s*+=')
_NAME = re.compile(rb"[\s,]*+(%b|(?![-+.\d]|\w++\s*+=)[^\s,]++)" % _STRING)
_SETTING = re.compile(
    rb"[\s,]*+(AUXDATA\s++)?([a-z][\w.]*+)\s*+=\s*+(%b|\([^()]*+\)|[^\s,]++)" % _STRING, re.I
)
_SYNONYMS = {"N": "NODES", "E": "ELEMENTS", "F": "DATAPACKING", "ET": "ZONETYPE"}
# VTK's name, the number of corners, and the fewest coordinates.
_CELLS = {
    "LINESEG": ("LINE", 2, 2),
    "TRIANGLE": ("TRIANGLE", 3, 2),
    "QUADRILATERAL": ("QUAD", 4, 2),
    "TETRAHEDRON": ("TETRA", 4, 3),
    "BRICK": ("HEXAHEDRON", 8, 3),
}
_KIND = "Tecplot's ASCII format"


class _Zone(NamedTuple):
    title: str
    time: float | None
    kind: str
    # I, J and K; or the number of nodes.
    lengths: list[int]
    # By variable, counted from 0. Passive ones are absent.
    values: dict[int, NDArray[np.float64]]
    centred: set[int]
    corners: NDArray[np.int64] | None


def _listed(text: str, n_variables: int) -> Iterator[tuple[int, str]]:
    """The variables of a list such as ``([1-3,5]=2, [4])``, each with what follows its bracket."""
    for ranges, value in re.findall(r"\[([^\[\]]*+)\]\s*+=?\s*+(\w*)", text):
        for low, high in re.findall(r"(\d++)(?:\s*+-\s*+(\d+))?", ranges):
            yield from ((i, value) for i in range(int(low) - 1, min(int(high or low), n_variables)))


def _numbers(text: bytes) -> NDArray[np.float64]:
    """The numbers of a zone, in which 3*1.5 stands for three."""
    if b"*" not in text:
        return parse_numbers(text)
    words = [word.rpartition(b"*") for word in text.replace(b",", b" ").split()]
    counts = [int(count or 1) for count, _, _ in words]
    check_fits(8 * sum(counts), "A zone", "Write it in several files.")
    return np.repeat(parse_numbers(b" ".join(value for _, _, value in words)), counts)


def _zone(text: bytes, n_variables: int, earlier: list[_Zone]) -> _Zone:
    settings, end = {}, 0
    while found := _SETTING.match(text, end):
        key, end = found[2].decode().upper(), found.end()
        if not found[1]:
            settings[_SYNONYMS.get(key, key)] = found[3].decode().strip("\"'").upper()
    kind = settings.get("ZONETYPE", "ORDERED").removeprefix("FE")
    if kind not in ("ORDERED", *_CELLS) or "NV" in settings:
        raise ValueError(f"zones of the type {kind}, or with NV, cannot be read")
    location = settings.get("VARLOCATION", "")
    places = [*_listed(location, n_variables)] or enumerate(re.findall(r"\w+", location))
    centred = {i for i, place in places if place == "CELLCENTERED"}
    # D is the older way to share with the zone before.
    shared = dict.fromkeys((int(i) - 1 for i in re.findall(r"\d+", settings.get("D", ""))), "")
    shared |= dict(_listed(settings.get("VARSHARELIST", ""), n_variables))
    values = {i: earlier[int(zone or 0) - 1].values[i] for i, zone in shared.items()}
    centred |= {i for i, zone in shared.items() if i in earlier[int(zone or 0) - 1].centred}
    passive = dict(_listed(settings.get("PASSIVEVARLIST", ""), n_variables))
    own = [i for i in range(n_variables) if i not in shared and i not in passive]

    numbers = _numbers(text[end:])
    if kind == "ORDERED":
        lengths = [int(settings.get("I", len(numbers) // max(len(own), 1)))]
        lengths += [int(settings.get(axis, 1)) for axis in "JK"]
        n_cells = prod(max(length - 1, 1) for length in lengths)
    else:
        lengths, n_cells = [int(settings.get("NODES", 0))], int(settings.get("ELEMENTS", 0))
    sizes = {i: n_cells if i in centred else prod(lengths) for i in range(n_variables)}
    stops = np.cumsum([0, *(sizes[i] for i in own)], dtype=object)
    donor = settings.get("CONNECTIVITYSHAREZONE", "0" * ("FECONNECT" in settings.get("D", "")))
    needed = stops[-1] + (n_cells * _CELLS[kind][1] if kind in _CELLS and not donor else 0)
    if len(numbers) != needed or min(n_cells, *lengths) < 1:
        raise ValueError(f"it has {len(numbers):,} numbers, where its header calls for {needed:,}")
    if any(len(column) != sizes[i] for i, column in values.items()):
        raise ValueError("it shares variables with a zone of another size")
    packing = settings.get("DATAPACKING", "BLOCK" if centred or len(own) < 2 else "")
    if not packing and len(
        text[end:].strip().partition(b"\n")[0].replace(b",", b" ").split()
    ) != len(own):
        raise ValueError(
            "it has no row for each point, and no DATAPACKING to say how it is laid out"
        )
    if packing.endswith("BLOCK"):
        values |= dict(zip(own, np.split(numbers, stops[1:].astype(int)), strict=False))
    else:
        values |= dict(zip(own, numbers[: stops[-1]].reshape(prod(lengths), -1).T, strict=True))
    corners: Any = None
    if kind in _CELLS and donor:
        corners = earlier[int(donor) - 1].corners
    elif kind in _CELLS:
        corners = numbers[stops[-1] :].reshape(n_cells, -1).astype(np.int64) - 1
    if kind in _CELLS and np.shape(corners) != (n_cells, _CELLS[kind][1]):
        raise ValueError("it shares its elements with a zone that has others")
    time = float(settings["SOLUTIONTIME"].replace("D", "E")) if "SOLUTIONTIME" in settings else None
    return _Zone(settings.get("T", ""), time, kind, lengths, values, centred, corners)


def _elements(kind: str, corners: NDArray[np.int64], points: NDArray[np.float64]) -> Any:
    """A mesh in which the quadrilaterals and bricks that repeat a node are the simpler cells."""
    pyvista = require("pyvista", "io")
    types = np.full(len(corners), getattr(pyvista.CellType, _CELLS[kind][0]))
    kept = np.ones(corners.shape, bool)
    if kind in ("QUADRILATERAL", "BRICK"):
        faces = corners.reshape(len(corners), -1, 4)
        is_new = np.concatenate([faces[..., :1] >= 0, np.diff(faces) != 0], axis=2)
        simpler = {(3,): "TRIANGLE", (3, 1): "TETRA", (4, 1): "PYRAMID", (3, 3): "WEDGE"}
        for counts, name in simpler.items():
            rows = (is_new.sum(axis=2) == counts).all(axis=1) & (len(counts) == faces.shape[1])
            types[rows], kept[rows] = (
                getattr(pyvista.CellType, name),
                is_new.reshape(kept.shape)[rows],
            )
    cells = np.column_stack([kept.sum(axis=1), corners])[np.column_stack([kept[:, 0], kept])]
    return pyvista.UnstructuredGrid(cells, types, points)


def _mesh(zone: _Zone, names: dict[int, str], axes: list[int]) -> Any:
    points = in_space(np.column_stack([zone.values[i] for i in axes]))
    if zone.corners is not None:
        if not ((zone.corners >= 0) & (zone.corners < len(points))).all():
            raise ValueError("its elements name nodes that it does not have")
        mesh = _elements(zone.kind, zone.corners, points)
    elif zone.lengths[1:] == [1, 1] and len(axes) > 1 and not zone.centred:
        mesh = cloud(points)  # Such zones list scattered points as often as a line.
    else:
        mesh = require("pyvista", "io").StructuredGrid()
        mesh.points, mesh.dimensions = points, zone.lengths
    fields = {i: name for i, name in names.items() if i in zone.values and i not in axes}
    groups = {name: [i] for i, name in fields.items()} | vectors(fields)
    for name, members in groups.items():
        arrays = mesh.cell_data if members[0] in zone.centred else mesh.point_data
        arrays[name] = np.column_stack([zone.values[i] for i in members])
    return mesh


def _variables(header: bytes) -> tuple[list[str], bytes]:
    """The names of the variables, and the text that follows them."""
    names, end = [], next((found.end() for found in _VARIABLES.finditer(header)), len(header))
    while found := _NAME.match(header, end):
        names.append(found[1].decode().strip("\"' ")[:MAX_NAME])
        end = found.end()
    if not names or re.search(rb"(?i)FILETYPE\s*+=\s*+\"?SOLUTION", header):
        raise ValueError("it does not list its VARIABLES, or has its grid in another file")
    return names, header[end:]


def _by_time(zones: list[_Zone], meshes: list[Any]) -> Iterator[tuple[Any, list[Any]]]:
    """The zones of each step. Those without a time belong to every step."""
    steps: dict[float | None, list[Any]] = {}
    for zone, mesh in zip(zones, meshes, strict=True):
        steps.setdefault(zone.time, []).append(mesh)
    still = steps.pop(None, []) if len(steps) > 1 else []
    for time, parts in steps.items():
        if len(parts) == 1 or any(not np.array_equal(p.points, parts[0].points) for p in parts):
            yield time, still + parts
            continue
        # Older files have a zone a step, on the same points, with at most a time in its title.
        titles = numbers_in([zone.title for zone in zones]) if len(steps) == 1 else None
        for index, part in enumerate(parts):
            yield (time or None) if titles is None else titles[index], [*still, part]


def _steps(path: Path, request: Request) -> Iterator[Step]:
    data = re.sub(rb"\n[ \t]*+#.*", b"", b"\n" + read_utf8(path, request.fields or ())[0])
    header, *records = _RECORD.split(data)
    with reading(path, _KIND):
        headers, rest = _variables(header)
    texts = [
        t for key, t in zip(records[::2], records[1::2], strict=True) if key.upper() == b"ZONE"
    ]
    names, meshes = bare_names(headers), []
    zones: list[_Zone] = []
    named = point_columns(names)
    for text in texts or [rest]:
        with reading(path, f"{_KIND}, at zone {len(zones) + 1}"):
            zones.append(zone := _zone(text, len(headers), zones))
            # Like Tecplot, take the first variables for the coordinates if none is named so.
            n_axes = (
                _CELLS[zone.kind][2] if zone.kind in _CELLS else sum(n > 1 for n in zone.lengths)
            )
            meshes.append(_mesh(zone, names, axes := named or [*range(max(n_axes, 1))]))
    warn_if_unended(path, data[-1:])
    units = {name: split_unit(headers[i])[1] for i, name in names.items()}
    units |= {name: units[names[members[0]]] for name, members in vectors(names).items()}
    units[LENGTH] = units[names[axes[0]]]
    for time, parts in _by_time(zones, meshes):
        yield Step(time, path, require("pyvista", "io").MultiBlock(parts), units)


def _recognises(path: Path, request: Request) -> bool:
    start = start_of(path)
    first = re.match(
        rb"(?i)(?:\s++|#.*+)*+(?:(?:TITLE|FILETYPE|VARIABLES)\s*+=|ZONE\s[^=]*+=)", start
    )
    return bool(
        first and (_VARIABLES.search(start) or re.search(rb"(?im)^[ \t]*+ZONE\b.*=", start))
    )


TECPLOT = mesh_format((".tec", ".tp", ".plt", *SUFFIXES), _steps, recognises=_recognises)
