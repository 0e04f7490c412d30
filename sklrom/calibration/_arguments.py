"""Checks of the arguments that calibration and sensor placement take."""

import contextlib
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sklrom._core.coordinates import Array, describe, make_queries
from sklrom.calibration._box import Box
from sklrom.calibration._model import Indices, Model


def as_numbers(name: str, values: Any) -> Array:
    """Give `values` as float64, with NaN where they are masked."""
    try:
        array = np.ma.asarray(values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"its type is {array.dtype}")
        return np.ma.filled(array.astype(float), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} is not an array of real numbers: {error}. Convert it to one."
        ) from error


def check_times(model: Model, times: Any) -> Array:
    """Give `times` as a vector. None stands for the one time of a steady model."""
    if times is None:
        if model.window is None and (model.limits is None or not model.has_time):
            model.has_time = False
            return np.zeros(1)
        if model.window is None or model.window[0] < model.window[1]:
            span = "" if model.window is None else ", over [{:.6g}, {:.6g}]".format(*model.window)
            raise ValueError(
                f"times is None, but the model changes in time{span}. Pass the time of each row "
                "of readings."
            )
        return np.array(model.window[:1])
    grid = make_queries(times)[:, 0]
    if not np.isfinite(grid).all():
        raise ValueError(
            f"times holds {grid[~np.isfinite(grid)][0]}, but must be finite. Drop that time."
        )
    if model.has_time:
        model.check_times(grid)
        return grid
    if np.ptp(grid):
        raise ValueError(
            f"times spans [{grid.min():.6g}, {grid.max():.6g}], but the model is a steady sweep, "
            "whose X has no time. Pass times=None."
        )
    return np.zeros(len(grid))


def check_bounds(model: Model, bounds: Any) -> Box:
    """Give the box to search: what `bounds` and the range of the runs have in common."""
    count, known = model.n_parameters, None if model.limits is None else model.limits.T
    if count == 0:
        raise ValueError(
            "model has no parameters to find. Fit it on runs at several parameters, or pass "
            "times=None if the one column of its X is the parameter of a steady sweep."
        )
    if bounds is None and known is None:
        raise ValueError(
            f"bounds is None, but a {type(model.parts.regressor).__name__} does not tell the range "
            "of its runs. Pass bounds=[(low, high), ...], with a pair for each parameter."
        )
    ends = np.atleast_2d(as_numbers("bounds", known if bounds is None else bounds))
    if ends.shape != (count or len(ends), 2):
        hint = (
            "" if model.has_time or known is not None else " If X begins with a time, pass times."
        )
        raise ValueError(
            f"bounds has shape {ends.shape}, but must have shape ({count or 'n_parameters'}, 2). "
            f"Pass a (low, high) pair for each parameter.{hint}"
        )
    low, high = ends.T
    if known is not None:
        low, high = np.maximum(low, known[:, 0]), np.minimum(high, known[:, 1])
    if not (np.isfinite([low, high]).all() and (low <= high).all()):
        within = "" if known is None else f", that overlap the runs' range {known.tolist()}"
        raise ValueError(
            f"bounds={ends.tolist()} is not valid: pass finite pairs with low <= high{within}."
        )
    if (low == high).all():
        raise ValueError(
            f"The parameters can only be {describe(low, model.names)}, so none is left to find. "
            "Widen bounds, or fit the model on runs at several parameters."
        )
    return Box(low, high)


def _is_mask(array: NDArray[Any], shape: tuple[int, ...]) -> bool:
    """Whether numbers are a mask: as indices, they would repeat the first two cells."""
    if array.size <= 2 or array.dtype.kind not in "iuf" or not np.isin(array, (0, 1)).all():
        return False
    sizes = zip(array.shape[::-1], shape[::-1], strict=False)
    return array.ndim > 1 or array.size == math.prod(shape) or all(a == b for a, b in sizes)


def check_cells(name: str, cells: Any, model: Model, n_expected: int | None = None) -> Indices:
    """Give flat indices into a snapshot, from such indices or from a mask.

    A vector of `n_expected` zeros and ones is indices, since several sensors may share a cell.
    """
    array = np.atleast_1d(cells)
    is_shared = array.shape == (n_expected,) and not array.all()
    if array.dtype == bool or (_is_mask(array, model.shape) and not is_shared):
        if array.shape != (model.n_cells,):
            try:
                array = np.broadcast_to(array, model.shape)
            except ValueError:
                raise ValueError(
                    f"{name} is a mask of shape {array.shape}, but a snapshot has shape "
                    f"{model.shape}. Pass a mask of that shape, or flat indices."
                ) from None
        array = np.flatnonzero(array)
    if not array.size:
        raise ValueError(f"{name} selects no cell. Pass at least one flat index.")
    if array.ndim != 1 or array.dtype.kind not in "iu":
        raise ValueError(
            f"{name} has shape {array.shape} and type {array.dtype}, but must be a vector of "
            f"integers. Make flat indices with np.ravel_multi_index(indices, {model.shape})."
        )
    if (is_out := (array < 0) | (array >= model.n_cells)).any():
        raise ValueError(
            f"{name} holds {array[is_out][0]}, but a snapshot of shape {model.shape} has the flat "
            f"indices 0 to {model.n_cells - 1}. Correct or drop it."
        )
    return array.astype(np.intp)


def check_observed(observed: Any, n_times: int | None, n_cells: int, model: Model) -> Array:
    """Give the readings with a row a time. Without `n_times`, any number of rows will do."""
    values = as_numbers("observed", observed)
    given = values.shape
    if n_cells == model.n_cells and model.shape and model.shape in (given, given[1:]):
        values = values.reshape(-1, n_cells)
    elif values.ndim < 2:
        values = values.reshape(-1, 1) if n_cells == 1 else values.reshape(1, -1)
    if values.shape != (n_times or len(values), n_cells):
        is_turned = given == (n_cells, n_times)
        remedy = "Pass observed.T." if is_turned else "Give a row a time, and a column a cell."
        raise ValueError(
            f"observed has shape {given}, but times and cells ask for "
            f"({n_times or 'n_repeats'}, {n_cells}). {remedy}"
        )
    if np.isinf(values).any():
        row, column = np.argwhere(np.isinf(values))[0]
        raise ValueError(
            f"observed holds infinity in row {row}, column {column}. Mark a missing reading as NaN."
        )
    return values


def check_noise(noise: Any, shapes: list[tuple[int, ...]], is_used: NDArray[np.bool_]) -> Array:
    """Give standard deviations shaped as `is_used`, from any that broadcast to one of `shapes`.

    Where one is not used it may be missing, and becomes 1.
    """
    given = as_numbers("noise", noise)
    for shape in shapes:
        with contextlib.suppress(ValueError):
            values = np.where(is_used, np.broadcast_to(given, shape).reshape(is_used.shape), 1)
            break
    else:
        raise ValueError(
            f"noise has shape {given.shape}, which does not broadcast to {shapes[0]}. Pass one "
            "standard deviation, one for each cell, or one for each reading."
        )
    if not (is_valid := np.isfinite(values) & (values >= 0)).all():
        raise ValueError(
            f"noise holds {values[~is_valid].flat[0]}, but a standard deviation is finite and not "
            "negative. Correct it, or pass noise=None."
        )
    return values
