"""Fluent's profiles and XY plots. Its ASCII export is a plain table."""

import re
from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from sklrom.io._errors import reading
from sklrom.io._formats.text._columns import Columns, parse_numbers
from sklrom.io._formats.text._delimited import SUFFIXES
from sklrom.io._formats.text._encoding import read_utf8, start_of
from sklrom.io._formats.text._names import bare_names, point_columns
from sklrom.io._geometry import Cloud
from sklrom.io._record import Format, Record, Request

_START = re.compile(rb'\s*+\((?:title "|labels "|\s*+\()')
_QUOTED = rb'"([^"]*+)"'
_CURVE = re.compile(rb'\(\(xy/key/label\s++"[^"]*+"\s*+\)([^()]*+)\)')
_PROFILE = re.compile(rb"\s*+\(\s*+\(([^()]*+)\)((?:\s*+\([^()]*+\))++)\s*+\)")


def _curves(data: bytes) -> dict[bytes, Any]:
    """The two columns of an XY plot, with its curves one after another."""
    labels, curves = (
        re.search(rb"\(labels\s++%b\s++%b" % (_QUOTED, _QUOTED), data),
        _CURVE.findall(data),
    )
    if (
        labels is None
        or labels[1] == labels[2]
        or not 0 < len(curves) == data.count(b"xy/key/label")
    ):
        raise ValueError("it lacks its two labels, or the end of a curve")
    table = np.concatenate([parse_numbers(curve).reshape(-1, 2) for curve in curves])
    return dict(zip(labels.groups(), table.T, strict=True))


def _profiles(data: bytes) -> dict[bytes, Any]:
    """The fields that all profiles have, with the profiles one after another."""
    profiles, end = [], 0
    while found := _PROFILE.match(data, end):
        (name, *words), end = found[1].split(), found.end()
        if b"transient" in words:
            raise ValueError("it is a transient profile, which is an input and has no positions")
        size = prod(int(word) for word in words if word.isdigit())
        lists = (text.split(None, 1) for text in re.findall(rb"\(([^()]*+)\)", found[2]))
        profiles.append({field: parse_numbers(text) for field, text in lists})
        if any(len(values) != size for values in profiles[-1].values()):
            raise ValueError(f"a field of {name.decode()!r} does not have its {size} values")
    if data[end:].strip() or not profiles:
        raise ValueError("a profile lacks a parenthesis")
    shared = [field for field in profiles[0] if all(field in profile for profile in profiles)]
    return {field: np.concatenate([profile[field] for profile in profiles]) for field in shared}


def _read(path: Path, request: Request) -> Iterator[Record]:
    data = read_utf8(path, request.fields or ())[0]
    with reading(path, "a profile or an XY plot of Fluent"):
        is_plot = b"(labels" in data[:4096] or b"(title" in data[:4096]
        arrays = _curves(data) if is_plot else _profiles(data)
        columns = Columns(path, [name.decode() for name in arrays], list(arrays.values()))
        names = bare_names(columns.names)
        # A plot starts with its abscissa, and a radial profile with r.
        axes = [0] if is_plot else point_columns(names) or [0]
        mesh = Cloud(np.column_stack([columns.numbers(i) for i in axes]), path)
    yield columns.record(names, request.fields, mesh, axes)


FLUENT = Format(
    (".prof", *SUFFIXES),
    _read,
    lambda path, _: bool(_START.match(start_of(path))),
    has_own_times=True,
)
