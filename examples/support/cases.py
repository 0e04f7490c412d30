"""The six cases, at full and at tiny size."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sklrom import datasets
from support.costs import timed
from support.source import make_burgers_with_source


class Runs(NamedTuple):
    """Training runs on one even time grid.

    `parameters` is (n_runs, n_parameters), and `fields` is (n_runs, n_times, n_features).
    """

    times: np.ndarray
    parameters: np.ndarray
    fields: np.ndarray

    @classmethod
    def of(cls, X, y):
        """Arrange rows that come run by run, as the data sets give them."""
        times = np.unique(X[:, 0])
        return cls(times, X[:: len(times), 1:], y.reshape(len(X) // len(times), len(times), -1))


class Case(NamedTuple):
    """A data set, our latent size for it, and the arguments that make it tiny.

    `has_solver` marks the flows of `sklrom.datasets`, whose runs are slow and so are cached.
    """

    title: str
    make: Callable
    n_latent: int
    tiny_options: dict
    has_solver: bool = False

    def options(self, tiny):
        """The arguments of the maker."""
        quiet = {"verbose": False} if self.has_solver else {}
        return {**quiet, **(self.tiny_options if tiny else {})}

    def one_run(self, parameter, tiny, **options):
        """The data set whose only run is a training run at `parameter`."""
        only = {"train_parameters": [parameter], "val_parameters": [], "test_parameters": []}
        return self.make(**{**self.options(tiny), **only, **options})

    def solver_seconds(self, parameter, tiny):
        """Time one uncached run, after a tiny one has compiled the solver."""
        uncached = {"cache_dir": False, "n_jobs": 1}
        self.one_run(self.tiny_options["train_parameters"][0], True, **uncached)
        return timed(lambda: self.one_run(parameter, tiny, **uncached))[1]


def _tiny(train, val, test, **options):
    splits = {"train_parameters": train, "val_parameters": [val], "test_parameters": [test]}
    return {"n_times": 16, **splits, **options}


_TINY_BURGERS = _tiny([100, 300, 550, 800], 370, 646, n_points=32)
_TINY_TRANSPORT = _tiny([0, 0.3, 0.6, 1], 0.5, 0.72, n_points=32)
_TINY_SHEAR = _tiny([-0.1, -0.02, 0.03, 0.1], -0.03, 0.05, shape=(16, 16))
_TINY_CONVECTION = _tiny([2e4, 4e4, 6e4, 9e4], 3e4, 5e4, shape=(16, 32))
_TINY_WAKE = _tiny([80, 95, 110, 125], 105, 100, shape=(8, 20))
_TINY_SOURCE = {"runs": (4, 4), "n_times": 16, "n_cells": 32}

CASES = {
    "burgers": Case("Burgers", datasets.make_burgers, 2, _TINY_BURGERS),
    "transport": Case("Transport", datasets.make_transport, 2, _TINY_TRANSPORT),
    "kelvin_helmholtz": Case(
        "Kelvin-Helmholtz", datasets.make_kelvin_helmholtz, 8, _TINY_SHEAR, has_solver=True
    ),
    "rayleigh_benard": Case(
        "Rayleigh-Benard", datasets.make_rayleigh_benard, 10, _TINY_CONVECTION, has_solver=True
    ),
    "cylinder_wake": Case(
        "Cylinder wake", datasets.make_cylinder_wake, 8, _TINY_WAKE, has_solver=True
    ),
    "burgers_with_source": Case("Burgers with a source", make_burgers_with_source, 3, _TINY_SOURCE),
}


def many_burgers_runs(tiny):
    """The Burgers case with 80 training runs, or 8 tiny ones."""
    case, reynolds = CASES["burgers"], np.linspace(100, 800, 8 if tiny else 80)
    return case.make(**{**case.options(tiny), "train_parameters": reynolds})
