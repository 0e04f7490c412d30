"""Telling noise from a trajectory, and taking it out. Time is counted in steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, linalg, ndimage, special

from sklrom._core.coordinates import Array
from sklrom._core.linalg import penalty_bands, thin_svd
from sklrom.dynamics._modes._dmd import Decomposition, Truncation, delay_vectors
from sklrom.dynamics._modes._expansion import Expansion
from sklrom.dynamics._modes._refine import Fit, significant_modes
from sklrom.dynamics._modes._sampling import EvenSeries
from sklrom.dynamics._window._held_out import (
    held_out_squares,
    is_clearly_lower,
    spline_squares,
    swings,
)

# With fewer, a quarter of the spectrum has under three frequencies from which to tell its level.
_FEWEST_POINTS = 24
# These two bound the cost, which grows as the cube of the terms.
_MOST_TERMS = 40
_MOST_COMPONENTS = 40
# Each of these about doubles the number of steps that the smoother averages.
_STIFFNESSES = 0.1 * 64.0 ** np.arange(7)
# Where more of the variance than this looks like noise, the steps may only be too long.
_LARGEST_SHARE = 0.75


class Denoised(NamedTuple):
    """A noisy trajectory, as modes plus what else is signal at each sample."""

    modes: Expansion | None
    #: Which modes neither grow nor decay, as far as can be told.
    is_steady: np.ndarray
    #: None if the modes are all of it.
    rest: Array | None
    #: The root mean square of the norm of one snapshot's noise.
    level: float

    def __call__(self, steps: Array) -> Array:
        """Give the signal at the samples, which are at `steps`."""
        rest: Any = 0.0 if self.rest is None else self.rest
        return rest if self.modes is None else self.modes(steps) + rest


def _periodogram(values: Array) -> Array:
    """The power of each column by frequency, scaled so that white noise has its variance."""
    window = np.hanning(values.shape[-2] + 2)[1:-1, None]
    tapered = (values - values.mean(axis=-2, keepdims=True)) * window
    transform = fft.rfft(tapered, axis=-2)
    return (transform.real**2 + transform.imag**2) / np.square(window).sum()


def noise_floors(batch: Array, precision: float) -> Array:
    """For each run, the variance at which its spectrum levels out, or 0 if it goes on falling."""
    floors = np.zeros(len(batch))
    if batch.shape[1] < _FEWEST_POINTS:
        return floors
    power = _periodogram(batch)
    upper = power[:, power.shape[1] // 2 :]
    third, fourth = np.array_split(upper.sum(axis=2), 2, axis=1)
    # A smooth trajectory's spectrum falls far more steeply, and a median this short is rough.
    is_level = np.median(third, axis=1) <= (2 + 40 / third.shape[1]) * np.median(fourth, axis=1)
    for run in np.flatnonzero(is_level):
        shares = np.median(upper[run], axis=0)
        count = 2 * shares.sum() ** 2 / (shares @ shares or 1.0) or 2.0
        floors[run] = np.median(upper[run].sum(axis=1)) * count / special.chdtri(count, 0.5)
    sizes = np.einsum("rij,rij->r", batch, batch) / batch.shape[1]
    return np.where(floors > (30 * precision) ** 2 * sizes, floors, 0.0)


def _smoother(steps: Array) -> Callable[[Array, Array, float], Array]:
    """Give Whittaker's smoother, which penalises third divided differences."""
    nodes = np.lib.stride_tricks.sliding_window_view(steps, 4)
    stencils = 1 / (nodes[:, :, None] - nodes[:, None] + np.eye(4)).prod(axis=2)
    stencils *= np.sqrt(20) / np.linalg.norm(stencils, axis=1, keepdims=True)
    bands = penalty_bands(stencils)

    def smooth(values: Array, weights: Array, stiffness: float) -> Array:
        system = stiffness * bands
        system[0] += weights
        return linalg.solveh_banded(system, values * weights[:, None], lower=True)

    return smooth


def _find_modes(steps: Array, values: Array, series: EvenSeries, rank: int | None) -> Fit | None:
    """Give the modes that stand out from the noise, if they are few and behave between samples."""
    # They are sought in the principal components that hold more than their noise.
    axes = thin_svd(values)[2][:_MOST_COMPONENTS].T
    power = _periodogram(series.values @ axes)
    floors = np.median(power[len(power) // 2 :], axis=0) / np.log(2)
    stands_out = np.square(values @ axes).mean(axis=0) > 2 * floors
    count = 1 + np.flatnonzero(np.r_[True, stands_out[1:]]).max()
    leading = EvenSeries(series.values[None] @ axes[:, :count], series.observed)

    limit = min(_MOST_TERMS, len(steps) // 4)
    most_terms = min(limit, rank or limit)
    n_delay = int(np.clip(min(len(steps) // 3, 128 // count), 2, None))
    now = delay_vectors(leading.values[0], n_delay)[:-1]
    # Pure noise has no singular value above this edge (Marchenko and Pastur).
    edge = np.sqrt(floors[:count].max()) * np.sqrt(now.shape).sum()
    n_terms = int(np.clip((linalg.svdvals(now) > 1.2 * edge).sum(), 1, most_terms))
    rates = Decomposition(leading, n_delay, Truncation(n_terms, 1.0, 1e-12)).rates()[0]
    found = significant_modes(steps, values @ axes[:, :count], rates, most_terms + 1)
    if len(found.triangle) >= limit:  # The search ran out of room, so what is left is no noise.
        return None
    fit = Fit.of(steps, values, found.expansion.rates)
    squares = spline_squares(steps, values, 3)
    return None if swings(steps, values - fit.missed, fit.expansion, squares) else fit


def denoise(
    steps: Array,
    values: Array,
    series: EvenSeries,
    floor: float,
    rank: int | None,
    with_modes: bool,
) -> Denoised | None:
    """Take a run's noise out, if held-out samples are then predicted better than by interpolation.

    `floor` is from `noise_floors` of the samples themselves, whose noise resampling would smooth.
    """
    smooth, n_points = _smoother(steps), len(steps)
    fits: list[Fit | None] = [None]
    if with_modes and (found := _find_modes(steps, values, series, rank)):
        fits.append(found)
    trials: list[tuple[Array, Fit | None, float | None]] = []
    interpolated = []
    for fit in fits:
        missed = values if fit is None else fit.missed
        # Modes have seen the held-out samples, which their leverage makes up for.
        unseen = (
            1.0 if fit is None else np.maximum(1 - np.square(fit.basis).sum(1), 0.1)[2:-2] ** -2
        )
        interpolated += [unseen * spline_squares(steps, missed, degree) for degree in (1, 3)]
        if fit is not None:
            trials.append((unseen * np.square(missed).sum(axis=1)[2:-2], fit, None))
        for stiffness in _STIFFNESSES[: int(np.log2(n_points))]:

            def predict(kept: np.ndarray, y: Array = missed, stiffness: float = stiffness) -> Array:
                return smooth(y, kept.astype(float), stiffness)[~kept]

            trials.append((unseen * held_out_squares(n_points, predict, missed), fit, stiffness))
    squares, fit, stiffness = min(trials, key=lambda trial: trial[0].sum())
    for plain in (trial for trial in trials if trial[2] is None):
        if not is_clearly_lower(squares, plain[0]):
            squares, fit, stiffness = plain
    # Modes alone have passed a test of their own, so need beat straight lines only narrowly.
    rivals = interpolated[1::2] if stiffness is None else interpolated
    is_best = squares.sum() < min(rival.sum() for rival in interpolated)
    if not (is_best and all(is_clearly_lower(squares, rival) for rival in rivals)):
        return None

    missed = values if fit is None else fit.missed
    rest = 0 * missed if stiffness is None else smooth(missed, np.ones(n_points), stiffness)
    dropped = np.square(missed - rest).sum(axis=1)
    # A sample far from the rest, such as the first after an impulsive start, is no noise.
    is_signal = dropped > 50 * ndimage.median_filter(dropped, _FEWEST_POINTS, mode="reflect")
    rest[is_signal], dropped[is_signal] = missed[is_signal], 0
    weighted = np.average(dropped, weights=np.hanning(n_points + 2)[1:-1] ** 2)
    is_white = weighted < (1.5 + 40 / n_points) * floor
    if not is_white or dropped.mean() > _LARGEST_SHARE * values.var(axis=0).sum():
        return None
    return Denoised(
        None if fit is None else fit.expansion,
        np.zeros(0, bool) if fit is None else fit.is_steady(steps),
        rest if rest.any() else None,
        float(np.sqrt(dropped.mean())),
    )
