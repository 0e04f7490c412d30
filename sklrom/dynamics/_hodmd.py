"""The estimator of one latent trajectory."""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.utils import Tags

from sklrom._core.checks import check_flag, check_integer, check_number, check_option
from sklrom._core.coordinates import Array, check_coordinates, read_latent
from sklrom._core.grouping import distinct_runs
from sklrom._core.memory import check_fits
from sklrom._core.scoring import PooledScoreMixin
from sklrom._core.snapshots import Snapshots
from sklrom._core.state import Versioned, all_or_nothing
from sklrom.dynamics._fitting import Fitted
from sklrom.dynamics._forecast._candidates import GROWTH_LIMITS, Settings
from sklrom.dynamics._forecast._side import Side
from sklrom.dynamics._interface import TimeModel
from sklrom.dynamics._modes._dmd import Truncation
from sklrom.dynamics._modes._expansion import Expansion, is_paired
from sklrom.dynamics._modes._sampling import resample
from sklrom.dynamics._sweep import fit_sweep
from sklrom.dynamics._trajectory import Parts, Trajectory


class HODMDRegressor(PooledScoreMixin, Versioned):
    """Model one trajectory by higher-order dynamic mode decomposition.

    The trajectory can be evaluated at any real time, before, inside or after the training window.
    Steps may be uneven, and have gaps. With the defaults, the forecast is whichever best predicts
    the last steps from the rest: modes that oscillate and grow or decay, a limit cycle, or the
    last state. Setting `n_delay`, `amplitudes` or `growth`, or ``correction=False``, asks for one
    decomposition of the whole trajectory instead.

    The paper's method is ``correction=False, amplitudes="first", growth="free"`` (or
    ``amplitudes="optimal"``) with an integer `n_delay`.

    Parameters
    ----------
    n_delay : int or "auto", default="auto"
        How many successive snapshots make one state; 1 is plain DMD. "auto" chooses it by
        held-out steps.
    correction : bool or "auto", default="auto"
        True adds a cubic spline of what the modes miss, so that the model passes through every
        snapshot; outside the window, the miss at its end fades away. "auto" does the same, but
        first takes out any noise, and then refines the modes' rates by variable projection.
    amplitudes : {"least_squares", "optimal", "first"}, default="least_squares"
        "least_squares" keeps the eigenvalues and fits the modes to all snapshots. The others keep
        the exact DMD modes and fit their amplitudes, to all delay vectors or to the first.
    growth : {"auto", "clip", "free"}, default="auto"
        What modes that grow away from the window may do there. "free" leaves them alone, and
        "clip" refits with no growth after the window. "auto" leaves them alone if they forecast
        held-out steps to rounding, and for as long as a fit without those steps agrees. Otherwise
        they grow at most 20-fold, over one more window, and the forecast stays near the data. It
        holds the last state if that does as well as the modes.
    rank : int, optional
        The most singular values of the delay matrix to keep. Those at the level of rounding are
        always dropped.
    energy : float in (0, 1], default=1.0
        Keep the fewest singular values whose squares hold this share of the total.

    Attributes
    ----------
    eigenvalues_ : complex ndarray of shape (n_modes,)
        For one `time_step_`, with the strongest mode first. With the defaults, these are the modes
        that matter: all if they are exact, those that stand out from any noise, or else those that
        last, such as a limit cycle's harmonics.
    frequencies_ : ndarray of shape (n_modes,)
        In cycles per unit time; the two members of a conjugate pair have opposite signs.
    growth_rates_ : ndarray of shape (n_modes,)
        Per unit time.
    modes_ : complex ndarray of shape (n_latent, n_modes)
        Columns of norm 1.
    amplitudes_ : complex ndarray of shape (n_modes,)
        At the first time: ``k`` steps later, the modes sum to the real part of
        ``modes_ @ (amplitudes_ * eigenvalues_**k)``.
    forecast_ : {"modes", "cycle", "hold"}
    forecast_error_ : float
        Its relative error over the last fifth of the trajectory, when fitted to the rest. NaN for
        fewer than four steps.
    noise_ : float
        The size of the noise that was taken out, relative to that of `y`.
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

    _derived = ("_trajectory",)

    def __init__(
        self,
        n_delay: int | str = "auto",
        correction: bool | str = "auto",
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
            times, settings = X[rows, 0], self._check_settings()
            self._check_length(times, latent.shape[1])
            self._adopt(times, *fit_sweep([(times, latent[rows])], settings))
        return self

    def _check_settings(self) -> Settings:
        truncation = Truncation(
            check_integer("rank", self.rank, also=[None]),
            check_number("energy", self.energy, "(0, 1]"),
            precision=1e-7 if self._dtype == np.float32 else 1e-12,
        )
        n_delay = check_integer("n_delay", self.n_delay, also=["auto"])
        return Settings(
            truncation,
            check_option("amplitudes", self.amplitudes, ["least_squares", "optimal", "first"]),
            None if n_delay == "auto" else n_delay,
            check_flag("correction", self.correction, ["auto"]),
            check_option("growth", self.growth, list(GROWTH_LIMITS)),
        )

    def _check_length(self, times: Array, n_latent: int) -> None:
        """Refuse a run at `times` that is too short for `n_delay`, or too long for memory."""
        n_points = len(resample(times, np.zeros((1, len(times), 1)))[1].observed)
        n_delay = 1 if self.n_delay == "auto" else int(self.n_delay)
        if n_delay >= n_points:
            raise ValueError(
                f"n_delay={n_delay} needs at least {n_delay + 1} steps, but the trajectory has "
                f"{n_points if len(times) > 1 else 1} (n_samples={len(times)}). Set n_delay to at "
                f"most {n_points - 1}, or to 'auto'."
            )
        shape = (n_delay * n_latent, n_points - n_delay)
        check_fits(
            8 * (4 * shape[0] * shape[1] + 6 * min(shape) * n_points),
            f"A delay matrix of {shape[0]:,} by {shape[1]:,}, with its SVD,",
            "Lower n_delay, or compress the snapshots to fewer latent variables.",
        )

    def _adopt(self, times: Array, fitted: Fitted) -> Self:
        parts, self.time_step_, self.n_delay_, self.forecast_ = fitted[:4]
        self.forecast_error_, self.noise_ = fitted.forecast_error, fitted.noise
        self.time_range_ = (float(times[0]), float(times[-1]))
        self._parts: tuple[Any, ...] = tuple(parts)
        self._describe(Expansion(*parts.modes or ()), parts.scale)
        self._derive()
        return self

    def _describe(self, expansion: Expansion, scale: float) -> None:
        """Set the public spectrum, with both members of each conjugate pair."""
        rates, _, coefficients = expansion
        paired, norms = is_paired(rates), np.linalg.norm(coefficients, axis=1)
        order = np.argsort(-norms, kind="stable")
        order = np.repeat(order, 1 + paired[order])
        is_second = np.r_[False, order[1:] == order[:-1]]
        largest = coefficients[np.arange(len(rates)), np.abs(coefficients).argmax(axis=1)]
        turns = np.exp(1j * np.angle(largest))
        modes = coefficients / np.where(norms == 0, 1, norms * turns)[:, None]
        amplitudes = scale * expansion.sizes(0.0) * turns / (1 + paired)
        rates, self.amplitudes_, self.modes_ = (
            np.where(is_second, part[..., order].conj(), part[..., order])
            for part in (rates, amplitudes, modes.T)
        )
        self.eigenvalues_ = np.exp(rates)
        self.growth_rates_ = rates.real / self.time_step_
        self.frequencies_ = rates.imag / (2 * np.pi * self.time_step_)

    def _derive(self) -> None:
        if hasattr(self, "_parts"):
            parts = Parts(*self._parts)
            self._trajectory = Trajectory(parts, self.time_range_, self.time_step_, self._dtype)

    def _migrate(self, state: dict[str, Any], version: int) -> None:
        if version > 1 or "_correction" not in state:
            return
        last, horizon, box = (state.pop(name) for name in ("_last_step", "_horizon", "_bounds"))
        sides = []
        for end, (modes, miss) in ((0.0, state.pop("_before")), (last, state.pop("_after"))):
            grows = modes[0].real > 0
            horizons = (
                np.where(grows, -np.inf, end - horizon),
                np.where(grows, end + horizon, np.inf),
            )
            sides.append(tuple(Side(end, modes, miss, horizons=horizons, box=box)))
        scale, inside, spline = (state.pop(name) for name in ("_scale", "_inside", "_correction"))
        state["_parts"] = tuple(Parts(scale, last, inside, spline, sides[0], sides[1]))
        state.update(forecast_="modes", forecast_error_=np.nan, noise_=0.0)

    def _time_model(self) -> TimeModel | None:
        """The trajectory without the checks of `predict`, unless a subclass predicts otherwise."""
        return self._trajectory if type(self).predict is HODMDRegressor.predict else None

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
        values = self._trajectory.evaluate(check_coordinates(X, self)[:, 0])
        return values.astype(self._dtype, copy=False).reshape(-1, *self._target_shape)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "eigenvalues_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags
