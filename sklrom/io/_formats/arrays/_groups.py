"""Files with a group or a dataset a step, such as step_10/u or u/10."""

import re
from collections import defaultdict
from posixpath import basename
from typing import Any

import numpy as np

from sklrom.io._errors import listing, only_field, unknown
from sklrom.io._formats.arrays._variables import (
    Variables,
    find_clock,
    is_spatial,
    lookup,
    read_clock,
    stamp,
)
from sklrom.io._record import Request
from sklrom.io._runs._paths import natural_order, numbers_in
from sklrom.io._times import USUAL_NAMES

_NUMBERED = re.compile(r"(\D*?)[-+]?\d+([.p]\d+)?([eE][-+]?\d+)?\D*")
_STEP_LABEL = re.compile(
    r"(t|n|it|iter|iteration|(time)?[_ ]?step|time|snap|snapshot|frame|cycle|dump|output)?[\W_]*",
    re.IGNORECASE,
)


def _own_times(variables: Variables, keys: list[str], time: str | None, source: str) -> Any:
    times = [stamp(variables, key, time, source) for key in keys]
    # One time for all is the clock of the whole file.
    if len(set(times) - {None}) <= 1:
        return None
    if None in times:
        raise ValueError(
            f"{keys[times.index(None)]!r} in {source} has no time, though other steps do. Pass "
            "one time for each step as time=."
        )
    return times


def _series(variables: Variables, source: str, time: str | None) -> dict[str, dict[str, str]]:
    """For each array that is stored a step at a time, its steps' names and keys."""
    families: dict[tuple[str, int, str], dict[str, str]] = defaultdict(dict)
    for key, variable in variables.items():
        parts = key.split("/")
        for place, part in enumerate(parts if variable.size > 1 and len(parts) > 1 else ()):
            if numbered := _NUMBERED.fullmatch(part):
                families["/".join(parts[:place] + parts[place + 1 :]), place, numbered[1]][part] = (
                    key
                )
    clocks = {k: v for k, v in variables.items() if v.role == "time" or basename(k) in USUAL_NAMES}
    found = {}
    for (name, _, label), steps in families.items():
        if len(keys := list(steps.values())) == 1:
            continue
        # Numbered groups may as well be runs, which have times of their own, or blocks.
        clock = find_clock({**clocks, keys[0]: variables[keys[0]]}, keys[:1], source)
        if clock and (n_times := variables[clock].size) > 1:
            is_inside = any(part in steps for part in clock.split("/"))
            if is_inside or (n_times != len(steps) and n_times in variables[keys[0]].shape):
                continue
        if _STEP_LABEL.fullmatch(label) or _own_times(variables, keys, time, source):
            found[name] = steps
    return found


def _times(variables: Variables, steps: dict[str, str], source: str, request: Request) -> Any:
    """The times of the steps: their own, or those of a vector beside them, or their numbers."""
    keys, name = list(steps.values()), request.time_name
    if isinstance(request.time, np.ndarray) and not request.is_steady:
        return [None] * len(keys)
    if (times := _own_times(variables, keys, name, source)) is None:
        clock = lookup("time", name, variables, source) if name else None
        clock = clock or find_clock(variables, keys[:1], source)
        is_vector = clock is not None and (name or variables[clock].size > 1)
        times = (
            read_clock(variables, clock, source) if clock and is_vector else numbers_in([*steps])
        )
    if times is None or len(times) != len(keys):
        raise ValueError(
            f"{source} has {len(keys)} steps, {keys[0]!r} to {keys[-1]!r}, but "
            f"{'no' if times is None else len(times)} times. Pass one for each step as time=."
        )
    return times


def find_steps(
    variables: Variables, source: str, request: Request
) -> list[tuple[float | None, list[str], Variables]]:
    """For each step, if there are any: its time, its fields, and those with their coordinates."""
    plain = [name.lstrip("/") for name in request.fields or ()]
    is_whole = any(name in variables or name.replace(".", "/") in variables for name in plain)
    if request.time_axis is not None or is_whole:
        return []
    if not (series := _series(variables, source, request.time_name)):
        return []
    fields = {}
    for field in plain or only_field(
        [n for n in series if not is_spatial(n)] or series, series, source
    ):
        found = [field] if field in series else [name for name in series if basename(name) == field]
        if len(found) != 1:
            raise unknown("field", field, series, f"the steps of {source}")
        fields[field] = series[found[0]]
    names = natural_order(sorted({name for keys in fields.values() for name in keys}))
    for field, keys in fields.items():
        if absent := [name for name in names if name not in keys]:
            raise ValueError(
                f"Field {field!r} is missing in the steps {listing(absent)} of {source}. Every "
                "step must hold every field that is read."
            )
    first = next(iter(fields.values()))
    times = _times(variables, {name: first[name] for name in names}, source, request)
    stepped = {key for keys in series.values() for key in keys.values()}
    still = {k: v.cached() for k, v in variables.items() if is_spatial(k) and k not in stepped}
    moving = {name: keys for name, keys in series.items() if is_spatial(name)} | fields
    steps = [
        (time, [*fields], still | {n: variables[k[name]] for n, k in moving.items() if name in k})
        for time, name in zip(times, names, strict=True)
    ]
    return sorted(steps, key=lambda step: step[0] or 0)
