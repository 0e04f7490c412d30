"""A simulation one step at a time, as formulas that `sklrom.export` can record."""

from typing import Any

import numpy as np

from sklrom._core.coordinates import Array
from sklrom.interpolation._export._formula import formula_of, parameter_box, tabulate
from sklrom.operators._inputs import STRAY
from sklrom.operators._map import basis
from sklrom.operators._rows import at_steps
from sklrom.operators._scales import scale_parameters
from sklrom.operators._simulator import DIVERGED_SIZE, Simulator

#: The spline between two steps takes in this many more on each side. Further ones weigh below 1e-9.
SPLINE_REACH = 16


class Stepper:
    """Steps runs that are each one row of a `state`, which begins with the scaled variables.

    They start from the flat `initial` state, or as the training runs did.
    """

    def __init__(self, simulator: Simulator, initial: Array | None = None) -> None:
        self.simulator, self._initial, self._found = simulator, initial, simulator.found
        self.n_variables = self._found.weights.shape[2]
        #: The least and greatest parameters that are no extrapolation.
        self.box = parameter_box(simulator.starts.runs)
        terms, n_basis = self._found.terms, len(self._found.weights)
        # The parts of a state. The nudges are those of the steps to come.
        sizes = {
            "variables": self.n_variables,
            "memory": terms.n_delay * terms.n_states,
            "inputs": terms.n_inputs,
            "changes": (terms.n_delay - 1) * terms.n_inputs,
            "count": 1,
            "largest": 1,
            "has_starter": 1,
            "basis": n_basis,
            "nudges": (terms.n_delay - 1) * self.n_variables,
        }
        ends = np.cumsum(list(sizes.values()))
        self._parts = {n: slice(end - sizes[n], end) for n, end in zip(sizes, ends, strict=True)}
        self.size = int(ends[-1])

    def _joined(self, parts: dict[str, Any]) -> Array:
        return np.hstack([parts[name] for name in self._parts])

    def start(self, parameters: Array, inputs: Array) -> Array:
        """Give the state at the first step, where the runs have these `inputs`."""
        simulator, found, terms = self.simulator, self._found, self._found.terms
        if self._initial is None:
            first = formula_of(simulator.starts.runs, np.column_stack([[0, 0], self.box]))
            variables = simulator.frame(first(np.hstack([np.zeros((1, 1)), parameters])))
        else:
            variables = simulator.frame(self._initial[None])
        inputs = simulator.inputs(inputs)
        polynomials = basis(terms, scale_parameters(simulator.parameters, parameters))
        strays = np.abs(variables - np.clip(variables, *simulator.usual_starts)).max(axis=1)
        has_starter = (strays[:, None] >= STRAY) | (not simulator.stood_still)
        start_terms = np.hstack([polynomials, variables, inputs])
        nudges = start_terms @ np.hstack([np.zeros((start_terms.shape[1], 0)), *found.start_up])
        rest = np.zeros((1, (terms.n_delay - 1) * terms.n_states))
        return self._joined(
            {
                "variables": variables,
                "memory": np.hstack([variables[:, : terms.n_states], rest]),
                "inputs": inputs,
                "changes": np.zeros((1, (terms.n_delay - 1) * terms.n_inputs)),
                "count": np.zeros((1, 1)),
                "largest": _largest(np.ones((1, 1)), variables, inputs),
                "has_starter": 1.0 * has_starter,
                "basis": polynomials,
                "nudges": nudges,
            }
        )

    def advance(self, state: Array, inputs: Array) -> Array:
        """Give the state at the next step, which has these `inputs`. If it diverges, it is NaN."""
        parts = {name: state[:, columns] for name, columns in self._parts.items()}
        found, terms, count = self._found, self._found.terms, self.n_variables
        memory, inputs, one = parts["memory"], self.simulator.inputs(inputs), np.ones((1, 1))
        mean, change = (inputs + parts["inputs"]) / 2, inputs - parts["inputs"]
        changes = np.hstack([change, parts["changes"]])
        nudges = np.hstack([parts["nudges"], np.zeros((1, count))])
        values = _apply(
            found.weights, parts["basis"], terms(memory, np.hstack([mean, changes, one]))
        )
        values = values + nudges[:, :count]
        if (starter := found.starter) is not None:
            own = starter.terms(memory[:, : terms.n_states], np.hstack([mean, change, one]))
            is_starting = (parts["has_starter"] > 0) & (parts["count"] < terms.n_delay - 1)
            values = np.where(is_starting, _apply(starter.weights, parts["basis"], own), values)
        memory = terms.advance(memory, values[:, : terms.n_states])
        variables = np.hstack([memory[:, : terms.n_states], values[:, terms.n_states :]])
        largest = _largest(parts["largest"], inputs)
        is_sound = _largest(np.where(np.abs(variables) <= DIVERGED_SIZE * largest, 0.0, 1.0)) == 0
        parts.update(
            variables=np.where(is_sound, variables, np.nan),
            memory=np.where(is_sound, memory, np.nan),
            inputs=inputs,
            changes=changes[:, : parts["changes"].shape[1]],
            count=parts["count"] + 1,
            largest=largest,
            nudges=nudges[:, count:],
        )
        return self._joined(parts)


def _largest(*parts: Array) -> Array:
    return np.abs(np.hstack(parts)).max(axis=1, keepdims=True)


def _apply(weights: Array, polynomials: Array, terms: Array) -> Array:
    """Apply a map whose `weights` are a sum of `polynomials` in the parameters."""
    each = (terms @ np.hstack(list(weights))).reshape(len(terms), len(weights), -1)
    return (polynomials[:, None] @ each)[:, 0]


def spline_weights(places: Array) -> Array:
    """Give the weights of ``2 * SPLINE_REACH + 2`` successive steps, at `places` in a column.

    A place counts from the first of them, which is the run's own first, or as far back as matters.
    """
    steps = np.arange(2.0 * SPLINE_REACH + 2)
    table = tabulate(lambda at: at_steps(steps, np.eye(len(steps)), at), steps[: SPLINE_REACH + 2])
    return table(places)
