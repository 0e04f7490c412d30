"""A fitted model at work: from rows of `X` to states, and the warnings about them."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sklrom._core.coordinates import Array
from sklrom._core.memory import check_fits
from sklrom.interpolation import ExtrapolationWarning
from sklrom.operators._error_bars import ErrorBars
from sklrom.operators._inputs import STRAY, even_inputs, warn_if_outside
from sklrom.operators._map import Map, simulate_runs
from sklrom.operators._rows import Rows, at_steps, split_query
from sklrom.operators._runs import Run
from sklrom.operators._scales import Frame, Range, scale_parameters
from sklrom.operators._starts import Starts, check_initial

# In widths of the trained range: a state this far out has diverged.
DIVERGED_SIZE = 50.0
# In scaled variables, whose range is about 2: this far beyond those of training, a state is new.
_FAR = 0.5
# A cubic spline between the steps needs three of them, and has forgotten its end after a dozen.
_FEWEST_STEPS, _STEPS_PAST_THE_END = 3, 12
#: Of the variation of the states: how much of an initial one may be lost without a warning.
NEGLIGIBLE = 0.01


class Query(NamedTuple):
    """One run to simulate."""

    given: Rows
    #: Its first state as the user gave it, or None if it starts as the training runs did.
    initial: Array | None
    run: Run
    #: The map, with the way of taking its first steps that suits the start.
    found: Map
    #: The times of its rows, in steps from its start.
    steps: Array

    def asked_at(self, rows: NDArray[np.intp], steps: Array) -> "Query":
        """Give the same run, asked at other `rows` and increasing `steps` within its inputs."""
        last = int(np.ceil(steps[-1])) + _STEPS_PAST_THE_END
        run = self.run._replace(inputs=self.run.inputs[: last + 1])
        return self._replace(given=self.given._replace(rows=rows), run=run, steps=steps)

    def at_rows(self, path: Array) -> Array:
        """Give the values at its rows, from those at its start and after each step."""
        return at_steps(np.arange(len(path), dtype=float), path, self.steps)


def diverged_size(queries: list[Query]) -> float:
    """The size of a scaled state that has diverged."""
    parts = (part for query in queries for part in (query.run.states, query.run.inputs))
    return DIVERGED_SIZE * max(np.abs(part).max(initial=1) for part in parts)


class Simulator(NamedTuple):
    """All that other folders need of a fitted `OperatorRegressor`. States are flat float64 rows."""

    #: The map, with a starter if it has delays.
    found: Map
    #: The scaled first states of training, and whether the runs stood still before them.
    usual_starts: Range
    stood_still: bool
    #: Whether one state is enough to start from.
    restarts: bool
    frame: Frame
    inputs: Range
    parameters: Range
    step: float
    #: The first and last training times, and the error bars. A model from format 2 has neither.
    window: tuple[float, float] | None
    starts: Starts
    error_bars: ErrorBars | None
    is_numbered: bool
    state_shape: tuple[int, ...]
    dtype: Any
    #: The ridge penalty, for messages.
    alpha: float

    @property
    def n_inputs(self) -> int:
        """The number of inputs."""
        return len(self.inputs.low)

    def _is_usual(self, run: Run) -> bool:
        start = run.states[0]
        return bool((np.abs(start - np.clip(start, *self.usual_starts)) < STRAY).all())

    def query(self, given: Rows, state: Array, origin: float, is_given: bool) -> Query:
        """Start a run at the time `origin` from a `state`, which the user may have given."""
        steps = (given.times - origin) / self.step
        if steps[0] < -0.5:
            raise ValueError(
                f"X asks for time {given.times[0]:g}, but the runs start at {origin:g}, and a "
                "simulation only goes forwards. Ask for later times, or pass initial=."
            )
        # Later inputs are unknown, but without any, the steps may go on past the last row.
        beyond = 0 if self.n_inputs else _STEPS_PAST_THE_END
        n_steps = max(_FEWEST_STEPS, int(np.ceil(steps[-1] - 1e-3)) + beyond)
        size = self.found.weights.shape[2] + (self.found.terms.n_delay + 1) * self.n_inputs
        check_fits(24 * n_steps * size, f"A run of {n_steps:,} steps", "Check the unit of time.")
        inputs = even_inputs(given, self.inputs, self.step, n_steps)
        point = scale_parameters(self.parameters, given.parameters)
        run, found = Run(self.frame(state[None]), inputs, point), self.found
        if self.stood_still and self._is_usual(run):
            found = found._replace(starter=None)
        return Query(given, state if is_given else None, run, found, steps)

    def queries_of(self, runs: list[Rows], initial: Any, at_first_row: bool) -> list[Query]:
        """Start `runs` from `initial` or as in training: at their first rows, or when those did."""
        # This also warns of parameters outside the trained ones.
        states = self.starts.states(np.array([run.parameters for run in runs]))
        if initial is not None:
            states = check_initial(initial, len(runs), self.state_shape)
        origins = [run.times[0] if at_first_row else self.starts.times[0] for run in runs]
        starts = zip(runs, states, origins, strict=True)
        return [self.query(*start, is_given=initial is not None) for start in starts]

    def queries(self, X: Array, initial: Any) -> list[Query]:
        """Give the runs of the user's checked `X`."""
        runs = split_query(X, self.n_inputs, self.is_numbered, initial is not None)
        return self.queries_of(runs, initial, self.is_numbered or initial is not None)

    def warn(self, queries: list[Query]) -> None:
        """Warn of inputs and starts that the training runs cannot vouch for."""
        warn_if_outside([query.given for query in queries], self.inputs)
        if self.is_numbered and queries[0].initial is None:
            first_times = np.array([query.given.times[0] for query in queries])
            self.starts.warn_if_unlike(first_times, self.step / 2)
        if not self.restarts and not all(self._is_usual(query.run) for query in queries):
            warnings.warn(
                f"This model needs n_delay={self.found.terms.n_delay} successive states, so one "
                "that differs from the training runs' first does not fix what follows. Start as "
                "they did, or give y more outputs.",
                stacklevel=3,
            )
        for query in queries:
            if query.initial is None:
                return
            lost = (query.initial - self.frame.undo(query.run.states[0])) / self.frame.units
            if np.linalg.norm(lost) > NEGLIGIBLE * self.frame.sizes.max():
                warnings.warn(
                    f"The initial state of run {query.given.number:g} differs from the training "
                    "states in a direction in which those never varied, so the run starts without "
                    "that part. Train on runs that start from such states.",
                    ExtrapolationWarning,
                    stacklevel=3,
                )
                return

    def simulate(self, queries: list[Query]) -> list[Array]:
        """Give each run's scaled variables at its start and after each step. They may diverge."""
        reach, paths = diverged_size(queries), []
        results = simulate_runs([(query.found, query.run) for query in queries], 2 * reach)
        for query, result in zip(queries, results, strict=True):
            path, needed = np.vstack([query.run.states, result]), query.steps[-1] - 1e-3
            is_wild_later = np.abs(path[-1]).max() > reach
            paths.append(path[: max(2, int(np.ceil(needed)) + 1)] if is_wild_later else path)
        return paths

    def check_paths(self, queries: list[Query], paths: list[Array]) -> None:
        """Raise `OverflowError` if a run diverges, and warn if products are extrapolated."""
        reach = diverged_size(queries)
        for query, path in zip(queries, paths, strict=True):
            if (is_wild := np.abs(path).max(axis=1) > reach).any():
                time = self._time(query, is_wild.argmax())
                raise OverflowError(
                    f"Run {query.given.number:g} diverges at time {time:g}. Keep its inputs and "
                    "initial state within those of training, train on runs that go there, or fit "
                    f"with a lower degree than {self.found.terms.degree} or a higher alpha than "
                    f"{self.alpha:.2g}."
                )
        for query, path in zip(queries, paths, strict=True) if self.found.terms.degree > 1 else ():
            excess = (np.abs(path[: int(query.steps[-1]) + 1]) - self.frame.reach).max(axis=1)
            if (is_far := excess > _FAR).any():
                warnings.warn(
                    f"Run {query.given.number:g} is far outside the training states at time "
                    f"{self._time(query, is_far.argmax()):g}, where a nonlinear model and its "
                    "error bars mean little. Train on runs that go there, or change initial.",
                    ExtrapolationWarning,
                    stacklevel=3,
                )
                return

    def _time(self, query: Query, step: Any) -> float:
        return float(query.given.times[0] + (step - query.steps[0]) * self.step)

    def states(self, queries: list[Query], paths: list[Array]) -> Array:
        """Give the state at each row of the queries."""
        y = np.empty((sum(len(query.steps) for query in queries), len(self.frame.centre)))
        for query, path in zip(queries, paths, strict=True):
            y[query.given.rows] = self.frame.undo(query.at_rows(path))
        return y
