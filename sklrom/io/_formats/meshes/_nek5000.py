"""Nek5000 cases."""

from functools import partial

from sklrom.io._formats.meshes._fields import mesh_format
from sklrom.io._formats.meshes._reader import reader_steps

_steps = partial(
    reader_steps,
    "Nek5000",
    lambda pyvista, path: pyvista.Nek5000Reader(path),
    lambda reader, index, _: reader.set_active_time_point(index),
)
NEK5000 = mesh_format((".nek5000",), _steps, is_run=True)
