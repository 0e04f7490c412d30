"""From rows of `X` and `y` to the best map, and the two doubts about the data that it settles.

The last column of `X` may be a run number or a parameter, and the outputs may share a unit or not.
Where either is in doubt, a map is sought for both readings, and held-out runs decide.
"""

import warnings
from functools import cached_property

import numpy as np

from sklrom._core.coordinates import Array
from sklrom._core.memory import batch_bytes, check_fits
from sklrom._core.numbering import look_like_counts
from sklrom.operators._rows import Rows, distinct
from sklrom.operators._runs import Run, at_even_steps, split_at_gaps
from sklrom.operators._scales import Frame, Range, scale_parameters
from sklrom.operators._search import MARGIN, MOST_TERMS, Search, Trial, Wishes
from sklrom.operators._starts import start_error

# A single run gives up its last quarter, which must hold two steps.
_FEWEST_STEPS = 8
# The less usual reading of the data must lower the held-out error to this share.
_CLEAR_MARGIN = 0.5
# Of the range of the states: an error too small to cast doubt on what look like run numbers.
_NEGLIGIBLE = 1e-3


def usual_step(runs: list[Rows], n_delay: int | None) -> float:
    """Give the median step of the runs, and refuse any run that is too short for it."""
    steps = np.concatenate([np.diff(run.times) for run in runs])
    step = float(np.median(steps[steps > 0])) if steps.any() else np.inf
    if (is_usual := np.abs(steps / step - 1) < 0.2).any():  # Times may be rounded.
        step = float(steps[is_usual].mean())
    fewest, spans = max(_FEWEST_STEPS, 2 * (n_delay or 1) + 2), []
    for run in runs:
        times = np.unique(run.times)
        own = [np.ptp(times[rows]) for rows in split_at_gaps(times)]
        if (length := sum(int(span / step + 1.01) for span in own)) < fewest:
            raise ValueError(
                f"Run {run.number:g} has {length} sample(s) at the usual step, and "
                f"n_delay={n_delay or 'auto'!r} needs {fewest}. Leave it out, or check that X "
                "holds time, parameters, and if there are inputs, those and last a run number."
            )
        spans += own
    # Rounding of the times averages out over a whole run.
    counts = np.rint(np.divide(spans, step))
    is_even = np.abs(np.divide(spans, step) - counts).max() < 0.2
    return float(sum(spans) / counts.sum()) if is_even else step


def _check_memory(rows: list[Rows], y: Array, step: float, n_delay: int) -> None:
    spans = (run.times[part] for run in rows for part in split_at_gaps(run.times))
    n_steps, n_variables = sum(np.ptp(times) for times in spans) / step, min(y.shape)
    n_terms = max(MOST_TERMS, (n_variables + rows[0].inputs.shape[1]) * n_delay)
    # Copies of the data; the triangular factors; a map for each ridge and fold; and a batch.
    n_values = 6 * max(n_steps, len(y)) * y.shape[1] + 6 * (n_terms + n_variables) ** 2
    check_fits(
        8 * (n_values + 80 * n_terms * n_variables) + batch_bytes(),
        f"A model of {y.shape[1]:,} outputs and {n_steps:,.0f} steps",
        "Compress the outputs first: put a reducer such as PODTransformer before this step.",
    )


class Training:
    """The runs in the units of a map, and the search for it. `y` has flat rows."""

    def __init__(
        self, rows: list[Rows], y: Array, wishes: Wishes, rounding: float, units: Array | float = 1
    ) -> None:
        self.rows, self.y, self._wishes, self._rounding = rows, y, wishes, rounding
        self.step = step = usual_step(rows, wishes.n_delay)
        _check_memory(rows, y, step, wishes.n_delay or 1)
        self.frame = frame = Frame.of(y, rounding, units)
        self.inputs = Range.of(np.vstack([run.inputs for run in rows]))
        self.parameters = Range.of(np.array([run.parameters for run in rows]))
        runs = []
        for run in rows:
            kept = distinct(run, np.hstack([y[run.rows], run.inputs]), step, "snapshots or inputs")
            given = frame(y[run.rows[kept]]), self.inputs(run.inputs[kept])
            states, inputs, is_known = at_even_steps(run.times[kept], *given, step)
            point = scale_parameters(self.parameters, run.parameters)
            runs.append(Run(states, inputs, point, is_known=None if is_known.all() else is_known))
        if not any(len(run.usable_steps(wishes.n_delay or 1)) for run in runs):
            raise ValueError(
                f"No run has {(wishes.n_delay or 1) + 1} successive steps without a gap. Lower "
                "n_delay, or fill in the missing rows."
            )
        self.search = Search(runs, frame.sizes, wishes, 10 * rounding)

    @cached_property
    def trials(self) -> list[Trial]:
        """The kinds of map that were tried, with the best first."""
        return self.search.ranked()

    @property
    def error(self) -> float:
        """The held-out error of the best, or rounding if that is larger."""
        return max(self.trials[0].error, 10 * self._rounding)

    def with_rows(self, rows: list[Rows]) -> "Training":
        """Read the same data as other runs."""
        return Training(rows, self.y, self._wishes, self._rounding, self.frame.units)

    def dropped(self) -> Array:
        """The root mean square of what the variables of the map do not hold of each output."""
        return np.sqrt(np.square(self.y - self.frame.undo(self.frame(self.y))).mean(axis=0))

    def _output_errors(self) -> Array:
        """The root mean square of each output's held-out error."""
        missed = self.frame.undo_change(np.vstack(self.search.misses(self.trials[0].paths)))
        return np.hypot(np.sqrt(np.square(missed).mean(axis=0)), self.dropped())

    def in_best_units(self) -> "Training":
        """Give each output its own unit, if that predicts them clearly better, each by its size."""
        spreads = self.y.std(axis=0)
        varies = spreads > self._rounding * np.abs(self.y).max(axis=0)
        if varies.sum() < 2 or _are_principal_components(self.y):
            return self
        shared = self._output_errors()[varies]
        overall = max(np.linalg.norm(shared) / np.linalg.norm(spreads), 10 * self._rounding)
        shared /= spreads[varies]
        if _CLEAR_MARGIN * np.sqrt(np.mean(shared**2)) < overall:  # No output is neglected.
            return self
        units = np.where(varies, spreads, np.abs(self.y).max())
        for _ in range(2):
            other = Training(self.rows, self.y, self._wishes, self._rounding, units)
            own = other._output_errors() / np.where(varies, spreads, np.inf)
            if not (is_noise := own > MARGIN).any() or is_noise[varies].all():
                break
            # An output that is no better than its mean would hide all gains on the others, so it
            # weighs little, though enough to stay among the variables.
            units = np.where(is_noise, units / np.sqrt(self._rounding), units)
        counts = np.minimum(own[varies], shared) < MARGIN
        errors = [np.linalg.norm(side[counts]) for side in (own[varies], shared)]
        return other if errors[0] < _CLEAR_MARGIN * errors[1] else self


def _are_principal_components(y: Array) -> bool:
    """Whether the outputs are orthogonal, as POD makes them. Then their sizes are their weights."""
    for columns in (y, y - y.mean(axis=0)) if y.shape[1] < len(y) else ():
        norms = np.linalg.norm(columns, axis=0)
        excess = np.abs(columns.T @ columns - np.diag(norms**2))
        if (excess <= 1e-3 * np.outer(norms, norms) + 1e-6 * norms.max() * norms.min()).all():
            return True
    return False


def _is_parameter(numbered: Training, plain: Training, counts: bool) -> bool:
    """Whether the last column helps to predict held-out runs. If it `counts`, it must clearly."""
    trial = numbered.trials[0]
    if counts and trial.error < _NEGLIGIBLE:
        return False
    without = numbered.search.error_in_folds_of(plain.search, trial)
    if not counts:
        starts = [start_error(own.rows, own.y) for own in (plain, numbered)]
        return starts[0] < _CLEAR_MARGIN * starts[1] or plain.error < MARGIN * without
    # A few trials spare most numbered runs the second search.
    is_hopeful = plain.search.error_with_parameters(trial) < MARGIN * without
    return is_hopeful and plain.error < _CLEAR_MARGIN * without


def with_best_layout(numbered: Training) -> tuple[Training, bool]:
    """Take the last column of `X` for a parameter if held-out runs say so. Say if it stays."""
    numbers = np.array([run.number for run in numbered.rows])
    counts = look_like_counts(numbers)
    is_as_made = counts and numbers[0] == 0
    if len(numbers) <= 1 + is_as_made:  # No run could be held out to say otherwise.
        return numbered, True
    rows = [run._replace(parameters=np.r_[run.parameters, run.number]) for run in numbered.rows]
    plain = numbered.with_rows(rows)
    is_parameter = _is_parameter(numbered, plain, counts)
    if is_as_made if is_parameter else not counts:
        verdict = "a parameter: it helps" if is_parameter else "a run number: it does not help"
        warnings.warn(
            f"The last column of X, from {numbers[0]:g} to {numbers[-1]:g}, is taken for {verdict} "
            "to predict held-out runs. Say which it is with has_run_number=True or False.",
            stacklevel=3,
        )
    return (plain, False) if is_parameter else (numbered, True)
