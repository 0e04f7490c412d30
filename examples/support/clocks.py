"""Cases whose runs keep different clocks. Unseen runs go on past the training window."""

import numpy as np
from scipy import linalg, sparse
from scipy.integrate import solve_ivp
from sklearn.utils import Bunch

from sklrom import datasets, stack_trajectories


def sample(solve, times, n_trained, train, val, test):
    """Solve every run, and keep the first `n_trained` snapshots of those to train on."""
    data = Bunch()
    for name, points in (("train", train), ("val", val), ("test", test)):
        kept = times[:n_trained] if name == "train" else times
        runs = [solve(kept, *np.ravel(point)) for point in points]
        data[f"X_{name}"], data[f"y_{name}"] = stack_trajectories(kept, points, runs)
    return data


def make_wake(tiny=False):
    """`make_cylinder_wake`, with its unseen runs at every step of twice the window."""
    unused = {"val_parameters": [], "test_parameters": [], "verbose": False}
    if tiny:
        train, unseen = [80, 90, 100, 110], {"val_parameters": [], "test_parameters": [95]}
        return datasets.make_cylinder_wake(shape=(8, 20), train_parameters=train, **unused | unseen)
    return datasets.make_cylinder_wake(verbose=False)


def fitzhugh_nagumo(times, c, n_points=128, e=0.015):
    """Pulses that run along a nerve, at a period that is not monotone in the stimulus `c`."""
    h = 1 / (n_points - 1)
    second = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n_points, n_points)).tolil()
    second[0, 1] = second[-1, -2] = 2
    second, one = second.tocsr() / h**2, sparse.identity(n_points)

    def rate(t, state):
        v, w = state.reshape(2, -1)
        spread = second @ v
        spread[0] += 2 / h * 5e4 * t**3 * np.exp(-15 * t)
        return np.r_[e * spread + (v * (v - 0.1) * (1 - v) - w + c) / e, 0.5 * v - 2 * w + c]

    pattern = sparse.bmat([[second, one], [one, one]])
    options = {"t_eval": times, "jac_sparsity": pattern, "rtol": 1e-7, "atol": 1e-9}
    return solve_ivp(rate, (0, times[-1]), np.zeros(2 * n_points), "BDF", **options).y.T


def make_fitzhugh_nagumo(tiny=False):
    """About three periods to train on, after a start from rest."""

    def solve(times, c):
        return fitzhugh_nagumo(times, c, n_points=24 if tiny else 128)

    train = np.linspace(0.05, 0.08, 6)
    return sample(solve, np.linspace(0, 12, 601), 400, train, [0.065, 0.077], [0.059, 0.071])


def loaded_bar(times, load, n_masses=60, damping=0.004):
    """The lowest five modes of a bar, fixed at one end, with a mass at 0.4 of its length."""
    x = np.arange(1, n_masses + 1) / n_masses
    masses = np.full(n_masses, 1 / n_masses)
    masses[round(0.4 * n_masses) - 1] += load
    stiffness = n_masses * (2 * np.eye(n_masses) - np.eye(n_masses, k=1) - np.eye(n_masses, k=-1))
    stiffness[-1, -1] /= 2
    squares, shapes = linalg.eigh(stiffness, np.diag(masses), subset_by_index=(0, 4))
    angles = np.outer(times, np.sqrt(squares))
    swing = np.exp(-damping * angles) * np.cos(np.sqrt(1 - damping**2) * angles)
    return swing * (shapes.T @ (masses * np.exp(-(((x - 0.8) / 0.2) ** 2)))) @ shapes.T


def make_loaded_bar(tiny=False):
    """Five frequencies, each of which moves with the load in its own way."""
    times, train = np.linspace(0, 60, 301 if tiny else 1201), np.linspace(0.1, 0.6, 6)
    return sample(loaded_bar, times, 2 * len(times) // 3, train, [0.16, 0.35, 0.54], [0.25, 0.47])
