"""The runs of a sweep, one after another, each in the order of the first one's mesh."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from numpy.typing import NDArray

from sklrom.io._channels import grid_shape
from sklrom.io._errors import listing, warn
from sklrom.io._formats.arrays._axes import Options
from sklrom.io._geometry import Geometry, Nodes
from sklrom.io._join._matching import match_nodes
from sklrom.io._join._run import Run, read_run
from sklrom.io._join._sampling import Sampler
from sklrom.io._runs._paths import describe_files

# The times, the snapshots, and after sampling where a snapshot has no value.
Loaded = tuple[NDArray[np.float64], NDArray[Any], NDArray[np.bool_] | None]

_SAMPLE = "Pass mesh='first', or a PyVista mesh, to sample every run onto one mesh."


@contextmanager
def naming_run(index: int, source: str) -> Iterator[None]:
    """Name the run in an error."""
    try:
        yield
    except (ValueError, OSError, MemoryError) as error:
        kinds = (FileNotFoundError, PermissionError, OSError, MemoryError, ValueError)
        kind = next(kind for kind in kinds if isinstance(error, kind))
        raise kind(f"Run {index}, {source}: {error}") from error


@dataclass(frozen=True)
class _Reference:
    """What the other runs need of the first."""

    source: str
    fields: list[str]
    row_shape: tuple[int, ...]
    nodes: Nodes | None
    coordinates: dict[str, NDArray[Any]]
    is_sampled: bool
    is_morphed: bool


def _check_coordinates(run: Run, reference: _Reference) -> None:
    for name in run.coordinates.keys() & reference.coordinates.keys():
        ours, theirs = reference.coordinates[name], run.coordinates[name]
        if ours.shape != theirs.shape or not {ours.dtype.kind, theirs.dtype.kind} <= set("iuf"):
            continue
        ours, theirs = ours.astype(float), theirs.astype(float)
        allowed = 1e-4 * (np.nanmax(ours) - np.nanmin(ours)) + 1e-7 * np.nanmax(np.abs(ours))
        if (np.abs(ours - theirs) > allowed).any():
            raise ValueError(
                f"Its coordinate {name!r} differs from that of {reference.source}, by up to "
                f"{np.nanmax(np.abs(ours - theirs)):.3g}. Put the runs on one grid, or pass "
                "mesh='morphed' if equal indices correspond."
            )


def _onto(values: NDArray[Any], nodes: Nodes, target: Nodes, reference: _Reference) -> NDArray[Any]:
    """Put the snapshots of a run in the order of the first run."""
    if nodes.location != target.location:
        raise ValueError(
            f"Its values lie on {nodes.location}s, and those of {reference.source} on "
            f"{target.location}s. {_SAMPLE}"
        )
    same_cells = nodes.topology == target.topology
    if same_cells and np.array_equal(nodes.positions, target.positions):
        return values
    # A cloud has no cells to show that its rows are in the same order.
    is_cloud = nodes.location == "point" and np.array_equal(nodes.positions, nodes.anchors)
    if same_cells and reference.is_morphed and not is_cloud:
        return values
    match = match_nodes(target, nodes)
    if match is not None:
        flat = match.apply(values.reshape(len(values), -1, len(nodes.positions)), "It")
        grid = grid_shape(target.shape)
        return (
            flat[:, 0] if flat.shape[1] == len(grid) == 1 else flat.reshape(*flat.shape[:2], *grid)
        )
    if same_cells and reference.is_morphed:
        return values
    kind = f"{nodes.location}s"
    if same_cells:
        raise ValueError(
            f"Its mesh differs from that of {reference.source}: the {kind} are as many, but lie "
            f"elsewhere. {_SAMPLE} If it is the same mesh moved or reshaped, pass mesh='morphed' "
            f"to pair the {kind} by their numbers."
        )
    raise ValueError(
        f"Its mesh, of {len(nodes.positions):,} {kind}, differs from that of {reference.source}, "
        f"of {len(target.positions):,}, in more than the numbering. {_SAMPLE}"
    )


def _missing(values: NDArray[Any], sampler: Sampler | None) -> NDArray[np.bool_] | None:
    if sampler is None:
        return None
    never = np.isnan(np.fmax.reduce(values, axis=0))
    return (never.reshape(-1, len(sampler.outside)) | sampler.outside).reshape(never.shape)


def _read_like(index: int, files: list[Path], options: Options, reference: _Reference) -> Loaded:
    sampler = Sampler(nodes=reference.nodes) if reference.is_sampled else None
    with naming_run(index, describe_files(files)):
        run = read_run(files, options, sampler, compare=not reference.is_morphed)
        if options.fields is None and run.fields != reference.fields:
            raise ValueError(
                f"It gives the field {listing(run.fields)}, but {reference.source} gives "
                f"{listing(reference.fields)}. Name one that every run holds as field=."
            )
        values = run.values
        if run.geometry is not None and reference.nodes is not None:
            values = _onto(values, run.geometry.nodes, reference.nodes, reference)
        elif sampler is None and (run.geometry or reference.nodes):
            raise ValueError(
                f"Only one of it and {reference.source} has a mesh, so their values cannot be "
                "matched. Export every run in the same way."
            )
        if values.shape[1:] != reference.row_shape:
            raise ValueError(
                f"Its snapshots have shape {values.shape[1:]}, and those of {reference.source} "
                f"{reference.row_shape}. Every run needs the same channels on the same grid; "
                "mesh= can sample only files that hold a mesh or points."
            )
        _check_coordinates(run, reference)
    return run.times, values, _missing(values, sampler)


def _read_in_worker(*arguments: Any) -> tuple[Loaded, list[tuple[str, type[Warning]]]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        loaded = _read_like(*arguments)
    return loaded, [(str(item.message), item.category) for item in caught]


@dataclass
class Sweep:
    """Iterates over the runs, holding one for each worker. The first sets `geometry`."""

    runs: list[list[Path]]
    options: list[Options]
    sampler: Sampler | None
    is_morphed: bool
    n_jobs: int | None
    geometry: Geometry | None = field(default=None, init=False)

    def __iter__(self) -> Iterator[Loaded]:
        source = describe_files(self.runs[0])
        with naming_run(0, source):
            run = read_run(self.runs[0], self.options[0], self.sampler, compare=True)
        self.geometry = run.geometry
        reference = _Reference(
            f"run 0, {source}",
            run.fields,
            run.values.shape[1:],
            run.geometry.nodes if run.geometry else None,
            run.coordinates,
            self.sampler is not None,
            self.is_morphed,
        )
        yield run.times, run.values, _missing(run.values, self.sampler)
        del run

        rest = range(1, len(self.runs))
        n_workers = min(effective_n_jobs(self.n_jobs), len(rest))
        if n_workers <= 1:
            for index in rest:
                yield _read_like(index, self.runs[index], self.options[index], reference)
            return
        # Processes, since VTK has one error log for all threads. They may have started elsewhere,
        # so paths are absolute, and they work in waves, so that results cannot pile up.
        with Parallel(n_workers, backend="loky", max_nbytes=None) as parallel:
            for start in range(0, len(rest), n_workers):
                wave = parallel(
                    delayed(_read_in_worker)(
                        i, [file.absolute() for file in self.runs[i]], self.options[i], reference
                    )
                    for i in rest[start : start + n_workers]
                )
                while wave:
                    for message, category in wave[0][1]:
                        warn(message, category)
                    yield wave.pop(0)[0]
