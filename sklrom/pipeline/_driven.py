"""What a pipeline adds to an `OperatorRegressor`: snapshots to start from, and their loss."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from sklrom._core.coordinates import Array, check_coordinates
from sklrom.interpolation import ExtrapolationWarning
from sklrom.operators._deviations import deviations, fewer_vectors
from sklrom.operators._regressor import OperatorRegressor, held_out_evidence, simulator_of
from sklrom.operators._simulator import NEGLIGIBLE
from sklrom.pipeline._uncertainty import Codec, ReducerError

# An unseen snapshot is usually reconstructed worse than those of training, but not by this much.
_FAR_WORSE = 3.0


def warn_if_not_held(
    snapshots: Any, latent: Array, codec: Codec, error: ReducerError, regressor: OperatorRegressor
) -> None:
    """Warn if the reducer loses far more of an initial snapshot than it did of any in training."""
    given: Array = np.ma.filled(np.ma.asarray(snapshots, float), np.nan).reshape(len(latent), -1)
    lost = np.linalg.norm(np.nan_to_num(codec.decode(latent) - given), axis=1)
    worst = error.worst_share
    if lost.max() <= _FAR_WORSE * np.sqrt(worst * np.nansum(error.fixed)):
        return
    fields = np.nan_to_num(codec.decode(held_out_evidence(regressor)[0][::4]))
    variation = np.sqrt(fields.var(axis=0).sum())
    if lost.max() > NEGLIGIBLE * variation:
        warnings.warn(
            f"The reducer cannot hold initial[{lost.argmax()}], so the run starts without a part "
            f"of it that is {lost.max() / (variation or 1):.2g} times the field's usual variation. "
            "Train on runs that start from such states, or raise n_latent.",
            ExtrapolationWarning,
            stacklevel=5,
        )


def simulated_deviations(
    regressor: OperatorRegressor, X: Any, initial: Any
) -> Iterator[tuple[int, Array]]:
    """Give each row's number, and latent vectors whose outer products sum to its covariance."""
    simulator = simulator_of(regressor)
    assert simulator is not None
    with warnings.catch_warnings():  # The prediction has raised them.
        warnings.simplefilter("ignore")
        queries = simulator.queries(check_coordinates(X, regressor), initial)
    for found in deviations(simulator, queries, simulator.simulate(queries)):
        yield from zip(found.rows.tolist(), fewer_vectors(found.vectors), strict=True)
