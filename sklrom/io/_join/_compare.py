"""From single steps to a trajectory: the same fields, in the same order, at every step."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sklrom.io._channels import as_floats, grid_shape
from sklrom.io._errors import listing, warn
from sklrom.io._geometry import Geometry
from sklrom.io._join._matching import Match, keeps_neighbours, match_nodes
from sklrom.io._join._sampling import Sampler

_REMEDY = (
    "A model needs one mesh: sample the steps onto one with load_runs(..., mesh='first'), or "
    "pass a PyVista mesh there."
)


class Frame(NamedTuple):
    """One step of any format. Its arrays have the shape (n_components, *grid)."""

    time: float | None
    file: Path
    arrays: dict[str, NDArray[Any]]
    geometry: Geometry | None = None


class Stack(NamedTuple):
    """The steps of a run. Its arrays have the shape (n_times, n_components, *grid)."""

    times: list[float | None]
    files: list[Path]
    arrays: dict[str, NDArray[Any]]
    geometry: Geometry | None


@dataclass
class _Follower:
    """Keeps the order of a run's first step while its mesh moves or is renumbered."""

    first: Geometry
    last: Geometry
    match: Match | None = None
    has_moved: bool = False

    def advance(self, geometry: Geometry, file: Path) -> bool:
        """Go on to the next step's mesh, and say whether it is the same one."""
        last, self.last = self.last, geometry
        same_cells = geometry.topology == last.topology
        # Cells that join the same points follow the material, however far a rotor has turned.
        if geometry is last or (same_cells and (self.has_moved or not geometry.is_loose)):
            return True
        if (match := match_nodes(last.nodes, geometry.nodes)) is not None:
            self.match = match.after(self.match)
            return True
        if same_cells:
            self.has_moved = True
            if not (geometry.has_cells or keeps_neighbours(last.nodes, geometry.nodes)):
                warn(
                    f"The points of '{file}' are far from those of the step before, and have no "
                    "cells to identify them, so they are taken to be the same ones in the same "
                    f"order. If they are not, the values are mixed up. {_REMEDY}"
                )
        return same_cells

    def reorder(self, values: NDArray[Any], label: str) -> NDArray[Any]:
        if self.match is None:
            return values
        flat = as_floats(values, label).reshape(len(values), -1)
        return self.match.apply(flat, label).reshape(len(values), *self.first.shape)


def _changed(name: str, frame: Frame, before: tuple[int, ...]) -> ValueError:
    now = frame.arrays[name].shape
    change = (
        "its cells join other points, which lie elsewhere"
        if before == now
        else f"its shape goes from {before} to {now}"
    )
    when = "" if frame.time is None else f" at time {frame.time}"
    remedy = _REMEDY if frame.geometry else "Put all steps on one grid."
    return ValueError(f"The mesh of {name!r} changes{when} in '{frame.file}': {change}. {remedy}")


def _check_alike(frame: Frame, names: Iterable[str], has_mesh: bool, first: Path) -> None:
    if set(frame.arrays) != set(names):
        raise ValueError(
            f"'{frame.file}' gives the fields {listing(frame.arrays)}, but '{first}' gives "
            f"{listing(list(names))}. Name those that every step holds as field=."
        )
    if (frame.geometry is not None) != has_mesh:
        raise ValueError(
            f"Only one of '{first}' and '{frame.file}' has coordinates, so their values cannot be "
            "matched. Export every step in the same way."
        )


def no_mesh_to_sample(source: str) -> ValueError:
    """The error for `mesh=` on plain arrays."""
    return ValueError(
        f"mesh= samples each run from its own mesh or points, but {source} has neither. Leave "
        "mesh out."
    )


def stack_frames(frames: Iterable[Frame], source: str, sampler: Sampler | None) -> Stack:
    """Join the steps, in the numbering of the first or on the mesh of `sampler`."""
    times: list[float | None] = []
    files: list[Path] = []
    snapshots: dict[str, list[NDArray[Any]]] = {}
    follower = None
    for frame in frames:
        geometry = frame.geometry
        if files:
            _check_alike(frame, snapshots, follower is not None, files[0])
        elif geometry is not None:
            follower = _Follower(geometry, geometry)
        elif sampler is not None:
            raise no_mesh_to_sample(source)
        is_same = True
        if follower and geometry and not sampler:
            is_same = follower.advance(geometry, frame.file)
        for name, values in frame.arrays.items():
            label = f"Field {name!r} of '{frame.file}'"
            if sampler and geometry:
                values = sampler.sample(geometry, as_floats(values, label))
            elif follower and is_same:
                values = follower.reorder(values, label)
            earlier = snapshots.setdefault(name, [])
            shape = earlier[0].shape if earlier else values.shape
            fits = len(values) == shape[0] and grid_shape(values.shape) == grid_shape(shape)
            if not (is_same and fits):
                raise _changed(name, frame, shape)
            earlier.append(values.reshape(shape))
        times.append(frame.time)
        files.append(frame.file)
    if not times:
        raise ValueError(f"{source} holds no time steps.")
    arrays = {name: _stack(steps) for name, steps in snapshots.items()}
    first = follower.first if follower else None
    return Stack(times, files, arrays, sampler.geometry if sampler else first)


def _stack(steps: list[NDArray[Any]]) -> NDArray[Any]:
    """Stack `steps` and empty the list, so that a run is in memory only once."""
    dtype = np.result_type(*{step.dtype for step in steps})
    stacked = np.empty((len(steps), *steps[0].shape), dtype)
    while steps:
        stacked[len(steps) - 1] = steps[-1]
        steps.pop()
    return stacked
