"""When a neural field should not be trusted."""

import warnings
from typing import Any

from sklearn.utils import Bunch

from sklrom._core.coordinates import Array, describe
from sklrom.interpolation import ExtrapolationWarning
from sklrom.neural_field._fitted import FittedField
from sklrom.neural_field._points import Fields
from sklrom.neural_field._scaling import Columns
from sklrom.pipeline._accuracy import LARGE_ERROR, AccuracyWarning
from sklrom.screening._bad_runs import bad_runs_message, peaks_of

# In the size of the box of all training points: a new shape may stick out this far.
_SLACK = 0.1


def warn_of_bad_runs(X: Array, fields: Fields, is_shared: bool, names: Any) -> None:
    """Warn of runs that failed. Only runs on one mesh can be compared value by value."""
    snapshots = (
        fields.first if (is_shared := is_shared and not fields.is_ragged) else peaks_of(fields)
    )
    if message := bad_runs_message(X, snapshots, names, is_shared):
        warnings.warn(message, AccuracyWarning, stacklevel=4)


def warn_if_poor(errors: Bunch) -> None:
    """Warn if the net is poor on its own runs, or on those that were held out."""
    if errors.reconstruction > LARGE_ERROR:
        message = (
            f"The net misses its own training runs by {errors.reconstruction:.0%}. Raise "
            "max_epochs or width. If the field oscillates many times, use a ROMPipeline."
        )
    elif errors.interpolation > LARGE_ERROR:
        message = (
            f"Interpolation is poor: expect an error of {errors.interpolation:.0%} between the "
            "runs. Add runs. If they drift out of step, use a ROMPipeline, which aligns them."
        )
    else:
        return
    warnings.warn(message, AccuracyWarning, stacklevel=3)


def outside_runs(X: Array, fitted: FittedField, names: Any) -> str | None:
    """Describe any rows outside the training window, or outside the runs' parameters."""
    start, end = fitted.rows.low[0], fitted.rows.high[0]
    slack = 1e-6 * (end - start) + 1e-7 * max(abs(start), abs(end))
    if end > start and (is_out := (X[:, 0] < start - slack) | (X[:, 0] > end + slack)).any():
        return (
            f"A neural field cannot forecast, and time {X[is_out.argmax(), 0]:.6g} is outside its "
            f"training window [{start:.6g}, {end:.6g}], so the field is held as it is at the "
            "nearer end. For forecasts, use a ROMPipeline."
        )
    if not (is_out := fitted.is_outside(X[:, 1:])).any():
        return None
    low, high, row = fitted.rows.low[1:], fitted.rows.high[1:], is_out.argmax()
    return (
        f"{is_out.sum()} of {len(X)} queries lie outside the parameters of the runs: row {row} is "
        f"at {describe(X[row, 1:], None if names is None else names[1:])}, and all runs span "
        f"{describe(low)} to {describe(high)}. Add a run near there."
    )


def outside_box(points: Array, fitted: FittedField) -> str | None:
    """Describe any of `points` that lie well outside those of training."""
    low, high, *_ = Columns(*fitted.space.columns)
    slack, count = _SLACK * (high - low).max(), fitted.space.n_dims
    if not (is_out := ((points < low - slack) | (points > high + slack)).any(axis=1)).any():
        return None
    return (
        f"{is_out.sum()} of {len(points)} points lie outside those in fit, such as "
        f"{describe(points[is_out.argmax(), :count])}, where those span {describe(low[:count])} to "
        f"{describe(high[:count])}. Check their units and origin."
    )


def report(policy: str, problem: str | None) -> None:
    """Warn of an extrapolation or refuse it, as the argument `extrapolation` says."""
    if problem is None or policy == "allow":
        return
    if policy == "raise":
        raise ValueError(f"{problem} Or set extrapolation='allow'.")
    warnings.warn(f"{problem} Or set extrapolation='allow'.", ExtrapolationWarning, stacklevel=4)
