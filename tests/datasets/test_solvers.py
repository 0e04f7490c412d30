"""The physics and the orders of accuracy of the two flow solvers."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklrom.datasets import (
    _boussinesq,
    _cylinder_wake,
    _euler,
    _kelvin_helmholtz,
    _lattice,
    _rayleigh_benard,
    make_cylinder_wake,
)
from sklrom.datasets._splits import cell_centres
from sklrom.datasets._stepping import march


def test_stepping_is_third_order_between_steps():
    def error(dt):
        (end,) = march(np.ones(1), [1.003], lambda u: -(u**2), lambda u: dt)
        return abs(end[0] - 1 / 2.003)

    assert np.log2(error(0.02) / error(0.01)) == pytest.approx(3, abs=0.1)


def test_trajectory_does_not_depend_on_the_times_asked_for():
    dense = _kelvin_helmholtz.simulate(0.0, np.array([0.01, 0.123, 0.2, 0.3]), (8, 16))
    assert_array_equal(_kelvin_helmholtz.simulate(0.0, np.array([0.3]), (8, 16))[0], dense[-1])


def test_weno_is_fifth_order():
    def error(n):
        y, x = cell_centres(n, 1)[:, None], cell_centres(2 * n, 1)

        def density(t):
            return 1 + 0.2 * np.sin(2 * np.pi * ((x - 0.7 * t) + (y + 0.4 * t)))

        start = _euler.conserved(density(0), 0.7, -0.4, 1.0)
        (end,) = march(start, [0.05], _euler.rate, _euler.stable_step)
        return np.abs(end - _euler.conserved(density(0.05), 0.7, -0.4, 1.0)).mean()

    assert np.log2(error(20) / error(40)) == pytest.approx(5, abs=0.25)


def test_euler_conserves_mass_momentum_and_energy():
    noise = np.random.default_rng(0).uniform(size=(4, 12, 20))
    start = _euler.conserved(1 + noise[0], noise[1], -noise[2], 2 + noise[3])
    (end,) = march(start, [0.3], _euler.rate, _euler.stable_step)
    assert np.abs(end - start).max() > 0.1
    assert_allclose(end.sum(axis=(1, 2)), start.sum(axis=(1, 2)), rtol=1e-13)


def test_euler_gives_the_plateau_of_sods_shock_tube():
    x = cell_centres(200, 1)
    inside = np.tile(np.abs(x - 0.5) < 0.25, (8, 1))
    start = _euler.conserved(np.where(inside, 1, 0.125), 0.0, 0.0, np.where(inside, 1, 0.1))
    (end,) = march(start, [0.1], _euler.rate, _euler.stable_step)
    plateau = (x > 0.79) & (x < 0.89)
    assert_allclose(_euler.pressure(end)[:, plateau], 0.30313, rtol=0.01)
    assert_allclose((end[1] / end[0])[:, plateau], 0.92745, rtol=0.01)


def test_shear_layer_starts_as_stated_and_rolls_up():
    start, end = _kelvin_helmholtz.simulate(0.05, np.array([0.0, 1.0]), (48, 48))
    band = np.broadcast_to(np.repeat([False, True, True, False], 12)[:, None], (48, 48))
    assert_array_equal(start[0], np.where(band, 2, 1))
    assert_allclose(start[1] / start[0], np.where(band, 0.55, -0.55), rtol=1e-6)
    assert_allclose(_euler.pressure(start), 2.5, rtol=1e-6)
    assert np.sum(end[2] ** 2) > 4 * np.sum(start[2] ** 2)


def convect(start, times, rayleigh):
    rate = partial(_boussinesq.rate, rayleigh=rayleigh)
    return list(march(start, times, rate, partial(_boussinesq.stable_step, rayleigh=rayleigh)))


@pytest.mark.parametrize(("rayleigh", "grows"), [(1900, False), (2100, True)])
def test_convection_sets_in_at_the_critical_rayleigh_number(rayleigh, grows):
    # Linear theory puts the onset near 2013 for a rigid box of aspect ratio 2 with insulated sides.
    y, x = cell_centres(16, 1)[:, None], cell_centres(32, 2)
    start = _boussinesq.at_rest(1 - y + 1e-6 * np.sin(np.pi * y) * np.cos(np.pi * x))
    early, late = (np.abs(state[1]).max() for state in convect(start, [8, 16], rayleigh))
    assert (late > early) == grows


@pytest.mark.parametrize(
    ("shape", "rayleigh", "time"), [((8, 16), 10, 0.5), ((9, 11), 1e12, 48), ((20, 8), 9e6, 48)]
)
def test_convection_stays_bounded_and_free_of_divergence(shape, rayleigh, time):
    start = _boussinesq.at_rest(np.random.default_rng(0).uniform(size=shape))
    (end,) = convect(start, [time], rayleigh)
    assert 0 < np.abs(end[:2]).max() < 2
    assert np.abs(_boussinesq.divergence(end)).max() < 1e-11


def test_convection_starts_from_two_steady_rolls():
    start, later = _rayleigh_benard.simulate(1e4, np.array([0.0, 5.0]), (8, 16))
    assert_allclose(later, start, atol=1e-4)
    u, v, temperature = start
    assert v[4, 8] > 0.1
    assert np.count_nonzero(np.diff(np.sign(v[4]))) == 2
    assert_allclose(u, -u[:, ::-1], atol=1e-6)
    assert temperature[0].mean() > 0.75 > 0.25 > temperature[-1].mean()


def test_steady_rolls_carry_the_same_heat_through_every_level():
    _, v, t = _rayleigh_benard.steady_rolls((8, 16))[:, 1:-1, 1:-1]
    carried = v[:-1] * (t[:-1] + t[1:]) / 2 * np.sqrt(0.71 * 1e4)
    nusselt = (carried - 8 * np.diff(t, axis=0)).mean(axis=1)
    assert_allclose(nusselt, 16 * (1 - t[0].mean()), rtol=1e-3)
    assert_allclose(nusselt, 16 * t[-1].mean(), rtol=1e-3)
    assert nusselt.min() > 2


def strouhal(reynolds, shape):
    times = np.arange(40, 90, 0.25)
    across = _cylinder_wake.simulate(reynolds, times, shape)[:, 1, shape[0] // 2, shape[1] // 3]
    rises = np.flatnonzero((across[:-1] < 0) & (across[1:] >= 0))
    return 1 / np.diff(times[rises] - 0.25 * across[rises] / np.diff(across)[rises]).mean()


def test_the_wake_sheds_at_the_strouhal_number_of_a_narrow_box():
    """The box is six diameters wide, which raises Williamson's unconfined values by a fifth."""
    reynolds = np.array([60, 100, 160])
    found = np.array([strouhal(value, (8, 20)) for value in reynolds])
    unconfined = -3.3265 / reynolds + 0.1816 + 1.6e-4 * reynolds
    assert (np.diff(found) > 0).all()
    assert_allclose(found / unconfined, 1.22, atol=0.1)
    assert strouhal(100, (32, 80)) == pytest.approx(0.198, abs=0.002)


def test_a_slow_wake_does_not_shed():
    before, after = _cylinder_wake.simulate(20, np.array([50.0, 53.0]), (8, 20))
    assert np.abs(after - before).max() < 2e-3
    assert_allclose(after[0], after[0, ::-1], atol=2e-3)
    assert after[0].min() < -0.8


def test_a_shear_wave_on_the_lattice_decays_at_the_viscosity():
    y = np.arange(64.0)[:, None] * np.ones(200)
    shape, nowhere = np.sin(2 * np.pi * y / 21), np.zeros(y.shape, bool)
    box = _lattice.Box.around(nowhere, 0 * y)
    end = _lattice.advance(_lattice.equilibrium(0.01 * shape, 0 * y), 80, 0.05, box)
    left = _lattice.velocity(end, box)[0, 21:42, 100] @ shape[21:42, 100] / (0.01 * 21 / 2)
    assert left == pytest.approx(np.exp(-0.05 * (2 * np.pi / 21) ** 2 * 80), rel=0.02)


def test_the_wake_does_not_depend_on_the_times_asked_for():
    dense = _cylinder_wake.simulate(80, np.array([0.0, 0.123, 0.7, 1.2345]), (8, 20))
    assert_array_equal(_cylinder_wake.simulate(80, np.array([1.2345]), (8, 20))[0], dense[-1])


def test_a_wake_that_blows_up_is_refused():
    options = {"val_parameters": [], "test_parameters": [], "cache_dir": False, "verbose": False}
    with pytest.raises(FloatingPointError, match=r"1e\+06 in train_parameters blew up"):
        make_cylinder_wake(shape=(8, 20), train_parameters=[1e6], **options)
