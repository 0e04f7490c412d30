"""Times as float64. Dates are seconds since 1970 in their own calendar, durations are seconds."""

from collections.abc import Mapping
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sklrom._core.optional import require

USUAL_NAMES = ("time", "times", "t", "tt", "Time", "Times", "TIME")

_EPOCH = np.datetime64("1970-01-01", "s")
_SECOND = np.timedelta64(1, "s")
_SECONDS_IN = {
    **dict.fromkeys(("d", "day"), 86400.0),
    **dict.fromkeys(("h", "hr", "hour"), 3600.0),
    **dict.fromkeys(("min", "minute"), 60.0),
    **dict.fromkeys(("ms", "msec", "millisecond"), 1e-3),
    **dict.fromkeys(("us", "\N{MICRO SIGN}s", "μs", "microsecond"), 1e-6),
    **dict.fromkeys(("ns", "nanosecond"), 1e-9),
}


def as_text(value: Any) -> str:
    """An attribute as text, whether it is stored as bytes or in an array."""
    first = value if isinstance(value, str) else np.ravel(value)[0] if np.size(value) else ""
    return (first.decode(errors="replace") if isinstance(first, bytes) else str(first)).strip()


def time_scale(attributes: Mapping[Any, Any], label: str) -> tuple[float, float]:
    """Give the factor and the offset that turn stored times into seconds, going by their units."""
    units = as_text(attributes.get("units", ""))
    if " since " not in units:
        unit = units.lower()
        return _SECONDS_IN.get(unit, _SECONDS_IN.get(unit.removesuffix("s"), 1.0)), 0.0
    xarray = require("xarray", "io")
    encoded = {"units": units, "calendar": as_text(attributes.get("calendar", "standard"))}
    try:
        dates = xarray.decode_cf(xarray.Dataset({"t": ("n", [0, 1], encoded)}))["t"].to_numpy()
    except (ValueError, OverflowError) as error:
        raise ValueError(
            f"Cannot turn {label} into dates: its units are {units!r}. Pass an array of times as "
            "time=."
        ) from error
    step = to_numbers(dates[1:] - dates[:1], label)
    return float(step[0]), float(to_numbers(dates, label)[0])


def in_seconds(values: Any, attributes: Mapping[Any, Any], label: str) -> Any:
    """Apply `time_scale` to plain numbers. Dates and durations carry their own units."""
    if values.dtype.kind not in "iuf":
        return values
    factor, offset = time_scale(attributes, label)
    return values if (factor, offset) == (1, 0) else values.astype(float) * factor + offset


def is_marked_as_time(attributes: Mapping[Any, Any]) -> bool:
    """Whether a variable's attributes make it a time by the CF conventions."""
    return (
        str(attributes.get("axis")) == "T"
        or str(attributes.get("standard_name")) == "time"
        or " since " in str(attributes.get("units"))
    )


def _calendar_epoch(moment: Any) -> Any:
    """The start of 1970 in the calendar of a cftime date."""
    return moment.replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)


def _object_to_number(value: Any) -> float:
    if value is None or value != value:
        return np.nan
    if hasattr(value, "calendar"):
        return (value - _calendar_epoch(value)).total_seconds()
    if isinstance(value, datetime):
        return (value if value.tzinfo else value.replace(tzinfo=UTC)).timestamp()
    if isinstance(value, timedelta):
        return value / timedelta(seconds=1)
    if isinstance(value, date | np.datetime64):
        return float((np.datetime64(value) - _EPOCH) / _SECOND)
    if isinstance(value, np.timedelta64):
        return float(value / _SECOND)
    if isinstance(value, str | bytes):
        raise TypeError("text is not a number")
    return float(value)


def to_numbers(values: Any, label: str) -> NDArray[np.float64]:
    """Convert numbers, dates or durations of any shape to finite float64."""
    array = np.asarray(values)
    if not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder("="))
    kind = array.dtype.kind
    try:
        if kind in "Mm":
            array = (array - _EPOCH if kind == "M" else array) / _SECOND
        elif kind == "O":
            array = np.reshape([_object_to_number(value) for value in array.flat], array.shape)
        elif kind == "c" and not array.imag.any():
            array = array.real
        elif kind not in "biuf":
            raise TypeError("not a real number")
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{label} must hold real numbers, dates or durations of a fixed length, but holds "
            f"{array.dtype} values such as {array.ravel()[:1].tolist()}. Convert them first, for "
            "instance with astype(float) or astype('datetime64[s]')."
        ) from error
    numbers = np.array(array, dtype=np.float64)
    missing = ~np.isfinite(numbers)
    if np.ma.isMaskedArray(values):
        missing |= np.ma.getmaskarray(values)
    if missing.any():
        raise ValueError(
            f"{label} has {missing.sum()} missing or infinite values, the first at position "
            f"{np.flatnonzero(missing)[0]}. Give every snapshot a finite value."
        )
    return numbers


def from_numbers(numbers: NDArray[np.float64], like: NDArray[Any]) -> NDArray[Any]:
    """Undo `to_numbers` for a vector, giving values of the kind that `like` holds."""
    first = like.flat[0]
    if like.dtype.kind == "O" and hasattr(first, "calendar"):
        epoch = _calendar_epoch(first)
        return np.array([epoch + timedelta(seconds=number) for number in numbers.tolist()])
    if like.dtype.kind == "M" or isinstance(first, date):
        # Seconds since 1970 resolve a quarter of a microsecond, so finer digits are noise.
        values = _EPOCH + _durations(numbers, "us")
    elif like.dtype.kind == "m" or isinstance(first, timedelta):
        values = _durations(numbers, "ns" if np.abs(numbers).max() < 1e6 else "us")
    else:
        values = numbers
    if like.dtype.kind in "Ob":
        return values
    with np.errstate(invalid="ignore", over="ignore"):
        cast = values.astype(like.dtype.newbyteorder("="))
    return cast if np.array_equal(cast.astype(values.dtype), values) else values


def _durations(seconds: NDArray[np.float64], unit: str) -> NDArray[Any]:
    whole = np.floor(seconds)
    ticks = np.rint((seconds - whole) * {"us": 1e6, "ns": 1e9}[unit])
    return whole.astype("timedelta64[s]") + ticks.astype(f"timedelta64[{unit}]")


def is_vector(shape: tuple[int, ...]) -> bool:
    """Whether at most one axis is longer than 1, as in a row or a column."""
    return sum(length != 1 for length in shape) <= 1


def time_vector(values: Any, label: str) -> NDArray[np.float64]:
    """Convert a row, a column or a 1-D array of times to shape (n_times,)."""
    times = to_numbers(values, label)
    if times.size == 0 or not is_vector(times.shape):
        raise ValueError(
            f"{label} must be a vector with one time for each snapshot, got shape {times.shape}."
        )
    return times.ravel()


def repeated_time(times: NDArray[np.float64]) -> float | None:
    """The earliest time that occurs more than once, if any."""
    values, counts = np.unique(times, return_counts=True)
    return float(values[counts > 1][0]) if len(values) < len(times) else None
