import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

from sklrom import HODMDRegressor
from sklrom.dynamics._modes._sampling import is_even

AMPLITUDES = ["least_squares", "optimal", "first"]


def spiral(t, rate=-0.1 + 2j):
    z = np.exp(rate * np.ravel(t))
    return np.column_stack([z.real, z.imag])


def column(*args, **kwargs):
    return np.linspace(*args, **kwargs)[:, None]


def noisy_sine(t, seed, size=0.05):
    return np.sin(2 * t) + size * np.random.default_rng(seed).normal(size=t.shape)


@pytest.mark.parametrize("amplitudes", AMPLITUDES)
@pytest.mark.parametrize("step", [1e-3, 0.1, 1.2])
def test_rate_and_frequency_at_any_step(step, amplitudes):
    t = step * np.arange(40.0)[:, None]
    model = HODMDRegressor(1, amplitudes=amplitudes).fit(t, spiral(t))
    assert_allclose(model.growth_rates_, [-0.1, -0.1], rtol=1e-7)
    assert_allclose(model.frequencies_, [1 / np.pi, -1 / np.pi], rtol=1e-7)
    assert_allclose(model.eigenvalues_[0], np.exp((-0.1 + 2j) * step))
    anywhere = column(-10 * step, 80 * step, 77)
    assert_allclose(model.predict(anywhere), spiral(anywhere), atol=1e-7)


@given(
    growth=st.floats(-0.3, 0.3),
    frequency=st.floats(0.5, 8),
    start=st.floats(-1e3, 1e3),
    scale=st.sampled_from([1e-200, 1e-8, 1.0, 1e8, 1e200]),
    correction=st.booleans(),
)
def test_defaults_forecast_any_exponential(growth, frequency, start, scale, correction):
    t, later = column(0, 5, 41), column(0.03, 10, 50)
    rate = growth + 1j * frequency
    model = HODMDRegressor(correction=correction).fit(start + t, scale * spiral(t, rate)[:, 0])
    assert_allclose(model.predict(start + later) / scale, spiral(later, rate)[:, 0], atol=1e-6)


@pytest.mark.parametrize("amplitudes", AMPLITUDES)
def test_attributes_add_up_to_the_prediction(amplitudes):
    t = column(2, 7, 51)
    y = np.column_stack([spiral(t), 3 * spiral(t, 0.2 + 5j), np.exp(-t)])
    model = HODMDRegressor(2, correction=False, amplitudes=amplitudes).fit(t, y)
    assert model.modes_.shape == (5, 5)
    assert_allclose(np.linalg.norm(model.modes_, axis=0), 1)
    total = model.modes_ @ (model.amplitudes_ * model.eigenvalues_ ** np.arange(51)[:, None]).T
    assert_allclose(total.T, y, atol=1e-8)


def test_standing_wave_needs_two_delays():
    t, later = column(0, 10, 60), column(10, 15, 20)
    y = np.cos(2 * t) * [1, 2, 3]
    errors = [
        np.abs(HODMDRegressor(d).fit(t, y).predict(later) - np.cos(2 * later) * [1, 2, 3]).max()
        for d in (1, 2)
    ]
    assert errors[0] > 1
    assert errors[1] < 1e-9
    assert HODMDRegressor().fit(t, y).n_delay_ == 2


@pytest.mark.parametrize(("n_delay", "rank"), [(1, None), (4, None), (6, 7)])
@pytest.mark.parametrize("amplitudes", AMPLITUDES)
def test_spectrum_agrees_with_pydmd(n_delay, rank, amplitudes):
    pydmd = pytest.importorskip("pydmd")
    t = column(0, 8, 70)
    y = spiral(t, 0.05 + 2j) @ [[1, 2, 0], [0, 1, 3]] + noisy_sine(t * [2, 3, 4], 0)
    theirs = pydmd.HODMD(svd_rank=rank or -1, svd_rank_extra=-1, d=n_delay, exact=True).fit(y.T)
    ours = HODMDRegressor(n_delay, False, rank=rank, amplitudes=amplitudes).fit(t, y)
    assert_allclose(np.sort_complex(ours.eigenvalues_), np.sort_complex(theirs.eigs), atol=1e-9)


@pytest.mark.parametrize("amplitudes", ["first", "optimal"])
def test_paper_method_reconstructs_as_pydmd_does(amplitudes):
    pydmd = pytest.importorskip("pydmd")
    t = column(0, 8, 70)
    y = spiral(t) @ [[1, 2, 0], [0, 1, 3]] + noisy_sine(t * [2, 3, 4], 0)
    theirs = pydmd.DMD(svd_rank=-1, exact=True, opt=amplitudes == "optimal").fit(y.T)
    ours = HODMDRegressor(1, False, amplitudes=amplitudes, growth="free").fit(t, y)
    # PyDMD's optimal amplitudes also see the last snapshot, and the paper's do not.
    tolerance = 1e-9 if amplitudes == "first" else 0.02
    assert_allclose(ours.predict(t), theirs.reconstructed_data.real.T, atol=tolerance)


def test_energy_drops_the_weak_mode():
    t = column(0, 10, 80)
    y = np.column_stack([spiral(t), 1e-3 * spiral(t, 5j)])
    assert len(HODMDRegressor(1).fit(t, y).eigenvalues_) == 4
    assert len(HODMDRegressor(1, energy=0.9999).fit(t, y).eigenvalues_) == 2


@pytest.mark.parametrize("correction", [True, False])
@pytest.mark.parametrize("n_delay", [1, 5, "auto"])
def test_continuous_at_the_ends_of_the_window(n_delay, correction):
    t = column(0, 6, 50)
    y = noisy_sine(t, 1) + 0.2 * t**2
    model = HODMDRegressor(n_delay, correction).fit(t, y)
    for end in (0, 6):
        assert_allclose(*model.predict([[end - 1e-9], [end + 1e-9]]), atol=1e-6)
    assert np.allclose(model.predict(t), y) == correction


@pytest.mark.parametrize("n_delay", [2, 8, 30])
def test_many_modes_do_not_swing_between_the_samples(n_delay):
    def pulse(t):
        return np.exp(-(((np.linspace(0, 1, 40) - t) / 0.1) ** 2))

    t, between = column(0, 1, 51), column(0.01, 0.99, 50)
    error = np.abs(HODMDRegressor(n_delay).fit(t, pulse(t)).predict(between) - pulse(between)).max()
    assert error <= 2 * np.abs(CubicSpline(t[:, 0], pulse(t))(between[:, 0]) - pulse(between)).max()


@pytest.mark.parametrize("n_delay", [3, 20, "auto"])
@pytest.mark.parametrize("seed", range(8))
def test_noisy_series_stays_bounded_for_ten_times_its_length(seed, n_delay):
    t = column(0, 10, 100)
    model = HODMDRegressor(n_delay).fit(t, noisy_sine(t, seed, 0.1))
    assert np.abs(model.predict(column(-100, 110, 2000))).max() < 2


def test_auto_delay_forecasts_through_noise():
    t, later = column(0, 20, 200), column(20, 25, 50)
    error = HODMDRegressor().fit(t, noisy_sine(t, 0)).predict(later) - np.sin(2 * later)
    assert np.abs(error).max() < 0.08


def test_growth_options():
    t = column(0, 2, 30)
    y = spiral(t, 1 + 5j)
    assert_allclose(HODMDRegressor(growth="free").fit(t, y).predict([[6]]), spiral(6, 1 + 5j))
    assert np.abs(HODMDRegressor(growth="clip").fit(t, y).predict([[1e6]])).max() < 10
    with pytest.raises(OverflowError, match=r"time 1e\+06.*growth='clip'"):
        HODMDRegressor(growth="free").fit(t, y).predict([[1e6]])


def test_uneven_steps():
    t = np.sort(np.r_[0, 10, np.random.default_rng(0).uniform(0, 10, 200)])[:, None]
    model = HODMDRegressor(1).fit(t, spiral(t))
    assert_allclose(np.abs(model.frequencies_), 1 / np.pi, rtol=1e-4)
    assert_allclose(model.predict(column(0, 12, 99)), spiral(column(0, 12, 99)), atol=1e-3)


@pytest.mark.parametrize(("noise", "tolerance"), [(0, 1e-3), (0.01, 0.1)])
def test_modes_bridge_a_long_gap(noise, tolerance):
    t = column(0, 18, 181)
    kept = np.r_[:60, 120:181]
    model = HODMDRegressor().fit(t[kept], noisy_sine(t, 0, noise)[kept])
    assert_allclose(model.predict(t), np.sin(2 * t), atol=tolerance)


@pytest.mark.parametrize(
    "times",
    [
        np.cumsum(np.full(500, 0.1)),
        (1000 + 0.01 * np.arange(100)).astype(np.float32).astype(float),
        np.round(np.arange(100) / 30, 3),
    ],
)
def test_steps_even_up_to_rounding_count_as_even(times):
    assert is_even(times)
    assert not is_even(np.delete(times, 40))


def test_shuffled_repeated_integer_and_read_only_rows():
    t = np.arange(1000, 1030)[:, None]
    y = 3 * (t - 1000) + 1
    order = np.r_[np.random.default_rng(0).permutation(30), 4, 4]
    X, y = t[order], y[order]
    X.flags.writeable = y.flags.writeable = False
    predicted = HODMDRegressor(np.int64(3)).fit(X, y).predict([[1010.5], [1033]])
    assert predicted.dtype == np.float64
    assert_allclose(predicted, [[32.5], [100]], rtol=1e-3)


@pytest.mark.parametrize("amplitudes", AMPLITUDES)
@pytest.mark.parametrize("value", [0.0, 2.5])
@pytest.mark.parametrize("n_samples", [1, 2, 5, 30])
def test_constant_trajectory(value, n_samples, amplitudes):
    model = HODMDRegressor(amplitudes=amplitudes)
    model.fit(column(0, 1, n_samples), np.full((n_samples, 2), value, np.float32))
    predicted = model.predict([[-5], [0], [0.3], [50]])
    assert predicted.dtype == np.float32
    assert_allclose(predicted, value, rtol=1e-5)


def test_rank_fifty_of_rank_two_data():
    t = column(0, 5, 60)
    model = HODMDRegressor(30, rank=50).fit(t, spiral(t))
    assert len(model.eigenvalues_) == 2
    assert_allclose(model.predict([[9]]), spiral(9), atol=1e-9)


def test_impulse_and_alternating_series():
    t = np.arange(20.0)[:, None]
    impulse = HODMDRegressor(1).fit(t, np.eye(20)[0])
    assert np.abs(impulse.predict([[-30], [0.5], [40]])).max() < 2
    assert_allclose(HODMDRegressor().fit(t, (-1) ** t).predict([[30], [31]]), [[1], [-1]])


T = column(0, 1, 10)


@pytest.mark.parametrize(
    ("model", "X", "y", "message"),
    [
        (HODMDRegressor(10), T, T, "n_delay=10 needs at least 11 steps.*at most 9"),
        (HODMDRegressor(0), T, T, "n_delay=0 is not valid.*'auto'"),
        (HODMDRegressor(energy=2), T, T, r"energy=2 .* \(0, 1\]"),
        (HODMDRegressor(growth="no"), T, T, "growth='no'.*'clip'"),
        (HODMDRegressor(), T * [1, 1], T, "2 columns.*ParametricInterpolator"),
        (HODMDRegressor(), T, np.ones((4, 10)), "columns.*y.T"),
        (HODMDRegressor(), T, T * 1j, "Complex.*two channels"),
        (HODMDRegressor(), T, np.where(T[3] == T, np.nan, T), "y contains NaN in row 3"),
        (HODMDRegressor(), np.where(T[6] == T, np.inf, T), T, "X contains infinity in row 6"),
        (HODMDRegressor(), T[[0, 1, 2, 1]], T[:4], "Rows 1 and 3 hold different snapshots"),
        (HODMDRegressor(), np.arange(10).astype("M8[D]")[:, None], T, "dates"),
    ],
)
def test_errors(model, X, y, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X, y)


def test_huge_delay_matrix_is_refused_with_its_size():
    t = np.arange(400_000.0)[:, None]
    with pytest.raises(MemoryError, match=r"2,000,000 by 200,000.*GB.*Lower n_delay"):
        HODMDRegressor(200_000).fit(t, np.ones((len(t), 10)))
