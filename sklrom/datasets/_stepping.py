"""Explicit time stepping, shared by the two flow solvers."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

Rate = Callable[[NDArray], NDArray]


def ssp_rk3(state: NDArray, dt: float, rate: Rate) -> NDArray:
    """Take one step of Shu and Osher's third-order, strong-stability-preserving scheme."""
    first = rate(state)
    both = first + rate(state + dt * first)
    return state + dt / 6 * (both + 4 * rate(state + dt / 4 * both))


def march(
    state: NDArray, times: Iterable[float], rate: Rate, stable_step: Callable[[NDArray], float]
) -> Iterator[NDArray]:
    """Yield the solution at each of the ascending `times`, starting from `state` at time zero.

    Each snapshot is a short step off the main sequence of steps. So it falls exactly on its time,
    and the trajectory does not depend on which times are asked for.
    """

    def checked_step(state: NDArray, time: float) -> float:
        dt = stable_step(state) if np.isfinite(state).all() else np.nan
        if not time + dt > time:
            raise FloatingPointError(f"the solution stopped being physical at t = {time:.4g}")
        return dt

    now = 0.0
    dt = checked_step(state, now)
    for time in times:
        with np.errstate(all="ignore"):  # checked_step reports what NumPy would warn of
            while now + dt <= time:
                state = ssp_rk3(state, dt, rate)
                now += dt
                dt = checked_step(state, now)
            snapshot = ssp_rk3(state, time - now, rate)
            checked_step(snapshot, time)
        yield snapshot
