"""A neural field, which can be read at the sensors without making whole fields."""

import numpy as np

from sklrom._core.coordinates import Array
from sklrom.calibration._model import LASTING_SHARE, Gauge, Indices, Model, OwnError


class NeuralModel(Model):
    """Its latent vector is the row of `X` itself, which the net decodes at any cells."""

    def probe(self, row: Array) -> None:
        super().probe(row)
        self._latent_shape = row.shape
        # Training was in single precision, and so is the prediction of many cells.
        self.epsilon = float(np.finfo(np.float32).eps)

    def latent(self, X: Array) -> Array:
        return X

    def _read(self, X: Array, cells: Indices, count: int) -> Array:
        """Give the values of `cells`, and with a `count` of two also their standard deviations."""
        field = self.parts.field
        channels, points = np.divmod(cells, len(field.own_inputs))
        points, places = np.unique(points, return_inverse=True)
        results = np.empty((count, len(X), field.n_channels, len(points)))
        field.evaluate(X, field.own_inputs[points], *results)
        return results[:, :, channels, places]

    def decode(self, latent: Array, cells: Indices) -> Array:
        return self._read(latent, cells, 1)[0]

    def own_error(self, gauge: Gauge, X: Array) -> OwnError | None:
        if not self.parts.field.has_error_bars:
            return None
        variance = np.square(self._read(X, gauge.cells, 2)[1])
        return OwnError(variance, LASTING_SHARE * variance)
