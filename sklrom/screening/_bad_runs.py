"""Telling runs that failed from runs that are only unusual, and saying what went wrong."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from sklrom._core.coordinates import Array, check_coordinates, check_targets, describe
from sklrom._core.grouping import Rows, split_runs
from sklrom._core.numbering import numbered_runs
from sklrom._core.snapshots import Snapshots, is_ragged
from sklrom.interpolation._validation._outliers import (
    chance_of_apartness,
    cross_examine,
    find_outliers,
)
from sklrom.screening._samples import Samples, take_samples

# Fewer runs than this cannot vouch for one another.
_FEWEST_RUNS = 6
# No resonance or bifurcation makes a run this many times larger than all the others. At the second
# factor a run has blown up if its shape is also unlike any of theirs.
_BLOWN_UP, _SWOLLEN = 1e6, 20.0
# In the usual distance between runs: a run that is missed by less harms no model.
_HARMLESS = 0.1
_KELVIN = 273.15
_MOST_NAMED = 5


def _norms(values: Array) -> Array:
    return np.linalg.norm(values.reshape(len(values), -1), axis=1)


def _blow_ups(samples: Samples) -> dict[int, str]:
    """Find the runs that are lost, or far larger than all the rest."""
    found = {
        int(run): f"blew up: it holds NaN or infinity from time {samples.lost_at[run]:.6g}"
        for run in np.flatnonzero(np.isfinite(samples.lost_at))
    }
    peaks = np.sort(samples.peaks[np.isinf(samples.lost_at)])
    peaks = peaks[(len(peaks) - 1) // 2 :]
    # The gap must also dwarf the others, in case the runs span many decades on purpose.
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        is_gap = (peaks[1:] / peaks[:-1] > _BLOWN_UP * peaks[:-1] / peaks[:1]) & (peaks[:1] > 0)
    for largest in peaks[:-1][is_gap][:1]:
        for run in np.flatnonzero(samples.peaks > largest):
            words = f"blew up: it reaches {samples.peaks[run]:.3g}, and the others {largest:.3g}"
            found.setdefault(int(run), words)
    return found


def _other_units(own: Array, expected: Array) -> tuple[str, bool] | None:
    """Name the factor or offset that turns each `expected` channel into a run's `own`, if any.

    Also say whether it is one between two common units, which no physics would imitate.
    """
    words, is_common, left = [], False, 0.0
    for channel, (given, wanted) in enumerate(zip(own, expected, strict=True)):
        factor = np.vdot(given, wanted) / (np.vdot(wanted, wanted) or 1.0)
        offset, missed = np.mean(given - wanted), np.linalg.norm(given - wanted)
        if missed <= 0.1 * np.linalg.norm(wanted):
            continue
        name = f"channel {channel} is" if len(own) > 1 else "it is"
        scaled = np.linalg.norm(given - factor * wanted) / (np.linalg.norm(given) or 1.0)
        if abs(abs(offset) / _KELVIN - 1) < 0.05 and np.std(given - wanted) < 0.05 * missed:
            words.append(f"{name} {abs(offset):.3g} {'above' if offset > 0 else 'below'}")
            is_common = True
        elif factor > 0 and scaled < min(0.5, 0.2 * abs(np.log(factor))):
            words.append(f"{name} {factor:.3g} times")
            # A resonance can reach a hundred, so only the prefixes from kilo on are beyond doubt.
            decades = abs(np.log10(factor))
            is_common |= bool(decades > 2.5 and abs(decades - round(decades)) < 0.05 + scaled / 2)
        else:
            left += missed
    if left or not words:
        return None
    return f"seems to be in other units: {', and '.join(words)} what the others predict", is_common


def _motions(values: Array) -> Array:
    """How much each run changes in time, or if it is steady, in space."""
    if values.shape[2] > 1:
        return _norms(values - values[:, :, :1])
    return _norms(values - values.mean(axis=3, keepdims=True))


def _diagnose(own: Array, expected: Array, good: Array) -> tuple[str, bool]:
    """Say what is wrong with a run, and whether no sharp physics could look like that."""
    if _motions(own[None])[0] <= 1e-9 * np.median(_motions(good)) < 1e-6 * _motions(good).min():
        state = "all zeros" if not own.any() else "unchanging" if own.shape[1] > 1 else "uniform"
        return f"never started: it is {state}", False
    if (units := _other_units(own, expected)) is not None and units[1]:
        return units
    ratio = np.linalg.norm(own) / (_norms(good).max() or np.inf)
    if ratio > _SWOLLEN:
        snapshots, last = good.swapaxes(1, 2).reshape(-1, own[:, 0].size), own[:, -1].ravel()
        _, sizes, axes = np.linalg.svd(snapshots[:: 1 + len(snapshots) // 200], False)
        inside = np.linalg.norm(axes[sizes > 1e-3 * sizes[0]][: len(last) // 4] @ last)
        if inside < 0.8 * np.linalg.norm(last):
            return f"blew up: it is {ratio:.3g} times as large as any other, and unlike them", True
    share = np.linalg.norm(own - expected) / (np.linalg.norm(expected) or 1e-300)
    return units or (f"disagrees with the others: it is {share:.0%} off what they predict", False)


def _misfits(parameters: Array, values: Array, coarseness: Array) -> dict[int, str]:
    """Find the runs whose size or shape the others cannot explain."""
    sizes = np.linalg.norm(values, axis=(2, 3))
    # A channel that is only rounding, such as a third velocity in a plane flow, counts for nothing.
    scales = np.maximum(np.median(sizes, axis=0), 1e-8 * np.median(sizes.max(axis=1)) or 1.0)
    even = values / scales[:, None, None]
    table, motions = even.reshape(len(even), -1), _motions(even)
    spread = np.median(_norms(table - np.median(table, axis=0)))
    logs = np.log(1e-4 + np.column_stack([sizes / scales, motions / (np.median(motions) or 1.0)]))
    shapes = table / (1e-300 + _norms(table))[:, None]
    good = everyone = np.arange(len(table))
    for measure in (logs, shapes):
        least = _HARMLESS * np.median(_norms(measure - np.median(measure, axis=0))) + 1e-6
        good = np.delete(good, find_outliers(parameters[good], measure[good], least))
    if not len(suspects := np.setdiff1d(everyone, good)):
        return {}
    found, doubtful = {}, {}
    for run, weights, is_alone in zip(
        suspects.tolist(), *cross_examine(parameters, table, suspects), strict=True
    ):
        expected = np.tensordot(weights, values, 1)
        is_harmless = np.linalg.norm(table[run] - weights @ table) <= _HARMLESS * spread
        if is_harmless or np.linalg.norm(values[run] - expected) < coarseness[run] / 2:
            continue
        reason, is_certain = _diagnose(values[run], expected, values[good])
        is_still = reason.startswith("never")
        is_lone = is_alone and len(suspects) == 1 and (values.shape[2] > 1 or not values[run].any())
        if is_certain or (is_still and is_lone):
            found[run] = reason
        elif is_still or is_alone:
            doubtful[run] = reason
    if doubtful:
        # A solver fails to start more often than a field stands exactly still.
        level = 0.01 if all(reason.startswith("never") for reason in doubtful.values()) else 0.05
        if chance_of_apartness(parameters, np.setdiff1d(suspects, list(found))) >= level:
            found |= doubtful
    return found


def _screen(
    X: Array, snapshots: Snapshots, scan_all: bool, are_alike: bool
) -> tuple[Array, list[Rows], list[str]]:
    """Give the parameters, the rows and the fault of each bad run.

    Unless the snapshots `are_alike`, on one mesh, only blow-ups are found.
    """
    driven = numbered_runs(X)
    parameters, runs = driven or split_runs(X)
    if len(runs) == 1:
        return parameters[:0], [], []
    samples = take_samples(X, snapshots, runs, scan_all)
    found = _blow_ups(samples)
    rest = np.setdiff1d(np.flatnonzero(samples.is_whole), list(found)).astype(np.intp)
    # Runs with inputs differ by those, so their parameters do not predict them.
    if are_alike and driven is None and len(rest) >= _FEWEST_RUNS:
        top = np.median(samples.peaks[rest]) or samples.peaks[rest].max()
        if top > 0 and samples.peaks[rest].max() < 1e100 * top:
            misfits = _misfits(parameters[rest], samples.values[rest], samples.coarseness[rest])
            found |= {int(rest[run]): reason for run, reason in misfits.items()}
    bad = sorted(found)
    return parameters[bad], [runs[run] for run in bad], [found[run] for run in bad]


def peaks_of(snapshots: Iterable[Any]) -> Snapshots:
    """Stand in for snapshots of any sizes by their largest magnitudes."""
    rows: Any = (np.ma.filled(np.ma.asarray(row, float), np.nan).ravel() for row in snapshots)
    return Snapshots([[np.fmax.reduce(np.abs(row))] for row in rows], "y")


def find_bad_runs(X: Any, y: Any) -> Bunch:
    """Find the runs that blew up, never started, are in other units, or disagree with the rest.

    Each run is predicted from the others by kriging. A run is spared if the runs beside it are hard
    to predict too, as at a resonance, or if the odd runs all lie to one side, as beyond a
    bifurcation. With under six runs, with inputs, or on meshes of their own, only blow-ups are
    found.

    Parameters
    ----------
    X : array-like of shape (n_samples, 1 + n_parameters)
    y : array-like of shape (n_samples, ...)
        The snapshots, which may hold NaN or infinity.

    Returns
    -------
    suspects : Bunch
        ``parameters``, of shape (n_suspects, n_parameters); ``reasons``, a sentence for each; and
        ``rows``, a mask of shape (n_samples,) that is true for their rows.

    Examples
    --------
    >>> from sklrom import make_queries
    >>> X = make_queries([0.0, 1.0, 2.0], np.arange(1, 10))
    >>> y = np.cos(X[:, :1] + 0.1 * X[:, 1:] * np.arange(3))
    >>> y[X[:, 1] == 4] *= 1000
    >>> suspects = find_bad_runs(X, y)
    >>> suspects.parameters.tolist(), suspects.reasons
    ([[4.0]], ['seems to be in other units: it is 1e+03 times what the others predict'])
    >>> X, y = X[~suspects.rows], y[~suspects.rows]
    """
    X = check_coordinates(X)
    snapshots = check_targets(peaks_of(y).values if (are_unlike := is_ragged(y)) else y, len(X))
    parameters, runs, reasons = _screen(X, snapshots, True, not are_unlike)
    rows = np.zeros(len(X), bool)
    for own in runs:
        rows[own] = True
    return Bunch(parameters=parameters, reasons=reasons, rows=rows)


def bad_runs_message(
    X: Array, snapshots: Snapshots, names: Any, are_alike: bool = True
) -> str | None:
    """Describe the bad runs and how to leave them out, or give None. `names` are X's columns'."""
    with warnings.catch_warnings(action="ignore"):
        parameters, runs, reasons = _screen(
            X, snapshots, not snapshots.is_large_and_stored, are_alike
        )
    if not runs:
        return None
    names = list(names[1:]) if names is not None and len(names) == 1 + parameters.shape[1] else None
    parts = [
        f"The run at parameters {describe(point, names)}, from row {rows.min()}, {reason}."
        for point, rows, reason in list(zip(parameters, runs, reasons, strict=True))[:_MOST_NAMED]
    ]
    parts += [f"There are {len(runs) - _MOST_NAMED} more such runs."] * (len(runs) > _MOST_NAMED)
    return (
        f"{' '.join(parts)} A failed run spoils the whole model. To leave it out: bad = "
        "sklrom.model_selection.find_bad_runs(X, y).rows; rom.fit(X[~bad], y[~bad])"
    )
