"""All that other folders need of a fitted interpolator."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from sklrom._coordinates import Array
from sklrom._memory import row_batches
from sklrom.interpolation._blend import Blend
from sklrom.interpolation._scheme import Axes, Recipe


class FittedRuns:
    """The runs and their blend. It takes checked rows of `X`, and gives flat float64 rows."""

    def __init__(self, blend: Blend, probe_times: Array) -> None:
        self._blend, self._runs = blend, blend.runs
        blend.runs.scheme(blend.runs.everyone, blend.recipe)  # It may refuse these runs.
        self.parameters = blend.runs.parameters
        #: The first and last training times, and some that are spread as they all are.
        self.window, self.probe_times = blend.runs.window, probe_times

    def predict(self, X: Array) -> Array:
        """Predict from all runs."""
        return self._blend.predict(X)

    def predict_without(self, X: Array, run: int) -> Array:
        """Predict from all runs but one."""
        return self._blend.predict(X, np.delete(self._runs.everyone, run))

    def predict_crudely(self, X: Array) -> Array:
        """Predict by a scheme of another order, whose difference shows where runs are too few."""
        recipe = self._blend.recipe
        kernel = "cubic" if "linear" in (recipe.method, recipe.kernel) else "linear"
        return self._blend.predict(X, recipe=Recipe("rbf", kernel, log_axes=recipe.log_axes))

    def is_outside(self, X: Array) -> NDArray[np.bool_]:
        """Which rows lie outside the parameters of the runs that serve their time."""
        return self._runs.is_outside(X, self._blend.recipe)

    def distances(self, points: Array) -> Array:
        """The distance of each point from the nearest run, in ranges of the parameters."""
        axes = Axes(self.parameters, self._blend.recipe.log_axes)
        known = axes(self.parameters)
        return np.array([np.linalg.norm(known - at, axis=1).min() for at in axes(points)])

    def deviations(self, X: Array) -> Iterator[tuple[int, Array]]:
        """Give each row's number, and vectors whose outer products sum to its covariance."""
        runs = self._runs
        if (method := self._blend.recipe.method) != "gp":
            raise ValueError(
                f"return_std=True needs method='gp', but this model uses {method!r}. "
                "Set method='gp' on the ParametricInterpolator, and fit again."
            )
        for batch in row_batches(len(X), 64 * len(runs) * runs.n_outputs):
            vectors: list[list[Array]] = [[] for _ in X[batch]]
            for rows, some, recipe, values in self._blend.members(X[batch]):
                scheme = runs.scheme(some, recipe)
                if scheme.process is None:
                    raise ValueError(
                        f"return_std=True needs two runs or more, but only one covers time "
                        f"{X[batch][rows[0], 0]:g}. Add a run that reaches that time."
                    )
                spread = scheme.process.spread(scheme.axes(X[batch][rows, 1:]))
                for row, size, at_time in zip(rows, spread, values, strict=True):
                    vectors[row].append(size * scheme.process.directions(at_time))
            yield from enumerate(map(np.vstack, vectors), batch.start)
