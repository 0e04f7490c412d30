"""R² of snapshots that may have gaps, or differ in size."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from sklrom._core.coordinates import Array
from sklrom.neural_field._points import Fields


def pooled_r2(fields: Fields, predicted: Iterable[Array], weights: Array, is_shared: bool) -> float:
    """One minus the squared error over the squared distance from the mean snapshot.

    Snapshots that do not share their points have no mean, so the mean of each channel stands in.
    """
    missed, first = 0.0, None
    sums: Any = 0.0
    for row, (flat, guess, weight) in enumerate(zip(fields, predicted, weights, strict=True)):
        if flat.size != guess.size or np.isinf(flat).any():
            raise ValueError(
                f"Row {row} of y has shape {fields.row_shape(row)}, but must hold {len(guess)} "
                f"channel(s) on {guess.shape[1]} points, and no infinity. Pass the points of y."
            )
        true = flat.reshape(guess.shape).astype(float)
        missed += weight * np.nansum(np.square(guess - true))
        first = guess.mean(axis=1, keepdims=True) if first is None else first
        moments = weight * np.array(
            [~np.isnan(true), *np.nan_to_num([true - first, (true - first) ** 2])]
        )
        sums = sums + (moments if is_shared else moments.sum(axis=2))
    spread = (sums[2] - sums[1] ** 2 / np.where(sums[0] > 0, sums[0], 1)).sum()
    return float(1 - missed / spread) if spread > 1e-14 * sums[2].sum() else float(missed == 0)
