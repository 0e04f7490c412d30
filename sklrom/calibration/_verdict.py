"""The covariance of a fit, and the reasons to doubt it."""

import numpy as np
from numpy.typing import NDArray

from sklrom._core.coordinates import Array, describe
from sklrom.calibration._errors import CHANCE, Budget
from sklrom.calibration._scan import Scan

# In ranges of a parameter: the standard deviation whose 95% interval is as wide as the range.
_UNDETERMINED = 0.25
# Shares of the readings' variation. A smaller misfit than the first only widens the covariance,
# since a model leaves its error in time out of its account; the second is for a model that gives
# no account. Above the third, a residual holds half the variance, and is hardly just noise.
_UNADMITTED, _UNKNOWN, _SUSPECT_NOISE = 0.02, 0.1, 0.7
# In ranges of a parameter. A nearer rival, such as the next step of a tree, is the same answer
# for most purposes, and only widens the covariance.
_SAME_ANSWER = 0.02
# So many points of the scan are tried on all the readings. It only bounds the cost.
_N_RIVALS = 8


class Verdict:
    """Judges the lowest of `minima`. Its `covariance` is in the unit cube."""

    def __init__(self, scan: Scan, budget: Budget, minima: list[tuple[Array, float]]) -> None:
        self._scan, self._budget, self._problem = scan, budget, scan.problem
        self.point = minima[0][0]
        #: The model's values at the answer.
        self.predicted = self._problem.predict(self.point[None])[0]
        self._misses = self._problem.misses(self.predicted)
        self._linearise()
        #: Which axes the readings leave free, near the answer.
        self.is_flat = np.diag(self.covariance) > _UNDETERMINED**2
        self._find_rivals(minima)

    def _linearise(self) -> None:
        problem, weights, count = self._problem, self._budget.weights, len(self.point)
        self._slopes = slopes = problem.jacobian(self.point)
        rows = (weights * slopes).reshape(count, -1)
        doubt = rows - (weights * problem.jacobian(self.point, 2)).reshape(count, -1)
        left, values, right = np.linalg.svd(rows, full_matrices=False)
        # A direction is flat if the parameters' effects cancel along it, to within the error
        # of their finite differences. A kink makes that error large, so 2% always counts.
        apart = np.abs(left.T) @ np.linalg.norm(rows, axis=1)
        least = np.clip(2 * np.linalg.norm(left.T @ doubt, axis=1), 1e-7 * apart, 0.02 * apart)
        is_seen = values > np.maximum(least, 1e-13 * values[0])
        seen = left[:, is_seen]
        inverse = (seen / values[is_seen]) @ seen.T
        errors = self._budget.along(slopes, self._misses)
        self._unit = max(1.0, np.linalg.eigvalsh(errors)[-1])
        covariance = inverse @ errors @ inverse
        if is_seen.sum() < count:
            covariance += count * (np.eye(count) - seen @ seen.T)
        # Within the cube, no variance exceeds the square of half its diagonal.
        sizes, axes = np.linalg.eigh(covariance)
        self.covariance = (axes * np.clip(sizes, 0, count / 4)) @ axes.T
        misses = (weights * self._misses).ravel()
        # Where the minimum would be without the bounds, and whether most of the cost would go.
        self._is_curable = np.square(right[is_seen] @ misses).sum() > np.square(misses).sum() / 2
        self._unbounded = self.point - (seen / values[is_seen]) @ right[is_seen] @ misses

    def _find_rivals(self, minima: list[tuple[Array, float]]) -> None:
        """Widen the covariance to points that fit nearly as well, but that it does not foresee."""
        scan, problem, weights = self._scan, self._problem, self._budget.weights
        unit, best = self._unit, minima[0][1]
        precision = np.linalg.pinv(self.covariance, rcond=1e-15, hermitian=True)
        curvature = np.tensordot(weights * self._slopes, weights * self._slopes, ((1, 2), (1, 2)))

        def is_rival(points: Array, rises: Array) -> NDArray[np.bool_]:
            ways = points - self.point
            far, foreseen = (((ways @ form) * ways).sum(1) for form in (precision, curvature))
            # Well outside the interval, plausible, and far lower than the parabola at the answer.
            is_far, is_plausible = far > (CHANCE + 1) ** 2, rises < CHANCE**2 * unit
            return is_far & is_plausible & (foreseen > 3 * rises + unit)

        # Points of the scan show a plateau or a bent valley, which has no minimum of its own.
        own = np.square(scan.restrict(weights * self._misses)).sum()
        rises = scan.costs(weights) - own
        some = np.flatnonzero(is_rival(scan.points, rises))
        points = np.array([point for point, _ in minima])
        costs = [cost for _, cost in minima]
        for point in scan.points[some[np.argsort(rises[some])][:_N_RIVALS]]:
            costs.append(np.square(weights * problem.misses(problem.predict(point[None]))).sum())
            points = np.vstack([points, point])
        rises = np.maximum(np.array(costs) - best, 0)
        kept = np.flatnonzero(is_rival(points, rises))
        kept = kept[np.argsort(rises[kept])]
        ways, odds = points[kept] - self.point, np.exp(-rises[kept] / unit / 2)
        self._rivals = points[kept][np.abs(ways).max(axis=1) > _SAME_ANSWER]
        self.covariance = self.covariance + (ways.T * odds) @ ways / (1 + odds.sum())

    def _misfit(self, is_noise_known: bool) -> str | None:
        budget = self._budget
        signal = self._scan.signal(budget.weights)
        least = _UNADMITTED if budget.is_accounted_for else _UNKNOWN
        is_large = budget.excess > max(CHANCE**2 * budget.admitted, least**2 * signal)
        is_suspect = not is_noise_known and budget.residual > _SUSPECT_NOISE**2 * signal > 0
        if not (is_large or is_suspect):
            return None
        size = np.sqrt(np.nanmean(np.square(self.predicted - self._problem.observed)))
        reason = (
            "more than the noise and the model's own error explain"
            if is_large
            else "about as much as the model varies. If the noise is that large, pass it as noise"
        )
        return (
            f"No parameters fit the readings: the best, {self._describe(self.point)}, misses them "
            f"by {size:.3g} (root mean square), {reason}. Check the cells, the units, the "
            "origin of time, the model's accuracy, and whether its range holds the true parameters."
        )

    def _describe(self, point: Array) -> str:
        return describe(self._problem.box(point[None])[0], self._problem.gauge.model.names)

    def _label(self, axes: NDArray[np.bool_]) -> str:
        names = self._problem.gauge.model.names
        labels = [names[i] if names else f"parameter {i}" for i in self._problem.box.free[axes]]
        return " and ".join(labels)

    def doubts(self, is_noise_known: bool) -> list[str]:
        """Give the messages that the user should see."""
        found, scan = [], self._scan
        if 2 * len(scan.points) < scan.n_needed:
            found.append(
                f"The scan has {len(scan.points)} points, but the model turns so quickly that it "
                f"needs about {scan.n_needed}, so a better fit may lie between them. Narrow "
                "bounds, or begin with earlier times."
            )
        beyond = np.abs(self._unbounded - np.clip(self._unbounded, 0, 1))
        is_out = beyond > CHANCE * np.sqrt(np.diag(self.covariance)) + 1e-4
        is_out &= np.minimum(self.point, 1 - self.point) < 1e-6
        if (misfit := self._misfit(is_noise_known)) and not (is_out.any() and self._is_curable):
            return [*found, misfit]
        if is_out.any():
            found.append(
                f"No parameters within the range fit the readings: they push {self._label(is_out)} "
                f"past its end, at {self._describe(self.point)}. Widen bounds, or add runs there."
            )
        more = "Add sensors or times, or fix a parameter by giving it equal bounds."
        if self.is_flat.any():
            found.append(
                f"The readings do not determine {self._label(self.is_flat)}: the 95% interval is "
                f"wider than the range. {more}"
            )
        elif len(self._rivals):
            found.append(
                f"The readings do not determine the parameters: {self._describe(self._rivals[0])} "
                f"fits about as well as {self._describe(self.point)}. {more}"
            )
        return found
