"""Many runs as one spline, so that a blend of them costs one evaluation."""

from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from sklrom._coordinates import Array
from sklrom.dynamics._dmd import Expansion


class SplineStack(NamedTuple):
    """Runs that inside their window are splines on the same knots, some with modes added."""

    window: tuple[float, float]
    step: float
    knots: Array  # in steps
    degree: int
    coefficients: Array  # (n_runs, n_coefficients, n_latent)
    modes: dict[int, tuple[float, Expansion]]  # by run, with their scale

    @classmethod
    def of(cls, models: list[Any]) -> "SplineStack | None":
        """Stack fitted `HODMDRegressor`s, or give None if they do not share a spline's knots."""
        first = models[0]
        for model in models:
            if model._correction is None or model.time_range_ != first.time_range_:
                return None
            same_knots = np.array_equal(model._correction[0], first._correction[0])
            if not same_knots or model.time_step_ != first.time_step_:
                return None
        knots, _, degree = first._correction
        coefficients = np.stack([model._correction[1] * model._scale for model in models])
        modes = {
            run: (model._scale, Expansion(*model._inside))
            for run, model in enumerate(models)
            if model._inside is not None
        }
        return cls(first.time_range_, first.time_step_, knots, degree, coefficients, modes)

    def covers(self, times: Array) -> bool:
        """Whether all `times` are inside the window."""
        return bool(self.window[0] <= times.min() and times.max() <= self.window[1])

    def blend(self, weights: Array, times: Array) -> Array:
        """Give the sum of the runs, with one weight each, at `times`."""
        steps, degree = (times - self.window[0]) / self.step, self.degree
        # Only the coefficients near these times, of the runs that count, are combined.
        first, last = np.searchsorted(
            self.knots[degree + 1 : -degree - 1], (steps.min(), steps.max())
        )
        used = np.flatnonzero(weights)
        runs = slice(used[0], used[-1] + 1)
        block = self.coefficients[runs, first : last + degree + 1]
        blended = (weights[runs] @ block.reshape(len(block), -1)).reshape(block.shape[1:])
        knots = self.knots[first : last + 2 * degree + 2]
        values = BSpline.construct_fast(knots, blended, degree)(steps)
        for run, (scale, expansion) in self.modes.items():
            if weights[run]:
                values += weights[run] * scale * expansion(steps)
        return values
