"""A named array of any file, and what its name says of it."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from math import prod
from posixpath import basename, dirname
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sklrom.io._errors import listing, unknown
from sklrom.io._times import USUAL_NAMES, in_seconds, is_vector, time_vector, to_numbers

_PLACE = r"(?:points?|pts|nodes?|cells?|vertices|coord[a-z]*|grid|mesh|space)"
# The names that only coordinates have, and then those that a field may have too.
POSITION = re.compile(
    rf"[nd]?[xyz]{{1,3}}\d?|n?(?:lat|lon)\w*|coord\w*|(?:[xyz]_)?{_PLACE}(?:_[xyz])?", re.I
)
NODE_NUMBERS = re.compile(r"(?:node|point|cell|element)_?(?:id|number|label)s?", re.I)
_SPATIAL = re.compile(
    rf"{POSITION.pattern}|{NODE_NUMBERS.pattern}|[nd]?[xyzr]{{1,3}}\d?|[xyz]_\w+|\w+_[xyz]"
    r"|n?lev\w*|depth|height|theta|phi|[ijk]",
    re.I,
)


@dataclass(frozen=True)
class Variable:
    """An array in a file. Only NetCDF knows dimensions and roles."""

    shape: tuple[int, ...]
    # Reads a tuple of slices, or all of it for an empty one.
    read: Callable[[tuple[slice, ...]], NDArray[Any]]
    # Gives its own attribute of a name, or None. With True, that of a group above it will do.
    attribute: Callable[[str, bool], Any] = lambda name, inherit: None
    dimensions: tuple[str, ...] = ()
    # "time", "coordinate" or "bounds".
    role: str = ""

    @property
    def size(self) -> int:
        return prod(self.shape)

    def cached(self) -> "Variable":
        """This variable, reading the whole of itself only once."""
        whole = cache(lambda: self.read(()))
        return replace(self, read=lambda index: self.read(index) if index else whole())


Variables = Mapping[str, Variable]


def is_spatial(name: str) -> bool:
    """Whether a variable or a dimension is named like a coordinate in space."""
    return _SPATIAL.fullmatch(basename(name)) is not None


def lookup(argument: str, name: str, variables: Variables, source: str) -> str:
    """The key for `name`, which may start with a slash or use MATLAB's dots."""
    for key in (name, name.lstrip("/"), name.replace(".", "/")):
        if key in variables:
            return key
    raise unknown(argument, name, variables, source)


def find_clock(variables: Variables, fields: list[str], source: str) -> str | None:
    """The time vector in the first field's group, or else in the nearest group above it."""
    candidates = [
        name
        for name, variable in variables.items()
        if name not in fields
        and (variable.role == "time" or basename(name) in USUAL_NAMES)
        and is_vector(variable.shape)
        and set(variable.dimensions) <= set(variables[fields[0]].dimensions)
    ]
    group = dirname(fields[0])
    while group and not any(dirname(name) == group for name in candidates):
        group = dirname(group)
    found = [name for name in candidates if dirname(name) == group]
    # A single number called t is the solver's clock, unless there is nothing else.
    found = [name for name in found if variables[name].size > 1] or found
    if len(found) > 1:
        raise ValueError(
            f"Several arrays in {source} could be the times: {listing(found)}. Name one as time=."
        )
    return found[0] if found else None


def read_clock(variables: Variables, key: str, source: str) -> NDArray[np.float64]:
    """The times that a variable holds."""
    clock, label = variables[key], f"time={key!r} of {source}"
    stated = {name: clock.attribute(name, False) for name in ("units", "calendar")}
    attributes = {name: value for name, value in stated.items() if value is not None}
    return time_vector(in_seconds(clock.read(()), attributes, label), label)


def stamp(variables: Variables, field: str, time: str | None, source: str) -> float | None:
    """The time of one step: a single number beside `field`, or an attribute of it or above it."""
    names, folder = USUAL_NAMES if time is None else (time.lstrip("/"),), dirname(field)
    while True:
        for key in (f"{folder}/{name}".lstrip("/") for name in names):
            if key in variables and variables[key].size == 1:
                return float(read_clock(variables, key, source)[0])
        if not (folder := dirname(folder)):
            break
    for value in (variables[field].attribute(name, True) for name in names):
        if np.size(value) == 1 and np.asarray(value).dtype.kind in "iuf":
            return float(to_numbers(value, f"The time of {field!r} in {source}").item())
    return None
