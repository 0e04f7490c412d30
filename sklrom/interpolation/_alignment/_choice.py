"""The ways of blending runs, and the choice among them."""

import warnings

from sklrom.interpolation._alignment._base import Alignment
from sklrom.interpolation._alignment._equal_times import EqualTimes
from sklrom.interpolation._alignment._same_modes import SameModes
from sklrom.interpolation._alignment._same_moments import SameMoments
from sklrom.interpolation._runs._blend import Blend
from sklrom.interpolation._validation._cross_validation import CrossValidation

#: By the value of `align`. A new way is a subclass of `Alignment`, listed here.
BLENDS: dict[str, type[Alignment]] = {
    "none": EqualTimes,
    "time": SameMoments,
    "spectrum": SameModes,
}

_NEEDS = {
    "time": "two runs that pass through similar states",
    "spectrum": "two runs with modes in common, from an estimator such as HODMDRegressor",
}


def _fit(name: str, cv: CrossValidation) -> Blend | None:
    try:
        return BLENDS[name].fit(cv)
    except OverflowError:  # A run's own forecast blows up just beyond its data.
        return None


def choose_blend(
    cv: CrossValidation, align: str, rounding: float
) -> tuple[str, Blend, dict[str, float]]:
    """Give the name of the way taken, its blend, and the held-out error of each way tried."""
    blends: dict[str, Blend] = {}
    if len(cv.runs) > 1 and align not in ("auto", "none"):
        if (blend := _fit(align, cv)) is not None:
            return align, blend, {align: cv.error(blend)}
        warnings.warn(
            f"align={align!r} needs {_NEEDS[align]}, and found none, so the runs are blended at "
            "equal times. Set align='auto' or 'none'.",
            stacklevel=3,
        )
    blends["none"] = plain = EqualTimes.fit(cv)
    if align != "auto" or len(cv.runs) == 1:
        return "none", plain, {}
    for name in list(BLENDS)[1:]:
        cv.to_beat = min(map(cv.error, blends.values()))
        if cv.to_beat > rounding and (blend := _fit(name, cv)):
            blends[name] = blend
    best = cv.best(blends.values())
    name = next(name for name, blend in blends.items() if blend is best)
    return name, best, {name: cv.error(blend) for name, blend in blends.items()}
