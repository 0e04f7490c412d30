"""Exodus files: the element blocks, without the side sets that repeat them."""

from functools import partial
from pathlib import Path
from typing import Any

from sklrom._core.optional import require
from sklrom.io._formats.arrays._netcdf import check_netcdf
from sklrom.io._formats.meshes._fields import mesh_format
from sklrom.io._formats.meshes._reader import reader_steps


def _open(pyvista: Any, path: Path) -> Any:
    check_netcdf(path)
    with require("netCDF4", "io").Dataset(path) as file:
        axes = "xyz"[: len(file.dimensions["num_dim"])] if getattr(file, "file_size", 0) else [""]
        if "num_nodes" in file.dimensions and any(f"coord{a}" not in file.variables for a in axes):
            raise ValueError("it lacks the coordinates of its nodes")
    reader = pyvista.ExodusIIReader(path)
    reader.disable_all_side_set_arrays()
    # Displacements differ from run to run, and are a field like any other.
    reader.disable_displacements()
    reader.reader.SetGenerateObjectIdCellArray(False)
    # Squeezed, a block has only its own nodes, but in the order in which its elements use them.
    reader.reader.SetSqueezePoints(reader.reader.GetNumberOfElementBlockArrays() > 1)
    return reader


def _seek(reader: Any, index: int, time: float) -> None:
    reader.set_active_time_point(index)


EXODUS = mesh_format((".e", ".exo", ".ex2", ".exii"), partial(reader_steps, "Exodus", _open, _seek))
