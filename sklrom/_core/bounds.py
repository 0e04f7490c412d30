"""The physical bounds of each channel of a field."""

from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sklrom._core.coordinates import Array

# In spans of a channel's values. Solvers overshoot a bound by less, and wrong bounds by more.
_OVERSHOOT = 0.02
# The half-width of a 95% band in standard deviations, rounded up so that it also holds for 2.
_BAND = 2.0


def _is_pair(value: Any) -> bool:
    is_sequence = isinstance(value, list | tuple | np.ndarray) and np.iterable(value)
    return is_sequence and len(value) == 2 and all(v is None or isinstance(v, Real) for v in value)


def check_bounds(bounds: Any, n_channels: int) -> Array:
    """Give the argument `bounds` as an array of shape (n_channels, 2), with infinity for None."""
    pairs = [(None, None)] * n_channels if bounds is None else bounds
    # With two channels, (None, None) says the same whichever way it is read.
    pairs = [pairs] * n_channels if _is_pair(pairs) else pairs
    pairs = [(None, None) if p is None else p for p in pairs] if np.iterable(pairs) else []
    if len(pairs) != n_channels or not all(map(_is_pair, pairs)):
        raise ValueError(
            f"bounds={bounds!r} is not valid for a field of {n_channels} channel(s). Pass "
            "(low, high), either of which may be None, or one such pair for each channel."
        )
    found = np.array(
        [
            [-np.inf if low is None else low, np.inf if high is None else high]
            for low, high in pairs
        ],
        float,
    )
    if not (found[:, 0] < found[:, 1]).all():
        raise ValueError(f"bounds={bounds!r} is not valid: each low must be below its high.")
    return found


def representable(bounds: Array, dtype: Any) -> Array:
    """Move `bounds` inward to values of `dtype`, so that rounding to it cannot cross them."""
    rounded = bounds.astype(dtype)
    is_outside = np.c_[rounded[:, 0] < bounds[:, 0], rounded[:, 1] > bounds[:, 1]]
    return np.where(is_outside, np.nextafter(rounded, rounded[:, ::-1]), rounded).astype(float)


def check_within(bounds: Array, least: Array, most: Array) -> None:
    """Refuse channels, from `least` to `most`, that leave `bounds` by more than a solver may."""
    for channel, (low, high) in enumerate(bounds):
        first, last = least[channel], most[channel]
        if max(low - first, last - high) > _OVERSHOOT * (last - first) + 1e-6 * abs(last):
            raise ValueError(
                f"The snapshots span {first:.6g} to {last:.6g} in channel {channel}, which is "
                f"outside bounds=({low:.6g}, {high:.6g}). Widen the bounds, correct the units, or "
                "clip the snapshots; find_bad_runs shows whether a run failed."
            )


def keep_band_within(bounds: Array, fields: NDArray[Any], std: NDArray[Any]) -> None:
    """Lower `std`, in place, wherever the 95% band about `fields` would cross a bound."""
    values = np.ma.getdata(fields).reshape(len(fields), len(bounds), -1)
    room = np.minimum(values - bounds[:, :1], bounds[:, 1:] - values).reshape(fields.shape)
    np.minimum(
        np.ma.getdata(std), np.maximum(room, 0) / _BAND, out=np.ma.getdata(std), casting="unsafe"
    )
