"""Flow past a cylinder by the lattice Boltzmann method: D2Q9, with one relaxation time.

Lengths are in cells and times in steps. A state holds the nine populations after a collision, as
(9, ny, nx). Importing this module imports numba.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sklrom.datasets._jit import jit

#: The free stream. It is Mach 0.17, so the flow is nearly incompressible.
SPEED = 0.1

_ALONG = np.array([0, 1, -1, 0, 0, 1, -1, 1, -1])
_ACROSS = np.array([0, 0, 0, 1, -1, 1, -1, -1, 1])
_OPPOSITE = np.array([0, 2, 1, 4, 3, 6, 5, 8, 7])
_WEIGHTS = np.array([16, 4, 4, 4, 4, 1, 1, 1, 1]) / 36


class Box(NamedTuple):
    """What surrounds the fluid."""

    #: The share of a cell's state that the free stream replaces at each step.
    sponge: NDArray[np.float32]
    #: Rows of (direction, y, x) for each link from a solid cell to the fluid.
    links: NDArray[np.intp]
    solid: NDArray[np.bool_]

    @classmethod
    def around(cls, solid: NDArray[np.bool_], sponge: NDArray) -> "Box":
        """Find the links of a body that does not touch the edges."""
        links = [
            (direction, y, x)
            for y, x in np.argwhere(solid)
            for direction in range(1, 9)
            if not solid[y + _ACROSS[direction], x + _ALONG[direction]]
        ]
        return cls(sponge.astype(np.float32), np.array(links, np.intp).reshape(-1, 3), solid)


def equilibrium(u: NDArray, v: NDArray) -> NDArray[np.float32]:
    """Give the state of unit density that has the velocity (`u`, `v`)."""
    along = np.multiply.outer(_ALONG, u) + np.multiply.outer(_ACROSS, v)
    shape = 1 + 3 * along + 4.5 * along**2 - 1.5 * (u**2 + v**2)
    return (_WEIGHTS[:, None, None] * shape).astype(np.float32)


def velocity(state: NDArray, box: Box) -> NDArray:
    """Give (u, v) in each cell, with zero in the body."""
    momentum = np.tensordot(np.array([_ALONG, _ACROSS], np.float32), state, 1)
    return np.where(box.solid, 0, momentum / state.sum(axis=0))


@jit
def _stream_and_collide(
    old: NDArray, new: NDArray, rate: np.float32, sponge: NDArray, far: NDArray
) -> None:
    one, three, half = np.float32(1), np.float32(3), np.float32(0.5)
    n = old.shape[2] - 2
    row = np.empty((9, n), np.float32)
    u, v, density = np.empty(n, np.float32), np.empty(n, np.float32), np.empty(n, np.float32)
    # Each loop runs along one row of few arrays, so that it compiles to vector instructions.
    for y in range(1, old.shape[1] - 1):
        for k in range(9):
            source, target = old[k, y - _ACROSS[k], 1 - _ALONG[k] :], row[k]
            for x in range(n):
                target[x] = source[x]
        for x in range(n):
            right, left = row[1, x] + row[5, x] + row[7, x], row[2, x] + row[6, x] + row[8, x]
            density[x] = row[0, x] + row[3, x] + row[4, x] + right + left
            u[x] = (right - left) / density[x]
        for x in range(n):
            up, down = row[3, x] + row[5, x] + row[8, x], row[4, x] + row[6, x] + row[7, x]
            v[x] = (up - down) / density[x]
        damping = sponge[y, 1:]
        for k in range(9):
            cx, cy = three * np.float32(_ALONG[k]), three * np.float32(_ACROSS[k])
            weight, outside, source, target = np.float32(_WEIGHTS[k]), far[k], row[k], new[k, y, 1:]
            for x in range(n):
                along = cx * u[x] + cy * v[x]
                squares = along * along - three * (u[x] * u[x] + v[x] * v[x])
                balanced = weight * density[x] * (one + along + half * squares)
                relaxed = source[x] + rate * (balanced - source[x])
                target[x] = relaxed + damping[x] * (outside - relaxed)


@jit
def _advance(
    state: NDArray, n_steps: int, rate: np.float32, sponge: NDArray, links: NDArray, far: NDArray
) -> NDArray:
    old, new = state.copy(), state.copy()
    for _ in range(n_steps):
        for k, y, x in links:  # What heads into the wall comes back from it.
            old[k, y, x] = old[_OPPOSITE[k], y + _ACROSS[k], x + _ALONG[k]]
        _stream_and_collide(old, new, rate, sponge, far)
        old, new = new, old
    return old


def advance(state: NDArray, n_steps: int, viscosity: float, box: Box) -> NDArray:
    """Give the state `n_steps` later. The cells on the edges keep their values."""
    far = equilibrium(np.full((1, 1), SPEED), np.zeros((1, 1))).ravel()
    # The body's own cells are reset at each step, so that they stay finite.
    sponge = np.where(box.solid, np.float32(1), box.sponge)
    return _advance(state, n_steps, np.float32(1 / (3 * viscosity + 0.5)), sponge, box.links, far)
