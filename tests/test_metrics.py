import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklrom import ParametricInterpolator, PODTransformer, ROMPipeline, make_queries
from sklrom.metrics import error_breakdown, neg_relative_error, relative_error


def test_known_values():
    true, predicted = [[3, 4], [0, 10], [0, 0]], [[3, 5], [0, 10], [0, 1]]
    assert_allclose(relative_error(true, predicted, per_row=True), [0.2, 0, 0.2])
    assert relative_error(true, predicted) == pytest.approx(0.4 / 3)
    assert relative_error([[3, np.nan, 4]], [[3, 9, 5]]) == pytest.approx(0.2)
    assert relative_error(np.float32([[3e30, 4e30]]), np.float32([[3e30, 0]])) == pytest.approx(0.8)


@pytest.mark.parametrize(
    ("predicted", "message"),
    [
        (np.ones((1, 2, 3)), "shape"),
        (np.ones((2, 3, 2)), "layout"),
        (np.full((2, 6), np.nan), "NaN"),
    ],
)
def test_nothing_broadcasts_or_hides(predicted, message):
    with pytest.raises(ValueError, match=message):
        relative_error(np.ones((2, 2, 3)), predicted)


@pytest.mark.parametrize(("rank", "method"), [(1, "cubic"), (2, "linear")])
def test_breakdown_points_at_the_weak_stage(rank, method, runs, wave):
    steps = [("pod", PODTransformer(rank)), ("interp", ParametricInterpolator(method=method))]
    rom, X = ROMPipeline(steps).fit(*runs), make_queries([0.4, 2.2], [1.1, 1.6])
    errors = error_breakdown(rom, X, wave(X))
    assert errors.total == pytest.approx(-neg_relative_error(rom, X, wave(X)))
    assert (errors.reconstruction > 100 * errors.latent) == (rank == 1)
    assert errors.total == pytest.approx(max(errors.reconstruction, errors.latent), rel=0.3)
    assert error_breakdown(rom, X, wave(X), per_row=True).latent.shape == (4,)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_snapshot_that_is_zero_to_rounding_counts_as_zero(dtype):
    phases = np.linspace(0, 2 * np.pi, 5, dtype=dtype)[:, None]
    true = np.sin(phases) * dtype([3, 4])
    assert_allclose(
        relative_error(true, true + np.array([0, 0.1]), per_row=True),
        [0.05, 0.02] * 2 + [0.05],
        1e-5,
    )
    assert relative_error([[1.0], [1e-7]], [[1.0], [2e-7]]) == pytest.approx(0.5)


def test_the_scorer_takes_sample_weight(runs):
    rom = ROMPipeline([("pod", PODTransformer(2)), ("interp", ParametricInterpolator())]).fit(*runs)
    X, y = runs[0][:2], runs[1][:2] / [[1], [2]]
    assert neg_relative_error(rom, X, y, sample_weight=[3, 1]) == pytest.approx(-0.25)
    with pytest.raises(ValueError, match="one weight for each row"):
        relative_error(y, y, sample_weight=[1])
