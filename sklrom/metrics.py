"""Errors of predicted fields."""

from typing import Any

import numpy as np
from sklearn.metrics import make_scorer
from sklearn.utils import Bunch

from sklrom._core.coordinates import check_targets
from sklrom._core.scoring import check_sample_weight, relative_errors
from sklrom.pipeline import ROMPipeline
from sklrom.pipeline._fitted import FittedModel
from sklrom.pipeline._pipeline import started_from

__all__ = ["error_breakdown", "neg_relative_error", "relative_error"]


def relative_error(
    y_true: Any,
    y_pred: Any,
    *,
    per_row: bool = False,
    weights: Any = None,
    sample_weight: Any = None,
) -> Any:
    """Give the L2 norm of each snapshot's error over that of the snapshot.

    Cells that are NaN or masked in a true snapshot are left out. A true snapshot that is
    zero to rounding, such as a fluid at rest, is measured against the mean norm of the true ones.

    Parameters
    ----------
    y_true, y_pred : array-like of shape (n_samples, ...), or sequences of snapshots
    per_row : bool, default=False
        Give each row's error, instead of their mean.
    weights : array-like, optional
        The volume or area of each cell, shaped as one channel of a snapshot or flat, for the
        physical norm. For a search, use
        ``make_scorer(relative_error, greater_is_better=False, weights=weights)``.
    sample_weight : array-like of shape (n_samples,), optional
        The weight of each row in the mean.

    Returns
    -------
    error : float, or ndarray of shape (n_samples,)

    Examples
    --------
    >>> relative_error([[3.0, 4.0]], [[3.0, 4.5]])
    0.1
    """
    errors = relative_errors(y_true, y_pred, weights)
    shares = check_sample_weight(sample_weight, len(errors))
    return errors if per_row else float(np.average(errors, weights=shares))


#: The scorer to pass as ``scoring``: minus the mean of :func:`relative_error`.
neg_relative_error = make_scorer(relative_error, greater_is_better=False)


def error_breakdown(
    rom: Any, X: Any, y: Any, *, per_row: bool = False, weights: Any = None
) -> Bunch:
    """Give the three relative errors that show which stage limits a model.

    Parameters
    ----------
    rom : ROMPipeline, or a search over one
        A fitted model.
    X : array-like of shape (n_samples, 1 + n_parameters)
    y : array-like of shape (n_samples, ...)
        The true snapshots, best from runs that the model has not seen. An
        :class:`sklrom.OperatorRegressor` starts each run from its first one.
    per_row : bool, default=False
        Give each row's errors, instead of their means.
    weights : array-like, optional
        As for :func:`relative_error`.

    Returns
    -------
    errors : Bunch
        ``reconstruction``: the decoding of the encoded truth, against the truth.
        ``latent``: the predicted latent vector, against the encoded truth.
        ``total``: the predicted field, against the truth.
    """
    rom = getattr(rom, "best_estimator_", rom)
    if not isinstance(rom, ROMPipeline):
        raise TypeError(
            f"rom is a {type(rom).__name__}, which has no stages to tell apart. Pass a fitted "
            "ROMPipeline, or use relative_error for the total error."
        )
    predicted, decode = rom.predict_latent(X, **started_from(rom, X, y)), FittedModel.of(rom).decode
    y = check_targets(y, len(predicted)).values
    encoded = rom.encode(y)
    return Bunch(
        reconstruction=relative_error(y, decode(encoded), per_row=per_row, weights=weights),
        latent=relative_error(encoded, predicted, per_row=per_row),
        total=relative_error(y, decode(predicted), per_row=per_row, weights=weights),
    )
