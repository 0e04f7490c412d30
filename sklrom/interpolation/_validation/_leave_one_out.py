"""The errors of schemes on runs that are left out, one at a time."""

import numpy as np

from sklrom._core.coordinates import Array
from sklrom.interpolation._runs._runs import Indices
from sklrom.interpolation._schemes import _weights
from sklrom.interpolation._schemes._axes import Axes
from sklrom.interpolation._schemes._scheme import Interpolant, Scheme, fixes_tail

# These bound the cost. Each refit of a scheme costs the cube of its runs.
_MOST_HELD_OUT, _MOST_RUNS_COMPARED = 24, 200


def folds(parameters: Array, count: int, n_others: int) -> list[tuple[int, Indices]]:
    """Give up to `count` runs, inner ones if there are any, each with its nearest others."""
    points = Axes(parameters)(parameters)
    inner = np.flatnonzero(((points > points.min(axis=0)) & (points < points.max(axis=0))).all(1))
    if len(inner) < (1 if len(points) == 3 else 2):
        inner = np.arange(len(points))
    held_out = inner[np.unique(np.linspace(0, len(inner) - 1, count).round().astype(int))]
    distances = np.linalg.norm(points - points[held_out, None], axis=2)
    distances[np.arange(len(held_out)), held_out] = -1
    nearest = np.argsort(distances.round(5), axis=1, kind="stable")[:, 1 : 1 + n_others]
    return [(int(run), np.sort(others)) for run, others in zip(held_out, nearest, strict=True)]


class LeaveOneOut:
    """Holds out some of the runs at `parameters`, for one scheme after another."""

    def __init__(self, parameters: Array) -> None:
        count = _MOST_HELD_OUT if len(parameters) <= 100 else _MOST_HELD_OUT // 3
        self._parameters, self._folds = parameters, folds(parameters, count, _MOST_RUNS_COMPARED)
        self._held_out = np.array([run for run, _ in self._folds])
        self._misses: dict[Scheme, Array | None] = {}
        self._points: dict[tuple[tuple[int, ...], bool], Array | None] = {}

    def _common_points(self, scheme: Scheme) -> Array | None:
        """The runs' coordinates, if leaving one out changes neither those nor the scheme."""
        key = scheme.log_axes, scheme.kernel == "quintic"
        if key not in self._points:
            points = Axes(self._parameters, scheme.log_axes)(self._parameters)
            held = points[self._held_out]
            is_inner = ((held > points.min(axis=0)) & (held < points.max(axis=0))).all()
            # A point that the polynomial tail cannot do without has a leverage of 1.
            tail = _weights.monomials(points, str(scheme.kernel))
            is_spare = fixes_tail(points, str(scheme.kernel)) and (
                np.square(np.linalg.qr(tail)[0][self._held_out]).sum(axis=1).max() < 1 - 1e-6
            )
            self._points[key] = points if is_inner and is_spare else None
        return self._points[key]

    def _measure(self, scheme: Scheme) -> Array:
        parameters, is_few = self._parameters, len(self._parameters) <= 1 + _MOST_RUNS_COMPARED
        if scheme.method == "rbf" and is_few and (at := self._common_points(scheme)) is not None:
            return _weights.radial_misses(at, str(scheme.kernel), scheme.width)[self._held_out]
        matrix = np.zeros((len(self._folds), len(parameters)))
        for row, (run, others) in zip(matrix, self._folds, strict=True):
            row[others], row[run] = Interpolant(parameters[others], scheme)(parameters[[run]]), -1
        return matrix

    def misses(self, scheme: Scheme) -> Array | None:
        """The matrix that turns the runs' values into the errors of those held out, if any."""
        if scheme not in self._misses:
            try:
                matrix = self._measure(scheme)
                self._misses[scheme] = matrix if np.isfinite(matrix).all() else None
            except np.linalg.LinAlgError:
                self._misses[scheme] = None
        return self._misses[scheme]
