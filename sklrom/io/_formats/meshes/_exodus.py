"""Exodus files: the element blocks, without the side sets that repeat them."""

from functools import partial
from pathlib import Path
from typing import Any

from sklrom._core.optional import require
from sklrom.io._errors import listing
from sklrom.io._formats.arrays._netcdf import check_netcdf
from sklrom.io._formats.meshes._fields import mesh_format
from sklrom.io._formats.meshes._reader import reader_steps


def _check_nodes(path: Path) -> None:
    """Where an array on the nodes is absent, VTK crashes or returns uninitialised memory."""
    with require("netCDF4", "io").Dataset(path) as file:
        sizes = {name: len(dimension) for name, dimension in file.dimensions.items()}
        n_fields = sizes.get("num_nod_var", 0)
        needed = ["coord", "vals_nod_var"][: 1 + bool(n_fields)]
        if getattr(file, "file_size", 0):
            needed = [f"coord{axis}" for axis in "xyz"[: sizes["num_dim"]]]
            needed += [f"vals_nod_var{i + 1}" for i in range(min(n_fields, len(file.variables)))]
        if "num_nodes" in sizes and (absent := sorted(set(needed) - set(file.variables))):
            raise ValueError(f"it lacks {listing(absent)}, which its file_size attribute calls for")


def _open(pyvista: Any, path: Path) -> Any:
    check_netcdf(path)
    _check_nodes(path)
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
