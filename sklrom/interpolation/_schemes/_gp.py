"""Weights and variances of a Gaussian process across parameters, from scikit-learn's."""

import warnings

import numpy as np
from scipy import linalg, optimize
from scipy.spatial import KDTree
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern

from sklrom._core.coordinates import Array

# Enough for Cholesky's method in float64, so the process still passes through the runs.
_JITTER = 1e-10
# The smoothest Matérn kernel with a closed form, short of the ill-conditioned Gaussian.
_SMOOTHNESS = 2.5
# In ranges of a parameter. A longer scale fits alike, and is worse conditioned.
_LONGEST_SCALE = 10.0
# Each step of the tuning costs the cube of the runs.
_MOST_RUNS_TO_TUNE_ON = 200


def fit_length_scales(points: Array, table: Array) -> Array:
    """Give the likeliest length scale of each axis, for outputs `table` with one row a point."""
    chosen = np.unique(np.linspace(0, len(points) - 1, _MOST_RUNS_TO_TUNE_ON).astype(int))
    points, table = points[chosen], table[chosen] - table[chosen].mean(axis=0)
    if not table.any():
        return np.ones(points.shape[1])
    # The likelihood depends on the outputs through their Gram matrix alone.
    left, values, _ = linalg.svd(table, full_matrices=False)
    targets = left * values * np.sqrt(table.shape[0] * len(values)) / np.linalg.norm(values)
    # Below the spacing of the runs, a process forgets them and predicts their mean.
    spacing = KDTree(points).query(points, k=2)[0][:, 1].mean() if len(points) > 1 else 1.0
    shape = Matern(np.ones(points.shape[1]), (min(spacing, 1.0), _LONGEST_SCALE), nu=_SMOOTHNESS)
    process = GaussianProcessRegressor(ConstantKernel(1.0) * shape, alpha=1e-8, optimizer=None)
    process.fit(points, targets)

    def objective(theta: Array) -> tuple[float, Array]:
        likelihood, gradient = process.log_marginal_likelihood(theta, eval_gradient=True)
        return -likelihood / targets.size, -gradient / targets.size

    start, bounds = process.kernel_.theta, process.kernel_.bounds
    best = optimize.minimize(objective, start, jac=True, bounds=bounds, method="L-BFGS-B")
    return np.exp(best.x[1:])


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
