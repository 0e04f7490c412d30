"""Choosing the cells that tell most about the parameters.

The choice is greedy and D-optimal. Without noise it is pivoted QR of the fields' responses to
the parameters; with noise it goes on past their rank.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sklrom._core.checks import check_integer
from sklrom._core.coordinates import Array
from sklrom.calibration import _arguments
from sklrom.calibration._box import Box, fill_cube
from sklrom.calibration._model import Gauge, Indices, quietly
from sklrom.calibration._views import view

# Of the range of a parameter: long enough that rounding and the kinks of a blend do not count.
_STEP = 0.02
# The responses take up to 256 MB, unless even the fewest samples need more.
_MOST_VALUES, _FEWEST_SAMPLES, _MOST_SAMPLES = 2**25, 16, 256
# Of the strongest cell's response. Without noise, sensors beyond the responses' rank would be
# placed by rounding; with this much, they go where the signal is strong.
_DEFAULT_NOISE = 0.05


def _responses(gauge: Gauge, box: Box, times: Array) -> tuple[Array, Array]:
    """Give changes of the cells with each parameter, as rows, and the `X` that they are at."""
    count = _MOST_VALUES // (len(box) * len(gauge.cells))
    count = int(np.clip(count, _FEWEST_SAMPLES, _MOST_SAMPLES))
    samples = fill_cube(count, 1 + len(box))
    when = np.sort(times)[(samples[:, 0] * len(times)).astype(int)]
    points = _STEP + (1 - 2 * _STEP) * samples[:, 1:]
    changes = np.empty((len(box), count, len(gauge.cells)))
    for change, move in zip(changes, _STEP * np.eye(len(box)), strict=True):
        ahead, behind = (
            gauge.read(np.column_stack([when, box(points + m)])) for m in (move, -move)
        )
        rounding = 8 * gauge.model.epsilon * np.abs(ahead).max(axis=0)
        change[:] = np.where(np.abs(ahead - behind) > rounding, ahead - behind, 0)
    changes /= 2 * _STEP * np.sqrt(12 * count)  # to the variance over a uniform range
    return changes, np.column_stack([when, box(points)])


def pick_greedily(responses: Array, count: int) -> Indices:
    """Pick columns, each the one that varies most given the earlier, read with unit noise."""
    left, chosen = responses.copy(), np.empty(count, np.intp)
    for place in range(count):
        variances = np.einsum("ij,ij->j", left, left)
        variances[chosen[:place]] = -1
        chosen[place] = best = variances.argmax()
        # Potter's update of the square root of a covariance.
        column, total = left[:, best].copy(), 1 + variances[best]
        left -= np.outer(column / (total + np.sqrt(total)), column @ left)
    return chosen


def place_sensors(
    model: Any,
    n_sensors: int,
    *,
    allowed: Any = None,
    times: Any = None,
    noise: Any = None,
    bounds: Any = None,
    inputs: Any = None,
    input_times: Any = None,
    initial: Any = None,
) -> NDArray[np.intp]:
    """Choose the cells from which :func:`calibrate` learns most.

    Each is the cell whose response to the parameters the earlier ones predict least, beside its
    noise and the reducer's error there. Every parameter counts alike, however weak its effect.

    Parameters
    ----------
    model : fitted regressor
        As for :func:`calibrate`.
    n_sensors : int
        It may exceed the latent size.
    allowed : array-like, optional
        Flat indices of the cells that may be chosen, or a mask that broadcasts to a snapshot.
        Cells that the training snapshots lack are never chosen.
    times : array-like of shape (n_times,), optional
        When the sensors will be read; by default at `input_times`, or over the training window.
        A model that needs `bounds` needs these too, unless it is steady.
    noise : float or array-like, optional
        The standard deviation of a reading; an array broadcasts to a snapshot. Give it if
        channels differ in their units. By default, 5% of the strongest response.
    bounds, inputs, input_times, initial : array-like, optional
        As for :func:`calibrate`.

    Returns
    -------
    cells : ndarray of int, of shape (n_sensors,)
        Distinct flat indices into a snapshot, the most informative first.

    Examples
    --------
    >>> from sklrom import ParametricInterpolator, make_queries
    >>> X = make_queries(np.linspace(0, 6, 31), [1.0, 2.0, 3.0])
    >>> y = X[:, 1:] * np.cos(X[:, :1]) * [0.0, 1.0, 3.0, 2.0]
    >>> place_sensors(ParametricInterpolator().fit(X, y), 2).tolist()
    [2, 3]
    """
    n_sensors = check_integer("n_sensors", n_sensors)
    seen = view(model, times if input_times is None else input_times, inputs, initial)
    with quietly():
        grid = _arguments.check_times(seen, seen.typical_times() if times is None else times)
        box = _arguments.check_bounds(seen, bounds)
        seen.probe(np.r_[grid[0], box(np.full((1, len(box)), 0.5))[0]])
        cells = np.arange(seen.n_cells)
        if allowed is not None:
            cells = np.unique(_arguments.check_cells("allowed", allowed, seen))
        cells = cells[~seen.is_missing[cells]]
        if n_sensors > len(cells):
            raise ValueError(
                f"n_sensors={n_sensors}, but only {len(cells)} cells are allowed and not masked. "
                "Ask for fewer sensors, or allow more cells."
            )
        if noise is not None:
            is_used = np.isin(np.arange(seen.n_cells), cells)
            noise = _arguments.check_noise(noise, [seen.shape, is_used.shape], is_used)[cells]
        changes, X = _responses(Gauge(seen, cells), box, grid)
        reducer = seen.parts.reducer_variance(seen.latent(X[:_FEWEST_SAMPLES]))
    if not (strongest := np.sqrt(np.einsum("pij,pij->j", changes, changes).max())):
        raise ValueError(
            f"None of the {len(cells)} allowed cells responds to the parameters at these times. "
            "Allow other cells, or pass other times."
        )
    variance = np.square(_DEFAULT_NOISE * strongest if noise is None else noise)
    variance = variance + (0 if reducer is None else reducer[cells])
    changes /= np.sqrt(np.where(variance > 0, variance, (1e-6 * strongest) ** 2))
    sizes = np.sqrt(np.einsum("pij,pij->pj", changes, changes).max(axis=1))
    changes *= (sizes.max() / np.where(sizes > 0, sizes, np.inf))[:, None, None]
    return cells[pick_greedily(changes.reshape(-1, len(cells)), n_sensors)]
