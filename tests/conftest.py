import os
from pathlib import Path

# Tests run side by side on small arrays, where threads only get in each other's way.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import numpy as np
import pytest
from hypothesis import settings

from sklrom import make_queries

ROOT = Path(__file__).resolve().parents[1]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture(scope="session")
def shared_data():
    """The folder of data that others produced, which is not part of the project."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the folder of outside data is absent")
    return folder


@pytest.fixture(scope="session")
def wave():
    """A decaying wave on 24 points, of rank 2, as a function of X."""

    def field(X):
        t, m = X[:, :1], X[:, 1:2]
        return (1 + m) * np.exp(-0.1 * m * t) * np.sin(np.linspace(0, 6, 24) - 2 * t)

    return field


@pytest.fixture
def runs(wave):
    """Five runs of the wave, of 31 steps each."""
    X = make_queries(np.linspace(0, 3, 31), np.linspace(1, 2, 5))
    return X, wave(X)
