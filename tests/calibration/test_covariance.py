"""The covariance, against theory and against seeded trials."""

from functools import cache

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression

from sklrom import ParametricInterpolator, PODTransformer, ROMPipeline, make_queries
from sklrom.calibration import calibrate

pytestmark = pytest.mark.filterwarnings("ignore::sklrom.AccuracyWarning")


def test_an_exact_linear_model_has_the_covariance_of_least_squares():
    generator = np.random.default_rng(0)
    X, design = generator.uniform(size=(10, 2)), generator.normal(size=(7, 2))
    model, noise = LinearRegression().fit(X, X @ design.T), np.linspace(0.01, 0.03, 7)
    found = calibrate(model, None, design @ [0.3, 0.6], noise=noise, bounds=[(0, 1), (-2, 3)])
    weighted = design / noise[:, None]
    np.testing.assert_allclose(found.parameters, [0.3, 0.6])
    np.testing.assert_allclose(found.covariance, np.linalg.inv(weighted.T @ weighted), rtol=1e-6)


def front(X):
    """A front that spreads and travels, at a speed that is the parameter."""
    t, speed = X[:, :1], X[:, 1:]
    return np.tanh((np.linspace(0, 2, 30) - speed * t) / (0.25 + 0.1 * t))


#: The rank, the number of runs and the noise, by what causes most of the error.
CASES = {"noise": (12, 9, 0.05), "few runs": (12, 5, 1e-5), "few modes": (4, 9, 1e-5)}


@cache
def trials(case):
    """Give 100 errors in standard deviations: of the covariance, and of the noise alone."""
    rank, n_runs, noise = CASES[case]
    times, generator = np.linspace(0, 1, 21), np.random.default_rng(0)
    X = make_queries(times, np.linspace(1, 2, n_runs))
    steps = [("pod", PODTransformer(rank)), ("interp", ParametricInterpolator(align="none"))]
    rom, scores, by_noise = ROMPipeline(steps).fit(X, front(X)), [], []
    for speed in generator.uniform(1, 2, 100):
        cells = generator.choice(20, 3, replace=False)
        clean, ahead = (front(make_queries(times, [speed + h]))[:, cells] for h in (0, 1e-6))
        found = calibrate(rom, times, generator.normal(clean, noise), cells, noise=noise)
        error = abs(found.parameters[0] - speed)
        scores.append(error / found.covariance[0, 0] ** 0.5)
        by_noise.append(error * np.linalg.norm(ahead - clean) / 1e-6 / noise)
    return np.array(scores), np.array(by_noise)


@pytest.mark.parametrize("case", CASES)
def test_intervals_cover_at_least_90_percent_and_are_not_vast(case):
    scores, by_noise = trials(case)
    assert (np.mean(by_noise < 1.96) > 0.5) == (case == "noise")
    assert np.mean(scores < 1.96) >= 0.9
    assert np.median(scores) > 0.674 / 3  # No more than three times too wide.


@pytest.mark.parametrize("case", CASES)
def test_intervals_cover_at_most_99_percent(case):
    assert np.mean(trials(case)[0] < 1.96) <= 0.99
