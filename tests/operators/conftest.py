"""Small systems whose exact solutions are known."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.signal import lfilter
from sklearn.utils import Bunch

from sklrom import stack_trajectories


@pytest.fixture(scope="session")
def lags():
    """Two first-order lags of a random input, in seven runs. Their map is linear."""
    times, inputs = np.arange(80.0), np.random.default_rng(0).uniform(0, 1, (7, 80))
    states = np.stack([lfilter([0, 1 - pole], [1, -pole], inputs) for pole in (0.9, 0.5)], axis=-1)
    X, y = stack_trajectories(times, None, states[:6], inputs[:6])
    unseen = stack_trajectories(times, None, states[6:], inputs[6:])
    return Bunch(times=times, inputs=inputs, states=states, X=X, y=y, unseen=unseen)


@pytest.fixture(scope="session")
def pendulums():
    """Gives `X` and `y` of forced pendulums, whose map no polynomial is."""

    def solve(seeds, end=15.0, push=0.5, angle=0.0):
        times, forces, states = np.linspace(0, end, int(8 * end) + 1), [], []
        for seed in seeds:
            rates, phases = np.random.default_rng(seed).uniform([[0.3], [0]], [[2], [7]], (2, 3))

            def force(t, rates=rates, phases=phases):
                return push * np.tanh(np.sin(np.multiply.outer(t, rates) + phases).sum(axis=-1))

            def rate(t, y, force=force):
                return [y[1], force(t) - 0.3 * y[1] - np.sin(y[0])]

            forces.append(force(times))
            states.append(solve_ivp(rate, (0, end), [angle, 0], t_eval=times, rtol=1e-8).y.T)
        return stack_trajectories(times, None, states, forces)

    return solve
