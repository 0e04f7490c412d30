"""COMSOL's spreadsheet exports: a preamble of ``%`` lines, and names such as ``u @ t=0.1``."""

import re
from collections.abc import Mapping

from sklrom.io._errors import listing
from sklrom.io._formats.text._names import split_unit
from sklrom.io._formats.text._table import Table
from sklrom.io._times import time_scale

_TIME = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?)\s*\[?([^\W\d]*)\]?")


def _stated(table: Table, key: str) -> int | None:
    """The count that a line such as ``% Nodes: 983`` gives."""
    pattern = re.compile(rf'"?%\s*{key}[:,;\s"]+(\d+)[,;\s"]*', re.IGNORECASE)
    return next((int(m[1]) for m in map(pattern.fullmatch, table.layout.preamble) if m), None)


def coordinate_count(table: Table) -> int | None:
    """How many leading columns are coordinates, if `table` is a COMSOL export."""
    dimension, nodes = _stated(table, "Dimension"), _stated(table, "Nodes")
    if dimension is None or nodes is None:
        return None
    if _stated(table, "Elements") is not None or table.layout.width <= dimension:
        raise ValueError(
            f"'{table.path}' is a COMSOL export without a column of values beside its coordinates. "
            "Export it again with the data format set to Spreadsheet."
        )
    if nodes != len(table):
        raise ValueError(
            f"'{table.path}' states {nodes} nodes but has {len(table)} rows. If the file is "
            "truncated, export it again; if you changed its rows, correct its '% Nodes' line."
        )
    return dimension


def _settings(name: str) -> dict[str, str]:
    """What follows the @ of a name, as in ``u @ 2: t=0.1, Re=100``."""
    text = re.sub(r"^\s*\d+:", "", name.partition("@")[2])
    pairs = (item.partition("=") for item in re.split(r"[,;](?=\s*[^\s,;=]+\s*=)", text))
    return {key.strip(): value.strip() for key, equals, value in pairs if equals}


def _seconds(text: str, unit: str, name: str, table: Table) -> float:
    match = _TIME.fullmatch(text)
    if match is None:
        raise ValueError(
            f"The column {name!r} of '{table.path}' has the time {text!r}. Expected a number, "
            "with or without a unit, as in 'u @ t=0.1'; correct the header."
        )
    factor, _ = time_scale({"units": match[2] or unit}, name)
    return float(match[1].replace(",", ".")) * factor


def columns_by_time(
    table: Table, columns: Mapping[int, str], time: str | None
) -> dict[float | None, dict[int, str]] | None:
    """The columns of each time under their bare names, or None if no name has an @.

    `time` names the setting that is the time, by default ``t``.
    """
    settings = {column: found for column in columns if (found := _settings(table.names[column]))}
    if not settings:
        return None
    keys = list(dict.fromkeys(key for found in settings.values() for key in found))
    varying = [key for key in keys if len({s[key] for s in settings.values() if key in s}) > 1]
    wanted = [time] if time is not None else ["t", "time", "Time", "TIME"]
    key = next((key for key in keys if key in wanted or split_unit(key)[0] in wanted), None)
    if time is not None and key is None:
        alike = [key for key in keys if key.lower() == time.lower()]
        if len(alike) != 1:
            raise ValueError(
                f"time={time!r} is not in the header of '{table.path}', whose columns are given at "
                f"values of {listing(keys)}. Pass one of these, or leave time out."
            )
        key = alike[0]
    if swept := [other for other in varying if other != key]:
        other_time = f"If {swept[0]} plays the part of time, pass time={swept[0]!r}. "
        raise ValueError(
            f"'{table.path}' holds solutions at several values of {listing(swept)}, where one run "
            f"is expected. {other_time if key is None else ''}Export a file for each value, and "
            "read the files with load_runs."
        )
    steps: dict[float | None, dict[int, str]] = {}
    for column, found in settings.items():
        name = table.names[column]
        moment = _seconds(found[key], split_unit(key)[1], name, table) if key in found else None
        steps.setdefault(moment, {})[column] = split_unit(name.partition("@")[0].strip())[0]
    # A column without a time holds at every time.
    steady = {column: name for column, name in columns.items() if column not in settings}
    if len(steps) > 1:
        steady |= steps.pop(None, {})
    return {moment: step | steady for moment, step in steps.items()}
