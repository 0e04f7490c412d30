"""HDF5 files. Those that MATLAB wrote have MATLAB's order of axes."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sklrom._core.conventions import LIMITS, PACKING, unpack
from sklrom._core.memory import check_fits
from sklrom._core.optional import require
from sklrom.io._errors import MAX_DEPTH, reading
from sklrom.io._formats.arrays._records import array_format
from sklrom.io._formats.arrays._variables import Variable, Variables
from sklrom.io._times import as_text

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5")
_MATLAB_NUMBERS = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_MATLAB_GROUPS = ("#refs#", "#subsystem#")
# Links give an object several names. So many for each link, beyond a base, are no real file.
_MAX_NAMES, _NAMES_A_LINK = 10_000, 100


def datasets(file: Any, has_loops: bool = True) -> list[tuple[str, Any, tuple[Any, ...]]]:
    """Each name of a dataset, with it and the groups above it. A group is listed only once."""
    h5py = require("h5py", "io")
    members: dict[int, list[tuple[str, Any, int | None]]] = {}
    queue: list[tuple[str, dict[int, Any]]] = [("", {hash(file["/"]): file})]
    found, n_names, n_links = [], 0, 0
    while queue:
        prefix, above = queue.pop()
        key, group = next(iter(above.items()))
        if key not in members:
            items = [(name, group.get(name)) for name in group if name not in _MATLAB_GROUPS]
            members[key] = [
                (n, i, hash(i) if isinstance(i, h5py.Group) else None) for n, i in items
            ]
            n_links += len(items)
        n_names += len(members[key])
        if len(above) > MAX_DEPTH or n_names > _MAX_NAMES + _NAMES_A_LINK * n_links:
            raise ValueError(f"its groups nest over {MAX_DEPTH} deep, or its links multiply them")
        for name, item, inner in members[key]:
            if inner is None:
                found += [(prefix + name, item, tuple(above.values()))] * isinstance(
                    item, h5py.Dataset
                )
            elif inner not in above:
                queue.append((f"{prefix}{name}/", {inner: item, **above}))
            elif not has_loops:
                raise ValueError("one of its groups holds itself")
    return found


def check_hdf5(path: Path) -> None:
    """If a file is HDF5, raise where it is cut short or its links would trap another library."""
    with path.open("rb") as stream:
        if stream.read(4) == b"\x89HDF":
            with require("h5py", "io").File(path, "r") as file:
                datasets(file, has_loops=False)


def _read(path: Path, dataset: Any, transpose: bool, index: tuple[slice, ...]) -> NDArray[Any]:
    with reading(path, "HDF5"):
        if not index:
            check_fits(dataset.nbytes, repr(dataset.name), "Open it with h5py, and pass that as y.")
        array = np.asarray(dataset[index[::-1] if transpose else index])
        names = [*dataset.attrs]
        attributes = {name: dataset.attrs[name] for name in names if name in PACKING + LIMITS}
    if array.dtype.names in (("real", "imag"), ("re", "im")):
        real, imaginary = array.dtype.names
        array = array[real] + 1j * array[imaginary]
    array = unpack(array, attributes, is_netcdf="DIMENSION_LIST" in names)
    return array.T if transpose else array


def _attribute(path: Path, holders: tuple[Any, ...], name: str, inherit: bool) -> Any:
    with reading(path, "HDF5"):
        owners = holders if inherit else holders[:1]
        return next((owner.attrs[name] for owner in owners if name in owner.attrs), None)


@contextmanager
def open_hdf5(path: Path) -> Iterator[Variables]:
    """The datasets of a file."""
    variables = {}
    with ExitStack() as stack:
        with reading(path, "HDF5"):
            file = stack.enter_context(require("h5py", "io").File(path, "r"))
            for name, item, above in sorted(datasets(file), key=lambda entry: entry[0]):
                is_matlab = "MATLAB_class" in item.attrs
                is_sparse = len(above) > 1 and "MATLAB_sparse" in above[0].attrs
                if item.shape is None or is_sparse:
                    continue
                # MATLAB stores text, dates and the shapes of empty arrays as integers too.
                if is_matlab and (
                    as_text(item.attrs["MATLAB_class"]) not in _MATLAB_NUMBERS
                    or "MATLAB_empty" in item.attrs
                ):
                    continue
                variables[name] = Variable(
                    item.shape[::-1] if is_matlab else item.shape,
                    partial(_read, path, item, is_matlab),
                    partial(_attribute, path, (item, *above)),
                )
        yield variables


@lru_cache(maxsize=1)
def _marks(path: Path, version: tuple[int, ...]) -> set[str]:
    with reading(path, "HDF5"), require("h5py", "io").File(path, "r") as file:
        return {*file.attrs, *["VTKHDF"] * ("VTKHDF" in file)}


def is_marked(path: Path, mark: str) -> bool:
    """Whether the root of a file has this attribute, or VTK's group. Asking twice opens it once."""
    status = path.stat()
    return mark in _marks(path, (status.st_ino, status.st_mtime_ns, status.st_size))


HDF5 = array_format(HDF5_SUFFIXES, open_hdf5)
