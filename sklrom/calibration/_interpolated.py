"""A model that blends its runs, and so knows its errors from those that it holds out."""

from typing import Any

import numpy as np

from sklrom._core.coordinates import Array
from sklrom.calibration._model import LASTING_SHARE, STRAY_SHARE, Gauge, Model, OwnError, a_few
from sklrom.interpolation._fitted import FittedRuns
from sklrom.pipeline._fitted import FittedModel


class InterpolatedModel(Model):
    """A model that ends in a `ParametricInterpolator`."""

    def __init__(self, estimator: Any, parts: FittedModel, runs: FittedRuns) -> None:
        super().__init__(estimator, parts)
        self._runs, self.has_time = runs, runs.has_time
        self.limits = np.array([runs.parameters.min(axis=0), runs.parameters.max(axis=0)])

    def typical_times(self) -> Array:
        return self._runs.probe_times

    def _one_latent(self, row: Array) -> Any:
        # A point of a run, since the model may refuse to extrapolate.
        return super()._one_latent(np.r_[self._runs.times_of(0, 1), self._runs.parameters[0]])

    def latent(self, X: Array) -> Array:
        return self._runs.predict(X)

    def own_error(self, gauge: Gauge, X: Array) -> OwnError:
        few, forecast = a_few(X), np.zeros((len(X), len(gauge.cells)))
        if (vectors := self._runs.time_deviations(few)).any():
            sizes = [gauge.variance(*pair) for pair in zip(self.latent(few), vectors, strict=True)]
            columns = [np.interp(X[:, 0], few[:, 0], own) for own in np.transpose(sizes)]
            forecast = np.column_stack(columns)
        latent = self.latent(X)
        held_out = [gauge.response(latent, error) for error in self._runs.error_histories(X)]
        between = sum(np.square(error).mean(axis=0) for error in held_out)
        return OwnError(
            variance=between + forecast,
            lasting=LASTING_SHARE * forecast,
            stray=STRAY_SHARE * between,
            histories=tuple(self._runs.margin * error for error in held_out),
        )
