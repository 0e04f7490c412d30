"""The terms of a one-step map, and stepping many runs through it at once.

The map is that of operator inference, in discrete time and with delays: B. Peherstorfer and
K. Willcox, Comput. Methods Appl. Mech. Engrg. 306 (2016) 196. Its linear form is DMD with control:
J. L. Proctor, S. L. Brunton and J. N. Kutz, SIAM J. Appl. Dyn. Syst. 15 (2016) 142.
"""

from functools import lru_cache
from itertools import combinations_with_replacement
from math import comb
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.stats import qmc

from sklrom._core.coordinates import Array

#: Scaled states beyond this have diverged. They stop there, so that nothing overflows.
DIVERGED = 1e4
# A quarter of the most terms that a map may have, which leaves room for its parameters.
_N_WAVES = 256


@lru_cache(maxsize=64)
def _levels(n_variables: int, degree: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each degree from 2, each monomial as one of the degree below times a variable."""
    below: dict[tuple[int, ...], int] = {(index,): index for index in range(n_variables)}
    levels = []
    for size in range(2, degree + 1):
        terms = list(combinations_with_replacement(range(n_variables), size))
        parts = np.array([(below[term[:-1]], term[-1]) for term in terms], int).reshape(-1, 2)
        levels.append((parts[:, 0].copy(), parts[:, 1].copy()))
        below = {term: index for index, term in enumerate(terms)}
    return levels


def products(variables: Array, degree: int) -> list[Array]:
    """Give the monomials of the last axis, for each degree from 2 to `degree`."""
    found = [variables]
    for parents, factors in _levels(variables.shape[-1], degree):
        found.append(found[-1].take(parents, -1) * variables.take(factors, -1))
    return found[1:]


@lru_cache(maxsize=16)
def _waves(n_states: int, n_inputs: int, wavenumber: float) -> tuple[Array, Array]:
    """Wave vectors that are normally distributed, and phases. Saved maps rely on them."""
    points = qmc.Halton(n_states + n_inputs + 1, scramble=False).random(_N_WAVES + 1)[1:].T
    widths = np.r_[np.full(n_states, wavenumber * np.sqrt(2 / n_states)), np.full(n_inputs, 0.5)]
    return special.ndtri(points[1:]) * widths[:, None], 2 * np.pi * points[0]


def _latest_changes(rows: Array, count: int) -> Array:
    """For each row, its change from the last and then earlier ones: `count` in all, or zeros."""
    changes = np.zeros_like(rows)
    changes[1:] = rows[1:] - rows[:-1]
    earlier = np.maximum(np.arange(len(rows))[:, None] - np.arange(count), 0)
    return changes[earlier].reshape(len(rows), count * rows.shape[1])


class Terms(NamedTuple):
    """Which terms a map has. All variables are scaled to about the range from -1 to 1."""

    #: The leading variables that carry the state. The rest are read off from them.
    n_states: int
    n_inputs: int
    n_delay: int = 1
    degree: int = 1
    #: The leading states that enter products.
    n_multiplied: int = 0
    #: The degree in the parameters, and whether positive ones are on a log scale.
    parameter_degree: int = 0
    is_logged: bool = False
    #: Terms above the quadratic are many, so hold inputs, and vary with parameters, only if asked.
    higher_inputs: bool = False
    higher_parameters: bool = False
    #: If not zero, the map also has sines of about this wavenumber. An autoencoder bends the
    #: dynamics into a shape that no polynomial of low degree has.
    wavenumber: float = 0.0

    @property
    def n_linear(self) -> int:
        """The number of constant and linear terms."""
        return 1 + self.n_delay * self.n_states + (self.n_delay + 1) * self.n_inputs

    @property
    def n_quadratic(self) -> int:
        """The number of terms up to the second degree."""
        n_variables = self.n_multiplied + 2 * self.n_inputs
        return self.n_linear + comb(n_variables + 1, 2) * (self.degree > 1)

    @property
    def size(self) -> int:
        """The number of terms, for one set of parameters."""
        count = self.n_multiplied + self.n_inputs * self.higher_inputs
        higher = sum(comb(count + k - 1, k) for k in range(3, self.degree + 1))
        return self.n_quadratic + higher + _N_WAVES * (self.wavenumber > 0)

    def is_used(self, n_basis: int, n_parameters: int) -> np.ndarray:
        """For each polynomial in the parameters, which terms it multiplies."""
        used = np.ones((n_basis, self.size), bool)
        used[1 + n_parameters * self.higher_parameters :, self.n_quadratic :] = False
        return used

    def forcing(self, inputs: Array) -> Array:
        """Give the terms in the inputs alone, of shape (n_steps - 1, n), for every step.

        They are the inputs' mean and change over the step, their earlier changes, and 1. Before the
        first step the inputs stood still.
        """
        means = (inputs[1:] + inputs[:-1]) / 2
        changes = _latest_changes(inputs, self.n_delay)[1:]
        return np.hstack([means, changes, np.ones((len(means), 1))])

    def memory(self, states: Array) -> Array:
        """Give for each step of a run its state, and then its latest changes."""
        own = states[:, : self.n_states]
        return np.hstack([own, _latest_changes(own, self.n_delay - 1)])

    def __call__(self, memory: Array, forcing: Array) -> Array:
        """Give all terms, along the last axis."""
        parts = [memory, forcing]
        if self.degree > 1:
            variables = [memory[..., : self.n_multiplied], forcing[..., : 2 * self.n_inputs]]
            both = np.concatenate(variables, axis=-1)
            parts += products(both, 2)
            if self.degree > 2:
                count = self.n_multiplied + self.n_inputs * self.higher_inputs
                parts += products(both[..., :count], self.degree)[1:]
            if self.wavenumber:
                slopes, phases = _waves(self.n_multiplied, self.n_inputs, self.wavenumber)
                parts.append(np.sin(both[..., : len(slopes)] @ slopes + phases) / 4)
        return np.concatenate(parts, axis=-1)

    def advance(self, memory: Array, change: Array) -> Array:
        """Give the memory after a step that makes `change` to the state."""
        state = memory[..., : self.n_states] + change
        if self.n_delay == 1:
            return state
        return np.concatenate([state, change, memory[..., self.n_states : -self.n_states]], axis=-1)


def simulate(
    terms: Terms,
    weights: Array,
    memory: Array,
    forcing: Array,
    nudges: Any = None,
    limit: Any = DIVERGED,
) -> Array:
    """Step runs from their `memory`, each by its own `weights` of shape (terms, variables).

    `forcing` is (n_runs, n_steps, n). `nudges` are added to what the map gives in the first steps.
    The result holds all variables after each step.
    """
    n_states, n_nudged = terms.n_states, 0 if nudges is None else nudges.shape[1]
    result = np.empty((forcing.shape[1], len(memory), weights.shape[2]))
    with np.errstate(over="ignore", invalid="ignore"):
        for step, values in enumerate(result):
            values[:] = (terms(memory, forcing[:, step])[:, None] @ weights)[:, 0]
            if step < n_nudged:
                values += nudges[:, step]
            np.minimum(np.maximum(values, -limit, out=values), limit, out=values)
            memory = terms.advance(memory, values[:, :n_states])
            values[:, :n_states] = memory[:, :n_states]
            if not step % 32 and not (np.abs(values).max(axis=1) < limit).any():
                result[step:] = limit
                break
    return np.nan_to_num(result.swapaxes(0, 1), nan=limit)
