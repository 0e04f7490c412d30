"""What the attributes of a stored array say of its values, by the CF conventions.

Every route to a file comes through here, so that all give the same values. It works on NumPy and
Dask arrays alike.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

#: These describe stored values, and are false of unpacked ones.
PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
LIMITS = ("valid_range", "valid_min", "valid_max")
# What the NetCDF library leaves where nothing was written. Bytes have no value to spare.
_UNWRITTEN_FLOAT = 9.969209968386869e36
_UNWRITTEN = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
}


def _numbers(attributes: Mapping[Any, Any], name: str) -> np.ndarray:
    """An attribute as a vector, which is empty if it is absent or no number."""
    values = np.ravel(attributes.get(name, ()))
    return values if values.dtype.kind in "iuf" else np.empty(0)


def _scaling(attributes: Mapping[Any, Any]) -> tuple[Any, Any]:
    scale, offset = (_numbers(attributes, name) for name in PACKING[:2])
    return scale[0] if scale.size else 1, offset[0] if offset.size else 0


def _is_packed(attributes: Mapping[Any, Any]) -> bool:
    return any(_numbers(attributes, name).size for name in PACKING[:2])


def _is_unsigned(attributes: Mapping[Any, Any], stored: np.dtype[Any]) -> bool:
    return stored.kind == "i" and "true" in str(attributes.get("_Unsigned")).lower()


def _where_missing(values: Any, missing: Any) -> Any:
    if isinstance(missing, np.ndarray | np.bool_ | bool) and not np.any(missing):
        return values
    return np.where(missing, np.nan, values if values.dtype.kind == "f" else values.astype(float))


def mask_unpacked(
    values: Any, attributes: Mapping[Any, Any], stored: Any, is_netcdf: bool = True
) -> Any:
    """Put NaN where unpacked `values` were never written, or are outside their valid range.

    `stored` is the type that they had in the file.
    """
    if values.dtype.kind not in "iuf":
        return values
    stored, (scale, offset) = np.dtype(stored), _scaling(attributes)
    is_counts = stored.kind in "iu" and _is_packed(attributes)
    # Unpacking rounds, so packed values are told apart by half a count.
    slack = abs(float(scale)) / 2 if is_counts else 0.0
    missing: Any = False
    if stored.kind == "f" and stored.itemsize >= 4:
        missing = np.abs(values - float(offset)) >= abs(float(scale)) * _UNWRITTEN_FLOAT * 0.999999
        missing &= np.abs(values - float(offset)) <= abs(float(scale)) * _UNWRITTEN_FLOAT * 1.000001
    elif (is_netcdf or is_counts) and "_FillValue" not in attributes:
        unwritten = _UNWRITTEN.get(f"{stored.kind}{stored.itemsize}")
        if unwritten is not None and not _is_unsigned(attributes, stored):
            missing = np.abs(values - (unwritten * float(scale) + float(offset))) <= slack
    both = _numbers(attributes, "valid_range")
    ends = (both[:1], both[1:]) if both.size == 2 else (_numbers(attributes, n) for n in LIMITS[1:])
    for end, sign in zip(ends, (-1, 1), strict=True):
        if not end.size:
            continue
        if is_counts and end.dtype.kind == "f":  # Many files give the range unpacked.
            limit = float(end[0])
        else:
            if _is_unsigned(attributes, stored) and end.dtype.kind == "i":
                end = end.astype(stored).astype(f"u{stored.itemsize}")
            limit, sign = float(end[0]) * float(scale) + float(offset), sign * np.sign(float(scale))
        missing = missing | (sign * (values - limit) > slack)
    return _where_missing(values, missing)


def unpack(values: Any, attributes: Mapping[Any, Any], is_netcdf: bool = True) -> Any:
    """Give stored `values` their meaning, with NaN for those that are missing."""
    if (stored := values.dtype).kind not in "iuf":
        return values
    missing: Any = False
    for name in ("_FillValue", "missing_value"):
        for fill in _numbers(attributes, name):
            if np.isfinite(fill):
                missing = missing | (
                    values == (fill.astype(stored) if stored.kind == "f" else fill)
                )
    if _is_unsigned(attributes, stored):
        values = values.astype(f"u{stored.itemsize}")
    if _is_packed(attributes):
        scale, offset = _scaling(attributes)
        values = values.astype(unpacked_type(stored, attributes)) * scale + offset
        values = values.astype(unpacked_type(stored, attributes))
    return mask_unpacked(_where_missing(values, missing), attributes, stored, is_netcdf)


def unpacked_type(stored: np.dtype[Any], attributes: Mapping[Any, Any]) -> np.dtype[Any]:
    """The float type that holds unpacked values."""
    if not _is_packed(attributes):
        return np.dtype(np.float32 if stored.kind == "f" and stored.itemsize <= 4 else np.float64)
    parts = [_numbers(attributes, name) for name in PACKING[:2]]
    return np.result_type(np.float32, stored, *(part.dtype for part in parts if part.size))


def values_of(labelled: Any) -> Any:
    """The values of an xarray array, whatever xarray was asked to decode of them."""
    values, encoding = labelled.data, getattr(labelled, "encoding", {})
    is_netcdf = "source" in encoding
    if any(name in labelled.attrs for name in PACKING):
        return unpack(values, labelled.attrs, is_netcdf)
    stored = encoding.get("dtype", values.dtype)
    known = {
        name: value for name, value in encoding.items() if name in PACKING and value is not None
    }
    return mask_unpacked(values, {**labelled.attrs, **known}, stored, is_netcdf)
