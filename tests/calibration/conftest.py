"""A travelling wave whose frequency and size are parameters, and models of it."""

import itertools

import numpy as np
import pytest

from sklrom import ParametricInterpolator, PODTransformer, ROMPipeline, make_queries


@pytest.fixture(scope="session")
def solve():
    """Gives the true field on 24 cells."""

    def field(times, frequency, size=1.0):
        phase = np.linspace(0, 5, 24) - frequency * np.asarray(times)[:, None]
        return size * (np.sin(phase) + 0.3 * np.sin(2 * phase))

    return field


@pytest.fixture(scope="session")
def fit(solve):
    """Fits a pipeline to runs on a grid. `change` alters the snapshots first."""

    def fit_on(*axes, end=30, change=lambda y: y, rank=4):
        times, points = np.linspace(0, end, 5 * end + 1), list(itertools.product(*axes))
        y = change(np.concatenate([solve(times, *point) for point in points]))
        steps = [("pod", PODTransformer(rank)), ("interp", ParametricInterpolator())]
        return ROMPipeline(steps).fit(make_queries(times, points), y)

    return fit_on


@pytest.fixture(scope="session")
def rom(fit):
    """Its fastest run is five periods ahead of its slowest, so a fit has many valleys."""
    return fit(np.linspace(1, 2, 5))


@pytest.fixture(scope="session")
def two(fit):
    return fit(np.linspace(1, 1.3, 4), [1.0, 1.5, 2.0], end=15)
