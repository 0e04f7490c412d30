"""The schemes that may be chosen."""

import numpy as np

from sklrom._core.coordinates import Array
from sklrom.interpolation._schemes import _weights
from sklrom.interpolation._schemes._axes import Axes
from sklrom.interpolation._schemes._gp import fit_length_scales
from sklrom.interpolation._schemes._scheme import Scheme


def log_axes(parameters: Array) -> list[tuple[int, ...]]:
    """The sets of parameters worth trying on a log scale: none, or all that are positive."""
    least, most = parameters.min(axis=0), parameters.max(axis=0)
    axes = tuple(np.flatnonzero((least > 0) & (most >= 2 * least)).tolist())
    return [axes] if axes else []


def candidates(parameters: Array, method: str, kernel: str) -> list[Scheme]:
    """The schemes that the arguments leave open, with the safest first."""
    if method not in ("auto", "rbf"):
        return [Scheme(method)]
    kernels = list(_weights.KERNELS) if kernel == "auto" else [kernel]
    schemes = [Scheme("rbf", name, width) for name in kernels for width in _weights.KERNELS[name]]
    if method == "rbf" or kernel != "auto":
        return schemes
    if Axes(parameters)(parameters).shape[1] <= 1:
        schemes = [Scheme("cubic"), Scheme("linear"), *schemes]
    return schemes + [
        scheme._replace(log_axes=axes) for axes in log_axes(parameters) for scheme in schemes
    ]


def tuned_processes(parameters: Array, runs: np.ndarray, table: Array) -> list[Scheme]:
    """A Gaussian process on each scale, tuned to the `table` of some `runs`."""
    schemes = []
    for logged in [(), *log_axes(parameters)]:
        axes = Axes(parameters, logged)
        found, lengths = fit_length_scales(axes(parameters[runs]), table), np.ones(len(axes.varies))
        lengths[axes.varies] = axes.extent * (
            found if len(found) == len(axes.extent) else found.mean()
        )
        schemes.append(Scheme("gp", None, None, logged, tuple(lengths.tolist())))
    return schemes
