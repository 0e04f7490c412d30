"""CGNS files, without their boundary patches."""

from functools import partial
from pathlib import Path
from typing import Any

from sklrom.io._formats.arrays._hdf5 import check_hdf5
from sklrom.io._formats.meshes._fields import mesh_format
from sklrom.io._formats.meshes._reader import reader_steps


def _open(pyvista: Any, path: Path) -> Any:
    check_hdf5(path)
    reader = pyvista.CGNSReader(path)
    reader.load_boundary_patch = False
    return reader


CGNS = mesh_format(
    (".cgns",), partial(reader_steps, "CGNS", _open, lambda r, _, t: r.reader.UpdateTimeStep(t))
)
