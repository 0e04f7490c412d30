"""Reading snapshots in batches, whether they are in memory, on disk or in a Dask array."""

import hashlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse
from sklearn.utils import check_array

from sklrom._core.conventions import (
    LIMITS,
    PACKING,
    mask_unpacked,
    unpack,
    unpacked_type,
    values_of,
)
from sklrom._core.memory import check_fits, row_batches
from sklrom._core.progress import reporter

Rows = slice | NDArray[np.intp]

#: A longer axis 1 is taken for a grid axis that lacks its channel axis; `field_shape` overrules it.
MOST_CHANNELS = 16


def is_dask(values: Any) -> bool:
    """Whether `values` is a Dask array, found without importing Dask."""
    return hasattr(values, "__dask_graph__") and hasattr(values, "map_blocks")


def is_stored(values: Any) -> bool:
    """Whether rows of `values` are read or computed on demand, as in HDF5, Zarr and Dask."""
    if isinstance(values, np.ndarray):
        return isinstance(values, np.memmap) or isinstance(values.base, np.memmap)
    return isinstance(values, LazyRows) or all(
        hasattr(values, name) for name in ("shape", "dtype", "chunks", "__getitem__")
    )


def is_ragged(values: Any) -> bool:
    """Whether `values` is a sequence of snapshots that differ in shape, as on their own meshes."""
    is_sequence = isinstance(values, list | tuple) or (
        isinstance(values, np.ndarray) and values.dtype == object and values.ndim == 1
    )
    return is_sequence and len({np.shape(row) for row in values}) > 1


def float_type(dtype: Any) -> np.dtype[Any]:
    """The native float type in which values of `dtype` are handled."""
    dtype = np.dtype(dtype)
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64)


def _has_conventions(dataset: Any) -> bool:
    """Whether an HDF5 or Zarr dataset is a NetCDF variable, or is described as one."""
    names = (*PACKING, *LIMITS, "DIMENSION_LIST")
    return any(name in getattr(dataset, "attrs", ()) for name in names)


def _unpacked_rows(variable: Any) -> "LazyRows":
    """Read a netCDF4 variable or an HDF5 dataset on demand, as its attributes describe it."""
    if is_unpacked := hasattr(variable, "ncattrs"):
        attributes = {name: variable.getncattr(name) for name in variable.ncattrs()}
        is_unpacked = variable.scale
    else:
        names = (*PACKING, *LIMITS)
        attributes = {name: variable.attrs[name] for name in names if name in variable.attrs}
    dtype = unpacked_type(np.dtype(variable.dtype), attributes)

    def compute(rows: Rows) -> NDArray[Any]:
        if isinstance(rows, slice):
            block = variable[rows]
        else:
            block = np.ma.stack([variable[int(row)] for row in rows])
        values = np.ma.getdata(block)
        if is_unpacked:
            values = mask_unpacked(values, attributes, variable.dtype)
        else:
            values = unpack(values, attributes)
        return np.where(np.ma.getmask(block), np.nan, values).astype(dtype, copy=False)

    return LazyRows(compute, tuple(variable.shape), dtype)


def _are_mapped_rows(values: Any) -> bool:
    return bool(isinstance(values, list) and values) and all(
        isinstance(row, np.memmap) and row.shape == values[0].shape for row in values
    )


def _as_array_like(values: Any, name: str) -> Any:
    if values is None:
        raise ValueError(
            f"This estimator requires {name} to be passed, but the target {name} is None."
        )
    if issparse(values):
        raise TypeError(f"{name} is sparse, but fields are dense. Convert it with .toarray().")
    if hasattr(values, "dims") and hasattr(values, "data"):
        values = values_of(values)  # An xarray object: its Dask array stays lazy.
    elif hasattr(values, "ncattrs") or (is_stored(values) and _has_conventions(values)):
        return _unpacked_rows(values)
    if is_stored(values) or isinstance(values, np.ma.MaskedArray):
        return values
    if _are_mapped_rows(values):
        # scikit-learn picks a fold from a list item by item, which leaves the rows on disk.
        shape, picked = (len(values), *values[0].shape), np.arange(len(values))
        return LazyRows(
            lambda rows: np.array([values[i] for i in picked[rows]]), shape, values[0].dtype
        )
    try:
        masked = isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values))
        array = np.ma.stack(values) if masked else np.asarray(values)
    except ValueError as error:
        raise ValueError(
            f"The snapshots in {name} differ in shape. Put them all on one grid or mesh, or use "
            "NeuralFieldRegressor, which takes each on its own."
        ) from error
    if array.dtype.kind == "O":
        return check_array(array, ensure_2d=False, allow_nd=True, ensure_all_finite=False)
    return array


class Snapshots:
    """Snapshots of any storage, read as flat rows of native floats with NaN where masked."""

    def __init__(self, values: Any, name: str) -> None:
        self.name = name
        self.values = values = _as_array_like(values, name)
        self.shape: tuple[int, ...] = tuple(values.shape)
        kind = np.dtype(values.dtype).kind
        if kind == "c":
            raise ValueError(
                f"Complex data not supported: {name} is {values.dtype}. Pass its real and "
                f"imaginary parts as two channels, np.stack([{name}.real, {name}.imag], axis=1)."
            )
        if kind not in "fiub":
            raise ValueError(f"{name} has dtype {values.dtype}. Convert it to real numbers.")
        if any(math.isnan(size) for size in self.shape):
            raise ValueError(f"{name} has chunks of unknown size. Call .compute_chunk_sizes().")
        if not self.shape or not self.shape[0]:
            raise ValueError(f"{name} has shape {self.shape}. Pass at least 1 sample, one a row.")
        self.row_shape = self.shape[1:]
        self.n_features = math.prod(self.row_shape)
        if not self.n_features:
            raise ValueError(
                f"{name} has 0 feature(s) (shape={self.shape}) while a minimum of 1 is required."
            )
        self.dtype = float_type(values.dtype)
        self.is_masked_array = isinstance(values, np.ma.MaskedArray)

    def __len__(self) -> int:
        return self.shape[0]

    def read(self, rows: Rows) -> NDArray[Any]:
        """Read `rows` as (n_rows, n_features). The result may be a view: do not write to it."""
        if isinstance(rows, slice) and rows.start:
            reporter()(f"a pass over the snapshots, at {rows.start / len(self):.0%}")
        if isinstance(rows, slice) or isinstance(self.values, np.ndarray | LazyRows):
            block = self.values[rows]
        else:
            # HDF5 takes increasing indices only, and is quicker with one row at a time.
            unique, inverse = np.unique(rows, return_inverse=True)
            if is_dask(self.values):
                block = self.values[unique].compute()[inverse]
            else:
                block = np.ma.stack([self.values[int(row)] for row in unique])[inverse]
        if is_dask(block):
            block = block.compute()
        if isinstance(block, np.ma.MaskedArray):
            block = np.ma.filled(block.astype(self.dtype, copy=False), np.nan)
        return np.asarray(block, dtype=self.dtype).reshape(-1, self.n_features)

    def slices(self) -> list[slice]:
        """The rows of each batch."""
        return row_batches(len(self), self.n_features * self.dtype.itemsize)

    def batches(self) -> Iterator[tuple[slice, NDArray[Any]]]:
        """Read all rows in order, a batch at a time."""
        return ((rows, self.read(rows)) for rows in self.slices())

    @property
    def is_viewable(self) -> bool:
        """Whether the snapshots are in memory, and `read` gives views of them."""
        values = self.values
        is_plain = type(values) is np.ndarray and not is_stored(values)
        return is_plain and values.flags.c_contiguous and values.dtype == self.dtype

    @property
    def is_large_and_stored(self) -> bool:
        """Whether the snapshots are outside memory, and too many to read as one batch."""
        return is_stored(self.values) and len(self.slices()) > 1

    def find_missing(self) -> NDArray[np.bool_] | None:
        """The cells that the first snapshot lacks, or None. Other rows must lack the same."""
        missing = np.isnan(self.read(slice(0, 1))[0])
        if missing.all():
            raise ValueError(f"{self.name} is NaN throughout row 0. Drop that snapshot.")
        return missing if missing.any() else None

    def read_checked(self, rows: Rows, missing: NDArray[np.bool_] | None) -> NDArray[Any]:
        """Read `rows` with zeros in the `missing` cells, and refuse other non-finite values."""
        return check_block(self.read(rows), missing, self.name, np.arange(len(self))[rows])

    def fingerprint(self) -> str:
        """A digest of the shape, type and values, whatever the storage."""
        digest = hashlib.sha256(repr((self.shape, self.dtype, self.is_masked_array)).encode())
        for _, block in self.batches():
            digest.update(np.ascontiguousarray(block).data)
        return digest.hexdigest()


def check_block(
    block: NDArray[Any], missing: NDArray[np.bool_] | None, name: str, row_numbers: Any
) -> NDArray[Any]:
    """Return flat rows with zeros in the `missing` cells, and refuse other non-finite values."""
    # A transformer's X is the y of the pipeline around it.
    name = "The array of snapshots" if name == "X" else name
    rule = (
        "Only cells that are NaN or masked in every snapshot can be modelled. Drop that snapshot, "
        "or fill in its values. If a body covers other cells in each run, keep those that all runs "
        "have: y[:, np.isnan(y).any(axis=0)] = np.nan."
    )
    if missing is not None:
        present = ~np.isnan(block[:, missing])
        if present.any():
            row, cell = np.argwhere(present)[0]
            raise ValueError(
                f"{name} has a value in row {row_numbers[row]}, flat cell "
                f"{np.flatnonzero(missing)[cell]}, which is NaN in row 0 of the training "
                f"snapshots. {rule}"
            )
        block = np.where(missing, block.dtype.type(0), block)
    if not np.isfinite(block).all():
        row, cell = np.argwhere(~np.isfinite(block))[0]
        what = "NaN" if np.isnan(block[row, cell]) else "infinity"
        raise ValueError(
            f"{name} contains {what} in row {row_numbers[row]}, flat cell {cell}. {rule}"
        )
    return block


class LazyRows:
    """A read-only array whose rows are computed when they are asked for.

    Index it, or convert it with `numpy.asarray`.
    """

    def __init__(
        self, compute: Callable[[Rows], NDArray[Any]], shape: tuple[int, ...], dtype: np.dtype[Any]
    ) -> None:
        self._compute = compute
        self.shape = shape
        self.ndim = len(shape)
        self.dtype = dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<lazy array of shape {self.shape} and dtype {self.dtype}>"

    def __getitem__(self, key: Any) -> NDArray[Any]:
        first, *rest = key if isinstance(key, tuple) else (key,)
        if first is Ellipsis or first is None:
            return np.asarray(self)[key]
        rows = np.arange(len(self))[first]
        needed = first if isinstance(first, slice) and first.step is None else np.ravel(rows)
        block = self._compute(needed).reshape(-1, *self.shape[1:])
        if isinstance(first, slice):
            return block[(slice(None), *rest)]
        return block[(np.arange(rows.size).reshape(rows.shape)[()], *rest)]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        row_bytes = math.prod(self.shape[1:]) * self.dtype.itemsize
        check_fits(len(self) * row_bytes, f"An array of shape {self.shape}", "Read it in slices.")
        whole = np.empty(self.shape, dtype or self.dtype)
        for rows in row_batches(len(self), row_bytes):
            whole[rows] = self[rows]
        return whole
