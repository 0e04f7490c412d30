"""The estimator that learns one map for all runs."""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.utils import Bunch, Tags
from sklearn.utils.validation import check_is_fitted

from sklrom._core.checks import check_flag, check_integer, check_number
from sklrom._core.coordinates import Array, check_coordinates, read_latent
from sklrom._core.scoring import PooledScoreMixin, relative_errors
from sklrom._core.snapshots import Snapshots
from sklrom._core.state import Versioned, all_or_nothing
from sklrom.operators._deviations import deviations, start_effects
from sklrom.operators._error_bars import ErrorBars
from sklrom.operators._inputs import STRAY
from sklrom.operators._map import Map
from sklrom.operators._rows import Rows, may_be_numbered, split_numbered, split_plain
from sklrom.operators._scales import Frame, Range
from sklrom.operators._search import Trial, Wishes
from sklrom.operators._simulator import Simulator
from sklrom.operators._starts import Starts
from sklrom.operators._terms import Terms
from sklrom.operators._training import Training, with_best_layout

# Held-out states that are saved, for a pipeline to decode into its expected errors.
_N_KEPT = 64


class OperatorRegressor(PooledScoreMixin, Versioned):
    """Learn one model of the dynamics of all runs, to drive with new inputs or from a new state.

    The state one step ahead is a polynomial in the state and the inputs, linear in their delays,
    with coefficients that are smooth in the parameters. With ``degree=1`` that is higher-order DMD
    with control. Whatever is "auto" is chosen by simulating runs that are held out, or the last
    quarter of a single run. Use it as the last step of a :class:`ROMPipeline`, or alone for a few
    outputs.

    A row of `X` is time, any parameters, the inputs, and last a run number, as
    :func:`stack_trajectories` and :func:`make_queries` make it when they are given `inputs`.
    `score` starts each such run from its first row of `y`. Without inputs, a row may also be just
    time and parameters, as for :class:`ParametricInterpolator`.

    Parameters
    ----------
    n_inputs : int, default=0
        How many columns before the run number are inputs, which vary in time.
    degree : int or "auto", default="auto"
        The degree of the polynomial. How many leading variables enter its products is chosen.
        For up to 8 variables, "auto" also tries a quadratic plus sines, which suits an autoencoder.
    n_delay : int or "auto", default="auto"
        How many successive steps make one state.
    alpha : float or "auto", default="auto"
        The ridge penalty on the mean squared error of a step, with all variables scaled to about
        the range from -1 to 1.
    refine : bool or "auto", default="auto"
        Whether to try refitting a model of up to 200 coefficients to whole simulated runs.
    has_run_number : bool or "auto", default="auto"
        Whether the last column of `X` is a run number, as it must be with inputs. Otherwise it is
        a parameter. Where both are possible, "auto" asks whether it helps to predict held-out runs.

    Attributes
    ----------
    has_run_number_ : bool
    degree_, n_delay_ : int
    alpha_ : float
    time_step_ : float
        The step of the model, which is the usual one in training.
    eigenvalues_ : complex ndarray
        Those of the model's linear part for one step, at the middle of the parameters.
    expected_errors_ : Bunch
        Mean relative errors of the held-out simulations: ``interpolation`` over all their steps,
        and ``forecast`` over their last quarter. ``reconstruction`` is 0.

    Examples
    --------
    >>> from scipy.signal import lfilter
    >>> from sklrom import make_queries, stack_trajectories
    >>> t, inputs = np.arange(40.0), np.random.default_rng(0).uniform(0, 2, (3, 40))
    >>> outputs = lfilter([0, 0.5], [1, -0.5], inputs)
    >>> model = OperatorRegressor(n_inputs=1).fit(*stack_trajectories(t, None, outputs, inputs))
    >>> model.predict(make_queries(t[:4], inputs=[np.ones(4)])).round(6).tolist()
    [0.0, 0.5, 0.75, 0.875]
    """

    def __init__(
        self,
        n_inputs: int = 0,
        *,
        degree: int | str = "auto",
        n_delay: int | str = "auto",
        alpha: float | str = "auto",
        refine: bool | str = "auto",
        has_run_number: bool | str = "auto",
    ) -> None:
        self.n_inputs = n_inputs
        self.degree = degree
        self.n_delay = n_delay
        self.alpha = alpha
        self.refine = refine
        self.has_run_number = has_run_number

    def _wishes(self) -> Wishes:
        alpha = check_number("alpha", self.alpha, "[0, inf)", ["auto"])
        wishes = (
            check_integer("n_delay", self.n_delay, also=["auto"]),
            check_integer("degree", self.degree, also=["auto"]),
            alpha if alpha == "auto" else alpha**0.5,
            check_flag("refine", self.refine, ["auto"]),
        )
        return Wishes(*(None if wish == "auto" else wish for wish in wishes))

    def _split(self, X: Array) -> tuple[list[Rows], bool | None]:
        """Give the runs, and whether they are numbered, or None if they only may be."""
        n_inputs = check_integer("n_inputs", self.n_inputs, 0)
        wish = check_flag("has_run_number", self.has_run_number, ["auto"])
        if n_inputs and not wish:
            raise ValueError(
                f"has_run_number=False, but with n_inputs={n_inputs} the last column of X must be "
                "a run number. Leave it at 'auto', and make X with stack_trajectories(inputs=...)."
            )
        if n_inputs or wish is True:
            return split_numbered(X, n_inputs), True
        if wish and may_be_numbered(X):
            return split_numbered(X, 0), None
        return split_plain(X), False

    def fit(self, X: Any, y: Any) -> Self:
        """Learn the dynamics.

        Parameters
        ----------
        X : array-like of shape (n_samples, 1 + n_parameters + n_inputs + 1)
            Without inputs, the run number may be left out. Rows may come in any order, and runs
            may differ in length and step, and have gaps.
        y : array-like of shape (n_samples, ...)
        """
        wishes = self._wishes()
        with all_or_nothing(self):
            X = check_coordinates(X, self, reset=True)
            latent, self._target_shape = read_latent(X, y)
            self._dtype = latent.dtype
            rounding = 1e-6 if self._dtype == np.float32 else 1e-10
            rows, is_numbered = self._split(X)
            training = Training(rows, latent.astype(float), wishes, rounding).in_best_units()
            if is_numbered is None:
                training, is_numbered = with_best_layout(training)
            self.has_run_number_ = is_numbered
            self._keep_scales(training)
            found, trial = training.search.finish(training.trials)
            self._keep_map(training, found, trial)
            self._keep_errors(training, found, trial)
        return self

    def _keep_scales(self, training: Training) -> None:
        rows, y, frame = training.rows, training.y, training.frame
        self.time_step_, self._n_inputs = training.step, rows[0].inputs.shape[1]
        self._frame: tuple[Any, ...] = tuple(frame)
        self._inputs, self._parameters = tuple(training.inputs), tuple(training.parameters)
        self._first_range = tuple(Range.of(frame(y[[run.rows[0] for run in rows]])))
        window = float(min(r.times[0] for r in rows)), float(max(r.times[-1] for r in rows))
        self._window: tuple[float, float] | None = window
        if not self.has_run_number_:  # Then time is one clock for all, and they start together.
            rows = [run for run in rows if run.times[0] <= window[0] + training.step / 2]
        self._starts: tuple[Any, ...] = tuple(Starts.of(rows, y))

    def _keep_map(self, training: Training, found: Map, trial: Trial) -> None:
        search = training.search
        self._map: tuple[Any, ...] = (tuple(found.terms), found.weights, found.start_up)
        self._starter, self._stood_still, self._restarts = None, found.starter is None, True
        if found.terms.n_delay > 1:
            self._starter = (found.starter or search.starter(trial)).weights
            self._restarts = search.restart_error(trial) < max(STRAY, 5 * trial.error)
        self.degree_, self.n_delay_ = found.terms.degree, found.terms.n_delay
        self.alpha_, self.eigenvalues_ = float(trial.ridge**2), found.eigenvalues()

    def _keep_errors(self, training: Training, found: Map, trial: Trial) -> None:
        search, frame, paths = training.search, training.frame, trial.paths
        bars = ErrorBars.measure(training, found, trial)
        self._error_bars: tuple[Any, ...] | None = tuple(bars)
        if not self.has_run_number_:  # Then a prediction has the error of its start too.
            moves = start_effects(self._simulator(), [len(path) for path in paths])
            paths = [path + move for path, move in zip(paths, moves, strict=True)]
        truth = frame.undo(np.vstack([run.states[run.first + 1 :] for run in search.held_out]))
        simulated = frame.undo(np.vstack(paths))
        is_late = np.concatenate([np.arange(len(path)) >= 3 * len(path) // 4 for path in paths])
        errors = relative_errors(truth, simulated)
        self._expected_errors = (float(errors.mean()), float(errors[is_late].mean()))
        rows = np.linspace(0, len(truth) - 1, _N_KEPT).round().astype(int)
        self._evidence = (truth[rows], simulated[rows], is_late[rows])

    def _migrate(self, state: dict[str, Any], version: int) -> None:
        if version < 3:
            state["has_run_number"] = "auto"
        if version < 3 and "_map" in state:
            state.update(has_run_number_=True, _error_bars=None, _window=None)

    @property
    def expected_errors_(self) -> Bunch:
        self._check_fitted()
        interpolation, forecast = self._expected_errors
        return Bunch(reconstruction=0.0, interpolation=interpolation, forecast=forecast)

    def _simulator(self) -> Simulator:
        found = Map(Terms(*self._map[0]), *self._map[1:])
        return Simulator(
            found=found if self._starter is None else found.with_starter(self._starter),
            usual_starts=Range(*self._first_range),
            stood_still=self._stood_still,
            restarts=self._restarts,
            frame=Frame(*self._frame),
            inputs=Range(*self._inputs),
            parameters=Range(*self._parameters),
            step=self.time_step_,
            window=self._window,
            starts=Starts(*self._starts),
            error_bars=None if self._error_bars is None else ErrorBars(*self._error_bars),
            is_numbered=self.has_run_number_,
            state_shape=self._target_shape,
            dtype=self._dtype,
            alpha=self.alpha_,
        )

    def predict(self, X: Any, initial: Any = None, return_std: bool = False) -> Any:
        """Step each run through its rows.

        A run starts at its first row. If it has neither a run number nor an `initial` state, it
        starts when the training runs did.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features_in_)
            Rows may come in any order, and at any steps.
        initial : array-like of shape (n_runs, ...), optional
            The state of each run at its first time, in the order of the run numbers, or without
            those as `X` first lists the runs; or one state for all. By default, the training runs'
            first state, interpolated across parameters.
        return_std : bool, default=False
            Also give the standard deviation of the error, from held-out simulations.

        Returns
        -------
        y : ndarray of shape (n_samples, ...)
        std : ndarray shaped as `y`
            Only with `return_std`.

        Raises
        ------
        OverflowError
            If a simulation diverges.
        """
        return_std = check_flag("return_std", return_std)
        self._check_fitted()
        X, simulator = check_coordinates(X, self), self._simulator()
        queries = simulator.queries(X, initial)
        simulator.warn(queries)
        paths = simulator.simulate(queries)
        simulator.check_paths(queries, paths)
        y = simulator.states(queries, paths).astype(self._dtype, copy=False)
        if not return_std:
            return y.reshape(-1, *self._target_shape)
        rounding = np.finfo(self._dtype).eps * (np.abs(y) + np.abs(simulator.frame.centre))
        std = np.empty_like(y)
        for found in deviations(simulator, queries, paths):
            std[found.rows] = np.hypot(np.linalg.norm(found.vectors, axis=1), rounding[found.rows])
        return y.reshape(-1, *self._target_shape), std.reshape(-1, *self._target_shape)

    def _predict_for_scoring(self, X: Any, y: Any) -> Any:
        true = Snapshots(y, "y")
        rows = first_rows(self, X, len(true))
        return self.predict(X, None if rows is None else true.read(rows))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "eigenvalues_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


def simulator_of(regressor: Any) -> Simulator | None:
    """Give all that other folders need of a fitted `regressor`, if it is an OperatorRegressor."""
    return regressor._simulator() if isinstance(regressor, OperatorRegressor) else None


def first_rows(model: OperatorRegressor, X: Any, n_snapshots: int) -> NDArray[np.intp] | None:
    """Give the row at which each numbered run begins. Other runs begin as those of training did."""
    check_is_fitted(model)
    X = check_coordinates(X, model)
    if len(X) != n_snapshots:
        raise ValueError(f"X has {len(X)} rows and y has {n_snapshots}. Give one snapshot a row.")
    if not model.has_run_number_:
        return None
    return np.array([run.rows[0] for run in split_numbered(X, model._n_inputs)])


def held_out_evidence(model: OperatorRegressor) -> tuple[Array, Array, NDArray[np.bool_]]:
    """Give some held-out states, their simulations, and which are late in their run."""
    return model._evidence


def check_before_training(model: OperatorRegressor, X: Array) -> None:
    """Refuse wrong settings, or rows of another layout, before a reducer has been trained."""
    model._wishes()
    model._split(X)
