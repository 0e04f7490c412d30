"""Comparing an exported model with `predict`, and writing its file only if they agree."""

import os
import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sklrom._core.coordinates import Array
from sklrom.export._regressors import Domain


def rows_to_check(domain: Domain, count: int) -> Array:
    """Draw about `count` rows from all over the `domain`, in order of time.

    Times are its ends, and random ones in the window and the forecast. Parameters lie at runs,
    between two of them, anywhere in the box, and on its faces and corners.
    """
    generator, (low, high), runs = np.random.default_rng(0), domain.box, domain.runs
    first, second = runs[generator.integers(len(runs), size=(2, count))]
    shares, spread = generator.random((count, 1)), generator.random(first.shape)
    is_positive = runs.min(axis=0) > 0
    ratios = np.divide(second, first, out=np.ones(first.shape), where=is_positive)
    between = first + shares * (second - first)
    kinds = [
        first,
        between,
        np.where(is_positive, first * ratios**shares, between),
        low[1:] + (high - low)[1:] * spread,
        low[1:] + (high - low)[1:] * np.clip(3 * spread - 1, 0, 1),
    ]
    points = np.array(kinds)[np.arange(count) % len(kinds), np.arange(count)]
    # Each stretch gets evenly spread times, and a forecast changes most just after the window.
    shares = generator.permutation((np.arange(count) + generator.random(count)) / count)
    end = domain.window[1]
    times = np.interp(
        shares, [0.02, 0.5, 0.6, 0.98], [low[0], end, end + (high[0] - end) / 16, high[0]]
    )
    times = times if high[0] > end else np.interp(shares, [0.02, 0.98], [low[0], end])
    if domain.step:  # Very near a step, `predict` rounds a time or not, as the other rows decide.
        nearest = low[0] + domain.step * np.round((times - low[0]) / domain.step)
        times = np.where(np.abs(times - nearest) < 2e-3 * domain.step, nearest, times)
    X = np.column_stack([times, points])[np.argsort(times)]
    return X[domain.contains(X)]


def rounding_of(values: NDArray[Any]) -> NDArray[Any]:
    """How far rounding may have moved `values`: in their type, or in the weights of the runs."""
    return max(1e-9, 8 * float(np.finfo(values.dtype).eps)) * np.abs(values)


class Comparison:
    """Gathers the differences between batches of expected and exported values."""

    def __init__(self) -> None:
        self._parts: list[Array] = []

    def add(self, expected: NDArray[Any], exported: NDArray[Any], rounding: Any) -> None:
        """Take values of shape (n_rows, n_channels, n_cells). NaN only matches NaN."""
        apart = np.where(np.isnan(expected) & np.isnan(exported), 0, np.abs(expected - exported))
        ends = [f.reduce(expected, axis=2) for f in (np.fmin, np.fmax)]
        ends.append(np.fmax.reduce(rounding, axis=2))
        apart = np.where(np.isnan(apart), np.inf, apart).max(axis=2)
        self._parts.append(np.stack([apart, *map(np.nan_to_num, ends)]).astype(float))

    def differences(self, n_usual: int, tolerance: float) -> Array:
        """Give each row's largest difference, as a share of the range of the channel that has it.

        The range is that of the first `n_usual` rows and the row itself, so a forecast that grows
        excuses nothing earlier. It is widened so that mere rounding stays below `tolerance`.
        """
        apart, least, most, rounding = np.concatenate(self._parts, axis=1)
        least = np.minimum(least, least[:n_usual].min(axis=0))
        most = np.maximum(most, most[:n_usual].max(axis=0))
        floor = np.maximum(rounding, rounding[:n_usual].max(axis=0)) / tolerance + 1e-300
        with np.errstate(over="ignore"):
            return (apart / np.maximum(most - least, floor)).max(axis=1)


@contextmanager
def noting_warnings(notes: list[Warning]) -> Iterator[None]:
    """Silence warnings, and add to `notes` the first of each kind."""

    def kind(warning: Any) -> str:
        return re.sub(r"[^a-zA-Z]|e[-+]\d", "", str(warning))[:40]

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    for found in caught:
        if isinstance(found.message, UserWarning) and kind(found.message) not in map(kind, notes):
            notes.append(found.message)


def check_path(path: Any) -> Path:
    """Give the file that `path` leads to, if one can be written there."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path={path!r} must be the name of the file to write.")
    found = Path(path).expanduser().resolve()
    if found.exists() and not found.is_file():
        raise ValueError(f"path={str(path)!r} exists and is no ordinary file. Pass a file's name.")
    if not found.parent.is_dir():
        raise FileNotFoundError(f"The folder of path={str(path)!r} does not exist. Create it.")
    return found


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a file to write, which takes the place of `path` unless there is an error."""
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".sklrom-") as folder:
        yield (draft := Path(folder, f"draft{path.suffix}"))
        draft.replace(path)
