"""The estimator that learns one map for all runs."""

import warnings
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.utils import Bunch, Tags
from sklearn.utils.validation import check_is_fitted

from sklrom._core.checks import check_flag, check_integer, check_number
from sklrom._core.coordinates import Array, check_coordinates, read_latent
from sklrom._core.memory import check_fits
from sklrom._core.scoring import PooledScoreMixin, relative_errors
from sklrom._core.snapshots import Snapshots
from sklrom._core.state import Versioned, all_or_nothing
from sklrom.operators._inputs import STRAY, even_inputs, warn_if_outside
from sklrom.operators._map import Map, Run, simulate_runs
from sklrom.operators._rows import Rows, at_steps, distinct, split_rows
from sklrom.operators._scales import Frame, Range, scale_parameters
from sklrom.operators._search import Search, Wishes
from sklrom.operators._starts import Starts
from sklrom.operators._terms import Terms

# A single run gives up its last quarter, which must hold two steps.
_FEWEST_STEPS = 8
# Held-out states that are saved, for a pipeline to decode into its expected errors.
_N_KEPT = 64
# In widths of the trained range: a state this far out has diverged.
_DIVERGED = 50.0


class OperatorRegressor(PooledScoreMixin, Versioned):
    """Learn one model of the dynamics of all runs, to drive with new inputs or from a new state.

    The state one step ahead is a polynomial in the state and the inputs, linear in their delays,
    with coefficients that are smooth in the parameters. With ``degree=1`` that is higher-order DMD
    with control. Whatever is "auto" is chosen by simulating runs that are held out, or the last
    quarter of a single run. Use it as the last step of a :class:`ROMPipeline`, or alone for a few
    outputs.

    A row of `X` is time, any parameters, the inputs, and last a run number, as
    :func:`stack_trajectories` and :func:`make_queries` make it when they are given `inputs`.
    `score` starts each run from its first row of `y`.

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

    Attributes
    ----------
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
    ) -> None:
        self.n_inputs = n_inputs
        self.degree = degree
        self.n_delay = n_delay
        self.alpha = alpha
        self.refine = refine

    def _wishes(self) -> Wishes:
        alpha = check_number("alpha", self.alpha, "[0, inf)", ["auto"])
        wishes = (
            check_integer("n_delay", self.n_delay, also=["auto"]),
            check_integer("degree", self.degree, also=["auto"]),
            alpha if alpha == "auto" else alpha**0.5,
            check_flag("refine", self.refine, ["auto"]),
        )
        return Wishes(*(None if wish == "auto" else wish for wish in wishes))

    def fit(self, X: Any, y: Any) -> Self:
        """Learn the dynamics.

        Parameters
        ----------
        X : array-like of shape (n_samples, 1 + n_parameters + n_inputs + 1)
            Rows may come in any order, and runs may differ in length and step.
        y : array-like of shape (n_samples, ...)
        """
        wishes, n_inputs = self._wishes(), check_integer("n_inputs", self.n_inputs, 0)
        with all_or_nothing(self):
            X = check_coordinates(X, self, reset=True)
            latent, self._target_shape = read_latent(X, y)
            self._dtype = latent.dtype
            rounding = 1e-6 if self._dtype == np.float32 else 1e-10
            runs = self._even_runs(split_rows(X, n_inputs), latent.astype(float), wishes, rounding)
            search = Search(runs, Frame(*self._frame).sizes, wishes, 10 * rounding)
            found, trial = search.best()
            self._map: tuple[Any, ...] = (tuple(found.terms), found.weights, found.start_up)
            self._starter, self._stood_still, self._restarts = None, found.starter is None, True
            if found.terms.n_delay > 1:
                self._starter = (found.starter or search.starter(trial)).weights
                self._restarts = search.restart_error(trial) < max(STRAY, 5 * trial.error)
            self.degree_, self.n_delay_ = found.terms.degree, found.terms.n_delay
            self.alpha_, self.eigenvalues_ = float(trial.ridge**2), found.eigenvalues()
            self._keep_evidence(search.held_out, trial.paths)
        return self

    def _even_runs(self, runs: list[Rows], y: Array, wishes: Wishes, rounding: float) -> list[Run]:
        """Measure the runs, and give them scaled and at one step."""
        steps = np.concatenate([np.diff(run.times) for run in runs])
        fewest = max(_FEWEST_STEPS, 2 * (wishes.n_delay or 1) + 2)
        step = float(np.median(steps[steps > 0])) if steps.any() else np.inf
        lengths = [int(np.ptp(run.times) / step + 1.01) for run in runs]
        if min(lengths) < fewest:
            raise ValueError(
                f"Run {runs[int(np.argmin(lengths))].number:g} has {min(lengths)} sample(s) at the "
                f"usual step, and n_delay={self.n_delay!r} needs {fewest}. Leave it out, or check "
                "that the last column of X is the run number."
            )
        # Rounding of the times averages out over a whole run.
        spans = np.array([np.ptp(run.times) for run in runs])
        counts = np.rint(spans / step)
        is_even = np.abs(spans / step - counts).max() < 0.2
        self.time_step_ = step = float(spans.sum() / counts.sum()) if is_even else step
        check_fits(
            8 * 4 * sum(lengths) * min(y.shape) * (wishes.n_delay or 1),
            f"A model of {y.shape[1]:,} outputs",
            "Compress them first: put a reducer such as PODTransformer before this step.",
        )
        self._n_inputs = runs[0].inputs.shape[1]
        frame, inputs = Frame.of(y, rounding), Range.of(np.vstack([run.inputs for run in runs]))
        known = Range.of(np.array([run.parameters for run in runs]))
        self._frame, self._inputs, self._parameters = tuple(frame), tuple(inputs), tuple(known)
        self._starts: tuple[Any, ...] = tuple(Starts.of(runs, y))
        self._first_range = tuple(Range.of(frame(y[[run.rows[0] for run in runs]])))
        even = []
        for run, length in zip(runs, lengths, strict=True):
            kept = distinct(run, np.hstack([y[run.rows], run.inputs]), step, "snapshots or inputs")
            places, grid = (run.times[kept] - run.times[0]) / step, np.arange(float(length))
            states = at_steps(places, frame(y[run.rows[kept]]), grid)
            driven = at_steps(places, inputs(run.inputs[kept]), grid, is_input=True)
            even.append(Run(states, driven, scale_parameters(known, run.parameters)))
        return even

    def _keep_evidence(self, runs: list[Run], paths: list[Array]) -> None:
        frame = Frame(*self._frame)
        truth = frame.undo(np.vstack([run.states[run.first + 1 :] for run in runs]))
        simulated = frame.undo(np.vstack(paths))
        is_late = np.concatenate([np.arange(len(path)) >= 3 * len(path) // 4 for path in paths])
        errors = relative_errors(truth, simulated)
        self._expected_errors = (float(errors.mean()), float(errors[is_late].mean()))
        rows = np.linspace(0, len(truth) - 1, _N_KEPT).round().astype(int)
        self._evidence = (truth[rows], simulated[rows], is_late[rows])

    @property
    def expected_errors_(self) -> Bunch:
        self._check_fitted()
        interpolation, forecast = self._expected_errors
        return Bunch(reconstruction=0.0, interpolation=interpolation, forecast=forecast)

    def _query(self, run: Rows, state: Array) -> Run:
        size = self._map[1].shape[2] + (self.n_delay_ + 1) * self._n_inputs
        inputs = even_inputs(run, Range(*self._inputs), self.time_step_, size)
        parameters = scale_parameters(Range(*self._parameters), run.parameters)
        return Run(Frame(*self._frame)(state[None]), inputs, parameters)

    def _map_from(self, query: Run) -> Map:
        """The map, with the way of taking its first steps that suits the start of `query`."""
        found, firsts = Map(Terms(*self._map[0]), *self._map[1:]), Range(*self._first_range)
        is_usual = (np.abs(query.states[0] - np.clip(query.states[0], *firsts)) < STRAY).all()
        if self._starter is None or (is_usual and self._stood_still):
            return found
        if not is_usual and not self._restarts:
            warnings.warn(
                f"This model needs n_delay={self.n_delay_} successive states, so one that differs "
                "from the training runs' first does not fix what follows. Start as they did, or "
                "give y more outputs.",
                stacklevel=4,
            )
        terms, no_nudges = found.terms._replace(n_delay=1), found.start_up[:0]
        return found._replace(starter=Map(terms, self._starter, no_nudges))

    def predict(self, X: Any, initial: Any = None) -> NDArray[Any]:
        """Step each run through its rows, from its first time.

        Parameters
        ----------
        X : array-like of shape (n_samples, 1 + n_parameters + n_inputs + 1)
            Rows may come in any order, and at any steps.
        initial : array-like of shape (n_runs, ...), optional
            The state of each run at its first time, in the order of the run numbers; or one state
            for all. By default, the training runs' first state, interpolated across parameters.

        Returns
        -------
        y : ndarray of shape (n_samples, ...)

        Raises
        ------
        OverflowError
            If a simulation diverges.
        """
        self._check_fitted()
        X = check_coordinates(X, self)
        runs, frame = split_rows(X, self._n_inputs), Frame(*self._frame)
        warn_if_outside(runs, Range(*self._inputs))
        states = Starts(*self._starts).states(runs, initial, self._target_shape, self.time_step_)
        queries = [self._query(run, state) for run, state in zip(runs, states, strict=True)]
        y = np.empty((len(X), states.shape[1]))
        reach = max(np.abs(part).max(initial=1) for query in queries for part in query[:2])
        paths = simulate_runs(
            [(self._map_from(query), query) for query in queries], 2 * _DIVERGED * reach
        )
        for run, query, path in zip(runs, queries, paths, strict=True):
            if (is_wild := np.abs(path).max(axis=1) > _DIVERGED * reach).any():
                raise OverflowError(
                    f"Run {run.number:g} diverges at time "
                    f"{run.times[0] + (1 + is_wild.argmax()) * self.time_step_:g}. Keep its inputs "
                    "and initial state within those of training, train on runs that go there, or "
                    f"fit with a lower degree than {self.degree_} or a higher alpha than "
                    f"{self.alpha_:.2g}."
                )
            steps, path = (
                (run.times - run.times[0]) / self.time_step_,
                np.vstack([query.states, path]),
            )
            y[run.rows] = frame.undo(at_steps(np.arange(len(path), dtype=float), path, steps))
        return y.astype(self._dtype, copy=False).reshape(-1, *self._target_shape)

    def _predict_for_scoring(self, X: Any, y: Any) -> Any:
        true = Snapshots(y, "y")
        return self.predict(X, true.read(first_rows(self, X, len(true))))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "eigenvalues_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


def first_rows(model: OperatorRegressor, X: Any, n_snapshots: int) -> NDArray[np.intp]:
    """Give the row at which each run of `X` begins, in the order that `initial` takes."""
    check_is_fitted(model)
    X = check_coordinates(X, model)
    if len(X) != n_snapshots:
        raise ValueError(f"X has {len(X)} rows and y has {n_snapshots}. Give one snapshot a row.")
    return np.array([run.rows[0] for run in split_rows(X, model._n_inputs)])


def held_out_evidence(model: OperatorRegressor) -> tuple[Array, Array, NDArray[np.bool_]]:
    """Give some held-out states, their simulations, and which are late in their run."""
    return model._evidence


def check_before_training(model: OperatorRegressor, X: Array) -> None:
    """Refuse wrong settings, or rows of another layout, before a reducer has been trained."""
    model._wishes()
    split_rows(X, check_integer("n_inputs", model.n_inputs, 0))
