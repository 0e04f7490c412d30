"""The Rayleigh-Benard case: plumes in a box that is heated from below."""

import os
from functools import lru_cache, partial
from itertools import pairwise
from threading import Lock
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils import Bunch

from sklrom.datasets._checks import check_shape
from sklrom.datasets._docs import with_shared_docs
from sklrom.datasets._runner import Solver, solve_runs
from sklrom.datasets._splits import Case, cell_centres, plan_runs
from sklrom.datasets._stepping import march

# The runs, the window, the horizon and the quoted times are the paper's.
CASE = Case(
    meaning="the Rayleigh number",
    sign="positive",
    train=(1e6, 2e6, 4e6, 5e6, 7e6, 9e6),
    val=(3e6, 8e6),
    test=(6e6,),
    window=(0.0, 40.0),
    horizon=48.0,
    quoted_times=(15.809, 37.139, 47.656),
)
# Above the onset of convection, and low enough for the rolls to become steady.
START_RAYLEIGH = 1e4
# The rolls count as steady once a unit of time changes them by less than this, against a range of
# temperature of 1. The longest march only ends a search that does not converge.
_STEADY_CHANGE, _LONGEST_MARCH = 1e-5, 500

_start_lock = Lock()


@lru_cache(maxsize=4)
def steady_rolls(shape: tuple[int, int]) -> NDArray:
    """March to the steady state of two rolls, rising in the middle, that all runs start from."""
    from sklrom.datasets import _boussinesq as flow  # imports numba

    y, x = cell_centres(shape[0], flow.HEIGHT)[:, None], cell_centres(shape[1], flow.WIDTH)
    states = march(
        flow.at_rest(1 - y - 0.3 * np.sin(np.pi * y) * np.cos(np.pi * x)),
        range(_LONGEST_MARCH),
        partial(flow.rate, rayleigh=START_RAYLEIGH),
        partial(flow.stable_step, rayleigh=START_RAYLEIGH),
    )
    for before, after in pairwise(states):
        if np.abs(after - before).max() < _STEADY_CHANGE:
            after.flags.writeable = False
            return after
    raise FloatingPointError("the starting rolls did not become steady")


def simulate(rayleigh: float, times: NDArray, shape: tuple[int, int]) -> NDArray:
    """Solve one run, giving float32 snapshots of shape (n_times, 3, ny, nx)."""
    from sklrom.datasets import _boussinesq as flow  # imports numba

    with _start_lock:  # one thread finds the rolls, and the others reuse them
        start = steady_rolls(shape)
    states = march(
        start,
        times,
        partial(flow.rate, rayleigh=rayleigh),
        partial(flow.stable_step, rayleigh=rayleigh),
    )
    return np.stack([flow.centred(state).astype(np.float32) for state in states])


SOLVER = Solver(
    name="rayleigh_benard",
    version=1,
    simulate=simulate,
    channel_names=("u", "v", "T"),
    size=(1.0, 2.0),
)


@with_shared_docs
def make_rayleigh_benard(
    *,
    shape: tuple[int, int] = (64, 128),
    n_times: int = 200,
    train_parameters: ArrayLike | None = None,
    val_parameters: ArrayLike | None = None,
    test_parameters: ArrayLike | None = None,
    random_state: int | np.random.RandomState | None = 0,
    n_jobs: int | None = -1,
    cache_dir: str | os.PathLike[str] | Literal[False] | None = None,
    verbose: bool = True,
) -> Bunch:
    """Simulate Rayleigh-Benard convection, with the Rayleigh number as parameter.

    A fluid of Prandtl number 0.71 fills the box [0, 2] x [0, 1], which is hot at the bottom and
    cold at the top. Every run starts from the two steady rolls of Ra = 1e4. This is the second
    benchmark of Duan and Hesthaven, J. Comput. Phys. 497 (2024) 112621. It needs the ``datasets``
    extra.

    Parameters
    ----------
    shape : tuple of two ints, default=(64, 128)
        Numbers of cells ``(ny, nx)``, each at least 8. The solver runs on this grid, so a
        coarse one does not resolve the default Rayleigh numbers.
    n_times : int, default=200
        Number of uniform times in [0, 40] in each training run.
    train_parameters : array-like of shape (n_train_runs,), default=None
        Rayleigh numbers of the training runs. None means 1e6, 2e6, 4e6, 5e6, 7e6 and 9e6.
    val_parameters : array-like of shape (n_val_runs,), default=None
        Rayleigh numbers of the validation runs, each sampled at 20 random times in [0, 40] and 8
        in (40, 48]. None means 3e6 and 8e6. May be empty.
    test_parameters : array-like of shape (n_test_runs,), default=None
        Rayleigh numbers of the test runs, each sampled at 10 random times in [0, 48] and at
        15.809, 37.139 and 47.656. None means 6e6. May be empty.
    {random_state}
    {solver_options}

    Returns
    -------
    data : sklearn.utils.Bunch
        X_train, X_val, X_test : float64 ndarray of shape (n_samples, 2)
            Time and Rayleigh number, run by run with time ascending.
        y_train, y_val, y_test : float32 ndarray of shape (n_samples, 3, ny, nx)
            Horizontal velocity, vertical velocity and temperature. Row 0 is at the bottom.
        X_val_forecast, y_val_forecast : ndarray
            Like `X_val` and `y_val`, for the validation runs' times in (40, 48].
        {plane_grid}
        channel_names : tuple of str
            ``("u", "v", "T")``.

    Raises
    ------
    FloatingPointError
        If a run blows up.

    Examples
    --------
    >>> from sklrom.datasets import make_rayleigh_benard
    >>> data = make_rayleigh_benard(
    ...     shape=(8, 16), n_times=5, train_parameters=[1e4, 2e4], val_parameters=[],
    ...     test_parameters=[], cache_dir=False, verbose=False,
    ... )
    >>> data.y_train.shape
    (10, 3, 8, 16)
    """
    shape = check_shape(shape)
    runs = plan_runs(CASE, n_times, train_parameters, val_parameters, test_parameters, random_state)
    return solve_runs(
        CASE, SOLVER, runs, shape, n_jobs=n_jobs, cache_dir=cache_dir, verbose=verbose
    )
