"""Any fitted model, seen as a function from times and parameters to the values of some cells.

`Model` is all that the rest of this folder knows of an estimator. It needs only `predict`, and
uses three more things if the last step has them: ``parameters_``, a row for each training run;
``time_range_``; and ``predict(X, return_std=True)``. Its subclasses know more of their errors.
"""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sklrom._core.coordinates import Array
from sklrom._core.memory import row_batches
from sklrom.pipeline._fitted import FittedModel

Indices = NDArray[np.intp]

# A table costs one decoded field for each latent variable, and the smallest search about this many.
# More are no latent space, but a field that was at most scaled.
_MOST_LATENT = 512
# Errors that change slowly are asked for at this many times, and sensors are placed for this many.
_N_TIMES, _N_TYPICAL_TIMES = 16, 256
#: An error that lasts may be one of phase or of size, and at most one of the two looks like a
#: change of a parameter.
LASTING_SHARE = 0.5
#: Held-out runs may miss the direction of an error, so some of it counts whatever its shape. This
#: was set on validation trials of the first seven cases in docs/calibration.md.
STRAY_SHARE = 0.15


@contextmanager
def quietly() -> Iterator[None]:
    """Hide what a model says of trial parameters, which are not the answer."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def a_few(X: Array) -> Array:
    """Give some rows, spread over those of `X`."""
    return X[np.unique(np.linspace(0, len(X) - 1, _N_TIMES).round().astype(int))]


class OwnError(NamedTuple):
    """What a model knows of its error at some readings, the reducer's apart."""

    #: The variance of each reading's error, and the part that no number of readings averages out.
    variance: Array | float = 0.0
    lasting: Array | float = 0.0
    #: Errors of all readings that may come about together.
    histories: tuple[Array, ...] = ()
    #: As `lasting`, for errors like the `histories` but of unknown shape.
    stray: Array | float = 0.0


class Model:
    """A fitted estimator. Its methods take rows that begin with a time, even if it is steady."""

    def __init__(self, estimator: Any, parts: FittedModel) -> None:
        self._estimator, self.parts = estimator, parts
        self._columns = getattr(estimator, "feature_names_in_", None)
        self._n_columns: int | None = getattr(estimator, "n_features_in_", None)
        #: The first and last training times, if they are known.
        self.window: tuple[float, float] | None = parts.window
        #: Whether the estimator's `X` begins with a time. The caller settles it without a window.
        self.has_time = True
        #: The least and the greatest of each parameter in training, as two rows, if it is known.
        self.limits: Array | None = None
        points = getattr(parts.regressor, "parameters_", None)
        if isinstance(points, np.ndarray) and points.ndim == 2 and self._n_columns is not None:
            self.limits = np.array([points.min(axis=0), points.max(axis=0)])
            self.has_time = points.shape[1] < self._n_columns

    @property
    def n_parameters(self) -> int | None:
        """The number of parameters, if it is known."""
        if self.limits is not None:
            return self.limits.shape[1]
        return None if self._n_columns is None else self._n_columns - self.has_time

    @property
    def names(self) -> list[str] | None:
        """The names of the parameters, if `X` had any."""
        if self._columns is None:
            return None
        return list(self._columns[int(self.has_time) :][: self.n_parameters])

    def typical_times(self) -> Array | None:
        """Give times at which sensors may be read, if the model can tell."""
        return None if self.window is None else np.linspace(*self.window, _N_TYPICAL_TIMES)

    def check_times(self, times: Array) -> None:
        """Refuse times at which the model cannot be asked."""

    def _as_fitted(self, X: Array) -> Any:
        X = X if self.has_time else X[:, 1:]
        if self._columns is None or find_spec("pandas") is None:
            return X
        import pandas as pd

        return pd.DataFrame(X, columns=self._columns)

    def raise_warnings(self, X: Array) -> None:
        """Predict as the user would, for the model's warnings."""
        for rows in row_batches(len(X), 8 * self.n_cells):
            self._estimator.predict(self._as_fitted(X[rows]))

    def _one_latent(self, row: Array) -> Any:
        """Give a prediction of the regressor, in its own shape and type."""
        return self.parts.regressor.predict(self._as_fitted(row[None]))

    def probe(self, row: Array) -> None:
        """Learn the shape, precision and missing cells of a snapshot, from one `row`."""
        latent = self._one_latent(row)
        self._latent_shape = np.shape(latent)[1:]
        field = self._decode(np.ma.filled(latent, np.nan))
        self.shape, self.n_cells = field.shape[1:], field.size
        self.is_missing = ~np.isfinite(field.ravel())
        is_single = np.float32 in (field.dtype, np.asarray(latent).dtype)
        self.epsilon = float(np.finfo(np.float32 if is_single else np.float64).eps)

    def latent(self, X: Array) -> Array:
        """Predict flat latent rows, which are the fields of a model without a decoder."""
        values: Any = np.ma.asarray(self.parts.regressor.predict(self._as_fitted(X)), dtype=float)
        return np.ma.filled(values, np.nan).reshape(len(X), -1)

    def _decode(self, latent: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(self.parts.decode(latent.reshape(len(latent), *self._latent_shape))[:])

    def decode(self, latent: Array, cells: Indices) -> Array:
        """Give the values of `cells`, with no more than a batch of whole fields in memory."""
        values = np.empty((len(latent), len(cells)))
        for rows in row_batches(len(latent), 8 * self.n_cells):
            values[rows] = self._decode(latent[rows]).reshape(-1, self.n_cells)[:, cells]
        return values

    @property
    def n_latent(self) -> int:
        """The length of a flat latent row."""
        return math.prod(self._latent_shape)

    def _latent_std(self, X: Array) -> Array | None:
        """Give the regressor's error bars as flat rows, if it has any."""
        try:
            _, std = self.parts.regressor.predict(self._as_fitted(X), return_std=True)
        except (TypeError, ValueError):  # Containers pass the option on, so no signature tells.
            return None
        flat: Array = np.ma.filled(np.ma.asarray(std, float), 0).reshape(len(X), -1)
        return np.broadcast_to(np.nan_to_num(flat), (len(X), self.n_latent))

    def own_error(self, gauge: "Gauge", X: Array) -> OwnError | None:
        """Give the errors of the gauge's readings at `X`, or None if the model cannot tell."""
        variances = []
        for rows in row_batches(len(X), 32 * self.n_latent):
            if (std := self._latent_std(X[rows])) is None:
                return None
            latent = self.latent(X[rows])
            if self.parts.regressor is self.parts.model or self.n_latent > _MOST_LATENT:
                variances.append(np.square(gauge.response(latent, std)))  # Cell by cell.
            else:
                pairs = zip(latent, std, strict=True)
                variances.append(np.array([gauge.variance(at, np.diag(own)) for at, own in pairs]))
        variance = np.concatenate(variances)
        return OwnError(variance, LASTING_SHARE * variance)


class Gauge:
    """Reads some cells of a model. A linear decoder is tabulated there, so no field is made."""

    def __init__(self, model: Model, cells: Indices, typical: Array | None = None) -> None:
        """`typical` are rows of `X` on which to test whether the decoder is linear."""
        self.model, self.cells = model, cells
        self._table: tuple[Array, Array, Array] | None = None
        if typical is None or model.n_latent > min(_MOST_LATENT, model.n_cells - 1):
            return
        latent = model.latent(typical)
        centre, length = latent.mean(axis=0), np.abs(latent).max() or 1.0
        try:
            values = model.decode(centre + length * np.eye(len(centre) + 1, len(centre), -1), cells)
        except ValueError:  # A curved decoder may refuse vectors so far from its data.
            return
        slopes, true = (values[1:] - values[0]) / length, model.decode(latent, cells)
        misses = np.abs(values[0] + (latent - centre) @ slopes - true)
        # The sum over the latent variables gathers some dozens of roundings.
        if (misses <= 64 * model.epsilon * np.abs(true).max()).all():
            self._table = centre, values[0], slopes

    def decode(self, latent: Array) -> Array:
        """Give the cells' values for flat latent rows."""
        if self._table is None:
            return self.model.decode(latent, self.cells)
        centre, offset, slopes = self._table
        return offset + (latent - centre) @ slopes

    def response(self, latent: Array, change: Array) -> Array:
        """Give the change of the cells for a `change` of flat latent rows."""
        return (self.decode(latent + change) - self.decode(latent - change)) / 2

    def variance(self, latent: Array, deviations: Array) -> Array:
        """Give the variance of the cells when one latent vector moves by each of `deviations`."""
        return np.square(self.response(latent, deviations)).sum(axis=0)

    def read(self, X: Array, some: Indices | slice = slice(None)) -> Array:
        """Give the values of the cells, or `some` of them, at the rows of `X`."""
        batches = row_batches(len(X), 8 * max(4 * self.model.n_latent, len(self.cells)))
        values = np.concatenate([self.decode(self.model.latent(X[b]))[:, some] for b in batches])
        if not np.isfinite(values).all():
            row = X[np.isfinite(values).all(axis=1).argmin()]
            raise ValueError(
                f"model predicts NaN or infinity at time {row[0]:.6g} and parameters "
                f"{row[1:].tolist()}. Pass bounds and times within which it is finite."
            )
        return values
