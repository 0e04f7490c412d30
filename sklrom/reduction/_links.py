"""Link functions, which stretch a bounded field near its bounds, and the choice among them.

Tails that fall to a bound, such as those of a plume or an interface, vary more smoothly with the
parameters once they are stretched. The inverse of a link never leaves the bounds.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from sklrom._core.coordinates import Array
from sklrom.interpolation._schemes._kriging import Kriging, first_guess, tune
from sklrom.interpolation._validation._selection import MARGIN

#: The powers of the distance from the lower bound, or if there is none, from the upper one.
_POWERS = {"sqrt": 0.5, "fourth_root": 0.25}
LINKS = ("identity", *_POWERS, "logit")
# In ranges: the logit keeps this far from its poles, well above the rounding of float32.
_GUARD = 1e-6
# Below this held-out error, those of the reducer and of the time steps matter as much, and the
# choice sees neither.
_SMALL_ERROR = 0.01


def allowed_links(low: float, high: float) -> tuple[str, ...]:
    """The links that these bounds permit."""
    return LINKS[: (1, 3, 4)[int(np.isfinite([low, high]).sum())]]


def apply_link(link: str, values: NDArray[Any], low: float, high: float) -> NDArray[Any]:
    """Stretch `values`. Any beyond a bound count as on it, unless the link is the identity."""
    if link == "identity":
        return values
    values = np.clip(values.astype(float), low, high)
    if link == "logit":
        guard = _GUARD * (high - low)
        return np.log((values - low + guard) / (high - values + guard))
    return (values - low if np.isfinite(low) else high - values) ** _POWERS[link]


def invert_link(link: str, values: NDArray[Any], low: float, high: float) -> NDArray[Any]:
    """Undo `apply_link`, and keep the result within the bounds."""
    if link == "logit":
        values = low + (high - low) * (
            (1 + 2 * _GUARD) * special.expit(values, dtype=float) - _GUARD
        )
    elif link != "identity":
        distances = np.maximum(values, 0, dtype=float) ** (1 / _POWERS[link])
        values = low + distances if np.isfinite(low) else high - distances
    return np.clip(values, low, high)


def choose_link(parameters: Array, table: Array, low: float, high: float) -> str:
    """Give the link under which kriging best predicts each run, a row of `table`, from the rest."""
    start, errors = first_guess(parameters, np.ptp(parameters, axis=0) > 0), {}
    for link in allowed_links(low, high):
        linked = apply_link(link, table, low, high)
        kriging = Kriging("matern", tune("matern", start, parameters, linked), parameters)
        predicted = invert_link(link, kriging.left_out(np.arange(len(table))) @ linked, low, high)
        errors[link] = np.linalg.norm(predicted - table, axis=1).sum()
        if errors["identity"] <= _SMALL_ERROR * np.linalg.norm(table - table.mean(0), axis=1).sum():
            break
    errors["identity"] *= MARGIN
    return min(errors, key=errors.__getitem__)
