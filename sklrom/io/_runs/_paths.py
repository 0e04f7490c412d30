"""Which files a path, a pattern or a list stands for, in what order, and the numbers in names."""

import glob
import os
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sklrom.io._errors import listing, warn
from sklrom.io._runs._names import PHYSICAL, RUN_WORD

# A minus is a sign where it cannot be a separator. Some solvers write 0.5 as 0p5.
_NUMBER = re.compile(r"((?:(?<![^_=/\\ ])-)?\d+(?:[.p]\d+)?(?:[eE][-+]?\d+)?)")
_TIME_LABEL = re.compile(r"(?<![a-z])(t|time)[_= ]?$", re.IGNORECASE)


def is_path(value: Any) -> bool:
    """Whether `value` is one path or pattern."""
    return isinstance(value, str | os.PathLike)


def is_list(value: Any) -> bool:
    """Whether `value` can be a list of paths."""
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)


def has_wildcard(text: object) -> bool:
    """Whether a path holds a character that a pattern gives a meaning."""
    return any(character in str(text) for character in "*?[")


def _value(token: str) -> float:
    return float(token.replace("p", "."))


def _values(tokens: Sequence[str], label: str, example: object) -> list[float]:
    """The numbers at one place in several names, after `label`. An `example` asks for a warning."""
    whole, _, fractions = zip(*(token.partition(".") for token in tokens), strict=True)
    if len(set(whole)) == 1 and all(fraction.isdigit() for fraction in fractions):
        counts = [float(fraction) for fraction in fractions]
        # No format writes 1.9 beside 1.10, so this is a counter after a dot, as in case1.10.vtu.
        is_counter = len(set(map(len, fractions))) > 1 and any(
            len(fraction) > 1 and fraction.endswith("0") for fraction in fractions
        )
        may_count = sorted(counts) == [*range(len(counts))] and not _TIME_LABEL.search(label)
        word = re.sub(r".*[^a-z]", "", label.lower().rstrip("_= "))
        if is_counter or (may_count and (RUN_WORD.fullmatch(word) or PHYSICAL.fullmatch(word))):
            return counts
        if may_count and example and float(whole[0]):
            warn(
                f"The number in '{example}' is read as the time {tokens[-1]}. If its last part "
                f"counts the steps, as ParaView's does, pass time=range({len(tokens)})."
            )
    return [_value(token) for token in tokens]


def numbers_in(names: Sequence[object], are_times: bool = False) -> NDArray[np.float64] | None:
    """The number that tells `names` apart: the only one that varies, or the one labelled t."""
    parts = [_NUMBER.split(re.sub(r"\.[a-zA-Z]+\d?$", "", str(name))) for name in names]
    if len({tuple(pieces[::2]) for pieces in parts}) != 1:
        return None
    columns = list(zip(*parts, strict=True))
    varying = [place for place in range(1, len(columns), 2) if len(set(columns[place])) > 1]
    if len(varying) > 1:
        varying = [place for place in varying if _TIME_LABEL.search(columns[place - 1][0])]
    if len(varying) != 1:
        return None
    label, tokens = columns[varying[0] - 1][0], columns[varying[0]]
    numbers = np.array(_values(tokens, label, are_times and names[-1]))
    return numbers if np.isfinite(numbers).all() else None


def natural_order(names: Sequence[Any]) -> list[Any]:
    """Sort by the values of the numbers in the names, so that step_10 follows step_9."""
    numbers = numbers_in(names)
    if numbers is not None and len(set(numbers)) == len(names):
        return [names[index] for index in np.argsort(numbers)]

    def key(name: Any) -> tuple[list[Any], str]:
        pieces = _NUMBER.split(str(name))
        return [_value(piece) if i % 2 else piece for i, piece in enumerate(pieces)], str(name)

    return sorted(names, key=key)


def expand(path: Any, argument: str) -> list[Path]:
    """The path itself if it exists, or else what it matches as a pattern, in natural order."""
    path = Path(path).expanduser()
    if path.exists():
        return [path]
    if not has_wildcard(path):
        raise FileNotFoundError(f"{argument}='{path}' does not exist.")
    folder = next((parent for parent in path.parents if parent.is_dir()), Path())
    found = glob.glob(str(path.relative_to(folder)), root_dir=folder, recursive=True)
    if not found:
        present = natural_order([item.name for item in folder.iterdir()])
        raise FileNotFoundError(
            f"{argument}='{path}' does not exist, and matches nothing as a pattern. The folder "
            f"'{folder}' has {listing(present)}."
        )
    return natural_order([folder / name for name in found])


def files_of(path: Any, argument: str = "path") -> list[Path]:
    """The files of one run. A list keeps its order."""
    if is_path(path):
        files = expand(path, argument)
        if len(kinds := {file.suffix.lower() for file in files if file.is_file()}) > 1:
            raise ValueError(
                f"{argument}='{path}' matches files of several kinds: {listing(sorted(kinds))}. "
                "End the pattern with the suffix of the steps."
            )
        return files
    entries = list(path) if is_list(path) else [path]
    if not all(map(is_path, entries)):
        raise TypeError(
            f"{argument} must be the path of one file or OpenFOAM case, a pattern, or a list of "
            f"files, got {path!r}."
        )
    if not entries:
        raise ValueError(f"{argument} is an empty list. Give at least one file.")
    return [file for entry in entries for file in expand(entry, argument)]


def files_of_runs(paths: Any, whole_runs: Collection[str]) -> list[list[Path]]:
    """The files of each run. Those with a suffix in `whole_runs` are never steps."""
    if is_path(paths):
        found, pattern = expand(paths, "paths"), Path(paths).expanduser()
        if (
            pattern.parent.is_dir()
            or not has_wildcard(pattern.name)
            or any(file.is_dir() or file.suffix.lower() in whole_runs for file in found)
        ):
            return [[file] for file in found]
        folders: dict[Path, list[Path]] = {}
        for file in found:
            folders.setdefault(file.parent, []).append(file)
        return [natural_order(folders[folder]) for folder in natural_order(list(folders))]
    # A set has no order for the parameters to follow.
    if not is_list(paths) or isinstance(paths, set | frozenset):
        raise TypeError(f"paths must be a pattern, or a list with an entry a run, got {paths!r}.")
    runs = [files_of(entry, f"paths[{index}]") for index, entry in enumerate(paths)]
    if not runs:
        raise ValueError("paths is an empty list. Give at least one run.")
    return runs


def describe_files(files: Sequence[Path]) -> str:
    """Name the files of a run in a message."""
    if len(files) == 1:
        return f"'{files[0]}'"
    return f"the series '{files[0]}' to '{files[-1].name}'"
