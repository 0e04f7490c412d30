"""Many runs as one spline, so that a blend of them costs one evaluation."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.interpolate import BSpline

from sklrom._core.coordinates import Array
from sklrom.dynamics._interface import Expansion, Side, SplineForm, TimeModel

Indices = NDArray[np.intp]


class SplineStack:
    """Runs that inside their window are splines on the same knots, some with modes added."""

    def __init__(self, forms: list[SplineForm]) -> None:
        self._forms, first = forms, forms[0]
        self.window, self._step = first.window, first.step
        self._knots, self._degree = first.knots, first.degree
        self._scales = np.array([form.scale for form in forms])
        # Of shape (n_runs, n_coefficients, n_latent).
        self._coefficients = np.array([form.coefficients for form in forms])
        self._coefficients *= self._scales[:, None, None]
        # Few B-splines overlap, so one spline with that many columns gives all that are not zero.
        columns = np.resize(np.eye(first.degree + 1), (len(first.coefficients), first.degree + 1))
        self._basis = BSpline.construct_fast(first.knots, columns, first.degree)
        self._has_modes = np.array([form.modes is not None for form in forms])
        #: Which runs go on after the window by modes, and not by a cycle.
        self.can_forecast = np.array([not form.after.is_cycle for form in forms])

    @classmethod
    def of(cls, models: list[TimeModel]) -> "SplineStack | None":
        """Stack the runs, or give None if they are not all splines on the same knots."""
        forms = [form for model in models if (form := model.spline_form()) is not None]
        if len(forms) < len(models):
            return None
        first = forms[0]
        for form in forms:
            same_knots = form.knots is first.knots or np.array_equal(form.knots, first.knots)
            if not same_knots or (form.window, form.step) != (first.window, first.step):
                return None
        return cls(forms)

    @cached_property
    def _modes(self) -> Expansion:
        none = Expansion.constant(np.zeros(self._coefficients.shape[2]))
        return Expansion.stack([form.modes or none for form in self._forms])

    @cached_property
    def _after(self) -> Side:
        return Side.stack([form.after for form in self._forms])

    def covers(self, times: Array) -> bool:
        """Whether all `times` are inside the window."""
        return bool(self.window[0] <= times.min() and times.max() <= self.window[1])

    def _steps(self, times: Array) -> Array:
        return np.clip((times - self.window[0]) / self._step, self._knots[0], self._knots[-1])

    def _sum_of_modes(self, weights: Array, steps: Array, runs: Indices) -> Array | float:
        """Sum the modes of `runs`, each of which has a column of `weights` and of `steps`."""
        if not len(used := np.flatnonzero(self._has_modes[runs] & weights.any(axis=0))):
            return 0.0
        modes = self._modes if len(used) == len(self._forms) else self._modes.take(runs[used])
        factors = (weights[:, used] * self._scales[runs[used]]).T[..., None]
        return modes.total(steps.T if steps.shape[1] == 1 else steps.T[used], factors)

    def _design(self, steps: Array, runs: Indices, weights: Array, n_rows: int) -> Array:
        """Weigh the splines of `runs` at `steps`, and sum them in order into `n_rows` rows."""
        (n_runs, count, _), order = self._coefficients.shape, self._degree + 1
        first = np.searchsorted(self._knots[order:-order], steps, "right")[..., None]
        columns = first + (np.arange(order) - first) % order + count * runs[:, None]
        entries, columns = (self._basis(steps) * weights[..., None]).ravel(), columns.ravel()
        firsts = np.arange(n_rows + 1) * (len(entries) // n_rows)
        matrix = sparse.csr_array((entries, columns, firsts), (n_rows, n_runs * count))
        return matrix @ self._coefficients.reshape(n_runs * count, -1)

    def blend_apart(self, weights: Array, times: Array, runs: Indices) -> Array:
        """Sum `runs`, each at its own `times` in the window. Each has a column of both arrays."""
        steps = self._steps(times)
        values = self._design(steps, runs, weights, len(times))
        return values + self._sum_of_modes(weights, steps, runs)

    def blend(self, weights: Array, times: Array) -> Array:
        """Give the sum of the runs, with one weight each, at `times`."""
        steps, degree = (times - self.window[0]) / self._step, self._degree
        # Only the coefficients near these times, of the runs that count, are combined.
        inner = self._knots[degree + 1 : -degree - 1]
        first, last = np.searchsorted(inner, (steps.min(), steps.max()))
        used = np.flatnonzero(weights)
        runs = slice(used[0], used[-1] + 1)
        block = self._coefficients[runs, first : last + degree + 1]
        blended = (weights[runs] @ block.reshape(len(block), -1)).reshape(block.shape[1:])
        knots = self._knots[first : last + 2 * degree + 2]
        values = BSpline.construct_fast(knots, blended, degree)(steps)
        return values + self._sum_of_modes(weights[None, used], steps[:, None], used)

    def forecast(self, times: Array, runs: Indices) -> Array:
        """Give `runs` that `can_forecast`, each at its column of `times` after the window."""
        steps = np.maximum((times.T - self.window[0]) / self._step, last := self._knots[-1])
        return self._after.take(runs)(steps, last) * self._scales[runs, None, None]

    def inside(self, times: Array, runs: Indices) -> Array:
        """Give `runs`, each at its column of `times`, or at the nearest end of the window."""
        steps = self._steps(times)
        values = self._design(steps, runs, np.ones(1), steps.size).reshape(*steps.shape, -1)
        values = values.swapaxes(0, 1)
        if self._has_modes[runs].any():
            values += self._modes.take(runs)(steps.T) * self._scales[runs, None, None]
        return values
