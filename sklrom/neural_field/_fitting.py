"""Fitting a neural field: first without some runs, which measures its error, and then with all."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from sklrom._core.coordinates import Array
from sklrom._training._checkpoint import Slot
from sklrom._training._loop import Outcome, Plan, train_net
from sklrom.interpolation._validation._leave_one_out import folds
from sklrom.io._vtk import in_space
from sklrom.neural_field._boundary import Boundary
from sklrom.neural_field._errors import fit_variance, variance_terms
from sklrom.neural_field._fitted import Space
from sklrom.neural_field._net import N_BATCHES, FieldNet, Samples, WeightedError
from sklrom.neural_field._points import is_mesh, positions
from sklrom.neural_field._pool import Indices, Pool
from sklrom.neural_field._scaling import Columns, Outputs, Single, WallDistance

# The share of the epochs in which runs are held out, and of the rate with which the rest begin.
_FIRST_SHARE, _SECOND_RATE = 0.55, 0.5
# These bound the cost of measuring errors: the runs held out, and the samples of each.
_MOST_HELD_OUT, _N_MEASURED = 24, 6000


def measure_space(sources: list[Any], location: str) -> tuple[Space, list[Single]]:
    """Give the map from points to inputs, and the inputs of each of `sources`."""
    clouds = [positions(source, location) for source in sources]
    if len(dims := {cloud.shape[1] for cloud in clouds}) > 1:
        raise ValueError(f"points mixes {sorted(dims)} coordinates a point. Give all rows as many.")
    clouds = [in_space(cloud) if cloud.shape[1] < 3 else cloud for cloud in clouds]
    low, high = np.min([c.min(0) for c in clouds], 0), np.max([c.max(0) for c in clouds], 0)
    columns = Columns.of_space(low, high)
    space, inputs = Space(tuple(columns), location, dims.pop()), [columns(c) for c in clouds]
    boundaries = [Boundary.of(source) if is_mesh(source) else None for source in sources]
    if all(boundary is not None for boundary in boundaries):
        measures = [b.measure(cloud) for b, cloud in zip(boundaries, clouds, strict=True) if b]
        if (scale := WallDistance.of(np.concatenate(measures)[:, 0])) is not None:
            inputs = [np.hstack([a, scale(b)]) for a, b in zip(inputs, measures, strict=True)]
            shared = boundaries[0].corners if len(sources) == 1 and boundaries[0] else None
            space = space._replace(wall_distance=tuple(scale), boundary=shared)
    return space, [own.astype(np.float32) for own in inputs]


def hold_out(
    parameters: Array, runs: list[Indices], has_values: Any, fraction: float
) -> list[Indices]:
    """Give the rows of each run to hold out; or with under three runs, some single rows."""
    usable = [run for run, rows in enumerate(runs) if has_values[rows].any()]
    if not fraction:
        return []
    if len(usable) > 2:
        count = min(max(1, round(fraction * len(usable))), len(usable) - 2, _MOST_HELD_OUT)
        # The ends of an even spread would be the outermost runs.
        spread = [run for run, _ in folds(parameters[usable], count + 2, 0)]
        return [runs[usable[run]] for run in (spread[1:-1] if len(spread) > 2 else spread)[:count]]
    inner = np.array([row for rows in runs for row in rows[1:-1] if has_values[row]], np.intp)
    count = min(math.floor(fraction * len(inner)), _MOST_HELD_OUT)
    return [inner[[int((place + 0.5) * len(inner) / count)]] for place in range(count)]


class Evidence(NamedTuple):
    """What some groups of rows showed of a net's errors."""

    #: The mean over the groups of the norm of the error over that of the field.
    error: float
    variance: Array


class Trainer(NamedTuple):
    """Trains and tests a net on a standardised `pool`."""

    pool: Pool
    row_inputs: Single
    sizes: Array
    outputs: Outputs
    plan: Plan
    batch_size: int
    seed: int

    def _train(
        self,
        module: Any,
        rows: Indices,
        watched: Indices,
        stage: int,
        slots: list[Slot],
        **changes: Any,
    ) -> Outcome:
        training = Samples(self.pool, self.row_inputs, rows, N_BATCHES * self.batch_size)
        data = training, Samples.to_validate(self.pool, self.row_inputs, watched)
        options: dict[str, Any] = {
            "criterion": WeightedError,
            "batch_size": self.batch_size,
            "seed": self.seed + stage,
        }
        slot, plan = slots[stage] if slots else None, self.plan._replace(**changes)
        return train_net(partial(FieldNet, **options), module, data, plan, slot)

    def test(self, module: Any, groups: list[Indices]) -> Evidence:
        """Measure the errors of `module` on `groups` of rows."""
        pool, generator = self.pool, np.random.default_rng(self.seed)
        samples = np.concatenate([pool.draw(rows, _N_MEASURED, generator) for rows in groups])
        inputs = Samples(pool, self.row_inputs, samples, 0).inputs(samples)
        outputs, terms = variance_terms(module, inputs, pool.space.shape[1])
        origin, centre, spread = self.outputs
        truth = pool.values[samples].astype(float)
        sizes = self.sizes[pool.rows_of(samples)]
        missed, norms = (
            np.sqrt(np.nansum(np.square(part).reshape(len(groups), -1), axis=1))
            for part in (
                sizes * spread * (outputs - truth),
                origin + sizes * (centre + spread * truth),
            )
        )
        labels = np.arange(len(samples)) // _N_MEASURED
        pairs = zip(terms.swapaxes(0, 1), (outputs - truth).T, strict=True)
        error = np.mean(missed / np.where(norms > 1e-3 * norms.mean(), norms, norms.mean() or 1.0))
        return Evidence(float(error), np.array([fit_variance(*pair, labels) for pair in pairs]))

    def fit(
        self, module: Any, held_out: list[Indices], slots: list[Slot]
    ) -> tuple[Outcome, Evidence | None]:
        """Train `module` in place, and give how that went, and what the `held_out` rows showed."""
        every, plan = np.arange(len(self.row_inputs)), self.plan
        if not held_out:
            return self._train(module, every, every[:0], 0, slots), None
        watched, n_first = np.concatenate(held_out), math.ceil(_FIRST_SHARE * plan.n_epochs)
        first = self._train(
            module, np.setdiff1d(every, watched), watched, 0, slots, n_epochs=n_first
        )
        evidence = self.test(module, held_out)
        if first.interrupted or n_first == plan.n_epochs:
            return first, evidence
        changes = {
            "n_epochs": plan.n_epochs - n_first,
            "learning_rate": _SECOND_RATE * plan.learning_rate,
        }
        second = self._train(module, every, watched, 1, slots, **changes)
        done = len(first.history)
        history = first.history + [{**e, "epoch": done + e["epoch"]} for e in second.history]
        return second._replace(history=history, best_epoch=done + second.best_epoch), evidence


def usual_gap(inputs: Array, held_out: list[Indices]) -> float:
    """The median distance from a held-out run to the nearest other, in the inputs of `X`'s rows."""
    if not held_out:
        return 0.0
    others = np.unique(np.delete(inputs, np.concatenate(held_out), axis=0), axis=0)
    return float(np.median(KDTree(others).query(inputs[[rows[0] for rows in held_out]])[0]))
