"""The estimator of one latent trajectory."""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import BSpline
from sklearn.utils import Tags

from sklrom._checks import check_flag, check_integer, check_number, check_option
from sklrom._coordinates import Array, check_coordinates, distinct_runs, read_latent
from sklrom._memory import check_fits, row_batches
from sklrom._scoring import PooledScoreMixin
from sklrom._snapshots import Snapshots
from sklrom._state import Versioned, all_or_nothing
from sklrom.dynamics import _forecast
from sklrom.dynamics._correction import fit_spline, modes_between_samples
from sklrom.dynamics._dmd import Expansion, Truncation, is_paired
from sklrom.dynamics._sampling import EvenSeries, resample
from sklrom.dynamics._stack import SplineStack


class HODMDRegressor(PooledScoreMixin, Versioned):
    """Model one trajectory by higher-order dynamic mode decomposition.

    The trajectory is a sum of modes that oscillate and grow or decay, so it can be evaluated at
    any real time, before, inside or after the training window. Uneven steps and gaps are
    resampled to the median step.

    The paper's method is ``correction=False, amplitudes="first", growth="free"`` (or
    ``amplitudes="optimal"``) with an integer `n_delay`.

    Parameters
    ----------
    n_delay : int or "auto", default="auto"
        How many successive snapshots make one state; 1 is plain DMD. "auto" takes the number
        that best forecasts the last fifth of the trajectory from the rest.
    correction : bool, default=True
        Inside the window, add a cubic spline of what the modes miss, so that the model passes
        through every snapshot. Outside, the miss at the window's end fades away.
    amplitudes : {"least_squares", "optimal", "first"}, default="least_squares"
        "least_squares" keeps the eigenvalues and fits the modes to all snapshots. The others keep
        the exact DMD modes and fit their amplitudes, to all delay vectors or to the first.
    growth : {"auto", "clip", "free"}, default="auto"
        What modes that grow away from the window may do there. "free" leaves them alone, and
        "clip" refits with no growth after the window. "auto" leaves them alone if a few modes
        fit the data to rounding; otherwise it clips them, or, where that halves the error on
        held-out steps, lets them grow at most 20-fold, over one more window. Both also keep
        an inexact forecast within twice the data's range of the data. The fitted attributes
        always describe the modes before this control.
    rank : int, optional
        The most singular values of the delay matrix to keep. Those at the level of rounding are
        always dropped.
    energy : float in (0, 1], default=1.0
        Keep the fewest singular values whose squares hold this share of the total.

    Attributes
    ----------
    eigenvalues_ : complex ndarray of shape (n_modes,)
        For one `time_step_`, with the strongest mode first.
    frequencies_ : ndarray of shape (n_modes,)
        In cycles per unit time; the two members of a conjugate pair have opposite signs.
    growth_rates_ : ndarray of shape (n_modes,)
        Per unit time.
    modes_ : complex ndarray of shape (n_latent, n_modes)
        Columns of norm 1.
    amplitudes_ : complex ndarray of shape (n_modes,)
        At the first time: ``k`` steps later, the modes sum to the real part of
        ``modes_ @ (amplitudes_ * eigenvalues_**k)``.
    n_delay_ : int
    time_step_ : float
    time_range_ : tuple of float
        The first and last training times.

    Examples
    --------
    >>> t = np.linspace(0, 10, 51)[:, None]
    >>> model = HODMDRegressor().fit(t, np.exp(-0.1 * t) * np.cos(2 * np.pi * t))
    >>> model.frequencies_.round(6).tolist(), model.growth_rates_.round(6).tolist()
    ([1.0, -1.0], [-0.1, -0.1])
    """

    _derived = ("_spline",)
    _stack = SplineStack.of

    def __init__(
        self,
        n_delay: int | str = "auto",
        correction: bool = True,
        *,
        amplitudes: str = "least_squares",
        growth: str = "auto",
        rank: int | None = None,
        energy: float = 1.0,
    ) -> None:
        self.n_delay = n_delay
        self.correction = correction
        self.amplitudes = amplitudes
        self.growth = growth
        self.rank = rank
        self.energy = energy

    def fit(self, X: Any, y: Any) -> Self:
        """Fit one trajectory.

        Parameters
        ----------
        X : array-like of shape (n_samples, 1)
            Times, in any order.
        y : array-like of shape (n_samples,) or (n_samples, n_latent)
        """
        with all_or_nothing(self):
            X = check_coordinates(X, self, reset=True)
            latent, self._target_shape = read_latent(X, y)
            if X.shape[1] > 1:
                raise ValueError(
                    f"X has {X.shape[1]} columns, but HODMDRegressor models one trajectory and "
                    "takes time alone. For runs at several parameters use ParametricInterpolator: "
                    "as the next step of a ROMPipeline, or with this as its estimator."
                )
            self._dtype = latent.dtype
            (rows,) = distinct_runs(X, Snapshots(latent, "y"))[1]
            self._fit_trajectory(X[rows, 0], latent[rows].astype(np.float64))
            self._derive()
        return self

    def _method(self) -> _forecast.Method:
        truncation = Truncation(
            check_integer("rank", self.rank, also=[None]),
            check_number("energy", self.energy, "(0, 1]"),
            precision=1e-7 if self._dtype == np.float32 else 1e-12,
        )
        return _forecast.Method(
            truncation,
            check_option("amplitudes", self.amplitudes, ["least_squares", "optimal", "first"]),
            check_option("growth", self.growth, ["auto", "clip", "free"]),
        )

    def _check_delay(self, series: EvenSeries, n_samples: int) -> Any:
        n_delay = check_integer("n_delay", self.n_delay, also=["auto"])
        n_points, n_latent = series.values.shape
        if n_delay != "auto" and n_delay >= n_points:
            raise ValueError(
                f"n_delay={n_delay} needs at least {n_delay + 1} steps, but the trajectory has "
                f"{n_points if n_samples > 1 else 1} (n_samples={n_samples}). Set n_delay to at "
                f"most {n_points - 1}, or to 'auto'."
            )
        delays = 1 if n_delay == "auto" else n_delay
        shape = (delays * n_latent, n_points - delays)
        check_fits(
            8 * (4 * shape[0] * shape[1] + 6 * min(shape) * n_points),
            f"A delay matrix of {shape[0]:,} by {shape[1]:,}, with its SVD,",
            "Lower n_delay, or compress the snapshots to fewer latent variables.",
        )
        return n_delay

    def _fit_trajectory(self, times: Array, values: Array) -> None:
        method, correction = self._method(), check_flag("correction", self.correction)
        # A power of two scales without rounding, and keeps squares clear of overflow.
        self._scale = float(np.ldexp(1.0, np.frexp(np.abs(values).max())[1]))
        values = values / self._scale
        self.time_step_, series = resample(times, values)
        self.time_range_ = (float(times[0]), float(times[-1]))
        self.n_delay_, cap = self._check_delay(series, len(times)), None
        if self.n_delay_ == "auto":
            self.n_delay_, cap = _forecast.choose_delay(series, method)
        expansion = method.decompose(series, self.n_delay_)
        self._describe(expansion)

        steps = (times - times[0]) / self.time_step_
        self._last_step = float(steps[-1])
        inside = modes_between_samples(series, expansion) if correction else expansion
        self._inside: Any = None if inside is None else tuple(inside)
        self._correction = None
        if correction:
            missed = values if inside is None else values - inside(steps)
            self._correction = fit_spline(steps, missed, series)

        before, after, self._horizon = expansion, expansion, np.inf
        exact = _forecast.is_exact(series, expansion, method.truncation.precision)
        if method.growth != "free":
            if not exact or expansion.rates.real.min() * len(series.values) < -100:
                before = _forecast.cap_decay(series, expansion)
            if method.growth == "clip" or not exact:
                if cap is None and method.growth == "auto" and expansion.rates.real.max() > 0:
                    cap = _forecast.held_out_error(series, method, self.n_delay_)[1]
                after = _forecast.cap_growth(series, expansion, cap or 0.0)
                self._horizon = float(len(series.values))
        ends = steps[[0, -1]]
        targets = values[[0, -1]] if correction else expansion(ends)
        self._bounds = None
        if method.growth != "free" and not exact:
            seen = np.vstack([values, targets])
            margin = _forecast.MARGIN * np.ptp(seen, axis=0)
            self._bounds = (seen.min(axis=0) - margin, seen.max(axis=0) + margin)
        self._before = (tuple(before), targets[0] - before(ends[:1])[0])
        self._after = (tuple(after), targets[1] - after(ends[1:])[0])

    def _describe(self, expansion: Expansion) -> None:
        """Set the public spectrum, with both members of each conjugate pair."""
        rates, origins, coefficients = expansion
        paired = is_paired(rates)
        order = np.argsort(-np.linalg.norm(coefficients, axis=1), kind="stable")
        order = np.repeat(order, 1 + paired[order])
        is_second = np.r_[False, order[1:] == order[:-1]]
        largest = coefficients[np.arange(len(rates)), np.abs(coefficients).argmax(axis=1)]
        sizes = np.linalg.norm(coefficients, axis=1) * np.exp(1j * np.angle(largest))
        modes = coefficients / np.where(sizes == 0, 1, sizes)[:, None]
        amplitudes = self._scale * sizes * np.exp(-rates.real * origins) / (1 + paired)
        rates, self.amplitudes_, self.modes_ = (
            np.where(is_second, part[..., order].conj(), part[..., order])
            for part in (rates, amplitudes, modes.T)
        )
        self.eigenvalues_ = np.exp(rates)
        self.growth_rates_ = rates.real / self.time_step_
        self.frequencies_ = rates.imag / (2 * np.pi * self.time_step_)

    def _derive(self) -> None:
        if hasattr(self, "_correction"):
            self._spline = None if self._correction is None else BSpline(*self._correction)

    def _within(self, steps: Array) -> Array:
        if self._spline is None:
            return Expansion(*self._inside)(steps)
        values = self._spline(steps)
        return values if self._inside is None else values + Expansion(*self._inside)(steps)

    def _beyond(self, steps: Array, side: tuple[Any, Array], end: float) -> Array:
        expansion, miss = Expansion(*side[0]), side[1]
        fade = np.exp(-np.abs(steps - end) / max(2.0, self._last_step / 20))
        with np.errstate(over="ignore", invalid="ignore"):
            values = expansion(steps, (end - self._horizon, end + self._horizon))
        values += np.outer(fade, miss)
        return values if self._bounds is None else np.clip(values, *self._bounds)

    def _evaluate(self, times: Array) -> NDArray[Any]:
        """Give flat float64 rows at finite `times`, without checks."""
        steps = (times - self.time_range_[0]) / self.time_step_
        if self._inside is None and steps.min() >= 0 and steps.max() <= self._last_step:
            return self._within(steps) * self._scale
        values = np.empty((len(steps), len(self.modes_)))
        for rows in row_batches(len(steps), 48 * len(self.eigenvalues_)):
            part, early, late = values[rows], steps[rows] < 0, steps[rows] > self._last_step
            if (within := ~(early | late)).any():
                part[within] = self._within(steps[rows][within])
            if early.any():
                part[early] = self._beyond(steps[rows][early], self._before, 0.0)
            if late.any():
                part[late] = self._beyond(steps[rows][late], self._after, self._last_step)
        representable = np.abs(values) <= float(np.finfo(self._dtype).max) / max(self._scale, 1)
        if not representable.all():
            raise OverflowError(
                f"The forecast overflows at time {times[np.argwhere(~representable)[0, 0]]:g}, far "
                f"from the training window {self.time_range_}, because a mode grows. Ask for an "
                "earlier time, or set growth='clip'."
            )
        return values * self._scale

    def predict(self, X: Any) -> NDArray[Any]:
        """Evaluate the trajectory.

        Parameters
        ----------
        X : array-like of shape (n_samples, 1)
            Any real times.

        Returns
        -------
        y : ndarray of shape (n_samples,) or (n_samples, n_latent)
        """
        self._check_fitted()
        values = self._evaluate(check_coordinates(X, self)[:, 0])
        return values.astype(self._dtype, copy=False).reshape(-1, *self._target_shape)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "eigenvalues_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags
