"""Sums of squared errors over snapshots, a batch at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import RegressorMixin

from sklrom._core.coordinates import Array, check_targets
from sklrom._core.snapshots import Snapshots, check_block, is_ragged


def cell_weights(weights: Any, row_shape: tuple[int, ...], missing: Any = None) -> Array:
    """Give a weight for each value of a flat snapshot, with a mean of 1 over those present.

    `weights` has one for each cell of a channel, or for each value.
    """
    given: Array = np.ma.filled(np.ma.asarray(weights, float), np.nan)
    forms = [tuple(n for n in shape if n > 1) for shape in (row_shape, row_shape[1:] or row_shape)]
    own = tuple(n for n in given.shape if n > 1)
    if own not in forms and own not in [(np.prod(form),) for form in forms]:
        raise ValueError(
            f"weights has shape {given.shape}, but a snapshot has shape {row_shape}. Pass one "
            "weight for each cell, with snapshots of shape (n_channels, *grid)."
        )
    flat = np.resize(given, int(np.prod(row_shape)))
    present = np.ones(len(flat), bool) if missing is None else ~missing
    if not (is_valid := (flat > 0) & (flat < np.inf) | ~present).all():
        raise ValueError(
            f"weights is {flat[is_valid.argmin()]} in flat cell {is_valid.argmin() % given.size}. "
            "Pass positive volumes or areas, and mask any cell that is to be left out."
        )
    return np.where(present, flat / flat[present].mean(), 1.0)


def _pairs(
    true: Snapshots, predicted: Snapshots, weights: Any, skips_gaps: bool = False
) -> Iterator[tuple[slice, NDArray[Any], Array]]:
    """Give each batch's rows, true values and errors, with zeros in cells always missing.

    With `skips_gaps`, each true snapshot may lack cells of its own.
    """
    shapes = [tuple(n for n in side.row_shape if n > 1) for side in (true, predicted)]
    scrambled = min(map(len, shapes)) > 1 and shapes[0] != shapes[1]
    if len(true) != len(predicted) or true.n_features != predicted.n_features or scrambled:
        raise ValueError(
            f"The true snapshots have shape {true.shape} and the predicted ones "
            f"{predicted.shape}. Pass the same snapshots, in the same layout."
        )
    missing = true.find_missing()
    roots = None if weights is None else np.sqrt(cell_weights(weights, true.row_shape, missing))
    for rows in true.slices():
        block, guess, numbers = true.read(rows), predicted.read(rows), range(rows.start, rows.stop)
        if skips_gaps and (is_gap := np.isnan(block)).any() and not is_gap.all(axis=1).any():
            block, guess = (
                check_block(np.where(is_gap, 0, block), None, true.name, numbers),
                np.where(is_gap, 0, guess),
            )
        else:
            block = check_block(block, missing, true.name, numbers)
            guess = guess if missing is None else np.where(missing, 0, guess)
        guess = check_block(guess, None, predicted.name, numbers)
        error = np.subtract(guess, block, dtype=np.float64)
        yield (rows, block, error) if roots is None else (rows, block * roots, error * roots)


def _squared_norms(block: NDArray[Any]) -> Array:
    return np.einsum("ij,ij->i", block, block, dtype=np.float64)


def denominators(norms: Array, dtype: Any) -> Array:
    """The `norms` of snapshots, with their mean in place of any that is zero to rounding."""
    # Rounding grows as a solver steps, so zero is some digits short of the type's precision.
    zero = (1e-6 if dtype == np.float32 else 1e-10) * norms.mean()
    return np.where(norms > zero, norms, norms.mean() or 1.0)


def check_sample_weight(sample_weight: Any, n_rows: int) -> Array:
    """Give one weight for each row."""
    weights = np.ones(n_rows) if sample_weight is None else np.asarray(sample_weight, float)
    if weights.shape != (n_rows,):
        raise ValueError(f"sample_weight has shape {weights.shape}. Pass one weight for each row.")
    if not (np.isfinite(weights).all() and weights.sum() > 0):
        raise ValueError(f"sample_weight sums to {weights.sum()}. Pass finite, positive weights.")
    return weights


def relative_errors(y_true: Any, y_pred: Any, weights: Any = None) -> Array:
    """The norm of each row's error over the norm of the row, or for a zero row, the mean norm."""
    pairs, found = [(y_true, y_pred)], []
    if is_ragged(y_true):
        if len(y_true) != len(y_pred) or weights is not None:
            raise ValueError(
                f"y_true has {len(y_true)} snapshots of differing sizes, and y_pred {len(y_pred)}. "
                "Pass as many of each, and no weights."
            )
        pairs = [([true], [guess]) for true, guess in zip(y_true, y_pred, strict=True)]
    for truth, guesses in pairs:
        true = Snapshots(truth, "y_true")
        for _, block, error in _pairs(true, Snapshots(guesses, "y_pred"), weights, True):
            found.append(np.sqrt([_squared_norms(error), _squared_norms(block)]))
    errors, norms = np.concatenate(found, axis=1)
    return errors / denominators(norms, true.dtype)


def pooled_r2(true: Snapshots, y_pred: Any, sample_weight: Any, cells: Any) -> float:
    """One minus the squared error over the squared distance from the mean snapshot."""
    weights = check_sample_weight(sample_weight, len(true))
    first = None
    missed, spread, total = 0.0, 0.0, np.zeros(true.n_features)
    for rows, block, error in _pairs(true, Snapshots(y_pred, "The prediction"), cells):
        first = block[:1].astype(np.float64) if first is None else first
        shifted = block - first
        missed += float(weights[rows] @ _squared_norms(error))
        spread += float(weights[rows] @ _squared_norms(shifted))
        total += weights[rows] @ shifted
    spread -= total @ total / weights.sum()
    return float(1 - missed / spread) if spread > 0 else float(missed == 0)


class PooledScoreMixin(RegressorMixin):
    """Gives a regressor of fields a `score` that does not average over cells."""

    def _predict_for_scoring(self, X: Any, y: Any) -> Any:
        return self.predict(X)

    def _cell_weights(self) -> Any:
        return None

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Give R² pooled over all outputs, so that a cell that hardly varies counts for little."""
        predicted = self._predict_for_scoring(X, y)
        return pooled_r2(
            check_targets(y, len(predicted)), predicted, sample_weight, self._cell_weights()
        )
