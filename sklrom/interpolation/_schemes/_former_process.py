"""The Gaussian process of models that were saved with method="gp" in formats 1 and 2."""

import warnings

import numpy as np
from scipy import linalg
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern

from sklrom._core.coordinates import Array

# Enough for Cholesky's method in float64, so the process still passes through the runs.
_JITTER = 1e-10
# The smoothest Matérn kernel with a closed form, short of the ill-conditioned Gaussian.
_SMOOTHNESS = 2.5


class GaussianProcess:
    """A Matérn process of unit variance about the mean of the runs."""

    def __init__(self, points: Array, length_scales: Array) -> None:
        kernel = Matern(length_scales, nu=_SMOOTHNESS)
        self._process = GaussianProcessRegressor(kernel, alpha=_JITTER, optimizer=None)
        self._process.fit(points, np.eye(len(points)))

    def __call__(self, queries: Array) -> Array:
        """Give the weights of the runs."""
        weights = self._process.predict(queries)
        return weights + (1 - weights.sum(axis=1, keepdims=True)) / weights.shape[1]

    def spread(self, queries: Array) -> Array:
        """Give the posterior standard deviation at each query."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Predicted variances smaller than 0")
            return self._process.predict(queries, return_std=True)[1][:, 0]

    def directions(self, values: Array) -> Array:
        """Give rows whose outer products sum to the likeliest covariance of the outputs.

        `values` has one row a run, and one column an output.
        """
        whitened = linalg.solve_triangular(self._process.L_, values - values.mean(0), lower=True)
        whitened /= np.sqrt(len(values) - 1)
        return linalg.qr(whitened, mode="r")[0][: values.shape[1]]
