"""Design studies. Each draws its training runs by a Latin hypercube, and 30 more to test on."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import spsolve
from scipy.stats import qmc
from sklearn.utils import Bunch

from sklrom import stack_trajectories
from sklrom.datasets import make_circuit_board
from sklrom.datasets._circuit_board import conduction_matrix, warm_up


def _block_system(conductivities, n=30):
    """Nine squares of their own conductivity, heated at one edge and held at zero at the other."""
    k = np.reshape(conductivities, (3, 3)).repeat(n // 3, axis=0).repeat(n // 3, axis=1)
    held, heating = np.zeros((2, n, n))
    held[-1], heating[0] = 2 * n**2 * k[-1], n
    return conduction_matrix(k) + sparse.diags_array(held.ravel()), heating.ravel()


def steady_block(times, *conductivities):
    """The block's steady temperature."""
    return spsolve(*_block_system(conductivities)).reshape(1, 1, 30, 30)


def block(times, *conductivities):
    """The block's temperature as it warms up."""
    return warm_up(*_block_system(conductivities), times[-1], len(times)).reshape(-1, 1, 30, 30)


def plume(times, x0, y0, speed, angle, diffusivity, decay, strength, n=48):
    """A steady source in a wind, solved mode by mode on a periodic square twice as wide."""
    x = (np.arange(n) + 0.5) / n
    source = strength * np.outer(*(np.exp(-((x - at) ** 2) / 0.004) for at in (y0, x0)))
    ky, kx = np.meshgrid(*[2 * np.pi * fft.fftfreq(2 * n, 1 / n)] * 2, indexing="ij")
    rates = (
        decay
        + diffusivity * (kx**2 + ky**2)
        + 1j * speed * (kx * np.cos(angle) + ky * np.sin(angle))
    )
    modes = (
        fft.fft2(source, (2 * n, 2 * n)) * (1 - np.exp(-np.multiply.outer(times, rates))) / rates
    )
    return fft.ifft2(modes).real[:, None, :n, :n].clip(0)


def bubble(times, x0, radius, speed, n=48):
    """The volume fraction of a bubble that rises."""
    x = np.linspace(0, 1, n)
    heights = x[:, None] - (0.2 + speed * times)[:, None, None, None]
    return (1 - np.tanh((np.hypot(x - x0, heights) - radius) / 0.015)) / 2


class Study(NamedTuple):
    """A solver of (times, *parameters), its box, the axes drawn on a log scale, and its bounds."""

    solve: Callable
    times: np.ndarray
    box: list
    log_axes: tuple = ()
    bounds: tuple = (0, None)

    def draw(self, count, seed):
        """A Latin hypercube of `count` points."""
        box, is_log = np.array(self.box, float), np.isin(np.arange(len(self.box)), self.log_axes)
        box[is_log] = np.log(box[is_log])
        points = qmc.scale(qmc.LatinHypercube(len(box), seed=seed).random(count), *box.T)
        return np.where(is_log, np.exp(points), points), is_log


_PLUME_BOX = [(0.15, 0.35), (0.35, 0.65), (0.3, 1), (-0.5, 0.5), (0.002, 0.02), (0.1, 2), (1, 5)]
STUDIES = {
    "steady_block": Study(steady_block, np.zeros(1), [(0.2, 5)] * 9, tuple(range(9))),
    "block": Study(block, np.linspace(0.025, 1, 40), [(0.2, 5)] * 9, tuple(range(9))),
    "plume": Study(plume, np.linspace(0.02, 0.6, 30), _PLUME_BOX, (4,)),
    "bubble": Study(
        bubble, np.linspace(0, 1, 31), [(0.3, 0.7), (0.08, 0.16), (0.3, 0.6)], (), (0, 1)
    ),
}


def make_study(name, n_runs, seed=0, n_test_runs=30):
    """The runs of "board" or of one of `STUDIES`, with the field's `bounds`."""
    if name == "board":
        sizes = {"train_parameters": n_runs, "val_parameters": 0, "test_parameters": n_test_runs}
        return Bunch(**make_circuit_board(**sizes, random_state=seed), bounds=(0, None))
    study = STUDIES[name]
    data = Bunch(bounds=study.bounds)
    for offset, (split, count) in enumerate({"train": n_runs, "test": n_test_runs}.items()):
        points, data.log_scale = study.draw(count, seed + offset)
        runs = [study.solve(study.times, *point) for point in points]
        data[f"X_{split}"], data[f"y_{split}"] = stack_trajectories(study.times, points, runs)
    return data


def run_errors(data, predicted):
    """The norm of the error over that of the truth, for each test run."""
    n_runs = len(np.unique(data.X_test[:, 1:], axis=0))
    truth, predicted = (np.reshape(part, (n_runs, -1)) for part in (data.y_test, predicted))
    return np.linalg.norm(predicted - truth, axis=1) / np.linalg.norm(truth, axis=1)
