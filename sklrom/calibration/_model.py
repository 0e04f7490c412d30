"""Any fitted model, seen as a function from times and parameters to the values of some cells."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from sklrom._core.coordinates import Array
from sklrom._core.memory import row_batches
from sklrom.pipeline import ROMPipeline
from sklrom.pipeline._fitted import FittedModel

Indices = NDArray[np.intp]

# A table costs one decoded field for each latent variable, and the smallest search about this many.
_MOST_LATENT_TO_TABULATE = 512


@contextmanager
def quietly() -> Iterator[None]:
    """Hide what a model says of trial parameters, which are not the answer."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def _unwrap(model: Any) -> Any:
    """Take off the containers that change neither `X` nor `y`."""
    if isinstance(model, FrozenEstimator):
        return _unwrap(model.estimator)
    if hasattr(model, "best_estimator_"):
        return _unwrap(model.best_estimator_)
    is_stock = isinstance(model, Pipeline) and not isinstance(model, ROMPipeline)
    if is_stock and all(step in (None, "passthrough") for _, step in model.steps[:-1]):
        return _unwrap(model[-1])
    return model


def _last_step(model: Any) -> Any:
    model = _unwrap(model)
    if isinstance(model, Pipeline):
        return _last_step(model[-1])
    return _last_step(model.regressor_) if isinstance(model, TransformedTargetRegressor) else model


def _take_apart(model: Any) -> FittedModel:
    model = _unwrap(model)
    if not isinstance(model, TransformedTargetRegressor):
        return FittedModel.of(model)
    inner = _take_apart(model.regressor_)

    def decode(latent: NDArray[Any]) -> Any:
        values = np.asarray(inner.decode(latent)[:])
        return model.transformer_.inverse_transform(values.reshape(len(latent), -1))

    return FittedModel(model, inner.regressor, decode) if inner.runs else FittedModel.of(model)


class Model:
    """A fitted estimator. Its methods take rows that begin with a time, even if it is steady."""

    def __init__(self, estimator: Any) -> None:
        if not hasattr(estimator, "predict"):
            raise TypeError(
                f"model is a {type(estimator).__name__}, which has no predict. Pass a fitted "
                "regressor whose X is time and parameters."
            )
        check_is_fitted(estimator)
        if hasattr(last := _last_step(estimator), "n_inputs"):
            raise TypeError(
                f"model ends in {type(last).__name__}, whose X holds inputs and a run number, but "
                "X must be only time and parameters. Pass a model that ends in a "
                "ParametricInterpolator, fitted on runs that share their inputs."
            )
        self._estimator, self.parts = estimator, _take_apart(estimator)
        self.runs = self.parts.runs
        self.n_columns: int | None = getattr(estimator, "n_features_in_", None)
        self._columns = getattr(estimator, "feature_names_in_", None)
        #: Whether the estimator's `X` begins with a time. The caller settles it without runs.
        self.has_time = self.runs.has_time if self.runs else True

    @property
    def names(self) -> list[str] | None:
        """The names of the parameters, if `X` had any."""
        return None if self._columns is None else list(self._columns[int(self.has_time) :])

    def _as_fitted(self, X: Array) -> Any:
        X = X if self.has_time else X[:, 1:]
        if self._columns is None or find_spec("pandas") is None:
            return X
        import pandas as pd

        return pd.DataFrame(X, columns=self._columns)

    def predict(self, X: Array) -> Any:
        """Predict as the user would, with the model's warnings."""
        return self._estimator.predict(self._as_fitted(X))

    def probe(self, row: Array) -> None:
        """Learn the shape, precision and missing cells of a snapshot, from one `row`."""
        if self.runs:  # A point of a run, since the model may refuse to extrapolate.
            row = np.r_[self.runs.times_of(0, 1), self.runs.parameters[0]]
        latent = self.parts.regressor.predict(self._as_fitted(row[None]))
        self._latent_shape = np.shape(latent)[1:]
        field = self._decode(np.ma.filled(latent, np.nan))
        self.shape, self.n_cells = field.shape[1:], field.size
        self.is_missing = ~np.isfinite(field.ravel())
        is_single = np.float32 in (field.dtype, np.asarray(latent).dtype)
        self.epsilon = float(np.finfo(np.float32 if is_single else np.float64).eps)

    def latent(self, X: Array) -> Array:
        """Predict flat latent rows, which are the fields of a model without a decoder."""
        if self.runs:
            return self.runs.predict(X)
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


class Gauge:
    """Reads some cells of a model. A linear decoder is tabulated there, so no field is made."""

    def __init__(self, model: Model, cells: Indices, typical: Array | None = None) -> None:
        """`typical` are rows of `X` on which to test whether the decoder is linear."""
        self.model, self.cells = model, cells
        self._table: tuple[Array, Array, Array] | None = None
        if typical is None or model.n_latent > min(_MOST_LATENT_TO_TABULATE, model.n_cells - 1):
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
