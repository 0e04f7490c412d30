"""The estimator of a neural field."""

import math
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import RegressorMixin
from sklearn.utils import Bunch, Tags

from sklrom._core.bounds import check_bounds, check_within, keep_band_within, representable
from sklrom._core.checks import check_integer, check_number, check_option, draw_seed
from sklrom._core.coordinates import Array, check_coordinates
from sklrom._core.grouping import split_runs
from sklrom._core.memory import check_fits
from sklrom._core.scoring import check_sample_weight
from sklrom._core.state import Versioned, all_or_nothing
from sklrom._training._checkpoint import find_slots
from sklrom._training._loop import Plan, check_device
from sklrom._training._net import raise_interrupt
from sklrom._training._soap import SOAP
from sklrom._training._user_callbacks import as_unused, check_callbacks
from sklrom.neural_field import _fitting, _warnings
from sklrom.neural_field._fitted import FittedField
from sklrom.neural_field._net import N_BATCHES, initialise, make_module
from sklrom.neural_field._points import (
    Fields,
    find_location,
    grid_points,
    sources_of,
)
from sklrom.neural_field._pool import fill_pool, measure_sizes, standardise
from sklrom.neural_field._scaling import Columns, Sizes
from sklrom.neural_field._scoring import pooled_r2

_N_PROBES = 512


class NeuralFieldRegressor(RegressorMixin, Versioned):
    """A net that maps position, time and parameters to the value of the field there.

    It is a whole model by itself. It suits features that move with several parameters, and runs
    that each have their own mesh. On smooth fields with few parameters POD is far more accurate.
    It cannot forecast: outside the training window it holds the field still, and warns.

    NaN or masked values are skipped wherever they are. Channels may have different units.

    Parameters
    ----------
    bounds : (low, high), or one such pair a channel, optional
        The values that the field can take; either may be None. Predictions and 95% bands stay
        within them.
    random_state : int, RandomState or None, default=None
    field_shape : tuple of int, optional
        The ``(n_channels, *grid)`` of flat rows, when `fit` has no `points`.
    width, depth : int, default=64 and 4
        The size and the number of the hidden layers.
    max_epochs : int, default=300
        An epoch is 50 batches, whatever the size of the data. The schedule is stretched to fit.
    batch_size : int, default=512
        The points of a batch.
    learning_rate : float, default=0.012
        The peak rate of SOAP, which warms up and then falls to zero.
    weight_decay : float, default=0.004
    validation_fraction : float in [0, 1), default=0.15
        The share of the runs that is held out for about half the epochs, to measure the error. Then
        the net trains on all. With 0 there are no expected errors and no error bars.
    extrapolation : {"warn", "raise", "allow"}, default="warn"
        What to do with times, parameters or points outside those of training.
    callbacks : list of skorch callbacks, optional
        They run in both halves of the training.
    checkpoint_dir : str or path, optional
        A folder for the state of unfinished training. The same `fit`, started again, resumes.
    device : str or torch.device, default="cpu"
        Where to train. The fitted net is on the CPU.
    verbose : bool, default=False
        Show a progress bar.

    Attributes
    ----------
    expected_errors_ : Bunch
        Relative errors over a run: ``reconstruction``, of the training runs; ``interpolation``, of
        runs that were held out, or NaN with under three runs; and ``forecast``, which is NaN.
    parameters_ : ndarray of shape (n_runs, n_parameters)
    time_range_ : (float, float)
    history_ : list of dict
        For each epoch: ``epoch``, ``train_loss``, ``valid_loss``, and the seconds ``dur``.
    best_epoch_ : int
    interrupted_ : bool
        Whether Ctrl-C ended the training.

    Examples
    --------
    >>> from sklrom import make_queries
    >>> X, x = make_queries([0.0, 0.5, 1.0], [1.0, 2.0, 3.0, 4.0]), np.linspace(0, 1, 20)
    >>> model = NeuralFieldRegressor(max_epochs=4, random_state=0)
    >>> model = model.fit(X, X[:, 1:] + X[:, :1] * x, points=x)
    >>> model.predict([[0.5, 2.5]], points=[[0.1], [0.7]]).shape
    (1, 2)
    """

    _derived = ("_fitted",)
    __metadata_request__fit = {"points": True}  # noqa: RUF012
    __metadata_request__predict = {"points": True}  # noqa: RUF012
    __metadata_request__score = {"points": True}  # noqa: RUF012

    def __init__(
        self,
        bounds: Any = None,
        random_state: Any = None,
        *,
        field_shape: tuple[int, ...] | None = None,
        width: int = 64,
        depth: int = 4,
        max_epochs: int = 300,
        batch_size: int = 512,
        learning_rate: float = 0.012,
        weight_decay: float = 0.004,
        validation_fraction: float = 0.15,
        extrapolation: str = "warn",
        callbacks: Any = None,
        checkpoint_dir: Any = None,
        device: Any = "cpu",
        verbose: bool = False,
    ) -> None:
        self.bounds = bounds
        self.random_state = random_state
        self.field_shape = field_shape
        self.width = width
        self.depth = depth
        self.max_epochs = max_epochs
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.weight_decay = weight_decay
        self.validation_fraction = validation_fraction
        self.extrapolation = extrapolation
        self.callbacks = callbacks
        self.checkpoint_dir = checkpoint_dir
        self.device = device
        self.verbose = verbose

    def fit(self, X: Any, y: Any, points: Any = None) -> Self:
        """Train the net.

        Ctrl-C leaves this estimator fitted with the best weights so far, sets `interrupted_`,
        and raises `KeyboardInterrupt` on, with the estimator as its ``estimator`` attribute.

        Parameters
        ----------
        X : array-like of shape (n_samples, 1 + n_parameters)
            Time, then the parameters. A steady sweep has one time.
        y : array-like of shape (n_samples, ...), or a sequence of snapshots that differ in size
            A snapshot has shape (n_points,) or (n_channels, n_points), or that of a grid. A memory
            map, HDF5 dataset or Dask array is read in batches, and sampled if it is large.
        points : array of shape (n_points, n_dims), PyVista mesh, or a sequence of them, optional
            Where the values lie, for all rows or for each. With a mesh they may lie on its points
            or its cells, and the net also gets the distance and direction of its boundary. By
            default they lie on the grid that their shape implies, spanning [0, 1] on each axis.
        """
        with all_or_nothing(self):
            self._fit(check_coordinates(X, self, reset=True), y, points)
        if self.interrupted_:
            raise_interrupt(self)
        _warnings.warn_if_poor(self.expected_errors_)
        return self

    def _plan(self) -> Plan:
        check_option("extrapolation", self.extrapolation, ["warn", "raise", "allow"])
        return Plan(
            SOAP,
            check_number("learning_rate", self.learning_rate, "(0, inf)"),
            check_number("weight_decay", self.weight_decay, "[0, inf)"),
            check_integer("max_epochs", self.max_epochs),
            N_BATCHES,
            None,
            check_callbacks(self.callbacks),
            check_device(self.device),
            bool(self.verbose),
        )

    def _fit(self, X: Array, y: Any, points: Any) -> None:
        plan, batch_size = self._plan(), check_integer("batch_size", self.batch_size)
        layers = check_integer("width", self.width), check_integer("depth", self.depth)
        fraction = check_number("validation_fraction", self.validation_fraction, "[0, 1)")
        fields = Fields(y, len(X))
        sources, owners = sources_of(
            grid_points(fields.grid(self.field_shape)) if points is None else points, len(X)
        )
        space, inputs = _fitting.measure_space(sources, find_location(fields, sources, owners))
        self._channel_shape = fields.channel_shape(len(inputs[owners[0]]))
        n_channels, is_shared = math.prod(self._channel_shape), len(sources) == 1
        self._bounds = None if self.bounds is None else check_bounds(self.bounds, n_channels)
        self._snapshot_shape = fields.row_shape(0) if is_shared else None
        self._dtype, self._is_masked = fields.first.dtype, fields.first.is_masked_array
        _warnings.warn_of_bad_runs(X, fields, is_shared, getattr(self, "feature_names_in_", None))

        slots = find_slots(self, lambda: [X, fields.fingerprint(), inputs, owners])
        seed = slots[0].state["seed"] if slots and slots[0].state else draw_seed(self.random_state)
        pool, summary = fill_pool(fields, inputs, owners, n_channels, seed)
        if self._bounds is not None:
            check_within(self._bounds, summary.least, summary.most)
        self.parameters_, runs = split_runs(X)
        has_values, rows = np.diff(pool.starts) > 0, Columns.of_rows(X)
        held_out = _fitting.hold_out(self.parameters_, runs, has_values, fraction)
        row_inputs, is_parameter = rows(X), (np.arange(X.shape[1]) > 0)[rows.half_widths > 0]
        is_seen = has_values & ~np.isin(np.arange(len(X)), np.concatenate([[-1], *held_out]))
        seen = [run for run, own in enumerate(runs) if is_seen[own].any()]
        sizes = Sizes.fit(self.parameters_[seen], measure_sizes(summary, [runs[i] for i in seen]))
        outputs = standardise(pool, summary, of_rows := sizes(X[:, 1:]))

        # With one point and one row nothing varies, but a net needs an input.
        padded = row_inputs if pool.space.size or row_inputs.size else np.zeros((len(X), 1))
        architecture = (pool.space.shape[1] + padded.shape[1], *layers, n_channels)
        initialise(module := make_module(*architecture), seed)
        trainer = _fitting.Trainer(
            pool, padded.astype(np.float32), of_rows, outputs, plan, batch_size, seed
        )
        outcome, evidence = trainer.fit(module, held_out, slots)
        self.history_, self.best_epoch_ = outcome.history, outcome.best_epoch
        self.interrupted_, self.time_range_ = (
            outcome.interrupted,
            (float(rows.low[0]), float(rows.high[0])),
        )
        self._expected_errors = {
            "reconstruction": trainer.test(
                module, [runs[i] for i in seen[:: 1 + len(seen) // 8]]
            ).error,
            "interpolation": evidence.error if evidence and len(runs) > 2 else np.nan,
            "forecast": np.nan,
        }
        self._mask = summary.mask if is_shared else None
        self._state = {
            "architecture": architecture,
            "weights": {name: value.numpy() for name, value in module.state_dict().items()},
            "space": tuple(space),
            "rows": tuple(rows),
            "outputs": tuple(outputs),
            "sizes": sizes.state,
            "variance": evidence and evidence.variance,
            "gap": _fitting.usual_gap(
                np.c_[np.zeros(len(X)), row_inputs[:, is_parameter]], held_out
            ),
            "own_inputs": inputs[0] if is_shared else None,
            "probe_inputs": pool.space[
                np.random.default_rng(seed).integers(len(pool.space), size=_N_PROBES)
            ],
        }
        self._derive()
        for slot in [] if self.interrupted_ else reversed(slots):
            slot.path.unlink(missing_ok=True)

    def _derive(self) -> None:
        if hasattr(self, "_state"):
            bounds = None if self._bounds is None else representable(self._bounds, self._dtype)
            self._fitted = FittedField(self._state, self.parameters_, bounds)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        state["callbacks"] = as_unused(state["callbacks"])
        return state

    @property
    def expected_errors_(self) -> Bunch:
        """The relative errors of the field that `fit` expects."""
        self._check_fitted()
        return Bunch(**self._expected_errors)

    def _groups(
        self, X: Array, points: Any
    ) -> Iterator[tuple[NDArray[np.intp], Any, tuple[int, ...]]]:
        """Give the rows that share their points, those points' inputs, and a snapshot's shape."""
        policy = check_option("extrapolation", self.extrapolation, ["warn", "raise", "allow"])
        fitted, names = self._fitted, getattr(self, "feature_names_in_", None)
        _warnings.report(policy, _warnings.outside_runs(X, fitted, names))
        if points is None:
            if self._snapshot_shape is None:
                raise ValueError(
                    "Each run in fit had its own points, so pass points: a mesh or an array for "
                    "all rows, or one for each. A search hands them to score only after "
                    "sklearn.set_config(enable_metadata_routing=True), and with scoring=None."
                )
            yield np.arange(len(X)), fitted.own_inputs, self._snapshot_shape
            return
        sources, owners = sources_of(points, len(X))
        for owner, source in enumerate(sources):
            found, inputs = fitted.space.inputs(source)
            _warnings.report(policy, _warnings.outside_box(found, fitted))
            yield np.flatnonzero(owners == owner), inputs, (*self._channel_shape, len(inputs))

    def _evaluate(
        self, X: Array, inputs: Any, shape: tuple[int, ...], return_std: bool, mask: Any
    ) -> Any:
        size = (1 + return_std, len(X), self._fitted.n_channels, len(inputs))
        check_fits(
            math.prod(size) * self._dtype.itemsize,
            f"A result of {len(X)} snapshots of shape {shape}",
            "Ask for fewer rows at a time.",
        )
        results = np.empty(size, self._dtype)
        self._fitted.evaluate(X, inputs, *results)
        if return_std and self._bounds is not None:
            keep_band_within(self._bounds, *results)
        if mask is not None:
            results.reshape(*size[:2], -1)[:, :, mask] = np.nan
        results = results.reshape(*size[:2], *shape)
        return np.ma.masked_array(results, np.isnan(results)) if self._is_masked else results

    def predict(self, X: Any, points: Any = None, return_std: bool = False) -> Any:
        """Predict fields.

        Parameters
        ----------
        X : array-like of shape (n_samples, 1 + n_parameters)
        points : array of shape (n_points, n_dims), PyVista mesh, or a sequence of them, optional
            Where to predict, for all rows or for each; by default at the training points. There,
            cells stay missing if every training snapshot lacked just those.
        return_std : bool, default=False
            Also give the standard deviation of each value's error, from the held-out runs.

        Returns
        -------
        y : ndarray of shape (n_samples, ...), or a list of snapshots if they differ in size
            With `points`, a snapshot has shape (n_points,) or (n_channels, n_points).
        std : as `y`
            Only with `return_std`.
        """
        self._check_fitted()
        X = check_coordinates(X, self)
        if return_std and not self._fitted.has_error_bars:
            raise ValueError(
                "return_std=True needs held-out runs or snapshots, and this model had none. Fit it "
                "with validation_fraction above 0, on three runs or nine snapshots at least."
            )
        mask, groups = self._mask if points is None else None, list(self._groups(X, points))
        parts = [self._evaluate(X[rows], a, b, return_std, mask) for rows, a, b in groups]
        results = parts[0]
        if len(groups) > 1:
            order = np.argsort(np.concatenate([rows for rows, *_ in groups]))
            lists = [
                [row for part in parts for row in part[which]] for which in range(len(results))
            ]
            results = [[snapshots[row] for row in order] for snapshots in lists]
            if len({shape for *_, shape in groups}) == 1:
                results = list(map(np.ma.stack if self._is_masked else np.stack, results))
        return tuple(results) if return_std else results[0]

    def score(self, X: Any, y: Any, sample_weight: Any = None, points: Any = None) -> float:
        """Give R² pooled over all values that `y` has, at its `points`, as in `predict`."""
        self._check_fitted()
        X = check_coordinates(X, self)
        fields, weights = Fields(y, len(X)), check_sample_weight(sample_weight, len(X))
        groups = list(self._groups(X, points))
        inputs = {row: own for rows, own, _ in groups for row in rows.tolist()}
        predicted = (self._fitted.evaluate(X[[row]], inputs[row])[0] for row in range(len(X)))
        return pooled_r2(fields, predicted, weights, is_shared=len(groups) == 1)

    def __sklrom_field__(self) -> FittedField:
        """Give other folders their view of this model, through `FittedModel.field`."""
        return self._fitted

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_state")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags
