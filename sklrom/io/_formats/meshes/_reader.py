"""The steps of a format whose VTK reader knows their times."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from sklrom._core.optional import require
from sklrom.io._errors import reading
from sklrom.io._formats.meshes._fields import Step
from sklrom.io._record import Request
from sklrom.io._vtk import vtk_errors


def time_steps(reader: Any) -> list[float]:
    """The times that a PyVista reader has found, if any."""
    model = require("vtkmodules.vtkCommonExecutionModel", "io")
    key = model.vtkStreamingDemandDrivenPipeline.TIME_STEPS()
    return list(reader.reader.GetOutputInformation(0).Get(key) or ())


def reader_steps(
    kind: str,
    open_reader: Callable[[Any, Path], Any],
    seek: Callable[[Any, int, float], Any],
    path: Path,
    request: Request,
    times_of: Callable[[Any], list[float]] = time_steps,
) -> Iterator[Step]:
    """The steps of a file, or its one step without a time.

    `open_reader` takes PyVista and the path, and `seek` the reader, a step's index and its time.
    """
    with reading(path, kind), vtk_errors():
        reader = open_reader(require("pyvista", "io"), path)
        times = times_of(reader)
    for index, time in request.needed([*enumerate(times)] or [(0, None)]):
        with reading(path, kind if time is None else f"{kind} at time {time:g}"), vtk_errors():
            if time is not None:
                seek(reader, index, time)
            mesh = reader.read()
        yield Step(time, path, mesh)
