"""A query's inputs: putting them on the model's steps, and warning where it cannot follow them."""

import warnings

import numpy as np

from sklrom._core.coordinates import Array
from sklrom.interpolation import ExtrapolationWarning
from sklrom.operators._rows import Rows, at_steps, distinct
from sklrom.operators._scales import Range

#: In widths of the trained range: how far a value may stray before it counts as outside.
STRAY = 0.05


def warn_if_outside(runs: list[Rows], known: Range) -> None:
    """Warn, once, of an input that leaves the `known` range."""
    for run in runs:
        if (excess := known.excess(run.inputs)).max(initial=0) > STRAY:
            row, column = np.unravel_index(excess.argmax(), excess.shape)
            warnings.warn(
                f"Input {column} is {run.inputs[row, column]:.6g} at time {run.times[row]:g} "
                f"of run {run.number:g}, outside the trained range [{known.low[column]:.6g}, "
                f"{known.high[column]:.6g}]. Train on inputs that reach as far.",
                ExtrapolationWarning,
                stacklevel=3,
            )
            return


def even_inputs(run: Rows, known: Range, step: float, n_steps: int) -> Array:
    """Give the scaled inputs from the run's first time, and after each of `n_steps` steps."""
    if not run.inputs.size:
        return np.empty((n_steps + 1, 0))
    kept = distinct(run, run.inputs, step, "inputs")
    places = (run.times[kept] - run.times[0]) / step
    given, grid = known(run.inputs[kept]), np.arange(n_steps + 1.0)
    inputs = at_steps(places, given, grid, is_input=True)
    if len(places) > places[-1] + 2:
        lost = at_steps(grid, inputs, places, is_input=True) - given
        if np.sqrt(np.mean(lost**2)) > 0.2:  # A tenth of the range.
            warnings.warn(
                f"The inputs of run {run.number:g} change faster than the model's step of "
                f"{step:g} can follow. Train on a shorter step.",
                ExtrapolationWarning,
                stacklevel=5,
            )
    return inputs
