"""Drawing fields: on a line, on a grid, or on a mesh."""

import math
from itertools import chain
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from sklrom._core.coordinates import Array
from sklrom._core.optional import require
from sklrom._core.snapshots import Snapshots
from sklrom.plotting._common import make_axes
from sklrom.plotting._meshes import Flat, as_dataset, flatten, n_values
from sklrom.reduction._base import resolve_field_shape

Grid = tuple[Array, ...]

# Heights over widths between which a field is drawn to scale. Beyond them it would be a sliver.
_TO_SCALE = (0.15, 3)
# The area, in square points, that the dots of a cloud share: a square of about two inches, so
# that they fill much of a panel. The limits keep one dot visible, and about as small as a marker.
_AREA_OF_DOTS, _DOT_AREAS = 2e4, (2, 40)
_MARGIN = 0.05  # Around a line, as matplotlib leaves by default.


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
    """Where values lie: on a grid, on triangles, or on a PyVista mesh that `plane` may cut.

    For `Panels`, the mesh may be a list with one for each frame.
    """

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


def _limits(*arrays: Array) -> tuple[float, float]:
    low, high = min(map(np.nanmin, arrays)), max(map(np.nanmax, arrays))
    return (low, high) if low < high else (low - 0.5, high + 0.5)


class Panels:
    """The truth, the prediction and the error of some frames, each on a scale that they share."""

    def __init__(self, truth: Any, prediction: Any, view: View, ax: Any) -> None:
        self.frames = {"prediction": prediction}
        if truth is not None:
            pairs = list(zip(truth, prediction, strict=False))
            for true, predicted in pairs:
                if true.shape != predicted.shape or len(truth) != len(prediction):
                    raise ValueError(
                        f"The true field has shape {true.shape} and the predicted one "
                        f"{predicted.shape}, in {len(truth)} and {len(prediction)} frames. Pass y "
                        "laid out as in fit."
                    )
            self.frames = {"truth": truth, "prediction": prediction}
            self.frames["error"] = [predicted - true for true, predicted in pairs]
        # One for all frames, or on a mesh that changes, one for each.
        self.flats = self._flatten(view)
        flat = self.flats[0] if self.flats else None
        fields = [frames for name, frames in self.frames.items() if name != "error"]
        self.limits = dict.fromkeys(self.frames, _limits(*chain(*fields)))
        if truth is not None:
            self.limits["error"] = _limits(*chain(*((e, -e) for e in self.frames["error"])))
        self.artists: dict[str, Any] = {}
        grid = as_grid(view.grid) or tuple(map(np.arange, prediction[0].shape))
        self.is_line = len(flat.names) == 1 if flat else prediction[0].ndim == 1
        if self.is_line:
            self._draw_lines(flat.coordinates[:, 0] if flat else grid[0], ax)
        else:
            self._draw_colours(grid, flat, ax)
        names = flat.names if flat else "yx"[-len(grid) :][::-1] if view.grid is not None else ""
        for axes in self.axes:
            axes.set_xlabel(names[:1] or "cell")
        self.axes[0].set_ylabel(names[1:] or ("field" if self.is_line else "cell"))
        if len(self.flats) > 1:
            every = np.concatenate([one.coordinates for one in self.flats])
            for axes in self.axes:
                axes.update_datalim(np.resize(every.T, (2, len(every))).T, updatey=not self.is_line)
                axes.autoscale_view()
                axes.set_autoscale_on(False)

    def _flatten(self, view: View) -> list[Flat]:
        """Lay out a field that is on a mesh, and keep only the values that are shown."""
        if view.mesh is None:
            triangulation = view.triangulation
            if triangulation is None:
                return []
            flat = _on_triangles(triangulation, self.frames["prediction"][0][np.newaxis])
            if triangulation.mask is not None and flat.is_on_cells:
                shown = ~triangulation.mask
                self.frames = {name: [f[shown] for f in own] for name, own in self.frames.items()}
            return [flat]
        if view.grid is not None or view.triangulation is not None:
            raise ValueError("mesh says where the values lie. Leave out grid and triangulation.")
        meshes = view.mesh if isinstance(view.mesh, list) else [view.mesh]
        flats = []
        for start, mesh in enumerate(meshes):
            own = [
                frame for frames in self.frames.values() for frame in frames[start :: len(meshes)]
            ]
            flats.append(flatten(mesh, select_on_mesh(np.ma.stack(own), 0, mesh), view.plane))
        parts = [np.split(flat.values, len(self.frames)) for flat in flats]
        self.frames = {name: [*chain(*(p[i] for p in parts))] for i, name in enumerate(self.frames)}
        return flats

    def _draw_lines(self, x: Array, ax: Any) -> None:
        self.axes = make_axes(ax, 1 + ("error" in self.frames), (4.8, 3.4))
        styles = {"truth": "k-", "prediction": "C1--", "error": "C3-"}
        for name, frames in self.frames.items():
            axes, (low, high) = self.axes[int(name == "error")], self.limits[name]
            (self.artists[name],) = axes.plot(x, frames[0], styles[name], label=name)
            axes.set_ylim(low - _MARGIN * (high - low), high + _MARGIN * (high - low))
            axes.legend(loc="upper right" if len(frames) > 1 else "best")

    def _draw_colours(self, grid: Grid, flat: Flat | None, ax: Any) -> None:
        x, y = flat.coordinates.T if flat else grid[::-1]
        shape = np.ptp(y) / (np.ptp(x) or 1)
        to_scale = _TO_SCALE[0] < shape < _TO_SCALE[1]
        # In inches: room for the titles and the colour bar, and then for the field itself.
        height = 2.0 + 3.4 * (min(shape, 1.5) if to_scale else 0.7)
        self.axes = make_axes(ax, len(self.frames), (3.8, height))
        for axes, name in zip(self.axes, self.frames, strict=True):
            artist = self._colour(axes, name, 0, flat, (x, y))
            axes.set(title=name, aspect="equal" if to_scale else "auto")
            bar = axes.figure.colorbar(artist, ax=axes, location="bottom", shrink=0.9, pad=0.04)
            bar.ax.locator_params(nbins=5)
            bar.formatter.set_powerlimits((-2, 4))
            self.artists[name] = artist

    def _colour(self, axes: Any, name: str, frame: int, flat: Flat | None, xy: Any) -> Any:
        values = self.frames[name][frame]
        style = {"cmap": "RdBu_r" if name == "error" else "viridis", "rasterized": True}
        if flat is None:
            artist = axes.pcolormesh(*xy, values, shading="nearest", **style)
        elif flat.triangles is None:
            size = np.clip(_AREA_OF_DOTS / len(values), *_DOT_AREAS)
            artist = axes.scatter(*xy, size, values, linewidths=0, **style)
        else:
            triangles = require("matplotlib.tri", "plot").Triangulation(*xy, flat.triangles)
            if flat.is_on_cells:
                artist = axes.tripcolor(triangles, facecolors=values, **style)
            else:
                artist = axes.tripcolor(triangles, values, shading="gouraud", **style)
            axes.margins(0)
        artist.set_clim(*self.limits[name])
        return artist

    def show(self, frame: int) -> None:
        """Go to another frame."""
        for name, artist in self.artists.items():
            values = self.frames[name][frame]
            if len(self.flats) <= 1:
                (artist.set_ydata if self.is_line else artist.set_array)(values)
            elif self.is_line:
                artist.set_data(self.flats[frame].coordinates[:, 0], values)
            else:
                flat, axes = self.flats[frame], artist.axes
                artist.remove()
                self.artists[name] = self._colour(axes, name, frame, flat, flat.coordinates.T)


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
