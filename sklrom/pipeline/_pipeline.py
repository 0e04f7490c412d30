"""The pipeline whose transformers act on the target."""

import math
import warnings
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.pipeline import Pipeline
from sklearn.utils import Bunch
from sklearn.utils.validation import check_is_fitted

from sklrom._core.bounds import keep_band_within
from sklrom._core.coordinates import check_coordinates, check_targets
from sklrom._core.progress import stage
from sklrom._core.scoring import PooledScoreMixin
from sklrom._core.snapshots import LazyRows, Snapshots
from sklrom.dynamics import HODMDRegressor
from sklrom.dynamics._interface import time_model
from sklrom.interpolation._fitted import FittedRuns
from sklrom.interpolation._interpolator import fitted_runs
from sklrom.operators._regressor import OperatorRegressor, first_rows, held_out_evidence
from sklrom.pipeline import _steps
from sklrom.pipeline._accuracy import STAGES, AccuracyWarning, Assessment, Limits, as_html
from sklrom.pipeline._container import Container
from sklrom.pipeline._driven import simulated_deviations, warn_if_not_held
from sklrom.pipeline._training import Training
from sklrom.pipeline._uncertainty import Codec, ReducerError, bends, field_std, measure_reducer
from sklrom.reduction._base import fill_in_batches
from sklrom.reduction._scaler import FieldScaler
from sklrom.screening._bad_runs import bad_runs_message


class ROMPipeline(PooledScoreMixin, Container):
    """A reduced-order model: reduce the snapshots `y`, then regress what is left on `X`.

    `fit` works on copies of the steps, and keeps them in `steps_`. Indexing and `named_steps`
    give those copies once there are any; change settings through `set_params`.

    Parameters
    ----------
    steps : list of (name, estimator)
        Any invertible transformers of `y`, then a regressor, then optionally a
        :class:`ParametricInterpolator`, which takes that regressor as its estimator. A
        transformer whose `fit` takes `coordinates` is handed `X`. A step may be "passthrough",
        and a fitted transformer in a :class:`sklearn.frozen.FrozenEstimator` is used as it is.
    memory : str, path or joblib.Memory, optional
        A folder in which to cache fitted transformers, so that a search over later steps trains
        each autoencoder once a fold.
    verbose : bool, default=False
        Print each stage of `fit`, and every few seconds how far it has come.

    Attributes
    ----------
    steps_ : list of (name, estimator)
        The fitted steps. A regressor before an interpolator stays unfitted: its fitted copies,
        one a run, are the interpolator's ``estimators_``.
    expected_errors_ : Bunch
        Relative errors of the field over a run, estimated from the training data:
        ``reconstruction``, by the reducer alone; ``interpolation``, of the whole model between the
        runs; and ``forecast``, the same over a quarter of the window after its end. NaN where the
        data cannot tell. Where a stage is poor, or a run seems to have failed, `fit` or `predict`
        raises an :class:`AccuracyWarning`.

    Examples
    --------
    >>> from sklrom import HODMDRegressor, ParametricInterpolator, PODTransformer, make_queries
    >>> from sklrom.datasets import make_burgers
    >>> data = make_burgers()
    >>> rom = ROMPipeline([
    ...     ("pod", PODTransformer(n_latent=20)),
    ...     ("hodmd", HODMDRegressor(n_delay=4)),
    ...     ("interp", ParametricInterpolator()),
    ... ]).fit(data.X_train, data.y_train)
    >>> rom.predict(make_queries(times=[1.85], parameters=[290.8, 646.0])).shape
    (2, 128)
    """

    def __init__(
        self, steps: list[tuple[str, Any]], memory: Any = None, *, verbose: bool = False
    ) -> None:
        self.steps = steps
        self.memory = memory
        self.verbose = verbose

    def fit(self, X: Any, y: Any, **params: Any) -> Self:
        """Fit the transformers to `y` in turn, then the regressor to what they give.

        Parameters
        ----------
        X : array-like of shape (n_samples, 1 + n_parameters)
            Time, then the parameters.
        y : array-like of shape (n_samples, n_features) or (n_samples, n_channels, *grid)
            One snapshot a row. A memory map, HDF5 dataset or Dask array is read in batches.
        **params
            Arguments of a step's `fit`, as ``step__name``. ``step__validation_snapshots`` is
            given in the units of `y`, and passes through the steps before that one.
        """
        roles = _steps.check_roles(self.steps)
        options = _steps.options_by_step(params, [*roles.transformers, roles.regressors[-1]])
        memory, verbose = _steps.as_memory(self.memory), bool(self.verbose)
        self._warn_of_lost_settings()
        coordinates = check_coordinates(X)
        snapshots = check_targets(y, len(coordinates))
        with stage("checking the data", verbose):
            if message := bad_runs_message(coordinates, snapshots, getattr(X, "columns", None)):
                warnings.warn(message, AccuracyWarning, stacklevel=2)
            has_runs = _steps.check_early(*roles, coordinates, snapshots)
        training = Training(
            X, coordinates if has_runs else None, snapshots, options, memory, verbose
        )
        fitted, shapes, values = training.fit(roles)

        # The model is made whole on the side, so that a failure leaves this one as it was.
        model = ROMPipeline(self.steps, self.memory, verbose=self.verbose)
        latent, steps = Snapshots(values, "y"), [(n, fitted.get(n, step)) for n, step in self.steps]
        model._adopt(steps, shapes, latent, snapshots)
        with stage("estimating the errors", verbose):
            model._assess(latent.read(slice(None)).astype(float, copy=False), snapshots)
        self.__dict__.update(vars(model))
        return self

    def _adopt(self, steps: list[Any], shapes: list[Any], latent: Snapshots, y: Snapshots) -> None:
        self.steps_ = steps
        self._input_shapes, self._latent_shape = shapes, latent.row_shape
        self._snapshot_shape, self._dtype, self._masked = y.row_shape, y.dtype, y.is_masked_array
        self._reducer_error: tuple[Any, ...] | None = None
        self._limits: tuple[Any, ...] | None = None
        self._derive()

    def _assess(self, latent: NDArray[Any], snapshots: Snapshots) -> None:
        # A scaler's bounds bend the field, but not in a way that was learnt from the snapshots.
        n_skipped = sum(isinstance(step, FieldScaler) for _, step in self._roles.transformers[:1])
        is_curved = bends(lambda rows: self._decode(rows, n_skipped).reshape(len(rows), -1), latent)
        error = measure_reducer(self._codec(), latent, snapshots, is_curved)
        assessment = Assessment(self._codec(), latent, snapshots, error, self._cell_weights())
        errors, limits = assessment.of_runs(self._runs(), getattr(self._regressor, "align", ""))
        if isinstance(self._regressor, OperatorRegressor):
            errors.update(assessment.of_simulations(*held_out_evidence(self._regressor)))
        self._reducer_error, self._limits = tuple(error), limits and tuple(limits)
        self._expected_errors = dict(errors)

    @property
    def expected_errors_(self) -> Bunch:
        """The relative errors of the field that `fit` expects, by stage."""
        self._check_fitted()
        return Bunch(**self._expected_errors)

    def _runs(self) -> FittedRuns | None:
        """The regressor's runs, if it is one of sklrom's, and so has held some data out."""
        if isinstance(regressor := self._regressor, HODMDRegressor):
            size = math.prod(self._latent_shape)
            return FittedRuns.of_one(time_model(regressor), regressor.time_range_, size)
        return fitted_runs(regressor)

    def _scaler(self) -> FieldScaler | None:
        """The first step, if it is a scaler, and so knows the field's weights and bounds."""
        first = _steps.unwrap(self._roles.transformers[0][1]) if self._roles.transformers else None
        return first if isinstance(first, FieldScaler) else None

    def _cell_weights(self) -> NDArray[Any] | None:
        return getattr(self._scaler(), "weights_", None)

    def _codec(self) -> Codec:
        return Codec(
            lambda latent: self._decode(latent).reshape(len(latent), -1),
            lambda latent: self.encode(self.decode(latent)).reshape(len(latent), -1),
            math.prod(self._snapshot_shape),
        )

    def _migrate(self, state: dict[str, Any], version: int) -> None:
        if version == 1:
            state["verbose"] = False
        if version == 1 and "steps_" in state:
            state.update(_limits=None, _expected_errors=dict.fromkeys(STAGES, np.nan))

    def encode(self, y: Any) -> NDArray[Any]:
        """Pass snapshots through the transformers, to shape (n_samples, n_latent)."""
        self._check_fitted()
        snapshots = Snapshots(y, "y")
        is_series = (
            self._roles.transformers and not snapshots.row_shape and not self._snapshot_shape
        )
        values = snapshots.values[:, None] if is_series else snapshots.values
        return np.asarray(_steps.apply_all((step for _, step in self._roles.transformers), values))

    def _decode(self, latent: NDArray[Any], n_skipped: int = 0) -> NDArray[Any]:
        values = latent.reshape(-1, *self._latent_shape)
        steps = list(zip(self._roles.transformers, self._input_shapes, strict=True))
        for (_, step), shape in steps[n_skipped:][::-1]:
            values = _steps.invert(step, values, shape)
        return np.ma.getdata(values)

    def _decode_lazily(self, latent: NDArray[Any]) -> LazyRows:
        shape = (len(latent), *self._snapshot_shape)
        return LazyRows(lambda rows: self._decode(latent[rows]), shape, self._dtype)

    def decode(self, latent: Any) -> NDArray[Any]:
        """Pass latent vectors back through the transformers, a batch at a time."""
        self._check_fitted()
        latent = np.asarray(latent)
        if latent.ndim == 0 or math.prod(latent.shape[1:]) != math.prod(self._latent_shape):
            raise ValueError(
                f"latent has shape {latent.shape}, but each row must have shape "
                f"{self._latent_shape}. Pass what encode or predict_latent returns."
            )
        fields = fill_in_batches(
            lambda rows: self._decode(latent[rows]), len(latent), self._snapshot_shape, self._dtype
        )
        return np.ma.masked_array(fields, np.isnan(fields)) if self._masked else fields

    def _encode_initial(self, initial: Any, warn: bool = True) -> NDArray[Any]:
        if not isinstance(self._regressor, OperatorRegressor):
            raise ValueError(
                f"initial needs a last step of OperatorRegressor, but this model ends in a "
                f"{type(self._regressor).__name__}, whose runs all start as they did in training."
            )
        states = np.ma.stack(initial) if isinstance(initial, list | tuple) else initial
        is_one = np.shape(states) == self._snapshot_shape
        states = np.asanyarray(states)[None] if is_one else states
        latent = self.encode(states)
        if warn and self._reducer_error is not None and self._roles.transformers:
            error = ReducerError(*self._reducer_error)
            warn_if_not_held(states, latent, self._codec(), error, self._regressor)
        return latent

    def predict_latent(self, X: Any, initial: Any = None) -> NDArray[Any]:
        """Predict the latent vectors, of shape (n_samples, n_latent). See :meth:`predict`."""
        self._check_fitted()
        options = {} if initial is None else {"initial": self._encode_initial(initial)}
        latent = self._regressor.predict(X, **options).reshape(-1, *self._latent_shape)
        if self._limits is not None:
            Limits(*self._limits).warn(np.asarray(X, float), latent)
        return latent

    def predict(self, X: Any, return_std: bool = False, initial: Any = None) -> Any:
        """Predict fields.

        Parameters
        ----------
        X : array-like of shape (n_samples, 1 + n_parameters)
        return_std : bool, default=False
            Also give the standard deviation of each cell's error. It holds the errors of
            reconstruction, interpolation and forecast, and needs one of sklrom's regressors.
        initial : array-like of shape (n_runs, ...), optional
            For an :class:`OperatorRegressor`, the snapshot from which each run starts.

        Returns
        -------
        y : ndarray of shape (n_samples, ...)
            With the trailing shape, float type and missing cells of the training snapshots.
        std : ndarray shaped as `y`
            Only with `return_std`.
        """
        latent = self.predict_latent(X, initial)
        if not return_std:
            return self.decode(latent)
        runs, is_simulated = self._runs(), isinstance(self._regressor, OperatorRegressor)
        if self._reducer_error is None or not (runs or is_simulated):
            raise ValueError(
                "return_std=True needs a model that ends in a ParametricInterpolator, an "
                "HODMDRegressor or an OperatorRegressor. If this one does, it is a slice or was "
                "saved by an earlier release: fit it again."
            )
        fields, flat = self.decode(latent), latent.reshape(len(latent), -1).astype(float)
        if runs is None:
            start = None if initial is None else self._encode_initial(initial, warn=False)
            deviations = simulated_deviations(self._regressor, X, start)
        else:
            deviations = runs.deviations(runs.with_time(check_coordinates(X, self._regressor)))
        error = ReducerError(*self._reducer_error)
        std = field_std(self._codec(), flat, deviations, error, fields)
        if (bounds := getattr(self._scaler(), "bounds_", None)) is not None:
            keep_band_within(bounds, fields, std)
        return fields, std

    def _predict_for_scoring(self, X: Any, y: Any) -> Any:
        return self._decode_lazily(self.predict_latent(X, **started_from(self, X, y)))

    def __getitem__(self, index: Any) -> Any:
        """Give a step by name or position, or a slice of the steps.

        A slice of transformers alone is a stock `Pipeline`, which transforms snapshots.
        """
        steps = getattr(self, "steps_", self.steps)
        if not isinstance(index, slice):
            return self.named_steps[index] if isinstance(index, str) else steps[index][1]
        if index.step not in (None, 1):
            raise ValueError(f"A slice of a pipeline must have step 1, not {index.step}.")
        roles = _steps.find_roles(steps[index])
        if not roles.regressors:
            return Pipeline(steps[index], memory=self.memory)
        part = ROMPipeline(self.steps[index], self.memory, verbose=self.verbose)
        if hasattr(self, "steps_") and roles.regressors[-1][1] is self._regressor:
            n_dropped = len(self._input_shapes) - len(roles.transformers)
            part.__dict__.update(vars(self), steps=part.steps, steps_=steps[index])
            if n_dropped:
                part._input_shapes = self._input_shapes[n_dropped:]
                part._snapshot_shape = [*part._input_shapes, self._latent_shape][0]
                part._masked, part._reducer_error, part._limits = False, None, None
                part._expected_errors = dict.fromkeys(STAGES, np.nan)
            part._derive()
        return part

    @property
    def _repr_html_(self) -> Callable[[], str]:
        diagram = super()._repr_html_  # It is absent if diagrams are turned off.
        if not hasattr(self, "steps_"):
            return diagram
        return lambda: diagram() + as_html(self.expected_errors_, fitted_runs(self._regressor))

    def _repr_mimebundle_(self, **kwargs: Any) -> dict[str, str]:
        html = {"text/html": self._repr_html_()} if hasattr(self, "_repr_html_") else {}
        return {"text/plain": repr(self), **html}


def started_from(model: Any, X: Any, y: Any) -> dict[str, Any]:
    """The argument of `predict` that starts each run as `y` does, if the model takes one."""
    regressor = model
    if isinstance(model, ROMPipeline):
        check_is_fitted(model)
        regressor = model._regressor
    if y is None or not isinstance(regressor, OperatorRegressor):
        return {}
    snapshots = Snapshots(y, "y")
    if (rows := first_rows(regressor, X, len(snapshots))) is None:
        return {}
    return {"initial": snapshots.read(rows).reshape(-1, *snapshots.row_shape)}
