"""One run from its records: their times, and their values on one mesh or on their own."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sklrom.io._channels import join_channels
from sklrom.io._errors import warn
from sklrom.io._geometry import Geometry
from sklrom.io._join._compare import Aligner, check_alike
from sklrom.io._join._sampling import Sampler
from sklrom.io._join._walls import Walls
from sklrom.io._record import Record, Request
from sklrom.io._runs._paths import describe_files, natural_order, numbers_in
from sklrom.io._times import repeated_time, time_vector

# The file of a step, and its time there.
_Stamp = tuple[Path, float | None]


class Run(NamedTuple):
    """A trajectory, in order of time."""

    times: NDArray[np.float64]
    # Laid out as `y`; on their own meshes, a list of snapshots.
    values: Any
    # The sweep's first record, without its values, and the mesh whose order the values follow.
    reference: Record | None
    mesh: Geometry | None
    # The time of the last step in the files, which `time=0` replaces.
    end: float
    # After sampling, where a snapshot has no value.
    missing: NDArray[np.bool_] | None = None
    # On their own meshes, that of each snapshot.
    points: list[Any] | None = None


def in_order(files: list[Path], request: Request) -> list[Path]:
    """Put numbered files in natural order, unless the given times have an order of their own."""
    time: Any = request.time
    is_given = isinstance(time, np.ndarray) and not request.is_steady
    if numbers_in(files) is None or (is_given and (np.diff(time) < 0).any()):
        return files
    ordered = natural_order(files)
    if is_given and ordered != files:
        warn(
            f"The list that starts with '{files[0]}' is not in the order of its numbers. The "
            "times are given to the files in that order, from "
            f"'{ordered[0].name}' to '{ordered[-1].name}'. Pass a pattern, or sort the list so."
        )
    return ordered


def _times(stamps: list[_Stamp], files: list[Path], request: Request) -> NDArray[np.float64]:
    """The times that are given, or else the steps' own, or else those in the files' names."""
    source, n_steps, own = describe_files(files), len(stamps), [time for _, time in stamps]
    if not stamps:
        raise ValueError(f"{source} holds no time steps.")
    if isinstance(request.time, np.ndarray) and not request.is_steady:
        if len(request.time) != n_steps:
            raise ValueError(
                f"time has {len(request.time)} values, but {source} has {n_steps} steps. Pass one "
                "time for each step, or leave time out to use the file's."
            )
        return request.time
    # Some writers put time 0 in every file.
    if None not in own and not (1 < len(files) == n_steps and set(own) == {0}):
        return time_vector(own, f"The time of {source}")
    if set(own) - {None, 0}:
        raise ValueError(
            f"'{stamps[own.index(None)][0]}' has no time, though other steps of {source} do. "
            "Pass one time for each step as time=."
        )
    if n_steps == 1 or (
        n_steps > len(files) and (request.time_axis is not None or request.is_steady)
    ):
        return np.arange(n_steps, dtype=np.float64)
    if (numbers := numbers_in([file for file, _ in stamps], are_times=True)) is None:
        raise ValueError(
            f"The steps of {source} hold no times, and their names do not differ in just one "
            "number. Pass one time for each step as time=, or use load_runs if they are runs."
        )
    return numbers


def _stamped(records: Iterable[Record], stamps: list[_Stamp], is_steady: bool) -> Iterator[Record]:
    """Pass on the records, or only the last step of all, and note every step in `stamps`."""
    last, end = None, -np.inf
    for record in records:
        times = [None] * record.shape[0] if record.times is None else list(record.times)
        stamps += [(record.file, time) for time in times]
        if not is_steady:
            yield record
        elif times and (latest := max((time or 0, i) for i, time in enumerate(times)))[0] >= end:
            end, step = latest
            fields = {name: values[step : step + 1] for name, values in record.fields.items()}
            last = replace(record, fields=fields, times=None)
    if last is not None:
        yield last


def _stack(parts: list[NDArray[Any]]) -> NDArray[Any]:
    """Concatenate `parts` and empty the list, so that a run is in memory only once."""
    if len(parts) == 1:
        return parts.pop()
    stop, dtype = sum(map(len, parts)), np.result_type(*{part.dtype for part in parts})
    stacked = np.empty((stop, *parts[0].shape[1:]), dtype)
    while parts:
        stacked[stop - len(parts[-1]) : stop] = parts[-1]
        stop -= len(parts.pop())
    return stacked


def _own_points(record: Record) -> Any:
    """A mesh with cells, or else the position of each value, in the order of a flat snapshot."""
    if (geometry := record.mesh) is not None:
        return geometry.mesh if geometry.has_cells else geometry.points[:, : geometry.n_dims]
    grid, columns, placed = record.shape[2:], [], set()
    for _, (values, axes) in sorted(record.coordinates.items()):
        # A table of whole numbers lists the corners of cells.
        if axes and (values.dtype.kind == "f" or values.ndim == len(axes)):
            shape = [length if axis in axes else 1 for axis, length in enumerate(grid)]
            spread = values.reshape(*shape, -1)
            columns.append(np.broadcast_to(spread, (*grid, spread.shape[-1])))
            placed |= set(axes)
    if len(placed) < len(grid) or sum(column.shape[-1] for column in columns) > 3:
        raise ValueError(
            f"mesh='own' needs one to three coordinates for each value, but '{record.file}' does "
            f"not tell them for its grid of shape {grid}. Store them in the file as 'points', of "
            "shape (n_points, n_dims), and name any axis of components with channel_axis=."
        )
    return np.concatenate(columns, axis=-1, dtype=np.float64).reshape(np.prod(grid), -1)


def _is_unmoved(last: Record, record: Record) -> bool:
    if last.mesh is not None and record.mesh is not None:
        return record.mesh.is_same(last.mesh)
    return np.array_equal(_own_points(last), _own_points(record))


def join_run(
    records: Iterable[Record],
    files: list[Path],
    request: Request,
    mesh: Any = None,
    reference: Record | None = None,
) -> Run:
    """Join the records of a run to the `reference` of its sweep, by default its own first one.

    `mesh` is None, "morphed", "own", "first" or the `Geometry` to sample onto. Later runs pass the
    `Walls` of the first one's result, which are then found only once.
    """
    source = describe_files(files)

    def channels(fields: dict[str, NDArray[Any]]) -> NDArray[Any]:
        remedy = "Name the axis of its components with channel_axis=."
        is_split = request.complex_as_channels
        return join_channels(fields, source, complex_as_channels=is_split, remedy=remedy)

    stamps: list[_Stamp] = []
    parts: dict[str, list[NDArray[Any]]] = {}
    points, snapshots, last, place = [], [], None, None
    for record in _stamped(records, stamps, request.is_steady):
        reference = reference or record
        check_alike(reference, record)
        if mesh == "own":
            own = points[-1] if last and _is_unmoved(last, record) else _own_points(record)
            points += [own] * record.shape[0]
            flat = {name: v.reshape(*v.shape[:2], -1) for name, v in record.fields.items()}
            snapshots += list(channels(flat))
            last = record
            continue
        place = place or _placing(mesh, reference)
        for name, values in place(record).items():
            parts.setdefault(name, []).append(values)
    times = _times(stamps, files, request)
    assert reference is not None
    end, times = times.max(), np.zeros(1) if request.is_steady else times
    if (repeated := repeated_time(times)) is not None:
        raise ValueError(
            f"Several snapshots of {source} have the time {repeated}, as after a restart. Pass "
            f"distinct times, such as time=np.arange({len(times)}), and drop the snapshots that "
            "you do not want."
        )
    empty = {name: np.empty((0, *values.shape[1:])) for name, values in reference.fields.items()}
    reference, order = replace(reference, fields=empty), np.argsort(times)
    if mesh == "own":
        snapshots, points = [snapshots[i] for i in order], [points[i] for i in order]
        return Run(times[order], snapshots, reference, None, end, points=points)
    values = channels({name: _stack(steps) for name, steps in parts.items()})
    values = np.ascontiguousarray(values if (np.diff(times) > 0).all() else values[order])
    if not isinstance(place, Sampler):
        return Run(times[order], values, reference, reference.mesh, end)
    never = np.isnan(np.fmax.reduce(values, axis=0))
    missing = (never.reshape(-1, len(place.outside)) | place.outside).reshape(never.shape)
    return Run(times[order], values, reference, place.target, end, missing)


def _placing(mesh: Any, reference: Record) -> Aligner | Sampler:
    if mesh in (None, "morphed"):
        return Aligner(reference, mesh == "morphed")
    if reference.mesh is None:
        raise ValueError(
            f"mesh= samples each run from its own mesh or points, but '{reference.file}' has "
            "neither. Leave mesh out."
        )
    if isinstance(mesh, Walls):
        return Sampler(mesh)
    if mesh == "first":
        return Sampler(Walls(reference.mesh))
    location = reference.mesh.location if mesh.has_cells else "point"
    return Sampler(Walls(Geometry(mesh.blocks, location, mesh.file)))
