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


def as_mesh(mesh: Any) -> Any:
    """A cloud for an array of shape (n_points, 1 to 3), and anything else as it is."""
    is_points = isinstance(mesh, np.ndarray) and mesh.ndim == 2 and 1 <= mesh.shape[1] <= 3
    if not is_points:
        return mesh
    points = cloud(mesh)
    points.field_data[LOCATION_MARK] = ["point"]
    return points


def meshes_of(mesh: Any, count: int, things: str) -> list[Any]:
    """A mesh for each of `count` things, from one for all or from a list of them."""
    if not isinstance(mesh, list | tuple):
        return [as_mesh(mesh)] * count
    if len(mesh) != count:
        raise ValueError(
            f"mesh is a list of {len(mesh)} for {count} {things}. Pass one mesh for all, or one "
            "for each."
        )
    distinct = {key: as_mesh(one) for key, one in {id(one): one for one in mesh}.items()}
    return [distinct[id(one)] for one in mesh]


def positions_of(points: Any, n_points: int, count: int, things: str) -> NDArray[np.float64]:
    """Give predicted positions, for each of `count` things or for all, as (count, n_points, 3)."""
    array = np.asarray(points, dtype=np.float64)
    if array.ndim in (2, 3) and array.shape[-2:] == (n_points, 3) != (3, 3):
        array = array.swapaxes(-1, -2)
    is_laid_out = 3 in array.shape[:2] or array.shape[-1:] == (3 * n_points,)
    if not (is_laid_out and array.size in (3 * n_points, 3 * n_points * count)):
        raise ValueError(
            f"points has shape {np.shape(points)}, but there are {count} {things} on a mesh of "
            f"{n_points} points. Pass shape ({count}, 3, {n_points}), as a model of "
            f"field='points' predicts, or (3, {n_points}) for all."
        )
    if not np.isfinite(array).all():
        raise ValueError("points holds NaN or infinity. Every point of the mesh needs a position.")
    return np.broadcast_to(array.reshape(-1, 3, n_points).swapaxes(1, 2), (count, n_points, 3))


def moved(block: Any, positions: NDArray[np.float64]) -> Any:
    """A copy of a mesh with its points at `positions`."""
    pyvista = require("pyvista", "io")
    is_box = isinstance(block, pyvista.ImageData | pyvista.RectilinearGrid)
    copy = block.cast_to_structured_grid() if is_box else block.copy()
    copy.points = np.array(positions)
    return copy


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
