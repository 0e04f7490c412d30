"""Fitting a one-step map to runs by ridge regression, in memory that does not grow with them.

The equations are folded into a triangular factor, a chunk at a time. Normal equations would be
quicker, but lose the small ridges with which smooth runs are simulated best.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import linalg
from scipy.linalg import lapack

from sklrom._core.coordinates import Array
from sklrom.operators._map import Map, basis, start_terms
from sklrom.operators._runs import Run
from sklrom.operators._terms import Terms

# The ridge is there to tame products, so linear terms feel this share of it.
_LINEAR_SHARE = 0.03
# The values in one chunk of equations, and the runs whose first steps are fitted.
_CHUNK, _MOST_STARTS = 2**18, 128


def used_terms(terms: Terms, run: Run) -> NDArray[np.bool_]:
    """Which of the weights of a map for runs like `run` may be other than zero."""
    return terms.is_used(len(basis(terms, run.parameters)), run.parameters.shape[1])


def _equations(terms: Terms, run: Run, steps: NDArray[np.intp]) -> tuple[Array, Array]:
    """Give a run's terms at some increasing `steps`, and what the map should give there."""
    window = slice(max(0, steps[0] - terms.n_delay), steps[-1] + 2)
    states, inputs, steps = run.states[window], run.inputs[window], steps - window.start
    targets = states[steps + 1]
    targets[:, : terms.n_states] -= states[steps, : terms.n_states]
    return terms(terms.memory(states)[steps], terms.forcing(inputs)[steps]), targets


def _add_rows(factor: Array, rows: Array, is_triangular: bool = False) -> Array:
    """The triangular factor of `factor` with `rows` below it. Both are overwritten."""
    n_triangular, block = len(rows) * is_triangular, min(32, len(factor))
    return lapack.dtpqrt(n_triangular, block, factor, rows, overwrite_a=True, overwrite_b=True)[0]


class LeastSquares:
    """The equations of a map with these `terms`, for some `runs`.

    Of more than `most_equations`, a random share from each run is used.
    """

    def __init__(self, terms: Terms, runs: list[Run], most_equations: float = np.inf) -> None:
        self.terms, self.runs, self._used = terms, runs, used_terms(terms, runs[0])
        self._places = np.nonzero(self._used)
        self._scale = np.where(np.arange(terms.size) < terms.n_linear, 1 / _LINEAR_SHARE, 1.0)
        self._width = int(self._used.sum()) + runs[0].states.shape[1]
        self._steps = [run.usable_steps(terms.n_delay) for run in runs]
        if (total := sum(map(len, self._steps))) > most_equations:
            generator, share = np.random.default_rng(0), most_equations / total
            self._steps = [own[generator.random(len(own)) < share] for own in self._steps]

    def _blocks(self, index: int) -> Iterator[Array]:
        """Give the rows of one run: its terms times its polynomials, and then its targets."""
        run, steps, size = self.runs[index], self._steps[index], self.terms.size
        own, count = basis(self.terms, run.parameters), max(64, _CHUNK // self._width)
        polynomials, columns = self._places
        for start in range(0, len(steps), count):
            values, targets = _equations(self.terms, run, steps[start : start + count])
            block = np.hstack([values * self._scale, targets])
            if len(own) > 1 and len(block) > 1.5 * block.shape[1]:
                block = linalg.qr(block, mode="r", check_finite=False)[0][:size]
            yield np.hstack([block[:, columns] * own[polynomials], block[:, size:]])

    def _add_runs(self, factor: Array, indices: Iterable[int]) -> Array:
        chunk: list[Array] = []
        for block in (block for index in indices for block in self._blocks(index)):
            chunk.append(block)
            if sum(part.size for part in chunk) >= _CHUNK:
                factor, chunk = _add_rows(factor, np.vstack(chunk)), []
        return _add_rows(factor, np.vstack(chunk)) if chunk else factor

    def _without_each(self, factor: Array, groups: list[list[int]]) -> Iterator[Array]:
        """For each group, `factor` with all the others. Halving shares most of the work."""
        if len(groups) == 1:
            yield factor
            return
        halves = groups[: len(groups) // 2], groups[len(groups) // 2 :]
        for half, other in (halves, halves[::-1]):
            start = factor.copy("F") if half is halves[0] else factor  # Its last use needs no copy.
            added = self._add_runs(start, (index for group in other for index in group))
            yield from self._without_each(added, half)

    def _weights(self, factor: Array, n_equations: int, ridge: float) -> Array:
        size = int(self._used.sum())
        penalty = np.zeros((size, self._width), order="F")
        np.fill_diagonal(penalty, np.sqrt(max(n_equations, 1)) * ridge)
        factor = _add_rows(factor.copy("F"), penalty, is_triangular=True)
        del penalty
        weights = np.zeros((*self._used.shape, self._width - size))
        weights[self._used] = linalg.solve_triangular(
            factor[:size, :size], factor[:size, size:], check_finite=False
        )
        return weights * self._scale[:, None]

    def _start_ups(self, runs: list[Run], weights: Array) -> Array:
        """For each of `weights`, fit what it misses in the first steps of `runs`."""
        terms, count = self.terms, self.terms.n_delay - 1
        whole = [run for run in runs if not run.first and 0 in run.usable_steps(1)[:1]]
        whole = [run for run in whole if run.is_known is None or run.is_known[: count + 1].all()]
        whole = whole[:: 1 + len(whole) // _MOST_STARTS] if count else []
        n_start = len(start_terms(terms, runs[0]))
        missed = np.zeros((len(whole), len(weights), count, weights.shape[-1]))
        for own, run in zip(missed, whole, strict=True):
            values, targets = _equations(terms, run, np.arange(min(count, len(run.states) - 1)))
            at_run = np.einsum("b,mbtv->mtv", basis(terms, run.parameters), weights)
            own[:, : len(values)] = targets - values @ at_run
        starts = np.reshape([start_terms(terms, run) for run in whole], (len(whole), n_start))
        inverse = np.linalg.solve(starts.T @ starts + 1e-6 * np.eye(n_start), starts.T)
        return np.einsum("sr,rmkv->mksv", inverse, missed)

    def solve(self, left_out: list[list[int]], ridges: Array) -> list[list[Map]]:
        """For each of some groups of runs, which share none, fit the others with each ridge.

        A ridge is relative to the root of the number of equations.
        """
        everyone, maps = np.arange(len(self.runs)), []
        always = np.setdiff1d(everyone, [index for group in left_out for index in group])
        shared = self._add_runs(np.zeros((self._width,) * 2, order="F"), always)
        for group, factor in zip(left_out, self._without_each(shared, left_out), strict=True):
            kept = np.setdiff1d(everyone, group)
            count = sum(len(self._steps[index]) for index in kept)
            weights = np.array([self._weights(factor, count, ridge) for ridge in ridges])
            start_ups = self._start_ups([self.runs[index] for index in kept], weights)
            # Copies, so that a map that is kept does not keep the others.
            pairs = zip(weights, start_ups, strict=True)
            maps.append([Map(self.terms, own.copy(), nudges.copy()) for own, nudges in pairs])
        return maps
