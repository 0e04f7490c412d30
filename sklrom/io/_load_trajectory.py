"""One trajectory from files of any supported format."""

import os
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sklrom.io._join._sweep import Source, load_run
from sklrom.io._record import Request
from sklrom.io._runs._paths import files_of


def load_trajectory(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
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
    path : str, path-like or list of them
        A file of arrays (NumPy, MATLAB, HDF5, NetCDF), of meshes (VTK, .pvd, .series, XDMF,
        Exodus, EnSight, VTKHDF, CGNS, Tecplot) or of text; an OpenFOAM case, as its folder or its
        .foam file; or a list or a pattern, such as ``"step_*.vtu"``, of files with a step in each.
        Numbered files are taken in natural order. A path that exists is never a pattern.
    field : str or list of str, optional
        The field to read, or several, which become channels in this order. Not needed when the
        file has only one. Write ``"group/name"`` inside a group or a MATLAB struct, and
        ``"point/name"`` or ``"cell/name"`` where a mesh has the name on both. ``"points"`` is
        the positions of a mesh's points, as three channels.
    time : str or array-like of shape (n_times,), optional
        The name of the time vector, or the times themselves. By default, the times of a series
        of meshes, a NetCDF time coordinate, or the vector called ``time``, ``times``, ``t`` or
        ``tt``. Without any, the snapshots along `time_axis` are numbered from 0. Files with a
        step in each give their own times, or else the number in their names, and a single one
        is at time 0. ``time=0`` takes the last step as a steady state, and says that a plain
        array has no time axis unless `time_axis` names one.
    time_axis : int, optional
        The axis of the stored field that is time, counted from 0 (in a MATLAB file, in the order
        that MATLAB shows). By default, the one that is as long as the time vector.
    channel_axis : int, optional
        The axis of the stored field that holds components. By default all axes other than time
        are the grid. Beside a vector, a field with one axis fewer is a scalar, and both
        arguments count the axes of the vector. Neither applies to meshes or text.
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
    load_runs : Reads a whole sweep, with its mesh.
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
    request = Request.checked(field, time, time_axis, channel_axis, complex_as_channels)
    run = load_run(Source(files_of(path), request))
    return run.times, run.values
