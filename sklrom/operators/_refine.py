"""Refining a small map on whole simulations, in which the errors of single steps add up."""

import numpy as np

from sklrom._core.coordinates import Array
from sklrom.operators._map import Map, basis, simulate_runs
from sklrom.operators._runs import Run

# Each simulates all runs with their sensitivities, so this bounds the cost.
_N_ITERATIONS = 8
# These bound the cost: the unknowns, and the runs that are simulated.
MOST_UNKNOWNS, _MOST_RUNS = 200, 8
# The steps whose sensitivities are in memory at once.
_CHUNK = 256


def n_unknowns(found: Map) -> int:
    """The number of weights that move the state."""
    return found.weights[:, :, : found.terms.n_states].size


def _paths(found: Map, runs: list[Run]) -> tuple[list[Array], float]:
    """The simulated states of `runs`, first one included, and their squared error."""
    n_states, results = found.terms.n_states, simulate_runs([(found, run) for run in runs])
    paths = [np.vstack([run.states[:1], path]) for run, path in zip(runs, results, strict=True)]
    squares = (
        np.square(a - run.states)[:, :n_states].sum() for a, run in zip(paths, runs, strict=True)
    )
    return paths, float(sum(squares))


def _normal_equations(found: Map, runs: list[Run], paths: list[Array]) -> tuple[Array, Array]:
    """The Gauss-Newton system, from the sensitivities of each state to each weight."""
    terms, size = found.terms, n_unknowns(found)
    n, length = terms.n_states, max(map(len, paths)) - 1
    n_memory = n * terms.n_delay
    # For each step and run: how the next memory follows this one, the terms, and the miss.
    slopes = np.zeros((length, len(runs), n_memory, n_memory))
    values, missed = np.zeros((length, len(runs), size // n)), np.zeros((length, len(runs), n))
    for index, (run, path) in enumerate(zip(runs, paths, strict=True)):
        memory, forcing, count = terms.memory(path)[:-1], terms.forcing(run.inputs), len(path) - 1
        weights = found.at(run)[0][:, :n]
        for column, way in enumerate(np.eye(n_memory)):  # A complex step gives exact derivatives.
            moved = memory + 1e-30j * way
            after = terms.advance(moved, terms(moved, forcing) @ weights)
            slopes[:count, index, :, column] = after.imag * 1e30
        values[:count, index] = np.kron(basis(terms, run.parameters), terms(memory, forcing))
        missed[:count, index] = (run.states - path)[1:, :n]
    # A change of state enters the state, and the latest change.
    entry = terms.advance(np.zeros((n, n_memory)), np.eye(n)).T
    matrix, gradient = np.zeros((size, size)), np.zeros(size)
    sensitivity = np.zeros((len(runs), n_memory, size))
    for start in range(0, length, _CHUNK):
        steps = slice(start, start + _CHUNK)
        direct = values[steps, :, None, :, None] * entry[:, None]
        direct = direct.reshape(-1, len(runs), n_memory, size)
        for own, slope in zip(direct, slopes[steps], strict=True):
            own += slope @ sensitivity
            sensitivity = own
        jacobian = direct[:, :, :n].reshape(-1, size)
        matrix, gradient = (
            matrix + jacobian.T @ jacobian,
            gradient + missed[steps].ravel() @ jacobian,
        )
    return matrix, gradient


def refine(found: Map, runs: list[Run]) -> Map:
    """Move the weights to where the simulated `runs` fit best, by Levenberg and Marquardt's way."""
    if not (runs := [run for run in map(Run.unbroken, runs) if not run.first]):
        return found
    runs = runs[:: -(-len(runs) // _MOST_RUNS)]
    n_states, (paths, loss), damping = found.terms.n_states, _paths(found, runs), 1e-7
    for _ in range(_N_ITERATIONS):
        with np.errstate(over="ignore", invalid="ignore"):
            matrix, gradient = _normal_equations(found, runs, paths)
        if not np.isfinite(matrix).all() or not matrix.any():
            break
        values, vectors = np.linalg.eigh(matrix)
        dampings, trials = damping * np.array([1e-4, 1e-2, 1, 1e2, 1e4]), []
        for share in dampings:
            step = vectors @ (gradient @ vectors / (np.abs(values) + share * values[-1]))
            weights = found.weights.copy()
            weights[:, :, :n_states] += step.reshape(*weights.shape[:2], n_states)
            trials.append(found._replace(weights=weights))
        # All trials are stepped together, which costs little more than one.
        results = iter(simulate_runs([(trial, run) for trial in trials for run in runs]))
        losses = [
            sum(np.square(next(results) - run.states[1:])[:, :n_states].sum() for run in runs)
            for _ in trials
        ]
        if losses[best := int(np.argmin(losses))] >= loss:
            break
        found, damping, before = trials[best], max(dampings[best], 1e-12), loss
        paths, loss = _paths(found, runs)
        if loss > 0.95 * before:
            break
    return found
