"""Compilation of the solvers' inner loops. Importing this module imports numba."""

from collections.abc import Callable
from typing import Any, TypeVar

from sklrom._core.optional import require

Function = TypeVar("Function", bound=Callable[..., Any])


def jit(function: Function) -> Function:
    """Compile `function` on its first call, to code that runs without the GIL."""
    numba = require("numba", "datasets")
    # NumPy's error model drops the test for division by zero, which would stop vectorisation.
    options = {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # numba has no writable folder to keep compiled code in
        return numba.njit(**options)(function)
