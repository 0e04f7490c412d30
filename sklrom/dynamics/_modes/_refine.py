"""The rates of noisy data, by variable projection. Time is counted in steps.

Noise biases DMD's rates towards decay. Those that fit all snapshots best have no such bias:
T. Askham and J. N. Kutz, "Variable projection methods for an optimized dynamic mode
decomposition", SIAM J. Appl. Dyn. Syst. 17 (2018).
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, special

from sklrom._core.coordinates import Array
from sklrom.dynamics._modes._expansion import Complex, Expansion, is_paired

# The chance that noise alone passes for a mode.
_FALSE_ALARM = 0.002
# This only ends a search that stalls.
_MOST_ITERATIONS = 40
# Over the whole run, the logarithms of the changes in size with which a new mode is tried.
_ENVELOPES = (0.0, -3.0, -10.0, -30.0, 3.0)


class Fit(NamedTuple):
    """The best coefficients for some rates, with what the search for better rates needs."""

    expansion: Expansion
    waves: Complex
    basis: Array
    triangle: Array
    missed: Array

    @classmethod
    def of(cls, steps: Array, values: Array, rates: Complex) -> "Fit":
        """Solve for the coefficients."""
        origins = np.where(rates.real > 0, steps[-1], steps[0])
        at = steps[:, None]
        waves = np.exp(np.maximum((at - origins) * rates.real, -200) + 1j * at * rates.imag)
        paired = is_paired(rates)
        design = np.hstack([waves.real, -waves.imag[:, paired]])
        ridged = np.vstack([design, 1e-7 * np.eye(design.shape[1])])
        basis, triangle = linalg.qr(ridged, mode="economic", check_finite=False)
        basis = basis[: len(steps)]
        solution = linalg.solve_triangular(triangle, basis.T @ values, check_finite=False)
        coefficients = solution[: len(rates)].astype(complex)
        coefficients[paired] += 1j * solution[len(rates) :]
        expansion = Expansion(rates, origins, coefficients)
        return cls(expansion, waves, basis, triangle, values - design @ solution)

    @property
    def loss(self) -> float:
        """The sum of squared misses."""
        return float(np.vdot(self.missed, self.missed))

    def normal_equations(self, steps: Array) -> tuple[Array, Array]:
        """Kaufman's Gauss-Newton system, in every growth rate and then every frequency."""
        rates, _, coefficients = self.expansion
        slopes = self.waves * (steps - steps.mean())[:, None]
        slopes = np.hstack([slopes, 1j * slopes])
        slopes -= self.basis @ (self.basis.T @ slopes)
        # A rate of zero is the mean, and stays so. A real mode stays real.
        shapes = np.vstack(
            [coefficients * free[:, None] for free in (rates != 0, is_paired(rates))]
        )
        matrix = (slopes.T @ slopes) * (shapes @ shapes.T)
        matrix += (slopes.T @ slopes.conj()) * (shapes @ shapes.conj().T)
        return matrix.real / 2, ((slopes.T @ self.missed) * shapes).sum(axis=1).real

    def noise(self) -> tuple[float, float]:
        """The variance of one value of noise, and how many independent ones a snapshot holds."""
        covariance = self.missed.T @ self.missed / max(1, len(self.missed) - len(self.triangle))
        total = np.trace(covariance)
        # Sampling alone adds to the squares of a covariance.
        squares = np.vdot(covariance, covariance) - total**2 / len(self.missed)
        count = np.clip(total**2 / max(squares, 1e-300), 1, len(covariance))
        return float(total / count), float(count)

    def significance(self) -> Array:
        """What each mode explains, over the most that a mode would explain of pure noise."""
        rates, _, coefficients = self.expansion
        inverse = linalg.solve_triangular(self.triangle, np.eye(len(self.triangle)))
        paired, explained = is_paired(rates), np.empty(len(rates))
        seconds = len(rates) + np.cumsum(paired) - 1
        for mode, shape in enumerate(coefficients):
            rows = inverse[[mode, seconds[mode]][: 1 + paired[mode]]]
            parts = np.array([shape.real, shape.imag])[: len(rows)]
            explained[mode] = np.vdot(parts, linalg.pinvh(rows @ rows.T) @ parts)
        variance, count = self.noise()
        n_tries = np.where(rates == 0, 1, np.where(paired, len(self.missed), len(_ENVELOPES)))
        chance = special.chdtri((1 + paired) * count + (rates != 0), _FALSE_ALARM / n_tries)
        return explained / np.maximum(variance * chance, 1e-300)

    def is_steady(self, steps: Array) -> np.ndarray:
        """Which modes neither grow nor decay, as far as the noise lets one tell."""
        rates = self.expansion.rates
        variances = self.noise()[0] * linalg.pinvh(self.normal_equations(steps)[0]).diagonal()
        return rates.real**2 <= special.chdtri(1, _FALSE_ALARM) * variances[: len(rates)]


def refine_rates(steps: Array, values: Array, rates: Complex) -> Fit:
    """Move `rates` to where they fit best, by the method of Levenberg and Marquardt."""
    fit, damping = Fit.of(steps, values, rates), 1e-4
    for _ in range(_MOST_ITERATIONS):
        matrix, gradient = fit.normal_equations(steps)
        scale = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1))
        matrix, rates = matrix / np.outer(scale, scale), fit.expansion.rates
        while damping < 1e6:
            change = (
                np.linalg.solve(matrix + damping * np.eye(len(scale)), gradient / scale) / scale
            )
            growths = np.clip(rates.real + change[: len(rates)], -5, 5)
            angles = np.clip(np.abs(rates.imag + change[len(rates) :]), 1e-9, np.pi - 1e-9)
            moved = growths + 1j * np.where(is_paired(rates), angles, rates.imag)
            if (trial := Fit.of(steps, values, moved)).loss < fit.loss:
                break
            damping *= 10
        else:
            break
        gain, fit, damping = fit.loss - trial.loss, trial, max(damping / 10, 1e-12)
        if gain < 0.01 * fit.loss / values.size:  # A hundredth of one value's variance.
            break
    return fit


def _strongest_left(steps: Array, missed: Array) -> complex:
    """The rate of the wave that best matches what the modes miss."""
    rows = np.round(steps - steps[0]).astype(int)
    size, best = fft.next_fast_len(4 * (rows[-1] + 1), real=True), (-1.0, 0j)
    for growth in np.array(_ENVELOPES) / (rows[-1] + 1):
        envelope, placed = np.exp(growth * rows), np.zeros((rows[-1] + 1, missed.shape[1]))
        np.add.at(placed, rows, missed * envelope[:, None] / np.linalg.norm(envelope))
        power = np.square(np.abs(fft.rfft(placed, size, axis=0))).sum(axis=1)
        rate = complex(growth or -1e-9, 2 * np.pi * power.argmax() / size)
        best = max(best, (power.max(), rate), key=lambda pair: pair[0])
    return best[1]


def _prune(steps: Array, values: Array, fit: Fit) -> Fit:
    """Drop, one by one, the modes that noise could have made."""
    while len(rates := fit.expansion.rates) > 1 and (scores := fit.significance()).min() < 1:
        fit = refine_rates(steps, values, np.delete(rates, scores.argmin()))
    return fit


def significant_modes(steps: Array, values: Array, rates: Complex, most_terms: int) -> Fit:
    """Starting from `rates`, find every mode that stands out from the noise, and no other."""
    fit = _prune(steps, values, refine_rates(steps, values, np.union1d(rates, 0)))
    for _ in range(most_terms):
        if len(fit.triangle) + 2 > most_terms:
            break
        more = np.union1d(fit.expansion.rates, [0, _strongest_left(steps, fit.missed)])
        trial = _prune(steps, values, refine_rates(steps, values, more))
        if trial.loss > fit.loss - fit.noise()[0]:
            break
        fit = trial
    return fit
