"""Functions of one variable as piecewise cubics, refined until they match."""

from collections.abc import Callable, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sklrom._core.coordinates import Array
from sklrom._core.memory import check_fits

#: It takes rows, and gives as many. The rows may be symbols that record what is done to them.
Formula = Callable[[Array], Array]

# Of each output's range. Weights and decoders may multiply an error, and 1e-4 must hold after that.
_TOLERANCE = 1e-6
#: For clocks and expected errors, which are cheap to tabulate, and whose errors count most.
FINE = 1e-10
# In a piece: Chebyshev's extrema, through which its cubic passes, and then where it is tested.
_PLACES = np.array([0, 0.25, 0.75, 1, 0.09, 0.47, 0.91])
# A kink costs two pieces a halving, but noise would double them for ever.
_MOST_HALVINGS, _MOST_GROWTH, _SPARE_PIECES = 32, 64, 2048
# As a share of its range, a table goes on this far beyond its ends.
_SLACK = 1e-5


def rows_of(table: NDArray[Any], index: NDArray[np.intp]) -> NDArray[Any]:
    """Give ``table[index]``, in a way that a symbol can record."""
    flat = table.reshape(*(1,) * (index.ndim - 1), len(table), -1)
    found = np.take_along_axis(flat, index[..., None], index.ndim - 1)
    return found.reshape(*index.shape, *table.shape[1:])


def breaks(ends: Array, kinks: Sequence[float] | Array, step: float) -> Array:
    """Cut a range at the `kinks` within it, and beyond the outermost of those at every `step`."""
    low, high = ends
    first, last = np.clip([np.min(kinks), np.max(kinks)], low, high)
    n_steps = (first - low + high - last) / step
    check_fits(int(1024 * n_steps), f"A table of {n_steps:.3g} steps", "Lower the horizon.")
    found = np.r_[np.arange(first, low, -step), kinks, np.arange(last, high, step)]
    margin = 1e-9 * (high - low) + 64 * np.spacing(max(abs(low), abs(high)))
    found = np.unique(found[(found > low + margin) & (found < high - margin)])
    return np.unique(np.r_[low, found[np.diff(found, prepend=low) > margin], high])


def _pieces(
    function: Formula, edges: Array, whole: Formula | None, share: float
) -> tuple[Array, Array]:
    """Give the edges of pieces, and the coefficients of each in a variable from 0 to 1."""
    starts, ends, tolerance = edges[:-1], edges[1:], None
    found_starts, found_cubics = [], []
    narrowest = 256 * np.spacing(np.abs(edges).max())
    for halvings in range(_MOST_HALVINGS + 1):
        widths = (ends - starts)[:, None]
        points = starts[:, None] + widths * _PLACES
        values = function(points.ravel()).reshape(*points.shape, -1)
        if tolerance is None:
            usual = values if whole is None else whole(points.ravel())[None]
            ranges, sizes = np.ptp(usual, axis=(0, 1)), np.abs(usual).max(axis=(0, 1))
            tolerance = share * ranges + 1e-13 * sizes
        powers = ((points - starts[:, None]) / widths)[:, :, None] ** np.arange(4)
        cubics = np.linalg.solve(powers[:, :4], values[:, :4])
        is_off = (np.abs(powers[:, 4:] @ cubics - values[:, 4:]) > tolerance).any(axis=(1, 2))
        is_off &= widths[:, 0] > narrowest
        if halvings == _MOST_HALVINGS or is_off.sum() > _MOST_GROWTH * len(edges) + _SPARE_PIECES:
            is_off[:] = False
        found_starts.append(starts[~is_off])
        found_cubics.append(cubics[~is_off])
        if not is_off.any():
            break
        middles = (starts + ends)[is_off] / 2
        starts, ends = np.r_[starts[is_off], middles], np.r_[middles, ends[is_off]]
    order = np.argsort(starts := np.concatenate(found_starts))
    return np.r_[starts[order], edges[-1]], np.concatenate(found_cubics)[order]


class Tables:
    """Several `functions` with equally many outputs, each between the ends of its `edges`.

    The edges should include any known kinks, and be close enough that no feature hides between.
    Functions that are only parts of some `wholes` need be no more precise than those.
    """

    def __init__(
        self,
        functions: Sequence[Formula],
        edges: Sequence[Array],
        wholes: Sequence[Formula] = (),
        tolerance: float = _TOLERANCE,
    ) -> None:
        self._low, self._span = np.array([[own[0], own[-1] - own[0]] for own in edges]).T
        self._constant = None
        if not self._span.any():
            self._constant = np.stack([f(e) for f, e in zip(functions, edges, strict=True)], 1)
            return
        parts = [
            _pieces(f, own, whole, tolerance)
            for f, own, whole in zip_longest(functions, edges, wholes)
        ]
        # The tables lie end to end on one axis, so that one search serves them all.
        self._offsets = 2.0 * np.arange(len(parts))
        self._keys = np.concatenate(
            [
                offset + np.r_[-0.5, (own[1:-1] - own[0]) / (own[-1] - own[0])]
                for offset, (own, _) in zip(self._offsets, parts, strict=True)
            ]
        )[1:]
        self._starts = np.concatenate([own[:-1] for own, _ in parts])
        self._widths = np.concatenate([np.diff(own) for own, _ in parts])
        self._cubics = list(np.concatenate([cubics for _, cubics in parts]).swapaxes(0, 1))

    def __call__(self, points: Array) -> Array:
        """Give shape (n_rows, n_functions, n_outputs), with NaN outside a table.

        `points` has a column for each function, or one for all.
        """
        if self._constant is not None:
            return self._constant
        shares = (points - self._low) / self._span
        index = np.searchsorted(self._keys, np.clip(shares, 0, 1) + self._offsets)
        places = (points - rows_of(self._starts, index)) / rows_of(self._widths, index)
        places = np.where(np.abs(shares - 0.5) <= 0.5 + _SLACK, places, np.nan)[:, :, None]
        values = rows_of(self._cubics[3], index)
        for coefficients in self._cubics[2::-1]:
            values = values * places + rows_of(coefficients, index)
        return values


def tabulate(function: Formula, edges: Array) -> Formula:
    """Give the table of one function, which takes a column and gives a row of outputs for each."""
    tables = Tables([function], [edges], tolerance=FINE)
    return lambda column: tables(column)[:, 0]
