"""A finite-element sweep of many small runs: heat that a flow carries across a plate."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.stats import qmc
from sklearn.utils import Bunch

from sklrom import stack_trajectories

#: The least and the greatest diffusivity and speed.
BOX = (0.02, 0.2), (0.1, 1.0)


def _line_matrices(n_nodes):
    """The mass, stiffness and advection matrices of linear elements on [0, 1]."""
    h, ends = 1 / (n_nodes - 1), np.r_[1.0, np.zeros(n_nodes - 2), 1.0]

    def bands(lower, middle, upper):
        return sparse.diags([lower, middle, upper], [-1, 0, 1], (n_nodes, n_nodes))

    return (
        bands(h / 6, (2 - ends) * h / 3, h / 6),
        bands(-1 / h, (2 - ends) / h, -1 / h),
        bands(-0.5, np.sign(np.arange(n_nodes) - 0.5) * ends / 2, 0.5),
    )


def solve(diffusivity, speed, n_times=100, n_nodes=21):
    """Solve ``u_t + v u_x = k (u_xx + u_yy) + f`` on the unit square to t = 2, from rest.

    The elements are bilinear, and the steps backward Euler. The source `f` is a spot near the
    inflow, which is held at zero. Gives the times, and a row of nodal values for each.
    """
    mass, stiffness, advection = _line_matrices(n_nodes)
    x, y = np.meshgrid(*[np.linspace(0, 1, n_nodes)] * 2, indexing="ij")
    dt, is_free = 2 / n_times, x.ravel() > 0
    whole = sparse.kron(mass, mass, "csr")
    spread = sparse.kron(stiffness, mass) + sparse.kron(mass, stiffness)
    system = whole + dt * (diffusivity * spread + speed * sparse.kron(advection, mass))
    factor = splu(system.tocsr()[is_free][:, is_free].tocsc())
    source = 10 * np.exp(-((x - 0.25) ** 2 + (y - 0.4) ** 2) / 0.02).ravel()
    u = np.zeros((n_times + 1, n_nodes**2))
    for step in range(n_times):
        u[step + 1, is_free] = factor.solve((whole @ (u[step] + dt * source))[is_free])
    return dt * np.arange(1, n_times + 1), u[1:]


def make_heated_plate(n_runs=80, n_times=100, n_nodes=21):
    """Training runs from a Latin hypercube, and whole runs to validate and to test on."""
    data = Bunch()
    for seed, (name, count) in enumerate({"train": n_runs, "val": 6, "test": 6}.items()):
        shares = qmc.LatinHypercube(2, seed=seed).random(count)
        points = qmc.scale(shares if name == "train" else 0.1 + 0.8 * shares, *BOX)
        runs = [solve(*point, n_times, n_nodes) for point in points]
        X, y = stack_trajectories(runs[0][0], points, [fields for _, fields in runs])
        data[f"X_{name}"], data[f"y_{name}"] = X, y
    return data
