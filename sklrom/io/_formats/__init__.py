"""Reading: a file a format, each giving records. A new format is a file, and an entry here."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from sklrom.io._formats.arrays._hdf5 import HDF5
from sklrom.io._formats.arrays._matlab import MATLAB
from sklrom.io._formats.arrays._netcdf import NETCDF
from sklrom.io._formats.arrays._numpy import NUMPY
from sklrom.io._formats.meshes._cgns import CGNS
from sklrom.io._formats.meshes._ensight import ENSIGHT
from sklrom.io._formats.meshes._exodus import EXODUS
from sklrom.io._formats.meshes._nek5000 import NEK5000
from sklrom.io._formats.meshes._openfoam import OPENFOAM
from sklrom.io._formats.meshes._paraview import PVD, series_format
from sklrom.io._formats.meshes._vtk_files import VTK
from sklrom.io._formats.meshes._vtkhdf import VTKHDF
from sklrom.io._formats.meshes._xdmf import XDMF
from sklrom.io._formats.text._comsol import COMSOL
from sklrom.io._formats.text._delimited import DELIMITED
from sklrom.io._formats.text._fluent import FLUENT
from sklrom.io._formats.text._su2 import SU2
from sklrom.io._formats.text._tecplot import TECPLOT
from sklrom.io._record import Format, Record, Request


def format_of(path: Path, request: Request) -> Format:
    """The first format with the suffix of `path` that recognises it, or else the last."""
    if path.is_dir():
        if (path / "system" / "controlDict").is_file():
            return OPENFOAM
        raise ValueError(
            f"path='{path}' is a folder without system/controlDict, so it is not an OpenFOAM "
            f"case. Pass the file to read, or a pattern such as '{path / 'step_*.vtu'}'."
        )
    suffix = path.suffix.lower()
    found = [one for one in FORMATS if suffix in one.suffixes]
    if not found:
        known = dict.fromkeys(suffix for one in FORMATS for suffix in one.suffixes)
        raise ValueError(
            f"path='{path}' has none of the suffixes that can be read: {', '.join(known)}. Rename "
            "or convert the file; pickles are never loaded."
        )
    return next((f for f in found[:-1] if f.recognises and f.recognises(path, request)), found[-1])


def read_files(files: list[Path], request: Request) -> Iterator[Record]:
    """The records of the files of one run."""
    request = replace(request, is_part=request.is_part or len(files) > 1)
    for path in files:
        found = format_of(path, request)
        unused = {"time_axis": request.time_axis, "channel_axis": request.channel_axis}
        unused |= {"time": request.time_name} if found.has_own_times else {}  # type: ignore[dict-item]
        for argument, value in () if found.open else unused.items():
            if value is not None:
                raise ValueError(
                    f"{argument}={value!r} does not apply to '{path}', whose format has its own "
                    f"times and components. Leave {argument} out."
                )
        yield from found.read(path, request)


FORMATS = (
    *(NUMPY, MATLAB, VTKHDF, NETCDF, HDF5),
    *(VTK, PVD, series_format(read_files), XDMF, EXODUS, ENSIGHT, CGNS, NEK5000, OPENFOAM),
    *(TECPLOT, COMSOL, FLUENT, SU2, DELIMITED),
)
# The suffixes of files that are always a whole run.
WHOLE_RUNS = {suffix for one in FORMATS if one.is_run for suffix in one.suffixes}
