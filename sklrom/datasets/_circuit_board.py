"""A design study of ten parameters: a circuit board that warms up."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.sparse.linalg import factorized
from scipy.stats import qmc
from sklearn.utils import Bunch

from sklrom._core.checks import check_integer
from sklrom._core.coordinates import make_queries
from sklrom.datasets._checks import check_count, check_shape, is_integer
from sklrom.datasets._splits import cell_centres

#: Each parameter's range, and whether it is sampled on a log scale.
_PARAMETERS = {
    "power_1": (1, 10, False),
    "power_2": (1, 5, False),
    "power_3": (0.2, 1, False),
    "power_4": (2, 8, False),
    "board_conductivity": (0.005, 0.05, True),
    "spreader_conductivity": (0.05, 2, True),
    "cooling": (0.3, 3, True),
    "air_speed": (0, 3, False),
    "ambient": (0, 0.5, False),
    "chip_4_x": (0.45, 0.55, False),
}
_LOW, _HIGH, _IS_LOG = (np.array(column) for column in zip(*_PARAMETERS.values(), strict=True))
_END, _STEPS_A_SNAPSHOT = 2.0, 4


def conduction_matrix(conductivity: NDArray[Any]) -> sparse.csc_array:
    """Finite volumes for ``-div(k grad u)`` on the unit square, with insulated edges."""
    (ny, nx), resistivity = conductivity.shape, 1 / conductivity.ravel()
    across = [sparse.eye_array(n - 1, n, k=1) - sparse.eye_array(n - 1, n) for n in (ny, nx)]
    jumps = sparse.vstack(
        [
            ny * sparse.kron(across[0], sparse.eye_array(nx)),
            nx * sparse.kron(sparse.eye_array(ny), across[1]),
        ]
    )
    # Each face has the harmonic mean of the conductivities beside it.
    faces = abs(jumps).sum(axis=1) / (abs(jumps) @ resistivity)
    return sparse.csc_array(jumps.T @ sparse.diags_array(faces) @ jumps)


def warm_up(losses: Any, heating: NDArray[Any], end: float, n_times: int) -> NDArray[Any]:
    """Solve ``u' = heating - losses @ u`` from zero by backward Euler, at even times to `end`."""
    step = end / (n_times * _STEPS_A_SNAPSHOT)
    advance = factorized(sparse.csc_array(sparse.eye_array(len(heating)) + step * losses))
    states, state = np.empty((n_times, len(heating))), np.zeros(len(heating))
    for count in range(n_times * _STEPS_A_SNAPSHOT):
        states[count // _STEPS_A_SNAPSHOT] = state = advance(state + step * heating)
    return states


def _solve(point: NDArray[Any], grid: tuple[Any, Any], n_times: int) -> NDArray[Any]:
    *powers, board, spreader, cooling, air_speed, ambient, place = point
    y, x = np.meshgrid(*grid, indexing="ij")
    chips = np.array([[0.25, 0.25], [0.75, 0.3], [0.3, 0.75], [place, 0.5]])[:, :, None, None]
    footprints = np.exp(-((x - chips[:, 0]) ** 2 + (y - chips[:, 1]) ** 2) / 0.008)
    is_spreader = (np.abs(x - 0.5) < 0.3) & (np.abs(y - 0.5) < 0.12)
    film = (cooling * (1 + air_speed**0.8 * (1.2 - x))).ravel()
    conductivity: Any = np.where(is_spreader, spreader, board)
    losses = conduction_matrix(conductivity) + sparse.diags_array(film)
    heating = 20 * np.tensordot(powers, footprints, 1).ravel() + film * ambient
    return warm_up(losses, heating, _END, n_times)


def _design(value: Any, name: str, seed: int) -> NDArray[Any]:
    """Give the points of one split: a Latin hypercube of `value` runs, or `value` itself."""
    if is_integer(value):
        count = check_count(value, name, int(name == "train_parameters"))
        shares = (
            qmc.LatinHypercube(len(_LOW), seed=seed).random(count) if count else np.empty((0, 10))
        )
        ratios = _HIGH / np.where(_IS_LOG, _LOW, 1)
        return np.where(_IS_LOG, _LOW * ratios**shares, _LOW + (_HIGH - _LOW) * shares)
    points = np.array(value, float)
    if points.ndim != 2 or points.shape[1] != len(_LOW):
        raise ValueError(
            f"{name} has shape {points.shape}. Pass a number of runs, or a row for each run of "
            f"{', '.join(_PARAMETERS)}."
        )
    if not (
        np.isfinite(points).all() and (points[:, _IS_LOG] > 0).all() and (points[:, 7] >= 0).all()
    ):
        raise ValueError(
            f"{name} is out of range. Pass finite values, with positive conductivities and "
            "cooling, and an air speed that is not negative."
        )
    return points


def make_circuit_board(
    *,
    shape: tuple[int, int] = (32, 32),
    n_times: int = 40,
    train_parameters: int | ArrayLike = 40,
    val_parameters: int | ArrayLike = 10,
    test_parameters: int | ArrayLike = 30,
    random_state: int = 0,
) -> Bunch:
    """Make a design study of ten parameters: the temperature of a circuit board as it warms up.

    Four chips heat a board with a heat spreader, and a stream of air cools it. A run takes some
    milliseconds.

    Parameters
    ----------
    shape : (ny, nx), default=(32, 32)
    n_times : int, default=40
        Number of even times in (0, 2] in every run.
    train_parameters, val_parameters, test_parameters : int, or array-like of shape (n_runs, 10)
        A number of runs to draw by a Latin hypercube, by default 40, 10 and 30; or the runs
        themselves.
    random_state : int, default=0
        Seeds the training runs. The next two integers seed the test and validation runs.

    Returns
    -------
    data : sklearn.utils.Bunch
        X_train, X_val, X_test : float64 ndarray of shape (n_samples, 11)
            Time and the parameters, run by run with time ascending.
        y_train, y_val, y_test : float64 ndarray of shape (n_samples, 1, ny, nx)
            The temperature.
        parameter_names : tuple of str
            The names of the columns after the time.
        parameter_bounds : ndarray of shape (10, 2)
            The box from which runs are drawn.
        log_scale : ndarray of bool, of shape (10,)
            Which parameters are drawn evenly in their logarithm.
        grid : tuple of ndarrays of shapes (ny,) and (nx,)
            The coordinates ``(y, x)`` of the cell centres.
        channel_names : tuple of str
            ``("T",)``.

    Examples
    --------
    >>> data = make_circuit_board(train_parameters=5, val_parameters=0, test_parameters=0)
    >>> data.X_train.shape, data.y_train.shape
    ((200, 11), (200, 1, 32, 32))
    """
    (ny, nx), n_times = check_shape(shape), check_count(n_times, "n_times", 2)
    seed, grid = (
        check_integer("random_state", random_state, 0),
        (cell_centres(ny, 1), cell_centres(nx, 1)),
    )
    data = Bunch(grid=grid, channel_names=("T",), parameter_names=tuple(_PARAMETERS))
    data.update(parameter_bounds=np.c_[_LOW, _HIGH], log_scale=_IS_LOG.copy())
    times = _END * np.arange(1, n_times + 1) / n_times
    splits = {"train": train_parameters, "test": test_parameters, "val": val_parameters}
    for offset, (split, value) in enumerate(splits.items()):
        points = _design(value, f"{split}_parameters", seed + offset)
        data[f"X_{split}"] = make_queries(times, points) if len(points) else np.empty((0, 11))
        runs = [_solve(point, grid, n_times) for point in points]
        data[f"y_{split}"] = np.reshape(runs, (-1, 1, ny, nx))
    return data
