"""Fitting a one-step map to runs by regularised least squares, and simulating runs with it."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from sklrom._core.coordinates import Array
from sklrom._core.linalg import thin_svd
from sklrom.operators._terms import DIVERGED, Terms, products, simulate

# The ridge is there to tame products, so linear terms feel this share of it.
_LINEAR_SHARE = 0.03


class Run(NamedTuple):
    """Scaled variables and inputs at even steps, and parameters on a linear and on a log scale."""

    states: Array
    inputs: Array
    parameters: Array  # (2, n_parameters)
    #: The step from which it is simulated, knowing those before.
    first: int = 0

    def cut(self, step: int) -> tuple["Run", "Run"]:
        """Give the run until `step`, and from it."""
        head = self._replace(states=self.states[: step + 1], inputs=self.inputs[: step + 1])
        return head, self._replace(first=step)


def basis(terms: Terms, parameters: Array) -> Array:
    """The polynomials in one run's `parameters` of which its weights are a sum."""
    point = parameters[int(terms.is_logged)]
    if not terms.parameter_degree:
        return np.ones(1)
    # A higher degree is shrunk, so that the ridge prefers the smoother dependence.
    higher = [part / 2**k for k, part in enumerate(products(point, terms.parameter_degree), 1)]
    return np.concatenate([[1], point, *higher])


def used_terms(terms: Terms, run: Run) -> np.ndarray:
    """Which of the weights of a map for runs like `run` may be other than zero."""
    return terms.is_used(len(basis(terms, run.parameters)), run.parameters.shape[1])


def _start(run: Run, terms: Terms) -> Array:
    return np.concatenate([[1], basis(terms, run.parameters)[1:], run.states[0], run.inputs[0]])


def _equations(terms: Terms, run: Run) -> tuple[Array, Array]:
    """Give a run's terms at each step, and what the map should give."""
    targets = run.states[1:].copy()
    targets[:, : terms.n_states] -= run.states[:-1, : terms.n_states]
    return terms(terms.memory(run.states)[:-1], terms.forcing(run.inputs)), targets


class Map(NamedTuple):
    """A fitted map."""

    terms: Terms
    weights: Array  # (n_basis, n_terms, n_variables)
    #: A run begins without the past that delays need. Either it stood still, as the training runs
    #: nearly did, and this gives what its first steps then miss;
    start_up: Array  # (n_delay - 1, n_start, n_variables)
    #: or a map without delays takes those steps.
    starter: "Map | None" = None

    @classmethod
    def of(cls, terms: Terms, weights: Array, runs: list[Run]) -> "Map":
        """Complete the map of `weights` from the first steps of `runs`."""
        count, runs = terms.n_delay - 1, [run for run in runs if not run.first] or runs
        starts = np.array([_start(run, terms) for run in runs])
        missed = np.zeros((len(runs), count, weights.shape[2]))
        for row, run in zip(missed, runs, strict=True) if count else ():
            head = run.cut(count)[0]
            values, targets = _equations(terms, head)
            row[: len(values)] = targets - values @ np.tensordot(
                basis(terms, run.parameters), weights, 1
            )
        inverse = np.linalg.solve(starts.T @ starts + 1e-6 * np.eye(starts.shape[1]), starts.T)
        return cls(terms, weights, np.einsum("sr,rkv->ksv", inverse, missed))

    def eigenvalues(self) -> np.ndarray:
        """Those of the linear terms, at the middle of the parameters, with the largest first."""
        terms = self.terms
        ways = np.eye(terms.n_delay * terms.n_states)
        values = np.linalg.eigvals(
            terms.advance(ways, self.weights[0, : len(ways), : terms.n_states])
        )
        return values[np.argsort(-np.abs(values), kind="stable")].astype(complex)

    def at(self, run: Run) -> tuple[Array, Array]:
        """Give the weights of `run`, and the nudges of its first steps."""
        nudges = _start(run, self.terms) @ self.start_up * (run.first == 0)
        return np.tensordot(basis(self.terms, run.parameters), self.weights, 1), nudges


def simulate_runs(pairs: list[tuple[Map, Run]], limit: float = DIVERGED) -> list[Array]:
    """Step each run with its map, from its `first` step to its last input. All have like terms."""
    terms, pairs = pairs[0][0].terms, list(pairs)
    heads = [run.states[:0] for _, run in pairs]
    starting = [
        (index, found.starter, run.cut(min(terms.n_delay - 1, len(run.inputs) - 2))[0])
        for index, (found, run) in enumerate(pairs)
        if found.starter is not None and not run.first and len(run.inputs) > 2
    ]
    begun = (
        simulate_runs([(starter, head) for _, starter, head in starting], limit) if starting else []
    )
    for (index, *_), head in zip(starting, begun, strict=True):
        (found, run), heads[index] = pairs[index], head
        states = np.vstack([run.states[:1], head])
        pairs[index] = found, run._replace(states=states, first=len(head))
    lengths = [len(run.inputs) - 1 - run.first for _, run in pairs]
    forcing = np.zeros((len(pairs), max(lengths), terms.n_linear - terms.n_delay * terms.n_states))
    for own, length, (_, run) in zip(forcing, lengths, pairs, strict=True):
        own[:length] = terms.forcing(run.inputs)[run.first :]
        own[length:] = own[length - 1]
    weights, nudges = map(np.array, zip(*(found.at(run) for found, run in pairs), strict=True))
    memory = np.array([terms.memory(run.states[: run.first + 1])[-1] for _, run in pairs])
    results = simulate(terms, weights, memory, forcing, nudges, limit)
    parts = zip(heads, results, lengths, strict=True)
    return [np.vstack([head, result[:length]]) for head, result, length in parts]


class LeastSquares:
    """The equations of some runs, compressed so that any subset of them is quick to solve."""

    def __init__(self, terms: Terms, runs: list[Run]) -> None:
        self.terms, self.runs = terms, runs
        self._scale = np.where(np.arange(terms.size) < terms.n_linear, 1 / _LINEAR_SHARE, 1.0)
        self._blocks = []
        for run in runs:
            values, targets = (
                part[max(run.first, terms.n_delay - 1) :] for part in _equations(terms, run)
            )
            block = np.hstack([values * self._scale, targets])
            if len(block) > 1.5 * block.shape[1]:
                block = linalg.qr(block, mode="r", check_finite=False)[0][: terms.size]
            self._blocks.append((block, len(values), basis(terms, run.parameters)))

    def solve(self, kept: list[int], ridges: Array) -> list[Map]:
        """Give a map for each ridge, which is relative to the root of the number of equations."""
        size, blocks = self.terms.size, [self._blocks[run] for run in kept]
        used = used_terms(self.terms, self.runs[0])
        system = np.vstack(
            [
                np.hstack([np.kron(own, block[:, :size])[:, used.ravel()], block[:, size:]])
                for block, _, own in blocks
            ]
        )
        n_terms, n_rows = int(used.sum()), sum(count for _, count, _ in blocks)
        if len(system) > n_terms:
            system = linalg.qr(system, mode="r", check_finite=False)[0][:n_terms]
        left, values, right = thin_svd(system[:, :n_terms])
        projected, maps = left.T @ system[:, n_terms:], []
        for ridge in ridges:
            weights = np.zeros((*used.shape, projected.shape[1]))
            weights[used] = right.T * (values / (values**2 + n_rows * ridge**2)) @ projected
            weights *= self._scale[:, None]
            maps.append(Map.of(self.terms, weights, [self.runs[run] for run in kept]))
        return maps
