"""Arrays that hold one step each: a file a step, or a group or a dataset a step in HDF5."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from math import prod
from pathlib import Path
from posixpath import basename, dirname
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sklrom.io._errors import listing, only_field, unknown
from sklrom.io._formats.arrays._axes import (
    Options,
    check_axis,
    find_time,
    is_spatial,
    lacks_channels,
    lookup,
    read_clock,
    widest,
)
from sklrom.io._formats.arrays._variables import Variable
from sklrom.io._join._compare import Frame
from sklrom.io._runs._paths import natural_order, numbers_in
from sklrom.io._times import USUAL_NAMES, is_vector, to_numbers

_NUMBERED = re.compile(r"(\D*?)[-+]?\d+([.p]\d+)?([eE][-+]?\d+)?\D*")
_STEP_LABEL = re.compile(
    r"(t|n|it|iter|iteration|(time)?[_ ]?step|time|snap|snapshot|frame|cycle|dump|output)?[\W_]*",
    re.IGNORECASE,
)
_NUMBER = "#"

Variables = Mapping[str, Variable]


def snapshot_fields(variables: Variables, source: str, options: Options) -> list[str]:
    """The keys of the fields of one step, where a vector can be a field too."""
    candidates = [
        name
        for name, variable in variables.items()
        if prod(variable.shape) > 1
        and not (variable.is_coordinate or is_spatial(name) or basename(name) in USUAL_NAMES)
    ]
    fields = options.fields or only_field(candidates or variables, variables, source)
    return [lookup("field", name, variables, source) for name in fields]


def read_snapshot(
    variables: Variables, fields: list[str], source: str, channel_axis: int | None
) -> dict[str, NDArray[Any]]:
    """Give each field with shape (n_components, *grid)."""
    lead = widest(variables, fields)
    order = list(variables[lead].dimensions or ())
    if channel_axis is not None:
        axis = check_axis(
            "channel_axis", channel_axis, variables[lead].shape, f"{lead!r} in {source}"
        )
    arrays = {}
    for name in fields:
        variable, array = variables[name], variables[name].read()
        dimensions = variable.dimensions or ()
        if dimensions and len(set(dimensions) & set(order)) == len(dimensions):
            array = array.transpose([dimensions.index(one) for one in order if one in dimensions])
        if channel_axis is None or lacks_channels(variable, variables[lead], channel_axis):
            arrays[name] = array[np.newaxis]
        else:
            check_axis("channel_axis", axis, array.shape, f"{name!r} in {source}")
            arrays[name] = np.moveaxis(array, axis, 0)
    return arrays


def stamp(variables: Variables, field: str, time: Any, source: str) -> float | None:
    """The time of one step: a single number beside `field`, or an attribute of it or above it."""
    names = (time.lstrip("/"),) if isinstance(time, str) else USUAL_NAMES
    folder = dirname(field)
    while True:
        for key in (f"{folder}/{name}".lstrip("/") for name in names):
            if key in variables and prod(variables[key].shape) == 1:
                return float(read_clock(variables, key, source)[0])
        folder = dirname(folder)
        if not folder:
            break
    read = variables[field].read_attribute
    value = read(names) if read else None
    if value is None or np.size(value) != 1 or np.asarray(value).dtype.kind not in "iuf":
        return None
    return float(to_numbers(value, f"The time of {field!r} in {source}").item())


def _families(variables: Variables) -> dict[str, dict[str, str]]:
    """Map keys with a number left out, such as "step_#/u", to their steps' names and keys."""
    families: dict[str, dict[str, str]] = defaultdict(dict)
    for key, variable in variables.items():
        parts = key.split("/")
        for place, part in enumerate(parts if prod(variable.shape) > 1 else ()):
            if len(parts) > 1 and (numbered := _NUMBERED.fullmatch(part)):
                template = [*parts[:place], numbered[1] + _NUMBER, *parts[place + 1 :]]
                families["/".join(template)][part] = key
    return {template: steps for template, steps in families.items() if len(steps) > 1}


def _own_times(variables: Variables, keys: list[str], time: Any, source: str) -> list[float] | None:
    times = [stamp(variables, key, time, source) for key in keys]
    known = [time for time in times if time is not None]
    # One time for all is the clock of the whole file.
    if len(set(known)) <= 1:
        return None
    if len(known) < len(keys):
        raise ValueError(
            f"{keys[times.index(None)]!r} in {source} has no time, though other steps do. Pass "
            "one time for each step as time=."
        )
    return known


def find_steps(variables: Variables, source: str, options: Options) -> dict[str, dict[str, str]]:
    """For each field that is stored a step at a time, its steps' names and keys. May be empty."""
    plain = [name.lstrip("/") for name in options.fields or ()]
    if options.time_axis is not None or any(
        name in variables or name.replace(".", "/") in variables for name in plain
    ):
        return {}
    found = {}
    for template, steps in _families(variables).items():
        parts, keys = template.split("/"), list(steps.values())
        numbered = next(part for part in parts if part.endswith(_NUMBER))
        name = "/".join(part for part in parts if part != numbered)
        # Numbered groups may as well be runs, which have times of their own, or blocks.
        clock = find_time(variables, keys[:1], source)
        if clock and (n_times := prod(variables[clock].shape)) > 1:
            is_inside = any(part in steps for part in clock.split("/"))
            if is_inside or (n_times != len(steps) and n_times in variables[keys[0]].shape):
                continue
        if _STEP_LABEL.fullmatch(numbered[:-1]) or _own_times(
            variables, keys, options.time, source
        ):
            found[name] = steps
    if not found:
        return {}
    chosen = {}
    candidates = [name for name in found if not is_spatial(name)] or found
    for field in plain or only_field(candidates, found, source):
        keys = [field] if field in found else [name for name in found if basename(name) == field]
        if len(keys) != 1:
            raise unknown("field", field, found, f"the steps of {source}")
        chosen[field] = found[keys[0]]
    return chosen


def group_frames(
    variables: Variables, steps: dict[str, dict[str, str]], path: Path, options: Options
) -> Iterator[Frame]:
    """The steps that `find_steps` found, in natural order."""
    source, time = f"'{path}'", options.time
    names = natural_order(sorted({name for keys in steps.values() for name in keys}))
    for field, keys in steps.items():
        if absent := [name for name in names if name not in keys]:
            raise ValueError(
                f"Field {field!r} is missing in the steps {listing(absent)} of {source}. Every "
                "step must hold every field that is read."
            )
    first = [next(iter(steps.values()))[name] for name in names]
    times: Any = (
        time if isinstance(time, np.ndarray) else _own_times(variables, first, time, source)
    )
    if times is None:
        clock = time if isinstance(time, str) else find_time(variables, first[:1], source)
        shape = variables[lookup("time", clock, variables, source)].shape if clock else ()
        if clock and (isinstance(time, str) or (is_vector(shape) and prod(shape) > 1)):
            times = read_clock(variables, clock, source)
        else:
            times = numbers_in(names)
    if times is None or len(times) != len(names):
        raise ValueError(
            f"{source} has {len(names)} steps, {names[0]!r} to {names[-1]!r}, but "
            f"{'no' if times is None else len(times)} times. Pass one for each step as time=."
        )
    for moment, name in zip(times, names, strict=True):
        keys_now = [keys[name] for keys in steps.values()]
        arrays = read_snapshot(variables, keys_now, source, options.channel_axis)
        yield Frame(float(moment), path, dict(zip(steps, arrays.values(), strict=True)))
