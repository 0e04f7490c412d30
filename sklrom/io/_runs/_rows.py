"""Which row of a design table belongs to which run, going by the values in its columns."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from sklrom.io._errors import listing
from sklrom.io._formats.text._encoding import folded
from sklrom.io._formats.text._names import split_unit
from sklrom.io._runs._names import (
    MAY_COUNT,
    PHYSICAL,
    RUN_WORD,
    SYMBOL,
    Run,
    distinct_parts,
    is_count,
    numbers_in_names,
    run_parts,
    stem,
)
from sklrom.io._runs._tables import Column

INDEX = re.compile(r"|unnamed: \d+|index|level 0")
LABEL = re.compile(
    rf"{RUN_WORD.pattern}|(?:(?:run|case|file|folder)[- ]?)?(?:name|path)|directory|label"
)
NOTES = re.compile(r"notes?|comments?|remarks?|description")

# For each run, the rows that may be its own.
_Found = list[list[int]]


class Key(NamedTuple):
    """The rows of the runs, and the name of what found them."""

    found: _Found
    name: str
    # The column that found them, if it is no parameter.
    label: Column | None = None
    # Whether the match could be chance, and matters.
    is_doubtful: bool = False


def whole_numbers(column: Column) -> list[int | None]:
    """The whole number in each cell, which may follow a word. optiSLang writes design 3 as 0.3."""
    is_design = folded(column.name) == "design" and all(c.startswith("0.") for c in column.cells)
    pattern = r"0\.(\d{1,18})" if is_design else r"(?:[^\W\d]++[-. ]?)?(\d{1,18})(?:\.0*)?"
    return [int(found[1]) if (found := re.fullmatch(pattern, c)) else None for c in column.cells]


def is_serial(column: Column) -> bool:
    """Whether the values of a column, with its name, show that it only numbers the rows."""
    numbers, name = whole_numbers(column), folded(column.name)
    whole = [number for number in numbers if number is not None]
    if column.is_text or len(whole) < sum(map(bool, column.cells)):
        return False
    if MAY_COUNT.fullmatch(name):
        return is_count(whole)
    return bool(INDEX.fullmatch(name) or LABEL.fullmatch(name))


def _holding(cells: Iterable[Any], wanted: Iterable[Iterable[Any]]) -> _Found:
    """For each run, the rows whose cell is one of those that it wants."""
    rows: dict[Any, list[int]] = {}
    for row, cell in enumerate(cells):
        rows.setdefault(cell, []).append(row)
    return [sorted(row for cell in cells for row in rows.get(cell, ())) for cells in wanted]


def _best(candidates: Iterable[_Found]) -> _Found:
    """The first of those that find most runs."""
    return max(candidates, key=lambda found: sum(map(bool, found)), default=[[]])


def _loosely(name: str) -> str:
    """A file's name without its suffix, separators and padding, so that 'DP 3' is dp03."""
    return re.sub(r"(?<=[^\W\d])[-. ]*+0*(?=\d)", "", folded(stem(name.split("/")[-1])))


def _unique(spellings: list[set[str]]) -> list[set[str]]:
    uses = Counter(name for run in spellings for name in run)
    return [{name for name in run if name and uses[name] == 1} for run in spellings]


class _Runs:
    """What a table may know the runs by: pieces of their paths, and the numbers in those."""

    def __init__(self, paths: Sequence[Run]) -> None:
        pieces = []
        for parts in map(run_parts, paths):
            spans = {"/".join(parts[i:j]) for j in range(len(parts) + 1) for i in range(1, j)}
            bare = {re.sub(r"[-_ .]?\*.*", "", span) for span in spans}
            pieces.append(spans | bare | set(map(stem, spans)))
        pieces = _unique(pieces)
        self.names = {
            spell: _unique([set(map(spell, run)) for run in pieces])
            for spell in (str, folded, _loosely)
        }
        self.paths, distinct = paths, distinct_parts(paths)
        self.labels = ["/".join(parts) for parts in distinct]
        numbers = (map(int, re.findall(r"\d+", "/".join(map(stem, parts)))) for parts in distinct)
        self.numbers = [one for one in zip(*numbers, strict=False) if len(set(one)) == len(paths)]

    def named(self, column: Column) -> _Found:
        """The rows that name the runs, under the strictest spelling that finds most."""
        cells = [re.sub(r"^[./]*/|/+$", "", cell.replace("\\", "/")) for cell in column.cells]
        return _best(_holding(map(spell, cells), names) for spell, names in self.names.items())

    def numbered(self, column: Column) -> _Found:
        """The rows that hold the number of each run, such as ``run_07``."""
        own = whole_numbers(column)
        is_plain = own in ([*range(len(own))], [*range(1, len(own) + 1)])
        candidates = []
        for numbers in self.numbers:
            # Rows that are counted as they come may count from 0 where the runs count from 1.
            is_shifted = [min(numbers)] != own[:1]
            if INDEX.fullmatch(folded(column.name)):
                is_idle = is_plain and (is_shifted or len(own) == len(numbers))
            else:
                is_idle = is_plain and is_shifted and len(own) == len(numbers) and is_count(numbers)
            candidates += [] if is_idle else [_holding(own, zip(numbers))]
        return _best(candidates)

    def valued(self, columns: list[Column], source: str) -> Key:
        """The rows whose parameters are those in the runs' names, as in ``Re_100``."""
        written, given = {}, {}
        with suppress(ValueError):
            written = {folded(name): v for name, v in numbers_in_names(self.paths)[0].items()}
        for column in columns:
            with suppress(ValueError, KeyError):
                stated = written[folded(split_unit(column.name)[0])]
                given[column.name] = column.numbers(np.arange(len(column.cells))).tolist(), stated
        rows, runs = (zip(*(pair[i] for pair in given.values()), strict=True) for i in (0, 1))
        key = Key(_holding(rows, zip(runs)) or [[]], ", ".join(given))
        for name, (values, stated) in () if _is_complete(key) else given.items():
            if sorted(values) == sorted(stated) and values != stated:
                run = int(np.argmax(np.not_equal(values, stated)))
                raise ValueError(
                    f"{source} gives {name}={values[run]:g} to the run {self.labels[run]!r}, whose "
                    f"name says {stated[run]:g}. Put the rows in the order of paths, or add a "
                    "column of the runs' folder or file names."
                )
        return key


def _is_complete(key: Key) -> bool:
    return all(len(rows) == 1 for rows in key.found)


def _keys(columns: list[Column], runs: _Runs, source: str) -> Iterator[Key]:
    """The ways to find the rows, the surest first."""
    indices = [c for c in columns if INDEX.fullmatch(folded(c.name)) and not c.is_text]
    labels = [c for c in columns if c.is_text and not NOTES.fullmatch(folded(c.name))]
    labels += [c for c in columns if c not in indices and is_serial(c)]
    others = [c for c in columns if c not in indices + labels and not c.is_text]
    tried = [Key(_best([runs.named(c), runs.numbered(c)]), c.name or "index", c) for c in labels]
    yield from tried
    # A parameter that is written in the runs' names finds them, and stays.
    yield from (Key(runs.named(column), column.name) for column in others)
    yield runs.valued(others, source)
    for key, column in zip(tried, labels, strict=True):
        if any(key.found) or (column.is_text and LABEL.fullmatch(folded(column.name))):
            run = next(i for i, rows in enumerate(key.found) if len(rows) != 1)
            raise ValueError(
                f"{source} has {len(key.found[run]) or 'no'} rows for the run "
                f"{runs.labels[run]!r}: its column {key.name!r} holds {listing(column.cells)}. "
                "Give each run one row under the name of its folder or file, or drop the column "
                "to take the rows in order."
            )
    in_order = [[row] for row in range(len(runs.paths))]
    for column in others + indices:
        name, found = folded(column.name), runs.numbered(column)
        if column in indices or MAY_COUNT.fullmatch(name):
            is_doubtful = found != in_order or column in others
            yield Key(found, column.name or "index", column, is_doubtful)
        elif not (PHYSICAL.fullmatch(name) or SYMBOL.fullmatch(name)):
            # Under any other name, it is the runs' number if it comes first and counts.
            counts = (
                others[1:]
                and column is others[0]
                and is_count(n or 0 for n in whole_numbers(column))
            )
            yield Key(
                found, column.name, column if counts else None, bool(counts) or found != in_order
            )


def find_rows(columns: list[Column], paths: Sequence[Run], source: str) -> Key | None:
    """The surest way that gives each run one row, or None if the rows are to be taken in order."""
    return next(filter(_is_complete, _keys(columns, _Runs(paths), source)), None)
