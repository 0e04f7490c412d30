"""ParaView's lists of files: collections (.pvd) and series (.series)."""

import json
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from sklrom._core.optional import require
from sklrom.io._errors import reading
from sklrom.io._formats.meshes._fields import Step, mesh_format
from sklrom.io._formats.meshes._vtk_files import check_file, parse_xml, read_file
from sklrom.io._record import Format, Record, Request


def _steps(path: Path, request: Request) -> Iterator[Step]:
    """The steps of a collection, each with its parts in order."""
    # PyVista's reader opens the first step at once, before it can be checked.
    with reading(path, "a ParaView collection of <DataSet timestep=... file=...> entries"):
        entries = sorted(
            (
                float(e.get("timestep", 0)),
                int(e.get("part", 0)),
                e.attrib["file"],
                e.get("group", ""),
            )
            for e in parse_xml(path).iter("DataSet")
        )
    steps: dict[float, dict[tuple[int, str], Path]] = {}
    for time, part, name, group in entries:
        if (part, group) in (parts := steps.setdefault(time, {})):
            raise ValueError(
                f"'{path}' lists part {part} twice at time {time}: '{parts[part, group]}' and "
                f"'{name}'. Remove one entry, or give it its own timestep or part."
            )
        parts[part, group] = path.parent / name
    for time, parts in request.needed([*steps.items()]):
        files = list(parts.values())
        for file in files:
            check_file(file, path)
        meshes = require("pyvista", "io").MultiBlock([read_file(file) for file in files])
        yield Step(time, files[0] if len(files) == 1 else path, meshes)


PVD = mesh_format((".pvd",), _steps, is_run=True)


def series_format(read_files: Callable[[list[Path], Request], Iterator[Record]]) -> Format:
    """The format of .series files, whose steps are in any format that `read_files` reads."""

    def read(path: Path, request: Request) -> Iterator[Record]:
        # PyVista's reader keeps only the last of the files that share a time.
        with reading(path, 'a ParaView series: {"files": [{"name": ..., "time": ...}]}'):
            listed = json.loads(path.read_bytes())["files"]
            entries = sorted((float(one["time"]), path.parent / one["name"]) for one in listed)
        for time, file in request.needed(entries):
            if not file.is_file():
                raise FileNotFoundError(f"'{path}' lists '{file}', which does not exist.")
            if file.suffix.lower() == ".series":
                raise ValueError(f"'{path}' lists '{file}', which is not one step. Pass that file.")
            for record in read_files([file], replace(request, is_part=True)):
                yield replace(record, times=[time] * record.shape[0])

    return Format((".series",), read, has_own_times=True, is_run=True)
