"""MATLAB files, which are HDF5 from v7.3 on."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from sklrom.io._errors import reading
from sklrom.io._formats.arrays._hdf5 import open_hdf5
from sklrom.io._formats.arrays._records import array_format
from sklrom.io._formats.arrays._variables import Variable, Variables


def _numeric(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Variable]]:
    """The numeric arrays, those inside structs included."""
    for name, value in values.items():
        if name.startswith("__") or type(value) is not np.ndarray:
            continue
        if value.dtype.names and value.size == 1:
            members = {member: value[member].item() for member in value.dtype.names}
            yield from _numeric(members, f"{prefix}{name}/")
        elif value.dtype.kind in "biufc":
            yield prefix + name, Variable(value.shape, value.__getitem__)


def _open(path: Path) -> AbstractContextManager[Variables]:
    with reading(path, "a MATLAB file"), path.open("rb") as stream:
        if scipy.io.matlab.matfile_version(stream)[0] == 2:
            return open_hdf5(path)
        return nullcontext(dict(_numeric(scipy.io.loadmat(stream))))


MATLAB = array_format((".mat",), _open)
