"""The columns of a text table, with errors that name the line."""

import re
from contextlib import suppress
from functools import cached_property
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sklrom._core.optional import require
from sklrom.io._errors import unreadable
from sklrom.io._formats.text._columns import Columns
from sklrom.io._formats.text._layout import COMMENT, MISSING, find_layout, split

# Columns of a table that is not all plain numbers, since each of those costs a call of pandas.
_MAX_MIXED = 10_000
_OTHER_MARK = {".": ",", ",": "."}
_MARK_NAMES = {".": "point", ",": "comma"}


def _either_way(mark: str) -> str:
    """The pattern of 1,234, in which `mark` may start decimals or group thousands."""
    return rf"[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}}"


def _grouped(mark: str) -> str:
    """The pattern of 1,234.5 and 1,234,567, in which `mark` can only group thousands."""
    return (
        rf"{_either_way(mark)}(?:(?:[{mark}]\d{{3}})*[{_OTHER_MARK[mark]}]\d+|(?:[{mark}]\d{{3}})+)"
    )


def _decimal(mark: str) -> str:
    """The pattern of 0,5 and 1.234,567, in which `mark` can only start decimals."""
    groups = rf"(?:[{_OTHER_MARK[mark]}]\d{{3}})*"
    return rf"(?!{_either_way(mark)}(?![\deEdD]))[-+]?\d*{groups}[{mark}]\d+(?:[eEdD][-+]?\d+)?"


class Table(Columns):
    """Delimited text in UTF-8. With `as_text`, cells keep their spelling until `numbers`."""

    def __init__(self, path: Path, data: bytes, as_text: bool = False) -> None:
        self.path = path
        self.layout = layout = find_layout(data, path)
        self.names = layout.names or [f"column{i + 1}" for i in range(layout.width)]
        start = 0
        for _ in range(layout.first_line):
            start = data.index(b"\n", start) + 1
        # Comments and empty rows become blank lines, so that every line keeps its number.
        skipped = rf'\n(?:{COMMENT}.*|(?!""$)[ \t,;|"]+$|[-=]{{3}}[-= \t]*$)'
        self._body = re.sub(skipped.encode(), b"\n", data[start:], flags=re.MULTILINE)
        del data
        self.values = (not as_text and self._parse_plain()) or self._parse(as_text)
        self._check_widths()
        self._check_last_number()

    def __len__(self) -> int:
        return len(self.values[0])

    def unit(self, column: int) -> str:
        return self.layout.units[column] or super().unit(column)

    def _parse_plain(self) -> list[NDArray[Any]]:
        """The columns, if they are short and hold only plain numbers: pandas is slow on those."""
        separator, width = self.layout.separator, self.layout.width
        if separator != ";" and (width > _MAX_MIXED or self._body.count(b"\n") < 1000):
            with suppress(ValueError):
                delimiter = None if separator == " " else separator
                rows = np.loadtxt(BytesIO(self._body), delimiter=delimiter, comments=None, ndmin=2)
                return list(rows.T) if rows.shape[1] == width else []
        return []

    def _parse(self, as_text: bool) -> list[NDArray[Any]]:
        pandas = require("pandas", "io")
        separator, sample = self.layout.separator, self.layout.sample
        if (width := max(self.layout.width, *map(len, sample))) > _MAX_MIXED:
            cause = f"it has {width:,} columns, and over {_MAX_MIXED:,} must be all plain numbers"
            raise unreadable(self.path, "a text table", cause)
        decimal = re.compile(_decimal(","))
        commas = separator != "," and any(decimal.fullmatch(c) for row in sample for c in row)
        # Before version 3.1, pandas drops the last digits of a long number unless told not to.
        rounds = tuple(map(int, re.findall(r"\d+", pandas.__version__)[:2])) < (3, 1)
        try:
            frame = pandas.read_csv(
                BytesIO(self._body),
                sep=r"\s+" if separator == " " else separator,
                header=None,
                names=range(width),
                dtype=object if as_text else None,
                decimal="," if commas else ".",
                na_values=MISSING,
                keep_default_na=False,
                skipinitialspace=True,
                low_memory=False,
                engine="c",
                **({"float_precision": "round_trip"} if rounds else {}),
            )
        except pandas.errors.ParserError as error:
            for row, (_, line) in enumerate(self._lines):
                if len(split(line.decode(), separator)) > self.layout.width:
                    raise self._wrong_width(row) from error
            raise unreadable(self.path, "a text table", error) from error
        return [column.to_numpy() for _, column in frame.items()]

    @cached_property
    def _lines(self) -> list[tuple[int, bytes]]:
        """The number and the text of each row's line."""
        lines: list[tuple[int, bytes]] = []
        quoted = False
        for number, line in enumerate(self._body.split(b"\n"), self.layout.first_line + 1):
            if quoted:
                lines[-1] = (lines[-1][0], lines[-1][1] + b" " + line)
            elif line:
                lines.append((number, line))
            quoted ^= line.count(b'"') % 2 == 1
        return lines

    def where(self, row: int) -> str:
        """Name the line of `row`, at the start of a message."""
        return f"Line {self._lines[min(row, len(self._lines) - 1)][0]} of '{self.path}'"

    def _cells(self, row: int) -> list[str]:
        return split(self._lines[min(row, len(self._lines) - 1)][1].decode(), self.layout.separator)

    def _wrong_width(self, row: int) -> ValueError:
        cells, width = self._cells(row), self.layout.width
        if len(cells) > width:
            remedy = "Remove the extra values, and write numbers without separators in them."
        elif row == len(self._lines) - 1:
            remedy = "If the file is truncated, write it again; if the line is a note, delete it."
        else:
            remedy = (
                "Complete the row, with nan for a missing value, or start it with # to skip it."
            )
        return ValueError(
            f"{self.where(row)} has {len(cells)} values, {self.layout.separator.join(cells)[:80]!r}"
            f", but the table has {width} columns. {remedy}"
        )

    def _check_widths(self) -> None:
        """Refuse long rows, and the short ones that pandas fills with NaN."""
        width, is_missing = self.layout.width, require("pandas", "io").isna
        extra = ~np.all([is_missing(column) for column in self.values[width:]], axis=0)
        if extra.any():
            raise self._wrong_width(int(extra.argmax()))
        gaps = np.flatnonzero(is_missing(self.values[width - 1])).tolist()
        for row in gaps:
            if len(self._cells(row)) < width:
                raise self._wrong_width(row)
        cut = gaps == [len(self) - 1] and self._body.endswith(self.layout.separator.encode())
        if cut and self.has_numbers(width - 1):
            raise ValueError(
                f"{self.where(gaps[0])} stops before its value for {self.names[-1]!r}. If the file "
                "is truncated, write it again; if the value is missing, write nan."
            )

    def _check_last_number(self) -> None:
        """Refuse a file of fixed-format numbers that stops within its last one."""
        if self._body.endswith(b"\n") or len(self) < 4:
            return
        lines = [line for line in self._body.rsplit(b"\n", 20)[-20:] if line]
        cells = [split(line.decode(), self.layout.separator)[-1] for line in lines]
        *others, last = (
            re.sub(r"\d", "0", re.sub(r"^[-+]?\d*", "", cell)).replace("-", "+") for cell in cells
        )
        fixed = len(set(others)) == 1 and re.fullmatch(r"[.,](0{6,}|0+[eEdD]\+0+)", others[0])
        if fixed and last != others[0] and others[0].startswith(last):
            raise ValueError(
                f"{self.where(len(self) - 1)} stops at {cells[-1]!r}, where the rows above have "
                f"numbers such as {cells[-2]!r}. If the file is truncated, write it again; if it "
                "is whole, end it with a line break."
            )

    def text(self, column: int) -> Any:
        """The cells of a column as a Series of strings, empty where a value is missing."""
        cells = require("pandas", "io").Series(self.values[column], dtype=object)
        cells = cells.where(cells.notna(), "").astype(str).str.strip()
        return cells.where(~cells.isin(MISSING), "")

    def has_numbers(self, column: int) -> bool:
        """Whether any cell of a column looks like a number."""
        if self.values[column].dtype.kind in "iufb":
            return not np.isnan(self.values[column]).all()
        pattern = r"[-+]?[.,]?\d[\d.,' ]*(?:[eEdD]?[-+]\d+|[eEdD]\d+)?(?:[-+][\d.eE+-]+[ij]|[ij])?"
        return bool(self.text(column).str.fullmatch(pattern).any())

    def _shows(self, pattern: str, mark: str) -> bool:
        """Whether any cell of the table is a number of this `pattern`, which holds `mark`."""
        if mark.encode() not in self._body:
            return False
        if self.layout.separator != ",":
            cell = rf'(?<![^\s;|"]){pattern}(?![^\s;|"])'
        else:
            plain = pattern.replace("[,]", "(?!)")
            cell = rf'"\s*{pattern}\s*"|(?<![^\s,]){plain}(?![^\s,])'
        return re.search(cell.encode(), self._body) is not None

    @cached_property
    def _roles(self) -> dict[str, str | None]:
        """What each mark does in a number such as 1,234, going by the table's other numbers."""
        decimal = {mark: self._shows(_decimal(mark), mark) for mark in ".,"}
        if not decimal[","] and self.layout.separator != ";":
            decimal["."] = True
        roles: dict[str, str | None] = {}
        for mark, other in _OTHER_MARK.items():
            if decimal[mark]:
                roles[mark] = None if decimal[other] else "decimal"
            else:
                roles[mark] = "group" if self._shows(_grouped(mark), mark) else None
        return roles

    def _ambiguous(self, row: int, column: int, mark: str) -> ValueError:
        cell = self._cells(row)[column]
        return ValueError(
            f"{self.where(row)} has {cell!r} for {self.names[column]!r}, and the rest of the file "
            f"does not tell whether the {_MARK_NAMES[mark]} marks decimals or thousands. Write "
            f"{cell.replace(mark, '.')}0 or {cell.replace(mark, '')}, and the others alike."
        )

    def _plain(self, cells: Any, column: int) -> Any:
        """Respell numbers with a decimal point, an E for the exponent and no groups."""
        cells = cells.str.replace(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))", "", regex=True)
        for mark in ".,":
            if not cells.str.contains(mark, regex=False).any():
                continue
            grouped = cells.str.fullmatch(_grouped(mark))
            unsure = cells.str.fullmatch(_either_way(mark))
            if unsure.any() and self._roles[mark] is None:
                raise self._ambiguous(int(unsure.idxmax()), column, mark)
            if unsure.any() and self._roles[mark] == "group":
                grouped |= unsure
            # A comma that is left once the points are gone is known to start decimals.
            bare = cells[grouped].str.replace(mark, "", regex=False)
            bare = bare.str.replace(",", ".", regex=False)
            cells = cells.where(~grouped, bare)
        cells = cells.str.replace(",", ".", regex=False)
        # Fortran writes 1.0D-03, and 1.0-100 where the exponent has three digits.
        return cells.str.replace(r"(?<=[\d.])[dD](?=[-+]?\d+$)", "e", regex=True).str.replace(
            r"^([-+]?\d?\.\d+)([-+]\d{3})$", r"\1e\2", regex=True
        )

    def numbers(self, column: int, rows: NDArray[np.intp] | None = None) -> NDArray[Any]:
        """A column, or some `rows` of it, as float64 or complex128, with NaN where missing."""
        pick = slice(None) if rows is None else rows
        parsed = self.values[column]
        if parsed.dtype.kind in "iufb":
            if self.layout.separator == ";" and self._roles["."] != "decimal":
                self._refuse_points(column)
            return parsed.astype(np.float64, copy=False)[pick]
        written = self.text(column).iloc[pick]
        cells = self._plain(written, column).replace("", "nan")
        # Python would take 1_0 for 10, and an accountant's (2.5) for a positive number.
        cells = cells.where(~cells.str.contains(r"[_()]|^[-+]?[jJ]$"), "?")
        try:
            return cells.to_numpy(dtype=object).astype(np.float64)
        except ValueError:
            values = np.empty(len(cells), dtype=np.complex128)
        for i, (row, cell) in enumerate(cells.items()):
            try:
                values[i] = complex(re.sub(r"(?<=\d)i$", "j", cell))
            except ValueError:
                raise ValueError(
                    f"{self.where(row)} has {written[row]!r} for {self.names[column]!r}, where a "
                    "number is expected. Write a plain number, or nan for a missing one, or start "
                    "the line with # to skip it."
                ) from None
        return values

    def _refuse_points(self, column: int) -> None:
        """Refuse 1.234 between semicolons, where spreadsheets group thousands with a point."""
        if self.values[column].dtype.kind == "f" and self._shows(_either_way("."), "."):
            for row in range(len(self)):
                if re.fullmatch(_either_way("."), self._cells(row)[column]):
                    raise self._ambiguous(row, column, ".")

    def finite(self, column: int, rows: NDArray[np.intp] | None = None) -> NDArray[np.float64]:
        """As `numbers`, for a column that needs a real, finite value in every row."""
        values = self.numbers(column, rows)
        bad = ~np.isfinite(values) | (values.imag != 0)
        if bad.any():
            row = int(bad.argmax() if rows is None else rows[bad.argmax()])
            cell = self._cells(row)[column]
            raise ValueError(
                f"{self.where(row)} has {repr(cell) if cell else 'no value'} for "
                f"{self.names[column]!r}, which needs a finite real number in every row. Fill it "
                "in, or delete the row."
            )
        return values.real
