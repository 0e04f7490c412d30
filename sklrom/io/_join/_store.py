"""The snapshots of a sweep, gathered a run at a time in memory or in a .npy file."""

import os
import shutil
import tempfile
import weakref
from contextlib import suppress
from math import prod
from pathlib import Path
from typing import IO, Any
from uuid import uuid4

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from sklrom._core.memory import memory_limit, row_batches
from sklrom.io._errors import warn

# Joining the runs takes their memory twice, and a fit needs room too.
_SHARE_OF_MEMORY = 1 / 3


def _remove(path: Path, owner: int) -> None:
    if os.getpid() == owner:  # not in a fork
        with suppress(OSError):
            path.unlink()


class Store:
    """Holds runs in memory until the sweep seems too large, or from the start in the file `out`.

    Leaving it as a context removes whatever is unfinished, so `out` is whole or untouched.
    """

    def __init__(self, n_runs: int, out: Path | None) -> None:
        self.n_runs, self.out, self.room = n_runs, out, _SHARE_OF_MEMORY * memory_limit()
        self.runs: list[NDArray[Any]] = []
        self.n_added = self.n_rows = 0
        self.row_shape: tuple[int, ...] = ()
        self.dtype: np.dtype[Any] = np.dtype(np.float32)
        self.stream: IO[bytes] | None = None
        self.scratch: list[Path] = []

    def __enter__(self) -> "Store":
        if self.out is not None:
            self.out.parent.mkdir(parents=True, exist_ok=True)
        return self

    def __exit__(self, *error: object) -> None:
        if self.stream is not None:
            with suppress(OSError):
                self.stream.close()
        for path in self.scratch:
            path.unlink(missing_ok=True)

    @property
    def _row_bytes(self) -> int:
        return prod(self.row_shape) * self.dtype.itemsize

    def _write_header(self, stream: IO[bytes]) -> None:
        """NumPy pads the header, so that its length does not depend on the number of rows."""
        shape = (self.n_rows, *self.row_shape)
        header = {"descr": npy.dtype_to_descr(self.dtype), "fortran_order": False, "shape": shape}
        stream.seek(0)
        npy.write_array_header_1_0(stream, header)

    def _close(self, stream: IO[bytes]) -> Path:
        self._write_header(stream)
        stream.close()
        return self.scratch[-1]

    def _write(self, stream: IO[bytes], values: NDArray[Any]) -> None:
        try:
            for rows in row_batches(len(values), self._row_bytes):
                stream.write(np.ascontiguousarray(values[rows], self.dtype).data)
        except OSError as error:
            raise OSError(
                f"Cannot write the snapshots to '{self.scratch[-1]}': {error}. Pass a path on a "
                "disk with room as out=."
            ) from error

    def _start_file(self, n_bytes: float) -> None:
        """Open a new file, and move the runs so far into it."""
        folder = Path(tempfile.gettempdir()) if self.out is None else self.out.parent
        # The estimate takes every run to be as long as those so far.
        if (free := shutil.disk_usage(folder).free) < n_bytes / 2:
            raise OSError(
                f"The runs need about {n_bytes / 1e9:,.1f} GB, but '{folder}' has "
                f"{free / 1e9:,.1f} GB free. Pass a path on a larger disk as out=."
            )
        self.scratch.append(folder.absolute() / f"sklrom-{uuid4().hex}.npy")
        self.stream = self.scratch[-1].open("xb")
        self._write_header(self.stream)
        while self.runs:
            self._write(self.stream, self.runs.pop(0))

    def add(self, values: NDArray[Any], source: str) -> None:
        """Append a run."""
        if self.n_added and values.shape[1:] != self.row_shape:
            raise ValueError(
                f"{source} gives snapshots of shape {values.shape[1:]}, and the runs before it "
                f"{self.row_shape}. A field must be complex in all runs or in none."
            )
        dtype = np.promote_types(self.dtype, values.dtype)
        if self.stream is not None and dtype != self.dtype:
            self.runs, self.stream = [np.load(self._close(self.stream), mmap_mode="r")], None
        self.dtype, self.row_shape = dtype, values.shape[1:]
        self.n_added, self.n_rows = self.n_added + 1, self.n_rows + len(values)
        n_bytes = self.n_rows * self._row_bytes * self.n_runs / self.n_added
        if self.stream is None and (self.out or self.scratch or n_bytes > self.room):
            self._start_file(n_bytes)
        if self.stream is None:
            self.runs.append(values)
        else:
            self._write(self.stream, values)

    def finish(self, missing: NDArray[np.bool_] | None) -> NDArray[Any]:
        """Give all snapshots, with NaN in each where `missing`, which has a snapshot's shape."""
        if self.stream is None:
            y = self.runs.pop() if len(self.runs) == 1 else np.concatenate(self.runs)
            self.runs = []
            if missing is not None:
                y[:, missing] = np.nan
            return y
        path = self._close(self.stream)
        if missing is not None and missing.any():
            y = np.load(path, mmap_mode="r+")
            for rows in row_batches(self.n_rows, self._row_bytes):
                y[rows, missing] = np.nan
            y.flush()
            del y
        if self.out is not None:
            return np.load(path.replace(self.out), mmap_mode="r")
        y = np.load(self.scratch.pop(), mmap_mode="r")
        weakref.finalize(y.base, _remove, path, os.getpid())
        warn(
            f"The snapshots take {y.nbytes / 1e9:,.1f} GB of the {memory_limit() / 1e9:,.1f} GB "
            f"that this process can have, so y maps the temporary file '{path}', which is removed "
            "with it. Pass out='snapshots.npy' to choose the place and keep the file."
        )
        return y
