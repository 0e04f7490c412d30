"""The separator, the header and the first row of a table, found from its first lines."""

import csv
import re
from collections import Counter
from io import BytesIO
from pathlib import Path
from typing import NamedTuple

from sklrom.io._formats.text._names import MAX_NAME, UNIT

MISSING = (
    *("", "nan", "NaN", "NAN", "Nan", "-nan", "-nan(ind)", "NA", "N/A", "n/a", "#N/A", "<NA>"),
    *("null", "NULL", "None"),
)
# A spreadsheet's #N/A or #DIV/0! is a value.
COMMENT = r"[ \t]*(?:#(?!N/A|[A-Z/0]+[!?])|%|//|!|```)"

# The layout is told from the start of a file, so that a large one is parsed only once.
_SAMPLE_ROWS = 200
_SAMPLE_BYTES = 1 << 18
_NUMBER = re.compile(
    r"[-+]?(?:(?:\d+(?:[.,']\d+)*\.?|[.,]\d+)(?:[ed]?[-+]\d+|[ed]\d+)?(?:[-+][\d.e+-]+)?[ij]?|inf)",
    re.IGNORECASE,
)
_UNIT = re.compile(rf"\[.*\]|\(.*\)|[Uu]nits?|{UNIT}")
# A name, with the unit and the "@ t=1 ms, Re=100" that may follow it after single spaces.
_SETTING = r"[^\s=]+=[^\s,;]+(?: (?:[mun\u00b5μ]?s|min|h|d|a)(?![^\s,;])(?! [@(]))?"
_SPACED_NAME = re.compile(
    r"""(?:"[^"]*"|\S+)(?: +(?:\[[^\]]*\]|\(\S*\)))?"""
    rf"(?: @ (?:\d+: )?{_SETTING}(?:[,;] ?{_SETTING})*)?"
)


class Layout(NamedTuple):
    """Where a table's parts are. The separator " " stands for any run of blanks."""

    separator: str
    names: list[str] | None
    units: list[str]
    width: int
    first_line: int
    preamble: list[str]
    sample: list[list[str]]


def split(line: str, separator: str) -> list[str]:
    """The cells of one line."""
    if separator == " ":
        line = line.replace("\t", " ").strip()
    if '"' not in line:
        return line.split() if separator == " " else [c.strip() for c in line.split(separator)]
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:  # A cell is over the module's limit.
        cells = line.split(separator)
    return [cell.strip() for cell in cells]


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def _is_number(cell: str) -> bool:
    return bool(cell) and (cell in MISSING or _NUMBER.fullmatch(cell) is not None)


def _count_numbers(cells: list[str]) -> int:
    return sum(map(_is_number, cells))


def _shortened(line: str) -> str:
    """`line` with its very long quotes, words and gaps cut, which would only cost time."""
    if len(line) <= MAX_NAME:
        return line
    return re.sub(
        r'"[^"]*+"|[^\s,;|"]++| ++',
        lambda m: m[0][: MAX_NAME - 1] + m[0][MAX_NAME - 1 :][-1:],
        line,
    )


def _head(data: bytes) -> list[str]:
    """Enough lines to hold what is above the table, and its first rows."""
    lines, rows, size = [], 0, 0
    stream = BytesIO(data)
    for raw in stream:
        line, breaks = raw.decode().rstrip("\n"), 0
        if _is_row(line):
            rows, size = rows + 1, size + len(raw)
            # A quoted cell may run over a few lines, which are left blank to keep their numbers.
            while line.count('"') % 2 and re.search(r'(^|[,;\t])"[^"]*$', line) and breaks < 20:
                line, breaks = f"{line} {stream.readline().decode().rstrip()}", breaks + 1
        lines += [_shortened(line), *[""] * breaks]
        if rows >= _SAMPLE_ROWS or (rows >= 20 and size > _SAMPLE_BYTES):
            break
    return lines


def _is_row(line: str) -> bool:
    """Whether `line` is neither blank, nor a comment, nor a rule."""
    empty = re.fullmatch(r'[\s,;|"]*|[\s,;|+]*[-=_]{3}[-=_\s,;|+]*|"?sep=."?', line)
    return line == '""' or not (empty or re.match(COMMENT, line))


def _separator(lines: list[str]) -> str:
    """The separator of `lines`, judged by the last of those that hold digits."""
    numeric = [line for line in lines if re.search(r"\d", line)] or lines
    tail = numeric[len(numeric) // 3 :][-20:]

    def share_of_numbers(separator: str) -> float:
        cells = [cell for line in tail for cell in split(line, separator) if cell]
        return _count_numbers(cells) / max(len(cells), 1)

    spaced = {len(split(line, " ")) for line in tail}
    words = [line for line in lines if not re.search(r"\d,\d", line)]
    for separator in ";|\t,":
        rows = [split(line, separator) for line in tail]
        if 2 * sum(len(row) > 1 for row in rows) < len(rows):
            continue
        # A header that only this separator fits shows that the blanks lie inside cells.
        is_headed = any(
            {len(split(line, separator))} == set(map(len, rows))
            and {len(split(line, " "))} != spaced
            and not _has_values(split(line, " "))
            for line in lines[:5]
        )
        if separator in "\t," and len(spaced) == 1 and not (is_headed and separator == "\t"):
            if share_of_numbers(" ") > share_of_numbers(separator) and spaced != {1}:
                continue
            # Tabs that line the columns up, in the place of one tab a column.
            if separator == "\t" and len({len(row) for row in rows}) > 1 and spaced != {1}:
                return " " if share_of_numbers(" ") >= share_of_numbers("\t") else "\t"
            # Decimal commas, under a header that has no comma.
            if (
                separator == ","
                and not any("," in line for line in words)
                and any({len(split(line, " "))} == spaced for line in words)
                and all(_count_numbers(split(line, " ")[-1:]) for line in tail)
            ):
                continue
        return separator
    return " "


def _rejoined(cells: list[str]) -> list[str]:
    """Undo the cuts at the commas inside ``d(u,x)`` and ``u @ t=0, Re=100``."""
    names: list[list[str]] = []
    depth = 0
    for cell in cells:
        if depth > 0:
            names[-1].append("," + cell)
        elif names and any("@" in part for part in names[-1][:9]) and re.match(r"[\w.]++=", cell):
            names[-1].append(", " + cell)
        else:
            names.append([cell])
        depth = max(depth + cell.count("(") - cell.count(")"), 0)
    return ["".join(parts) for parts in names]


def _as_header(line: str, separator: str, width: int) -> list[str] | None:
    """The names in `line`, if it has no numbers and spans a table of `width` columns."""
    if separator != " ":
        cells = split(line, separator)
        cells = _rejoined(cells) if separator == "," and len(cells) > width else cells
        named = sum(map(bool, cells))
        # A title has one cell, padded with separators. Only a first column may lack its name.
        spans = len(cells) >= width and named >= min(2, width - (not cells[0]))
        return cells if spans and not _has_values(cells) else None
    line = line.strip()
    for cells in (
        re.split(r"\s{2,}|\t", line),
        [name.replace('"', "") for name in _SPACED_NAME.findall(line)],
        split(line, " "),
        split(line, ","),
    ):
        if len(cells) == width and not _has_values(cells):
            return [cell.strip('"') for cell in cells]
    return None


def _has_values(cells: list[str]) -> bool:
    """Whether any cell is a number, other than the 1 that is a unit."""
    if any(cell != "1" and _is_number(cell) for cell in cells):
        return True
    words = [cell for cell in cells if cell and cell != "1"]
    return "1" in cells and not (words and all(map(_UNIT.fullmatch, words)))


def _is_units(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return not _has_values(cells) and 2 * sum(bool(_UNIT.fullmatch(c)) for c in filled) > len(
        filled
    )


def _header(lines: list[str], separator: str, width: int) -> tuple[list[str] | None, list[str]]:
    """The names and the units among the `lines` above the first row."""
    plain = [line for line in lines if _is_row(line)]
    comments = [re.sub(f"^{COMMENT}[#%!]*", "", line) for line in lines if re.match(COMMENT, line)]
    for block in (plain, [line for line in comments if _is_row(line)]):
        units = split(block[-1], separator) if len(block) > 1 else []
        if _is_units(units) and (names := _as_header(block[-2], separator, width)):
            return names, [unit.strip("[]() ") for unit in units]
        for line in block[-1:] if block is plain else block[::-1]:
            if names := _as_header(line, separator, width):
                return names, []
    return None, []


def find_layout(data: bytes, path: Path) -> Layout:
    """Tell titles, comments, names and units from the rows of a table."""
    lines = _head(data)
    numbers = [i for i, line in enumerate(lines) if _is_row(line)]
    if not numbers:
        raise ValueError(f"'{path}' holds no table: it is empty or all comments. Write it again.")
    separator = _separator([lines[i] for i in numbers])
    rows = {i: split(lines[i], separator) for i in numbers}
    valued = [i for i in numbers if _has_values(rows[i])]
    if not valued:
        raise ValueError(
            f"'{path}' has no row of numbers: line {numbers[-1] + 1} is "
            f"{lines[numbers[-1]][:80]!r}. Expected a line of names above rows of plain numbers, "
            "separated by commas, semicolons, tabs or spaces."
        )
    tail = [_trimmed(rows[i]) for i in valued[len(valued) // 3 :]]
    width = max(Counter(map(len, tail)).items(), key=lambda item: item[::-1])[0]
    usual = sorted(map(_count_numbers, tail))[len(tail) // 2]

    def starts_table(i: int) -> bool:
        cells = rows[i]
        if _count_numbers(cells) == sum(map(bool, cells)):
            return len(_trimmed(cells)) > 1 or width == 1 or len(cells) > 1
        return len(cells) >= width and _count_numbers(cells) >= usual

    first = next((i for i in valued if starts_table(i)), valued[0])
    # A header that comes before or after that row moves the start to the row beneath it. So a
    # faulty first row is reported, and a line such as "Re,100" above the header is a title.
    headed = [i for i in numbers if _as_header(lines[i], separator, width)]
    if above := [i for i in headed if i < first]:
        first = min(first, next(i for i in valued if i > above[-1]))
    elif headed and headed[0] < valued[-1]:
        before = [rows[i] for i in numbers if i < headed[0]]
        if all(_count_numbers(row) < sum(map(bool, row)) for row in before):
            first = next(i for i in valued if i > headed[0])
    if not any(i < first for i in headed):
        for i in reversed([i for i in numbers if i < first]):
            if i not in valued or len(rows[i]) < max(width, 2):
                break
            first = i
    names, units = _header(lines[:first], separator, width)
    skipped = [i for i in numbers if i < first]
    if names is None and skipped and (above or len(_trimmed(rows[skipped[-1]])) > 1):
        raise ValueError(
            f"Line {skipped[-1] + 1} of '{path}' is {lines[skipped[-1]][:80]!r}, which is neither "
            f"a name for each of the {width} columns beneath it nor a row of them. Give each "
            "column one name that is not a number, in quotes if it has spaces, or start the line "
            "with # to skip it."
        )
    if names is not None:
        width = max(width, len(_trimmed(names)))
        names = [name[:MAX_NAME] for name in names[:width]]
    sample = [rows[i] for i in numbers if i >= first]
    return Layout(
        separator, names, (units + [""] * width)[:width], width, first, lines[:first], sample
    )
