"""The ways of blending runs, and the choice among them."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

from sklrom.interpolation._alignment._base import Alignment
from sklrom.interpolation._alignment._equal_times import EqualTimes
from sklrom.interpolation._alignment._same_modes import SameModes
from sklrom.interpolation._alignment._same_moments import SameMoments
from sklrom.interpolation._runs._blend import Blend
from sklrom.interpolation._validation._cross_validation import CrossValidation
from sklrom.interpolation._validation._selection import MARGIN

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


class _Fit(NamedTuple):
    """A blend, and the function that chooses its schemes again."""

    blend: Blend
    refit: Callable[[], Blend]


def _fit(name: str, cv: CrossValidation) -> _Fit | None:
    """Give the best variant of one alignment, if it has any."""
    try:
        fits = {variant(): variant for variant in BLENDS[name].variants(cv)}
    except OverflowError:  # A run's own forecast blows up just beyond its data.
        return None
    return _Fit(best := cv.best(fits), fits[best]) if fits else None


def choose_blend(
    cv: CrossValidation, align: str, rounding: float
) -> tuple[str, Blend, dict[str, float]]:
    """Give the name of the way taken, its blend, and the held-out error of each way tried.

    Tuning is most of the cost. So the ways are compared with plain schemes, and then only the
    winner and the blend at equal times are tuned.
    """
    if len(cv.runs) > 1 and align not in ("auto", "none"):
        with cv.plain_schemes():
            fit = _fit(align, cv)
        if fit is not None:
            blend = fit.refit() if cv.can_tune else fit.blend
            return align, blend, {align: cv.error(blend)}
        warnings.warn(
            f"align={align!r} needs {_NEEDS[align]}, and found none, so the runs are blended at "
            "equal times. Set align='auto' or 'none'.",
            stacklevel=3,
        )
    if align != "auto" or len(cv.runs) == 1:
        return "none", EqualTimes.of(cv.runs, cv), {}
    with cv.plain_schemes():
        fits = {"none": _Fit(EqualTimes.of(cv.runs, cv), *EqualTimes.variants(cv))}
        for name in list(BLENDS)[1:]:
            cv.to_beat = min(cv.error(fit.blend) for fit in fits.values())
            if cv.to_beat > rounding and (fit := _fit(name, cv)):
                fits[name] = fit
    blends = {name: fit.blend for name, fit in fits.items()}
    names = list(dict.fromkeys(["none", _name_of_best(cv, blends, 1.0 if cv.can_tune else MARGIN)]))
    if cv.can_tune:
        blends |= {name: fits[name].refit() for name in names}
    name = _name_of_best(cv, {name: blends[name] for name in names})
    return name, blends[name], {name: cv.error(blend) for name, blend in blends.items()}


def _name_of_best(cv: CrossValidation, blends: dict[str, Blend], margin: float = MARGIN) -> str:
    best = cv.best(blends.values(), margin)
    return next(name for name, blend in blends.items() if blend is best)
