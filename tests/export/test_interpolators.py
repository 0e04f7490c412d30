"""Every way of blending runs gives the same in onnxruntime as in `predict`."""

import numpy as np
import pytest
from scipy.stats import qmc

from sklrom import (
    HODMDRegressor,
    ParametricInterpolator,
    PODTransformer,
    ROMPipeline,
    make_queries,
)

TIMES = np.linspace(0, 6, 41)


def fit(X, y, **options):
    interpolator = ParametricInterpolator(HODMDRegressor(n_delay=2), **options)
    return ROMPipeline([("pod", PODTransformer(5)), ("interp", interpolator)]).fit(X, y)


def scattered(n_runs, n_parameters):
    return 1 + qmc.LatinHypercube(n_parameters, seed=0).random(n_runs)


@pytest.mark.parametrize("method", ["linear", "cubic", "lagrange", "rbf", "gp"])
def test_each_method_in_one_parameter(method, field, agrees):
    X = make_queries(TIMES, [1.0, 1.2, 1.3, 1.7, 2.0])
    agrees(fit(X, field(X), method=method, align="none"), horizon=9)


@pytest.mark.parametrize("align", ["none", "time", "spectrum"])
def test_each_alignment_with_a_forecast(align, field, agrees):
    X = make_queries(TIMES, scattered(9, 2))
    model = fit(X, field(X), align=align)
    assert model[-1].align_ == align
    agrees(model, horizon=15)
