"""XDMF files, steady or a series, read one step at a time.

VTK reads a checked and annotated copy of the XML, since on the original it can crash the
interpreter, round doubles, or hand out one step's values for another's.
"""

import os
import re
from collections.abc import Iterator
from math import prod
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from sklrom._core.memory import check_fits
from sklrom._core.optional import require
from sklrom.io._errors import reading, unreadable
from sklrom.io._formats.meshes._fields import Step, mesh_format
from sklrom.io._formats.meshes._vtk_files import parse_xml
from sklrom.io._record import Request
from sklrom.io._vtk import blocks_of, vtk_errors

_TOPOLOGY = re.compile(
    r"(?:poly(?:vertex|line|gon)|tri(?:angle)?|quad(?:rilateral)?|(?:tet|hex)(?:r?ahedron)?|pyramid"
    r"|wedge|edge)(?:_\d+)?|mixed|[23]D(?:S|Rect|CoRect)Mesh",
    re.IGNORECASE,
)


def _check_types(root: Element) -> None:
    for geometry in root.iter("Geometry"):
        kind = geometry.get("GeometryType") or geometry.get("Type", "XYZ")
        if not re.fullmatch(r"(?i)X_?Y(?:_?Z)?|VXVY(?:VZ)?|ORIGIN_DXDY(?:DZ)?", kind):
            raise ValueError(f"it has a <Geometry> of the unknown type {kind[:80]!r}")
    for topology in root.iter("Topology"):
        kind = topology.get("TopologyType") or topology.get("Type", "")
        if not (_TOPOLOGY.fullmatch(kind) or "Reference" in topology.attrib):
            raise ValueError(f"it has a <Topology> of the unknown type {kind[:80]!r}")
        lengths = topology.get("NumberOfElements") or topology.get("Dimensions", "")
        check_fits(8 * prod(map(int, lengths.split())), "Its <Topology>", "")


def _check_grids(path: Path, root: Element) -> None:
    for include in root.iterfind(".//{*}include[@href]"):
        raise ValueError(
            f"'{path}' includes another XML file, {include.get('href')!r}, which is not supported. "
            "Merge them into one file, for instance with `xmllint --xinclude`."
        )
    if root.find(".//Attribute[@ItemType='FiniteElementFunction']") is not None:
        raise ValueError(
            f"'{path}' is a FEniCS checkpoint, which holds degrees of freedom and not values on "
            "the mesh. Save the function with write instead of write_checkpoint."
        )
    for grid in root.iter("Grid"):
        has_mesh = grid.find("Topology") is not None and grid.find("Geometry") is not None
        borrows = grid.find("{*}include") is not None or "Reference" in grid.attrib
        if not (has_mesh or borrows or grid.find("Grid") is not None):
            raise unreadable(path, "XDMF", "a <Grid> lacks its <Topology> or its <Geometry>")
        if grid.get("CollectionType", "").lower() != "temporal" or grid.find("Time") is not None:
            continue
        times: set[float] = set()
        for step in grid.findall("Grid"):
            clock = step.find(".//Time[@Value]")
            if clock is None:
                raise unreadable(path, "XDMF", f"step {len(times)} has no <Time Value=...>")
            with reading(path, "XDMF"):
                time = float(clock.attrib["Value"])
            if time in times:
                raise ValueError(f"'{path}' has two steps at time {time}. Remove one of them.")
            times.add(time)


def _link_data(path: Path, item: Element, folder: Path) -> None:
    """Check the data of a <DataItem>, point it into `folder`, and state its precision."""
    text, kind = (item.text or "").strip(), item.get("Format", "XML").upper()
    if not text or item.get("Reference"):
        return
    with reading(path, "XDMF"):
        size = prod(int(length) for length in item.get("Dimensions", "0").split())
    if kind == "XML":
        if max(map(len, words := text.split())) > 100:
            raise unreadable(path, "XDMF", "a <DataItem> holds a word that is no number")
        if size and (count := len(words)) != size:
            amount = "fewer" if count < size else "more"
            raise unreadable(path, "XDMF", f"a <DataItem> has {amount} than its {size} values")
        return
    name, _, key = text.rpartition(":") if kind == "HDF" else (text, "", "")
    data = path.parent / name
    if not data.is_file():
        raise FileNotFoundError(f"'{path}' keeps its data in '{data}', which does not exist.")
    if kind != "HDF":
        needed = int(item.get("Seek", 0)) + size * int(item.get("Precision", 4))
        if data.stat().st_size < needed:
            raise unreadable(data, "binary data", f"'{path}' expects {needed} bytes")
        item.text = (folder / name).as_posix()
        return
    with reading(data, "HDF5"), require("h5py", "io").File(data, "r") as file:
        dtype, shape = file[key].dtype, file[key].shape
    if size != prod(shape):
        raise ValueError(
            f"'{path}' gives {text!r} the Dimensions {item.get('Dimensions')!r}, but that dataset "
            f"has shape {shape}. Correct them, or write both files again."
        )
    # XDMF's default is single precision, and FEniCS relies on readers to ignore that.
    if dtype.kind == "f" and dtype.itemsize == 8:
        item.set("Precision", "8")
    item.text = f"{(folder / name).as_posix()}:{key}"


def _write_copy(path: Path, root: Element, copy: Path) -> dict[str, str]:
    """Write the XML that VTK reads. Gives the true name for each attribute's name in the copy."""
    folder = path.parent.resolve()
    # VTK takes a colon in a path for the start of the dataset's name.
    if ":" in os.path.splitdrive(folder)[1]:
        (copy.parent / "data").symlink_to(folder)
        folder = copy.parent / "data"
    for item in root.iter("DataItem"):
        _link_data(path, item, folder)
    for item in root.iterfind(".//Time/DataItem"):
        if item.get("Format", "XML").upper() == "XML":
            item.set("Precision", "8")
    names = {}
    for index, attribute in enumerate(root.iter("Attribute")):
        names[f"attribute {index}"] = attribute.get("Name", "")
        attribute.set("Name", f"attribute {index}")
    ElementTree.ElementTree(root).write(copy, encoding="utf-8", xml_declaration=True)
    return names


def _restore_names(block: Any, unseen: dict[str, str]) -> None:
    """Give the arrays of `block` their true names, and drop those that have been seen before.

    VTK caches a mesh together with its arrays, which turn up again on later steps and other grids.
    """
    for arrays in (block.point_data, block.cell_data):
        values = {alias: arrays[alias] for alias in arrays}
        arrays.clear()
        for alias in values:
            if alias in unseen:
                arrays[unseen.pop(alias)] = values[alias]


def _steps(path: Path, request: Request) -> Iterator[Step]:
    with reading(path, "XDMF"):
        root = parse_xml(path)
        _check_types(root)
    is_steady = root.find(".//Time") is None
    _check_grids(path, root)
    # PyVista's reader needs a time.
    for grid in root.iter("Grid") if is_steady else ():
        ElementTree.SubElement(grid, "Time", Value="0")
    with TemporaryDirectory() as folder:
        copy = Path(folder) / "series.xdmf"
        unseen = _write_copy(path, root, copy)
        with reading(path, "XDMF"), vtk_errors():
            try:
                reader = require("pyvista", "io").XdmfReader(copy)
            except TypeError:
                raise ValueError("it holds no grids") from None
        for time in reader.time_values:
            with reading(path, "XDMF"), vtk_errors():
                reader.set_active_time_value(time)
                blocks = [block.copy(deep=False) for block in blocks_of(reader.read())]
                for block in blocks:
                    _restore_names(block, unseen)
            yield Step(
                None if is_steady else time, path, require("pyvista", "io").MultiBlock(blocks)
            )


XDMF = mesh_format((".xdmf", ".xmf"), _steps, is_run=True)
