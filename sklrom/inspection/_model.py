"""Any fitted model, seen as a function of some times and some points of parameters."""

from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sklrom._core.coordinates import Array, make_queries
from sklrom.operators._regressor import simulator_of
from sklrom.pipeline import ROMPipeline
from sklrom.pipeline._fitted import FittedModel


def as_floats(values: Any) -> Array:
    """Give `values` as float64, with NaN where they are masked."""
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan)
    return np.asarray(values, float)


class ParametricModel:
    """A fitted estimator. Its predictions have a row for each point and time, time varying fastest.

    `has_time` says whether `X` begins with a time, for an estimator that cannot tell. `cells` are
    where a neural field is to predict.
    """

    def __init__(self, estimator: Any, has_time: bool, cells: Any = None) -> None:
        parts = FittedModel.of(estimator)
        self._model, self.kind = parts.model, type(parts.regressor).__name__
        self._options = {} if cells is None else {"points": cells}
        if self._options and parts.field is None:
            raise ValueError(
                f"points is given, but a model that ends in a {self.kind} predicts only on the "
                "cells of its training snapshots. Leave points out, or use NeuralFieldRegressor."
            )
        #: Whether predictions are decoded from latent vectors.
        self.has_decoder = isinstance(parts.model, ROMPipeline)
        #: The first and last training times, and the parameters of the runs, if they are known.
        self.window, self.runs = parts.window, None
        self._has_time, self._start = has_time or parts.window is not None, None
        if parts.runs is not None:
            self.runs, self._has_time = parts.runs.parameters, parts.runs.has_time
        elif parts.field is not None:
            self.runs = parts.field.parameters
        elif (simulator := simulator_of(parts.regressor)) is not None:
            if simulator.n_inputs:
                raise ValueError(
                    f"The model has {simulator.n_inputs} input signal(s), so time and parameters "
                    "do not fix its field. Fit a model whose parameters describe the signals, "
                    "such as their amplitude, on runs or on this model's predictions."
                )
            self.window, self.runs = simulator.window, simulator.starts.runs.parameters
            self._has_time = True
            self._start = simulator.starts.times[0] if simulator.is_numbered else None
        self._name_parameters(parts.regressor)

    def _name_parameters(self, regressor: Any) -> None:
        first = int(self._has_time)
        if self.runs is None and not hasattr(regressor, "n_features_in_"):
            raise TypeError(
                f"The model, a {self.kind}, has no n_features_in_, so its parameters are unknown. "
                "Pass a fitted scikit-learn regressor."
            )
        count = regressor.n_features_in_ - first if self.runs is None else self.runs.shape[1]
        columns = getattr(regressor, "feature_names_in_", None)
        names = ["μ"] if count == 1 else [f"μ{index + 1}" for index in range(count)]
        self.names: list[str] = names if columns is None else [*map(str, columns[first:][:count])]
        self.time_name = str(columns[0]) if columns is not None and first else "t"
        # sklrom's own models take an array for a table, and other libraries' warn of it.
        self._columns = columns if self.runs is None and find_spec("pandas") else None

    def check_times(self, times: Any) -> Array:
        """Give `times` as a vector. None stands for the one time of a steady model."""
        if times is None:
            if self._has_time and (self.window is None or self.window[0] < self.window[1]):
                span = " over [{:.6g}, {:.6g}]".format(*self.window) if self.window else ""
                raise ValueError(f"times is None, but the model changes in time{span}. Pass times.")
            return np.array(self.window[:1] if self.window else [0.0])
        grid = make_queries(times)[:, 0]
        if not np.isfinite(grid).all():
            raise ValueError(f"times holds {grid[~np.isfinite(grid)][0]}. Pass finite times.")
        if not self._has_time and np.ptp(grid):
            raise ValueError(
                f"times spans [{grid.min():.6g}, {grid.max():.6g}], but the model is a steady "
                "sweep, whose X has no time. Pass times=None."
            )
        if self._start is not None and grid.min() < self._start:
            raise ValueError(
                f"times holds {grid.min():.6g}, but the runs start at {self._start:.6g}, and a "
                "simulation only goes forwards. Ask for later times."
            )
        return grid

    def by_parameter(self, argument: str, given: Any) -> list[Any]:
        """Give an entry for each parameter, or None, from a sequence or a mapping by name."""
        if given is None:
            return [None] * len(self.names)
        if isinstance(given, Mapping) or hasattr(given, "to_dict"):  # Or a pandas Series.
            given, places = dict(given), range(len(self.names))
            if unknown := [key for key in given if key not in self.names and key not in places]:
                raise ValueError(
                    f"{argument} names {unknown[0]!r}, which is no parameter. Use some of "
                    f"{self.names}, or their positions from 0."
                )
            if twice := [n for place, n in enumerate(self.names) if {n, place} <= given.keys()]:
                raise ValueError(f"{argument} has {twice[0]} twice: by name and by position.")
            return [given.get(name, given.get(place)) for place, name in enumerate(self.names)]
        entries = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
        if len(entries) != len(self.names):
            hint = " If X has no time, pass times=None." if self.window is None else ""
            raise ValueError(
                f"{argument} has {len(entries)} entries, but the model's parameters are "
                f"{self.names}. Pass one for each, or a dict with some of them."
                f"{hint if self._has_time else ''}"
            )
        return entries

    def _ask(self, method: Any, times: Array, points: Array, /, **options: Any) -> Any:
        if self._start is None:
            X = make_queries(times, points)[:, int(not self._has_time) :]
            if self._columns is not None:
                import pandas as pd

                X = pd.DataFrame(X, columns=self._columns)
            return method(X, **options)
        # A numbered run starts at its first row, so each gets one at the time that training's did.
        grid, places = np.unique(np.r_[self._start, times], return_inverse=True)
        numbers = np.arange(len(points))
        found = method(make_queries(grid, np.column_stack([points, numbers])), **options)
        rows = (len(grid) * numbers[:, None] + places[1:]).ravel()
        return tuple(part[rows] for part in found) if isinstance(found, tuple) else found[rows]

    def predict(self, times: Array, points: Array) -> NDArray[Any]:
        """Predict snapshots, as the user would get them."""
        return np.asanyarray(self._ask(self._model.predict, times, points, **self._options))

    def predict_with_std(self, times: Array, points: Array) -> tuple[Any, Any]:
        """Predict snapshots and their error bars, which are None if the model has none."""
        try:
            y, std = self._ask(self._model.predict, times, points, return_std=True, **self._options)
        except (AttributeError, TypeError, ValueError):
            # Containers pass the option on, so no signature tells, and some then fail on a pair.
            return self.predict(times, points), None
        # Some regressors give one error bar for a whole row.
        return y, np.broadcast_to(as_floats(std).T, np.shape(y)[::-1]).T

    def latent(self, times: Array, points: Array) -> NDArray[Any]:
        """Predict latent vectors, which are the snapshots of a model without a decoder."""
        if self.has_decoder:
            return self._ask(self._model.predict_latent, times, points)
        return self.predict(times, points)

    def decode(self, latent: NDArray[Any]) -> NDArray[Any]:
        """Give the snapshots of what `latent` gave."""
        return self._model.decode(latent) if self.has_decoder else latent
