"""OpenFOAM cases, whole or decomposed, read one step at a time."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from sklrom._core.optional import require
from sklrom.io._errors import listing, reading, unreadable, warn
from sklrom.io._geometry import Geometry
from sklrom.io._join._matching import match_nodes
from sklrom.io._vtk import Step, vtk_errors


def _time_folders(case: Path) -> dict[float, Path]:
    folders = {}
    for folder in case.glob("*"):
        with suppress(ValueError):
            folders[float(folder.name)] = folder
    return folders


def _has_mesh(case: Path) -> bool:
    return any((case / "constant" / "polyMesh").glob("faces*"))


def _processors(case: Path) -> list[Path]:
    """The folders of the processors, if they hold a mesh. VTK would pass over a missing one."""
    parts = [part for part in case.glob("processor*") if re.fullmatch(r"processor\d+", part.name)]
    if not any(map(_has_mesh, parts)):
        return []
    needed = {part.name for part in parts}
    for boundary in (part / "constant" / "polyMesh" / "boundary" for part in parts):
        if boundary.is_file():
            numbers = re.findall(rb"neighbProcNo\s+(\d+)", boundary.read_bytes())
            needed |= {f"processor{int(number)}" for number in numbers}
    if absent := sorted(name for name in needed if not _has_mesh(case / name)):
        raise FileNotFoundError(
            f"The decomposed OpenFOAM case '{case}' lacks the mesh of {listing(absent)}. Copy "
            "every processor folder."
        )
    return sorted(parts)


def _open(path: Path, case: Path, decomposed: bool) -> Any:
    pyvista = require("pyvista", "io")
    file = case / "system" / "controlDict" if path == case else path
    with reading(case, "an OpenFOAM case"), vtk_errors():
        if decomposed:
            # The reader first opens the whole case, and complains if that has no mesh.
            with pyvista.VtkErrorCatcher(send_to_logging=False):
                reader = pyvista.POpenFOAMReader(file)
            reader.case_type = "decomposed"
        else:
            reader = pyvista.OpenFOAMReader(file)
        reader.cell_to_point_creation = False
        reader.skip_zero_time = False
        reader.disable_all_patch_arrays()
        reader.enable_patch_array("internalMesh")
    return reader


def _read(reader: Any, case: Path, time: float | None) -> Any:
    when = "" if time is None else f", or time {time:g}"
    with reading(case, f"an OpenFOAM case (its polyMesh{when})"), vtk_errors():
        if time is not None:
            reader.set_active_time_value(time)
        blocks = reader.read()
    if "internalMesh" not in blocks.keys():  # noqa: SIM118
        raise unreadable(
            case / "constant" / "polyMesh", "the mesh of a case with one region", "it has no cells"
        )
    return blocks["internalMesh"]


class _Reconstructor:
    """Puts the steps of the processors on the whole mesh, if the case has it."""

    def __init__(self, path: Path, case: Path) -> None:
        self.case, self.whole = case, None
        if _has_mesh(case):
            reader = _open(path, case, decomposed=False)
            reader.disable_all_cell_arrays()
            reader.disable_all_point_arrays()
            self.whole = _read(reader, case, None).copy()
            self.whole.clear_data()
        self.topology: Any = None
        self.takes: dict[str, Any] = {}

    def __call__(self, mesh: Any) -> Any:
        if self.whole is None or self.whole.n_cells != mesh.n_cells:
            return mesh
        if (topology := Geometry([mesh], "cell").topology) != self.topology:
            self.topology, self.takes = topology, {}
            for location in ("cell", "point"):
                ours, theirs = (Geometry([one], location).nodes for one in (self.whole, mesh))
                match = match_nodes(ours, theirs)
                if match is not None and (location == "point" or not match.twins.size):
                    self.takes[location] = match.take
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
        for location, take in self.takes.items():
            for name, values in getattr(mesh, f"{location}_data").items():
                getattr(whole, f"{location}_data")[name] = np.asarray(values)[take]
        return whole


def _field_file(folder: Path, name: str) -> Path | None:
    return next((file for file in (folder / name, folder / f"{name}.gz") if file.is_file()), None)


def openfoam_steps(path: Path, fields: list[str] | None) -> Iterator[Step]:
    """The cell values of an OpenFOAM case, without its boundary patches."""
    case = path if path.is_dir() else path.parent
    names = [name.removeprefix("cell/") for name in fields or ()]
    folders = {time: [folder] for time, folder in _time_folders(case).items()}
    left = {time for part in case.glob("processor*") for time in _time_folders(part)} - set(folders)
    parts = {part: _time_folders(part) for part in (_processors(case) if left else ())}
    if parts:
        left = {time for times in parts.values() for time in times}
        for time in sorted(left):
            if lacking := [part.name for part, times in parts.items() if time not in times]:
                raise ValueError(
                    f"Time {time:g} of the OpenFOAM case '{case}' is missing in "
                    f"{listing(lacking)}. Copy it there, or remove it from the other processors."
                )
            folders[time] = [times[time] for times in parts.values()]
    elif left:
        message = (
            f"The OpenFOAM case '{case}' has {len(left)} time steps only in processor folders "
            "that are collated or have no mesh. Run reconstructPar to read them."
        )
        if len(folders) <= 1:
            raise ValueError(message)
        warn(message)
        left = set()
    if not folders:
        raise ValueError(f"The OpenFOAM case '{case}' has no time folders, such as 0 or 0.5.")

    readers: dict[float, Any] = {}
    if set(folders) - left and (_has_mesh(case) or not parts):
        whole = _open(path, case, decomposed=False)
        readers = dict.fromkeys(whole.time_values, whole)
    if parts:
        split, reconstruct = _open(path, case, decomposed=True), _Reconstructor(path, case)
        readers |= dict.fromkeys(left.intersection(split.time_values), split)
    for time in sorted(readers):
        holders = folders.get(time, [case])
        files = {name: [_field_file(folder, name) for folder in holders] for name in names}
        if time == 0 and len(readers) > 1 and not all(map(any, files.values())):
            continue  # Fields that the solver derives have no initial condition.
        mesh = _read(readers[time], case, time)
        for name, found in files.items():
            if any(found) and not all(found):
                raise FileNotFoundError(
                    f"'{holders[found.index(None)] / name}' does not exist, though other "
                    "processors have that field. Copy it, or remove that time."
                )
            if any(found) and name not in mesh.array_names:
                others = ", or its like on another processor," * (len(found) > 1)
                raise ValueError(
                    f"Cannot read '{found[0]}'{others} as a field on the cells. It is truncated or "
                    "damaged, or lies on the faces. The fields at this time are "
                    f"{listing(mesh.cell_data)}."
                )
        yield time, holders[0], reconstruct(mesh) if time in left else mesh
