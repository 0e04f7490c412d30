"""HDF5 files in VTK's layout."""

from functools import partial
from pathlib import Path
from typing import Any

from sklrom.io._formats.arrays._hdf5 import HDF5_SUFFIXES, check_hdf5, is_marked
from sklrom.io._formats.meshes._fields import mesh_format
from sklrom.io._formats.meshes._reader import reader_steps
from sklrom.io._record import Request


def _recognises(path: Path, request: Request) -> bool:
    is_raw = any(name.lstrip("/").startswith("VTKHDF/") for name in request.fields or ())
    return not is_raw and is_marked(path, "VTKHDF")


def _open(pyvista: Any, path: Path) -> Any:
    check_hdf5(path)
    return pyvista.HDFReader(path)


_steps = partial(reader_steps, "VTKHDF", _open, lambda reader, i, _: reader.reader.SetStep(i))
VTKHDF = mesh_format((".vtkhdf", *HDF5_SUFFIXES), _steps, recognises=_recognises)
