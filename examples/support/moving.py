"""Closed-form cases in which a feature moves with the parameters, beside `make_transport`."""

import itertools

import numpy as np
from sklearn.utils import Bunch

from sklrom import make_queries

LINE = np.linspace(0, 1, 256)
PLANE = np.linspace(0, 1, 48)


def _sample(field, n_times, train, val, test):
    generator, data = np.random.default_rng(0), Bunch()
    for name, parameters in (("train", train), ("val", val), ("test", test)):
        times = np.linspace(0, 1, n_times) if name == "train" else generator.uniform(0, 1, 20)
        data[f"X_{name}"] = X = make_queries(np.sort(times), parameters)
        data[f"y_{name}"] = np.array([field(*row) for row in X], np.float32)
    return data


def make_step():
    """A front whose speed is the parameter."""

    def field(t, m):
        return 0.5 * (1 - np.tanh((LINE - 0.1 - (0.3 + 0.5 * m) * t) / 0.008))

    return _sample(field, 101, np.linspace(0, 1, 6), [0.13, 0.5, 0.88], [0.31, 0.72])


def make_blob():
    """A blob in a square, whose two velocity components are the parameters."""

    def field(t, a, b):
        x, y = PLANE - 0.15 - (0.1 + 0.6 * a) * t, PLANE - 0.15 - (0.1 + 0.6 * b) * t
        return np.exp(-(x**2 + y[:, None] ** 2) / 0.06**2)[None]

    train = list(itertools.product(np.linspace(0, 1, 5), repeat=2))
    val = [[0.15, 0.6], [0.62, 0.88], [0.85, 0.35]]
    return _sample(field, 31, train, val, [[0.37, 0.63], [0.66, 0.13], [0.88, 0.6]])


def make_oscillation():
    """A jet that sways and pulses for 3.7 periods, about a place that the parameter sets."""

    def field(t, m):
        phase = 2 * np.pi * 3.7 * t
        centre = 0.25 + 0.5 * m + 0.12 * np.sin(phase)
        return np.exp(-(((LINE - centre) / (0.03 * (1 + 0.3 * np.cos(phase)))) ** 2))

    return _sample(field, 101, np.linspace(0, 1, 6), [0.13, 0.5, 0.88], [0.31, 0.72])
