"""NumPy's .npy and .npz files."""

import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from math import prod
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from sklrom.io._errors import reading
from sklrom.io._formats.arrays._records import array_format
from sklrom.io._formats.arrays._variables import Variable, Variables

_KIND = "NumPy's format (pickles are never loaded)"


def _variable(path: Path, open_stream: Callable[[], IO[bytes]]) -> Variable:
    with open_stream() as stream:
        is_first_version = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        shape, is_fortran, dtype = read_header(stream)
        # An archive cannot give a part without the rest, so the rest is kept for the next part.
        kept: list[NDArray[Any]] = []
        # Opening a small array again would take longer than reading it now.
        if not dtype.hasobject and 0 < (n_bytes := prod(shape) * dtype.itemsize) < 2**14:
            flat = np.frombuffer(bytearray(stream.read(n_bytes)), dtype)
            kept = [flat.reshape(shape, order="F" if is_fortran else "C")]

    def read(index: tuple[slice, ...]) -> NDArray[Any]:
        if dtype.hasobject:
            raise ValueError(
                f"The array in '{path}' holds pickled Python objects. Pickles can run code and "
                "are never loaded; save the data as an array of numbers."
            )
        if kept:
            return kept[0][index or ...]
        with reading(path, _KIND), open_stream() as stream:
            if index and path.suffix.lower() == ".npy":
                return np.array(np.load(path, mmap_mode="r", allow_pickle=False)[index])
            whole = npy.read_array(stream, allow_pickle=False)
        kept.extend([whole] if index else [])
        return whole[index or ...]

    return Variable(shape, read)


@contextmanager
def _open(path: Path) -> Iterator[Variables]:
    """The arrays of an archive, or the one of a .npy file, named after the file."""
    with ExitStack() as stack:
        with reading(path, _KIND):
            streams: dict[str, Any] = {path.stem: partial(path.open, "rb")}
            if path.suffix.lower() == ".npz":
                archive = stack.enter_context(zipfile.ZipFile(path))
                names = [name for name in archive.namelist() if name.endswith(".npy")]
                streams = {name[:-4]: partial(archive.open, name) for name in names}
            variables = {name: _variable(path, opener) for name, opener in streams.items()}
        yield variables


NUMPY = array_format((".npy", ".npz"), _open)
