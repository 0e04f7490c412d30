"""What a fitted pipeline knows of its own errors, and the warnings that follow from it."""

import html
import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sklearn.utils import Bunch

from sklrom._core.coordinates import Array, describe, make_queries
from sklrom._core.grouping import distinct_rows
from sklrom._core.snapshots import Snapshots
from sklrom.interpolation._fitted import FittedRuns
from sklrom.interpolation._runs._runs import spread_out
from sklrom.pipeline._uncertainty import Codec, ReducerError

STAGES = ("reconstruction", "interpolation", "forecast")

# A stage that leaves this share of the mean snapshot's error is little better than that mean.
_POOR = 0.5
#: An expected error above this share of the field is too large for design, however it varies.
LARGE_ERROR = 0.15
# In lengths of the training window: the forecast whose error is stated, and the longest that a
# test on a fifth of the window can vouch for.
_STATED, _FAR = 0.25, 3.0
# These bound the cost. An estimate that is good to a factor of three needs no more.
_N_POINTS, _N_TIMES, _N_HULL_POINTS, _MOST_HULL_STEPS = 8, 4, 512, 32
# In standard deviations of the latent variables: a thirtieth of a uniform range.
_LEAST_EXCESS = 0.1


class AccuracyWarning(UserWarning):
    """The model has evidence that it is poor. The message names the stage and the remedy."""


class Region(NamedTuple):
    """The convex hull of the latent vectors that a curved decoder was trained on."""

    whitening: Array
    points: Array
    #: How far outside it a prediction may lie, as those between the runs do.
    allowed: float = _LEAST_EXCESS

    @classmethod
    def of(cls, latent: Array, between: Array | None) -> "Region":
        """Outline `latent`, leaving room for the predictions `between` the runs."""
        _, spreads, axes = np.linalg.svd(latent - latent.mean(axis=0), full_matrices=False)
        whitening = axes.T / np.maximum(spreads, 1e-3 * spreads[0]) * np.sqrt(len(latent))
        points = latent @ whitening
        ways = np.random.default_rng(0).normal(size=(_N_HULL_POINTS, points.shape[1]))
        corners = [int((points @ way).argmax()) for way in ways]
        region = cls(
            whitening, points[np.union1d(corners, spread_out(_N_HULL_POINTS, len(points)))]
        )
        most = 0.0 if between is None else float(region.excess(between).max())
        return region._replace(allowed=max(_LEAST_EXCESS, 2 * most))

    def excess(self, latent: Array) -> Array:
        """A lower bound on each vector's distance from the hull, by the Frank-Wolfe method."""
        points, at = self.points, latent @ self.whitening
        nearest = points[(2 * at @ points.T - np.square(points).sum(axis=1)).argmax(axis=1)]
        bound = np.zeros(len(at))
        for _ in range(_MOST_HULL_STEPS):
            way = at - nearest
            if (np.linalg.norm(way, axis=1) <= np.maximum(1.2 * bound, _LEAST_EXCESS)).all():
                break  # The distances, which are no longer than this way, are known well enough.
            corner = points[(way @ points.T).argmax(axis=1)]
            beyond = ((at - corner) * way).sum(axis=1) / (np.linalg.norm(way, axis=1) + 1e-300)
            bound, side = np.maximum(bound, beyond), corner - nearest
            share = (way * side).sum(axis=1) / (np.square(side).sum(axis=1) + 1e-300)
            nearest = nearest + np.clip(share, 0, 1)[:, None] * side
        return bound


class Limits(NamedTuple):
    """Where predictions stop deserving trust. It holds only arrays and built-in values."""

    window: tuple[float, float]
    #: The lead from which held-out steps say that a forecast is poor.
    poor_lead: float
    region: tuple[Any, ...] | None
    #: For each parameter that the runs have at two values only: its column, name and values.
    two_levels: tuple[tuple[int, str, float, float], ...] = ()

    def warn(self, X: Array, latent: NDArray[Any]) -> None:
        """Warn of any of these predictions that should not be trusted."""
        for column, name, low, high in self.two_levels:
            if (np.abs(X[:, column] - (low + high) / 2) < 0.49 * (high - low)).any():
                warnings.warn(
                    f"The runs have only two values of {name}, {low:.6g} and {high:.6g}, so they "
                    "show no curvature between them, and neither do the expected errors or the "
                    "error bars. Add runs at a third value, such as a centre point.",
                    AccuracyWarning,
                    stacklevel=4,
                )
                break
        self._warn_of_forecasts(X[:, 0], latent)

    def _warn_of_forecasts(self, times: Array, latent: NDArray[Any]) -> None:
        start, end = self.window
        if start == end or (start <= times.min() and times.max() <= end):
            return
        leads = np.maximum(times - end, start - times)
        longer = "Train on longer runs, or ask for earlier times."
        row, outside = int(leads.argmax()), np.zeros(0, bool)
        if self.region is not None:
            rows, region = np.flatnonzero(leads > 0), Region(*self.region)
            rows = rows[np.argsort(leads[rows])[np.linspace(0, len(rows) - 1, 64).astype(int)]]
            rows = rows[np.r_[True, np.diff(rows) != 0]]
            outside = region.excess(latent[rows].reshape(len(rows), -1)) > region.allowed
        if outside.any():
            row = rows[outside.argmax()]
            problem = (
                "leaves the latent region that the decoder was trained on, where its fields mean "
                "little. Train on longer runs, or use PODTransformer, whose decoder is linear."
            )
        elif leads[row] > _FAR * (end - start):
            problem = f"lies far beyond what was checked, the last fifth of each run. {longer}"
        elif times.max() - end > self.poor_lead:
            row = int(times.argmax())
            problem = f"is little better than the mean snapshot, going by held-out steps. {longer}"
        else:
            return
        warnings.warn(
            f"The forecast at time {times[row]:.6g}, outside the training window [{start:.6g}, "
            f"{end:.6g}], {problem}",
            AccuracyWarning,
            stacklevel=5,
        )


class Assessment:
    """Measures a model's stages on its training data, without fitting anything again."""

    def __init__(
        self, codec: Codec, latent: Array, snapshots: Snapshots, error: ReducerError, weights: Any
    ) -> None:
        self._codec, self._latent, self._error = codec, latent, error
        self._roots = 1.0 if weights is None else np.sqrt(weights)
        rows = spread_out(64, len(snapshots))
        norms: list[float] = []
        missed: list[float] = []
        total, squares = np.zeros(snapshots.n_features), 0.0
        first = self._weighted(snapshots.read(rows[:1])[0])
        for some in codec.batches(rows):
            truth = self._weighted(snapshots.read(some))
            norms += [*np.linalg.norm(truth, axis=1)]
            missed += [*np.linalg.norm(self._weighted(codec.decode(latent[some])) - truth, axis=1)]
            total, squares = (
                total + (truth - first).sum(0),
                squares + np.square(truth - first).sum(),
            )
        #: The usual norm of a snapshot, of its distance from the mean one, and of what is missed.
        self.size = float(np.mean(norms))
        self.variation = float(
            np.sqrt(np.maximum(squares / len(rows) - total @ total / len(rows) ** 2, 0))
        )
        self.missed = float(np.sqrt(np.mean(np.square(missed))))
        # A mean of ratios would be ruled by the first snapshots of runs that start from rest.
        self.reconstruction = float(np.mean(missed) / (self.size or 1.0))

    def _weighted(self, fields: NDArray[Any]) -> Array:
        return np.nan_to_num(fields).astype(float) * self._roots

    def _norms(self, first: Array, second: Array | None = None) -> Array:
        """The norms of the fields of latent vectors, or of their differences from others'."""
        norms = []
        for rows in self._codec.batches(np.arange(len(first))):
            if second is None:
                fields = self._codec.decode(first[rows])
            else:
                # One call, since on a large grid each one costs a pass over the whole decoder.
                others, places = distinct_rows(second[rows])
                fields = self._codec.decode(np.vstack([first[rows], others]))
                fields = fields[: len(rows)] - fields[len(rows) :][places]
            norms += [*np.linalg.norm(self._weighted(fields), axis=1)]
        return np.array(norms)

    def _expected(self, runs: FittedRuns, X: Array) -> tuple[Array, Array, Array]:
        """Give at `X` the norms of the field, the latent vector's error and the reducer's."""
        latent = runs.predict(X)
        missed = self._norms(latent + runs.typical_errors(X), latent)
        drift = np.zeros(len(X))
        if self._error.is_curved:
            drift = self._norms(self._codec.round_trip(latent), latent)
        norms = self._norms(latent)
        return (
            np.where(norms > 1e-6 * self.size, norms, self.size or 1.0),
            missed,
            2 * drift,
        )

    def _is_poor(self, error: Any) -> Any:
        return (error > _POOR * self.variation) & (self.variation > 1e-6 * self.size)

    def _warn_of_interpolation(self, runs: FittedRuns, align: str, expected: float) -> None:
        """Say that the `expected` error is large, and hold out runs to find where it is worst."""
        worst, errors = (0.0, 0), []
        for run, others in runs.held_out(_N_POINTS):
            X = make_queries(runs.times_of(run, 2 * _N_TIMES), runs.parameters[[run]])
            missed = self._norms(
                runs.predict_among(X, others), runs.predict_among(X, np.array([run]))
            )
            errors.append(float(np.mean(missed**2)))
            worst = max(worst, (errors[-1], run))
        error, total = np.sqrt(np.mean(errors)), np.hypot(expected, self.reconstruction)
        remedy = "set align='auto' if the runs drift out of step, " if align == "none" else ""
        warnings.warn(
            f"Interpolation is poor: expect an error of {total:.0%} between the runs. "
            f"Held-out runs have {error / (self.variation or 1):.0%} of the "
            "error of the mean snapshot, and the worst is at parameters "
            f"{describe(runs.parameters[worst[1]], runs.names)}. Add runs near there, "
            f"{remedy}or use NeuralFieldRegressor if features move with the parameters. Runs "
            "that start at arbitrary phases, or are chaotic, cannot be predicted one snapshot "
            "at a time.",
            AccuracyWarning,
            stacklevel=5,
        )

    def of_simulations(self, truth: Array, simulated: Array, is_late: Any) -> dict[str, float]:
        """Give the expected errors from held-out latent states and their simulations."""
        missed, norms = self._norms(simulated, truth), self._norms(truth)
        if self._is_poor(error := np.sqrt(np.mean(missed**2))):
            warnings.warn(
                f"The dynamics are poor: held-out runs have {error / self.variation:.0%} of the "
                "error of the mean snapshot. Add runs, or richer inputs; check that X holds every "
                "input and parameter; or change n_latent.",
                AccuracyWarning,
                stacklevel=4,
            )
        return {
            name: float(
                np.hypot(self.reconstruction, missed[rows].sum() / (norms[rows].sum() or 1))
            )
            for name, rows in (("interpolation", slice(None)), ("forecast", is_late))
        }

    def of_runs(self, runs: FittedRuns | None, align: str) -> tuple[Bunch, Limits | None]:
        """Give the expected errors and the limits of forecasts, and warn if a stage is poor."""
        errors = Bunch(reconstruction=self.reconstruction, interpolation=np.nan, forecast=np.nan)
        if self._is_poor(self.missed):
            warnings.warn(
                f"Reconstruction is poor: the reducer leaves {self.missed / self.variation:.0%} of "
                "the error of the mean snapshot. Raise n_latent, train for more epochs, or put a "
                "FieldScaler first if the channels have different units. If features move far, "
                "NeuralFieldRegressor needs no latent space.",
                AccuracyWarning,
                stacklevel=4,
            )
        if runs is None:
            return errors, None
        (start, end), points = runs.window, runs.unseen_points(_N_POINTS)
        between, poor_lead, two_levels = None, np.inf, tuple[Any, ...]()
        if len(runs.parameters) > 2:
            # Each point has times of its own, so that together they cover the window.
            places = (
                spread_out(min(len(points), _N_POINTS) * _N_TIMES, 1000)
                * len(runs.probe_times)
                // 1000
            )
            X = np.column_stack(
                [runs.probe_times[places], np.resize(points, (len(places), points.shape[1]))]
            )
            norms, missed, drift = self._expected(runs, X)
            errors.reconstruction = float(np.hypot(self.reconstruction, drift.sum() / norms.sum()))
            errors.interpolation = float(
                np.hypot(errors.reconstruction, missed.sum() / norms.sum())
            )
            between = runs.predict(X) if self._error.is_curved else None
            expected = float(missed.sum() / norms.sum())
            if expected > LARGE_ERROR or self._is_poor(np.sqrt(np.mean(missed**2))):
                self._warn_of_interpolation(runs, align, expected)
            two_levels = _two_levels(runs)
            if len(two_levels) == np.count_nonzero(np.ptp(runs.parameters, axis=0)):
                errors.interpolation = np.nan
        if runs.has_backtests:
            shares = np.r_[_STATED * np.array([0.2, 0.5, 0.8]), 0.4, 1.0, _FAR]
            X = make_queries(end + (end - start) * shares, points[:: max(1, len(points) // 3)])
            try:
                norms, missed, drift = (
                    part.reshape(-1, len(shares)) for part in self._expected(runs, X)
                )
            except OverflowError:
                errors.forecast, poor_lead = np.inf, 0.0
            else:
                own = np.hypot(missed, drift)
                errors.forecast = float(
                    np.hypot(self.reconstruction, own[:, :3].sum() / norms[:, :3].sum())
                )
                if (is_poor := self._is_poor(own.mean(axis=0))).any():
                    poor_lead = float(
                        (end - start) * np.r_[0, shares][is_poor.argmax() :][:2].mean()
                    )
        region = tuple(Region.of(self._latent, between)) if self._error.is_curved else None
        return errors, Limits(runs.window, poor_lead, region, two_levels)


def _names(runs: FittedRuns) -> list[str]:
    first = int(runs.has_time)
    return runs.names or [f"X[:, {first + axis}]" for axis in range(runs.parameters.shape[1])]


def _two_levels(runs: FittedRuns) -> tuple[tuple[int, str, float, float], ...]:
    low, high = runs.parameters.min(axis=0).tolist(), runs.parameters.max(axis=0).tolist()
    axes = np.flatnonzero(runs.design.has_two_levels).tolist()
    return tuple((axis + runs.has_time, _names(runs)[axis], low[axis], high[axis]) for axis in axes)


def as_html(errors: Bunch, runs: FittedRuns | None) -> str:
    """Write the expected errors and the parameters' relevance, to go below the model's diagram."""
    cells = [f"{name} {'unknown' if np.isnan(e) else f'{e:.1e}'}" for name, e in errors.items()]
    text = f"<p><b>Expected errors</b> (<code>expected_errors_</code>): {', '.join(cells)}</p>"
    if runs is not None and runs.parameters.shape[1] > 1:
        pairs = sorted(zip(runs.relevance, _names(runs), strict=True), reverse=True)
        cells = [f"{html.escape(name)} {share:.2f}" for share, name in pairs]
        text += f"<p><b>Relevance</b> (<code>relevance_</code>): {', '.join(cells)}</p>"
    return text
