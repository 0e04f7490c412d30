"""MATLAB files, which are HDF5 from v7.3 on."""

import struct
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io

from sklrom.io._errors import MAX_DEPTH, reading
from sklrom.io._formats.arrays._hdf5 import open_hdf5
from sklrom.io._formats.arrays._records import array_format
from sklrom.io._formats.arrays._variables import Variable, Variables

_MATRIX = 14
_TYPES = set(range(1, 19)) - {8, 10, 11}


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


def _check_tags(stream: IO[bytes], stop: int, order: str, depth: int = 0) -> list[int]:
    """Check and give the types of the data elements up to `stop`: SciPy crashes on wrong ones."""
    kinds = []
    while (start := stream.tell()) + 8 <= stop:
        kind, size = struct.unpack(f"{order}II", stream.read(8))
        # A small element has its size in the upper half of its type, and its data in the tag.
        kind, size = (kind & 0xFFFF, 0) if kind >> 16 else (kind, size)
        if kind not in _TYPES or start + 8 + size > stop or depth > MAX_DEPTH:
            raise ValueError(f"it has no valid data element at byte {start}")
        if kind == _MATRIX and size:
            flags = struct.unpack(f"{order}3I", stream.read(12))[2]
            stream.seek(start + 8)
            parts = _check_tags(stream, start + 8 + size, order, depth + 1)
            # A numeric array has flags, a shape, a name, a real part, and maybe an imaginary one.
            if 6 <= flags & 0xFF <= 15 and (
                _MATRIX in parts or len(parts) < 4 + bool(flags & 0x800)
            ):
                raise ValueError(f"the array at byte {start} lacks its values")
        kinds.append(kind)
        stream.seek(start + 8 + size + (-size % 8 if depth else 0))
    return kinds


def _open(path: Path) -> AbstractContextManager[Variables]:
    with reading(path, "a MATLAB file"), path.open("rb") as stream:
        if (version := scipy.io.matlab.matfile_version(stream)[0]) == 2:
            return open_hdf5(path)
        if version == 1:
            order = "<" if stream.read(128)[-2:] == b"IM" else ">"
            _check_tags(stream, path.stat().st_size, order)
        return nullcontext(dict(_numeric(scipy.io.loadmat(stream))))


MATLAB = array_format((".mat",), _open)
