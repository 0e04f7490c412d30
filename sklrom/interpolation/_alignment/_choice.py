"""The ways of blending runs, and the choice among them."""

import warnings

from sklrom.interpolation._alignment._equal_times import EqualTimes
from sklrom.interpolation._alignment._same_modes import SameModes
from sklrom.interpolation._alignment._same_moments import SameMoments
from sklrom.interpolation._runs._blend import Blend
from sklrom.interpolation._validation._cross_validation import Judge

#: By the value of `align`. A new way is a subclass of `Blend`, listed here.
BLENDS: dict[str, type[Blend]] = {"none": EqualTimes, "time": SameMoments, "spectrum": SameModes}

_NEEDS = {
    "time": "two runs that pass through similar states",
    "spectrum": "two runs with modes in common, from an estimator such as HODMDRegressor",
}


def _fit(name: str, judge: Judge) -> Blend | None:
    try:
        return BLENDS[name].fit(judge)
    except OverflowError:  # A run's own forecast blows up just beyond its data.
        return None


def choose_blend(judge: Judge, align: str, rounding: float) -> tuple[str, Blend, dict[str, float]]:
    """Give the name of the way taken, its blend, and the held-out error of each way tried."""
    blends: dict[str, Blend] = {}
    if len(judge.runs) > 1 and align not in ("auto", "none"):
        if (blend := _fit(align, judge)) is not None:
            return align, blend, {align: judge.error(blend)}
        warnings.warn(
            f"align={align!r} needs {_NEEDS[align]}, and found none, so the runs are blended at "
            "equal times. Set align='auto' or 'none'.",
            stacklevel=3,
        )
    blends["none"] = plain = EqualTimes.fit(judge)
    if align != "auto" or len(judge.runs) == 1:
        return "none", plain, {}
    for name in list(BLENDS)[1:]:
        judge.to_beat = min(map(judge.error, blends.values()))
        if judge.to_beat > rounding and (blend := _fit(name, judge)):
            blends[name] = blend
    best = judge.best(blends.values())
    name = next(name for name, blend in blends.items() if blend is best)
    return name, best, {name: judge.error(blend) for name, blend in blends.items()}
