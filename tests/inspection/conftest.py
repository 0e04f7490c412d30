import numpy as np
import pytest
from sklearn.base import BaseEstimator

from sklrom import ParametricInterpolator, PODTransformer, ROMPipeline, make_queries


class Formula(BaseEstimator):
    """A known function of X, as a fitted model. It has error bars if it is given their function."""

    def __init__(self, function, n_columns, std=None):
        self.function, self.n_columns, self.std = function, n_columns, std

    def fit(self, X=None, y=None):
        self.n_features_in_ = self.n_columns
        return self

    def predict(self, X, return_std=False):
        return (self.function(X), self.std(X)) if return_std else self.function(X)


@pytest.fixture(scope="session")
def formula():
    return lambda *arguments: Formula(*arguments).fit()


class Plane:
    """A field of 12 cells that is linear in two parameters, each from 1 to 2."""

    x = np.linspace(0, 1, 12)
    X = make_queries(np.linspace(0, 1, 11), [[a, b] for a in (1, 1.5, 2) for b in (1, 1.5, 2)])

    def slopes(self, times):
        times = np.reshape(times, (-1, 1))
        return np.array([np.exp(-times) * self.x, np.exp(-2 * times) * (1 - self.x) / 2])

    def __call__(self, X):
        return 3 + np.einsum("np,pnc->nc", X[:, 1:], self.slopes(X[:, 0]))

    def indices(self, times):
        squares = self.slopes(times) ** 2
        return squares / squares.sum(axis=0)

    def fit(self, *reducers, y=None, X=None, **options):
        last = ParametricInterpolator(**{"method": "linear", "align": "none", **options})
        steps = [(f"step{i}", step) for i, step in enumerate(reducers or [PODTransformer(2)])]
        y = self(self.X) if y is None else y
        return ROMPipeline([*steps, ("interp", last)]).fit(self.X if X is None else X, y)


@pytest.fixture(scope="session")
def plane():
    return Plane()


@pytest.fixture(scope="session")
def rom(plane):
    return plane.fit()
