"""Snapshots on a mesh as a ParaView series."""

import os
import re
from collections.abc import Mapping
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
from sklrom.io._vtk import GHOSTS, LOCATION_MARK, blocks_of, shape_on, split_location, vtk_errors

_SUFFIXES = {
    "ImageData": ".vti",
    "PolyData": ".vtp",
    "RectilinearGrid": ".vtr",
    "StructuredGrid": ".vts",
    "UnstructuredGrid": ".vtu",
}


def _bare_copies(mesh: Any) -> list[tuple[Any, str]]:
    """A copy of each block of `mesh` without its arrays, and the suffix of its files."""
    pyvista = require("pyvista", "io")
    try:
        blocks = blocks_of(pyvista.wrap(mesh))
    except (NotImplementedError, TypeError, ValueError):
        blocks = []
    if not blocks or not all(isinstance(block, pyvista.DataSet) for block in blocks):
        raise TypeError(
            f"mesh must be a PyVista, VTK or meshio mesh, got {type(mesh).__name__}. Read a file "
            "with pyvista.read first."
        )
    copies = []
    for block in blocks:
        kind = next((kind for kind in _SUFFIXES if isinstance(block, getattr(pyvista, kind))), None)
        copy = (block if kind else block.cast_to_unstructured_grid()).copy()
        copy.clear_field_data()
        for arrays in (copy.point_data, copy.cell_data):
            for name in set(arrays.keys()) - {GHOSTS}:
                arrays.remove(name)
        copies.append((copy, _SUFFIXES[kind or "UnstructuredGrid"]))
    return copies


def _fits(snapshot: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    """Whether `snapshot` is `shape`, flat or not, with or without a channel axis before it."""
    forms = (grid_shape(shape), (prod(shape),))
    return grid_shape(snapshot) in forms or (
        len(snapshot) > 1 and grid_shape(snapshot[1:]) in forms
    )


def _place(
    key: str, values: Any, n_times: int, blocks: list[Any], marked: list[str]
) -> tuple[str, str, NDArray[Any]]:
    """Give a field's location, its name, and its values as (n_times, n_components, n_values)."""
    if not isinstance(key, str) or not re.fullmatch(r'[^<>&"\x00-\x1f]+', split_location(key)[1]):
        raise ValueError(f'The names in fields must be text without <, >, & or ", got {key!r}.')
    locations, name = split_location(key)
    array = as_floats(np.asanyarray(values), f"Field {key!r}")
    if array.dtype.kind == "c":
        raise ValueError(f"Field {key!r} is complex. Write its two parts as two fields.")
    if array.ndim < 2 or len(array) != n_times:
        raise ValueError(
            f"Field {key!r} has shape {array.shape}, but there are {n_times} times. Pass one "
            "snapshot for each time, along the first axis."
        )
    shapes = {location: shape_on(blocks, location) for location in locations}
    matches = [location for location in locations if _fits(array.shape[1:], shapes[location])]
    if not matches:
        expected = " or ".join(f"{grid_shape(shapes[key])} on its {key}s" for key in shapes)
        raise ValueError(
            f"Field {key!r} has snapshots of shape {array.shape[1:]}, but the mesh takes "
            f"{expected}, flat or not, after an optional axis of components. Pass the mesh that "
            "the data came from; of an OpenFOAM case, that is the block 'internalMesh'."
        )
    matches = [location for location in matches if location in marked] or matches
    if len(matches) > 1:
        raise ValueError(
            f"Field {key!r} fits both the points and the cells of the mesh. Call it "
            f"'point/{name}' or 'cell/{name}' in a dictionary of fields."
        )
    return matches[0], name, array.reshape(n_times, -1, prod(shapes[matches[0]]))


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
        ``"point/name"`` or ``"cell/name"``.
    mesh : pyvista.DataSet, pyvista.MultiBlock, or a mesh that ``pyvista.wrap`` takes
        The points and cells. It is not changed, and its own arrays are not written. The blocks
        of a MultiBlock take the values one after another, and become the parts of the series.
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
    copies = _bare_copies(mesh)
    blocks = [block for block, _ in copies]
    named = fields if isinstance(fields, Mapping) else {"field": fields}
    marked = list(getattr(mesh, "field_data", {}).get(LOCATION_MARK, ()))
    placed = [_place(key, values, len(numbers), blocks, marked) for key, values in named.items()]
    if not placed or len({(location, name) for location, name, _ in placed}) < len(placed):
        raise ValueError(f"fields must name at least one array, each once, got {list(named)}.")

    folder = path.with_suffix("")
    pieces = {
        (step, part): folder
        / f"{path.stem}_{step:04d}{f'_{part}' if len(copies) > 1 else ''}{suffix}"
        for step in range(len(numbers))
        for part, (_, suffix) in enumerate(copies)
    }
    earlier = _replaceable(path, list(pieces.values()), overwrite)
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection", writer="sklrom")
    order = np.argsort(numbers)
    folder.mkdir(parents=True, exist_ok=True)
    # An earlier series stays whole until all of the new one is on the disk.
    with TemporaryDirectory(dir=folder) as scratch:
        for (step, part), piece in pieces.items():
            for location, name, array in placed:
                start = sum(getattr(block, f"n_{location}s") for block in blocks[:part])
                stop = start + getattr(blocks[part], f"n_{location}s")
                values = np.ascontiguousarray(array[order[step], :, start:stop].T)
                arrays = getattr(blocks[part], f"{location}_data")
                arrays[name] = values[:, 0] if values.shape[1] == 1 else values
            try:
                with vtk_errors():
                    blocks[part].save(Path(scratch) / piece.name)
            except RuntimeError as error:
                raise OSError(f"Cannot write '{piece}': {error}") from error
            ElementTree.SubElement(
                collection,
                "DataSet",
                timestep=repr(float(numbers[order[step]])),
                part=str(part),
                file=f"{folder.name}/{piece.name}",
            )
        ElementTree.indent(root)
        index = Path(scratch) / path.name
        ElementTree.ElementTree(root).write(index, encoding="utf-8", xml_declaration=True)
        for file in [*pieces.values(), path]:
            (Path(scratch) / file.name).replace(file)
    for file in earlier - set(pieces.values()):
        file.unlink(missing_ok=True)
    return path
