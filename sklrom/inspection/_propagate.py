"""The distribution of a field whose parameters are uncertain."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from sklrom._core.coordinates import Array
from sklrom._core.memory import check_fits, row_batches
from sklrom.inspection._model import ParametricModel
from sklrom.inspection._response import Response
from sklrom.inspection._sampling import N_REPLICATES, draw_points, margin_factor
from sklrom.inspection._warnings import warn_of_sample
from sklrom.pipeline import AccuracyWarning

# A quantile needs all the values of its cell. Where each pass over the sample decodes whole
# snapshots again, it keeps this many batches of them: a quarter of `working_memory`.
_BATCHES_A_PASS = 8


def propagate(
    model: Any,
    times: Any,
    distributions: Any,
    output: Any = None,
    random_state: Any = None,
    *,
    quantiles: Any = (0.05, 0.5, 0.95),
    n_samples: int = 2048,
    confidence_level: float = 0.95,
    points: Any = None,
) -> Bunch:
    """Give the mean, the spread and the quantiles of a field whose parameters are uncertain.

    An :class:`~sklrom.AccuracyWarning` says if the model's own error is larger than that spread.

    Parameters
    ----------
    model, times, distributions, output, random_state, confidence_level, points
        As in :func:`sobol_indices`. An output such as ``lambda y: y.max(axis=1) > 80`` has a
        probability for its mean.
    quantiles : sequence of float in (0, 1), default=(0.05, 0.5, 0.95)
    n_samples : int, default=2048
        The number of points at which the model is asked: a power of two, from 256.

    Returns
    -------
    result : Bunch
        mean, std : ndarray of shape (n_times, ...)
            The last axes are those of a snapshot or of the output. A missing cell has NaN.
        quantiles : ndarray of shape (n_quantiles, n_times, ...)
            In the order of the argument.
        mean_margin, std_margin, quantiles_margin : ndarray of the same shapes
            An estimate plus and minus its margin is a confidence interval, for the error of
            sampling. It is infinite for a quantile too far out for this many samples. It is 0
            where all samples agree, which an event rarer than ``3 / n_samples`` may escape.
        model_std : ndarray of shape (n_times, ...)
            The standard deviation of the model's own error, or NaN if it has no error bars. It is
            not part of `std` or of the quantiles.
        times : ndarray of shape (n_times,)
            In the order given.

    Examples
    --------
    >>> from scipy.stats import norm
    >>> from sklrom import ParametricInterpolator, make_queries
    >>> X = make_queries(0, np.arange(11.0))
    >>> model = ParametricInterpolator().fit(X, 3 * X[:, 1])
    >>> result = propagate(model, None, [norm(5, 0.5)], random_state=0)
    >>> result.mean.round(1).tolist(), result.std.round(1).tolist()
    ([15.0], [1.5])
    """
    fitted = ParametricModel(model, times is not None, points)
    times, factor = fitted.check_times(times), margin_factor(confidence_level)
    levels = _check_levels(quantiles)
    sample = draw_points(fitted, distributions, n_samples, 1, random_state)
    sample = sample.reshape(-1, len(fitted.names))
    warn_of_sample(fitted, times, sample)
    with warnings.catch_warnings(action="ignore"):
        response = Response(fitted, times, output, sample)
        shape = (2, 2 + len(levels), len(times), response.size)
        check_fits(
            8.0 * np.prod(shape, dtype=float),
            f"A result of {len(times)} times and {response.size:,} values",
            "Ask for fewer times at once, or pass an output.",
        )
        found = np.empty(shape)
        for time, cells, values in _blocks(response, sample):
            found[:, :, time, cells] = _summarise(values, levels, factor)
        model_std = response.model_std()
    found[:, 1] *= found[0, 1] > response.rounding
    found[..., response.is_missing] = np.nan
    _warn_if_swamped(found[0, 1], model_std)
    estimates, margins = found.reshape(*shape[:-1], *response.shape)
    return Bunch(
        mean=estimates[0],
        std=estimates[1],
        quantiles=estimates[2:],
        mean_margin=margins[0],
        std_margin=margins[1],
        quantiles_margin=margins[2:],
        model_std=model_std.reshape(len(times), *response.shape),
        times=times,
    )


def _check_levels(quantiles: Any) -> Array:
    levels = np.atleast_1d(quantiles)
    if levels.ndim > 1 or levels.dtype.kind != "f" or not ((levels > 0) & (levels < 1)).all():
        raise ValueError(
            f"quantiles={quantiles!r} is not valid: set it to numbers between 0 and 1, such as "
            "(0.05, 0.95)."
        )
    return levels


def _blocks(response: Response, sample: Array) -> Iterator[tuple[int, slice, Array]]:
    """Give a time's number, some cells, and a row of the whole sample's values for each of them."""
    times, row_bytes = response.times, 8 * len(sample)
    if (linear := response.linear) is not None:
        for when in row_batches(len(times), row_bytes * response.n_latent):
            latent = response.latent(times[when], sample).swapaxes(0, 1)
            for time, own in enumerate(latent, when.start):
                for cells in row_batches(response.size, 8 * row_bytes):
                    yield time, cells, linear(own, cells)
        return
    for when in row_batches(len(times), row_bytes * response.size):
        for kept in row_batches(response.size, row_bytes // _BATCHES_A_PASS):
            values = response.values(times[when], sample, kept)
            for time in range(values.shape[1]):
                for part in row_batches(values.shape[2], 8 * row_bytes):
                    cells = slice(kept.start + part.start, kept.start + part.stop)
                    yield when.start + time, cells, values[:, time, part].T.copy()
            del values


def _summarise(values: Array, levels: Array, factor: float) -> Array:
    """Give the mean, standard deviation and quantiles of each row, and then their margins."""
    replicates = values.reshape(len(values), N_REPLICATES, -1)

    def pooled(estimates: Array) -> tuple[Array, Array]:
        return estimates.mean(axis=1), factor * estimates.std(axis=1, ddof=1)

    mean, mean_margin = pooled(replicates.mean(axis=2))
    variance, margin = pooled(np.square(replicates - mean[:, None, None]).mean(axis=2))
    std = np.sqrt(variance)
    found = [(mean, mean_margin), (std, std - np.sqrt(np.maximum(variance - margin, 0)))]
    ordered = np.sort(values, axis=1)
    for level in levels:
        # The interval of the share of values below a quantile, turned into values. This is the
        # method of R. S. Woodruff, J. Amer. Statist. Assoc. 47 (1952) 635.
        middle = _quantile(ordered, np.full(len(values), level))
        reach = pooled((replicates < middle[:, None, None]).mean(axis=2))[1] + 1 / values.shape[1]
        low, high = _quantile(ordered, level - reach), _quantile(ordered, level + reach)
        is_beyond = (reach >= min(level, 1 - level)) & (low < high)
        found.append((middle, np.where(is_beyond, np.inf, np.maximum(middle - low, high - middle))))
    return np.array(found).swapaxes(0, 1)


def _quantile(ordered: Array, levels: Array) -> Array:
    """Give the quantile of each sorted row at a level of its own."""
    last, rows = ordered.shape[1] - 1, np.arange(len(ordered))
    places = np.clip(levels * ordered.shape[1] - 0.5, 0, last)
    below = np.minimum(places.astype(int), last - 1)
    low, high = ordered[rows, below], ordered[rows, below + 1]
    return low + (places - below) * (high - low)


def _warn_if_swamped(std: Array, model_std: Array) -> None:
    spread, error = np.sqrt(np.nansum(std**2)), np.sqrt(np.nansum(model_std**2))
    if error > spread > 0:
        warnings.warn(
            f"The model's own error bars are {error / spread:.2g} times the spread that the "
            "distributions cause, so the mean and the quantiles may be off by more than that "
            "spread. Add runs near these parameters, or allow for model_std.",
            AccuracyWarning,
            stacklevel=3,
        )
