"""Burgers' equation with a source, whose two parameters move a shock.

The equation is that of K. Lee and K. Carlberg, J. Comput. Phys. 404 (2020) 108973. The grid and the
runs follow other descriptions of it, so errors here do not compare with that paper's.
"""

import itertools

import numpy as np
from sklearn.utils import Bunch

from sklrom import stack_trajectories

VALIDATION = [(4.4, 0.029), (4.6, 0.016), (4.9, 0.0245), (5.42, 0.0195)]
TEST = [(4.3, 0.021), (5.15, 0.0285)]


def solve(parameters, n_times=500, n_cells=256):
    """Solve ``u_t + (u^2 / 2)_x = 0.02 exp(b x)`` on [0, 100] to t = 35, from 1, with inflow `a`.

    Steps are backward Euler on upwind cells. Gives the times, and a run for each row (a, b).
    """
    a, b = np.transpose(parameters)
    dt, dx = 35 / n_times, 100 / n_cells
    gains = dt * 0.02 * np.exp(np.outer(dx * (np.arange(n_cells) + 0.5), b))
    u, c = np.ones((n_times + 1, n_cells + 1, len(a))), dt / dx / 2
    u[:, 0] = a
    # A value needs those before it and left of it, so a whole diagonal is solved at once.
    for diagonal in range(n_times + n_cells - 1):
        cells = np.arange(max(0, diagonal - n_times + 1), min(n_cells, diagonal + 1))
        steps = diagonal - cells
        known = u[steps, cells + 1] + gains[cells] + c * u[steps + 1, cells] ** 2
        u[steps + 1, cells + 1] = (np.sqrt(1 + 4 * c * known) - 1) / (2 * c)
    return dt * np.arange(1, n_times + 1), u[1:, 1:].transpose(2, 0, 1)


def make_burgers_with_source(runs=(10, 8), n_times=500, n_cells=256):
    """Training runs on a grid of that shape, and whole runs to validate and to test on."""
    axes = np.linspace(4.25, 5.5, runs[0]), np.linspace(0.015, 0.03, runs[1])
    splits = {"train": list(itertools.product(*axes)), "val": VALIDATION, "test": TEST}
    data = Bunch()
    for name, points in splits.items():
        times, fields = solve(points, n_times, n_cells)
        data[f"X_{name}"], data[f"y_{name}"] = stack_trajectories(times, points, fields)
    return data
