"""NetCDF 3 and 4, unpacked, with NaN for missing values."""

import mmap
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from numpy.typing import NDArray

from sklrom._core.conventions import unpack
from sklrom._core.memory import check_fits
from sklrom._core.optional import require
from sklrom.io._errors import reading
from sklrom.io._formats.arrays._hdf5 import HDF5_SUFFIXES, check_hdf5, is_marked
from sklrom.io._formats.arrays._records import array_format
from sklrom.io._formats.arrays._variables import Variable, Variables
from sklrom.io._times import is_marked_as_time


def check_netcdf(path: Path) -> None:
    """Raise if a file ends early: in version 3, the NetCDF library reads zeros past the end."""
    check_hdf5(path)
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


def _attributes(item: Any) -> dict[str, Any]:
    return {name: item.getncattr(name) for name in item.ncattrs()}


def _read(path: Path, variable: Any, index: tuple[slice, ...]) -> NDArray[Any]:
    with reading(path, "NetCDF"):
        if not index:
            n_bytes = variable.size * np.dtype(variable.dtype).itemsize
            check_fits(n_bytes, repr(variable.name), "Open it with xarray and Dask.")
        return unpack(np.asarray(variable[index or ...]), _attributes(variable))


def _variables(path: Path, group: Any) -> Iterator[tuple[str, Variable]]:
    shared = _attributes(group)
    stated = {name: _attributes(variable) for name, variable in group.variables.items()}
    roles = dict.fromkeys([*group.dimensions], "coordinate")
    for key, role in {
        "coordinates": "coordinate",
        "bounds": "bounds",
        "climatology": "bounds",
    }.items():
        for attributes in (shared, *stated.values()):
            roles |= dict.fromkeys(str(attributes.get(key, "")).split(), role)
    for name, variable in group.variables.items():
        own, role = stated[name], roles.get(name, "")
        yield (
            f"{group.path}/{name}".lstrip("/"),
            Variable(
                variable.shape,
                partial(_read, path, variable),
                lambda key, inherit, own=own: (shared | own if inherit else own).get(key),  # type: ignore[misc]
                variable.dimensions,
                "time" if role != "bounds" and is_marked_as_time(own) else role,
            ),
        )
    for inner in group.groups.values():
        yield from _variables(path, inner)


@contextmanager
def _open(path: Path) -> Iterator[Variables]:
    netcdf = require("netCDF4", "io")
    with ExitStack() as stack:
        with reading(path, "NetCDF"):
            check_netcdf(path)
            file = stack.enter_context(netcdf.Dataset(path))
            file.set_auto_maskandscale(False)
            file.set_auto_chartostring(False)
            variables = dict(_variables(path, file))
        yield variables


NETCDF = array_format((".nc", ".nc3", ".nc4", ".cdf", ".netcdf", *HDF5_SUFFIXES), _open)._replace(
    recognises=lambda path, _: (
        path.suffix.lower() not in HDF5_SUFFIXES or is_marked(path, "_NCProperties")
    )
)
