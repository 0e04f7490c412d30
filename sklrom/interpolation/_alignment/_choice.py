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
# More runs and tuned schemes do not make up for an error this many times that at equal times.
_HOPELESS = 3.0


class _Fit(NamedTuple):
    """A blend with plain schemes, and the function that chooses its schemes again."""

    blend: Blend
    refit: Callable[[], Blend]


def _fit(name: str, cv: CrossValidation) -> _Fit | None:
    """Give the best variant of one alignment, if it has any. Tuning is left for the winner."""
    fits = {}
    try:
        with cv.plain_schemes():
            for variant in BLENDS[name].variants(cv):
                fits[blend := variant()] = variant
                cv.to_beat = min(cv.to_beat, cv.error(blend))
    except OverflowError:  # A run's own forecast blows up just beyond its data.
        return None
    return _Fit(best := cv.best(fits), fits[best]) if fits else None


def _name_of_best(cv: CrossValidation, blends: dict[str, Blend], margin: float = MARGIN) -> str:
    best = cv.best(blends.values(), margin)
    return next(name for name, blend in blends.items() if blend is best)


def choose_blend(cv: CrossValidation, align: str) -> tuple[str, Blend, dict[str, float]]:
    """Give the name of the way taken, its blend, and the held-out error of each way compared.

    The blend at equal times comes first, and ends the search if it is good enough. Alignments are
    compared with it on a sample of the runs, and only one that wins there is fitted to them all.
    """
    if len(cv.runs) > 1 and align not in ("auto", "none"):
        if (fit := _fit(align, cv)) is not None:
            return align, (blend := fit.refit()), {align: cv.error(blend)}
        warnings.warn(
            f"align={align!r} needs {_NEEDS[align]}, and found none, so the runs are blended at "
            "equal times. Set align='auto' or 'none'.",
            stacklevel=3,
        )
    unaligned = EqualTimes.of(cv.runs, cv)
    if align != "auto" or len(cv.runs) == 1:
        return "none", unaligned, {}
    errors = {"none": cv.error(unaligned)}
    if errors["none"] <= cv.enough or not cv.motion:
        return "none", unaligned, errors

    sample, fits = cv.sample(unaligned), dict[str, _Fit]()
    sample.unaligned_error = errors["none"]
    if sample is cv and not (unaligned.scheme.tuned or unaligned.scheme.size_exponent):
        fits["none"], cv.to_beat = _Fit(unaligned, lambda: unaligned), errors["none"]
    for name in BLENDS:
        if name not in fits and sample.to_beat > cv.enough and (fit := _fit(name, sample)):
            fits[name] = fit
    blends = {name: fit.blend for name, fit in fits.items()}
    if sample is cv:
        errors |= {name: cv.error(blends[name]) for name in list(blends)[1:]}
    name = _name_of_best(sample, blends, margin=1.0)
    is_hopeless = sample is not cv and sample.error(blends[name]) > _HOPELESS * errors["none"]
    if name == "none" or is_hopeless or not (fit := fits[name] if sample is cv else _fit(name, cv)):
        return "none", unaligned, errors
    blends = {"none": unaligned, name: fit.refit()}
    errors[name] = cv.error(blends[name])
    return (name := _name_of_best(cv, blends)), blends[name], errors
