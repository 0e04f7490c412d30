"""The weights of the runs, as a formula of the parameters."""

from itertools import combinations

import numpy as np
from scipy import linalg
from scipy.spatial import Delaunay

from sklrom._core.coordinates import Array
from sklrom.interpolation._export._tables import Formula, rows_of, tabulate
from sklrom.interpolation._runs._runs import Indices, Runs
from sklrom.interpolation._schemes import _kriging, _weights
from sklrom.interpolation._schemes._scheme import (
    _SLOPE_STEP,
    Interpolant,
    Scheme,
    fixes_tail,
    with_sizes,
)
from sklrom.interpolation._schemes._weights import _PROFILES


def _squares(queries: Array, points: Array) -> Array:
    return np.square(queries[:, None] - points).sum(axis=2)


def _solved(correlations: Array, factor: Array) -> Array:
    """Divide by a covariance, through its Cholesky `factor`: its inverse would lose more digits."""
    inverse = linalg.solve_triangular(factor, np.eye(len(factor)), lower=True)
    return (correlations @ inverse.T) @ inverse


def kriging_weights(kriging: _kriging.Kriging, parameters: Array) -> Array:
    """As calling `kriging`."""
    correlations = kriging._kernel(_squares(kriging.coordinates(parameters), kriging.points))[0]
    weights, of_ones = _solved(correlations, kriging._factor[0]), kriging._of_ones
    return weights + (1 - weights.sum(axis=1, keepdims=True)) * (of_ones / of_ones.sum())


def _former_process(interpolant: Interpolant, points: Array) -> Formula:
    assert interpolant.process is not None
    process = interpolant.process._process

    def weights(queries: Array) -> Array:
        squares = _squares(*(part / process.kernel_.length_scale for part in (queries, points)))
        found = _solved(_kriging.KERNELS["matern"](squares)[0], process.L_)
        return found + (1 - found.sum(axis=1, keepdims=True)) / len(points)

    return weights


def _radial(points: Array, scheme: Scheme) -> Formula:
    kernel = str(scheme.kernel)
    kernel = "cubic" if kernel == "quintic" and not fixes_tail(points, kernel) else kernel
    factor, count = _weights._shape_factor(points, scheme.width), len(points)

    def features(queries: Array) -> Array:
        profile = _PROFILES[kernel](factor * np.sqrt(_squares(queries, points)))
        return np.hstack([profile, _weights.monomials(2 * queries - 1, kernel)])

    top = features(points)
    system = np.vstack([top, np.pad(top[:, count:].T, ((0, 0), (0, top.shape[1] - count)))])
    coefficients = np.linalg.solve(system, np.eye(len(system), count))
    return lambda queries: features(queries) @ coefficients


def _lagrange(nodes: Array) -> Formula:
    itself = np.eye(len(nodes), dtype=bool)
    gaps = np.where(itself, 1.0, nodes[:, None] - nodes)
    return lambda queries: np.where(itself, 1.0, (queries[:, None] - nodes) / gaps).prod(axis=2)


def _on_grid(points: Array) -> Formula:
    def weights(queries: Array) -> Array:
        product = np.ones((1, len(points)))
        for axis, column in enumerate(points.T):
            nodes, index = np.unique(column, return_inverse=True)
            inner, units = np.ones(len(nodes) - 2), np.eye(len(nodes))[:, index]
            shares = (queries[:, [axis]] - nodes[:-1]) / np.diff(nodes)
            shares = np.clip(shares, np.r_[-np.inf, 0 * inner], np.r_[inner, np.inf])
            product = product * (units[0] + shares @ np.diff(units, axis=0))
        return product

    return weights


def _on_simplices(points: Array) -> Formula:
    """Project on every simplex and every face of the hull, and take the nearest that is hit."""
    mesh, size = Delaunay(points), points.shape[1] + 1
    faces = {
        face
        for facet in np.sort(mesh.convex_hull).tolist()
        for count in range(1, size)
        for face in combinations(facet, count)
    }
    # A face repeats its first corner to fill a row, and the repeats get no weight.
    corners = np.array([*mesh.simplices, *(f + f[:1] * (size - len(f)) for f in sorted(faces))])
    origins = points[corners[:, 0]]
    sides = points[corners[:, 1:]] - origins[:, None]
    inverses, slopes = np.linalg.pinv(sides, 1e-12), np.linalg.pinv(points - points.mean(axis=0))

    def weights(queries: Array) -> Array:
        offsets = (queries[:, None] - origins)[:, :, None]
        shares = offsets @ inverses
        squares = np.square(offsets - shares @ sides).sum(axis=3)[:, :, 0]
        shares = np.concatenate([1 - shares.sum(axis=3), shares[:, :, 0]], axis=2)
        best = np.where(shares.min(axis=2) > -1e-9, squares, np.inf).argmin(axis=1)
        own = (shares * (best[:, None] == np.arange(len(corners)))[:, :, None]).sum(axis=1)
        is_corner = rows_of(corners, best)[:, :, None] == np.arange(len(points))
        found = (own[:, :, None] * is_corner).sum(axis=1)
        return found + (queries - found @ points) @ slopes

    return weights


def _within_box(interpolant: Interpolant, points: Array, scheme: Scheme) -> Formula:
    if interpolant.process is not None:
        return _former_process(interpolant, points)
    if scheme.method == "rbf":
        return _radial(points, scheme)
    if scheme.method == "linear":
        return _on_grid(points) if _weights._multilinear(points) else _on_simplices(points)
    if scheme.method == "lagrange":
        return _lagrange(points[:, 0])
    return tabulate(lambda column: interpolant._weights(column[:, None]), np.unique(points))


def _linear_weights(runs: Runs, some: Indices, scheme: Scheme, queries: Array) -> Array:
    interpolant = runs.interpolant(some, scheme)
    if len(some) == 1:
        return np.ones((1, 1))
    if interpolant.kriging is not None:
        return kriging_weights(interpolant.kriging, queries)
    weights = _within_box(interpolant, interpolant.axes(runs.parameters[some]), scheme)
    points = interpolant.axes(queries)
    if interpolant._box is None:
        return weights(points)
    found = weights(inside := np.clip(points, *interpolant._box))
    return found + (found - weights(inside - _SLOPE_STEP * (points - inside))) / _SLOPE_STEP


def weights_of(runs: Runs, some: Indices, scheme: Scheme, queries: Array) -> Array:
    """As `Runs.weights`."""
    weights = _linear_weights(runs, some, scheme.for_shapes, queries)
    if scheme.size_exponent and runs.sizes is not None:
        of_sizes = _linear_weights(runs, some, scheme.for_sizes, queries)
        weights = with_sizes(weights, of_sizes, runs.sizes[some] ** scheme.size_exponent)
    if len(some) == len(runs):
        return weights
    # At the very parameters of a run that is left out, kriging is tuned without that run.
    others = np.delete(runs.parameters, some, axis=0)
    is_other = _squares(queries, others) == 0
    own = is_other @ runs.weights(some, scheme, others)
    return np.where(is_other.any(axis=1)[:, None], own, weights @ np.eye(len(runs))[some])
