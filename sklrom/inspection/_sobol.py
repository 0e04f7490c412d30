"""Sobol' indices of a fitted model."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from sklrom._core.coordinates import Array
from sklrom._core.memory import check_fits, row_batches
from sklrom._core.scoring import cell_weights
from sklrom.inspection import _estimators
from sklrom.inspection._model import ParametricModel
from sklrom.inspection._ranking import rank_ranges, ranking_message
from sklrom.inspection._response import Response
from sklrom.inspection._sampling import draw_points, margin_factor
from sklrom.inspection._warnings import warn_of_sample
from sklrom.pipeline import AccuracyWarning


def sobol_indices(
    model: Any,
    times: Any,
    distributions: Any = None,
    output: Any = None,
    random_state: Any = None,
    *,
    n_samples: int = 2048,
    confidence_level: float = 0.95,
    weights: Any = None,
    points: Any = None,
) -> Bunch:
    """Give the share of the variance that each parameter causes, alone and with the others.

    The parameters are drawn independently of one another. An :class:`~sklrom.AccuracyWarning` says
    if the model's own error could change the rank of one that has 5% of the variance or more.

    Parameters
    ----------
    model : fitted regressor of time and parameters, or a search over one
    times : float, array-like of shape (n_times,), or None
        None suits a steady model.
    distributions : sequence or dict, optional
        For each parameter a distribution of :mod:`scipy.stats`, which may be discrete, or a number
        at which to hold it. A dict has some of them, by name or position. The default is uniform
        over the range of the runs.
    output : callable, optional
        Turns a batch of snapshots into a number or an array for each, such as
        ``lambda y: y.max(axis=(1, 2, 3))``. By default every cell is studied.
    random_state : int, Generator, RandomState or None, default=None
    n_samples : int, default=2048
        A power of two, from 256. The model is asked at ``n_samples * (n_parameters + 2)`` points.
    confidence_level : float in (0, 1), default=0.95
    weights : array-like, optional
        The volume of each cell, or the weight of each value, in `by_time` and `overall`.
    points : ndarray of shape (n_points, n_dims) or PyVista mesh, optional
        Where a neural field is to predict.

    Returns
    -------
    result : Bunch
        first_order, total_order : ndarray of shape (n_parameters, n_times, ...)
            The share of the variance that a parameter causes alone, and the share that involves
            it. The last axes are those of a snapshot or of the output. A cell that does not vary
            has 0, and a missing one NaN. Sampling can put an index a little outside [0, 1].
        first_order_margin, total_order_margin : ndarray of the same shape
            An index plus and minus its margin is a confidence interval. That holds the error of
            sampling, and not the model's.
        std, model_std : ndarray of shape (n_times, ...)
            The standard deviation that the parameters cause, and that of the model's own error,
            which is NaN if it has no error bars.
        by_time : Bunch
            The indices and margins of the whole field, of shape (n_parameters, n_times). Each cell
            counts by its variance. ``model_error`` is `model_std` over `std`, for the whole field.
        overall : Bunch
            The same over all times too, of shape (n_parameters,).
        parameter_names : list of str
            The names of the columns of `X`, or "μ1", "μ2" and so on.
        times : ndarray of shape (n_times,)
            In the order given.

        `by_time` and `overall` also have ``rank_range``, with a last axis of two: the best and the
        worst rank by total order, from 1, that the model's own error allows. It is None if the
        model has no error bars.

    Examples
    --------
    >>> from sklrom import ParametricInterpolator, make_queries
    >>> X = make_queries(0, [[a, b] for a in range(4) for b in range(4)])
    >>> model = ParametricInterpolator().fit(X, X[:, 1] + 2 * X[:, 2])
    >>> sobol_indices(model, None, random_state=0).overall.total_order.round(2).tolist()
    [0.2, 0.8]
    """
    fitted = ParametricModel(model, times is not None, points)
    times, factor = fitted.check_times(times), margin_factor(confidence_level)
    replicates = draw_points(fitted, distributions, n_samples, 2, random_state)
    sample = replicates.reshape(-1, len(fitted.names))
    if not len(axes := np.flatnonzero(np.ptp(sample, axis=0))):
        raise ValueError(
            "No parameter varies, so there is no variance to share out. Pass distributions that "
            "have some width, and a model of runs at several parameters."
        )
    warn_of_sample(fitted, times, sample)
    with warnings.catch_warnings(action="ignore"):
        response = Response(fitted, times, output, sample)
        shares = _check_weights(weights, response)
        result = _estimate(response, replicates, axes, shares, factor)
    result.update(parameter_names=fitted.names, times=times)
    overall = result.overall
    if not (result.std > 0).any():
        warnings.warn(
            "Nothing varies with the parameters at these times, so every index is 0. Check times, "
            "distributions and output.",
            stacklevel=2,
        )
    elif overall.rank_range is not None and (
        message := ranking_message(overall.total_order, overall.model_error, fitted.names)
    ):
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return result


def _check_weights(weights: Any, response: Response) -> Array:
    if weights is None:
        return np.ones(response.size)
    return cell_weights(weights, response.shape, response.is_missing)


def _batches(response: Response, sets: Array) -> Iterator[Array]:
    """Give the values at `sets` of points, or the latent vectors if the values are linear."""
    evaluate = response.values if response.linear is None else response.latent
    width = response.size if response.linear is None else response.n_latent
    for some in row_batches(sets.shape[1], 16 * len(sets) * len(response.times) * width):
        values = evaluate(response.times, sets[:, some].reshape(-1, sets.shape[2]))
        yield values.reshape(len(sets), -1, *values.shape[1:])


def _variances(response: Response, sets: Array) -> Array:
    """Give one replicate's `partial_variances`, of shape (1 + 2 * n_axes, n_times, n_cells)."""
    batches = _batches(response, sets)
    if response.linear is None:
        found = _estimators.partial_variances(batches, _estimators.cell_products)
    else:
        matrices = _estimators.partial_variances(batches, _estimators.outer_products)
        found = response.linear.covariances(matrices)
    found *= found[0] > np.square(response.rounding)
    found[..., response.is_missing] = 0
    return found


def _estimate(
    response: Response, replicates: Array, axes: Any, weights: Array, factor: float
) -> Bunch:
    """Give the indices of each cell, of each time and of all. Only `axes` vary."""
    n_parameters, n_times = replicates.shape[-1], len(response.times)
    shape = (1 + 2 * len(axes), n_times, response.size)
    check_fits(
        5 * 8.0 * (1 + 2 * n_parameters) * n_times * response.size,
        f"A study of {n_parameters} parameters, {n_times} times and {response.size:,} values",
        "Ask for fewer times at once, or pass an output.",
    )
    cells, by_time, overall = (_estimators.Ratios(shape[:count]) for count in (3, 2, 1))
    for first, second in replicates:
        variances = _variances(response, _estimators.pick_freeze(first, second, axes))
        cells.add(variances)
        by_time.add(variances := variances @ weights)
        overall.add(variances.sum(axis=1))

    def indices(ratios: _estimators.Ratios) -> Bunch:
        values, spreads = ratios.finish()
        spreads *= factor
        names = ["first_order", "total_order", "first_order_margin", "total_order_margin"]
        parts = zip(names, [*np.split(values, 2), *np.split(spreads, 2)], strict=True)
        return Bunch(**{name: _for_all(part, axes, n_parameters) for name, part in parts})

    model_std, std = response.model_std(), np.sqrt(cells.whole)
    result = Bunch(**indices(cells), std=std, model_std=model_std)
    for name, values in result.items():
        values[..., response.is_missing] = np.nan
        result[name] = values.reshape(*values.shape[:-1], *response.shape)
    errors = np.square(np.where(response.is_missing, 0, model_std)) @ weights
    for name, ratios, error in (("by_time", by_time, errors), ("overall", overall, errors.sum())):
        result[name] = indices(ratios)
        result[name].update(_model_error(result[name].total_order, ratios.whole, error))
    return result


def _for_all(values: Array, axes: Any, n_parameters: int) -> Array:
    """Give the parameters that are held an index of zero."""
    if len(axes) == n_parameters:
        return values
    result = np.zeros((n_parameters, *values.shape[1:]))
    result[axes] = values
    return result


def _model_error(total_order: Array, variance: Any, squared_error: Any) -> dict[str, Any]:
    with np.errstate(divide="ignore", invalid="ignore"):
        error = np.where(squared_error == 0, 0, np.sqrt(squared_error / variance))[()]
    ranks = None if np.isnan(error).any() else rank_ranges(total_order, error)
    return {"model_error": error, "rank_range": ranks}
