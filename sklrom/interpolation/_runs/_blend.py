"""All that a way of blending runs must offer."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from sklrom._core.coordinates import Array
from sklrom.interpolation._runs._runs import Indices, Runs
from sklrom.interpolation._schemes._scheme import Scheme


class Blend(ABC):
    """Combines fitted runs at new parameters. It gives flat float64 rows.

    It is made of the runs and its `state`, which is saved, so holds only arrays and built-ins.
    """

    #: The scheme that blends the runs' values.
    scheme: Scheme

    def __init__(self, runs: Runs, state: dict[str, Any]) -> None:
        self.runs, self.state = runs, state
        self.scheme = Scheme(*state["scheme"])

    @abstractmethod
    def predict(
        self, X: Array, among: Indices | None = None, scheme: Scheme | None = None
    ) -> Array:
        """Predict the rows of `X`; if asked, from some of the runs, or by another scheme."""

    def sources(self, X: Array) -> tuple[Array, Array]:
        """Give each run's time and weight in the prediction of `X`, as a column, for error bars."""
        weights = np.zeros((len(X), len(self.runs)))
        for rows, some in self.runs.groups(X, self.scheme):
            weights[rows] = self.runs.weights(some, self.scheme, X[rows, 1:])
        return np.broadcast_to(X[:, :1], weights.shape), weights

    def predict_in_phase(self, run: int, times: Array, among: Indices) -> Array | None:
        """Predict `run` from others, told only the phase at which it starts; if phases count."""
        return None
