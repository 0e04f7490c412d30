"""Validation of the arguments that the data set makers share."""

from numbers import Integral
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils import check_random_state

Sign = Literal["any", "non-negative", "positive"]


def is_integer(value: object) -> bool:
    """Tell whether `value` is a Python or NumPy integer; booleans are not."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def check_count(value: Any, name: str, minimum: int) -> int:
    """Return `value` as an int of at least `minimum`."""
    if not is_integer(value):
        raise TypeError(f"{name}={value!r} is not an integer. Pass one of at least {minimum}.")
    if value < minimum:
        raise ValueError(f"{name}={value} is too small. Pass an integer of at least {minimum}.")
    return int(value)


def check_shape(shape: Any, minimum: int = 8) -> tuple[int, int]:
    """Return `shape` as the two cell counts (ny, nx)."""
    remedy = f"Pass (ny, nx), two integers of at least {minimum}, such as (32, 64)."
    sizes = tuple(shape) if np.iterable(shape) else ()
    if len(sizes) != 2 or not all(map(is_integer, sizes)):
        raise TypeError(f"shape={shape!r} is not a pair of integers. {remedy}")
    if min(sizes) < minimum:
        raise ValueError(f"shape={shape!r} has too few cells. {remedy}")
    return int(sizes[0]), int(sizes[1])


def check_parameters(
    values: ArrayLike, name: str, *, meaning: str, sign: Sign, allow_empty: bool
) -> NDArray[np.float64]:
    """Return `values` as a 1-D array of distinct, finite numbers of the given sign."""
    given = f"{name}={values!r}"
    remedy = f"Pass a flat list with one value of {meaning} for each run, or None for the default."
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{given} is ragged. {remedy}") from error
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{given} is not a list of real numbers. {remedy}")
    if array.ndim != 1:
        raise ValueError(f"{given} has {array.ndim} dimensions instead of 1. {remedy}")
    if array.size == 0 and not allow_empty:
        raise ValueError(f"{given} is empty, but at least one run is needed. {remedy}")
    if not np.isfinite(array).all():
        raise ValueError(f"{given} holds NaN or infinity. Pass finite values of {meaning}.")
    if (sign != "any" and (array < 0).any()) or (sign == "positive" and (array == 0).any()):
        raise ValueError(f"{given} is out of range. Pass {sign} values of {meaning}.")
    if np.unique(array).size < array.size:
        raise ValueError(f"{given} repeats a value, but each is one run. Remove the repeats.")
    return array.astype(np.float64)


def check_seed(random_state: Any) -> np.random.RandomState:
    """Return the generator that `random_state` stands for, as scikit-learn reads it."""
    try:
        return check_random_state(random_state)
    except ValueError as error:
        raise ValueError(
            f"random_state={random_state!r} cannot seed the random times. Pass an integer from 0 "
            "to 2**32 - 1, a numpy.random.RandomState or None."
        ) from error


def check_n_jobs(n_jobs: Any) -> int | None:
    """Return `n_jobs` as joblib takes it."""
    remedy = "Pass the number of runs to solve at once, -1 for every core, or None."
    if n_jobs is None:
        return None
    if not is_integer(n_jobs):
        raise TypeError(f"n_jobs={n_jobs!r} is not an integer. {remedy}")
    if n_jobs == 0:
        raise ValueError(f"n_jobs=0 leaves no worker. {remedy}")
    return int(n_jobs)


def check_verbose(verbose: Any) -> bool:
    """Return `verbose`, a boolean or an integer, as a bool."""
    if not isinstance(verbose, Integral | np.bool_):
        raise TypeError(f"verbose={verbose!r} is not a boolean. Pass True or False.")
    return bool(verbose)
