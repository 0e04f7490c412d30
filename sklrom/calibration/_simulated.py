"""A model that steps through time, seen in one run whose inputs and start are known."""

from typing import Any

import numpy as np

from sklrom._core.coordinates import Array, make_queries
from sklrom._core.numbering import rows_by_label
from sklrom.calibration._arguments import as_numbers
from sklrom.calibration._model import Gauge, Model, OwnError
from sklrom.operators._deviations import deviations
from sklrom.operators._rows import Rows
from sklrom.operators._simulator import Query, Simulator
from sklrom.pipeline._fitted import FittedModel


def _check_inputs(inputs: Any, times: Array | None, n_inputs: int) -> Array:
    """Give the inputs with a row for each of `times`."""
    if inputs is None:
        if n_inputs:
            raise ValueError(
                f"inputs is None, but model has {n_inputs} input(s). Pass their values through the "
                "run, at times or at input_times."
            )
        return np.empty((1 if times is None else len(times), 0))
    if times is None:
        raise ValueError("inputs is given without its times. Pass input_times, or times.")
    values = as_numbers("inputs", inputs)
    if values.shape not in [(len(times), n_inputs)] + [(len(times),)] * (n_inputs == 1):
        raise ValueError(
            f"inputs has shape {values.shape}, but {len(times)} times and {n_inputs} input(s) ask "
            f"for {(len(times), n_inputs)}. If they have times of their own, pass input_times."
        )
    values = values.reshape(len(times), n_inputs)
    if not (is_finite := np.isfinite(values).all(axis=1)).all():
        raise ValueError(
            f"inputs holds NaN or infinity at time {times[is_finite.argmin()]:g}. Leave that row "
            "out, and pass the times of the others as input_times."
        )
    return values


class SimulatedModel(Model):
    """A model that ends in an `OperatorRegressor`. `initial` is a state of that regressor."""

    def __init__(
        self,
        estimator: Any,
        parts: FittedModel,
        simulator: Simulator,
        input_times: Any,
        inputs: Any,
        initial: Any,
    ) -> None:
        super().__init__(estimator, parts)
        self._simulator, self._initial = simulator, initial
        self.window, self.limits = simulator.window, np.array(simulator.parameters)
        times = None if input_times is None else make_queries(input_times)[:, 0]
        if times is not None and not np.isfinite(times).all():
            raise ValueError("times or input_times holds NaN or infinity. Drop that time.")
        self._inputs = _check_inputs(inputs, times, simulator.n_inputs)
        #: When the inputs are known. The run begins at the first of these.
        self._times = np.array(simulator.starts.times[:1])
        if times is not None and (simulator.n_inputs or initial is not None):
            order = np.argsort(times, kind="stable")
            self._times, self._inputs = times[order], self._inputs[order]

    def typical_times(self) -> Array | None:
        return self._times if len(self._times) > 1 else super().typical_times()

    def check_times(self, times: Array) -> None:
        slack, start = 1e-3 * self._simulator.step, self._times[0]
        end = self._times[-1] if self._simulator.n_inputs else np.inf
        if (is_out := (times < start - slack) | (times > end + slack)).any():
            raise ValueError(
                f"times holds {times[is_out][0]:.6g}, but the run is known over [{start:.6g}, "
                f"{end:.6g}] only. Drop that reading, or give inputs and a start that reach it."
            )

    def _queries(self, X: Array) -> list[Query]:
        """Give the run at each set of parameters in `X`, asked at the times there."""
        simulator, times, inputs = self._simulator, self._times, self._inputs
        if not simulator.n_inputs:
            times, inputs = np.array([times[0], X[:, 0].max()]), np.empty((2, 0))
        points, labels = np.unique(X[:, 1:], axis=0, return_inverse=True)
        runs = [Rows(0, np.arange(len(times)), times, point, inputs) for point in points]
        queries = simulator.queries_of(runs, self._initial, at_first_row=True)
        return [
            query.asked_at(rows, (X[rows, 0] - times[0]) / simulator.step)
            for query, rows in zip(queries, rows_by_label(labels.ravel(), X[:, 0]), strict=True)
        ]

    def raise_warnings(self, X: Array) -> None:
        queries = self._queries(X)
        self._simulator.warn(queries)
        self._simulator.check_paths(queries, self._simulator.simulate(queries))

    def _one_latent(self, row: Array) -> Any:
        states = self.latent(row[None]).astype(self._simulator.dtype)
        return states.reshape(1, *self._simulator.state_shape)

    def latent(self, X: Array) -> Array:
        # Trial parameters at which the run diverges just fit badly.
        queries = self._queries(X)
        return self._simulator.states(queries, self._simulator.simulate(queries))

    def own_error(self, gauge: Gauge, X: Array) -> OwnError | None:
        simulator, queries = self._simulator, self._queries(X)
        if simulator.error_bars is None:
            return None
        paths = simulator.simulate(queries)
        latent, local = simulator.states(queries, paths), np.zeros((len(X), len(gauge.cells)))
        histories: list[Array] = []
        for found in deviations(simulator, queries, paths):
            histories = histories or [np.zeros_like(local) for _ in found.histories[0]]
            for history, change in zip(histories, found.histories.swapaxes(0, 1), strict=True):
                history[found.rows] = gauge.response(latent[found.rows], change)
            for row, vectors in zip(found.rows, found.local, strict=True):
                local[row] = gauge.variance(latent[row], vectors)
        spread = sum(np.square(history) for history in histories)
        # What no map can fit is a bias, all of which may look like a change of a parameter.
        return OwnError(
            variance=spread + local,
            lasting=simulator.error_bars.persistence * local,
            histories=tuple(histories),
        )
