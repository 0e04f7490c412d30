"""What the runs' parameters tell of the region that they were drawn from."""

import numpy as np
from numpy.typing import NDArray
from scipy.stats import rankdata

from sklrom._core.coordinates import Array

# With fewer runs, a stratum would be over a third of their range.
_FEWEST_RUNS = 5
# One parameter is often swept by hand, at values that look stratified if they are few.
_FEWEST_RUNS_ON_A_LINE = 10
# Columns that were drawn apart from one another are seldom as correlated, even with ten runs.
_MOST_CORRELATION = 0.8


def _unevenness(values: Array) -> float:
    """How far sorted `values` are from even spacing, in their range."""
    return float(
        np.abs((values - values[0]) / np.ptp(values) - np.linspace(0, 1, len(values))).max()
    )


def is_logarithmic(values: Array, factor: float = 1.0) -> bool:
    """Whether sorted `values` are spread more evenly on a log scale, by more than `factor`."""
    is_positive = values[-1] > values[0] > 0
    return bool(is_positive and factor * _unevenness(np.log(values)) < _unevenness(values) - 1e-9)


class Design:
    """Tells a space-filling sample, such as a Latin hypercube, from a grid or a sweep by hand."""

    def __init__(self, parameters: Array) -> None:
        self._parameters, count = parameters, len(parameters)
        columns = np.sort(parameters, axis=0).T
        self._levels = 1 + np.count_nonzero(np.diff(columns), axis=1)
        #: The ends of the box that the runs were drawn from, as far as they can lie.
        self.box = columns[:, [0, -1]].T
        is_line = (self._levels > 1).sum() == 1
        is_drawn = (self._levels > count / 2) & (count >= _FEWEST_RUNS)
        is_stratified = np.zeros(len(columns), bool)
        for axis in np.flatnonzero(is_drawn):
            values = columns[axis]
            is_log = is_logarithmic(values)
            values = np.log(values) if is_log else values
            # Two strata, and some room for runs that were left out.
            is_stratified[axis] = (uneven := _unevenness(values)) < 2 / count + 0.03
            is_by_hand = count < _FEWEST_RUNS_ON_A_LINE or uneven < 0.1 / count
            if is_line and (is_by_hand or not is_stratified[axis]):
                continue
            # The outermost runs lie within a stratum of the ends.
            ends = values[[0, -1]] + np.ptp(values) / (count - 2) * np.array([-1, 1])
            self.box[:, axis] = np.exp(ends) if is_log else ends
        is_scattered = bool(is_drawn.sum() > 1 and self._are_independent(is_drawn))
        #: Whether they are scattered in three parameters or more, where most are near some edge.
        self.has_no_inner_runs = is_scattered and bool((self._levels > 1).sum() > 2)
        #: Whether the runs are a Latin hypercube or the like, and so stand for their whole box.
        self.fills_box = is_scattered and bool((is_stratified | (self._levels == 1)).all())

    def _are_independent(self, columns: NDArray[np.bool_]) -> bool:
        correlations = np.corrcoef(rankdata(self._parameters[:, columns], axis=0), rowvar=False)
        return bool(np.abs(np.triu(correlations, 1)).max() < _MOST_CORRELATION)

    @property
    def has_two_levels(self) -> NDArray[np.bool_]:
        """Which parameters take just two values, so that nothing shows how the field bends."""
        return self._levels == 2

    def shuffled(self, count: int, seed: int = 0) -> Array:
        """Give `count` points that take each parameter from another run."""
        generator, (n_runs, n_parameters) = np.random.default_rng(seed), self._parameters.shape
        runs = np.resize(np.arange(n_runs), max(count, n_runs))
        picks = generator.permuted(np.tile(runs, (n_parameters, 1)), axis=1)[:, :count]
        return self._parameters[picks.T, np.arange(n_parameters)]
