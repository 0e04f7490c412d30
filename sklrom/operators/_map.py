"""A fitted one-step map, and simulating runs with it."""

from typing import NamedTuple

import numpy as np

from sklrom._core.coordinates import Array
from sklrom._core.memory import row_batches
from sklrom.operators._runs import Run
from sklrom.operators._terms import DIVERGED, Terms, products, simulate


def basis(terms: Terms, parameters: Array) -> Array:
    """The polynomials in a run's `parameters` of which its weights are a sum, on the last axis."""
    point, one = parameters[..., int(terms.is_logged), :], np.ones((*parameters.shape[:-2], 1))
    if not terms.parameter_degree:
        return one
    # A higher degree is shrunk, so that the ridge prefers the smoother dependence.
    higher = [part / 2**k for k, part in enumerate(products(point, terms.parameter_degree), 1)]
    return np.concatenate([one, point, *higher], axis=-1)


def start_terms(terms: Terms, run: Run) -> Array:
    """The terms in which the nudges of a run's first steps are linear."""
    return np.concatenate([basis(terms, run.parameters), run.states[0], run.inputs[0]])


class Map(NamedTuple):
    """A fitted map."""

    terms: Terms
    weights: Array  # (n_basis, n_terms, n_variables)
    #: A run begins without the past that delays need. Either it stood still, as the training runs
    #: nearly did, and this gives what its first steps then miss;
    start_up: Array  # (n_delay - 1, n_start, n_variables)
    #: or a map without delays takes those steps.
    starter: "Map | None" = None

    def eigenvalues(self) -> np.ndarray:
        """Those of the linear terms, at the middle of the parameters, with the largest first."""
        terms = self.terms
        ways = np.eye(terms.n_delay * terms.n_states)
        values = np.linalg.eigvals(
            terms.advance(ways, self.weights[0, : len(ways), : terms.n_states])
        )
        return values[np.argsort(-np.abs(values), kind="stable")].astype(complex)

    def with_starter(self, weights: Array) -> "Map":
        """Let the like map without delays that has these `weights` take the first steps."""
        return self._replace(
            starter=Map(self.terms._replace(n_delay=1), weights, self.start_up[:0])
        )

    def at(self, run: Run) -> tuple[Array, Array]:
        """Give the weights of `run`, and the nudges of its first steps."""
        nudges = start_terms(self.terms, run) @ self.start_up * (run.first == 0)
        return np.tensordot(basis(self.terms, run.parameters), self.weights, 1), nudges


def _step_together(pairs: list[tuple[Map, Run]], limit: float) -> list[Array]:
    terms = pairs[0][0].terms
    lengths = [len(run.inputs) - 1 - run.first for _, run in pairs]
    n_forcing = terms.n_linear - terms.n_delay * terms.n_states
    forcing = np.zeros((len(pairs), max(lengths), n_forcing))
    for own, length, (_, run) in zip(forcing, lengths, pairs, strict=True):
        if length:
            own[:length] = terms.forcing(run.inputs)[run.first :]
            own[length:] = own[length - 1]
    weights, nudges = map(np.array, zip(*(found.at(run) for found, run in pairs), strict=True))
    memory = np.array([terms.memory(run.states[: run.first + 1])[-1] for _, run in pairs])
    results = simulate(terms, weights, memory, forcing, nudges, limit)
    return [result[:length] for result, length in zip(results, lengths, strict=True)]


def _simulate_batch(pairs: list[tuple[Map, Run]], limit: float) -> list[Array]:
    heads = [run.states[:0] for _, run in pairs]
    starting = {
        index: (found.starter, run.between(0, found.terms.n_delay - 1))
        for index, (found, run) in enumerate(pairs)
        if found.starter is not None and not run.first
    }
    begun = _step_together([*starting.values()], limit) if starting else []
    for index, head in zip(starting, begun, strict=True):
        (found, run), heads[index] = pairs[index], head
        states = np.vstack([run.states[:1], head])
        pairs[index] = found, run._replace(states=states, first=len(head))
    return [np.vstack(parts) for parts in zip(heads, _step_together(pairs, limit), strict=True)]


def simulate_runs(pairs: list[tuple[Map, Run]], limit: float = DIVERGED) -> list[Array]:
    """Step each run with its map, from its `first` step to its last input. All have like terms."""
    found, n_steps = pairs[0][0], max(len(run.inputs) for _, run in pairs)
    n_values = found.weights[0].size + n_steps * found.weights.shape[2]
    batches = row_batches(len(pairs), 32 * n_values)
    return [path for batch in batches for path in _simulate_batch(pairs[batch], limit)]
