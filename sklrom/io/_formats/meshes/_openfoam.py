"""OpenFOAM cases, whole or decomposed: the cell values, without the boundary patches.

VTK reads every file of a time folder, and names a field after its header, so that a copy such as
p.orig replaces p. It therefore reads a case of links, to the mesh and to the wanted files alone.
"""

import gzip
import re
import shutil
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from sklrom._core.optional import require
from sklrom.io._errors import listing, only_field, reading, unknown, unreadable, warn
from sklrom.io._formats.meshes._fields import Step, mesh_format
from sklrom.io._formats.meshes._vtk_files import check_count
from sklrom.io._geometry import Geometry
from sklrom.io._join._matching import match_positions
from sklrom.io._record import POINTS, Request
from sklrom.io._vtk import split_location, vtk_errors

_MESH = Path("constant", "polyMesh")
_OBJECT = re.compile(rb'\bobject\s+"?([^";]*)"?;')
_FIELD_CLASS = re.compile(rb"\bclass\s+(?:vol|point)\w+Field")
_BASE_UNITS = ("kg", "m", "s", "K", "mol", "A", "cd")


def _time_folders(case: Path) -> dict[float, Path]:
    folders = {}
    for folder in case.glob("*"):
        with suppress(ValueError):
            folders[float(folder.name)] = folder
    return {
        time: folder for time, folder in folders.items() if np.isfinite(time) and folder.is_dir()
    }


def _has_mesh(case: Path) -> bool:
    return any((case / _MESH).glob("faces*"))


def _processors(case: Path) -> list[Path]:
    """The folders of the processors, if they hold a mesh. VTK would pass over a missing one."""
    parts = [part for part in case.glob("processor*") if re.fullmatch(r"processor\d+", part.name)]
    if not any(map(_has_mesh, parts)):
        return []
    needed = {part.name for part in parts}
    for boundary in filter(Path.is_file, (part / _MESH / "boundary" for part in parts)):
        numbers = re.findall(rb"neighbProcNo\s+(\d+)", boundary.read_bytes())
        needed |= {f"processor{int(number)}" for number in numbers}
    if absent := sorted(name for name in needed if not _has_mesh(case / name)):
        raise FileNotFoundError(
            f"The decomposed OpenFOAM case '{case}' lacks the mesh of {listing(absent)}. Copy "
            "every processor folder."
        )
    return sorted(parts)


def _folders(case: Path) -> dict[float, list[Path]]:
    """For each time, its folder, or those of the processors."""
    folders = {time: [folder] for time, folder in _time_folders(case).items()}
    left = {time for part in case.glob("processor*") for time in _time_folders(part)} - set(folders)
    parts = {part: _time_folders(part) for part in (_processors(case) if left else ())}
    if parts and not _has_mesh(case):
        folders = {}
    for time in {time for times in parts.values() for time in times}:
        if lacking := [part.name for part, times in parts.items() if time not in times]:
            raise ValueError(
                f"Time {time:g} of the OpenFOAM case '{case}' is missing in {listing(lacking)}. "
                "Copy it there, or remove it from the other processors."
            )
        folders[time] = [times[time] for times in parts.values()]
    if left and not parts:
        message = (
            f"The OpenFOAM case '{case}' has {len(left)} time steps only in processor folders "
            "that are collated or have no mesh. Run reconstructPar to read them."
        )
        if len(folders) <= 1:
            raise ValueError(message)
        warn(message)
    if not folders:
        raise ValueError(f"The OpenFOAM case '{case}' has no time folders, such as 0 or 0.5.")
    return dict(sorted(folders.items()))


def _text(file: Path, size: int = 4096) -> bytes:
    """The start of a file, whose first list is checked against the file's size."""
    is_packed = file.suffix == ".gz"
    with (
        reading(file, "an OpenFOAM file"),
        (gzip.open if is_packed else open)(file, "rb") as stream,
    ):
        text = stream.read(size)
        if count := re.search(rb"[\s>](\d++)\s*\(", text[:4096]):
            check_count(int(count[1]), file.stat().st_size, is_packed)
    return text


def _check_text(file: Path) -> None:
    """Refuse what VTK can crash on: a dictionary that is not closed, or a label out of range."""
    text = file.read_bytes()
    if text.count(b"{") != text.count(b"}"):
        text = re.sub(rb"(?s)//[^\n]*|/\*.*?(?:\*/|\Z)", b"", text)
    if text.count(b"{") != text.count(b"}"):
        raise unreadable(file, "an OpenFOAM file", "its braces do not match")
    if re.match(rb"boundaryField\s++[^{/]", text[max(text.rfind(b"boundaryField"), 0) :]):
        raise unreadable(file, "an OpenFOAM file", "its boundaryField is no dictionary")
    if file.name in ("faces", "owner", "neighbour"):
        # No label has two digits more than the size of its file.
        labels = text[text.find(b"}") :].translate(bytes.maketrans(b"123456789", b"0" * 9))
        if b"0" * (len(str(len(text))) + 2) in labels:
            raise unreadable(file, "an OpenFOAM file", "one of its labels is out of range")


def _file(folder: Path, name: str) -> Path | None:
    return next(filter(Path.is_file, (folder / name, folder / f"{name}.gz")), None)


def _fields_in(folder: Path) -> list[str]:
    """The fields that a time folder holds under their own names."""
    heads = {f.name.removesuffix(".gz"): _text(f) for f in sorted(folder.iterdir()) if f.is_file()}
    fields = {
        name: _OBJECT.search(head) for name, head in heads.items() if _FIELD_CLASS.search(head)
    }
    return [name for name, own in fields.items() if not own or own[1].decode("latin-1") == name]


def _link(source: Path, case: Path, stage: Path, name: str | None = None) -> bytes:
    """Put a file of `case` on the `stage`, as the field `name` if given. Gives its start."""
    link, head = stage / source.relative_to(case), _text(source)
    if source.suffix != ".gz" and not re.search(rb"format\s+binary", head):
        _check_text(source)
    link.parent.mkdir(parents=True, exist_ok=True)
    if name and (own := _OBJECT.search(head)) and own[1] != name.encode():
        text = _text(source, -1)
        link.with_name(name).write_bytes(text[: own.start(1)] + name.encode() + text[own.end(1) :])
        return head
    try:
        link.symlink_to(source.absolute())
    except OSError:  # Windows allows few users to make links.
        shutil.copyfile(source, link)
    return head


def _unit(head: bytes) -> str:
    found = re.search(rb"\bdimensions\s*\[([-\d\s]*)\]", head)
    pairs = zip(_BASE_UNITS, found[1].decode().split() if found else (), strict=False)
    return " ".join(f"{unit}^{power}" for unit, power in pairs if power != "0")


class _Reader:
    """Reads the steps of a case from its `stage`, those of processors onto the whole mesh."""

    def __init__(self, case: Path, stage: Path) -> None:
        self.case, self.stage = case, stage
        self.readers: dict[bool, Any] = {}
        self.whole, self.topology = None, None
        self.takes: dict[str, Any] = {}

    def _open(self, is_split: bool) -> Any:
        pyvista, file = require("pyvista", "io"), self.stage / "case.foam"
        file.touch()
        # The reader first opens the whole case, and complains if that has no mesh.
        with pyvista.VtkErrorCatcher(send_to_logging=False) if is_split else nullcontext():
            reader = (pyvista.POpenFOAMReader if is_split else pyvista.OpenFOAMReader)(file)
        if is_split:
            reader.case_type = "decomposed"
        reader.cell_to_point_creation = reader.skip_zero_time = False
        reader.disable_all_patch_arrays()
        reader.enable_patch_array("internalMesh")
        return reader

    def read(self, time: float | None, is_split: bool) -> Any:
        when = "" if time is None else f", or time {time:g}"
        with reading(self.case, f"an OpenFOAM case (its polyMesh{when})"):
            try:
                with vtk_errors():
                    reader = self.readers[is_split] = self.readers.get(is_split) or self._open(
                        is_split
                    )
                    if time is not None:
                        reader.set_active_time_value(time)
                    blocks = reader.read()
            except RuntimeError as error:
                raise ValueError(str(error).replace(str(self.stage), str(self.case))) from error
            if "internalMesh" not in blocks.keys():  # noqa: SIM118
                raise ValueError(
                    f"'{self.case / _MESH}' has no cells, or is one of several regions"
                )
        mesh = blocks["internalMesh"]
        return self._reconstructed(mesh) if is_split and _has_mesh(self.case) else mesh

    def _reconstructed(self, mesh: Any) -> Any:
        if self.whole is None:
            self.whole = self.read(None, False).copy()
            self.whole.clear_data()
        if self.whole.n_cells != mesh.n_cells:
            return mesh
        if (topology := Geometry([mesh], "cell", self.case).topology) != self.topology:
            self.topology, self.takes = topology, {}
            for at in ("cell", "point"):
                match = match_positions(*(Geometry([m], at, self.case) for m in (self.whole, mesh)))
                if match is not None and (at == "point" or not match.twins.size):
                    self.takes[at] = slice(None) if match.take is None else match.take
            if len(self.takes) < 2:
                warn(
                    f"The cells of the processors of '{self.case}' do not lie where those of "
                    "constant/polyMesh do, so they keep the order of the processors. For the "
                    "order of the whole mesh, run reconstructPar."
                )
        if len(self.takes) < 2:
            return mesh
        whole = self.whole.copy()
        whole.points = np.asarray(mesh.points)[self.takes["point"]]
        for at, take in self.takes.items():
            for name, values in getattr(mesh, f"{at}_data").items():
                getattr(whole, f"{at}_data")[name] = np.asarray(values)[take]
        return whole


def _files(folders: list[Path], names: list[str], time: float) -> dict[str, list[Path]]:
    """The files of each field at one time."""
    files = {name: [_file(folder, name) for folder in folders] for name in names}
    for name, found in files.items():
        if None in found:
            raise ValueError(
                f"Field {name!r} is missing at time {time:g} in '{folders[found.index(None)]}'. "
                "Every step must hold every field that is read: copy it, or remove that time."
            )
    return {name: list(filter(None, found)) for name, found in files.items()}


def _steps(path: Path, request: Request) -> Iterator[Step]:
    case = path if path.is_dir() else path.parent
    every = _folders(case)
    folders = dict(request.needed([*every.items()]))
    first, *_, last = [holders[0] for holders in folders.values()] * 2
    names = [split_location(name)[1] for name in request.fields or () if name != POINTS]
    if request.fields is None:
        names = only_field(offered := _fields_in(first), offered, f"'{case}'")
    for name in names:
        if not any(_file(holders[0], name) for holders in folders.values()):
            raise unknown("field", name, _fields_in(last), f"'{last}'")
    # Fields that the solver derives have no initial condition.
    if len(folders) > 1 and 0 in folders and not all(_file(folders[0][0], n) for n in names):
        del folders[0]
    files = {time: _files(holders, names, time) for time, holders in folders.items()}
    with TemporaryDirectory() as name:
        stage, units = Path(name), {}
        roots = {case, *(folder.parent for holders in every.values() for folder in holders)}
        meshes = [folder / "polyMesh" for holders in every.values() for folder in holders]
        for mesh in filter(Path.is_dir, [*(root / _MESH for root in roots), *meshes]):
            for file in filter(Path.is_file, mesh.iterdir()):
                if file.name.removesuffix(".gz") in (
                    "points",
                    "faces",
                    "owner",
                    "neighbour",
                    "boundary",
                ):
                    _link(file, case, stage)
        for time, holders in folders.items():
            for folder in holders:
                (stage / folder.relative_to(case)).mkdir(parents=True, exist_ok=True)
            heads = {
                n: [_link(f, case, stage, n) for f in found] for n, found in files[time].items()
            }
            units[time] = {name: _unit(starts[0]) for name, starts in heads.items()}
        reader = _Reader(case, stage)
        for time, holders in folders.items():
            try:
                mesh = reader.read(time, holders[0].parent != case)
                for name in set(names) - set(mesh.array_names):
                    raise ValueError(
                        f"Cannot read '{files[time][name][0]}', or its like on another processor, "
                        "as a field on the cells. It is truncated or damaged, or lies on the faces."
                    )
            except ValueError as error:
                texts = (_text(file, -1) for found in files[time].values() for file in found)
                if time or len(folders) == 1 or not any(re.search(rb"[$#]\w", t) for t in texts):
                    raise
                warn(f"Time 0 is left out, since only OpenFOAM expands its macros. {error}")
                reader = _Reader(case, stage)
                continue
            yield Step(time, holders[0], mesh, units[time])


OPENFOAM = mesh_format((".foam", ".openfoam"), _steps, is_run=True)
