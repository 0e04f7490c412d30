"""The formats whose VTK reader knows their times: Exodus, EnSight, VTKHDF, CGNS and Nek5000."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sklrom._core.optional import require
from sklrom.io._errors import reading
from sklrom.io._formats.arrays._variables import check_netcdf_length
from sklrom.io._formats.meshes._ensight import check_ensight, ensight_times
from sklrom.io._vtk import Step, vtk_errors

READERS = {
    **dict.fromkeys((".e", ".exo", ".ex2", ".exii"), "ExodusII"),
    ".case": "EnSight",
    ".vtkhdf": "HDF",
    ".cgns": "CGNS",
    ".nek5000": "Nek5000",
}
_KINDS = {"ExodusII": "Exodus", "HDF": "VTKHDF"}


def is_vtkhdf(path: Path) -> bool:
    """Whether an HDF5 file is in VTK's layout."""
    with reading(path, "HDF5"), require("h5py", "io").File(path, "r") as file:
        return "VTKHDF" in file


def _open(path: Path, name: str) -> Any:
    """A reader of the volume's fields alone, without the boundaries that repeat them."""
    if name == "ExodusII":
        check_netcdf_length(path)
    if name in ("ExodusII", "HDF", "CGNS"):
        with path.open("rb") as stream:
            if stream.read(4) == b"\x89HDF":
                require("h5py", "io").File(path, "r").close()  # fails if it is cut short
    reader = getattr(require("pyvista", "io"), f"{name}Reader")(path)
    if name == "ExodusII":
        reader.disable_all_side_set_arrays()
        # Displacements differ from run to run, and are a field like any other.
        reader.disable_displacements()
        reader.reader.SetGenerateObjectIdCellArray(False)
    elif name == "CGNS":
        reader.load_boundary_patch = False
    return reader


def _times(reader: Any) -> list[float]:
    model = require("vtkmodules.vtkCommonExecutionModel", "io")
    key = model.vtkStreamingDemandDrivenPipeline.TIME_STEPS()
    return list(reader.reader.GetOutputInformation(0).Get(key) or ())


def reader_steps(path: Path, suffix: str) -> Iterator[Step]:
    """The steps of a file, or its one step without a time."""
    name = READERS[suffix]
    kind = _KINDS.get(name, name)
    if name == "EnSight":
        check_ensight(path)
    with reading(path, kind), vtk_errors():
        reader = _open(path, name)
        times = ensight_times(reader, path) if name == "EnSight" else _times(reader)
    steps: list[float | None] = [*times] or [None]
    for index, time in enumerate(steps):
        with reading(path, kind if time is None else f"{kind} at time {time:g}"), vtk_errors():
            if time is None:
                pass
            elif name == "EnSight":
                reader.reader.SetTimeValue(time)
                time = float(str(np.float32(time)))  # as the case file prints it
            elif name == "HDF":
                reader.reader.SetStep(index)
            elif hasattr(reader, "set_active_time_point"):
                reader.set_active_time_point(index)
            else:
                reader.reader.UpdateTimeStep(time)
            mesh = reader.read()
        yield time, path, mesh
