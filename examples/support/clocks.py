"""Cases whose runs keep different clocks. Unseen runs go on past the training window."""

import numpy as np
from scipy import linalg, sparse
from scipy.integrate import solve_ivp
from scipy.stats import qmc
from sklearn.utils import Bunch

from sklrom import datasets, stack_trajectories


def sample(solve, times, n_trained, train, test):
    """Solve every run, and keep the first `n_trained` snapshots of those to train on."""
    data = Bunch()
    for name, points in (("train", train), ("test", test)):
        kept = times[:n_trained] if name == "train" else times
        runs = [solve(kept, *np.ravel(point)) for point in points]
        data[f"X_{name}"], data[f"y_{name}"] = stack_trajectories(kept, points, runs)
    return data


def _from_training_runs(make, n_trained, test, **options):
    """Use a data set's maker for whole runs, at the times of its training runs."""
    unused = {"val_parameters": [], "test_parameters": []}
    train, unseen = (
        make(**options, **unused),
        make(**options | {"train_parameters": test}, **unused),
    )
    early = train.X_train[:, 0] < np.unique(train.X_train[:, 0])[n_trained - 1] + 1e-9
    X, y = train.X_train[early], train.y_train[early]
    return Bunch(X_train=X, y_train=y, X_test=unseen.X_train, y_test=unseen.y_train)


def make_wake(tiny=False):
    """`make_cylinder_wake`, or four coarse runs of it."""
    options = {"shape": (8, 20), "train_parameters": [80, 95, 110, 125], "test_parameters": [100]}
    return datasets.make_cylinder_wake(val_parameters=[], verbose=False, **options if tiny else {})


def make_burgers(tiny=False):
    """`make_burgers`, with its last quarter left to forecast."""
    return _from_training_runs(
        datasets.make_burgers, 76, [290.8, 646], n_points=32 if tiny else 128
    )


def make_transport(tiny=False):
    """`make_transport`, whose slow runs never reach the places of its fast ones."""
    return datasets.make_transport(n_points=64 if tiny else 256)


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
    return sample(solve, np.linspace(0, 12, 601), 400, train, [0.059, 0.071])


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
    return sample(loaded_bar, times, 2 * len(times) // 3, train, [0.25, 0.47])


def _integrate(rate, start, times, **options):
    tolerances = {"rtol": 1e-8, "atol": 1e-10}
    return solve_ivp(rate, (0, times[-1]), start, t_eval=times, **tolerances, **options).y.T


def _two_parameters(solve, times, lowest, highest, gridded):
    """Sixteen runs to train on, over the first two thirds of `times`, and five random others."""
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 4)] * 2), axis=-1).reshape(-1, 2)
    train = grid if gridded else qmc.Sobol(2, seed=0).random(16)
    test = np.random.default_rng(0).uniform(0.15, 0.85, (5, 2))
    points = (qmc.scale(part, lowest, highest) for part in (train, test))
    return sample(solve, times, 2 * len(times) // 3, *points)


def make_van_der_pol(tiny=False):
    """A relaxation oscillator, at scattered values of its damping and stiffness."""

    def solve(times, damping, stiffness):
        def rate(_, y):
            return [y[1], damping * (1 - y[0] ** 2) * y[1] - stiffness * y[0]]

        return _integrate(rate, [0.5, 0], times, method="LSODA")

    return _two_parameters(solve, np.linspace(0, 75, 751), [1, 0.8], [3, 1.4], gridded=False)


def make_brusselator(tiny=False):
    """Chemical waves in a tube whose ends are held at rest, on a grid of two feed rates."""
    x = np.linspace(0, 1, 10 if tiny else 42)[1:-1]

    def solve(times, a, b):
        def rate(_, y):
            u, v = y.reshape(2, -1)
            spread = [np.diff(np.r_[end, w, end], 2) / x[0] ** 2 for w, end in ((u, a), (v, b / a))]
            return np.r_[a - (b + 1) * u + u * u * v, b * u - u * u * v] + np.ravel(spread) / 100

        return _integrate(rate, np.r_[a + 0.5 * np.sin(np.pi * x), b / a + 0 * x], times)

    return _two_parameters(solve, np.linspace(0, 75, 451), [0.9, 2.7], [1.1, 3.2], gridded=True)


def make_pendulum(tiny=False):
    """A damped pendulum, whose frequency rises as its swing dies away."""

    def solve(times, angle, friction):
        return _integrate(lambda _, y: [y[1], -np.sin(y[0]) - friction * y[1]], [angle, 0], times)

    return _two_parameters(solve, np.linspace(0, 90, 451), [1, 0.02], [2.4, 0.06], gridded=True)


def make_soliton(tiny=False):
    """A Korteweg-de Vries soliton that circles a ring. The taller it is, the faster it goes."""
    x = np.linspace(0, 20, 32 if tiny else 128, endpoint=False)

    def solve(times, speed):
        return speed / 2 / np.cosh(speed**0.5 / 2 * ((x - speed * times[:, None]) % 20 - 10)) ** 2

    return sample(solve, np.linspace(0, 36, 451), 300, np.linspace(3, 6, 6), [3.4, 4.5, 5.7])
