"""Each regressor of time and parameters as a formula, with the rows for which that holds."""

from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from sklrom._core.coordinates import Array
from sklrom.dynamics import HODMDRegressor
from sklrom.dynamics._interface import time_model
from sklrom.export._graph._loops import repeat
from sklrom.export._parts import Parts, refusal
from sklrom.interpolation._export._formula import Formula, formula_of, is_off_plane, parameter_box
from sklrom.interpolation._fitted import FittedRuns
from sklrom.operators._regressor import simulator_of
from sklrom.operators._simulator import Simulator
from sklrom.operators._stepper import SPLINE_REACH, Stepper, spline_weights
from sklrom.pipeline._fitted import FittedModel

# In ranges, and in the size of a parameter: what rounding to float32 may add to an end.
_SLACK, _ROUNDING = 1e-6, 1e-7
_NEGLIGIBLE_WEIGHT = 1e-8


class Domain(NamedTuple):
    """The rows that an exported model answers. Here they always begin with a time."""

    #: The least and the greatest of each column.
    box: Array
    #: The first and last training times, and the parameters of the runs.
    window: tuple[float, float]
    runs: Array
    #: Which parameters within the box break a relation that all runs obey.
    is_off_plane: Callable[[Array], Any] | None = None
    #: Whether the user's rows begin with a time too.
    has_time: bool = True
    #: The time step of a model that simulates.
    step: float | None = None

    @classmethod
    def of(cls, runs: FittedRuns, window: tuple[float, float], horizon: Any) -> "Domain":
        """The parameters of `runs`, from the start of the `window` to the `horizon`."""
        box = np.column_stack([[window[0], last_time(window, horizon)], parameter_box(runs)])
        return cls(box, window, runs.parameters, lambda p: is_off_plane(runs, p), runs.has_time)

    def contains(self, X: Array) -> Any:
        """The formula for which rows are answered."""
        (low, high), widths = self.box, np.ptp(self.box, axis=0)
        is_rounded = (np.arange(len(low)) > 0) | (widths == 0)
        slack = _SLACK * widths + _ROUNDING * np.abs(self.box).max(axis=0) * is_rounded
        is_inside = ((low - slack <= X) & (high + slack >= X)).all(axis=1)
        return is_inside & ~self.is_off_plane(X[:, 1:]) if self.is_off_plane else is_inside


def last_time(window: tuple[float, float], horizon: Any) -> float:
    """Check the argument `horizon`, and give the last time to export."""
    if horizon is None:
        return window[1]
    is_number = isinstance(horizon, Real) and not isinstance(horizon, bool)
    if not (is_number and window[1] - _SLACK * np.ptp(window) <= horizon < np.inf):
        raise ValueError(
            f"horizon={horizon!r} must be a finite time, no earlier than the last one in training, "
            f"which is {window[1]:.6g}. It is the last time to export, not a duration. Leave it "
            "out to export no forecast."
        )
    return max(float(horizon), window[1])


def _of_field(field: Any, horizon: Any, points: Any) -> tuple[Formula, Domain]:
    from sklrom.export._nets import apply_net

    window = float(field.rows.low[0]), float(field.rows.high[0])
    if last_time(window, horizon) > window[1]:
        raise ValueError(
            f"horizon={horizon!r} is after the training window, which ends at {window[1]:.6g}, and "
            "a neural field cannot forecast. Leave it out, or use a ROMPipeline."
        )
    space = field.own_inputs if points is None else field.space.inputs(points)[1]
    if space is None:
        raise ValueError(
            "Each run in fit had its own points, and a graph has one set. Pass points: the mesh or "
            "the array at which it is to predict."
        )
    domain = Domain(
        np.column_stack([window, field.box]), window, field.parameters, field.is_off_plane
    )
    return lambda X: field.formula(X, space, apply_net), domain


def _of_operator(simulator: Simulator, horizon: Any) -> tuple[Formula, Domain]:
    if simulator.is_numbered or simulator.window is None:
        raise ValueError(
            "This OperatorRegressor takes inputs or a run number, so a row of X depends on the "
            "rows before it, and a graph answers each row by itself. Export it with to_fmu."
        )
    stepper, origin = Stepper(simulator), simulator.starts.times[0]
    no_inputs = np.zeros((1, 0))

    def predict(X: Any) -> Array:
        steps = np.maximum((X[:, :1] - origin) / simulator.step, 0)
        first = np.maximum(np.floor(steps) - SPLINE_REACH, 0)
        weights = spline_weights(steps - first)
        numbers = first + np.arange(weights.shape[1])
        # Steps that `predict` does not reach weigh next to nothing, and may have diverged.
        weights = np.where(np.abs(weights) > _NEGLIGIBLE_WEIGHT, weights, 0.0)

        def step(number: Any, total: Any, state: Any) -> tuple[Any, Any]:
            weight = (weights * (numbers == number)).sum(axis=1, keepdims=True)
            share = np.where(weight == 0, 0.0, weight * state[:, : stepper.n_variables])
            return total + share, stepper.advance(state, no_inputs)

        state = stepper.start(X[:, 1:], no_inputs) + 0 * steps
        total = np.zeros_like(state[:, : stepper.n_variables])
        counts = np.floor(steps[:, 0]) + SPLINE_REACH + 2
        return simulator.frame.undo(repeat(step, counts, [total, state]))

    domain = Domain.of(simulator.starts.runs, (origin, simulator.window[1]), horizon)
    return predict, domain._replace(step=simulator.step)


def regressor_formula(parts: Parts, horizon: Any, points: Any) -> tuple[Formula, Domain]:
    """Give the formula from rows with a time to the flat outputs of the regressor."""
    regressor, fitted = parts.regressor, FittedModel.of(parts.regressor)
    if (field := fitted.field) is not None and (points is None or parts.model is regressor):
        return _of_field(field, horizon, points)
    if points is not None:
        raise ValueError(
            "points is only for a NeuralFieldRegressor, alone or in a search, but this model is "
            f"a {type(parts.model).__name__}, which predicts on its training grid. Leave it out."
        )
    if (simulator := simulator_of(regressor)) is not None:
        return _of_operator(simulator, horizon)
    runs = fitted.runs
    if isinstance(regressor, HODMDRegressor):
        model, window = time_model(regressor), regressor.time_range_
        runs = FittedRuns.of_one(model, window, model.evaluate(np.array(window)).shape[1])
    if runs is None:
        expected = "ParametricInterpolator, HODMDRegressor, OperatorRegressor or a neural field"
        raise refusal(parts.name, regressor, expected)
    if horizon is not None and not runs.has_time:
        raise ValueError(f"horizon={horizon!r}, but this model has no time. Leave it out.")
    domain = Domain.of(runs, runs.window, horizon)
    return formula_of(runs, domain.box), domain
