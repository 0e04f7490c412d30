"""Checks of scalar arguments, with errors that say what is allowed."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np


def _is_listed(value: Any, options: Collection[str | None]) -> bool:
    return (value is None or isinstance(value, str)) and value in options


def _refuse(name: str, value: Any, expected: list[str]) -> ValueError:
    return ValueError(f"{name}={value!r} is not valid: set it to {' or '.join(expected)}.")


def check_integer(
    name: str, value: Any, minimum: int = 1, also: Collection[str | None] = ()
) -> Any:
    """Return `value` as a Python integer of at least `minimum`, unless `also` lists it."""
    if _is_listed(value, also):
        return value
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise _refuse(name, value, [f"an integer of at least {minimum}", *map(repr, also)])
    return int(value)


def check_number(name: str, value: Any, interval: str, also: Collection[str | None] = ()) -> Any:
    """Return `value` as a float in an `interval` such as "(0, 1]", unless `also` lists it."""
    if _is_listed(value, also):
        return value
    low, high = map(float, interval[1:-1].split(","))
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    above = number >= low if interval[0] == "[" else number > low
    below = number <= high if interval[-1] == "]" else number < high
    if not (above and below):
        raise _refuse(name, value, [f"a number in {interval}", *map(repr, also)])
    return number


def check_option(name: str, value: Any, options: Collection[str | None]) -> Any:
    """Return `value` if it is one of `options`."""
    if not _is_listed(value, options):
        raise _refuse(name, value, [repr(option) for option in options])
    return value


def check_flag(name: str, value: Any, also: Collection[str | None] = ()) -> Any:
    """Return `value` as a Python bool, unless `also` lists it."""
    if _is_listed(value, also):
        return value
    if not isinstance(value, bool | np.bool_):
        raise _refuse(name, value, ["True", "False", *map(repr, also)])
    return bool(value)


def draw_seed(random_state: Any) -> int:
    """Turn a `random_state` into a seed, leaving NumPy's global generator alone."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if not isinstance(random_state, np.random.Generator):
        random_state = check_integer("random_state", random_state, 0, [None])
    return int(np.random.default_rng(random_state).integers(2**31))
