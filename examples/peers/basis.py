"""A case in POD coordinates, where a setting costs no SVD of the fields to try.

Distances between snapshots are kept, so an error here is the error in the fields.
"""

from typing import NamedTuple

import numpy as np

from support.cases import Runs

RANKS = (5, 10, 20, 40, 70, 100, 200, 400)
FORECAST_SHARE = 0.2
_COLUMNS_A_PASS = 4096


class Rows(NamedTuple):
    """Held-out snapshots in a basis, with the norms of their fields."""

    X: np.ndarray
    coordinates: np.ndarray
    norms: np.ndarray

    def error(self, predicted):
        """The mean relative error of a prediction of the leading coordinates."""
        miss = self.coordinates.copy()
        miss[:, : predicted.shape[1]] -= predicted
        return float(np.mean(np.linalg.norm(miss, axis=1) / self.norms))


class Basis:
    """The training runs, and held-out rows, in the POD basis of the training runs alone."""

    def __init__(self, train, val, test, centred):
        mean = train[1].mean(axis=0) * centred
        snapshots = train[1] - mean
        energies, vectors = (part[..., ::-1] for part in np.linalg.eigh(snapshots.T @ snapshots))
        vectors = np.ascontiguousarray(vectors)
        self.rank = int((energies > 1e-14 * energies[0]).sum())
        self._runs = Runs.of(train[0], snapshots @ vectors)
        self.val, self.test = (
            Rows(X, (y - mean) @ vectors, np.linalg.norm(y, axis=1)) for X, y in (val, test)
        )

    def runs(self, rank=None):
        """The runs' leading coordinates."""
        return self._runs._replace(fields=np.ascontiguousarray(self._runs.fields[..., :rank]))


class Problem:
    """One task, to predict inside the window or beyond it, with and without the mean field."""

    def __init__(self, train, val, test, dtype):
        self._bases = {centred: Basis(train, val, test, centred) for centred in (False, True)}
        self.dtype, self.n_snapshots = dtype, len(train[0])
        self.n_times, self.n_parameters = len(np.unique(train[0][:, 0])), train[0].shape[1] - 1
        self.scales = ["linear", "log"] if train[0][:, 1:].min() > 0 else ["linear"]
        most = min(RANKS[-1], *(basis.rank for basis in self._bases.values()))
        self.ranks = [rank for rank in RANKS if rank < most] + [most]

    def basis(self, settings):
        """The basis that a model with these settings works in."""
        return self._bases[settings.get("centred", False)]

    def projection_error(self, settings):
        """The validation error of the best prediction at the rank of these settings."""
        rows = self.basis(settings).val
        return rows.error(rows.coordinates[:, : settings["rank"]])


def _shorten(arrays):
    """Give the rows of all arrays in no more columns than rows, with the same inner products."""
    arrays = [array.reshape(len(array), -1) for array in arrays]
    sizes, n_columns = [len(array) for array in arrays], arrays[0].shape[1]
    if n_columns <= sum(sizes):
        return [array.astype(float) for array in arrays]
    products = np.zeros((sum(sizes), sum(sizes)))
    for start in range(0, n_columns, _COLUMNS_A_PASS):
        block = np.vstack([a[:, start : start + _COLUMNS_A_PASS] for a in arrays], dtype=float)
        products += block @ block.T
    values, vectors = np.linalg.eigh(products)
    return np.split(vectors * np.sqrt(values.clip(0)), np.cumsum(sizes)[:-1])


def _between(split, start, end):
    X, y = split
    rows = (X[:, 0] > start) & (X[:, 0] <= end)
    return X[rows], y[rows]


def make_problems(data):
    """Give the problem inside the training window, and that of forecasting.

    A data set with rows beyond its window is forecast on those. Any other loses the end of
    its training runs.
    """
    names = [name for name in ("train", "val", "test", "val_forecast") if f"X_{name}" in data]
    rows = _shorten([data[f"y_{name}"] for name in names])
    train, val, test, *beyond = zip([data[f"X_{name}"] for name in names], rows, strict=True)
    times, dtype = np.unique(data.X_train[:, 0]), data.y_train.dtype
    inside = Problem(train, val, _between(test, -np.inf, times[-1]), dtype)
    end = times[-1] if beyond else times[round((1 - FORECAST_SHARE) * len(times)) - 1]
    late = (_between(split, end, np.inf) for split in (beyond[0] if beyond else val, test))
    return inside, Problem(_between(train, -np.inf, end), *late, dtype)
