"""Drawing fields: on a line, on a grid, or on a mesh of triangles."""

import math
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sklrom._snapshots import Snapshots
from sklrom.plotting._common import make_axes
from sklrom.reduction._base import resolve_field_shape

Array = NDArray[Any]
Grid = tuple[Array, ...]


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

    def __init__(
        self, truth: Array | None, prediction: Array, grid: Any, triangulation: Any, ax: Any
    ) -> None:
        self.frames = {"prediction": prediction}
        if truth is not None:
            if truth.shape != prediction.shape:
                raise ValueError(
                    f"The true field has shape {truth.shape[1:]} and the predicted one "
                    f"{prediction.shape[1:]}. Pass y laid out as in fit."
                )
            self.frames = {"truth": truth, "prediction": prediction, "error": prediction - truth}
        fields = [frames for name, frames in self.frames.items() if name != "error"]
        self.limits = dict.fromkeys(self.frames, _limits(*fields))
        if truth is not None:
            self.limits["error"] = _limits(self.frames["error"], -self.frames["error"])
        self.is_line = prediction.ndim == 2 and triangulation is None
        self.artists: dict[str, Any] = {}
        grid = as_grid(grid) or tuple(map(np.arange, prediction.shape[1:]))
        if self.is_line:
            self._draw_lines(grid[0], ax)
        else:
            self._draw_colours(grid, triangulation, ax)

    def _draw_lines(self, x: Array, ax: Any) -> None:
        self.axes = make_axes(ax, 1 + ("error" in self.frames), (4.8, 3.4))
        styles = {"truth": "k-", "prediction": "C1--", "error": "C3-"}
        for name, frames in self.frames.items():
            axes, (low, high) = self.axes[int(name == "error")], self.limits[name]
            (self.artists[name],) = axes.plot(x, frames[0], styles[name], label=name)
            axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
            axes.legend(loc="upper right" if len(frames) > 1 else "best")

    def _draw_colours(self, grid: Grid, triangulation: Any, ax: Any) -> None:
        y, x = grid if triangulation is None else _mesh_points(triangulation, self.frames)
        shape = np.ptp(y) / (np.ptp(x) or 1)
        to_scale = 0.15 < shape < 3
        height = 1.4 + 3.4 * (min(shape, 1.5) if to_scale else 0.7)
        self.axes = make_axes(ax, len(self.frames), (3.8, height))
        for axes, (name, frames) in zip(self.axes, self.frames.items(), strict=True):
            style = {"cmap": "RdBu_r" if name == "error" else "viridis", "rasterized": True}
            if triangulation is None:
                artist = axes.pcolormesh(x, y, frames[0], shading="nearest", **style)
            else:
                shading = "gouraud" if frames.shape[1] == len(x) else "flat"
                artist = axes.tripcolor(triangulation, frames[0], shading=shading, **style)
                axes.margins(0)
            artist.set_clim(*self.limits[name])
            axes.set(title=name, aspect="equal" if to_scale else "auto")
            bar = axes.figure.colorbar(artist, ax=axes, location="bottom", shrink=0.9, pad=0.04)
            bar.ax.locator_params(nbins=5)
            bar.formatter.set_powerlimits((-2, 4))
            self.artists[name] = artist

    def show(self, frame: int) -> None:
        """Go to another frame."""
        for name, artist in self.artists.items():
            (artist.set_ydata if self.is_line else artist.set_array)(self.frames[name][frame])


def _mesh_points(triangulation: Any, frames: dict[str, Array]) -> Grid:
    if not hasattr(triangulation, "triangles"):
        raise TypeError(
            f"triangulation is a {type(triangulation).__name__}. Pass "
            "matplotlib.tri.Triangulation(x, y, triangles)."
        )
    shape, sizes = frames["prediction"].shape[1:], (triangulation.x, triangulation.triangles)
    if shape not in [(len(size),) for size in sizes]:
        raise ValueError(
            f"triangulation has {len(sizes[0])} points and {len(sizes[1])} triangles, but the "
            f"field has shape {shape}. Pass the mesh that the snapshots are on."
        )
    return triangulation.y, triangulation.x
