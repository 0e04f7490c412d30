"""The rows of `X`: time and parameters, and for a driven model also inputs and a run number."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import Akima1DInterpolator, make_interp_spline

from sklrom._core.coordinates import Array
from sklrom._core.grouping import split_runs
from sklrom._core.numbering import numbered_runs, rows_by_label

_LAYOUT = "X holds time, parameters, inputs, and last a run number"
_MAKERS = "stack_trajectories and make_queries make it when they are given inputs="


class Rows(NamedTuple):
    """One run, with its rows in order of time."""

    number: float
    rows: NDArray[np.intp]
    times: Array
    parameters: Array
    inputs: Array


def may_be_numbered(X: Array) -> bool:
    """Whether the last column could number the runs of `X`, rather than be a parameter."""
    if X.shape[1] < 2 or (X[:, -1] % 1).any():
        return False
    return len(split_runs(X)[1]) <= len(np.unique(X[:, -1])) or numbered_runs(X) is not None


def split_numbered(X: Array, n_inputs: int) -> list[Rows]:
    """Give the runs in the order of their numbers."""
    remedy = _MAKERS if n_inputs else "If X has no run number, set has_run_number=False"
    if X.shape[1] < n_inputs + 2:
        raise ValueError(
            f"X has {X.shape[1]} feature(s), but n_inputs={n_inputs} needs at least {n_inputs + 2} "
            f"columns: {_LAYOUT}. {remedy}."
        )
    if (is_fraction := X[:, -1] % 1 != 0).any():
        raise ValueError(
            f"The last column of X is {X[is_fraction.argmax(), -1]:g} in row "
            f"{is_fraction.argmax()}, which is no run number: {_LAYOUT}. {remedy}."
        )
    first_input = X.shape[1] - 1 - n_inputs
    spread, runs = np.ptp(X[:, 1:first_input], axis=0), []
    for rows in rows_by_label(X[:, -1], X[:, 0]):
        parameters = X[rows, 1:first_input]
        allowed = np.maximum(1e-3 * spread, 1e-5 * np.abs(parameters[0]))
        if (varies := np.ptp(parameters, axis=0) > allowed).any():
            column = 1 + int(varies.argmax())
            raise ValueError(
                f"Column {column} of X varies within run {X[rows[0], -1]:g}, but with "
                f"n_inputs={n_inputs} it is a parameter. If it is an input, set "
                f"n_inputs={X.shape[1] - 1 - column}: {_LAYOUT}."
            )
        own = X[rows]
        point = np.median(parameters, axis=0)
        runs.append(Rows(own[0, -1], rows, own[:, 0], point, own[:, first_input:-1]))
    return runs


def _as_listed(X: Array, points: Array, runs: list[NDArray[np.intp]]) -> list[Rows]:
    order = np.argsort([rows.min() for rows in runs])
    return [
        Rows(number, runs[index], X[runs[index], 0], points[index], X[runs[index], :0])
        for number, index in enumerate(order)
    ]


def split_plain(X: Array) -> list[Rows]:
    """Give the runs of time and parameters, which rounding may blur, as `X` first lists them."""
    return _as_listed(X, *split_runs(X))


def split_query(X: Array, n_inputs: int, is_numbered: bool, has_initial: bool) -> list[Rows]:
    """Give the runs to simulate. Those that start at their first row must be whole."""
    if is_numbered:
        return split_numbered(X, n_inputs)
    if has_initial:
        runs = split_plain(X)
        if all(len(np.unique(r.times)) == len(np.unique(X[r.rows], axis=0)) for r in runs):
            return runs
    points, labels = np.unique(X[:, 1:], axis=0, return_inverse=True)
    return _as_listed(X, points, rows_by_label(labels.ravel(), X[:, 0]))


def distinct(run: Rows, values: Array, step: float, what: str) -> NDArray[np.bool_]:
    """Which rows to keep where a time is repeated, as it may be if `values` are too."""
    is_repeat = np.diff(run.times) <= 1e-3 * step
    apart = np.abs(np.diff(values, axis=0))[is_repeat]
    if (differs := (apart > 1e-2 * np.ptp(values, axis=0) + 1e-6 * np.abs(values[0])).any(1)).any():
        index = np.flatnonzero(is_repeat)[differs.argmax()]
        raise ValueError(
            f"Rows {run.rows[index]} and {run.rows[index + 1]} hold different {what} at time "
            f"{run.times[index]:g} of run {run.number:g}. Give each run its own number, in a "
            "last column of X."
        )
    return np.r_[~is_repeat, True]


def at_steps(places: Array, values: Array, steps: Array, is_input: bool = False) -> Array:
    """Interpolate `values` from increasing `places` to `steps`, holding them past the ends.

    Inputs may jump or have corners, so they get a spline that does not ring.
    """
    steps = np.clip(steps, places[0], places[-1])
    nearest = np.rint(np.interp(steps, places, np.arange(len(places)))).astype(int)
    if not values.size or np.abs(places[nearest] - steps).max() < 1e-3:
        return values[nearest]
    if is_input and len(places) > 2:
        return Akima1DInterpolator(places, values, method="makima")(steps)
    return make_interp_spline(places, values, min(3, len(places) - 1), check_finite=False)(steps)
