"""Distributions, names, warnings and refusals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.exceptions import NotFittedError

from sklrom import (
    AccuracyWarning,
    ExtrapolationWarning,
    HODMDRegressor,
    ParametricInterpolator,
    make_queries,
)
from sklrom.inspection import propagate, sobol_indices

pytestmark = pytest.mark.filterwarnings("error")

FEW = {"random_state": 0, "n_samples": 256}


@pytest.fixture(scope="module")
def named(plane):
    return plane.fit(X=pd.DataFrame(plane.X, columns=["time", "load", "speed"]))


def test_distributions_go_by_name_or_position_and_default_to_the_runs_range(named):
    narrow = stats.uniform(1.2, 0.2)
    true = sobol_indices(named, 0, [stats.uniform(1, 1), narrow], **FEW)
    assert true.parameter_names == ["load", "speed"]
    for given in ({"speed": narrow}, {1: narrow}, [None, narrow], pd.Series({"speed": narrow})):
        assert_array_equal(sobol_indices(named, 0, given, **FEW).total_order, true.total_order)


@pytest.mark.skipif(not hasattr(stats, "Uniform"), reason="needs SciPy 1.15")
def test_scipys_newer_distributions(rom):
    new, old = (propagate(rom, 0, d, **FEW) for d in ({0: stats.Uniform(a=1, b=2)}, None))
    assert_allclose(new.quantiles, old.quantiles)


def test_a_parameter_that_is_held_has_no_share(named):
    result = sobol_indices(named, 0, {"load": 1.5}, random_state=0)
    assert_array_equal(result.total_order[0], 0)
    assert_allclose(result.overall.total_order, [0, 1], atol=0.01)


def test_a_category_is_asked_only_at_its_codes():
    effects, chances = np.array([0.0, 3.0, 1.0]), np.array([0.5, 0.25, 0.25])
    X = make_queries(0, [[code, x] for code in range(3) for x in np.linspace(0, 6, 4)])
    frame = pd.DataFrame(X, columns=["t", "material", "x"]).astype({"material": "category"})
    model = ParametricInterpolator(method="linear").fit(
        frame, effects[X[:, 1].astype(int)] + X[:, 2]
    )
    material = stats.rv_discrete(values=(range(3), chances))
    # Held-out runs cannot predict one category from the others, so the error bars are wide.
    result = sobol_indices(model, None, {"material": material}, random_state=0)
    assert_allclose(result.overall.first_order, [1.5 / 4.5, 3 / 4.5], atol=0.02)
    spread = propagate(model, None, {"material": material, "x": 2}, quantiles=[0.3, 0.6, 0.9])
    assert_allclose(spread.quantiles[:, 0], [2, 3, 5])


@pytest.mark.parametrize("study", [sobol_indices, propagate])
def test_a_distribution_that_reaches_outside_the_runs_warns_once(named, study):
    message = r"^25% of the draws of speed lie outside the runs' range \[1, 2\]\. The model"
    with pytest.warns(ExtrapolationWarning, match=message) as caught:
        study(named, [0, 1], {"speed": stats.uniform(1.25, 1)}, **FEW)
    assert [one.filename for one in caught] == [__file__]


def test_the_models_policy_on_extrapolation_holds(plane):
    wide = [stats.norm(1.5, 1), 1.5]
    allowed = propagate(plane.fit(extrapolation="allow"), 0, wide, random_state=0)
    assert allowed.std[0, -1] == pytest.approx(1, rel=0.01)
    with pytest.raises(ValueError, match=r"draws of μ1 lie outside .* gives no answer"):
        propagate(plane.fit(extrapolation="raise"), 0, wide)


def test_the_box_of_a_latin_hypercube_counts_as_inside():
    points = stats.qmc.LatinHypercube(2, seed=0).random(12)
    model = ParametricInterpolator().fit(make_queries(0, points), points @ [1, 2])
    result = propagate(model, None, [stats.uniform()] * 2, random_state=0)
    assert_allclose(result.mean, 1.5, atol=0.01)


def test_a_column_that_follows_from_another_cannot_be_drawn_apart():
    speeds = np.linspace(1, 2, 8)
    model = ParametricInterpolator().fit(make_queries(0, np.c_[speeds, 100 * speeds]), speeds)
    with pytest.warns(ExtrapolationWarning) as caught:
        sobol_indices(model, None, **FEW)
    assert len(caught) == 1


def test_the_models_other_warnings_come_once(rom):
    with pytest.warns(AccuracyWarning, match="forecast at time 9") as caught:
        propagate(rom, [0, 9], None, **FEW)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"times": None}, ValueError, r"changes in time over \[0, 1\]"),
        ({"times": [0, np.nan]}, ValueError, "times holds nan"),
        ({"times": []}, ValueError, "one time or more"),
        ({"distributions": {"lode": 1}}, ValueError, r"'lode'.*\['load', 'speed'\]"),
        ({"distributions": {"load": 1, 0: 2}}, ValueError, "load twice"),
        ({"distributions": stats.norm()}, ValueError, "1 entries"),
        ({"distributions": [(1, 2), (1, 2)]}, TypeError, r"\(1, 2\) for load"),
        ({"distributions": {"load": "steel"}}, TypeError, "for categories"),
        ({"distributions": {"load": stats.norm(1, -1)}}, ValueError, "of load gives nan"),
        ({"distributions": {"load": stats.beta}}, ValueError, "of load fails"),
        ({"distributions": [1, 2]}, ValueError, "No parameter varies"),
        ({"output": "max"}, TypeError, "not a function"),
        ({"output": np.max}, ValueError, "batch of snapshots"),
        ({"output": lambda y: y.max(axis=0)}, ValueError, "batch of snapshots"),
        ({"output": lambda y: y[:, 0] * 1j}, ValueError, "real numbers"),
        ({"output": lambda y: np.where(y[:, -1] < 4.99, 1, np.inf)}, ValueError, "inf at.*load="),
        ({"n_samples": 1000}, ValueError, "Set it to 1024"),
        ({"n_samples": 64}, ValueError, "at least 256"),
        ({"confidence_level": 95}, ValueError, "confidence_level=95"),
        ({"weights": [1, 2]}, ValueError, "weights has shape"),
        ({"points": [[0.5]]}, ValueError, "Leave points out"),
    ],
)
def test_a_wrong_argument_is_refused(named, options, error, message):
    with pytest.raises(error, match=message):
        sobol_indices(named, **{"times": 0, **FEW, **options})


def test_a_model_must_be_fitted_and_have_parameters():
    with pytest.raises(NotFittedError):
        sobol_indices(ParametricInterpolator(), 0)
    times = np.linspace(0, 1, 9)[:, None]
    with pytest.raises(ValueError, match="no parameters"):
        sobol_indices(HODMDRegressor(1).fit(times, np.exp(times)), 0)
