"""POD and scikit-learn's anisotropic Gaussian process, the usual model of a design study."""

import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern, WhiteKernel
from sklearn.preprocessing import MinMaxScaler

from sklrom import PODTransformer


class PODAndProcess:
    """One process for whole runs, which must share their times, with a length for each parameter.

    It is told which parameters were drawn on a log scale, and takes the likelier of two kernels.
    """

    def __init__(self, log_scale):
        self.log_scale = log_scale

    def _points(self, X):
        points = X[:: len(np.unique(X[:, 0])), 1:].copy()
        points[:, self.log_scale] = np.log(points[:, self.log_scale])
        return points

    def fit(self, X, y):
        """Fit to rows that come run by run."""
        self.pod, self.scaler = PODTransformer().fit(y), MinMaxScaler()
        points = self.scaler.fit_transform(self._points(X))
        table = self.pod.transform(y).reshape(len(points), -1)
        self.mean = table.mean(axis=0)
        # The likelihood depends only on the inner products of the runs, which take fewer columns.
        left, sizes, axes = np.linalg.svd(table - self.mean, full_matrices=False)
        scale = np.linalg.norm(sizes) / np.sqrt(left.size)
        self.axes, lengths = axes * scale, np.ones(points.shape[1])
        processes = [
            GaussianProcessRegressor(ConstantKernel() * shape + WhiteKernel(1e-3, (1e-9, 1)))
            for shape in (RBF(lengths, (0.05, 100)), Matern(lengths, (0.05, 100), nu=2.5))
        ]
        fitted = (process.fit(points, left * sizes / scale) for process in processes)
        self.process = max(fitted, key=lambda process: process.log_marginal_likelihood_value_)
        return self

    def predict(self, X):
        """Predict whole runs."""
        table = self.process.predict(self.scaler.transform(self._points(X))) @ self.axes + self.mean
        return self.pod.inverse_transform(table.reshape(len(X), -1))
