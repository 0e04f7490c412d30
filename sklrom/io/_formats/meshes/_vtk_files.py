"""VTK files with one step each, alone or listed by a ParaView collection or series.

VTK reports a failure to its log and carries on, or does not notice it, so the checks are here.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from sklrom._core.optional import require
from sklrom.io._errors import reading, unknown, unreadable, warn
from sklrom.io._times import USUAL_NAMES
from sklrom.io._vtk import Step, blocks_of, vtk_errors

_XML_MESHES = (".vti", ".vtp", ".vtr", ".vts", ".vtu")
_XML_INDEXES = (".pvti", ".pvtp", ".pvtr", ".pvts", ".pvtu", ".vtm", ".vtmb")
VTK_SUFFIXES = (*_XML_MESHES, *_XML_INDEXES, ".vtk")


def _check_last_number(piece: Path) -> None:
    """VTK notices a legacy file that lacks values, but not one that ends inside its last."""
    with piece.open("rb") as stream:
        is_text = b"ASCII" in [line.strip().upper() for line in stream.read(1024).splitlines()[:4]]
        stream.seek(max(piece.stat().st_size - 1, 0))
        if is_text and not stream.read().isspace():
            warn(
                f"'{piece}' does not end with a line break, so it may be truncated inside its "
                "last number. Copy or write it again, or add the line break if it is whole."
            )


def _check_piece(piece: Path, index: Path) -> None:
    """Raise if a file that `index` lists, or one that it lists in turn, is absent or cut short."""
    if not piece.is_file():
        raise FileNotFoundError(f"'{index}' lists '{piece}', which does not exist.")
    if piece.suffix.lower() in _XML_INDEXES:
        with reading(piece, "a VTK file"):
            elements = list(ElementTree.parse(piece).iter())
        for element in elements:
            if name := element.get("Source") or element.get("file"):
                _check_piece(piece.parent / name, piece)
    elif piece.suffix.lower() in _XML_MESHES:
        # Past the end of uncompressed appended data, VTK returns uninitialised memory.
        with piece.open("rb") as stream:
            stream.seek(max(piece.stat().st_size - 4096, 0))
            if b"</VTKFile>" not in stream.read():
                raise unreadable(piece, "a VTK file", "it ends before its closing tag")
    elif piece.suffix.lower() == ".vtk":
        _check_last_number(piece)
    else:
        raise ValueError(
            f"'{index}' lists '{piece}', but a ParaView collection holds only VTK files: "
            f"{', '.join(VTK_SUFFIXES)}. Convert it with PyVista's read and save."
        )


def _read_piece(piece: Path) -> Any:
    with reading(piece, "a VTK file"), vtk_errors():
        mesh = require("pyvista", "io").get_reader(piece).read()
    if piece.suffix.lower() == ".vtk" and not (mesh.point_data or mesh.cell_data):
        raise unreadable(piece, "a VTK file", "it has no values on its points or cells")
    return mesh


def _own_time(mesh: Any, name: str | None, path: Path) -> float | None:
    """The time in the field data, where ParaView and VisIt look for it."""
    found = {
        key: np.ravel(part.field_data[key])
        for part in (*blocks_of(mesh), mesh)
        for key in part.field_data
    }
    clocks = {key: v[0] for key, v in found.items() if v.size == 1 and v.dtype.kind in "iuf"}
    if name is not None and name not in clocks:
        raise unknown("time", name, clocks, f"the field data of '{path}'")
    names = ("TimeValue", *USUAL_NAMES) if name is None else (name,)
    # Through text, so that 0.1 in single precision stays 0.1.
    return next((float(str(clocks[key])) for key in names if key in clocks), None)


def vtk_step(path: Path, time: str | None) -> Step:
    """The one step of a VTK file."""
    _check_piece(path, path)
    mesh = _read_piece(path)
    return _own_time(mesh, time, path), path, mesh


def series_entries(path: Path) -> list[tuple[float, Path]]:
    """The times and files of a ParaView .series file, in order of time."""
    # PyVista's reader keeps only the last of the files that share a time.
    with reading(path, 'a ParaView series: {"files": [{"name": ..., "time": ...}]}'):
        listed = json.loads(path.read_bytes())["files"]
        entries = sorted((float(entry["time"]), path.parent / entry["name"]) for entry in listed)
    for _, file in entries:
        if not file.is_file():
            raise FileNotFoundError(f"'{path}' lists '{file}', which does not exist.")
    return entries


def _pvd_entries(path: Path) -> list[Any]:
    """The entries of a .pvd file, ordered by time and part."""
    pyvista = require("pyvista", "io")
    # The reader opens the first step at once. What VTK logs there comes up again on reading it.
    with pyvista.vtk_verbosity("off"), pyvista.VtkErrorCatcher(send_to_logging=False):
        try:
            with reading(path, "a ParaView collection of <DataSet timestep=... file=...> entries"):
                return list(pyvista.PVDReader(path).datasets)
        except FileNotFoundError as error:
            raise FileNotFoundError(f"'{path}' lists a file that is absent. {error}") from error


def pvd_steps(path: Path) -> Iterator[Step]:
    """The steps of a ParaView collection, each with its parts in order."""
    pyvista = require("pyvista", "io")
    steps: dict[float, dict[tuple[int, str], Path]] = {}
    for entry in _pvd_entries(path):
        parts = steps.setdefault(entry.time, {})
        key = (entry.part, entry.group or "")
        if key in parts:
            raise ValueError(
                f"'{path}' lists part {entry.part} twice at time {entry.time}: '{parts[key]}' and "
                f"'{entry.path}'. Remove one entry, or give it its own timestep or part."
            )
        parts[key] = path.parent / entry.path
        _check_piece(parts[key], path)
    for time, parts in steps.items():
        pieces = list(parts.values())
        meshes = pyvista.MultiBlock([_read_piece(piece) for piece in pieces])
        yield time, pieces[0] if len(pieces) == 1 else path, meshes
