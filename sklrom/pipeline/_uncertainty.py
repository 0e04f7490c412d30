"""Carrying error bars from the latent space to the field.

A cell's variance has three parts. The first is the interpolation's, passed through the decoder.
The others are the reducer's own error, measured on training snapshots: one part stays in place,
and one follows the cells that respond most to the latent variables, such as a moving front.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from sklrom._coordinates import Array
from sklrom._snapshots import Snapshots

Decoder = Callable[[Array], NDArray[Any]]

_N_SNAPSHOTS = 128
_N_CELLS = 4096
_N_PROBES = 4
# Between runs a reducer also errs in cells that hardly respond to the latent variables. For that,
# every cell gets this share of the interpolation's mean variance.
_STRAY_SHARE = 5e-4
_PROBE_LENGTH = 0.02  # of the spread of the latent vectors


class ReducerError(NamedTuple):
    """The variance of reconstruction: ``fixed`` plus the squared response to the ``probes``."""

    fixed: NDArray[np.float32]
    probes: Array


def _response(decode: Decoder, latent: Array, deviations: Array) -> Array:
    """The variance of each cell when one latent vector moves by each of `deviations`."""
    variance: Any = 0.0
    for start in range(0, len(deviations), 16):
        some = deviations[start : start + 16]
        fields = decode(np.concatenate([latent + some, latent - some])).reshape(2, len(some), -1)
        variance += np.square(np.ma.filled(fields[0] - fields[1], np.nan) / 2, dtype=float).sum(0)
    return variance


def measure_reducer(decode: Decoder, latent: Array, snapshots: Snapshots) -> ReducerError:
    """Fit the likeliest mix of the two parts to the errors of some training snapshots."""
    generator = np.random.default_rng(0)
    rows = generator.permutation(len(snapshots))[:_N_SNAPSHOTS]
    cells = generator.permutation(snapshots.n_features)[:_N_CELLS]
    _, spreads, axes = np.linalg.svd(latent[rows] - latent[rows].mean(0), full_matrices=False)
    probes = (_PROBE_LENGTH * spreads[:, None] * axes / np.sqrt(len(rows)))[:_N_PROBES]
    fixed, squares, responses = np.zeros(snapshots.n_features), [], []
    for row in rows:
        decoded = np.ma.filled(decode(latent[[row]]), np.nan).ravel()
        square = np.square(decoded - snapshots.read(np.array([row]))[0], dtype=float)
        fixed += square / len(rows)
        squares.append(square[cells])
        responses.append(_response(decode, latent[row], probes)[cells])
    live = fixed[cells] > 0
    observed, moving = np.array(squares)[:, live], np.array(responses)[:, live]
    if not (live.any() and moving.any()):
        return ReducerError(fixed.astype(np.float32), probes[:0])
    unit = observed.mean() / moving.mean()

    def surprise(logs: Array) -> float:
        variance = np.exp(logs[0]) * fixed[cells][live] + np.exp(logs[1]) * unit * moving
        return float(np.mean(np.log(variance) + observed / variance))

    shares = np.exp(optimize.minimize(surprise, [-1.0, -1.0], bounds=[(-9, 3)] * 2).x)
    # The response is nearly quadratic in the length of the probes, so they carry its share.
    return ReducerError((shares[0] * fixed).astype(np.float32), probes * np.sqrt(shares[1] * unit))


def field_std(
    decode: Decoder,
    latent: Array,
    deviations: Iterable[tuple[int, Array]],
    reducer_error: ReducerError,
    like: NDArray[Any],
) -> NDArray[Any]:
    """Give the standard deviation of each cell, shaped as the predicted fields `like`."""
    std = like.copy()
    for row, vectors in deviations:
        between = _response(decode, latent[row], vectors)
        variance = between + _STRAY_SHARE * np.nanmean(between) + reducer_error.fixed
        variance += _response(decode, latent[row], reducer_error.probes)
        np.ma.getdata(std)[row] = np.sqrt(variance).reshape(like.shape[1:])
    return std
