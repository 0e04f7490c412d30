"""Kriging against known answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime
from scipy.stats import qmc
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern

from sklrom.interpolation._schemes import _kriging
from sklrom.interpolation._schemes._kriging import KERNELS, Kriging, first_guess, tune

POINTS = qmc.LatinHypercube(3, seed=0).random(40)
EVERY = np.ones(3, bool)


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_gradient_of_the_deviance(kernel):
    generator, parameters = np.random.default_rng(0), 10 ** (2 * POINTS) - [0, 0, 50]
    axes = _kriging._BoxCox(parameters.min(axis=0), parameters.max(axis=0))
    arguments = kernel, axes, parameters, generator.normal(size=(40, 4))
    theta = np.array([-0.5, 0.2, -1.0, 0.3, -0.6, 0.5, -3.0])
    numerical = approx_fprime(theta, lambda at: _kriging._deviance(at, *arguments)[0], 1e-7)
    assert_allclose(_kriging._deviance(theta, *arguments)[1], numerical, atol=1e-4)


@pytest.mark.parametrize("kernel", KERNELS)
def test_weights_and_spread_are_those_of_a_process_with_a_vague_mean(kernel):
    lengths, queries = (0.4, 0.9, 2.0), np.random.default_rng(0).uniform(size=(7, 3))
    tuned = _kriging.Hyperparameters((0.0,) * 3, (1.0,) * 3, lengths, (1.0,) * 3, 0.01)
    shape = RBF(lengths) if kernel == "gaussian" else Matern(lengths, nu=2.5)
    process = GaussianProcessRegressor(shape + ConstantKernel(1e6), alpha=0.01, optimizer=None)
    weights, std = process.fit(POINTS, np.eye(40)).predict(queries, return_std=True)
    kriging = Kriging(kernel, tuned, POINTS)
    assert_allclose(kriging(queries), weights, atol=1e-5)
    assert_allclose(kriging.spread(queries) ** 2, std[:, 0] ** 2 + 0.01, atol=1e-5)


def test_one_inverse_gives_the_refits():
    tuned = first_guess(POINTS, EVERY)
    whole = Kriging("matern", tuned, POINTS)
    for run in (0, 17):
        rest = Kriging("matern", tuned, np.delete(POINTS, run, axis=0))
        expected = np.insert(rest(POINTS[[run]])[0], run, 0)
        assert_allclose(whole.left_out(np.array([run]))[0], expected, atol=1e-9)
        assert_allclose(whole.left_out_spread[run], rest.spread(POINTS[[run]]))


def test_tuning_finds_the_scale_and_the_parameter_that_does_nothing():
    parameters = 10 ** (3 * POINTS)
    values = np.sin(np.log(parameters[:, :1])) + np.sin(parameters[:, 1:2] / 250)
    tuned = tune("gaussian", first_guess(parameters, EVERY), parameters, values)
    assert_allclose(tuned.powers[:2], [0, 1], atol=0.1)
    assert tuned.lengths[2] > 20 * max(tuned.lengths[:2])
    assert tuned.nugget < 1e-6
