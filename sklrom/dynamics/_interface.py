"""All that other folders need of a fitted model of time."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from sklrom._core.coordinates import Array
from sklrom.dynamics._forecast._side import Side
from sklrom.dynamics._modes._cycle import find_periods
from sklrom.dynamics._modes._expansion import Complex, Expansion

__all__ = [
    "Expansion",
    "Modes",
    "Side",
    "SplineForm",
    "TimeModel",
    "find_periods",
    "time_model",
]


class SplineForm(NamedTuple):
    """Inside `window`, a run is `scale` times a spline plus any `modes`, of time in steps.

    Later it is `scale` times the side `after`.
    """

    window: tuple[float, float]
    step: float
    scale: float
    knots: Array
    coefficients: Array
    degree: int
    modes: Expansion | None
    after: Side


class Modes(NamedTuple):
    """The real part of ``sum(coefficients * exp(rates * (t - origin)))``, in the user's units."""

    rates: Complex
    coefficients: Complex
    origin: float


class TimeModel(ABC):
    """One run as a function of time. Only `evaluate` is needed: the rest is what it may know."""

    @abstractmethod
    def evaluate(self, times: Array) -> Array:
        """Give flat float64 rows at finite `times`, without checks."""

    def spline_form(self) -> SplineForm | None:
        """Give the run as a spline, so that runs with the same knots can be summed as one."""
        return None

    def modes(self) -> Modes | None:
        """Give the modes that matter, with one member of each conjugate pair."""
        return None

    def forecast_error(self, leads: Array) -> Array | None:
        """Give the expected norm of the error, `leads` after the run's data, or before it."""
        return None

    def backtest(self) -> tuple[Array, Array] | None:
        """Give 12 of the last times, and the errors there of a forecast that had not seen them."""
        return None


class _AnyRegressor(TimeModel):
    def __init__(self, estimator: Any) -> None:
        self._estimator = estimator

    def evaluate(self, times: Array) -> Array:
        return np.asarray(self._estimator.predict(times[:, None]), float).reshape(len(times), -1)


def time_model(estimator: Any) -> TimeModel:
    """Give a fitted regressor of time as a `TimeModel`: its own, or one that calls `predict`."""
    own = getattr(estimator, "_time_model", None)
    model = own() if callable(own) else None
    return model if isinstance(model, TimeModel) else _AnyRegressor(estimator)
