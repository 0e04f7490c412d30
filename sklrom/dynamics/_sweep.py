"""Fitting the runs of a sweep: one search on a sample of them, and then all in batches."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.utils.parallel import Parallel, delayed

from sklrom._core.coordinates import Array
from sklrom._core.memory import row_batches
from sklrom._core.progress import reporter
from sklrom.dynamics._fitting import Fitted, Samples, fit_chosen
from sklrom.dynamics._forecast._backtest import HeldOutSteps
from sklrom.dynamics._forecast._candidates import GROWTH_LIMITS, HOLD, Candidate, Settings
from sklrom.dynamics._forecast._selection import Shortlist, choose, sample, search
from sklrom.dynamics._window._noise import denoise, noise_floors

#: A run's increasing times, and its flat values.
Run = tuple[Array, NDArray[Any]]


def _choose_and_fit(samples: Samples, shortlist: Shortlist | None) -> list[Fitted]:
    if not HeldOutSteps.fit_in(batch := samples.batch):
        n_delay, growth = (
            batch.settings.n_delay or max(1, batch.n_steps // 2),
            batch.settings.growth,
        )
        modal = Candidate("whole", 1.0, n_delay, GROWTH_LIMITS[growth])
        return [*fit_chosen(samples, HOLD if growth == "auto" else modal, modal, None)]
    held_out, found = HeldOutSteps(batch), dict[int, Fitted]()
    for runs, test, modal in choose(held_out, shortlist or search(held_out)):
        found |= zip(runs, fit_chosen(samples.take(runs), test.candidate, modal, test), strict=True)
    return [found[run] for run in range(batch.n_runs)]


def _gather(runs: list[Run], settings: Settings) -> Samples:
    return Samples.of(runs[0][0], [values for _, values in runs], settings)


def _fit_batch(runs: list[Run], settings: Settings, shortlist: Shortlist | None) -> list[Fitted]:
    """Fit runs that share their times: any that have noise one by one, and the rest together."""
    samples, found = _gather(runs, settings), dict[int, Fitted]()
    steps, values, batch = samples.steps, samples.values, samples.batch
    if settings.correction == "auto":
        floors = noise_floors(values, settings.truncation.precision)
        options = settings.truncation.rank, settings.amplitudes == "least_squares"
        for run in np.flatnonzero(floors).tolist():
            noise = denoise(steps, values[run], batch.series.take(run), floors[run], *options)
            # Modes that match uneven samples to rounding are still better than resampled ones.
            if noise and (noise.level > batch.rounding[run] or batch.series.is_resampled):
                (found[run],) = _choose_and_fit(samples.take(np.array([run])).without(noise), None)
    if clean := [run for run in range(len(runs)) if run not in found]:
        found |= zip(clean, _choose_and_fit(samples.take(np.array(clean)), shortlist), strict=True)
    return [found[run] for run in range(len(runs))]


def _batches(runs: list[Run], group: list[int]) -> list[list[int]]:
    """Cut a `group` up. A batch holds its values several times over, and matrices of its modes."""
    n_steps, n_columns = runs[group[0]][1].shape
    run_bytes = 32 * n_steps * (n_columns + min(n_steps, 128))
    return [group[rows] for rows in row_batches(len(group), run_bytes)]


def fit_sweep(runs: list[Run], settings: Settings, n_jobs: int | None = None) -> list[Fitted]:
    """Fit a trajectory to each run. Those with the same times are fitted together."""
    groups: dict[bytes, list[int]] = {}
    for run, (times, _) in enumerate(runs):
        groups.setdefault(times.tobytes(), []).append(run)
    batches = [batch for group in groups.values() for batch in _batches(runs, group)]
    if len(batches) == 1:
        return _fit_batch(runs, settings, None)
    largest = max(groups.values(), key=lambda group: len(group) * len(runs[group[0]][0]))
    some = _gather([runs[largest[place]] for place in sample(len(largest))], settings).batch
    shortlist = search(HeldOutSteps(some)) if HeldOutSteps.fit_in(some) else None

    def tasks() -> Iterator[Any]:
        report, count = reporter(), 0
        for batch in batches:
            report(f"run {count + 1} of {len(runs)}")
            count += len(batch)
            yield delayed(_fit_batch)([runs[run] for run in batch], settings, shortlist)

    found: dict[int, Fitted] = {}
    for batch, fitted in zip(batches, Parallel(n_jobs)(tasks()), strict=True):
        found |= zip(batch, fitted, strict=True)
    return [found[run] for run in range(len(runs))]
