"""All that model selection, metrics, calibration and plotting need of a fitted model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sklearn.utils.validation import check_is_fitted

from sklrom.interpolation._fitted import FittedRuns
from sklrom.interpolation._interpolator import fitted_runs
from sklrom.pipeline._pipeline import ROMPipeline
from sklrom.pipeline._uncertainty import ReducerError, field_std


class FittedModel(NamedTuple):
    """A fitted pipeline or regressor, taken apart."""

    #: The model itself, or the best one of a search.
    model: Any
    #: The step that predicts latent vectors.
    regressor: Any
    #: Turns latent vectors into fields, which it may compute only when they are read.
    decode: Callable[[NDArray[Any]], Any]

    @classmethod
    def of(cls, estimator: Any) -> "FittedModel":
        """Look into `estimator`, or into the best model of a search."""
        check_is_fitted(estimator)
        model = getattr(estimator, "best_estimator_", estimator)
        if isinstance(model, ROMPipeline):
            return cls(model, model._regressor, model._decode_lazily)
        return cls(model, model, np.asarray)

    @property
    def runs(self) -> FittedRuns | None:
        """The runs and their blend, if the regressor is a `ParametricInterpolator`."""
        return fitted_runs(self.regressor)

    @property
    def field(self) -> Any:
        """The `FittedField` of a `NeuralFieldRegressor`, or None. It imports no torch to tell."""
        view = getattr(self.model, "__sklrom_field__", None)
        return view and view()

    @property
    def window(self) -> tuple[float, float] | None:
        """The first and last training times, if the model knows them."""
        return self.runs.window if self.runs else getattr(self.regressor, "time_range_", None)

    def encode_initial(self, initial: Any) -> Any:
        """Give the regressor's `initial` for the model's, with the model's warnings about it."""
        is_pipeline = isinstance(self.model, ROMPipeline)
        return self.model._encode_initial(initial) if is_pipeline else initial

    def reducer_variance(self, latent: NDArray[Any]) -> NDArray[Any] | None:
        """The mean variance of each cell's reconstruction at flat `latent` rows, if it is known."""
        if not isinstance(self.model, ROMPipeline) or self.model._reducer_error is None:
            return None
        codec, error = self.model._codec(), ReducerError(*self.model._reducer_error)
        total = np.zeros(codec.n_cells)
        for rows in codec.batches(np.arange(len(latent))):
            some = latent[rows]
            certain = ((row, some[:0]) for row in range(len(some)))
            std = field_std(codec, some, certain, error, codec.decode(some))
            total += np.square(std, dtype=float).sum(axis=0)
        return total / len(latent)
