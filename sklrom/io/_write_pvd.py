"""Snapshots on a mesh as a ParaView series."""

import os
import re
from collections.abc import Iterator, Mapping
from math import prod
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sklrom._core.optional import require
from sklrom.io._channels import as_floats, grid_shape
from sklrom.io._times import repeated_time, time_vector
from sklrom.io._vtk import (
    LOCATION_MARK,
    bare,
    blocks_of,
    meshes_of,
    moved,
    positions_of,
    shape_on,
    split_location,
    vtk_errors,
)

_SUFFIXES = {
    "ImageData": ".vti",
    "PolyData": ".vtp",
    "RectilinearGrid": ".vtr",
    "StructuredGrid": ".vts",
    "UnstructuredGrid": ".vtu",
}


def _bare_blocks(mesh: Any) -> list[Any]:
    """A copy of each block of `mesh` without its arrays, of a kind that has a suffix."""
    pyvista = require("pyvista", "io")
    try:
        blocks = blocks_of(pyvista.wrap(mesh))
    except (NotImplementedError, TypeError, ValueError):
        blocks = []
    if not blocks or not all(isinstance(block, pyvista.DataSet) for block in blocks):
        raise TypeError(
            "mesh must be a PyVista, VTK or meshio mesh, or an array of shape (n_points, n_dims), "
            f"got {type(mesh).__name__}. Read a file with pyvista.read first."
        )
    kinds = tuple(getattr(pyvista, kind) for kind in _SUFFIXES)
    return [bare(b if isinstance(b, kinds) else b.cast_to_unstructured_grid()) for b in blocks]


def _suffix(block: Any, is_moved: bool) -> str:
    pyvista = require("pyvista", "io")
    suffix = next(s for kind, s in _SUFFIXES.items() if isinstance(block, getattr(pyvista, kind)))
    return ".vts" if is_moved and suffix in (".vti", ".vtr") else suffix


def _fits(snapshot: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    """Whether `snapshot` is `shape`, flat or not, with or without a channel axis before it."""
    forms = (grid_shape(shape), (prod(shape),))
    return grid_shape(snapshot) in forms or (
        len(snapshot) > 1 and grid_shape(snapshot[1:]) in forms
    )


def _snapshots(key: str, values: Any, n_times: int) -> Any:
    """The snapshots of a field, which in a list may differ in size."""
    if not isinstance(key, str) or not re.fullmatch(r'[^<>&"\x00-\x1f]+', split_location(key)[1]):
        raise ValueError(f'The names in fields must be text without <, >, & or ", got {key!r}.')
    is_list = isinstance(values, list | tuple)
    snapshots = values if is_list else np.atleast_1d(np.asanyarray(values))
    if len(snapshots) != n_times or not np.ndim(snapshots[0]):
        raise ValueError(
            f"Field {key!r} has {len(snapshots)} entries along its first axis, but there are "
            f"{n_times} times. Pass one snapshot for each time."
        )
    return snapshots


def _place(key: str, snapshot: Any, blocks: list[Any], mesh: Any) -> tuple[str, str, NDArray[Any]]:
    """Give a snapshot's location, its name, and its values as (n_components, n_values)."""
    locations, name = split_location(key)
    array = as_floats(np.asanyarray(snapshot), f"Field {key!r}")
    if array.dtype.kind == "c":
        raise ValueError(f"Field {key!r} is complex. Write its two parts as two fields.")
    shapes = {location: shape_on(blocks, location) for location in locations}
    matches = [location for location in locations if _fits(array.shape, shapes[location])]
    if not matches:
        expected = " or ".join(f"{grid_shape(shapes[key])} on its {key}s" for key in shapes)
        raise ValueError(
            f"Field {key!r} has snapshots of shape {array.shape}, but the mesh takes "
            f"{expected}, flat or not, after an optional axis of components. Pass the mesh that "
            "the data came from; of an OpenFOAM case, that is the block 'internalMesh'."
        )
    if len(matches) > 1:
        marked = list(getattr(mesh, "field_data", {}).get(LOCATION_MARK, ()))
        matches = [location for location in matches if location in marked]
    if len(matches) != 1:
        raise ValueError(
            f"Field {key!r} fits both the points and the cells of the mesh. Call it "
            f"'point/{name}' or 'cell/{name}' in a dictionary of fields."
        )
    return matches[0], name, array.reshape(-1, prod(shapes[matches[0]]))


def _filled(blocks: list[Any], placed: list[Any], positions: Any) -> Iterator[Any]:
    """The blocks of one step, which take the values and any `positions` one after another."""
    starts = {"point": 0, "cell": 0}
    for block in blocks:
        rows = {at: slice(n, n + getattr(block, f"n_{at}s")) for at, n in starts.items()}
        starts = {at: span.stop for at, span in rows.items()}
        copy = (
            block.copy(deep=False) if positions is None else moved(block, positions[rows["point"]])
        )
        for location, name, array in placed:
            values = np.ascontiguousarray(array[:, rows[location]].T)
            getattr(copy, f"{location}_data")[name] = values[:, 0] if len(array) == 1 else values
        yield copy


def _replaceable(path: Path, pieces: list[Path], overwrite: bool) -> set[Path]:
    """The steps that `write_pvd` wrote for `path`. Raises if other files are in the way."""
    folder = path.with_suffix("")
    earlier = set()
    if path.exists():
        if not overwrite:
            raise FileExistsError(f"'{path}' exists. Pass overwrite=True, or choose another path.")
        try:
            entries = ElementTree.parse(path).findall("Collection[@writer='sklrom']/DataSet")
        except ElementTree.ParseError:
            entries = []
        listed = {path.parent / entry.get("file", "") for entry in entries}
        ours = re.compile(re.escape(path.stem) + r"_\d{4,}(_\d+)?\.vt[iprsu]")
        earlier = {file for file in listed if file.parent == folder and ours.fullmatch(file.name)}
    obstacles = [piece for piece in pieces if piece.exists() and piece not in earlier]
    if folder.exists() and not folder.is_dir():
        obstacles.append(folder)
    if obstacles:
        raise FileExistsError(
            f"'{obstacles[0]}' is in the way of the series '{path}' and was not written for it. "
            "Move it, or choose another path."
        )
    return earlier


def write_pvd(
    path: str | os.PathLike[str],
    times: ArrayLike,
    fields: ArrayLike | Mapping[str, ArrayLike],
    *,
    mesh: Any,
    points: ArrayLike | None = None,
    overwrite: bool = False,
) -> Path:
    """Write one trajectory on a mesh as a series that ParaView and PyVista read.

    The steps go into a folder beside `path`, named after it. Needs the ``io`` extra.

    Parameters
    ----------
    path : str or path-like
        The .pvd file. Missing folders are made.
    times : array-like of shape (n_times,)
        Distinct times. Dates and durations become seconds, as in `load_trajectory`.
    fields : array-like or dict of array-like
        Snapshots of shape ``(n_times, n_features)``, ``(n_times, n_channels, *grid)`` or
        ``(n_times, *grid)``, laid out as `load_trajectory` gives them. Channels are the components
        of one array. A dictionary names its arrays; a bare array is called ``"field"``. Each goes
        on the points or the cells, whichever it fits; where it fits both, call it
        ``"point/name"`` or ``"cell/name"``. A list of snapshots will do for an array.
    mesh : pyvista.DataSet, pyvista.MultiBlock, or a mesh that ``pyvista.wrap`` takes
        The points and cells. It is not changed, and its own arrays are not written. The blocks
        of a MultiBlock take the values one after another, and become the parts of the series.
        An array of shape (n_points, n_dims) is a cloud of points. A list gives each time its own
        mesh, as `points` of ``load_runs(..., mesh="own")`` does.
    points : array-like of shape (n_times, 3, n_points) or (3, n_points), optional
        Where to put the points of `mesh`, at each time or at all: the prediction of a model of
        ``load_runs(..., field="points", mesh="morphed")``. Shape (n_points, 3) will do too.
    overwrite : bool, default=False
        Replace a series at `path`, with the steps that this function wrote for it. No other file
        is ever replaced or removed.

    Returns
    -------
    path : pathlib.Path
        The .pvd file.

    Examples
    --------
    >>> import numpy as np
    >>> import pyvista
    >>> from tempfile import TemporaryDirectory
    >>> from sklrom.io import load_trajectory, write_pvd
    >>> mesh = pyvista.ImageData(dimensions=(8, 6, 1))
    >>> with TemporaryDirectory() as folder:
    ...     path = write_pvd(f"{folder}/run.pvd", [0, 1], {"p": np.ones((2, 48))}, mesh=mesh)
    ...     times, fields = load_trajectory(path, field="p")
    >>> fields.shape
    (2, 1, 6, 8)
    """
    path = Path(path).expanduser()
    if path.suffix.lower() != ".pvd":
        raise ValueError(f"path must end in .pvd, got '{path}'.")
    numbers = time_vector(times, "times")
    if (repeated := repeated_time(numbers)) is not None:
        raise ValueError(
            f"times holds {repeated} more than once. A series is one trajectory: write one for "
            "each set of parameters."
        )
    meshes = meshes_of(mesh, len(numbers), "times")
    distinct = {key: _bare_blocks(one) for key, one in {id(one): one for one in meshes}.items()}
    blocks = [distinct[id(one)] for one in meshes]
    named = fields if isinstance(fields, Mapping) else {"field": fields}
    series = {key: _snapshots(key, values, len(numbers)) for key, values in named.items()}
    placed = [
        [_place(key, snapshots[i], blocks[i], meshes[i]) for key, snapshots in series.items()]
        for i in range(len(numbers))
    ]
    if not named or len({(location, name) for location, name, _ in placed[0]}) < len(named):
        raise ValueError(f"fields must name at least one array, each once, got {list(named)}.")
    positions: Any = [None] * len(numbers)
    if points is not None:
        for size in {sum(block.n_points for block in one) for one in distinct.values()}:
            positions = positions_of(points, size, len(numbers), "times")

    folder, order = path.with_suffix(""), np.argsort(numbers)
    pieces = {}
    for step, i in enumerate(order):
        for part, block in enumerate(blocks[i]):
            name = f"{path.stem}_{step:04d}" + f"_{part}" * (len(blocks[i]) > 1)
            pieces[step, part] = folder / (name + _suffix(block, points is not None))
    earlier = _replaceable(path, list(pieces.values()), overwrite)
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection", writer="sklrom")
    folder.mkdir(parents=True, exist_ok=True)
    # An earlier series stays whole until all of the new one is on the disk.
    with TemporaryDirectory(dir=folder) as scratch:
        for step, i in enumerate(order):
            for part, block in enumerate(_filled(blocks[i], placed[i], positions[i])):
                piece = pieces[step, part]
                try:
                    with vtk_errors():
                        block.save(Path(scratch) / piece.name)
                except RuntimeError as error:
                    raise OSError(f"Cannot write '{piece}': {error}") from error
                entry = {"timestep": repr(float(numbers[i])), "part": str(part)}
                ElementTree.SubElement(
                    collection, "DataSet", entry, file=f"{folder.name}/{piece.name}"
                )
        ElementTree.indent(root)
        index = Path(scratch) / path.name
        ElementTree.ElementTree(root).write(index, encoding="utf-8", xml_declaration=True)
        for file in [*pieces.values(), path]:
            (Path(scratch) / file.name).replace(file)
    for file in earlier - set(pieces.values()):
        file.unlink(missing_ok=True)
    return path
