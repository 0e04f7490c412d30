"""Runs with inputs: a reactor and a chain of our own, and three sets of other people's data."""

import numpy as np
from scipy.integrate import solve_ivp
from sklearn.utils import Bunch


def reactor(times, diffusivity, signals, n_points=64):
    """A substance that is carried, spreads and reacts: ``u_t + a u_x = d u_xx + u - u^3 + b s(x)``.

    `signals` gives the speed `a` and the strength `b` of a source. The ends are held at zero.
    """
    x, h = np.linspace(0, 1, n_points + 2, retstep=True)
    source = 4 * np.exp(-(((x[1:-1] - 0.3) / 0.1) ** 2))

    def rate(t, u):
        (speed, strength), padded = signals(t), np.r_[0, u, 0]
        carried = speed * (padded[2:] - padded[:-2]) / (2 * h)
        return diffusivity * np.diff(padded, 2) / h**2 - carried + u - u**3 + strength * source

    options = {"t_eval": times, "rtol": 1e-7, "atol": 1e-9, "lband": 1, "uband": 1}
    return solve_ivp(rate, (0, times[-1]), np.zeros(n_points), "LSODA", **options).y.T


def solve_reactors(times, diffusivities, generator, n_points=64):
    """Give a run for each diffusivity, with its own random inputs."""
    inputs, fields = [], []
    for diffusivity in diffusivities:
        rates, phases = generator.uniform(0.3, 3, (2, 4)), generator.uniform(0, 7, (2, 4))

        def signals(t, rates=rates, phases=phases):
            return np.tanh(np.sin(rates * t + phases).sum(axis=1) / 2) * [0.3, 1] + [0.3, 0]

        inputs.append([signals(t) for t in times])
        fields.append(reactor(times, diffusivity, signals, n_points))
    arrays = {"inputs": np.array(inputs), "fields": np.array(fields)}
    return Bunch(times=times, parameters=diffusivities, **arrays)


def make_reactor(tiny=False):
    """Ten runs to train on, two to validate and three to test."""
    generator, times = np.random.default_rng(0), np.linspace(0, 20, 201 if tiny else 401)
    diffusivities = np.r_[np.tile(np.linspace(0.02, 0.06, 5), 2), 0.025, 0.045, 0.027, 0.036, 0.055]
    runs = solve_reactors(times, diffusivities, generator, 16 if tiny else 64)
    return Bunch(rank=8, splits=[(range(10), range(10, 12), range(12, 15))], **runs)


def make_chain(n_runs, n_steps, seed=0):
    """Eight cells that exchange, carry and lose a substance, with an input that feeds the second.

    The two parameters are the rates of exchange and of loss. All runs are stepped at once.
    """
    generator, times = np.random.default_rng(seed), 0.1 * np.arange(n_steps)
    parameters = generator.uniform(1, 2, (n_runs, 2))
    rates, phases = (
        generator.uniform(0.3, 3, (n_runs, 1, 4)),
        generator.uniform(0, 7, (n_runs, 1, 4)),
    )
    inputs = np.tanh(np.sin(rates * times[:, None] + phases).sum(axis=2, keepdims=True) / 2)
    fields, (exchange, loss) = np.zeros((n_runs, n_steps, 8)), parameters.T[:, :, None]
    for step in range(1, n_steps):
        u, feed = fields[:, step - 1], (inputs[:, step - 1] + inputs[:, step]) * np.eye(8)[1]
        for _ in range(4):
            padded = np.pad(u, [(0, 0), (1, 1)])
            carried = u * (padded[:, 2:] - padded[:, :-2])
            u = u + 0.025 * (2 * exchange * np.diff(padded, 2) - carried - loss * u**3 + feed)
        fields[:, step] = u
    return Bunch(times=times, parameters=parameters, inputs=inputs, fields=fields)


def load_cavity(folder):
    """A cavity at Re 400 whose lid changes speed, from OpenFOAM's icoFoam."""
    data = np.load(folder / "cavity" / "driven_lid.npz")
    arrays = {
        "inputs": data["lid"][:, :, None],
        "fields": data["U"].reshape(*data["lid"].shape, -1),
    }
    splits = [(range(5), [5], range(6, 9))]
    return Bunch(times=data["t"], parameters=None, rank=24, splits=splits, **arrays)


def load_ansys(folder):
    """One output and two inputs in three scenarios, from github.com/ansys/example-data."""
    data = np.load(folder / "ansys" / "dynamic.npz")
    arrays = {"inputs": data["inputs"], "fields": data["output"][:, :, None]}
    splits = [([other for other in range(3) if other != run], [], [run]) for run in range(3)]
    return Bunch(times=data["t"], parameters=None, rank=None, splits=splits, **arrays)


def load_wake(folder):
    """A wake from nine initial states, from github.com/haller-group/SSMLearn."""
    data = np.load(folder / "ssmlearn" / "wake.npz")
    arrays = {"inputs": data["a"][:, :, :0], "fields": data["a"]}
    splits = [(range(8), [], [8])]
    return Bunch(times=data["t"][0], parameters=None, rank=None, splits=splits, **arrays)
