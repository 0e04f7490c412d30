"""Drawing parameters from their distributions, by randomised quasi-Monte Carlo.

A sample is several Sobol' sequences, each scrambled anew. Those replicates are independent, so
their scatter measures the error of an estimate. A bootstrap would take the points themselves for
independent, and overstate it.
"""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
from scipy import stats

from sklrom._core.checks import check_integer, check_number, draw_seed
from sklrom._core.coordinates import Array
from sklrom.inspection._model import ParametricModel

#: Fewer would make Student's t wide and unsteady, and more would cut the sequences short.
N_REPLICATES = 16
# Each replicate is centred on its own mean, which takes some points to know.
_FEWEST_POINTS = 16
# An unbounded distribution is infinite at 0 and 1, and a discrete one leaves its support at 0.
_TINY = 1e-12


def _quantile_function(model: ParametricModel, axis: int, given: Any) -> Callable[[Array], Any]:
    name = model.names[axis]
    if given is None:
        if model.runs is None:
            raise ValueError(
                f"distributions has none for {name}, and a {model.kind} does not tell the range of "
                "its runs. Pass one for each parameter, such as scipy.stats.uniform(low, width)."
            )
        low, width = model.runs[:, axis].min(), np.ptp(model.runs[:, axis])
        return lambda shares: low + width * shares
    if isinstance(given, Real):
        return lambda shares: np.full(np.shape(shares), float(given))
    if function := getattr(given, "ppf", None) or getattr(given, "icdf", None):
        return function
    raise TypeError(
        f"distributions has {given!r} for {name}, which is no distribution. Pass one of "
        "scipy.stats, such as uniform(low, width) or, for categories, randint(first, last + 1); "
        "or a number to hold the parameter at."
    )


def _draw(function: Callable[[Array], Any], shares: Array, name: str) -> Array:
    remedy = "Pass a distribution of one variable, with valid arguments such as a positive scale."
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(function(np.clip(shares, _TINY, 1 - _TINY).ravel()), float)
            values = values.reshape(shares.shape)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The distribution of {name} fails: {error}. {remedy}") from error
    if not np.isfinite(values).all():
        raise ValueError(
            f"The distribution of {name} gives {values[~np.isfinite(values)][0]}. {remedy}"
        )
    return values


def draw_points(
    model: ParametricModel, distributions: Any, n_samples: Any, n_sets: int, random_state: Any
) -> Array:
    """Give independent sets of points, of shape (N_REPLICATES, n_sets, n_points, n_parameters)."""
    count = check_integer("n_samples", n_samples, N_REPLICATES * _FEWEST_POINTS)
    if count & (count - 1):
        raise ValueError(
            f"n_samples={count} is not valid: Sobol' points are balanced only in powers of two. "
            f"Set it to {2 ** count.bit_length()}."
        )
    if not model.names:
        raise ValueError(
            "The model has no parameters to vary. Fit it on runs at several parameters, or pass "
            "times=None if the one column of its X is the parameter of a steady sweep."
        )
    entries = model.by_parameter("distributions", distributions)
    functions = [_quantile_function(model, *entry) for entry in enumerate(entries)]
    generator, size = np.random.default_rng(draw_seed(random_state)), count // N_REPLICATES
    sequences = (
        stats.qmc.Sobol(n_sets * len(functions), seed=generator).random(size)
        for _ in range(N_REPLICATES)
    )
    shares = np.stack([one.reshape(size, n_sets, -1).swapaxes(0, 1) for one in sequences])
    columns = zip(functions, np.moveaxis(shares, -1, 0), model.names, strict=True)
    return np.stack([_draw(*column) for column in columns], axis=-1)


def margin_factor(confidence_level: Any) -> float:
    """Half a confidence interval of the replicates' mean, in their standard deviations."""
    level = check_number("confidence_level", confidence_level, "(0, 1)")
    return float(stats.t.ppf((1 + level) / 2, N_REPLICATES - 1) / np.sqrt(N_REPLICATES))
