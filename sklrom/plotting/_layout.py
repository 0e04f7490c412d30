"""Where a field's values are drawn: on a line, on a grid, or on a mesh."""

import math
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from sklrom._core.coordinates import Array
from sklrom._core.optional import require
from sklrom._core.snapshots import Snapshots
from sklrom.plotting._meshes import Flat, as_dataset, flatten, n_values
from sklrom.reduction._base import resolve_field_shape

Grid = tuple[Array, ...]

# Heights over widths between which a field is drawn to scale. Beyond them it would be a sliver.
_TO_SCALE = (0.15, 3)
# The area, in square points, that the dots of a cloud share: a square of about two inches, so
# that they fill much of a panel. The limits keep one dot visible, and about as small as a marker.
_AREA_OF_DOTS, _DOT_AREAS = 2e4, (2, 40)


def check_index(name: str, value: Any, length: int) -> int:
    """Give `value` as a position among `length` items. Negative ones count from the end."""
    if not isinstance(value, Integral) or not -length <= int(value) < length:
        raise ValueError(f"{name}={value!r} is not valid: set it to an integer below {length}.")
    return int(value) % length


def as_grid(grid: Any) -> Grid | None:
    """Give one vector of coordinates for each axis. A single vector is a line."""
    if grid is None:
        return None
    return tuple(np.ravel(axis) for axis in ([grid] if np.size(grid[0]) == 1 else grid))


class View(NamedTuple):
    """Where values lie: on a grid, on triangles, or on a PyVista mesh that `plane` may cut."""

    grid: Any = None
    triangulation: Any = None
    mesh: Any = None
    plane: Any = None


def select_on_mesh(values: Any, channel: int, mesh: Any) -> Array:
    """Give one channel of snapshots, with one value for each point or cell of `mesh`."""
    snapshots = Snapshots(values, "y")
    size = n_values(as_dataset(mesh), snapshots.row_shape)
    channel = check_index("channel", channel, snapshots.n_features // size)
    cells = slice(channel * size, (channel + 1) * size)
    return np.concatenate([block[:, cells].copy() for _, block in snapshots.batches()])


def select(
    values: Any, channel: int, grid: Any, plane: tuple[int, int] | None
) -> tuple[Array, Grid | None]:
    """Give one channel of snapshots on a line or a plane, and the coordinates of its axes."""
    snapshots, grid, shape = Snapshots(values, "y"), as_grid(grid), None
    if grid is not None:
        lengths = tuple(map(len, grid))
        is_flat = len(snapshots.row_shape) == 1 and not snapshots.n_features % math.prod(lengths)
        if not is_flat and snapshots.row_shape[-len(lengths) :] != lengths:
            raise ValueError(
                f"grid has axes of lengths {lengths}, but a snapshot has shape "
                f"{snapshots.row_shape}. Pass one vector for each grid axis, in the same order."
            )
        shape = (snapshots.n_features // math.prod(lengths), *lengths)
    shape = resolve_field_shape(shape, snapshots)
    key: list[Any] = [slice(None)] * len(shape)
    key[0] = check_index("channel", channel, shape[0])
    if len(shape) > 4 or (plane is not None and (len(shape) != 4 or np.shape(plane) != (2,))):
        raise ValueError(
            f"Snapshots of shape {shape} cannot be shown with plane={plane!r}. Fields have 1 to 3 "
            "grid axes, and plane=(axis, index) cuts one of 3."
        )
    if len(shape) == 4:
        axis, index = (0, shape[1] // 2) if plane is None else plane
        axis = check_index("The axis of plane", axis, 3)
        key[1 + axis] = check_index("The index of plane", index, shape[1 + axis])
        grid = None if grid is None else grid[:axis] + grid[axis + 1 :]
    parts = [block.reshape(-1, *shape)[:, *key].copy() for _, block in snapshots.batches()]
    return np.concatenate(parts), grid


def _on_triangles(triangulation: Any, values: Array) -> Flat:
    if not hasattr(triangulation, "triangles"):
        raise TypeError(
            f"triangulation is a {type(triangulation).__name__}. Pass "
            "matplotlib.tri.Triangulation(x, y, triangles)."
        )
    shape, sizes = values.shape[1:], (triangulation.x, triangulation.triangles)
    if shape not in [(len(size),) for size in sizes]:
        raise ValueError(
            f"triangulation has {len(sizes[0])} points and {len(sizes[1])} triangles, but the "
            f"field has shape {shape}. Pass the mesh that the snapshots are on."
        )
    points, is_on_cells = (
        np.column_stack([triangulation.x, triangulation.y]),
        shape[0] != len(sizes[0]),
    )
    return Flat(values, points, "xy", triangulation.get_masked_triangles(), is_on_cells)


class Layout(NamedTuple):
    """Some fields as they are drawn, with their places along one or two axes."""

    fields: Any
    coordinates: tuple[Array, ...]
    #: A letter for each axis, or none if the places only number the cells.
    names: str
    #: How the values lie, if not on a grid.
    flat: Flat | None = None

    @classmethod
    def of(cls, fields: Any, view: View) -> "Layout":
        """Lay out `fields` of one channel. On a grid they have at most two axes."""
        if view.mesh is not None:
            if view.grid is not None or view.triangulation is not None:
                raise ValueError(
                    "mesh says where the values lie. Leave out grid and triangulation."
                )
            values = select_on_mesh(np.ma.stack(fields), 0, view.mesh)
            flat = flatten(view.mesh, values, view.plane)
            return cls(flat.values, tuple(flat.coordinates.T), flat.names, flat)
        if (triangulation := view.triangulation) is not None:
            flat = _on_triangles(triangulation, fields[0][np.newaxis])
            if triangulation.mask is not None and flat.is_on_cells:
                fields = [field[~triangulation.mask] for field in fields]
            return cls(fields, tuple(flat.coordinates.T), flat.names, flat)
        grid = as_grid(view.grid) or tuple(map(np.arange, fields[0].shape))
        return cls(fields, grid[::-1], "" if view.grid is None else "xy"[: len(grid)])

    @classmethod
    def of_snapshots(cls, snapshots: Any, channel: int, view: View) -> "Layout":
        """Lay out one channel of whole snapshots. A single number is a line of one cell."""
        if view.mesh is not None:
            return cls.of(select_on_mesh(snapshots, channel, view.mesh), view)
        snapshots = snapshots[:, None] if snapshots.ndim == 1 else snapshots
        fields, grid = select(snapshots, channel, view.grid, view.plane)
        return cls.of(fields, view._replace(grid=grid, plane=None))

    @property
    def is_line(self) -> bool:
        """Whether the fields are curves, and not colours on a plane."""
        return len(self.coordinates) == 1

    @property
    def shape(self) -> float | None:
        """The height of a plane over its width, or None if it is not drawn to scale."""
        shape = float(np.ptp(self.coordinates[1]) / (np.ptp(self.coordinates[0]) or 1))
        return shape if _TO_SCALE[0] < shape < _TO_SCALE[1] else None

    def height(self, width: float) -> float:
        """The height to leave for a plane of this `width`."""
        return width * min(self.shape or 0.7, 1.5)

    def label(self, axes: Any, quantity: str = "field") -> None:
        """Name the axes of a row of panels."""
        for ax in axes:
            ax.set_xlabel(self.names[:1] or "cell")
        axes[0].set_ylabel(self.names[1:] or (quantity if self.is_line else "cell"))

    def colour(self, ax: Any, values: Array, cmap: Any, limits: tuple[float, float]) -> Any:
        """Draw one field on a plane, and give the artist."""
        xy, flat, style = self.coordinates, self.flat, {"cmap": cmap, "rasterized": True}
        if flat is None:
            artist = ax.pcolormesh(*xy, values, shading="nearest", **style)
        elif flat.triangles is None:
            size = np.clip(_AREA_OF_DOTS / len(values), *_DOT_AREAS)
            artist = ax.scatter(*xy, size, values, linewidths=0, **style)
        else:
            triangles = require("matplotlib.tri", "plot").Triangulation(*xy, flat.triangles)
            if flat.is_on_cells:
                artist = ax.tripcolor(triangles, facecolors=values, **style)
            else:
                artist = ax.tripcolor(triangles, values, shading="gouraud", **style)
            ax.margins(0)
        artist.set_clim(*limits)
        return artist

    def panel(
        self, ax: Any, title: str, values: Array, cmap: Any, limits: tuple[float, float]
    ) -> Any:
        """As `colour`, with a title and a colour bar."""
        artist = self.colour(ax, values, cmap, limits)
        ax.set(title=title, aspect="equal" if self.shape else "auto")
        bar = ax.figure.colorbar(artist, ax=ax, location="bottom", shrink=0.9, pad=0.04)
        bar.ax.locator_params(nbins=5)
        bar.formatter.set_powerlimits((-2, 4))
        return artist
