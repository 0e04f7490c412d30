"""Files of named arrays: NumPy, MATLAB, HDF5 and NetCDF, each opened as a dictionary."""

import mmap
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
from numpy.lib import format as npy
from numpy.typing import NDArray

from sklrom._core.conventions import LIMITS, PACKING, unpack
from sklrom._core.optional import require
from sklrom.io._errors import reading
from sklrom.io._times import in_seconds, is_marked_as_time

_MATLAB_NUMBERS = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


@dataclass(frozen=True)
class Variable:
    """An array in a file, read on demand. Only NetCDF knows dimensions and coordinates."""

    shape: tuple[int, ...]
    read: Callable[[], NDArray[Any]]
    read_as_time: Callable[[], NDArray[Any]] | None = None
    dimensions: tuple[str, ...] | None = None
    is_time: bool = False
    is_coordinate: bool = False
    # Reads a tuple of slices, where the format can do so without the rest.
    read_part: Callable[[tuple[slice, ...]], NDArray[Any]] | None = None
    # Reads the first of some attributes that it, or else the nearest group above it, has.
    read_attribute: Callable[[Sequence[str]], Any] | None = None


def _npy_variable(path: Path, open_stream: Callable[[], IO[bytes]]) -> Variable:
    with reading(path, "a NumPy array (pickles are never loaded)"), open_stream() as stream:
        is_first_version = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        shape, _, dtype = read_header(stream)

    def read() -> NDArray[Any]:
        if dtype.hasobject:
            raise ValueError(
                f"The array in '{path}' holds pickled Python objects. Pickles can run code and "
                "are never loaded; save the data as an array of numbers."
            )
        with reading(path, "a NumPy array"), open_stream() as stream:
            return npy.read_array(stream, allow_pickle=False)

    return Variable(shape, read)


@contextmanager
def open_npy(path: Path) -> Iterator[dict[str, Variable]]:
    """The one array of a .npy file, named after the file."""

    def read_part(index: tuple[slice, ...]) -> NDArray[Any]:
        with reading(path, "a NumPy array (pickles are never loaded)"):
            return np.array(np.load(path, mmap_mode="r", allow_pickle=False)[index])

    yield {path.stem: replace(_npy_variable(path, lambda: path.open("rb")), read_part=read_part)}


@contextmanager
def open_npz(path: Path) -> Iterator[dict[str, Variable]]:
    """The arrays of a .npz archive."""
    with reading(path, "a NumPy archive (pickles are never loaded)"):
        archive = zipfile.ZipFile(path)
    with archive:
        yield {
            name.removesuffix(".npy"): _npy_variable(path, partial(archive.open, name))
            for name in archive.namelist()
            if name.endswith(".npy")
        }


def _matlab_variables(values: Mapping[str, Any], prefix: str = "") -> dict[str, Variable]:
    variables = {}
    for name, value in values.items():
        if name.startswith("__") or type(value) is not np.ndarray:
            continue
        if value.dtype.names and value.size == 1:
            members = {member: value[member].item() for member in value.dtype.names}
            variables.update(_matlab_variables(members, f"{prefix}{name}/"))
        elif value.dtype.kind in "biufc":
            variables[prefix + name] = Variable(value.shape, value.view)
    return variables


@contextmanager
def open_matlab(path: Path) -> Iterator[dict[str, Variable]]:
    """The numeric arrays of a MATLAB file, those inside structs included."""
    with reading(path, "a MATLAB file"), path.open("rb") as stream:
        is_hdf5 = scipy.io.matlab.matfile_version(stream)[0] == 2
        values = {} if is_hdf5 else scipy.io.loadmat(stream)
    if is_hdf5:
        with open_hdf5(path) as variables:
            yield variables
    else:
        yield _matlab_variables(values)


def _read_hdf5(
    path: Path, dataset: Any, transpose: bool, index: tuple[slice, ...] = ()
) -> NDArray[Any]:
    with reading(path, "HDF5"):
        array = np.asarray(dataset[index[::-1] if transpose else index])
    if array.dtype.names in (("real", "imag"), ("re", "im")):
        real, imaginary = array.dtype.names
        array = array[real] + 1j * array[imaginary]
    array = unpack(array, _attributes(dataset), is_netcdf="DIMENSION_LIST" in dataset.attrs)
    return array.T if transpose else array


def _attributes(dataset: Any) -> dict[str, Any]:
    names = (*PACKING, *LIMITS, "units", "calendar")
    return {name: dataset.attrs[name] for name in names if name in dataset.attrs}


def _first_attribute(holders: list[Any], names: Sequence[str]) -> Any:
    return next((attrs[name] for attrs in holders for name in names if name in attrs), None)


def _read_times(path: Path, name: str, read: Callable[[], Any], attributes: Any) -> NDArray[Any]:
    return in_seconds(read(), attributes, f"{name!r} of '{path}'")


def _hdf5_variables(path: Path, group: Any, prefix: str, above: list[Any]) -> dict[str, Variable]:
    h5py = require("h5py", "io")
    variables = {}
    for name in group:
        item = group.get(name)  # None for a link that leads nowhere
        if item is None or name in ("#refs#", "#subsystem#") or "MATLAB_sparse" in item.attrs:
            continue
        if isinstance(item, h5py.Group) and item not in above:
            variables.update(_hdf5_variables(path, item, f"{prefix}{name}/", [*above, item]))
        elif isinstance(item, h5py.Dataset) and item.shape is not None:
            kind = item.attrs.get("MATLAB_class")
            kind = kind.decode() if isinstance(kind, bytes) else kind
            # MATLAB stores text, dates and the shapes of empty arrays as integers too.
            if kind is None or (kind in _MATLAB_NUMBERS and "MATLAB_empty" not in item.attrs):
                transpose = kind is not None
                shape = item.shape[::-1] if transpose else item.shape
                read = partial(_read_hdf5, path, item, transpose)
                as_time = partial(_read_times, path, name, read, _attributes(item))
                variables[prefix + name] = Variable(
                    shape,
                    read,
                    as_time,
                    read_part=read,
                    read_attribute=partial(
                        _first_attribute, [holder.attrs for holder in (item, *above[::-1])]
                    ),
                )
    return variables


@contextmanager
def open_hdf5(path: Path) -> Iterator[dict[str, Variable]]:
    """The datasets of an HDF5 file. Those that MATLAB wrote have MATLAB's order of axes."""
    h5py = require("h5py", "io")
    with ExitStack() as stack:
        with reading(path, "HDF5"):
            file = stack.enter_context(h5py.File(path, "r"))
            is_netcdf = "_NCProperties" in file.attrs
            variables = _hdf5_variables(path, file, "", [file])
        if is_netcdf:
            file.close()
            variables = stack.enter_context(open_netcdf(path))
        yield variables


def check_netcdf_length(path: Path) -> None:
    """Raise if a NetCDF-3 file ends early: the NetCDF library reads zeros past the end."""
    with path.open("rb") as stream:
        magic = stream.read(4)
        stream.seek(0)
        if magic in (b"CDF\x01", b"CDF\x02"):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Cannot close a netcdf_file")
                try:
                    scipy.io.netcdf_file(stream, mmap=True).close()
                    return
                except (ValueError, IndexError, TypeError):
                    pass
            raise EOFError("it is shorter than its header says")
        if magic == b"CDF\x05":
            # SciPy does not know this version. In memory, the library does notice the end.
            with (
                mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as memory,
                require("netCDF4", "io").Dataset(path.name, memory=memory) as dataset,
            ):
                for variable in dataset.variables.values():
                    if variable.size:
                        variable[(-1,) * variable.ndim]


def _read_netcdf(path: Path, variable: Any, index: tuple[slice, ...] = ()) -> NDArray[Any]:
    variable = variable[index] if index else variable
    with reading(path, "NetCDF"):
        return unpack(variable.to_numpy(), variable.attrs)


@contextmanager
def open_netcdf(path: Path) -> Iterator[dict[str, Variable]]:
    """The variables of a NetCDF file, unpacked, with NaN for missing values."""
    xarray = require("xarray", "io")
    require("netCDF4", "io")
    with ExitStack() as stack:
        with reading(path, "NetCDF"):
            check_netcdf_length(path)
            groups = xarray.open_groups(
                path,
                engine="netcdf4",
                mask_and_scale=False,
                decode_times=False,
                decode_timedelta=False,
            )
        variables = {}
        for group, dataset in groups.items():
            stack.callback(dataset.close)
            bounds = bounds_names(dataset)
            for name, variable in dataset.variables.items():
                read = partial(_read_netcdf, path, variable)
                variables[f"{group}/{name}".lstrip("/")] = Variable(
                    variable.shape,
                    read,
                    read_as_time=partial(_read_times, path, name, read, variable.attrs),
                    dimensions=variable.dims,
                    is_time=is_marked_as_time(variable.attrs) and name not in bounds,
                    is_coordinate=name in dataset.coords or name in bounds,
                    read_part=read,
                    read_attribute=partial(_first_attribute, [variable.attrs, dataset.attrs]),
                )
        yield variables


def bounds_names(dataset: Any) -> set[str]:
    """The variables of an xarray Dataset that hold the cell bounds of a coordinate."""
    return {
        str(metadata[key])
        for variable in dataset.variables.values()
        for metadata in (variable.attrs, variable.encoding)
        for key in ("bounds", "climatology")
        if key in metadata
    }
