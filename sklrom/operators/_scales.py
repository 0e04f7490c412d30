"""The units in which a map works: everything about the range from -1 to 1."""

from typing import NamedTuple

import numpy as np

from sklrom._core.coordinates import Array
from sklrom._core.linalg import thin_svd


class Range(NamedTuple):
    """The least and greatest of each column."""

    low: Array
    high: Array

    @classmethod
    def of(cls, values: Array) -> "Range":
        """Measure the columns of `values`."""
        return cls(values.min(axis=0), values.max(axis=0))

    def __call__(self, values: Array) -> Array:
        """Scale `values`. A column that never varied becomes zero."""
        half = (self.high - self.low) / 2
        varies = half > 1e-7 * np.abs(self.high)
        return (values - self.low - half) / np.where(varies, half, np.inf)

    def excess(self, values: Array) -> Array:
        """How far outside `values` lie, in widths of the range."""
        width = np.maximum(self.high - self.low, 1e-5 * np.abs(self.high) + 1e-300)
        return np.maximum(np.maximum(self.low - values, values - self.high), 0) / width


def scale_parameters(known: Range, point: Array) -> Array:
    """Give the parameters that varied, as two rows: on a linear scale, and on a log scale."""
    is_positive = known.low > 0

    def logged(values: Array) -> Array:
        ratio = values / np.where(is_positive, known.low, 1)
        # Below the least value the logarithm goes on as a line, so any value has one.
        logs = np.log(np.maximum(ratio, 1)) + np.minimum(ratio - 1, 0)
        return np.where(is_positive, logs, values)

    both = [known(point), Range(logged(known.low), logged(known.high))(logged(point))]
    return np.stack(both, axis=-2)[..., known(known.high) != 0]


class Frame(NamedTuple):
    """The principal axes of the states, the strongest first, and the size that is 1 along each."""

    centre: Array
    axes: Array
    sizes: Array
    #: The unit in which each output is measured before the axes are found.
    units: Array | float = 1.0

    @classmethod
    def of(cls, states: Array, rounding: float, units: Array | float = 1.0) -> "Frame":
        """Measure the rows `states`, leaving out directions in which they vary by `rounding`."""
        centre = states.mean(axis=0)
        _, values, axes = thin_svd(moves := (states - centre) / units)
        axes = axes[: max(1, (values > rounding * values[0]).sum())]
        reach = np.abs(moves @ axes.T).max(axis=0)
        # Between one scale for all, which hides the weak directions, and one for each, which
        # would let the least of them act as strongly as the greatest.
        sizes = np.sqrt(reach * reach.max()) if reach.any() else reach + 1
        return cls(centre, axes, sizes, units)

    @property
    def reach(self) -> Array:
        """The greatest size of each scaled variable among the measured states."""
        return self.sizes / self.sizes.max()

    def __call__(self, states: Array) -> Array:
        """Give the scaled variables of `states`."""
        return (states - self.centre) / self.units @ self.axes.T / self.sizes

    def undo(self, variables: Array) -> Array:
        """Give the states of scaled `variables`."""
        return self.undo_change(variables) + self.centre

    def undo_change(self, changes: Array) -> Array:
        """Give the changes of the states for some `changes` of the scaled variables."""
        return changes * self.sizes @ self.axes * self.units
