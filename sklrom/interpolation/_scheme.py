"""An interpolation scheme on a set of runs, whatever their units; and the choice among schemes."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from sklrom._coordinates import Array
from sklrom.interpolation import _weights
from sklrom.interpolation._gp import GaussianProcess, fit_length_scales

_EDGE_TOLERANCE = 1e-6
_NEGLIGIBLE_WEIGHT = 1e-13
# Outside the runs these would soon swing far, so they go on along their tangent.
_CURVED = ("cubic", "rbf")
_SLOPE_STEP = 1e-3
_MOST_HELD_OUT = 24
_MOST_RUNS_COMPARED = 200
# With few runs the leave-one-out error is noisy, so a rival must beat the first choice clearly.
_MARGIN = 0.85
_STEADY = 5.0
_LARGEST_MISS = 1e-4


class Recipe(NamedTuple):
    """What defines a scheme, besides the runs. Length scales are in the parameters' units."""

    method: str
    kernel: str | None = None
    width: float | None = None
    log_axes: tuple[int, ...] = ()
    length_scales: tuple[float, ...] = ()


class Axes:
    """Coordinates in which the runs fill about the unit cube, and span every axis."""

    def __init__(self, parameters: Array, log_axes: tuple[int, ...] = ()) -> None:
        self._log_axes = list(log_axes)
        self._least, most = parameters.min(axis=0), parameters.max(axis=0)
        slack = _EDGE_TOLERANCE * (most - self._least) + 1e-7 * np.abs(most)
        self._edges = self._least - slack, most + slack
        warped = self._warp(parameters)
        self._low, extent = warped.min(axis=0), np.ptp(warped, axis=0)
        self.varies = extent > 0
        self.extent = extent[self.varies]
        self._rotation: Array | None = None
        points = self(parameters)
        self._centre = points.mean(axis=0)
        if points.shape[1] > 1:
            _, values, axes = np.linalg.svd(points - self._centre, full_matrices=False)
            rank = int((values > _EDGE_TOLERANCE * values[0]).sum())
            if rank < points.shape[1]:
                self._rotation = axes[:rank].T

    def _warp(self, parameters: Array) -> Array:
        """Take logarithms where asked, continued as a line below the least value."""
        if not self._log_axes:
            return parameters
        warped = parameters.copy()
        ratio = parameters[:, self._log_axes] / self._least[self._log_axes]
        warped[:, self._log_axes] = np.log(np.maximum(ratio, 1)) + np.minimum(ratio - 1, 0)
        return warped

    def _scaled(self, parameters: Array) -> Array:
        return (self._warp(parameters) - self._low)[:, self.varies] / self.extent

    def __call__(self, parameters: Array) -> Array:
        """Give the coordinates of `parameters`."""
        scaled = self._scaled(parameters)
        return scaled if self._rotation is None else (scaled - self._centre) @ self._rotation

    def is_outside(self, parameters: Array) -> NDArray[np.bool_]:
        """Which points leave the range of a parameter, or the line or plane of the runs."""
        outside = ((parameters < self._edges[0]) | (parameters > self._edges[1])).any(axis=1)
        if self._rotation is not None:
            off = self._scaled(parameters) - self._centre - self(parameters) @ self._rotation.T
            outside |= np.abs(off).max(axis=1) > 10 * _EDGE_TOLERANCE
        return outside


class Scheme:
    """The weights that `recipe` gives runs at `parameters`."""

    def __init__(self, parameters: Array, recipe: Recipe) -> None:
        self.axes = Axes(parameters, recipe.log_axes)
        self.process: GaussianProcess | None = None
        points = self.axes(parameters)
        self._box = (points.min(axis=0), points.max(axis=0)) if recipe.method in _CURVED else None
        self._weights: _weights.Weights
        if len(points) == 1:
            self._weights = lambda queries: np.ones((len(queries), 1))
        elif recipe.method == "gp":
            lengths = np.array(recipe.length_scales)[self.axes.varies] / self.axes.extent
            if len(lengths) != points.shape[1]:
                lengths = np.full(points.shape[1], lengths.mean())
            self._weights = self.process = GaussianProcess(points, lengths)
        elif recipe.method == "rbf":
            self._weights = _radial_or_simpler(points, recipe)
        elif recipe.method == "linear" or points.shape[1] == 1:
            self._weights = getattr(_weights, recipe.method)(points)
        else:
            raise ValueError(
                f"method={recipe.method!r} interpolates one parameter, but the runs vary in "
                f"{points.shape[1]}. Use method='auto', 'rbf', 'linear' or 'gp'."
            )

    def __call__(self, parameters: Array) -> Array:
        """Give weights of shape (n_queries, n_runs), exactly zero where they do not matter."""
        points = self.axes(parameters)
        inside = points if self._box is None else np.clip(points, *self._box)
        weights = self._weights(inside)
        if (beyond := points - inside).any():
            weights += (weights - self._weights(inside - _SLOPE_STEP * beyond)) / _SLOPE_STEP
        return np.where(np.abs(weights) < _NEGLIGIBLE_WEIGHT, 0.0, weights)


def _radial_or_simpler(points: Array, recipe: Recipe) -> _weights.Weights:
    """The quintic kernel needs points that fix a quadratic; short of those, take the cubic."""
    if recipe.kernel == "quintic":
        with_one = np.column_stack([np.ones(len(points)), points])
        first, second = np.triu_indices(with_one.shape[1])
        if np.linalg.matrix_rank(with_one[:, first] * with_one[:, second], 1e-6) < len(first):
            return _weights.radial(points, "cubic", None)
    return _weights.radial(points, str(recipe.kernel), recipe.width)


def candidates(parameters: Array, method: str, kernel: str) -> list[Recipe]:
    """The recipes that the arguments leave open, with the safest first."""
    if method not in ("auto", "rbf"):
        return [Recipe(method)]
    kernels = list(_weights.KERNELS) if kernel == "auto" else [kernel]
    recipes = [Recipe("rbf", name, width) for name in kernels for width in _weights.KERNELS[name]]
    if method == "rbf" or kernel != "auto":
        return recipes
    if Axes(parameters)(parameters).shape[1] <= 1:
        recipes = [Recipe("cubic"), Recipe("linear"), *recipes]
    return recipes + [
        recipe._replace(log_axes=axes) for axes in log_axes(parameters) for recipe in recipes
    ]


def log_axes(parameters: Array) -> list[tuple[int, ...]]:
    """The sets of parameters worth trying on a log scale: none, or all that are positive."""
    least, most = parameters.min(axis=0), parameters.max(axis=0)
    axes = tuple(np.flatnonzero((least > 0) & (most >= 2 * least)).tolist())
    return [axes] if axes else []


def tuned_processes(parameters: Array, runs: NDArray[np.intp], table: Array) -> list[Recipe]:
    """A Gaussian process on each scale, tuned to the `table` of some `runs`."""
    recipes = []
    for logged in [(), *log_axes(parameters)]:
        axes = Axes(parameters, logged)
        found, lengths = fit_length_scales(axes(parameters[runs]), table), np.ones(len(axes.varies))
        lengths[axes.varies] = axes.extent * (
            found if len(found) == len(axes.extent) else found.mean()
        )
        recipes.append(Recipe("gp", None, None, logged, tuple(lengths.tolist())))
    return recipes


def choose(parameters: Array, table: Array, recipes: list[Recipe]) -> Recipe:
    """Give the recipe that best predicts each inner run's row of `table` from the others."""
    if len(recipes) == 1 or len(parameters) < 4:
        return recipes[0]
    points = Axes(parameters)(parameters)
    inner = np.flatnonzero(((points > points.min(axis=0)) & (points < points.max(axis=0))).all(1))
    if len(inner) < 2:
        inner = np.arange(len(points))
    # Each refit costs the cube of the runs, so large sets hold out fewer, among their neighbours.
    n_held_out = _MOST_HELD_OUT if len(points) <= 100 else _MOST_HELD_OUT // 3
    errors = np.zeros(len(recipes))
    for run in inner[np.unique(np.linspace(0, len(inner) - 1, n_held_out).round().astype(int))]:
        others = np.argsort(np.linalg.norm(points - points[run], axis=1))[1:_MOST_RUNS_COMPARED]
        rows = table[others]
        for index, recipe in enumerate(recipes):
            try:
                weights = Scheme(parameters[others], recipe)(parameters[[run]])[0]
                errors[index] += np.linalg.norm(weights @ rows - table[run])
            except np.linalg.LinAlgError:
                errors[index] = np.inf
    rounding = 1e-9 * np.linalg.norm(table)
    better = [index for index in errors.argsort() if errors[index] < _MARGIN * errors[0] - rounding]
    return next((recipes[i] for i in better if _is_solvable(parameters, recipes[i])), recipes[0])


def _is_solvable(parameters: Array, recipe: Recipe) -> bool:
    """Whether the weights give back the runs, as those of a wide kernel on a cluster do not."""
    try:
        weights = Scheme(parameters, recipe)(parameters)
    except np.linalg.LinAlgError:
        return False
    misses = np.abs(weights - np.eye(len(parameters))).max()
    return recipe.method != "rbf" or bool(misses < _LARGEST_MISS)


def amplification(parameters: Array, recipe: Recipe) -> float:
    """The most by which errors in the runs add up, halfway between neighbours."""
    points = Axes(parameters)(parameters)
    near = KDTree(points).query(points, k=min(len(points), 1 + 2 * points.shape[1]))[1]
    halfway = (parameters[:, None] + parameters[near[:, 1:]]) / 2
    weights = Scheme(parameters, recipe)(halfway.reshape(-1, parameters.shape[1]))
    return float(np.abs(weights).sum(axis=1).max())


def steadier(parameters: Array, recipe: Recipe) -> Recipe | None:
    """Give a recipe for forecasts, or None if `recipe` will do for them too.

    A very smooth kernel can win on data and still multiply errors a thousandfold. Forecasts have
    errors that differ from run to run, so they need weights that stay small.
    """
    kernels = ("cubic", "thin_plate_spline", "linear")
    rivals = [Recipe("rbf", kernel, log_axes=recipe.log_axes) for kernel in kernels]
    for rival in (recipe, *rivals):
        if amplification(parameters, rival) <= _STEADY:
            break
    return None if rival is recipe else rival
