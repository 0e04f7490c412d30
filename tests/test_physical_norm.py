"""Cell weights, on a mesh that is refined at a wall."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import make_scorer, r2_score
from sklearn.model_selection import GridSearchCV

from sklrom import FieldScaler, ParametricInterpolator, PODTransformer, ROMPipeline, make_queries
from sklrom.metrics import error_breakdown, relative_error
from sklrom.model_selection import LeaveParameterOut

EDGES = np.r_[0, np.geomspace(1e-6, 1, 120)]
PLACES, WIDTHS = (EDGES[1:] + EDGES[:-1]) / 2, np.diff(EDGES)
X = make_queries(np.linspace(0, 6, 31), np.linspace(1, 2, 5))
Y = X[:, 1:] * np.sin(6 * PLACES - X[:, :1]) + np.sin(3 * X[:, :1]) * np.exp(-PLACES / 1e-3)


def model(weights):
    steps = [("scale", FieldScaler(weights=weights)), ("pod", PODTransformer(2))]
    return ROMPipeline([*steps, ("interp", ParametricInterpolator(align="none"))])


def test_pod_becomes_the_best_in_the_physical_norm():
    rom, roots = model(WIDTHS).fit(X, Y), np.sqrt(WIDTHS)
    least = np.linalg.norm(np.linalg.svd((Y - Y.mean(axis=0)) * roots, compute_uv=False)[2:])
    assert np.linalg.norm((rom.predict(X) - Y) * roots) == pytest.approx(least)
    weighted, plain = (
        error_breakdown(m, X, Y, weights=WIDTHS) for m in (rom, model(None).fit(X, Y))
    )
    assert weighted.total < plain.total / 10
    assert rom.expected_errors_.reconstruction == pytest.approx(weighted.reconstruction, rel=0.2)
    expected = r2_score(Y * roots, rom.predict(X) * roots, multioutput="variance_weighted")
    assert rom.score(X, Y) == pytest.approx(expected)


def test_a_search_prefers_the_physically_better_model():
    scoring = make_scorer(relative_error, greater_is_better=False, weights=WIDTHS)
    grid = {"scale__weights": [None, WIDTHS]}
    search = GridSearchCV(model(None), grid, scoring=scoring, cv=LeaveParameterOut(1)).fit(X, Y)
    assert search.best_index_ == 1


@pytest.mark.parametrize("shape", [(2, 3), (6,), (2, 2, 3)])
def test_weights_count_as_repeated_cells(shape):
    generator, counts = np.random.default_rng(0), np.array([1, 2, 3, 1, 4, 2])
    true, predicted = generator.normal(size=(2, 5, 2, 2, 3))
    true[:, :, 1, 0] = np.nan
    weights = np.resize(np.where(np.arange(6) == 3, np.nan, 1e-9 * counts), shape)
    repeated = [np.repeat(y.reshape(5, 2, 6), counts, axis=2) for y in (true, predicted)]
    assert relative_error(true, predicted, weights=weights) == pytest.approx(
        relative_error(*repeated)
    )
    scaler, plain = FieldScaler(weights=weights).fit(true), FieldScaler().fit(repeated[0])
    assert_allclose([scaler.mean_, scaler.scale_], [plain.mean_, plain.scale_])
    assert_allclose(scaler.inverse_transform(scaler.transform(true)), true)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.ones(5), r"shape \(5,\), but a snapshot has shape \(1, 2, 3\)"),
        (np.ones((3, 2)), r"shape \(3, 2\)"),
        (np.ones(3), r"shape \(3,\)"),
        (2.0, r"shape \(\)"),
        ([1, 1, 0, 1, 1, 1], "0.0 in flat cell 2. Pass positive"),
        ([1, np.nan, 1, 1, 1, 1], "nan in flat cell 1"),
    ],
)
def test_wrong_weights(weights, message):
    y = np.ones((4, 1, 2, 3))
    with pytest.raises(ValueError, match=message):
        FieldScaler(weights=weights).fit(y)
    with pytest.raises(ValueError, match=message):
        relative_error(y, y, weights=weights)
