"""The cylinder wake: vortex shedding whose frequency depends on the Reynolds number."""

import os
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.interpolate import make_interp_spline
from sklearn.utils import Bunch

from sklrom.datasets._checks import check_shape
from sklrom.datasets._docs import with_shared_docs
from sklrom.datasets._runner import Solver, solve_runs
from sklrom.datasets._splits import Case, cell_centres, plan_runs

# The window is 300 snapshots 0.3 apart, which is about 17 to a period of the shedding. The horizon
# is 300 snapshots more.
CASE = Case(
    meaning="the Reynolds number",
    sign="positive",
    train=(60.0, 80.0, 100.0, 120.0, 140.0, 160.0),
    val=(75.0, 108.0, 131.0),
    test=(70.0, 90.0, 113.0, 150.0),
    window=(0.0, 89.7),
    horizon=179.7,
    n_test_times=60,
)
# In diameters, as (y, x): the box, the part of it in a snapshot, and their corners as seen from
# the cylinder's centre.
_BOX, _BOX_CORNER = (6, 16), (-3, -3.5)
_VIEW, _VIEW_CORNER = (4.0, 10.0), (-2, -1)
# With fewer cells across the cylinder, the method is unstable at the default Reynolds numbers.
_FEWEST_CELLS = 10


def simulate(reynolds: float, times: NDArray, shape: tuple[int, int]) -> NDArray:
    """Solve one run, giving float32 snapshots of shape (n_times, 2, ny, nx)."""
    from sklrom.datasets import _lattice as flow  # imports numba

    diameter = max(
        _FEWEST_CELLS, *(2 * round(n / size) for n, size in zip(shape, _VIEW, strict=True))
    )
    axes = [
        corner + cell_centres(size * diameter, size)
        for size, corner in zip(_BOX, _BOX_CORNER, strict=True)
    ]
    y, x = np.meshgrid(*axes, indexing="ij")
    # The sponge swallows sound and vortices, which the edges would reflect.
    depth = np.maximum.reduce([2 * (np.abs(y) - 2.5), 2 * (-3 - x), (x - 10) / 2.5, 0 * x])
    box = flow.Box.around(np.hypot(x, y) < 0.5, 1.6 / diameter * depth**2)
    kick = 0.5 * np.exp(-((x - 1.5) ** 2 + y**2) / 0.5)
    state = flow.equilibrium(np.full_like(x, flow.SPEED), flow.SPEED * kick)
    viscosity = flow.SPEED * diameter / reynolds
    rows, columns = (
        make_interp_spline(axis, np.eye(len(axis)), k=1)(corner + cell_centres(n, size))
        for axis, corner, n, size in zip(axes, _VIEW_CORNER, shape, _VIEW, strict=True)
    )

    def view(state: NDArray) -> NDArray:
        return rows @ flow.velocity(state, box) @ columns.T / flow.SPEED - [[[1]], [[0]]]

    snapshots, now = np.empty((len(times), 2, *shape), np.float32), 0
    for index, step in enumerate(np.round(times * diameter / flow.SPEED, 6)):
        state, now = flow.advance(state, int(step) - now, viscosity, box), int(step)
        if not (state.sum(axis=0) > 0).all():
            raise FloatingPointError(
                f"the solution stopped being physical by t = {times[index]:.4g}"
            )
        snapshots[index] = view(state)
        if step > now:  # Between two steps of the lattice.
            later = view(flow.advance(state, 1, viscosity, box))
            snapshots[index] += (step - now) * (later - snapshots[index])
    return snapshots


SOLVER = Solver(
    name="cylinder_wake", version=1, simulate=simulate, channel_names=("u", "v"), size=_VIEW
)


@with_shared_docs
def make_cylinder_wake(
    *,
    shape: tuple[int, int] = (32, 80),
    n_times: int = 300,
    train_parameters: ArrayLike | None = None,
    val_parameters: ArrayLike | None = None,
    test_parameters: ArrayLike | None = None,
    random_state: int | np.random.RandomState | None = 0,
    n_jobs: int | None = -1,
    cache_dir: str | os.PathLike[str] | Literal[False] | None = None,
    verbose: bool = True,
) -> Bunch:
    """Simulate vortex shedding behind a cylinder, with the Reynolds number as parameter.

    Each run sheds at its own frequency, so neighbouring runs drift out of step. Lengths are in
    diameters and velocities in units of the free stream. The training window holds the start-up
    and about 17 periods. It needs the ``datasets`` extra.

    Parameters
    ----------
    shape : tuple of two ints, default=(32, 80)
        Numbers of cells ``(ny, nx)``, each at least 8, in the view [0, 4] x [0, 10], which has the
        cylinder's centre at y = 2, x = 1. The solver's lattice is twice as fine, with at least 10
        cells across the cylinder.
    n_times : int, default=300
        Number of uniform times in [0, 89.7] in each training run.
    train_parameters : array-like of shape (n_train_runs,), default=None
        Reynolds numbers of the training runs. None means 60, 80, ..., 160.
    val_parameters : array-like of shape (n_val_runs,), default=None
        Reynolds numbers of the validation runs, each sampled at 20 random times in [0, 89.7] and
        8 in (89.7, 179.7]. None means 75, 108 and 131. May be empty.
    test_parameters : array-like of shape (n_test_runs,), default=None
        Reynolds numbers of the test runs, each sampled at 60 random times in [0, 179.7]. None
        means 70, 90, 113 and 150. May be empty.
    {random_state}
    {solver_options}

    Returns
    -------
    data : sklearn.utils.Bunch
        X_train, X_val, X_test : float64 ndarray of shape (n_samples, 2)
            Time and Reynolds number, run by run with time ascending.
        y_train, y_val, y_test : float32 ndarray of shape (n_samples, 2, ny, nx)
            The velocity less the free stream. Row 0 is at the bottom.
        X_val_forecast, y_val_forecast : ndarray
            Like `X_val` and `y_val`, for the validation runs' times in (89.7, 179.7].
        {plane_grid}
        channel_names : tuple of str
            ``("u", "v")``.

    Raises
    ------
    FloatingPointError
        If a run blows up.

    Examples
    --------
    >>> from sklrom.datasets import make_cylinder_wake
    >>> data = make_cylinder_wake(
    ...     shape=(8, 20), n_times=5, train_parameters=[100], val_parameters=[],
    ...     test_parameters=[], cache_dir=False, verbose=False,
    ... )
    >>> data.y_train.shape
    (5, 2, 8, 20)
    """
    shape = check_shape(shape)
    runs = plan_runs(CASE, n_times, train_parameters, val_parameters, test_parameters, random_state)
    return solve_runs(
        CASE, SOLVER, runs, shape, n_jobs=n_jobs, cache_dir=cache_dir, verbose=verbose
    )
