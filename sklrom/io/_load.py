"""One trajectory from a file of any supported format."""

import os
from collections.abc import Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sklrom.io._array_files import open_hdf5, open_matlab, open_netcdf, open_npy, open_npz
from sklrom.io._arrays import read_arrays
from sklrom.io._channels import join_channels
from sklrom.io._errors import field_names
from sklrom.io._mesh_files import openfoam_steps, pvd_steps
from sklrom.io._meshes import read_meshes
from sklrom.io._times import repeated_time, time_vector
from sklrom.io._xdmf import xdmf_steps

_ARRAY_FILES = {
    ".npy": open_npy,
    ".npz": open_npz,
    ".mat": open_matlab,
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".he5"), open_hdf5),
    **dict.fromkeys((".nc", ".nc3", ".nc4", ".cdf", ".netcdf"), open_netcdf),
}
_MESH_FILES = {".pvd": pvd_steps, ".xdmf": xdmf_steps, ".xmf": xdmf_steps}
_OPENFOAM_FILES = (".foam", ".openfoam")


def _suffix(path: Path) -> str:
    """The suffix that decides how `path` is read."""
    if not path.exists():
        raise FileNotFoundError(f"path='{path}' does not exist.")
    if path.is_dir():
        if not (path / "system" / "controlDict").is_file():
            raise ValueError(
                f"path='{path}' is a folder without system/controlDict, so it is not an OpenFOAM "
                "case. Pass the file to read."
            )
        return ".foam"
    known = [*_ARRAY_FILES, *_MESH_FILES, *_OPENFOAM_FILES]
    if path.suffix.lower() not in known:
        raise ValueError(
            f"path='{path}' has none of the suffixes that can be read: {', '.join(known)}. Rename "
            "or convert the file; VTK files are read through a .pvd that lists them, and pickles "
            "are never loaded."
        )
    return path.suffix.lower()


def load_trajectory(
    path: str | os.PathLike[str],
    field: str | Sequence[str] | None = None,
    time: str | ArrayLike | None = None,
    *,
    time_axis: int | None = None,
    channel_axis: int | None = None,
    complex_as_channels: bool = False,
) -> tuple[NDArray[np.float64], NDArray[np.floating]]:
    """Read the snapshots of one simulation, time first.

    NumPy files and MATLAB files before v7.3 need no extra; the others need the ``io`` extra.
    Pickles are never loaded.

    Parameters
    ----------
    path : str or path-like
        A .npy, .npz, .mat, HDF5, NetCDF, .pvd or XDMF file, or an OpenFOAM case: its folder or
        its .foam file.
    field : str or list of str, optional
        The field to read, or several, which become channels in this order. Not needed when the
        file has only one. Write ``"group/name"`` inside a group or a MATLAB struct, and
        ``"point/name"`` or ``"cell/name"`` where a mesh has the name on both.
    time : str or array-like of shape (n_times,), optional
        The name of the time vector, or the times themselves. By default, the times of a series
        of meshes, a NetCDF time coordinate, or the vector called ``time``, ``times``, ``t`` or
        ``tt``. Without any, the snapshots along `time_axis` are numbered from 0.
    time_axis : int, optional
        The axis of the stored field that is time, counted from 0 (in a MATLAB file, in the order
        that MATLAB shows). By default, the one that is as long as the time vector.
    channel_axis : int, optional
        The axis of the stored field that holds components. By default all axes other than time
        are the grid. Neither axis applies to a series of meshes, which knows its own.
    complex_as_channels : bool, default=False
        Take each complex channel as two: its real part, then its imaginary part. Otherwise an
        imaginary part within 1e-6 of the largest real value is dropped, and a larger one is an
        error.

    Returns
    -------
    times : ndarray of shape (n_times,)
        Increasing, in float64. Dates are seconds since 1970-01-01 in their own calendar,
        durations are seconds, and plain numbers are unchanged.
    fields : ndarray of shape (n_times, n_features) or (n_times, n_channels, *grid)
        The first shape is for one scalar on a line or on an unstructured mesh. Grid axes of
        length 1 are dropped, and those of a structured mesh come in the order z, y, x. Single
        precision stays float32, integers become float64, and missing values are NaN.

    See Also
    --------
    sklrom.stack_trajectories : Joins trajectories into `X` and `y`.

    Examples
    --------
    >>> import numpy as np
    >>> from pathlib import Path
    >>> from tempfile import TemporaryDirectory
    >>> from sklrom.io import load_trajectory
    >>> with TemporaryDirectory() as folder:
    ...     path = Path(folder) / "run.npz"
    ...     np.savez(path, t=[0.0, 0.5, 1.0], u=np.ones((64, 3)), v=np.zeros((64, 3)))
    ...     times, fields = load_trajectory(path, field=["u", "v"], time="t")
    >>> times
    array([0. , 0.5, 1. ])
    >>> fields.shape
    (3, 2, 64)
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the path of one file or OpenFOAM case, got {path!r}.")
    axes = {"time_axis": time_axis, "channel_axis": channel_axis}
    for argument, axis in axes.items():
        if axis is not None and (isinstance(axis, bool) or not isinstance(axis, Integral)):
            raise TypeError(f"{argument} must be an integer or None, got {axis!r}.")
    path = Path(path).expanduser()
    suffix, source, names = _suffix(path), f"'{path}'", field_names(field)
    given: Any = time if time is None or isinstance(time, str) else time_vector(time, "time")

    if suffix in _ARRAY_FILES:
        with _ARRAY_FILES[suffix](path) as variables:
            times, arrays = read_arrays(variables, source, names, given, time_axis, channel_axis)
    else:
        for argument, value in {**axes, "time": time if isinstance(time, str) else None}.items():
            if value is not None:
                raise ValueError(
                    f"{argument}={value!r} does not apply to {source}: a series of meshes has its "
                    f"own times and components. Leave {argument} out."
                )
        steps = _MESH_FILES[suffix](path) if suffix in _MESH_FILES else openfoam_steps(path, names)
        times, arrays = read_meshes(steps, source, names)
        if given is not None and len(given) != len(times):
            raise ValueError(
                f"time has {len(given)} values, but {source} has {len(times)} steps. Pass one time "
                "for each step, or leave time out to use the file's."
            )
        times = time_vector(times, f"The time of {source}") if given is None else given

    if (repeated := repeated_time(times)) is not None:
        raise ValueError(
            f"Several snapshots of {source} have the time {repeated}, as after a restart. Pass "
            f"distinct times, such as time=np.arange({len(times)}), and drop the snapshots that "
            "you do not want."
        )
    fields = join_channels(
        arrays,
        source,
        complex_as_channels=complex_as_channels,
        remedy="Name the axis of its components with channel_axis=.",
    )
    if np.any(np.diff(times) < 0):
        order = np.argsort(times)
        times, fields = times[order], fields[order]
    return times, np.ascontiguousarray(fields)
