"""Parameters that are written in the names of folders and files, as in ``Re_100``."""

import os
import re
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from sklrom.io._errors import listing

Run = Path | Sequence[Path]

_COUNTED = r"s?(?:[- ]?(?:id|no|nr|num|number|index|point|#))?\.?"
# Words that only name or number runs, and then those that a parameter may have too.
RUN_WORD = re.compile(
    r"(?:run|case|sim|simulation|job|sample|trial|test|experiment|design|doe|scenario|traj|"
    rf"trajectory|realization|eval|evaluation|workdir|file|folder|id|name){_COUNTED}|#"
)
MAY_COUNT = re.compile(
    r"(?:dp|dir|exp|result|output|out|data|set|batch|step|snapshot|version|rev|idx|index|row|no|"
    rf"nr|num|number){_COUNTED}"
)
PHYSICAL = re.compile(r"re|ma|mach|pr|ra|pe|gr|we|kn|nu|mu|rho|reynolds|viscosity")
SYMBOL = re.compile(r".{1,2}|alpha|beta|gamma|delta|eps|eta|theta|kappa|lambda|sigma|tau|phi|aoa")
_PAIR = re.compile(
    r"(?P<name>[^\W\d_][^\W_]*(?==)|(?<![^\W_])[^\W\d_]\d(?=_-?(?!0\d)\d)|[^\W\d_]+)"
    r"(?P<joint>\s*=\s*|[_ ]|-(?=-)|)"
    r"(?P<value>[-+]?(?:\d+(?:[.p]\d+)?|(?<=[=_])\.\d+)(?:[eE][-+]?\d+)?)"
)
_REMEDY = (
    "Pass parameters= as an array with a row for each run, a DataFrame or the path of a CSV "
    "table, or give the runs names such as 'Re_100_alpha_2.5'."
)


class _Pair(NamedTuple):
    name: str
    joint: str
    value: str
    before: str


def stem(name: str) -> str:
    """`name` without a file's suffix, and with the decimals of ``nu_0.01``."""
    return re.sub(r"\.(?![eE]\d)[A-Za-z][A-Za-z0-9]*$", "", name)


def run_parts(run: Run) -> tuple[str, ...]:
    """The parts of a run's absolute path. Those of a list of files are what they share."""
    if isinstance(run, str | os.PathLike):
        return Path(os.path.abspath(run)).parts
    parts = [Path(os.path.abspath(file)).parts for file in run]
    shared = []
    for names in zip(*parts, strict=False):
        words = [re.findall(r"\d+(?:[.p]\d+)?(?:[eE][-+]?\d+)?|.", name) for name in {*names}]
        # As in a pattern, a star stands for what changes from one step to the next.
        kept = [w[0] if len(set(w)) == 1 else "*" for w in zip(*words, strict=False)]
        shared.append("".join(kept))
    return tuple(shared)


def distinct_parts(paths: Sequence[Run]) -> list[list[str]]:
    """For each run, the parts of its path that not all runs have."""
    parts = [run_parts(run) for run in paths]
    if len(parts) == 1:
        return [list(parts[0][-2:])]
    if len({len(run) for run in parts}) == 1:
        differ = [len(set(names)) > 1 for names in zip(*parts, strict=True)]
        return [[name for name, kept in zip(run, differ, strict=True) if kept] for run in parts]
    common = set(parts[0]).intersection(*parts)
    return [[name for name in run if name not in common] for run in parts]


def _pairs(label: str) -> tuple[list[_Pair], str]:
    """The names with a number in `label`, and the text that follows the last."""
    pairs, end = [], 0
    for match in _PAIR.finditer(label):
        before = label[end : match.start()]
        pairs.append(_Pair(match["name"], match["joint"], match["value"], before))
        end = match.end()
    return pairs, label[end:]


def is_count(numbers: Iterable[float]) -> bool:
    """Whether `numbers`, in any order, count from 0 or 1."""
    ordered = sorted(numbers)
    return ordered in ([*range(len(ordered))], [*range(1, len(ordered) + 1)])


def _is_serial(pairs: Sequence[_Pair]) -> bool:
    """Whether one name's values count the runs or their steps, or stamp them with a date."""
    name, joint, values = (
        pairs[0].name.lower(),
        pairs[0].joint,
        [p.value.lstrip("-") for p in pairs],
    )
    if not all(value.isdigit() for value in values):
        return False
    if RUN_WORD.fullmatch(name) or all(re.fullmatch(r"20\d\d[01]\d[0-3]\d+", v) for v in values):
        return True
    if "=" in joint or PHYSICAL.fullmatch(name):
        return False
    counts, is_padded = is_count(map(int, values)), any(re.match(r"0\d", v) for v in values)
    if MAY_COUNT.fullmatch(name):
        # A few of these words name quantities too: dp_250 is a drop in pressure.
        return counts or not joint or name not in ("dp", "dir", "index", "exp", "rev")
    return counts and (is_padded or not SYMBOL.fullmatch(name))


def _values(pairs: Sequence[_Pair], label: str) -> list[float]:
    values = [float(pair.value.replace("p", ".")) for pair in pairs]
    if all(not pair.joint and pair.value.startswith("-") for pair in pairs):
        name, value = pairs[0].name, pairs[0].value
        if not PHYSICAL.fullmatch(name.lower()):
            raise ValueError(
                f"parameters=None reads parameters from the runs' names, but the hyphen in "
                f"{label!r} may be a minus sign or a separator. Write '{name}_{value}' or "
                f"'{name}_{value[1:]}', or pass parameters= as an array or a table."
            )
        return [-value for value in values]
    return values


def numbers_in_names(
    paths: Sequence[Run], wanted: Collection[str] = ()
) -> tuple[dict[str, list[float]], list[str]]:
    """The parameters that differ between the runs' paths, and the names of serial numbers.

    The `wanted` names are parameters whatever their values.
    """
    labels = ["/".join(map(stem, parts)) for parts in distinct_parts(paths)]
    parsed = [_pairs(label) for label in labels]
    start = "parameters=None reads parameters from the runs' names, but"
    forms = [
        [
            re.sub(r"[-_ ,=*?]", "", text).lower()
            for text in (*(text for p in pairs for text in (p.before, p.name)), rest)
        ]
        for pairs, rest in parsed
    ]
    if not any(pairs for pairs, _ in parsed):
        shown = listing(labels[:3]) if any(labels) else "their paths are the same, so they"
        raise ValueError(f"{start} {shown} have no name with a number. {_REMEDY}")
    for label, form, (pairs, rest) in zip(labels, forms, parsed, strict=True):
        if form != forms[0]:
            raise ValueError(
                f"{start} {labels[0]!r} and {label!r} differ in more than the numbers that follow "
                f"their names. {_REMEDY} If a word such as a material differs, fit a model for "
                "each, or give its numeric properties as parameters."
            )
        if pairs and any(re.match(r"[-_,.]\d", t) for t in (*(p.before for p in pairs[1:]), rest)):
            raise ValueError(
                f"{start} {label!r} has a number without a name, which may be the decimals of the "
                f"one before it. {_REMEDY}"
            )
    found: dict[str, list[float]] = {}
    serials: list[str] = []
    for pairs_of_name in zip(*(pairs for pairs, _ in parsed), strict=True):
        first = pairs_of_name[0]
        constant = len(paths) > 1 and len({pair.value for pair in pairs_of_name}) == 1
        if first.name not in wanted and (constant or _is_serial(pairs_of_name)):
            serials += [first.name] * (not constant)
            continue
        name, values = first.name, _values(pairs_of_name, labels[0])
        if found.get(name, values) != values:
            name = (first.before.rpartition("/")[2] + name).strip("_- ,")
        if found.setdefault(name, values) != values:
            raise ValueError(f"{start} {labels[0]!r} gives {name!r} two values. {_REMEDY}")
    if not found:
        raise ValueError(
            f"{start} {listing(labels[:3])} carry only a serial number. {_REMEDY} If "
            f"{listing(serials)} is a parameter, name it in parameter_columns=."
        )
    return found, serials
