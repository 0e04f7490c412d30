"""Many runs as one spline, so that a blend of them costs one evaluation."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.interpolate import BSpline

from sklrom._core.coordinates import Array
from sklrom.dynamics._interface import Expansion, TimeModel


class SplineStack(NamedTuple):
    """Runs that inside their window are splines on the same knots, some with modes added."""

    window: tuple[float, float]
    step: float
    knots: Array  # in steps
    degree: int
    coefficients: Array  # (n_runs, n_coefficients, n_latent)
    modes: dict[int, tuple[float, Expansion]]  # by run, with their scale

    @classmethod
    def of(cls, models: list[TimeModel]) -> "SplineStack | None":
        """Stack the runs, or give None if they are not all splines on the same knots."""
        forms = [form for model in models if (form := model.spline_form()) is not None]
        if len(forms) < len(models):
            return None
        first = forms[0]
        for form in forms:
            same_knots = np.array_equal(form.knots, first.knots)
            if not same_knots or (form.window, form.step) != (first.window, first.step):
                return None
        coefficients = np.stack([form.coefficients * form.scale for form in forms])
        modes = {run: (form.scale, form.modes) for run, form in enumerate(forms) if form.modes}
        return cls(first.window, first.step, first.knots, first.degree, coefficients, modes)

    def covers(self, times: Array) -> bool:
        """Whether all `times` are inside the window."""
        return bool(self.window[0] <= times.min() and times.max() <= self.window[1])

    def blend_apart(self, weights: Array, times: Array, runs: NDArray[np.intp]) -> Array:
        """Sum `runs`, each at its own `times` in the window. Each has a column of both arrays."""
        steps = np.clip((times - self.window[0]) / self.step, *self.knots[[0, -1]])
        parts = BSpline.design_matrix(steps.ravel(), self.knots, self.degree, extrapolate=True)
        shape, (n_runs, count, _) = (*times.shape, self.degree + 1), self.coefficients.shape
        entries = parts.data.reshape(shape) * weights[:, :, None]
        columns = parts.indices.reshape(shape) + count * runs[:, None]
        firsts = np.arange(len(times) + 1) * entries[0].size
        matrix = sparse.csr_array(
            (entries.ravel(), columns.ravel(), firsts), (len(times), n_runs * count)
        )
        values = matrix @ self.coefficients.reshape(n_runs * count, -1)
        for column, run in enumerate(runs) if self.modes else ():
            if run in self.modes:
                scale, expansion = self.modes[run]
                values += scale * weights[:, column, None] * expansion(steps[:, column])
        return values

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
