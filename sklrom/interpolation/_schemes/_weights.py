"""Interpolation schemes, each as the weights that it gives the runs at a query point.

Every scheme is linear in the data, so its weights serve all times and latent variables, and a
run of weight zero need not be evaluated. Points are scaled to about the unit cube.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize, special
from scipy.interpolate import CubicSpline, RBFInterpolator
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist

from sklrom._core.coordinates import Array

Weights = Callable[[Array], Array]

#: Each kernel's widths to try, in units of the spacing of the runs. None: it has no width.
KERNELS: dict[str, tuple[float | None, ...]] = {
    "thin_plate_spline": (None,),
    "cubic": (None,),
    "quintic": (None,),
    "linear": (None,),
    "multiquadric": (1.0, 3.0),
    "inverse_multiquadric": (2.0, 5.0),
    "gaussian": (2.0, 4.0),
}
# As SciPy defines them, but for their signs, which change no interpolant.
_PROFILES: dict[str, Callable[[Array], Array]] = {
    "thin_plate_spline": lambda r: special.xlogy(r * r, r),
    "cubic": lambda r: r * r * r,
    "quintic": lambda r: np.square(r * r) * r,
    "linear": lambda r: r,
    "multiquadric": lambda r: np.sqrt(1 + r * r),
    "inverse_multiquadric": lambda r: 1 / np.sqrt(1 + r * r),
    "gaussian": lambda r: np.exp(-r * r),
}
# The number of simplices grows exponentially with the dimensions.
_MOST_TRIANGULATED_DIMENSIONS = 6


def _linear_on_line(nodes: Array, queries: Array) -> Array:
    """Weights of increasing `nodes`. The end intervals extend beyond the ends."""
    left = np.clip(np.searchsorted(nodes, queries) - 1, 0, len(nodes) - 2)
    share = (queries - nodes[left]) / (nodes[left + 1] - nodes[left])
    weights, rows = np.zeros((len(queries), len(nodes))), np.arange(len(queries))
    weights[rows, left], weights[rows, left + 1] = 1 - share, share
    return weights


def _multilinear(points: Array) -> Weights | None:
    """Linear interpolation along each axis, if the points are a full grid."""
    axes = [np.unique(column, return_inverse=True) for column in points.T]
    if np.prod([float(len(nodes)) for nodes, _ in axes]) != len(points):
        return None

    def weights(queries: Array) -> Array:
        factors = [
            _linear_on_line(nodes, column)[:, index]
            for (nodes, index), column in zip(axes, queries.T, strict=True)
        ]
        return np.prod(factors, axis=0)

    return weights


def nearest_in_hull(points: Array, point: Array) -> Array:
    """The point of the convex hull of `points` that is nearest to `point`."""
    offsets = points - point
    # The last equation only keeps the weights from vanishing: their ratios are exact.
    system = np.vstack([offsets.T / (np.abs(offsets).max() or 1.0), np.ones(len(points))])
    target = np.r_[np.zeros(len(point)), 1.0]
    # The `nnls` of SciPy 1.13 can fail to converge when a point lies within the hull.
    weights = optimize.lsq_linear(system, target, (0, np.inf), method="bvls", tol=1e-14).x
    return weights @ points / weights.sum()


def _on_simplices(points: Array) -> Weights:
    """Linear on each simplex; outside, the nearest point of the hull plus the mean slope."""
    n_points, n_dimensions = points.shape
    if n_dimensions > _MOST_TRIANGULATED_DIMENSIONS:
        raise ValueError(
            f"method='linear' cannot triangulate scattered runs in {n_dimensions} parameters "
            f"(at most {_MOST_TRIANGULATED_DIMENSIONS}). Use method='rbf'."
        )
    mesh = Delaunay(points)
    slopes = np.linalg.pinv(points - points.mean(axis=0))

    def in_simplices(queries: Array, simplices: np.ndarray) -> Array:
        maps = mesh.transform[simplices]
        shares = np.einsum("qij,qj->qi", maps[:, :-1], queries - maps[:, -1])
        result = np.zeros((len(queries), n_points))
        shares = np.column_stack([shares, 1 - shares.sum(axis=1)])
        np.put_along_axis(result, mesh.simplices[simplices], shares, axis=1)
        return result

    def weights(queries: Array) -> Array:
        nearest = queries.copy()
        for row in np.flatnonzero(mesh.find_simplex(queries) < 0):
            on_hull = nearest_in_hull(points, queries[row])
            nearest[row] = on_hull + 1e-9 * (points.mean(axis=0) - on_hull)
        result = in_simplices(nearest, mesh.find_simplex(nearest, tol=1e-9))
        return result + (queries - nearest) @ slopes

    return weights


def linear(points: Array) -> Weights:
    """Piecewise linear interpolation, of gridded or scattered points."""
    return _multilinear(points) or _on_simplices(points)


def cubic(points: Array) -> Weights:
    """The not-a-knot cubic spline, for one parameter."""
    order = np.argsort(points[:, 0])
    spline = CubicSpline(points[order, 0], np.eye(len(points))[order])
    return lambda queries: spline(queries[:, 0])


def lagrange(points: Array) -> Weights:
    """The one polynomial through all points, for one parameter."""
    nodes = points[:, 0]
    itself = np.eye(len(nodes), dtype=bool)
    gaps = np.where(itself, 1.0, nodes[:, None] - nodes)

    def weights(queries: Array) -> Array:
        return np.array(
            [np.where(itself, 1.0, (at - nodes) / gaps).prod(1) for at in queries[:, 0]]
        )

    return weights


def _shape_factor(points: Array, width: float | None) -> float:
    if width is None:
        return 1.0
    return 1 / (width * np.partition(cdist(points, points), 1)[:, 1].mean())


def monomials(points: Array, kernel: str) -> Array:
    """The polynomial tail of `kernel` at `points`: quadratic for the quintic, and else linear."""
    linear = np.column_stack([np.ones(len(points)), points])
    if kernel != "quintic":
        return linear
    first, second = np.triu_indices(linear.shape[1])
    return linear[:, first] * linear[:, second]


def radial_misses(points: Array, kernel: str, width: float | None) -> Array:
    """Give the matrix that turns values into the error at each point, were that one left out.

    One inverse gives them all: S. Rippa, Adv. Comput. Math. 11 (1999) 193.
    """
    tail, count = monomials(2 * points - 1, kernel), len(points)
    system = np.zeros((count + tail.shape[1],) * 2)
    system[:count, :count] = _PROFILES[kernel](_shape_factor(points, width) * cdist(points, points))
    system[:count, count:], system[count:, :count] = tail, tail.T
    inverse = np.linalg.inv(system)[:count, :count]
    with np.errstate(divide="ignore", invalid="ignore"):
        return -inverse / inverse.diagonal()[:, None]


def radial(points: Array, kernel: str, width: float | None) -> Weights:
    """SciPy's radial basis functions, with a polynomial tail that is at least linear."""
    epsilon, degree = _shape_factor(points, width), 2 if kernel == "quintic" else 1
    return RBFInterpolator(
        points, np.eye(len(points)), kernel=kernel, epsilon=epsilon, degree=degree
    )
