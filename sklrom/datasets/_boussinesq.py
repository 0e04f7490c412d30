"""Convection in a closed box that is heated from below, in free-fall units.

Second-order central differences on a staggered grid, with the pressure found by cosine transforms.
A state has shape (3, ny + 2, nx + 2): u, v and T inside one layer of ghost cells. Entry [j, i]
holds u on the right face of its cell, v on the top face and T at the centre. Velocities on the
walls stay zero, and the ghost entries are filled only while a rate is computed.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from sklrom.datasets._jit import jit

PRANDTL = 0.71  # That of air.
HEIGHT, WIDTH = 1.0, 2.0


def _spacing(state: NDArray) -> tuple[float, float]:
    return HEIGHT / (state.shape[1] - 2), WIDTH / (state.shape[2] - 2)


def _diffusivities(rayleigh: float) -> tuple[float, float]:
    return (PRANDTL / rayleigh) ** 0.5, (PRANDTL * rayleigh) ** -0.5


@jit
def _fill_ghosts(state: NDArray) -> None:
    """Impose no slip, T = 1 at the bottom, T = 0 at the top and insulated sides."""
    u, v, t = state[0], state[1], state[2]
    for i in range(t.shape[1]):
        u[0, i], u[-1, i] = -u[1, i], -u[-2, i]
        t[0, i], t[-1, i] = 2 - t[1, i], -t[-2, i]
    for j in range(t.shape[0]):
        v[j, 0], v[j, -1] = -v[j, 1], -v[j, -2]
        t[j, 0], t[j, -1] = t[j, 1], t[j, -2]


@jit
def _add_transport(
    state: NDArray, channel: int, diffusivity: float, dy: float, dx: float, total: NDArray
) -> None:
    """Add to `total` the advection and diffusion of one channel."""
    u, v, q, out = state[0], state[1], state[channel], total[channel]
    # A velocity's control volume straddles two cells, the second of them at offset (sj, si).
    sj, si = int(channel == 1), int(channel == 0)
    ax, ay, bx, by = 0.25 / dx, 0.25 / dy, diffusivity / dx**2, diffusivity / dy**2
    for j in range(1, q.shape[0] - 1 - sj):
        u0, u1, v0, v1 = u[j], u[j + sj, si:], v[j - 1], v[j - 1 + sj, si:]
        v2, v3 = v[j], v[j + sj, si:]
        for i in range(q.shape[1] - 2 - si):
            here, left, right = q[j, i + 1], q[j, i], q[j, i + 2]
            below, above = q[j - 1, i + 1], q[j + 1, i + 1]
            from_left = (u0[i] + u1[i]) * (left + here)
            to_right = (u0[i + 1] + u1[i + 1]) * (right + here)
            from_below = (v0[i + 1] + v1[i + 1]) * (below + here)
            to_above = (v2[i + 1] + v3[i + 1]) * (above + here)
            advection = ax * (from_left - to_right) + ay * (from_below - to_above)
            diffusion = bx * (left + right - 2 * here) + by * (below + above - 2 * here)
            out[j, i + 1] += advection + diffusion


@jit
def _add_buoyancy(temperature: NDArray, dv: NDArray) -> None:
    for j in range(dv.shape[0] - 3):
        for i in range(dv.shape[1] - 2):
            dv[j + 1, i + 1] += 0.5 * (temperature[j + 1, i + 1] + temperature[j + 2, i + 1])


@jit
def _divergence(u: NDArray, v: NDArray, dy: float, dx: float, out: NDArray) -> None:
    for j in range(out.shape[0]):
        for i in range(out.shape[1]):
            across, up = u[j + 1, i + 1] - u[j + 1, i], v[j + 1, i + 1] - v[j, i + 1]
            out[j, i] = across / dx + up / dy


@jit
def _subtract_gradient(p: NDArray, dy: float, dx: float, u: NDArray, v: NDArray) -> None:
    ny, nx = p.shape
    for j in range(ny):
        for i in range(nx - 1):
            u[j + 1, i + 1] -= (p[j, i + 1] - p[j, i]) / dx
    for j in range(ny - 1):
        for i in range(nx):
            v[j + 1, i + 1] -= (p[j + 1, i] - p[j, i]) / dy


@lru_cache(maxsize=4)
def _inverse_laplacian(ny: int, nx: int) -> NDArray:
    """Give the reciprocal eigenvalues of the Neumann Laplacian, with zero for the constant."""
    along_y = (2 * ny / HEIGHT * np.sin(np.pi * np.arange(ny) / (2 * ny))) ** 2
    along_x = (2 * nx / WIDTH * np.sin(np.pi * np.arange(nx) / (2 * nx))) ** 2
    eigenvalues = -(along_y[:, None] + along_x)
    eigenvalues[0, 0] = np.inf
    return 1 / eigenvalues


def divergence(state: NDArray) -> NDArray:
    """Give the divergence of the velocity in each cell, with shape (ny, nx)."""
    out = np.empty((state.shape[1] - 2, state.shape[2] - 2))
    _divergence(state[0], state[1], *_spacing(state), out)
    return out


def rate(state: NDArray, rayleigh: float) -> NDArray:
    """Give the time derivative of `state`, whose velocity part is free of divergence."""
    dy, dx = _spacing(state)
    nu, kappa = _diffusivities(rayleigh)
    state, total = state.copy(), np.zeros(state.shape)
    _fill_ghosts(state)
    for channel, diffusivity in enumerate((nu, nu, kappa)):
        _add_transport(state, channel, diffusivity, dy, dx, total)
    _add_buoyancy(state[2], total[1])
    source = fft.dctn(divergence(total), overwrite_x=True)
    pressure = fft.idctn(source * _inverse_laplacian(*source.shape), overwrite_x=True)
    _subtract_gradient(pressure, dy, dx, total[0], total[1])
    return total


def stable_step(state: NDArray, rayleigh: float) -> float:
    """Give a time step that is stable for advection, diffusion and buoyancy together.

    The three-stage scheme is stable inside the triangle with corners at -2.51 and +-1.73i. The
    step keeps a little inside it, at -2.4 and +-1.5i.
    """
    dy, dx = _spacing(state)
    advection = np.max(np.abs(state[0]) / dx + np.abs(state[1]) / dy)
    buoyancy = min(dy, dx) ** -0.5  # frequency of the whole temperature range across one cell
    diffusion = 4 * max(_diffusivities(rayleigh)) * (dx**-2 + dy**-2)
    return float(1 / ((advection + buoyancy) / 1.5 + diffusion / 2.4))


def at_rest(temperature: NDArray) -> NDArray:
    """Build the motionless state that has `temperature`, of shape (ny, nx)."""
    state = np.zeros((3, temperature.shape[0] + 2, temperature.shape[1] + 2))
    state[2, 1:-1, 1:-1] = temperature
    return state


def centred(state: NDArray) -> NDArray:
    """Give u, v and T at the cell centres, with shape (3, ny, nx)."""
    u, v, temperature = state
    u_centre, v_centre = 0.5 * (u[1:-1, :-2] + u[1:-1, 1:-1]), 0.5 * (v[:-2, 1:-1] + v[1:-1, 1:-1])
    return np.stack([u_centre, v_centre, temperature[1:-1, 1:-1]])
