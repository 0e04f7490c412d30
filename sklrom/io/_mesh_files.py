"""Series of meshes: ParaView collections and OpenFOAM cases, each read one step at a time.

VTK reports a failure to its log and carries on, or does not notice it, so the checks are here.
"""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from sklrom._optional import require
from sklrom.io._errors import listing, reading, unreadable
from sklrom.io._vtk import Step, vtk_errors

_XML_MESHES = (".vti", ".vtp", ".vtr", ".vts", ".vtu")
_XML_INDEXES = (".pvti", ".pvtp", ".pvtr", ".pvts", ".pvtu", ".vtm", ".vtmb")


def _check_piece(piece: Path, index: Path) -> None:
    """Raise if a file that `index` lists, or one that it lists in turn, is absent or cut short."""
    if not piece.is_file():
        raise FileNotFoundError(f"'{index}' lists '{piece}', which does not exist.")
    if piece.suffix.lower() in _XML_INDEXES:
        with reading(piece, "a VTK file"):
            elements = list(ElementTree.parse(piece).iter())
        for element in elements:
            if name := element.get("Source") or element.get("file"):
                _check_piece(piece.parent / name, piece)
    elif piece.suffix.lower() in _XML_MESHES:
        # Past the end of uncompressed appended data, VTK returns uninitialised memory.
        with piece.open("rb") as stream:
            stream.seek(max(piece.stat().st_size - 4096, 0))
            if b"</VTKFile>" not in stream.read():
                raise unreadable(piece, "a VTK file", "it ends before its closing tag")
    else:
        # The reader of legacy .vtk files, for one, makes up the values that a short file lacks.
        raise ValueError(
            f"'{index}' lists '{piece}', but a ParaView collection holds only VTK XML files: "
            f"{', '.join(_XML_MESHES + _XML_INDEXES)}. Convert it with PyVista's read and save."
        )


def _pvd_entries(path: Path) -> list[Any]:
    """The entries of a .pvd file, ordered by time and part."""
    pyvista = require("pyvista", "io")
    # The reader opens the first step at once. What VTK logs there comes up again on reading it.
    with pyvista.vtk_verbosity("off"), pyvista.VtkErrorCatcher(send_to_logging=False):
        try:
            with reading(path, "a ParaView collection of <DataSet timestep=... file=...> entries"):
                return list(pyvista.PVDReader(path).datasets)
        except FileNotFoundError as error:
            raise FileNotFoundError(f"'{path}' lists a file that is absent. {error}") from error


def pvd_steps(path: Path) -> Iterator[Step]:
    """The steps of a ParaView collection, each with its parts in order."""
    pyvista = require("pyvista", "io")
    steps: dict[float, dict[tuple[int, str], Path]] = {}
    for entry in _pvd_entries(path):
        parts = steps.setdefault(entry.time, {})
        key = (entry.part, entry.group or "")
        if key in parts:
            raise ValueError(
                f"'{path}' lists part {entry.part} twice at time {entry.time}: '{parts[key]}' and "
                f"'{entry.path}'. Remove one entry, or give it its own timestep or part."
            )
        parts[key] = path.parent / entry.path
        _check_piece(parts[key], path)
    for time, parts in steps.items():
        meshes = []
        for piece in parts.values():
            with reading(piece, "a VTK file"), vtk_errors():
                meshes.append(pyvista.get_reader(piece).read())
        yield time, piece if len(parts) == 1 else path, pyvista.MultiBlock(meshes)


def _time_folders(case: Path) -> dict[float, Path]:
    folders = {}
    for folder in case.glob("*"):
        with suppress(ValueError):
            folders[float(folder.name)] = folder
    return folders


def _check_reconstructed(case: Path) -> None:
    """VTK would pass over the steps that exist only in the folders of the processors."""
    times = set(_time_folders(case))
    left = {time for part in case.glob("processor*") for time in _time_folders(part)} - times
    message = (
        f"The OpenFOAM case '{case}' has {len(left)} time steps only in its processor folders. "
        "Run reconstructPar to read them."
    )
    if left and len(times) <= 1:
        raise ValueError(message)
    if left:
        warnings.warn(message, UserWarning, stacklevel=5)


def openfoam_steps(path: Path, fields: list[str] | None) -> Iterator[Step]:
    """The cell values of an OpenFOAM case, without its boundary patches."""
    pyvista = require("pyvista", "io")
    case = path if path.is_dir() else path.parent
    _check_reconstructed(case)
    folders = _time_folders(case)
    if not folders:
        raise ValueError(f"The OpenFOAM case '{case}' has no time folders, such as 0 or 0.5.")
    with reading(case, "an OpenFOAM case"), vtk_errors():
        reader = pyvista.OpenFOAMReader(case / "system" / "controlDict" if path == case else path)
        reader.cell_to_point_creation = False
        reader.skip_zero_time = False
        reader.disable_all_patch_arrays()
        reader.enable_patch_array("internalMesh")
    times = reader.time_values
    for time in times:
        folder = folders.get(time, case)
        files = {
            name: file
            for name in (name.removeprefix("cell/") for name in fields or ())
            for file in (folder / name, folder / f"{name}.gz")
            if file.is_file()
        }
        if time == 0 and len(times) > 1 and len(files) < len(fields or ()):
            continue  # Fields that the solver derives have no initial condition.
        with reading(case, f"an OpenFOAM case (its polyMesh, or time {time:g})"), vtk_errors():
            reader.set_active_time_value(time)
            blocks = reader.read()
        if "internalMesh" not in blocks.keys():  # noqa: SIM118
            raise unreadable(
                case / "constant" / "polyMesh",
                "the mesh of a case with one region",
                "it has no cells",
            )
        mesh = blocks["internalMesh"]
        for name, file in files.items():
            if name not in mesh.array_names:
                raise ValueError(
                    f"Cannot read '{file}' as a field on the cells. It is truncated or damaged, "
                    f"or lies on the faces. The fields at this time are {listing(mesh.cell_data)}."
                )
        yield time, folder, mesh
