"""The schemes that may be chosen, other than those that must be tuned first."""

import numpy as np

from sklrom._core.coordinates import Array
from sklrom.interpolation._schemes import _weights
from sklrom.interpolation._schemes._axes import Axes, derived_columns
from sklrom.interpolation._schemes._scheme import Scheme


def log_axes(parameters: Array) -> list[tuple[int, ...]]:
    """The sets of parameters worth trying on a log scale: none, or all that are positive."""
    least, most = parameters.min(axis=0), parameters.max(axis=0)
    axes = tuple(np.flatnonzero((least > 0) & (most >= 2 * least)).tolist())
    return [axes] if axes else []


def _without(parameters: Array, method: str, kernel: str, ignored: tuple[int, ...]) -> list[Scheme]:
    """The schemes that do without the `ignored` columns."""
    plain = Scheme(method, ignored=ignored)
    if method not in ("auto", "rbf"):
        return [plain]
    points = Axes(parameters, (), ignored)(parameters)
    kernels = list(_weights.KERNELS) if kernel == "auto" else [kernel]
    if is_auto := method == kernel == "auto":
        kernels = ["thin_plate_spline", "cubic", "linear"]
        # A polynomial tail that takes up most runs leaves too few for held-out errors to tell.
        n_terms = _weights.monomials(points, "quintic").shape[1]
        kernels += ["quintic"] * (points.shape[1] <= 1 or len(points) >= 2 * n_terms)
        # With more parameters, kriging does better than a kernel of one width.
        kernels += ["inverse_multiquadric", "gaussian"] * (points.shape[1] <= 2)
    schemes = [
        plain._replace(method="rbf", kernel=name, width=width)
        for name in kernels
        for width in _weights.KERNELS[name]
    ]
    if not is_auto:
        return schemes
    if points.shape[1] <= 1:
        schemes = [plain._replace(method="cubic"), plain._replace(method="linear"), *schemes]
    return schemes + [
        scheme._replace(log_axes=axes) for axes in log_axes(parameters) for scheme in schemes
    ]


def candidates(parameters: Array, method: str, kernel: str) -> list[Scheme]:
    """The schemes that the arguments leave open, with the safest first.

    Of columns that follow from one another, one may be rounded, so each end is tried without.
    """
    columns = list(range(parameters.shape[1]))
    sets = [derived_columns(parameters, order) for order in (columns, columns[::-1])]
    sets += [] if method in ("cubic", "lagrange") else [()]
    return [s for some in dict.fromkeys(sets) for s in _without(parameters, method, kernel, some)]
