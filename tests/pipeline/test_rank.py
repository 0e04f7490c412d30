"""A POD of open rank keeps as many vectors as the interpolator can use."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklrom import FieldScaler, ParametricInterpolator, PODTransformer, ROMPipeline, make_queries
from sklrom.metrics import relative_error

GRID, TIMES = np.linspace(0, 1, 100), np.linspace(0, 1, 41)
X, ASKED = make_queries(TIMES, np.linspace(1, 2, 12)), make_queries(TIMES, [1.3, 1.77])


def field(X):
    return 2 + np.tanh(8 * (GRID - 0.2 - 0.5 * X[:, :1] - 0.03 * X[:, 1:]))


def fit(*transformers, y=None):
    steps = [(f"step{place}", step) for place, step in enumerate(transformers)]
    steps.append(("interp", ParametricInterpolator(align="none")))
    return ROMPipeline(steps).fit(X, field(X) if y is None else y)


@pytest.mark.parametrize("first", [(), (FieldScaler(),)])
def test_the_default_rank_reaches_what_the_interpolator_can(first):
    usual, default, full = (
        fit(*first, pod)
        for pod in (PODTransformer(energy=0.999999), PODTransformer(), PODTransformer(100))
    )
    errors = [relative_error(field(ASKED), rom.predict(ASKED)) for rom in (usual, default, full)]
    assert errors[1] < min(errors[0] / 100, 1.5 * errors[2])
    pod = default[-2]
    assert usual[-2].n_latent_ < pod.n_latent_ < full[-2].n_latent_
    assert pod.get_params() == PODTransformer().get_params()
    assert len(pod.singular_values_) == len(pod.components_) == pod.n_latent_
    assert_allclose(default.decode(default.encode(field(X))), field(X), atol=1e-5)
    assert [type(step) for _, step in default.steps_] == [type(s) for _, s in default.steps]


def test_the_rank_stays_low_where_the_runs_limit_the_error():
    y = field(X) * (1 + 0.02 * np.sin(1e4 * X[:, 1:]))
    assert fit(PODTransformer(), y=y)[0].n_latent_ == PODTransformer().fit(y).n_latent_
