"""The ways in which runs may be timed, and the schemes that may interpolate each."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sklrom._core.coordinates import Array
from sklrom.interpolation._alignment._phase import from_common_start, phase_clocks
from sklrom.interpolation._alignment._pooling import likeliest_process
from sklrom.interpolation._alignment._registration import registered_clocks, within_cycles
from sklrom.interpolation._alignment._warp import Warp, times_of
from sklrom.interpolation._runs._runs import Indices, Runs, spread_out
from sklrom.interpolation._validation._cross_validation import CrossValidation

# Enough to tell schemes apart.
_N_MOMENTS = 32
# Runs that blend at equal times to this share of their motion are in step. Laying them over one
# another would be most of the cost of a fit, and the clocks' own errors are about as large.
_IN_STEP = 1e-3


class Clocks:
    """The `warps` of the `timed` runs, with the tables on which their schemes are chosen."""

    def __init__(
        self, cv: CrossValidation, warps: list[Warp], timed: Indices, is_phase: bool
    ) -> None:
        self._cv, self._timed, runs = cv, timed, cv.runs
        self._some, self._inside, self._later = _at_shared_moments(runs, warps, timed)
        variation = np.sqrt(self._inside.var(axis=1).sum(axis=1).mean())
        self._shared = {
            "timed": timed,
            "is_phase": is_phase,
            "process": tuple(likeliest_process(runs, self._some, self._inside)),
            "speed": float(10 * variation / np.ptp(runs.time_ranges, axis=1).max()),
        }
        # The warps with their grid on either clock, each with the readings that all runs have.
        self._forms: list[tuple[list[Any], Array]] = []
        (warp, *finer), readings = warps, warps[0].table[timed]
        ends = runs.window if warp.is_grid_shared else (readings.min(), readings.max())
        for form in (warp, warp.flipped(ends)):
            is_known = form.is_within(runs.time_ranges)[timed].all(axis=0)
            table = form.table[timed, 1:][:, is_known if is_known.any() else slice(None)]
            saved = [tuple(part) for part in (form, *finer)]
            self._forms.append((saved, table - table[:, :1] if is_phase else table))

    def states(self) -> Iterator[tuple[Any, dict[str, Any]]]:
        """Choose the schemes. Give the states of the blends worth comparing, each after a key."""
        cv, origin = self._cv, self._cv.runs.origin
        scheme = later = cv.scheme(self._some, self._inside - origin, has_sizes=True)
        if cv.has_choice:
            later = cv.scheme(self._some, self._later - origin, scheme, has_sizes=True)
        for number, (warps, table) in enumerate(self._forms):
            own = cv.scheme(self._timed, table)
            # With one scheme for both, an error in a run's clock cancels to first order.
            pairs = [(scheme, own), (scheme, scheme.for_shapes), (own, own)]
            for pair in dict.fromkeys(pairs[:1] if cv.is_plain else pairs):
                names, schemes = ("scheme", "clock_scheme", "forecast_scheme"), (*pair, later)
                state = dict(zip(names, map(tuple, schemes), strict=True))
                yield (number, schemes), {**self._shared, **state, "warps": warps}


def candidate_clocks(cv: CrossValidation) -> Iterator[Clocks]:
    """Time the runs by their phase, and then by laying them over one another.

    The second is spared if the first times every run and halves the error.
    """
    runs, is_common, to_beat = cv.runs, _start_alike(cv), min(cv.to_beat, cv.motion)
    if (found := phase_clocks(runs, cv.times)) is not None:
        phases, timed = found
        starts = [from_common_start(phases, timed), phases] if is_common else [phases]
        yield from (Clocks(cv, [warp], timed, True) for warp in starts)
        if (finer := within_cycles(runs, starts[0], timed, is_common)) is not None:
            yield Clocks(cv, [starts[0], finer], timed, True)
        if len(timed) == len(runs) and cv.to_beat < to_beat / 2:
            return
    is_drifting = cv.unaligned_error > _IN_STEP * cv.motion
    if is_drifting and (registered := registered_clocks(runs, is_common)) is not None:
        warps, timed = registered
        yield from (Clocks(cv, [warp], timed, False) for warp in warps)


def _start_alike(cv: CrossValidation) -> bool:
    """Whether neighbouring runs begin at one time, in states far closer than they move."""
    runs, start = cv.runs, cv.runs.time_ranges[:1, 0]
    if np.ptp(runs.time_ranges[:, 0]) > 1e-6 * np.ptp(runs.window):
        return False
    states = runs.evaluate(start, runs.everyone)[:, 0]
    return all(
        np.sort(np.linalg.norm(states[others] - states[run], axis=1))[:2].max()
        < 0.2 * np.sqrt(truth.var(axis=0).sum())
        for run, others, _, truth in cv.folds
    )


def _at_shared_moments(
    runs: Runs, warps: list[Warp], timed: Indices
) -> tuple[Indices, Array, Array]:
    """Give the longer runs, their values at moments that they all reach, and those after them."""
    ranges = runs.time_ranges[timed]
    for warp in warps:
        ranges = np.array(
            [warp.shared(*pair) for pair in zip(ranges, warp.table[timed], strict=True)]
        )
    first, last = np.median(ranges, axis=0)
    is_long = (ranges[:, 0] < (2 * first + last) / 3) & (ranges[:, 1] > (first + 2 * last) / 3)
    is_long = is_long if is_long.sum() > 1 else np.ones(len(timed), bool)
    first, last = ranges[is_long, 0].max(), ranges[is_long, 1].min()
    shares = (0.5 + spread_out(_N_MOMENTS, 1000)) / 1000
    later = ranges[:, 1].max() + (last - first) * shares[::2] / 4
    times = times_of(np.r_[first + (last - first) * shares, later], warps, runs.everyone)
    # A run without a clock is steady, or unlike the rest, at any time that it has.
    is_untimed = ~np.isin(runs.everyone, timed)
    spans = np.ptp(runs.time_ranges, axis=1)
    times[:, is_untimed] = np.median(times[:, timed], axis=1, keepdims=True)
    some = np.union1d(timed[is_long], np.flatnonzero(is_untimed & (spans > spans.max() / 2)))
    table = runs.evaluate(times[:, some], some)
    return some, table[:, : len(shares)], table[:, len(shares) :]
