"""The compressible Euler equations on the periodic unit square.

Finite-difference WENO5 (Jiang and Shu, 1996), applied to each conserved variable after global
Lax-Friedrichs flux splitting. A state has shape (4, ny, nx): density, x momentum, y momentum and
total energy.
"""

import numpy as np
from numpy.typing import NDArray

from sklrom.datasets._jit import jit

GAMMA = 1.4  # That of air.
COURANT = 0.8  # Below 1, so that no wave crosses a whole cell in a step.
X_MOMENTUM, Y_MOMENTUM = 1, 2


@jit
def _add_weno5(
    first: NDArray, second: NDArray, third: NDArray, fourth: NDArray, fifth: NDArray, out: NDArray
) -> None:
    """Add to `out` the values between the third and fourth of five rows, listed from upwind."""
    # Jiang and Shu add 1e-6 to each roughness, so that the weights are finite in a uniform flow.
    for i in range(out.size):
        a, b, c, d, e = first[i], second[i], third[i], fourth[i], fifth[i]
        rough0 = (1e-6 + 13 / 12 * (a - 2 * b + c) ** 2 + 0.25 * (a - 4 * b + 3 * c) ** 2) ** 2
        rough1 = (1e-6 + 13 / 12 * (b - 2 * c + d) ** 2 + 0.25 * (b - d) ** 2) ** 2
        rough2 = (1e-6 + 13 / 12 * (c - 2 * d + e) ** 2 + 0.25 * (3 * c - 4 * d + e) ** 2) ** 2
        # The weights (1, 6, 3) / roughness over a common denominator, saving three divisions.
        w0, w1, w2 = rough1 * rough2, 6 * rough0 * rough2, 3 * rough0 * rough1
        total = w0 * (2 * a - 7 * b + 11 * c) + w1 * (5 * c - b + 2 * d) + w2 * (2 * c + 5 * d - e)
        out[i] += total / (6 * (w0 + w1 + w2))


@jit
def _outflow(values: NDArray, flux: NDArray, speed: float, out: NDArray) -> None:
    """Write to `out` the derivative of `flux` along axis 0, which is periodic with length one."""
    n, m = values.shape
    # The parts of the flux that travel forward and backward, with three ghost rows at each end.
    f, b = np.empty((n + 6, m)), np.empty((n + 6, m))
    for j in range(n + 6):
        row = (j - 3) % n
        for i in range(m):
            f[j, i] = 0.5 * (flux[row, i] + speed * values[row, i])
            b[j, i] = 0.5 * (flux[row, i] - speed * values[row, i])
    faces = np.zeros((n + 1, m))
    for j in range(n + 1):
        _add_weno5(f[j], f[j + 1], f[j + 2], f[j + 3], f[j + 4], faces[j])
        _add_weno5(b[j + 5], b[j + 4], b[j + 3], b[j + 2], b[j + 1], faces[j])
    for j in range(n):
        for i in range(m):
            out[j, i] = n * (faces[j + 1, i] - faces[j, i])


def pressure(state: NDArray) -> NDArray:
    """Give the pressure of a perfect gas."""
    return (GAMMA - 1) * (state[3] - 0.5 * (state[1] ** 2 + state[2] ** 2) / state[0])


def _fastest_wave(state: NDArray, p: NDArray, momentum: int) -> float:
    return float(np.max(np.abs(state[momentum] / state[0]) + np.sqrt(GAMMA * p / state[0])))


def _flux_derivative(state: NDArray, momentum: int) -> NDArray:
    """Differentiate the flux along the first grid axis, the direction of channel `momentum`."""
    p = pressure(state)
    speed = _fastest_wave(state, p, momentum)
    velocity = state[momentum] / state[0]
    derivative = np.empty_like(state)
    for channel, values in enumerate(state):
        flux = (values + p if channel == 3 else values) * velocity
        if channel == momentum:
            flux += p
        _outflow(values, flux, speed, derivative[channel])
    return derivative


def rate(state: NDArray) -> NDArray:
    """Give the time derivative of `state`."""
    total = _flux_derivative(state, Y_MOMENTUM)
    total += _flux_derivative(np.ascontiguousarray(state.swapaxes(1, 2)), X_MOMENTUM).swapaxes(1, 2)
    return np.negative(total, out=total)


def stable_step(state: NDArray) -> float:
    """Give the time step that the fastest waves allow, or NaN if `state` is not physical."""
    p = pressure(state)
    if min(p.min(), state[0].min()) <= 0:
        return np.nan
    _, ny, nx = state.shape
    return COURANT / (
        nx * _fastest_wave(state, p, X_MOMENTUM) + ny * _fastest_wave(state, p, Y_MOMENTUM)
    )


def conserved(density: NDArray, vx: NDArray, vy: NDArray, p: NDArray | float) -> NDArray:
    """Build a state from primitive variables that broadcast to (ny, nx)."""
    energy = p / (GAMMA - 1) + 0.5 * density * (vx**2 + vy**2)
    return np.array(np.broadcast_arrays(density, density * vx, density * vy, energy), order="C")
