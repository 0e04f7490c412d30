"""The layout of y: native floats, snapshots first, then channels, then the grid.

Everything here works on NumPy and Dask arrays alike.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

# Solvers that work in Fourier space leave imaginary parts far above the machine precision.
_NEGLIGIBLE_IMAGINARY = 1e-6


def as_floats(array: Any, label: str) -> Any:
    """Cast to native single or double precision, real or complex, with NaN where masked."""
    dtype = array.dtype
    if dtype.kind not in "biufc":
        raise ValueError(f"{label} must hold numbers, but its type is {dtype}.")
    if dtype.kind == "c":
        target = "complex64" if dtype.itemsize == 8 else "complex128"
    else:
        target = "float32" if dtype.kind == "f" and dtype.itemsize <= 4 else "float64"
    if dtype != target:
        array = array.astype(target)
    return array.filled(np.nan) if np.ma.isMaskedArray(array) else array


def grid_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Drop the axes of length 1, keeping one if there are no others."""
    return tuple(length for length in shape if length != 1) or (1,)


def _as_real(array: Any, label: str, complex_as_channels: bool) -> Any:
    if array.dtype.kind != "c":
        return array
    real, imaginary = array.real, array.imag
    missing = np.isnan(array)
    if complex_as_channels:
        pairs = np.stack([np.where(missing, np.nan, part) for part in (real, imaginary)], axis=2)
        return pairs.reshape(array.shape[0], 2 * array.shape[1], *array.shape[2:])
    # Channel by channel, so that a large one does not hide the phase of a small one.
    others = (0, *range(2, array.ndim))
    peaks = [np.where(missing, 0, abs(part)).max(axis=others) for part in (real, imaginary)]
    real_peak, imaginary_peak = np.asarray(np.stack(peaks))
    if np.any(imaginary_peak > _NEGLIGIBLE_IMAGINARY * real_peak):
        raise ValueError(
            f"{label} is complex: its imaginary part reaches {imaginary_peak.max():.3g} and its "
            f"real part {real_peak.max():.3g}. Pass complex_as_channels=True to take the two "
            "parts as two channels."
        )
    return real


def check_grids(arrays: Mapping[str, Any], source: str) -> None:
    """Raise unless arrays of shape (n_samples, n_components, *grid) share their grid."""
    grids = {name: grid_shape(array.shape[2:]) for name, array in arrays.items()}
    if len(set(grids.values())) > 1:
        raise ValueError(
            f"Fields become channels only on the same grid, but the grids in {source} have the "
            f"shapes {grids}. Choose fields that match with field=."
        )


def join_channels(
    arrays: Mapping[str, Any], source: str, *, complex_as_channels: bool, remedy: str = ""
) -> Any:
    """Join arrays of shape (n_samples, n_components, *grid) into one `y`.

    `remedy` says how the caller's user gets rid of a fourth grid axis.
    """
    check_grids(arrays, source)
    parts = []
    for name, array in arrays.items():
        label, grid = f"Field {name!r} of {source}", grid_shape(array.shape[2:])
        if array.size == 0:
            raise ValueError(f"{label} is empty.")
        if len(grid) > 3:
            raise ValueError(
                f"{label} has snapshots of shape {grid}, but a grid has at most 3 axes. " + remedy
            )
        array = as_floats(array, label).reshape(*array.shape[:2], *grid)
        parts.append(_as_real(array, label, complex_as_channels))
    y = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
    return y[:, 0] if y.ndim == 3 and y.shape[1] == 1 else y
