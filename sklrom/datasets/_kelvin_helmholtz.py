"""The Kelvin-Helmholtz case: a dense band of gas sliding through a lighter one."""

import os
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils import Bunch

from sklrom.datasets._checks import check_shape
from sklrom.datasets._docs import with_shared_docs
from sklrom.datasets._runner import Solver, solve_runs
from sklrom.datasets._splits import Case, cell_centres, plan_runs
from sklrom.datasets._stepping import march

# The runs, the window and the quoted times are the paper's.
CASE = Case(
    meaning="omega",
    train=[k / 100 for k in range(-10, 11) if k not in (-4, -3, 5, 8)],
    val=(-0.03, 0.08),
    test=(-0.04, 0.05),
    window=(0.01, 1.0),
    quoted_times=(0.568, 0.933),
)


def simulate(omega: float, times: NDArray, shape: tuple[int, int]) -> NDArray:
    """Solve one run, giving float32 snapshots of shape (n_times, 4, ny, nx)."""
    from sklrom.datasets import _euler  # imports numba

    y, x = cell_centres(shape[0], 1.0)[:, None], cell_centres(shape[1], 1.0)
    # Decided in integers, so that rounding cannot treat the two edges of the band differently.
    in_band = 2 * np.abs(2 * np.arange(shape[0])[:, None] + 1 - shape[0]) < shape[0]
    near_edges = np.exp(-(((y - 0.25) / 0.05) ** 2)) + np.exp(-(((y - 0.75) / 0.05) ** 2))
    start = _euler.conserved(
        density=np.where(in_band, 2.0, 1.0),
        vx=np.where(in_band, 1.0, -1.0) * (0.5 + omega),
        vy=0.1 * np.sin(4 * np.pi * x) * near_edges,
        p=2.5,
    )
    states = march(start, times, _euler.rate, _euler.stable_step)
    return np.stack([state.astype(np.float32) for state in states])


SOLVER = Solver(
    name="kelvin_helmholtz",
    version=1,
    simulate=simulate,
    channel_names=("rho", "rho_u", "rho_v", "E"),
    size=(1.0, 1.0),
)


@with_shared_docs
def make_kelvin_helmholtz(
    *,
    shape: tuple[int, int] = (128, 128),
    n_times: int = 100,
    train_parameters: ArrayLike | None = None,
    val_parameters: ArrayLike | None = None,
    test_parameters: ArrayLike | None = None,
    random_state: int | np.random.RandomState | None = 0,
    n_jobs: int | None = -1,
    cache_dir: str | os.PathLike[str] | Literal[False] | None = None,
    verbose: bool = True,
) -> Bunch:
    """Simulate the Kelvin-Helmholtz instability, with the shear velocity as parameter.

    On the periodic unit square, a band of dense gas moves right at ``0.5 + omega``, and the rest
    moves left at the same speed. The Euler equations are solved by a fifth-order WENO scheme. This
    is the third benchmark of Duan and Hesthaven, J. Comput. Phys. 497 (2024) 112621. It needs the
    ``datasets`` extra.

    Parameters
    ----------
    shape : tuple of two ints, default=(128, 128)
        Numbers of cells ``(ny, nx)``, each at least 8. The solver runs on this grid.
    n_times : int, default=100
        Number of uniform times in [0.01, 1] in each training run.
    train_parameters : array-like of shape (n_train_runs,), default=None
        Values of omega for the training runs. None means -0.1 to 0.1 in steps of 0.01, without the
        four default validation and test values.
    val_parameters : array-like of shape (n_val_runs,), default=None
        Values of omega for the validation runs, each sampled at 20 random times. None means -0.03
        and 0.08. May be empty.
    test_parameters : array-like of shape (n_test_runs,), default=None
        Values of omega for the test runs, each sampled at 10 random times and at 0.568 and 0.933.
        None means -0.04 and 0.05. May be empty.
    {random_state}
    {solver_options}

    Returns
    -------
    data : sklearn.utils.Bunch
        X_train, X_val, X_test : float64 ndarray of shape (n_samples, 2)
            Time and omega, run by run with time ascending.
        y_train, y_val, y_test : float32 ndarray of shape (n_samples, 4, ny, nx)
            Density, x momentum, y momentum and total energy.
        {plane_grid}
        channel_names : tuple of str
            ``("rho", "rho_u", "rho_v", "E")``.

    Raises
    ------
    FloatingPointError
        If a run blows up, as it can when the shear is strongly supersonic.

    Examples
    --------
    >>> from sklrom.datasets import make_kelvin_helmholtz
    >>> data = make_kelvin_helmholtz(
    ...     shape=(8, 8), n_times=5, train_parameters=[-0.1, 0.1], cache_dir=False, verbose=False
    ... )
    >>> data.y_train.shape
    (10, 4, 8, 8)
    """
    shape = check_shape(shape)
    runs = plan_runs(CASE, n_times, train_parameters, val_parameters, test_parameters, random_state)
    return solve_runs(
        CASE, SOLVER, runs, shape, n_jobs=n_jobs, cache_dir=cache_dir, verbose=verbose
    )
