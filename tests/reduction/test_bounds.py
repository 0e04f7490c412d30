"""Fields that must stay within physical bounds."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import qmc

from sklrom import FieldScaler, ParametricInterpolator, PODTransformer, ROMPipeline, make_queries
from sklrom.metrics import relative_error

GRID = np.linspace(0, 1, 80)
RUNS, UNSEEN = (qmc.LatinHypercube(2, seed=seed).random(14) for seed in (0, 1))


def fraction(X):
    return 0.5 + 0.5 * np.tanh((GRID - 0.2 - 0.5 * X[:, 1:2] - 0.1 * X[:, :1] * X[:, 2:]) / 0.03)


def model(**options):
    steps = [("pod", PODTransformer()), ("interp", ParametricInterpolator(align="none"))]
    return ROMPipeline([("scale", FieldScaler(**options)), *steps])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("link", ["identity", "sqrt", "fourth_root", "logit"])
def test_a_link_is_undone_and_its_inverse_never_leaves_the_bounds(link, dtype):
    generator, bounds = np.random.default_rng(0), [(0.1, 0.7), (None, 0.7), None]
    y = np.ma.masked_array(generator.uniform(0.1, 0.7, (20, 3, 9)).astype(dtype))
    y[:, :, 4] = np.ma.masked
    scaler = FieldScaler(bounds=bounds, link=link).fit(y)
    assert scaler.link_ == [link, "identity" if link == "logit" else link, "identity"]
    scaled = scaler.transform(y)
    assert_allclose(np.nanstd(scaled, axis=(0, 2)), 1, rtol=1e-4)
    assert_allclose(scaler.inverse_transform(scaled), y, atol=1e-5)
    wild = scaler.inverse_transform(100 * scaled).astype(float)
    assert 0.1 <= wild[:, 0].min() < wild[:, :2].max() <= 0.7 < wild[:, 2].max()


@pytest.mark.filterwarnings("ignore::sklrom.AccuracyWarning")
def test_a_fraction_and_its_band_stay_physical_and_its_link_lowers_the_error():
    X, queries = (make_queries([0, 0.5, 1], points) for points in (RUNS, UNSEEN))
    errors = []
    for options in ({}, {"bounds": (0, 1), "link": "identity"}, {"bounds": (0, 1)}):
        rom = model(**options).fit(X, fraction(X))
        predicted, std = rom.predict(queries, return_std=True)
        band = np.array([predicted - 1.96 * std, predicted + 1.96 * std])
        assert (band.min() >= 0 and band.max() <= 1) == bool(options)
        errors.append(relative_error(fraction(queries), predicted))
    assert rom["scale"].link_ == ["logit"]
    assert errors[2] < errors[1] / 3 <= errors[0] / 3
    assert np.mean(np.abs(predicted - fraction(queries)) <= 1.96 * std + 1e-3) > 0.9


@pytest.mark.filterwarnings("error")
def test_a_field_that_adds_up_keeps_the_identity_and_its_forecasts_are_not_doubted():
    def field(X):
        return (X[:, 1:2] * GRID**8 + X[:, 2:] * (1 - GRID) ** 8) * np.exp(0.2 * X[:, :1])

    X, later = make_queries(np.linspace(0, 1, 11), RUNS), make_queries(1.5, UNSEEN)
    rom = model(bounds=(0, None)).fit(X, field(X))
    assert rom["scale"].link_ == ["identity"]
    assert_allclose(rom.predict(later), field(later), atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": 1}, "bounds=1 is not valid for a field of 1 channel"),
        ({"bounds": [(0, 1), (0, 1)]}, "one such pair for each channel"),
        ({"bounds": ("0", "1")}, "not valid"),
        ({"bounds": (1, 0)}, "low must be below"),
        ({"bounds": (np.nan, 1)}, "low must be below"),
        ({"bounds": (0, 0.5)}, r"span -1e-06 to 1 in channel 0.*Widen the bounds"),
        ({"bounds": (0, None), "link": "logit"}, "needs both bounds"),
        ({"link": "sqrt"}, "needs a bound"),
        ({"link": "log"}, "link='log' is not valid"),
    ],
)
def test_bad_bounds_are_refused_and_a_solvers_overshoot_is_not(options, message):
    y = np.array([[-1e-6, 0.5], [0.2, 1]])
    with pytest.raises(ValueError, match=message):
        FieldScaler(**options).fit(y)
    assert np.isfinite(FieldScaler(bounds=(0, 1), link="sqrt").fit_transform(y)).all()
