"""The states from which runs start: as the training runs did, or as the user says."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from sklrom._core.coordinates import Array, make_queries
from sklrom.dynamics import HODMDRegressor
from sklrom.interpolation import ParametricInterpolator
from sklrom.operators._rows import Rows


class Starts(NamedTuple):
    """How the training runs began."""

    #: Gives their first state at any parameters.
    model: ParametricInterpolator
    #: Whether runs with the same parameters began in different states.
    differ: bool
    #: The earliest and the latest first time.
    times: tuple[float, float]

    @classmethod
    def of(cls, runs: list[Rows], y: Array) -> "Starts":
        """Measure the first rows of `runs`."""
        points, labels = np.unique([[0, *r.parameters] for r in runs], axis=0, return_inverse=True)
        firsts, labels = y[[run.rows[0] for run in runs]], labels.ravel()
        means = np.array([firsts[labels == label].mean(axis=0) for label in range(len(points))])
        apart = np.linalg.norm(firsts - means[labels], axis=1).max()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The runs at parameters")
            model = ParametricInterpolator(HODMDRegressor(1), align="none").fit(points, means)
        times = [run.times[0] for run in runs]
        differ = bool(apart > 1e-3 * np.sqrt(y.var(axis=0).sum()))
        return cls(model, differ, (min(times), max(times)))

    def states(self, runs: list[Rows], initial: Any, shape: tuple[int, ...], step: float) -> Array:
        """Give a flat state for each of `runs`. The user's states have this `shape`."""
        points = np.array([run.parameters for run in runs])
        # This also warns of parameters outside the trained ones.
        states = self.model.predict(make_queries(0, points if points.size else None))
        size = states.shape[1]
        if initial is None:
            self._warn_if_unlike_training(runs, step / 2)
            return np.resize(states, (len(runs), size))
        states = np.ma.filled(np.ma.asarray(initial, float), np.nan)
        is_one_a_run = states.shape[:1] == (len(runs),) and states.size == len(runs) * size
        if states.size != size and not is_one_a_run:
            raise ValueError(
                f"initial has shape {states.shape}, but X has {len(runs)} run(s). Pass shape "
                f"{(len(runs), *shape)}, in the order of the run numbers."
            )
        if not np.isfinite(states).all():
            raise ValueError("initial contains NaN or infinity. Pass a finite state for each run.")
        return np.resize(states, (len(runs), size))

    def _warn_if_unlike_training(self, runs: list[Rows], slack: float) -> None:
        first, last = self.times
        if self.differ:
            problem = "The training runs began in different states. Runs start from their mean"
        elif any(not first - slack <= run.times[0] <= last + slack for run in runs):
            problem = f"A run starts from the training runs' state of time {first:g}"
        else:
            return
        warnings.warn(f"{problem}, at its first row. Pass initial=, a state a run.", stacklevel=4)
