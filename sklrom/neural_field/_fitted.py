"""A fitted neural field as a function. It is all that other folders need of one."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial import KDTree
from torch import nn

from sklrom._core.coordinates import Array, make_queries
from sklrom._core.grouping import distinct_rows
from sklrom.interpolation._schemes._axes import Axes
from sklrom.interpolation._schemes._design import Design
from sklrom.interpolation._schemes._hull import Hull
from sklrom.io._vtk import in_space
from sklrom.neural_field._boundary import Boundary
from sklrom.neural_field._errors import variance_terms
from sklrom.neural_field._net import make_module
from sklrom.neural_field._points import is_mesh, positions
from sklrom.neural_field._scaling import Columns, Outputs, Sizes, WallDistance

# The layers are quickest when their activations stay in the processor's cache.
_VALUES_A_PASS = 2048
# So few points are sensors or probes, whose differences a caller may take, and get float64. More
# get the float32 of training, which takes half the time.
_MOST_POINTS_IN_DOUBLE = 256
# The times at which candidates for a new run are compared.
_N_TIMES = 4


class Space(NamedTuple):
    """Turns points or meshes into the net's inputs of position."""

    columns: tuple[Any, ...]
    #: Whether values lie on a mesh's "point" or "cell", and the dimensions of an array of points.
    location: str
    n_dims: int
    wall_distance: tuple[float, ...] | None = None
    #: The corners of the boundary, if all training rows had the same mesh.
    boundary: Array | None = None

    def points(self, source: Any) -> Array:
        """Give the positions of an array or a mesh, with as many coordinates as in training."""
        points, wanted = positions(source, self.location), len(self.columns[0])
        n_used = 1 + np.flatnonzero(Columns(*self.columns).half_widths).max(initial=-1)
        if not (n_used <= points.shape[1] <= wanted) or (self.n_dims > points.shape[1] < 2):
            raise ValueError(
                f"points has {points.shape[1]} coordinate(s) a point, but those in fit had "
                f"{self.n_dims}. Pass shape (n_points, {self.n_dims})."
            )
        return in_space(points) if wanted == 3 else points

    def inputs(self, source: Any) -> tuple[Array, Array]:
        """Give the positions of `source`, and their inputs."""
        points = self.points(source)
        inputs = Columns(*self.columns)(points)
        if self.wall_distance is None:
            return points, inputs
        boundary = Boundary.of(source) if is_mesh(source) else None
        if boundary is None and self.boundary is None:
            raise ValueError(
                "This model takes the distance to the boundary of each run's own mesh, so points "
                "must be a PyVista mesh with cells. To probe a field, predict on its mesh, and "
                "then sample that."
            )
        measures = (boundary or Boundary(self.boundary)).measure(points)  # type: ignore[arg-type]
        return points, np.hstack([inputs, WallDistance(*self.wall_distance)(measures)])


class FittedField:
    """The net with its scalings. `state` is saved, so holds only arrays and built-in values."""

    def __init__(self, state: dict[str, Any], parameters: Array, bounds: Array | None) -> None:
        self.state, self.parameters, self._bounds = state, parameters, bounds
        self.space, self.rows = Space(*state["space"]), Columns(*state["rows"])
        self._outputs, self._sizes = Outputs(*state["outputs"]), Sizes(state["sizes"])
        self.n_channels = len(self._outputs.origin)
        self.module = self._load(torch.float32)
        #: The inputs of the training points, if all rows shared them, and of a few in any case.
        self.own_inputs: NDArray[Any] | None = state["own_inputs"]
        self.probe_inputs: NDArray[Any] = state["probe_inputs"]

    def _load(self, dtype: torch.dtype) -> nn.Sequential:
        module = make_module(*self.state["architecture"]).to(dtype).eval().requires_grad_(False)
        module.load_state_dict({name: torch.tensor(v) for name, v in self.state["weights"].items()})
        return module

    @cached_property
    def _double(self) -> nn.Sequential:
        return self._load(torch.float64)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._parameter_inputs(self.parameters))

    def _parameter_inputs(self, points: Array) -> Array:
        rows = np.column_stack([np.full(len(points), self.rows.low[0]), points])
        return np.column_stack([np.zeros(len(points)), self.rows(rows)])

    def remoteness(self, points: Array) -> Array:
        """The distance of each of `points` from the runs, over that of the held-out runs."""
        return self._tree.query(self._parameter_inputs(points))[0] / (self.state["gap"] or 1.0)

    @cached_property
    def _domain(self) -> tuple[Design, Axes, Hull]:
        axes = Axes(self.parameters, tuple(np.flatnonzero(self.rows.is_log[1:]).tolist()))
        return Design(self.parameters), axes, Hull(self.parameters, axes)

    @property
    def box(self) -> Array:
        """The least and greatest parameters that are no extrapolation, as two rows."""
        ends = [*self._domain[0].box, self.rows.low[1:], self.rows.high[1:]]
        return np.sort(ends, axis=0)[[0, -1]]

    def is_off_plane(self, points: Array) -> NDArray[np.bool_]:
        """Which `points` break a relation between the parameters that all the runs obey."""
        known = self.parameters
        return self._domain[1].is_outside(np.clip(points, known.min(axis=0), known.max(axis=0)))

    def is_outside(self, points: Array) -> NDArray[np.bool_]:
        """Which of `points` lie outside the region that the runs were drawn from."""
        (design, axes, hull), (points, index) = self._domain, distinct_rows(points)
        low, high = self.box
        nearest = np.clip(points, self.parameters.min(axis=0), self.parameters.max(axis=0))
        is_out = axes.is_outside(np.where((points >= low) & (points <= high), nearest, points))
        return (is_out if design.fills_box else is_out | hull.is_well_outside(points))[index]

    @property
    def has_error_bars(self) -> bool:
        """Whether anything was held out."""
        return self.state["variance"] is not None

    def novelty(self, points: Array) -> Array:
        """The relative error to expect at each of `points`, which falls to zero at a run."""
        times = np.unique(np.linspace(self.rows.low[0], self.rows.high[0], _N_TIMES))
        remoteness, X = self.remoteness(points), make_queries(times, points)
        if not self.has_error_bars:
            return remoteness
        fields, std = np.empty((2, len(X), self.n_channels, len(self.probe_inputs)))
        self.evaluate(X, self.probe_inputs, fields, std)
        errors, norms = (np.linalg.norm(a.reshape(len(points), -1), axis=1) for a in (std, fields))
        return errors / (norms + 1e-300) * np.minimum(remoteness, 1)

    def _pairs(
        self, rows: Array, space: NDArray[Any], dtype: Any
    ) -> Iterator[tuple[Any, Any, Any]]:
        """Give slices of the rows and of the points, with the inputs of all their pairs."""
        n_rows, n_space = max(1, _VALUES_A_PASS // len(space)), space.shape[1]
        for first in range(0, len(rows), n_rows):
            for start in range(0, len(space), _VALUES_A_PASS):
                some, cells = slice(first, first + n_rows), slice(start, start + _VALUES_A_PASS)
                inputs = np.zeros(
                    (len(rows[some]), len(space[cells]), self.state["architecture"][0]), dtype
                )
                inputs[:, :, :n_space] = space[cells]
                inputs[:, :, n_space : n_space + rows.shape[1]] = rows[some, None]
                yield some, cells, inputs

    def formula(self, X: Array, space: NDArray[Any], apply_net: Callable[..., Array]) -> Array:
        """As `evaluate` within the window, in a way that `sklrom.export` can record."""
        dtype: Any = np.float64 if len(space) <= _MOST_POINTS_IN_DOUBLE else np.float32
        rows, units = self.rows(X), np.eye(self.state["architecture"][0], dtype=dtype)
        of_space, of_rows = units[: space.shape[1]], units[space.shape[1] :][: rows.shape[1]]
        inputs = space.astype(dtype) @ of_space + (rows.astype(dtype) @ of_rows)[:, None]
        # Where no column of X varies the inputs are constants, which nothing would record.
        inputs = inputs if rows.shape[1] else inputs + 0 * X[:, :1, None].astype(dtype)
        origin, centre, spread = self._outputs
        sizes = self._sizes.formula(X[:, 1:])[:, None]
        values = origin + sizes * (centre + spread * apply_net(self.module, inputs))
        values = values if self._bounds is None else np.clip(values, *self._bounds.T)
        return np.hstack([values[:, :, channel] for channel in range(self.n_channels)])

    def evaluate(self, X: Array, space: NDArray[Any], out: Any = None, std: Any = None) -> Any:
        """Give the fields of shape (n_rows, n_channels, n_points), and fill in `std` if given.

        Outside the window they stay as they are at its ends.
        """
        times = np.clip(X[:, 0], self.rows.low[0], self.rows.high[0])
        rows = self.rows(np.column_stack([times, X[:, 1:]]))
        origin, centre, spread = (part[..., None] for part in self._outputs)
        sizes, is_few = self._sizes(X[:, 1:])[:, :, None], len(space) <= _MOST_POINTS_IN_DOUBLE
        module, dtype = (self._double, np.float64) if is_few else (self.module, np.float32)
        out = np.empty((len(X), self.n_channels, len(space))) if out is None else out
        widths = (
            None
            if std is None
            else sizes * spread * np.maximum(self.remoteness(X[:, 1:]), 1)[:, None, None]
        )
        for some, cells, inputs in self._pairs(rows, space, dtype):
            flat, shape = inputs.reshape(-1, inputs.shape[2]), (*inputs.shape[:2], -1)
            with torch.no_grad():
                outputs = module(torch.from_numpy(flat)).numpy().reshape(shape).swapaxes(1, 2)
            values = origin + sizes[some] * (centre + spread * outputs)
            out[some, :, cells] = (
                values if self._bounds is None else values.clip(*self._bounds.T[..., None])
            )
            if widths is not None:
                terms = variance_terms(module, flat, space.shape[1])[1]
                variances = (terms * self.state["variance"]).sum(axis=2).reshape(shape)
                std[some, :, cells] = widths[some] * np.sqrt(variances.swapaxes(1, 2))
        if (
            std is not None
            and (is_late := (times != X[:, 0]) & (self.rows.half_widths[0] > 0)).any()
        ):
            # A field that is held may be off by as much as it moved over as long a time before.
            mirrored = np.column_stack([2 * times - X[:, 0], X[:, 1:]])[is_late]
            std[is_late] = np.hypot(std[is_late], self.evaluate(mirrored, space) - out[is_late])
        return out
