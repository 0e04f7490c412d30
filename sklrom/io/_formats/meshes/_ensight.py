"""EnSight cases, whose files are checked first.

On a geometry that is cut short VTK can crash the interpreter, and for a variable in text it makes
up the values that are missing.
"""

import glob
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sklrom.io._errors import unreadable, warn
from sklrom.io._formats.meshes._fields import Step, mesh_format
from sklrom.io._formats.meshes._reader import reader_steps
from sklrom.io._record import Request

_ELEMENT = rb"(?:g_)?(?:point|nsided|nfaced|(?:bar|tria|quad|tetra|pyramid|penta|hexa)\d+)"
_TEXT_SECTION = re.compile(
    rb"\n[ \t]*(?:part\s{1,160}(\d+)|(coordinates|block|%b)([ a-z_]*))[ \t\r]*(?=\n|\Z)" % _ELEMENT
)
_TEXT_START = re.compile(
    rb"(?:#.*\n)*(?:.*\n){2}\s*node id.*\n\s*element id.*\n\s*(?:extents|part)\b"
)
_BINARY_SECTION = re.compile(rb"(coordinates|block[ a-z_]*?|%b)[\0 \n]{8}" % _ELEMENT)
_ENTRY = re.compile(
    r"^\s*(model|scalar|vector|tensor symm|tensor asym)(?: per (?:node|element))?:(.*)$", re.M
)
_COMPONENTS = {"scalar": 1, "vector": 3, "tensor symm": 6, "tensor asym": 9}
_NUMBERS = r"|[-+.\de\s]+"
_LINES = {
    "FORMAT": r"type:\s*(?:ensight|master_server)(?:\s+gold)?",
    "GEOMETRY": r"[a-z_]+:.+",
    "VARIABLE": r"(?:complex +)?(?:scalar|vector|tensor(?: +a?symm)?|constant) +per +"
    r"(?:node|element|measured +node|case|case +file|part):\s+\S+\s+\S.*" + _NUMBERS,
    "TIME": r"time set:\s*\d.*|(?:time values|number|filename|maximum)[a-z ]*:[^:]*" + _NUMBERS,
    **dict.fromkeys(("FILE", "MATERIAL", "BLOCK_CONTINUATION", "SCRIPTS"), r".+:.*" + _NUMBERS),
}
_KIND = "EnSight Gold"

# The text after each keyword, by part and keyword.
_Sections = dict[tuple[int, bytes], bytes]


def _files(case: Path, entry: str) -> dict[str, Path]:
    """The files that a line of the case names, by the digits that stand for its wildcards."""
    words = [word for word in entry.split() if word != "change_coords_only"]
    while len(words) > 1 and words[-1].isdigit():
        words.pop()
    name = words[-1].strip('"') if words else ""
    pattern = "[0-9]".join(map(glob.escape, name.split("*")))
    found = glob.glob(pattern, root_dir=case.parent)
    return {
        "".join(new for new, old in zip(match, name, strict=False) if old == "*"): case.parent
        / match
        for match in found
    }


def _sections(file: Path, data: bytes) -> _Sections:
    marks, part, sections = list(_TEXT_SECTION.finditer(data)), 0, {}
    if marks and not marks[0][1]:
        raise unreadable(file, _KIND, "its values come before the number of their part")
    for mark, end in zip(marks, [*(mark.start() for mark in marks[1:]), len(data)], strict=False):
        if mark[1]:
            part = int(mark[1])
        else:
            key = mark[2] + b" partial" * (b"partial" in mark[3])
            sections[part, key] = data[mark.end() : end].strip()
    return sections


def _n_lines(body: bytes) -> int:
    return body.count(b"\n") + 1 if body else 0


def _count(body: bytes) -> int:
    first = body.partition(b"\n")[0].strip()
    return int(first) if first.isdigit() else 0


def _n_corners(keyword: bytes) -> int:
    return int(re.sub(rb"\D", b"", keyword) or 1)


def _is_binary(geometry: Path) -> bool:
    with geometry.open("rb") as stream:
        return stream.read(8).lower() == b"c binary"


def _is_whole_binary(data: bytes, has_ids: bool) -> bool:
    marks = list(_BINARY_SECTION.finditer(data, 400))
    if not marks:
        return False
    keyword, body = marks[-1][1], data[marks[-1].start() + 80 :]
    if keyword.startswith(b"block"):
        return True
    count = min(int.from_bytes(body[:4], "little"), int.from_bytes(body[:4], "big"))
    if keyword == b"coordinates":
        return len(body) >= 4 and count == 0  # Elements follow any nodes.
    return len(body) >= 4 * (1 + count * (_n_corners(keyword) + has_ids))


def _is_whole_text(sections: _Sections, has_ids: bool) -> bool:
    (_, keyword), body = list(sections.items())[-1] if sections else ((0, b""), b"")
    if not body or keyword == b"block":
        return bool(body)
    if keyword == b"coordinates":
        return _count(body) == 0
    n_lines = _count(body) * (1 + has_ids + {b"nsided": 1, b"nfaced": 9}.get(keyword, 0))
    return _n_lines(body) > n_lines


def _check_line_break(file: Path, data: bytes) -> None:
    if not data.endswith(b"\n"):
        raise unreadable(file, _KIND, "its last line has no line break, as a whole file's must")


def _geometry_counts(file: Path) -> dict[tuple[int, bytes], int]:
    """Check a geometry. If it is text, give the number of nodes or elements of each section."""
    data = file.read_bytes()
    if b"fortran binary" in data[:84].lower() or b"BEGIN TIME STEP" in data[:200]:
        return {}
    has_ids = re.search(rb"element id +(given|ignore)", data[:600]) is not None
    is_binary = _is_binary(file)
    if not is_binary:
        _check_line_break(file, data)
    if not (is_binary or _TEXT_START.match(data)):
        raise unreadable(file, _KIND, "it does not start with two lines, its ids and a part")
    sections = {} if is_binary else _sections(file, data)
    if not (_is_whole_binary(data, has_ids) if is_binary else _is_whole_text(sections, has_ids)):
        raise unreadable(file, _KIND, "it holds fewer nodes or elements than it declares")
    return {key: _count(body) * (key[1] != b"block") for key, body in sections.items()}


def _check_variable(file: Path, counts: dict[tuple[int, bytes], int], n_components: int) -> None:
    data = file.read_bytes()
    _check_line_break(file, data)
    sections = _sections(file, data)
    last = list(sections)[-1] if sections else (0, b"")
    # The last part, on its nodes or on every kind of its elements.
    needed = {
        key: count * n_components
        for key, count in counts.items()
        if key[0] == last[0]
        and (key[1] == b"coordinates") == last[1].startswith(b"coordinates")
        and (key[0], key[1] + b" partial") not in sections
    }
    if (
        not sections
        or not {part for part, _ in sections} <= {part for part, _ in counts}
        or any(_n_lines(sections.get(key, b"")) < n for key, n in needed.items())
    ):
        raise unreadable(file, _KIND, "it holds fewer values than the geometry needs")


def _check_lines(case: Path, text: str) -> None:
    """A case has sections, each once, whose lines have the forms in `_LINES`."""
    sections: dict[str, list[str]] = {}
    lines: list[str] = []
    for line in filter(None, (line.partition("#")[0].strip() for line in text.splitlines())):
        heading = "VARIABLE" if line == "VARIABLES" else line
        if heading in _LINES and heading not in sections:
            lines = sections[heading] = []
        elif sections and re.fullmatch(_LINES[next(reversed(sections))], line, re.IGNORECASE):
            lines.append(line)
        else:
            raise unreadable(case, "EnSight", f"the line {line[:80]!r} is out of place")
    has_steps = any("*" in line for line in sections.get("VARIABLE", ()))
    if not (sections.get("FORMAT") and sections.get("GEOMETRY")) or (
        has_steps and "time values" not in text
    ):
        raise unreadable(case, "EnSight", "it lacks its type, its geometry or its times")


def _check_case(case: Path) -> None:
    """Raise if a file of the case ends early, or is not laid out as it must be."""
    text = case.read_text("utf-8-sig", errors="replace")
    _check_lines(case, text)
    if not re.search(r"type:\s*ensight\s+gold", text, re.IGNORECASE):
        return
    entries = [(kind, _files(case, entry)) for kind, entry in _ENTRY.findall(text)]
    models = next((files for kind, files in entries if kind == "model"), {})
    geometries = {step: _geometry_counts(file) for step, file in models.items()}
    is_binary = any(map(_is_binary, models.values()))
    for kind, files in entries:
        for step, file in files.items() if kind != "model" else ():
            if counts := geometries.get(step, geometries.get("")):
                _check_variable(file, counts, _COMPONENTS[kind])
            elif is_binary and file.stat().st_size % 4:
                raise unreadable(file, _KIND, "it ends inside a number")


def _shared_times(path: Path, reader: Any) -> list[float]:
    """The times that all time sets share: at the others, VTK would repeat an earlier step."""
    collection = reader.reader.GetTimeSets()
    arrays = [collection.GetItem(index) for index in range(collection.GetNumberOfItems())]
    lists = [[array.GetTuple1(i) for i in range(array.GetNumberOfTuples())] for array in arrays]
    if any((np.diff(times) <= 0).any() for times in lists):
        raise ValueError(
            "its times repeat or go back, as after a restart, and VTK would mix the steps up. "
            "List only the steps to keep, under 'filename numbers' and 'time values'"
        )
    sets = [set(t) for t in lists if len(t) > 1] or [set(t) for t in lists[:1]] or [set()]
    shared, every = set.intersection(*sets), set.union(*sets)
    if every and not shared:
        raise ValueError("its time sets have no time in common")
    if shared != every:
        warn(
            f"The time sets of '{path}' differ, so only the {len(shared)} of {len(every)} times "
            "that they share are read. To read more, remove the other sets from the case file."
        )
    return sorted(shared)


def _steps(path: Path, request: Request) -> Iterator[Step]:
    _check_case(path)
    for step in reader_steps(
        "EnSight",
        lambda pyvista, case: pyvista.EnSightReader(case),
        lambda reader, _, time: reader.reader.SetTimeValue(time),
        path,
        request,
        partial(_shared_times, path),
    ):
        # The time as the case file prints it.
        yield step._replace(time=step.time and float(str(np.float32(step.time))))


ENSIGHT = mesh_format((".case",), _steps, is_run=True)
