"""SU2's restart and surface files in text. Before version 7, lines of settings follow the table."""

import re
from collections.abc import Iterator
from pathlib import Path

from sklrom.io._formats.text._delimited import table_records
from sklrom.io._formats.text._encoding import read_utf8, start_of
from sklrom.io._formats.text._table import Table
from sklrom.io._record import Format, Record, Request


def _read(path: Path, request: Request) -> Iterator[Record]:
    data = re.sub(rb"\n[A-Z_]++ ?=.*", b"\n", read_utf8(path)[0])
    return table_records(Table(path, data), request)


SU2 = Format((".csv", ".dat"), _read, lambda path, _: start_of(path).startswith(b'"PointID"'))
