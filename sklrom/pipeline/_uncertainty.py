"""Carrying error bars from the latent space to the field.

A cell's variance has these parts. The first is that of the latent vector, passed through the
decoder. Two are the reducer's error on training snapshots: one stays in place, and one follows the
cells that respond most to the latent variables, such as a moving front. The last is what a curved
reducer adds on unseen runs, which shows as a failure to reproduce its own prediction.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from sklrom._core.coordinates import Array
from sklrom._core.memory import row_batches
from sklrom._core.snapshots import Snapshots

Decoder = Callable[[Array], NDArray[Any]]

# These three bound the cost: the snapshots decoded, the cells compared, and the latent directions.
_N_SNAPSHOTS = 128
_N_CELLS = 4096
_N_PROBES = 4
# The measured snapshots whose errors are averaged, since one alone is too rough.
_N_NEAR = 4
_PROBE_LENGTH = 0.02  # of the spread of the latent vectors
# These three were set on the validation runs of the cases in docs/error-bars.md. A round trip shows
# only the part of an error that lies along the decoder's surface. Errors have heavier tails than
# the normal distribution, so a narrower band holds 95%. And some error strays into every cell.
_ROUND_TRIPS, _NARROWING, _STRAY_SHARE = 3.0, 0.85, 0.01
# A trend follows the training snapshots closely, and unseen ones have up to twice their squared
# error. Below a hundredth of the usual energy in the weakest modes, it is not followed.
_UNSEEN, _LEAST_ENERGY = 2.0, 0.01
# Models from format 1 keep the error bars that they gave.
_STRAY_SHARE_IN_FORMAT_1 = 5e-4


class Codec(NamedTuple):
    """A pipeline's transformers, as functions of flat rows."""

    decode: Decoder
    #: Encodes the fields of latent vectors again.
    round_trip: Callable[[Array], Array]
    n_cells: int

    def batches(self, rows: NDArray[np.intp]) -> list[NDArray[np.intp]]:
        """Cut `rows` so that a few float64 copies of their fields make one batch."""
        return [rows[part] for part in row_batches(len(rows), 32 * self.n_cells)]


class Trend(NamedTuple):
    """A snapshot that needs the weakest modes that were kept also needs those that were not.

    So its squared error, over the mean one, is fitted as a power of its energy in those modes.
    """

    centre: Array
    #: One over the variance of each of the weakest quarter of the latent variables, else zero.
    weights: Array
    power: float = 1.0
    factor: float = 1.0

    @classmethod
    def of(cls, latent: Array, shares: Array) -> "Trend":
        """Fit the `shares` of the mean squared error that the snapshots of `latent` have."""
        variances, weights = latent.var(axis=0), np.zeros(latent.shape[1])
        weakest = np.argsort(variances)[: max(2, len(variances) // 4)]
        weakest = weakest[variances[weakest] > 1e-24 * variances.max()]
        weights[weakest] = 1 / variances[weakest] / max(len(weakest), 1)
        trend = cls(latent.mean(axis=0), weights)
        logs = np.log(trend(latent))
        logs -= logs.mean()
        slope = logs @ np.log(shares + _LEAST_ENERGY**2) / (logs @ logs + 1e-9)
        trend = trend._replace(power=float(np.clip(slope, 0, 1)))
        return trend._replace(factor=float(np.mean(shares / trend(latent))) or 1.0)

    def __call__(self, latent: Array) -> Array:
        """Give the expected share of each latent vector."""
        energies = np.square(latent - self.centre) @ self.weights
        return self.factor * (energies + _LEAST_ENERGY) ** self.power


class ReducerError(NamedTuple):
    """The variance of reconstruction: ``fixed`` plus the squared response to the ``probes``."""

    fixed: NDArray[np.float32]
    probes: Array
    #: Whether the decoder is not linear. None for a model from format 1.
    is_curved: bool | None = None
    #: Some latent vectors, and the squared error of each over the mean.
    landmarks: tuple[Array, Array] | None = None
    #: The fields of a `Trend`, for a linear decoder. The shares of the `landmarks` are over it.
    trend: tuple[Any, ...] | None = None

    @property
    def worst_share(self) -> float:
        """The largest squared error among the `landmarks`, over the mean."""
        points, shares = self.landmarks or (np.ones(1), np.ones(1))
        return float(np.max(shares if self.trend is None else shares * Trend(*self.trend)(points)))

    def local_share(self, latent: Array) -> float:
        """How large `fixed` is near one latent vector, beside what it is on average."""
        if self.landmarks is None:
            return 1.0
        points, shares = self.landmarks
        nearest = np.argsort(np.square(points - latent).sum(axis=1))[:_N_NEAR]
        # A few neighbours can be lucky, so they only ever widen the band.
        share = max(1.0, float(shares[nearest].mean()))
        return share if self.trend is None else share * _UNSEEN * float(Trend(*self.trend)(latent))


def _response(decode: Decoder, latent: Array, deviations: Array) -> Array:
    """The variance of each cell when one latent vector moves by each of `deviations`."""
    variance: Any = np.zeros(1)
    for start in range(0, len(deviations), 16):
        some = deviations[start : start + 16]
        fields = decode(np.concatenate([latent + some, latent - some])).reshape(2, len(some), -1)
        variance = variance + np.square((fields[0] - fields[1]) / 2, dtype=float).sum(0)
    return variance


def bends(decode: Decoder, latent: Array) -> bool:
    """Whether the field halfway between two latent vectors is not halfway between theirs."""
    some = latent[np.random.default_rng(0).permutation(len(latent))[: 8 * _N_SNAPSHOTS]]
    far = some[np.linalg.norm(some - latent[0], axis=1).argmax()]
    first, middle, last = np.nan_to_num(decode(np.linspace(latent[0], far, 3))).astype(float)
    rounding = 1e-6 * np.linalg.norm(first)
    return bool(
        np.linalg.norm(first + last - 2 * middle) > 1e-4 * np.linalg.norm(last - first) + rounding
    )


def measure_reducer(
    codec: Codec, latent: Array, snapshots: Snapshots, is_curved: bool
) -> ReducerError:
    """Fit the likeliest mix of the two parts to the errors of some training snapshots."""
    generator, decode = np.random.default_rng(0), codec.decode
    rows = np.sort(generator.permutation(len(snapshots))[:_N_SNAPSHOTS])
    cells = generator.permutation(snapshots.n_features)[:_N_CELLS]
    fixed, squares, sizes = np.zeros(snapshots.n_features), [], []
    for some in codec.batches(rows):
        square = np.square(decode(latent[some]) - snapshots.read(some), dtype=float)
        fixed += square.sum(axis=0) / len(rows)
        squares += [*square[:, cells]] if is_curved else []
        sizes += [*np.nansum(square, axis=1)]
    landmarks = points, shares = latent[rows], np.array(sizes) / (np.mean(sizes) or 1.0)
    if not is_curved:  # Then the response is the same everywhere.
        trend = Trend.of(points.astype(float), shares)
        landmarks = points, shares / trend(points)
        return ReducerError(fixed.astype(np.float32), latent[:0], False, landmarks, tuple(trend))
    _, spreads, axes = np.linalg.svd(latent[rows] - latent[rows].mean(0), full_matrices=False)
    probes = (_PROBE_LENGTH * spreads[:, None] * axes / np.sqrt(len(rows)))[:_N_PROBES]
    squares = squares[::2]
    responses = [_response(decode, latent[row], probes)[cells] for row in rows[::2]]
    live = fixed[cells] > 0
    observed, moving = np.array(squares)[:, live], np.array(responses)[:, live]
    if not (live.any() and moving.any()):
        return ReducerError(fixed.astype(np.float32), probes[:0], True, landmarks)
    unit = observed.mean() / moving.mean()

    def surprise(logs: Array) -> float:
        variance = np.exp(logs[0]) * fixed[cells][live] + np.exp(logs[1]) * unit * moving
        return float(np.mean(np.log(variance) + observed / variance))

    mix = np.exp(optimize.minimize(surprise, [-1.0, -1.0], bounds=[(-9, 3)] * 2).x)
    # The response is nearly quadratic in the length of the probes, so they carry its share.
    return ReducerError(
        (mix[0] * fixed).astype(np.float32), probes * np.sqrt(mix[1] * unit), True, landmarks
    )


def field_std(
    codec: Codec,
    latent: Array,
    deviations: Iterable[tuple[int, Array]],
    reducer_error: ReducerError,
    like: NDArray[Any],
) -> NDArray[Any]:
    """Give the standard deviation of each cell, shaped as the predicted fields `like`."""
    std, decode = like.copy(), codec.decode
    for row, vectors in deviations:
        between = _response(decode, latent[row], vectors)
        own = reducer_error.fixed * reducer_error.local_share(latent[row])
        own = own + _response(decode, latent[row], reducer_error.probes)
        if reducer_error.is_curved is None:
            variance = between + _STRAY_SHARE_IN_FORMAT_1 * np.nanmean(between) + own
        else:
            variance = between + _NARROWING**2 * own
            if reducer_error.is_curved:
                again = decode(codec.round_trip(latent[[row]]))[0]
                variance += np.square(_ROUND_TRIPS * (again - np.ma.getdata(like)[row].ravel()))
            variance += _STRAY_SHARE * np.nanmean(variance)
        np.ma.getdata(std)[row] = np.sqrt(variance).reshape(like.shape[1:])
    return std
