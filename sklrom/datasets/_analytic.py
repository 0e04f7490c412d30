"""The two one-dimensional cases, which have closed forms."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import expit
from sklearn.utils import Bunch

from sklrom.datasets._checks import check_count
from sklrom.datasets._docs import with_shared_docs
from sklrom.datasets._splits import Case, Run, assemble, plan_runs

# The training runs, the test runs and the quoted time are the paper's.
BURGERS = Case(
    meaning="the Reynolds number",
    sign="positive",
    train=np.linspace(100, 800, 10),
    val=(140.0, 370.0, 530.0, 760.0),
    test=(290.8, 646.0),
    window=(0.0, 2.0),
    quoted_times=(1.85,),
)
# So few runs that their pulses end up more than a width apart.
TRANSPORT = Case(
    meaning="m",
    sign="non-negative",
    train=np.arange(6) / 5,
    val=(0.13, 0.5, 0.88),
    test=(0.31, 0.72),
    window=(0.0, 1.0),
    n_test_times=20,
)


def burgers_solution(x: NDArray, t: NDArray, reynolds: float) -> NDArray:
    """Evaluate the exact solution of Burgers' equation; `x` and `t` broadcast."""
    # The two exponentials overflow separately at large Re, so only their logarithms are formed.
    exponent = 0.5 * np.log1p(t) + reynolds * (x**2 / (4 * t + 4) - 1 / 16)
    return x / (t + 1) * expit(-exponent)


def transport_solution(x: NDArray, t: NDArray, m: float) -> NDArray:
    """Evaluate the travelling pulse; `x` and `t` broadcast."""
    centre = 0.1 + (0.35 + 0.45 * m**1.5) * t + 0.03 * np.sin(2 * np.pi * t)
    return np.exp(-0.3 * m * t - ((x - centre) / (0.02 + 0.01 * m)) ** 2)


def _sample(
    case: Case, runs: list[Run], solution: Callable[[NDArray, NDArray, float], NDArray], x: NDArray
) -> Bunch:
    fields = (solution(x, run.times[:, None], run.parameter) for run in runs)
    data = assemble(case, runs, enumerate(fields), snapshot_shape=x.shape, dtype=np.float64)
    data.update(grid=(x,), channel_names=("u",))
    return data


@with_shared_docs
def make_burgers(
    *,
    n_points: int = 128,
    n_times: int = 101,
    train_parameters: ArrayLike | None = None,
    val_parameters: ArrayLike | None = None,
    test_parameters: ArrayLike | None = None,
    random_state: int | np.random.RandomState | None = 0,
) -> Bunch:
    """Make snapshots of a viscous Burgers shock, with the Reynolds number as parameter.

    The field is an exact solution of ``u_t + u u_x = u_xx / Re`` for x and t in [0, 2]. This is
    the first benchmark of Duan and Hesthaven, J. Comput. Phys. 497 (2024) 112621.

    Parameters
    ----------
    n_points : int, default=128
        Number of uniform grid points, both ends included.
    n_times : int, default=101
        Number of uniform times in [0, 2] in each training run.
    train_parameters : array-like of shape (n_train_runs,), default=None
        Reynolds numbers of the training runs. None means 10 uniform values from 100 to 800.
    val_parameters : array-like of shape (n_val_runs,), default=None
        Reynolds numbers of the validation runs, each sampled at 20 random times. None means 140,
        370, 530 and 760. May be empty.
    test_parameters : array-like of shape (n_test_runs,), default=None
        Reynolds numbers of the test runs, each sampled at 10 random times and at 1.85. None means
        290.8 and 646. May be empty.
    {random_state}

    Returns
    -------
    data : sklearn.utils.Bunch
        X_train, X_val, X_test : float64 ndarray of shape (n_samples, 2)
            Time and Reynolds number, run by run with time ascending.
        {line_fields}

    Examples
    --------
    >>> from sklrom.datasets import make_burgers
    >>> data = make_burgers()
    >>> data.X_train.shape, data.y_train.shape
    ((1010, 2), (1010, 128))
    """
    x = np.linspace(0.0, 2.0, check_count(n_points, "n_points", 2))
    runs = plan_runs(
        BURGERS, n_times, train_parameters, val_parameters, test_parameters, random_state
    )
    return _sample(BURGERS, runs, burgers_solution, x)


@with_shared_docs
def make_transport(
    *,
    n_points: int = 256,
    n_times: int = 101,
    train_parameters: ArrayLike | None = None,
    val_parameters: ArrayLike | None = None,
    test_parameters: ArrayLike | None = None,
    random_state: int | np.random.RandomState | None = 0,
) -> Bunch:
    """Make snapshots of a narrow pulse whose speed, width and decay depend on a parameter m.

    For x and t in [0, 1], the field is ``exp(-0.3 m t - ((x - c) / (0.02 + 0.01 m))**2)`` with
    centre ``c = 0.1 + (0.35 + 0.45 m**1.5) t + 0.03 sin(2 pi t)``. The pulses of neighbouring
    training runs drift apart, so a blend of two stored fields shows two pulses instead of one.

    Parameters
    ----------
    n_points : int, default=256
        Number of uniform grid points, both ends included.
    n_times : int, default=101
        Number of uniform times in [0, 1] in each training run.
    train_parameters : array-like of shape (n_train_runs,), default=None
        Values of m, none negative, for the training runs. None means 0, 0.2, ..., 1.
    val_parameters : array-like of shape (n_val_runs,), default=None
        Values of m for the validation runs, each sampled at 20 random times. None means 0.13, 0.5
        and 0.88. May be empty.
    test_parameters : array-like of shape (n_test_runs,), default=None
        Values of m for the test runs, each sampled at 20 random times. None means 0.31 and 0.72.
        May be empty.
    {random_state}

    Returns
    -------
    data : sklearn.utils.Bunch
        X_train, X_val, X_test : float64 ndarray of shape (n_samples, 2)
            Time and m, run by run with time ascending.
        {line_fields}

    Examples
    --------
    >>> from sklrom.datasets import make_transport
    >>> make_transport(n_points=64, n_times=11).y_train.shape
    (66, 64)
    """
    x = np.linspace(0.0, 1.0, check_count(n_points, "n_points", 2))
    runs = plan_runs(
        TRANSPORT, n_times, train_parameters, val_parameters, test_parameters, random_state
    )
    return _sample(TRANSPORT, runs, transport_solution, x)
