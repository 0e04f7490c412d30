"""The four cases, at full and at tiny size."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sklrom import datasets


class Runs(NamedTuple):
    """Training runs on one even time grid; `fields` is (n_runs, n_times, n_features)."""

    times: np.ndarray
    parameters: np.ndarray
    fields: np.ndarray

    @classmethod
    def of(cls, X, y):
        """Arrange rows that come run by run, as the data sets give them."""
        times = np.unique(X[:, 0])
        return cls(times, X[:: len(times), 1], y.reshape(len(X) // len(times), len(times), -1))


class Case(NamedTuple):
    """A data set, our latent size for it, and the arguments that make it tiny."""

    title: str
    make: Callable
    n_latent: int
    has_solver: bool
    tiny_options: dict

    def options(self, tiny):
        """The arguments of the maker."""
        quiet = {"verbose": False} if self.has_solver else {}
        return {**quiet, **(self.tiny_options if tiny else {})}

    def solver_seconds(self, parameter, tiny):
        """Time one uncached run after another has compiled the solver; None for a closed form."""
        if not self.has_solver:
            return None
        one_run = {"train_parameters": [parameter], "val_parameters": [], "test_parameters": []}
        options = {**self.options(tiny), **one_run, "cache_dir": False, "n_jobs": 1}
        self.make(**options)
        start = time.perf_counter()
        self.make(**options)
        return time.perf_counter() - start


def _tiny(train, val, test, **options):
    splits = {"train_parameters": train, "val_parameters": [val], "test_parameters": [test]}
    return {"n_times": 16, **splits, **options}


CASES = {
    "burgers": Case(
        "Burgers",
        datasets.make_burgers,
        n_latent=2,
        has_solver=False,
        tiny_options=_tiny([100, 300, 550, 800], 370, 646, n_points=32),
    ),
    "transport": Case(
        "Transport",
        datasets.make_transport,
        n_latent=2,
        has_solver=False,
        tiny_options=_tiny([0, 0.3, 0.6, 1], 0.5, 0.72, n_points=32),
    ),
    "kelvin_helmholtz": Case(
        "Kelvin-Helmholtz",
        datasets.make_kelvin_helmholtz,
        n_latent=8,
        has_solver=True,
        tiny_options=_tiny([-0.1, -0.02, 0.03, 0.1], -0.03, 0.05, shape=(16, 16)),
    ),
    "rayleigh_benard": Case(
        "Rayleigh-Benard",
        datasets.make_rayleigh_benard,
        n_latent=10,
        has_solver=True,
        tiny_options=_tiny([2e4, 4e4, 6e4, 9e4], 3e4, 5e4, shape=(16, 32)),
    ),
}


def many_burgers_runs(tiny):
    """The Burgers case with 80 training runs, or 8 tiny ones."""
    case, reynolds = CASES["burgers"], np.linspace(100, 800, 8 if tiny else 80)
    return case.make(**{**case.options(tiny), "train_parameters": reynolds})
