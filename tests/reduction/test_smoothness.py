import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal

from sklrom import DenseAETransformer, ParametricInterpolator, ROMPipeline, make_queries
from sklrom.metrics import relative_error
from sklrom.reduction._autoencoder._smoothness import dominant_frequency, plan_smoothness

GRID = np.linspace(0, 1, 48)
X = make_queries(np.linspace(0, 1, 41), np.linspace(0, 1, 5))


def pulse(centre):
    return np.exp(-(((GRID - centre) / 0.05) ** 2))


def moving(X):
    return pulse(0.1 + (0.2 + 0.6 * X[:, 1:]) * X[:, :1]) * (1 + 0.5 * X[:, 1:])


def swaying(X):
    return pulse(0.2 + 0.6 * X[:, 1:] + 0.1 * np.sin(2 * np.pi * 3.3 * X[:, :1]))


def penalty(plan, latent):
    return plan(torch.from_numpy(latent), np.arange(len(X)), 0.0).item()


def test_on_only_where_whole_fields_interpolate_badly(wave):
    assert plan_smoothness(X, moving(X), "auto", 100).strength == 1
    assert plan_smoothness(X, wave(X), "auto", 100) is None
    assert plan_smoothness(X[:41], moving(X[:41]), "auto", 100) is None
    assert plan_smoothness(X, wave(X), 0.5, 100).strength == 0.5


def test_penalty_is_zero_for_cubics_and_blind_to_linear_maps():
    plan, (t, m) = plan_smoothness(X, moving(X), 1, 100), X.T
    assert penalty(plan, np.column_stack([t * m**2, t**3 - m])) < 1e-20
    rough = np.column_stack([t, np.sin(20 * t * m)])
    assert penalty(plan, rough) > 1
    assert penalty(plan, 9 + rough @ [[3, 1], [0, 2]]) == pytest.approx(penalty(plan, rough), 1e-4)


def test_the_gradient_of_the_penalty_is_its_slope():
    plan, rows = plan_smoothness(X, moving(X), 1, 100), np.arange(0, len(X), 6)
    latent, way = np.random.default_rng(0).normal(size=(2, len(rows), 3)) * [1, 0.1, 0.003]
    tensor = torch.tensor(latent, requires_grad=True)
    plan(tensor, rows, 0.2).backward()
    ahead, behind = (plan(torch.tensor(latent + h * way), rows, 0.2).item() for h in (1e-5, -1e-5))
    assert np.vdot(tensor.grad.numpy(), way) == pytest.approx((ahead - behind) / 2e-5, 1e-6)


def test_an_oscillation_is_not_asked_to_be_a_polynomial_in_time():
    plan, (t, m) = plan_smoothness(X, swaying(X), "auto", 100), X.T
    phase = 2 * np.pi * 3.3 * t
    assert penalty(plan, np.column_stack([m + np.sin(phase), m * np.cos(phase)])) < 0.01
    assert dominant_frequency(t[:41], swaying(X[:41])) == pytest.approx(3.3, rel=0.01)
    assert dominant_frequency(t[-41:], moving(X[-41:])) is None


def test_runs_that_are_only_out_of_step_are_left_to_the_interpolator():
    X = make_queries(np.linspace(0, 1, 301), np.linspace(0, 1, 5))
    drifting = pulse(0.5 + 0.3 * np.sin(2 * np.pi * (3 + 2 * X[:, 1:]) * X[:, :1]))
    assert plan_smoothness(X, drifting, "auto", 100) is None


def test_zero_turns_it_off():
    model = DenseAETransformer(2, max_epochs=2, width=8, smoothness=0, random_state=0)
    assert_array_equal(
        model.fit_transform(moving(X), coordinates=X), model.fit_transform(moving(X))
    )


def test_a_moving_pulse_interpolates_far_better_than_whole_fields():
    queries = make_queries(np.linspace(0.3, 0.95, 8), [0.37, 0.62])
    reducer = DenseAETransformer(2, max_epochs=250, width=48, random_state=0)
    rom = ROMPipeline([("dense", reducer), ("interp", ParametricInterpolator())])
    errors = [
        relative_error(moving(queries), model.fit(X, moving(X)).predict(queries))
        for model in (rom, ParametricInterpolator(method="linear", align="none"))
    ]
    assert errors[0] < errors[1] / 5
