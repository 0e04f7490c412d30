"""What the readers, the writer and the displays of PyVista meshes share."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sklrom._core.optional import require

LOCATIONS = ("point", "cell")
GHOSTS = "vtkGhostType"
# The field array that says where loaded values lie, on a mesh with as many points as cells.
LOCATION_MARK = "sklrom_location"


def blocks_of(mesh: Any) -> list[Any]:
    """The meshes inside a MultiBlock, in order, or the mesh itself."""
    pyvista = require("pyvista", "io")
    if isinstance(mesh, pyvista.MultiBlock | pyvista.PartitionedDataSet):
        return [leaf for block in mesh if block is not None for leaf in blocks_of(block)]
    return [mesh]


def bare(block: Any) -> Any:
    """A shallow copy of a mesh, without its arrays."""
    copy = block.copy(deep=False)
    copy.clear_field_data()
    for arrays in (copy.point_data, copy.cell_data):
        for name in set(arrays.keys()) - {GHOSTS}:
            arrays.remove(name)
    return copy


def in_space(points: NDArray[Any]) -> NDArray[np.float64]:
    """Give points with one to three coordinates all three."""
    return np.hstack([points, np.zeros((len(points), 3 - points.shape[1]))])


def cloud(points: NDArray[Any]) -> Any:
    """A mesh of points alone."""
    return require("pyvista", "io").PolyData(in_space(points))


def split_location(name: str) -> tuple[tuple[str, ...], str]:
    """Where a name such as "p" or "cell/p" may lie, and the name of the array."""
    location, slash, rest = name.partition("/")
    return ((location,), rest) if slash and location in LOCATIONS else (LOCATIONS, name)


def shape_on(blocks: list[Any], location: str) -> tuple[int, ...]:
    """The shape of a scalar on the points or cells: (z, y, x) on one structured grid, else flat."""
    if len(blocks) == 1 and hasattr(blocks[0], "dimensions"):
        lengths = [int(length) for length in blocks[0].dimensions[::-1]]
        return tuple(lengths if location == "point" else (max(n - 1, 1) for n in lengths))
    return (sum(getattr(block, f"n_{location}s") for block in blocks),)


@contextmanager
def vtk_errors() -> Iterator[None]:
    """Raise the first error that VTK logs."""
    pyvista = require("pyvista", "io")
    with pyvista.vtk_verbosity("off"), pyvista.VtkErrorCatcher(send_to_logging=False) as catcher:
        try:
            yield
        finally:
            # The first message has the cause; what PyVista raises, if anything, is its effect.
            if catcher.error_events:
                causes = [e for e in catcher.events if "error" in f"{e.kind} {e.alert}".lower()]
                raise RuntimeError((causes or catcher.events)[0].alert.strip().partition("\n")[0])
            # The reader of legacy files only warns, and makes up the values that it lacks.
            if any("Error reading" in event.alert for event in catcher.warning_events):
                raise RuntimeError("it holds fewer values than it declares")
