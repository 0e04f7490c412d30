"""The parts of the docstrings that the data sets share."""

import inspect
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

Maker = TypeVar("Maker", bound=Callable[..., Any])

_PARTS = {
    "random_state": """
        random_state : int, RandomState instance or None, default=0
            Seeds the validation and test times.
        """,
    "solver_options": """
        n_jobs : int or None, default=-1
            Number of runs solved at once, as in joblib: -1 uses every core.
        cache_dir : path, False or None, default=None
            Folder that keeps finished runs. None means the environment variable ``SKLROM_CACHE``
            if it is set, and otherwise the user's cache folder. False turns caching off.
        verbose : bool, default=True
            Whether to show a progress bar while runs are being solved.
        """,
    "line_fields": """
        y_train, y_val, y_test : float64 ndarray of shape (n_samples, n_points)
            The snapshots.
        grid : tuple of one ndarray of shape (n_points,)
            The coordinates ``(x,)``.
        channel_names : tuple of str
            ``("u",)``.
        """,
    "plane_grid": """
        grid : tuple of ndarrays of shapes (ny,) and (nx,)
            The coordinates ``(y, x)`` of the cell centres.
        """,
}


def with_shared_docs(maker: Maker) -> Maker:
    """Replace each line of a docstring that is the name of a part, in braces, by that part."""
    if maker.__doc__ is None:  # Python was run with -OO.
        return maker
    lines = maker.__doc__.split("\n")
    for index, line in enumerate(lines):
        if (name := line.strip()).startswith("{"):
            part = inspect.cleandoc(_PARTS[name.strip("{}")]).rstrip()
            lines[index] = textwrap.indent(part, line.removesuffix(name))
    maker.__doc__ = "\n".join(lines)
    return maker
