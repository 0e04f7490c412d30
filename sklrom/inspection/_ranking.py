"""Whether a model's own error could change the order of its parameters.

The root of a total-order variance is the norm of a projection of the response. So an error in the
response moves it by no more than the norm of that error, and usually by far less. Two parameters
are taken to keep their order if their roots lie further apart than that norm.
"""

import numpy as np
from numpy.typing import NDArray

from sklrom._core.coordinates import Array

# Error bars have a margin: they are about twice the errors of held-out runs.
_ERROR_IN_BARS = 0.5
# The order of parameters that involve less than this share of the variance is of no interest.
_MATTERS = 0.05
# A longer message would not be read.
_MOST_NAMED = 4


def rank_ranges(total_order: Array, error: Array | float) -> NDArray[np.intp]:
    """Give each parameter's best and worst rank, from 1 and along a last axis.

    `error` is the error bars over the spread, and has any axes of `total_order` after the first.
    """
    roots = np.sqrt(total_order)
    is_ahead = roots[:, None] - roots > _ERROR_IN_BARS * error
    return np.stack([1 + is_ahead.sum(axis=0), len(roots) - is_ahead.sum(axis=1)], axis=-1)


def ranking_message(total_order: Array, error: float, names: list[str]) -> str | None:
    """Name the parameters that matter, and whose rank the `error` could change."""
    ranks, order = rank_ranges(total_order, error), np.argsort(-total_order, kind="stable")
    unsure = [i for i in order if ranks[i, 0] < ranks[i, 1] and total_order[i] >= _MATTERS]
    if not unsure:
        return None
    listed = [f"{names[i]} could rank {ranks[i, 0]} to {ranks[i, 1]}" for i in unsure[:_MOST_NAMED]]
    return (
        f"The model's own error could change the ranking: its error bars are {100 * error:.2g}% "
        f"of the spread that the parameters cause, so {', '.join(listed)}. overall.rank_range has "
        "every parameter's. To narrow them, add runs; more samples do not help."
    )
