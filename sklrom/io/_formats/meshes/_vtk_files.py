"""VTK files, with one step each.

VTK does not notice many faults, and ends the interpreter on others, so the checks are here.
"""

import mmap
import re
from base64 import b64decode
from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from sklrom._core.memory import check_fits
from sklrom._core.optional import require
from sklrom.io._errors import MAX_DEPTH, reading, unknown, warn_if_unended
from sklrom.io._formats.meshes._fields import Step, mesh_format
from sklrom.io._record import Request
from sklrom.io._times import USUAL_NAMES
from sklrom.io._vtk import blocks_of, vtk_errors

_MESHES = (".vti", ".vtp", ".vtr", ".vts", ".vtu")
_PARALLEL, _BLOCKS = (".pvti", ".pvtp", ".pvtr", ".pvts", ".pvtu"), (".vtm", ".vtmb")
_KIND = "a VTK file"
_TAG = re.compile(rb"<(/?)(\w+)([^<>]*+)>")
_ATTRIBUTE = re.compile(rb"""\b(\w++)\s*+=\s*+["']([^"']*+)""")
_TEXT = re.compile(rb"\s*+(?=[^<])")
_LEGACY_COUNTS = re.compile(
    rb"\n(DIMENSIONS|POINTS|CELLS|CELL_TYPES|VERTICES|LINES|POLYGONS|TRIANGLE_STRIPS|POINT_DATA"
    rb"|CELL_DATA|[XYZ]_COORDINATES|[!-~]{1,256}+(?= \d+ \d+ [a-z]))((?: +\d+){1,3})"
)
# Empty blocks that the indices of a .vtm file may imply.
_MAX_GAPS = 100_000
# Values to a byte: zlib packs at most 1,032 bytes into one.
_MAX_PACKING = 2_000


def check_count(count: float, n_bytes: int, is_packed: bool = False) -> None:
    """Raise if a file of `n_bytes` cannot hold `count` values, before VTK makes room for them."""
    if not 0 <= count <= n_bytes * (_MAX_PACKING if is_packed else 8):
        raise ValueError(f"it declares {count:,} values in {n_bytes:,} bytes")
    if count > n_bytes:
        check_fits(8 * count, "One array", "Read a part of it with PyVista.")


def parse_xml(path: Path) -> ElementTree.Element:
    """The root of an XML file that is not nested too deeply."""
    level = [root := ElementTree.parse(path).getroot()]
    for _ in range(MAX_DEPTH):
        if not (level := [child for element in level for child in element]):
            return root
    raise ValueError(f"its elements nest over {MAX_DEPTH} deep")


def _size(name: bytes, text: bytes) -> int:
    numbers = [int(word) for word in text.split()] or [0]
    sides = zip(numbers[::2], numbers[1::2], strict=False)
    return prod(max(high - low + 1, 0) for low, high in sides) if name == b"Extent" else numbers[0]


def _check_blocks(data: Any, start: int, word: Any, is_raw: bool) -> None:
    """Check the blocks of an array, if it is compressed and so has a header of such words."""
    if word is None:
        return

    def read(n_words: int) -> list[int]:
        n_bytes = n_words * word.itemsize
        head = (
            data[start : start + n_bytes]
            if is_raw
            else b64decode(data[start : start + -(-n_bytes // 3) * 4])
        )
        return np.frombuffer(head, word, n_words).tolist()

    n_blocks, size, last = read(3)
    check_count(8 * n_blocks, len(data))
    check_count(
        max(n_blocks - 1, 0) * size // 8 + (last or size * bool(n_blocks)) // 8, len(data), True
    )
    check_count(8 * sum(read(3 + n_blocks)[3:]), len(data))


def _check_xml(data: Any, is_piece: bool) -> None:
    """Check the counts that a file declares against its size."""
    # Past the end of uncompressed appended data, VTK returns uninitialised memory.
    if b"</VTKFile>" not in data[-4096:]:
        raise ValueError("it ends before its closing tag")
    depth = whole = total = n_rows = 0
    word, offsets = None, []
    for tag in _TAG.finditer(data):
        closes, name, attributes = tag.groups()
        depth += -1 if closes else not attributes.endswith(b"/")
        if depth > MAX_DEPTH:
            raise ValueError(f"its elements nest over {MAX_DEPTH} deep")
        if closes or name in (b"InformationKey", b"Value"):
            continue
        stated = dict(_ATTRIBUTE.findall(attributes))
        if name == b"VTKFile" and stated.get(b"compressor"):
            order = ">" if stated.get(b"byte_order") == b"BigEndian" else "<"
            word = np.dtype(order + ("u8" if stated.get(b"header_type") == b"UInt64" else "u4"))
        elif name == b"Piece" and (
            counts := [
                _size(*item)
                for item in stated.items()
                if item[0].startswith((b"NumberOf", b"Extent"))
            ]
        ):
            n_rows = max(counts, key=abs)
            total += n_rows
        elif name in (b"DataArray", b"Array"):
            n_tuples = int(stated.get(b"NumberOfTuples") or n_rows)
            n_values = n_tuples * int(stated.get(b"NumberOfComponents") or 1)
            check_count(n_values, len(data), word is not None)
            offsets += [int(stated[b"offset"])] if stated.get(b"format") == b"appended" else []
            text = _TEXT.match(data, tag.end())
            if stated.get(b"format") == b"binary" and text:
                _check_blocks(data, text.end(), word, is_raw=False)
        elif name == b"AppendedData":
            start = data.find(b"_", tag.end()) + 1
            for offset in offsets:
                _check_blocks(data, start + offset, word, stated.get(b"encoding") == b"raw")
            break
        elif b"WholeExtent" in stated and not is_piece:
            whole = _size(b"Extent", stated[b"WholeExtent"])
    if whole > total:
        raise ValueError(f"its pieces hold {total:,} of its {whole:,} points")


def _check_legacy(data: Any, path: Path) -> None:
    for keyword, text in _LEGACY_COUNTS.findall(data):
        counts = [int(word) for word in text.split()]
        is_list = keyword in (b"CELLS", b"VERTICES", b"LINES", b"POLYGONS", b"TRIANGLE_STRIPS")
        check_count(max(counts) if is_list else prod(counts), len(data))
    if not re.search(rb"(?i)version +(?:[1-4](?!\.)|\d\.\d{1,4})\b", data[:256]):
        raise ValueError("its first line has no version")
    # VTK notices a file that lacks values, but not one that ends inside its last.
    if b"ASCII" in [line.strip().upper() for line in data[:1024].splitlines()[:4]]:
        warn_if_unended(path, data[-1:])


def check_file(path: Path, index: Path) -> None:
    """Raise if a file that `index` lists, or one that it lists in turn, is absent or damaged."""
    suffix, outer = path.suffix.lower(), index.suffix.lower()
    if not path.is_file():
        raise FileNotFoundError(f"'{index}' lists '{path}', which does not exist.")
    allowed = _MESHES if outer in _PARALLEL else (*_MESHES, *_PARALLEL, ".vtk")
    if suffix not in allowed and (outer in (*_PARALLEL, *_BLOCKS) or suffix not in _BLOCKS):
        raise ValueError(
            f"'{index}' lists '{path}', but holds only VTK files of the kinds "
            f"{', '.join(allowed)}. Convert it with PyVista's read and save."
        )
    with reading(path, _KIND), path.open("rb") as stream:
        with mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
            if suffix == ".vtk":
                _check_legacy(data, path)
            else:
                _check_xml(data, is_piece=outer in _PARALLEL)
        elements = list(parse_xml(path).iter()) if suffix in (*_PARALLEL, *_BLOCKS) else []
        gaps = (
            max([0, *(abs(int(e.get("index", 0))) for e in one)]) - len(one) for one in elements
        )
        if sum(max(gap, 0) for gap in gaps) > _MAX_GAPS:
            raise ValueError(f"its indices leave over {_MAX_GAPS:,} blocks empty")
    for name in filter(
        None, (element.get("Source") or element.get("file") for element in elements)
    ):
        check_file(path.parent / name, path)


def read_file(path: Path) -> Any:
    """Read a file that has been checked."""
    with reading(path, _KIND), vtk_errors():
        mesh = require("pyvista", "io").get_reader(path).read()
        if path.suffix.lower() == ".vtk" and not (mesh.point_data or mesh.cell_data):
            raise ValueError("it has no values on its points or cells")
    return mesh


def _steps(path: Path, request: Request) -> Iterator[Step]:
    """The step of a file, at the time in its field data, where ParaView and VisIt look for it."""
    check_file(path, Path())
    mesh, name = read_file(path), request.time_name
    found = {
        key: np.ravel(part.field_data[key])
        for part in (*blocks_of(mesh), mesh)
        for key in part.field_data
    }
    clocks = {key: v[0] for key, v in found.items() if v.size == 1 and v.dtype.kind in "iuf"}
    if name is not None and name not in clocks:
        raise unknown("time", name, clocks, f"the field data of '{path}'")
    names = ("TimeValue", *USUAL_NAMES) if name is None else (name,)
    # Through text, so that 0.1 in single precision stays 0.1.
    yield Step(next((float(str(clocks[key])) for key in names if key in clocks), None), path, mesh)


VTK = mesh_format((*_MESHES, *_PARALLEL, *_BLOCKS, ".vtk"), _steps, has_own_times=False)
