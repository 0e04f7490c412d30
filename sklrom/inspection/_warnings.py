"""A model's warnings about a sample, raised once and not for each batch."""

import re
import warnings

import numpy as np

from sklrom._core.coordinates import Array
from sklrom.inspection._model import ParametricModel
from sklrom.interpolation import ExtrapolationWarning

# The points at which the model is asked for its warnings.
_N_POINTS = 32
# From here, through the public function, to its caller.
_STACK_LEVEL = 3


def _extrapolates(model: ParametricModel, times: Array, points: Array) -> bool:
    with warnings.catch_warnings(record=True, action="always") as caught:
        model.latent(times, points)
    return any(issubclass(one.category, ExtrapolationWarning) for one in caught)


def _beyond_the_runs(model: ParametricModel, times: Array, points: Array) -> str | None:
    """Describe the distributions that reach further than the model vouches for."""
    assert model.runs is not None
    low, high = model.runs.min(axis=0), model.runs.max(axis=0)
    shares = ((points < low) | (points > high)).mean(axis=0)
    offsets = (model.runs - model.runs.mean(axis=0)) / np.where(high > low, high - low, 1)
    central = model.runs[np.square(offsets).sum(axis=1).argmin()]
    time = np.clip(times[:1], *model.window) if model.window else times[:1]
    remedy = "Narrow the distributions, as scipy.stats.truncnorm does, or add runs that far out."
    found = []
    for axis in np.flatnonzero(shares):
        # The model knows best how far it reaches, such as to the box of a Latin hypercube.
        ends = np.tile(central, (2, 1))
        ends[:, axis] = points[:, axis].min(), points[:, axis].max()
        problem = (
            f"{100 * shares[axis]:.3g}% of the draws of {model.names[axis]} lie outside the runs' "
            f"range [{low[axis]:.6g}, {high[axis]:.6g}]"
        )
        try:
            found += [problem] * _extrapolates(model, time, ends)
        except (ValueError, OverflowError) as error:
            raise ValueError(f"{problem}, where the model gives no answer. {remedy}") from error
    return f"{'; '.join(found)}. The model extrapolates there. {remedy}" if found else None


def warn_of_sample(model: ParametricModel, times: Array, points: Array) -> None:
    """Warn of `points` outside the runs, and pass on each other kind of the model's warnings."""
    inside = points[:_N_POINTS]
    if model.runs is not None:
        if message := _beyond_the_runs(model, times, points):
            warnings.warn(message, ExtrapolationWarning, stacklevel=_STACK_LEVEL)
        inside = np.clip(inside, model.runs.min(axis=0), model.runs.max(axis=0))
    with warnings.catch_warnings(record=True, action="always") as caught:
        for point in inside:
            model.latent(np.unique([times.min(), times.max()]), point[None])
    # Messages of one kind begin with the same words, whatever their numbers.
    kinds = {tuple(re.findall(r"\b[a-z]{2,}", str(one.message))[:4]): one for one in caught[::-1]}
    for one in kinds.values():
        warnings.warn(str(one.message), one.category, stacklevel=_STACK_LEVEL)
