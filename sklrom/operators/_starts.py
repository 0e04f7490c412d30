"""The states from which runs start: as the training runs did, or as the user says."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from sklrom._core.coordinates import Array
from sklrom._core.linalg import thin_svd
from sklrom.dynamics import HODMDRegressor
from sklrom.interpolation import ParametricInterpolator
from sklrom.interpolation._fitted import FittedRuns
from sklrom.interpolation._interpolator import fitted_runs
from sklrom.operators._rows import Rows

# Each direction in which a start may err costs a simulation.
_MOST_DIRECTIONS = 4


def _strongest(vectors: Array) -> Array:
    """Give the principal directions of `vectors`, lengthened to make up for the weaker ones."""
    if not vectors.any():
        return vectors[:0]
    _, sizes, axes = thin_svd(vectors)
    kept = sizes[:_MOST_DIRECTIONS]
    return (kept * np.linalg.norm(sizes) / np.linalg.norm(kept))[:, None] * axes[: len(kept)]


def _interpolate(runs: list[Rows], y: Array) -> tuple[ParametricInterpolator, Array]:
    """Give a model of the first states, and how far each lies from those of the same parameters."""
    points, labels = np.unique([[0, *run.parameters] for run in runs], axis=0, return_inverse=True)
    firsts, labels = y[[run.rows[0] for run in runs]], labels.ravel()
    means = np.array([firsts[labels == label].mean(axis=0) for label in range(len(points))])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The runs at parameters")
        model = ParametricInterpolator(HODMDRegressor(1), align="none").fit(points, means)
    return model, firsts - means[labels]


def _at_time_zero(points: Array) -> Array:
    return np.column_stack([np.zeros(len(points)), points])


def _differ(apart: Array, y: Array) -> bool:
    return bool(np.linalg.norm(apart, axis=1).max() > 1e-3 * np.sqrt(y.var(axis=0).sum()))


def start_error(runs: list[Rows], y: Array) -> float:
    """How far the first states of every second run are from those that the others give."""
    firsts = y[[run.rows[0] for run in runs]]
    if not _differ(firsts - firsts[0], y):
        return 0.0
    held_out = runs[1:-1:2]
    if not held_out:  # Then the best that can be said is how well the runs themselves are met.
        return float(np.linalg.norm(_interpolate(runs, y)[1]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model, _ = _interpolate([*runs[:-1:2], runs[-1]], y)
        points = np.array([run.parameters for run in held_out])
        return float(np.linalg.norm(model.predict(_at_time_zero(points)) - firsts[1:-1:2]))


def check_initial(initial: Any, n_runs: int, shape: tuple[int, ...]) -> Array:
    """Give a flat state for each run, from the user's states of this `shape`."""
    states: Array = np.ma.filled(np.ma.asarray(initial, float), np.nan)
    size = int(np.prod(shape))
    is_one_a_run = states.shape[:1] == (n_runs,) and states.size == n_runs * size
    if states.size != size and not is_one_a_run:
        raise ValueError(
            f"initial has shape {states.shape}, but X has {n_runs} run(s). Pass shape "
            f"{(n_runs, *shape)}, with a state for each run."
        )
    if not np.isfinite(states).all():
        raise ValueError("initial contains NaN or infinity. Pass a finite state for each run.")
    return np.resize(states, (n_runs, size))


class Starts(NamedTuple):
    """How the training runs began."""

    #: Gives their first state at any parameters.
    model: ParametricInterpolator
    #: Whether runs with the same parameters began in different states.
    differ: bool
    #: The earliest and the latest first time.
    times: tuple[float, float]
    #: Vectors whose outer products sum to the covariance of those differences.
    scatter: Array | None = None

    @classmethod
    def of(cls, runs: list[Rows], y: Array) -> "Starts":
        """Measure the first rows of `runs`."""
        model, apart = _interpolate(runs, y)
        times, differ = [run.times[0] for run in runs], _differ(apart, y)
        scatter = _strongest(apart / np.sqrt(len(runs) - 1)) if differ else None
        return cls(model, differ, (min(times), max(times)), scatter)

    def states(self, points: Array) -> Array:
        """Give a flat state for each row of parameters, and warn of any beyond the trained ones."""
        return self.model.predict(_at_time_zero(points))

    @property
    def runs(self) -> FittedRuns:
        """The first states, as runs of one step."""
        runs = fitted_runs(self.model)
        assert runs is not None
        return runs

    def deviations(self, points: Array) -> list[Array]:
        """For each of `states`, a few vectors whose outer products nearly sum to its covariance."""
        found = []
        for _, vectors in self.runs.deviations(_at_time_zero(points)):
            vectors = vectors if self.scatter is None else np.vstack([vectors, self.scatter])
            found.append(_strongest(vectors))
        return found

    def warn_if_unlike(self, first_times: Array, slack: float) -> None:
        """Warn if runs that begin at `first_times` cannot be taken to start as in training."""
        first, last = self.times
        if self.differ:
            problem = "The training runs began in different states. Runs start from their mean"
        elif ((first_times < first - slack) | (first_times > last + slack)).any():
            problem = f"A run starts from the training runs' state of time {first:g}"
        else:
            return
        warnings.warn(f"{problem}, at its first row. Pass initial=, a state a run.", stacklevel=4)
