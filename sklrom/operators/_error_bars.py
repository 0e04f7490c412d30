"""The errors of a simulation, in two parts that are both measured by holding runs out.

One is how far the simulation depends on which runs were fitted. The maps of the folds simulate the
query too, and their spread is the jackknife's estimate of that variance, which grows where the
query is unlike the training runs. The other is what no such map can fit. It is taken from the
errors of the held-out simulations, at the states, inputs, parameters and steps most like the query.
"""

from typing import NamedTuple

import numpy as np

from sklrom._core.coordinates import Array
from sklrom.operators._map import Map, simulate_runs
from sklrom.operators._runs import Run
from sklrom.operators._search import Trial
from sklrom.operators._training import Training

# The held-out steps that are kept, the share of them that a query averages, and the leading
# variables by which they are compared.
_N_KEPT, _NEAR_SHARE, _N_COMPARED = 512, 1 / 8, 8
# These two were set on validation runs of eleven systems. The jackknife overstates a variance. And
# a held-out error holds both parts, so it counts only up to this many times the error of the same
# run when it is fitted.
_JACKKNIFE_SHARE, _MOST_OVER_FITTED = 0.7, 1.6


def _features(run: Run, path: Array, scales: Array, horizon: int) -> Array:
    """Give what the error may depend on, at each step of the simulation `path` of `run`."""
    age = np.minimum(np.arange(1, len(path) + 1) / horizon, 1)
    parameters = np.tile(run.parameters[0], (len(path), 1))
    inputs = run.inputs[run.first + 1 :][: len(path)]
    return np.column_stack([path[:, : len(scales)] * scales, parameters, inputs, 2 * age])


def _growth(misses: list[Array]) -> float:
    """The power of time, from 0 to 1, that leads from the second quarter's errors to the last's."""
    squares = [[np.square(part).sum() for part in np.array_split(own, 4)] for own in misses]
    _, early, _, late = np.sum(squares, axis=0) + 1e-300
    return float(np.clip((np.log(late) - np.log(early)) / 2 / np.log(7 / 3), 0, 1))


def _persistence(misses: list[Array]) -> float:
    """The correlation of successive errors, or 0 if chance could explain it."""
    shared = sum(np.vdot(own[1:], own[:-1]) for own in misses)
    correlation = float(shared / (sum(np.vdot(own, own) for own in misses) or 1.0))
    return correlation if correlation > 3 / np.sqrt(sum(map(len, misses))) else 0.0


class ErrorBars(NamedTuple):
    """What the held-out simulations showed. It holds only arrays and built-in values."""

    #: For each fold: the weights, the start-up, and the starter's weights or None.
    folds: list[tuple[Array, Array, Array | None]]
    #: Turns the folds' differences from their mean into deviations.
    jackknife: float
    #: For some held-out steps: what the error may depend on, and the error.
    features: Array
    errors: Array
    #: The weight of each leading variable among the features.
    scales: Array
    #: The most steps that were simulated, and the power of time by which errors grow after them.
    horizon: int
    growth: float
    #: The share of the errors' variance that lasts from one step to the next, as noise does not.
    persistence: float
    #: For each output, the part that is too small beside the others to be among the variables.
    dropped: Array

    @classmethod
    def measure(cls, training: Training, found: Map, trial: Trial) -> "ErrorBars":
        """Cross-validate the kind of map of `trial`, which gave `found` for all runs."""
        (folds, maps, n_runs), sizes = training.search.cross_validate(trial), training.frame.sizes
        pairs = [(own, run) for own, fold in zip(maps, folds, strict=True) for run in fold.held_out]
        paths, fitted = simulate_runs(pairs), simulate_runs([(found, run) for _, run in pairs])
        scales, horizon = sizes[:_N_COMPARED] / sizes.max(), max(map(len, paths))
        features, misses = [], []
        for (_, run), path, own in zip(pairs, paths, fitted, strict=True):
            truth = run.states[run.first + 1 :]
            held, seen = (np.linalg.norm((side - truth) * sizes) for side in (path, own))
            share = min(1.0, _MOST_OVER_FITTED * seen / held) if held else 1.0
            misses.append(share * (path - truth))
            features.append(_features(run, truth, scales, horizon))
        kept = np.random.default_rng(0).permutation(sum(map(len, paths)))[:_N_KEPT]
        # The jackknife that leaves out d of n runs multiplies the folds' variance by n / d - 1.
        factor = n_runs * len(folds) / len(pairs) - 1
        return cls(
            [(m.weights, m.start_up, m.starter and m.starter.weights) for m in maps],
            float(np.sqrt(_JACKKNIFE_SHARE * factor / len(folds))),
            np.vstack(features)[kept],
            np.vstack(misses)[kept],
            scales,
            horizon,
            _growth(weighted := [miss * sizes for miss in misses]),
            _persistence(weighted),
            training.dropped(),
        )

    def maps_like(self, found: Map) -> list[Map]:
        """Give the folds' maps, taking their first steps in the way that `found` does."""
        maps = []
        for weights, start_up, starter in self.folds:
            own = found._replace(weights=weights, start_up=start_up)
            maps.append(
                own if found.starter is None or starter is None else own.with_starter(starter)
            )
        return maps

    def spread(self, paths: list[Array]) -> list[Array]:
        """Give deviations of a whole simulation, from the `paths` of the folds' maps."""
        return [*self.jackknife * (paths - np.mean(paths, axis=0))] if paths else []

    @property
    def n_near(self) -> int:
        """How many held-out errors a query averages."""
        return min(len(self.errors), max(16, round(_NEAR_SHARE * len(self.errors))))

    def features_of(self, run: Run, path: Array) -> Array:
        """Give the features of each step of a simulation, whose `path` leaves out the start."""
        return _features(run, path, self.scales, self.horizon)

    def local(self, features: Array, steps: Array) -> Array:
        """Give deviations, of shape (n_rows, n_near, n_variables), for some `steps` of a run."""
        at = features[np.clip(np.rint(steps).astype(int) - 1, 0, len(features) - 1)]
        distances = np.square(self.features).sum(axis=1) - 2 * at @ self.features.T
        nearest = np.argpartition(distances, self.n_near - 1, axis=1)[:, : self.n_near]
        factors = np.clip(steps, 0, 1) * np.maximum(steps / self.horizon, 1) ** self.growth
        return self.errors[nearest] * (factors / np.sqrt(self.n_near))[:, None, None]
