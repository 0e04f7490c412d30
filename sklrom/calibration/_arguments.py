"""Checks of the arguments that calibration and sensor placement take."""

from typing import Any

import numpy as np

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
        if model.runs is None:
            model.has_time = False
            return np.zeros(1)
        start, end = model.runs.window
        if start < end:
            raise ValueError(
                f"times is None, but the model changes in time, over [{start:.6g}, {end:.6g}]. "
                "Pass the time of each row of readings."
            )
        return np.array([start])
    grid = make_queries(times)[:, 0]
    if not np.isfinite(grid).all():
        raise ValueError(
            f"times holds {grid[~np.isfinite(grid)][0]}, but must be finite. Drop that time."
        )
    if model.has_time:
        return grid
    if np.ptp(grid):
        raise ValueError(
            f"times spans [{grid.min():.6g}, {grid.max():.6g}], but the model is a steady sweep, "
            "whose X has no time. Pass times=None."
        )
    return np.zeros(len(grid))


def check_bounds(model: Model, bounds: Any) -> Box:
    """Give the box to search: what `bounds` and the range of the runs have in common."""
    count = None if model.n_columns is None else model.n_columns - model.has_time
    if count == 0:
        raise ValueError(
            "model has no parameters: its X is only time. Fit it on runs at several parameters, "
            "or pass times=None if that one column is the parameter of a steady sweep."
        )
    known = None
    if model.runs:
        known = np.column_stack([model.runs.parameters.min(0), model.runs.parameters.max(0)])
    if bounds is None and known is None:
        raise ValueError(
            f"bounds is None, but a {type(model.parts.regressor).__name__} does not tell the range "
            "of its runs. Pass bounds=[(low, high), ...], with a pair for each parameter."
        )
    ends = np.atleast_2d(as_numbers("bounds", known if bounds is None else bounds))
    if ends.shape != (count or len(ends), 2):
        hint = "" if model.has_time or model.runs else " If X begins with a time, pass times."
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


def check_cells(name: str, cells: Any, model: Model) -> Indices:
    """Give flat indices into a snapshot, from such indices or from a mask."""
    array = np.atleast_1d(cells)
    if array.dtype == bool:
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


def check_noise(noise: Any, shape: tuple[int, ...]) -> Array:
    """Give standard deviations of this `shape`."""
    values = as_numbers("noise", noise)
    if not (is_valid := np.isfinite(values) & (values >= 0)).all():
        raise ValueError(
            f"noise holds {values[~is_valid].flat[0]}, but a standard deviation is finite and not "
            "negative. Correct it, or pass noise=None."
        )
    try:
        return np.broadcast_to(values, shape)
    except ValueError:
        raise ValueError(
            f"noise has shape {values.shape}, which does not broadcast to {shape}. Pass one "
            "standard deviation, or one for each cell."
        ) from None
