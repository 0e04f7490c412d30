"""What is asked of a file, and the one kind of record in which every format answers."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sklrom.io._errors import check_integer, field_names
from sklrom.io._geometry import Geometry
from sklrom.io._times import time_vector

# The field that stands for the positions of the nodes, unless the file has one of that name.
POINTS = "points"
# The key of the positions' unit, among those of the fields.
LENGTH = "the coordinates"


@dataclass(frozen=True)
class Request:
    """What the user has said about how to read a run."""

    fields: list[str] | None = None
    time: str | NDArray[np.float64] | None = None
    time_axis: int | None = None
    channel_axis: int | None = None
    complex_as_channels: bool = False
    # Whether the file is one of several that make a run, and so may hold one step.
    is_part: bool = False
    # Whether the run will be compared with others.
    is_in_sweep: bool = False

    @classmethod
    def checked(
        cls, field: Any, time: Any, time_axis: Any, channel_axis: Any, complex_as_channels: bool
    ) -> "Request":
        """From the arguments that `load_trajectory` and `load_runs` share."""
        check_integer("time_axis", time_axis)
        check_integer("channel_axis", channel_axis)
        given = time if time is None or isinstance(time, str) else time_vector(time, "time")
        return cls(field_names(field), given, time_axis, channel_axis, complex_as_channels)

    @property
    def time_name(self) -> str | None:
        return self.time if isinstance(self.time, str) else None

    @property
    def is_steady(self) -> bool:
        """Whether `time=0` has asked for the last step alone."""
        return isinstance(self.time, np.ndarray) and self.time.tolist() == [0]

    def needed(self, steps: Sequence[Any]) -> Sequence[Any]:
        """Those of `steps`, which are in order of time, that are worth reading."""
        return steps[-1:] if self.is_steady else steps


class Coordinate(NamedTuple):
    """An array that places plain values. Its first axes run along the grid's `axes`, if known."""

    values: NDArray[Any]
    axes: tuple[int, ...]


@dataclass
class Record:
    """Some steps of a file, as the file gives them. Whatever it does not say is None or empty."""

    file: Path
    times: Sequence[float] | NDArray[np.float64] | None
    # Each has the shape (n_steps, n_components, *grid).
    fields: dict[str, NDArray[Any]]
    mesh: Geometry | None = None
    # The file's own numbers of the nodes or cells, of shape (n_values, n_columns).
    numbers: NDArray[Any] | None = None
    units: dict[str, str] = field(default_factory=dict)
    # Without a mesh: the names of the grid's axes, and the coordinates.
    axes: tuple[str, ...] = ()
    coordinates: dict[str, Coordinate] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the first field."""
        return next(iter(self.fields.values())).shape


class Format(NamedTuple):
    """All that a format must offer."""

    suffixes: tuple[str, ...]
    read: Callable[[Path, Request], Iterator[Record]]
    # Tells its files from those of other formats with the same suffix.
    recognises: Callable[[Path, Request], bool] | None = None
    # Whether its times are not stored under a name that the user could choose.
    has_own_times: bool = False
    # Whether one file is always a whole run.
    is_run: bool = False
    # For files of named arrays: a context that gives them, in a dictionary of `Variable`.
    open: Callable[[Path], Any] | None = None
    # For other files that may hold a sweep: gives the parameters and the records of each run.
    runs: Callable[[Path, Request], list[tuple[dict[str, float], list[Record]]]] | None = None
