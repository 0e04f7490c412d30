"""What the makers return, and what they refuse."""

from functools import cache, partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklrom import datasets
from sklrom.datasets import _kelvin_helmholtz, _rayleigh_benard, make_burgers, make_transport

QUIET = {"cache_dir": False, "verbose": False, "n_jobs": 1}
make_shear = partial(datasets.make_kelvin_helmholtz, shape=(8, 10), **QUIET)
make_convection = partial(datasets.make_rayleigh_benard, shape=(8, 16), **QUIET)
MAKERS = {
    "burgers": make_burgers,
    "transport": make_transport,
    "shear": make_shear,
    "convection": make_convection,
}
OMEGAS = np.setdiff1d(np.arange(-10, 11), [-4, -3, 5, 8]) / 100


@cache
def default(case):
    return MAKERS[case]()


def times_by_run(X, parameters):
    runs = X.reshape(len(parameters), -1, 2)
    assert_allclose(runs[..., 1], np.broadcast_to(np.c_[parameters], runs.shape[:2]))
    assert (np.diff(runs[..., 0]) > 0).all()
    return runs[..., 0]


def test_public_names():
    cases = ["burgers", "circuit_board", "cylinder_wake", "kelvin_helmholtz"]
    cases += ["rayleigh_benard", "transport"]
    assert datasets.__all__ == [f"make_{case}" for case in cases]


@pytest.mark.parametrize(
    ("case", "parameters", "times"),
    [
        ("burgers", np.linspace(100, 800, 10), np.linspace(0, 2, 101)),
        ("transport", np.linspace(0, 1, 6), np.linspace(0, 1, 101)),
        ("shear", OMEGAS, np.arange(1, 101) / 100),
        ("convection", [1e6, 2e6, 4e6, 5e6, 7e6, 9e6], np.linspace(0, 40, 200)),
    ],
)
def test_default_training_runs(case, parameters, times):
    for run in times_by_run(default(case).X_train, parameters):
        assert_allclose(run, times)


@pytest.mark.parametrize(
    ("case", "split", "parameters", "n_times", "window", "quoted"),
    [
        ("burgers", "val", [140, 370, 530, 760], 20, (0, 2), []),
        ("burgers", "test", [290.8, 646], 11, (0, 2), [1.85]),
        ("transport", "val", [0.13, 0.5, 0.88], 20, (0, 1), []),
        ("transport", "test", [0.31, 0.72], 20, (0, 1), []),
        ("shear", "val", [-0.03, 0.08], 20, (0.01, 1), []),
        ("shear", "test", [-0.04, 0.05], 12, (0.01, 1), [0.568, 0.933]),
        ("convection", "val", [3e6, 8e6], 20, (0, 40), []),
        ("convection", "val_forecast", [3e6, 8e6], 8, (40, 48), []),
        ("convection", "test", [6e6], 13, (0, 48), [15.809, 37.139, 47.656]),
    ],
)
def test_default_held_out_runs(case, split, parameters, n_times, window, quoted):
    for run in times_by_run(default(case)[f"X_{split}"], parameters):
        assert len(run) == n_times
        assert window[0] < run[0] < run[-1] <= window[1]
        assert set(quoted) <= set(run)


@pytest.mark.parametrize(
    ("case", "shape", "dtype", "first", "last"),
    [
        ("burgers", (128,), np.float64, [0], [2]),
        ("transport", (256,), np.float64, [0], [1]),
        ("shear", (4, 8, 10), np.float32, [1 / 16, 1 / 20], [15 / 16, 19 / 20]),
        ("convection", (3, 8, 16), np.float32, [1 / 16, 1 / 16], [15 / 16, 31 / 16]),
    ],
)
def test_layout(case, shape, dtype, first, last):
    data = default(case)
    for split in [key[2:] for key in data if key.startswith("X_")]:
        X, y = data[f"X_{split}"], data[f"y_{split}"]
        assert (X.dtype, y.dtype, y.shape) == (np.float64, dtype, (len(X), *shape))
        assert y.flags.c_contiguous
        assert np.isfinite(y).all()
    assert tuple(map(len, data.grid)) == shape[-2:]
    assert_allclose([axis[[0, -1]] for axis in data.grid], np.c_[first, last])
    assert len(data.channel_names) == (shape[0] if len(shape) > 1 else 1)


@pytest.mark.parametrize(
    ("case", "module", "split"),
    [
        ("shear", _kelvin_helmholtz, "train"),
        ("shear", _kelvin_helmholtz, "test"),
        ("convection", _rayleigh_benard, "val"),
        ("convection", _rayleigh_benard, "val_forecast"),
    ],
)
def test_a_row_of_y_is_the_solution_at_that_row_of_x(case, module, split):
    (time, parameter), snapshot = default(case)[f"X_{split}"][-3], default(case)[f"y_{split}"][-3]
    assert_array_equal(module.simulate(parameter, [time], snapshot.shape[1:])[0], snapshot)


def test_parallel_runs_equal_serial_runs():
    assert_array_equal(make_shear(n_jobs=np.int64(2)).y_train, default("shear").y_train)


@pytest.mark.parametrize("case", MAKERS)
def test_empty_splits_keep_their_trailing_shape(case):
    parameters = default(case).X_train[:1, 1]
    data = MAKERS[case](
        n_times=np.int32(2), train_parameters=parameters, val_parameters=[], test_parameters=()
    )
    assert data.keys() == default(case).keys()
    assert data.X_val.shape == data.X_test.shape == (0, 2)
    assert data.y_val.shape == data.y_test.shape == (0, *data.y_train.shape[1:])


def test_random_state_moves_only_the_held_out_times():
    data, other = default("burgers"), make_burgers(random_state=np.int64(1))
    assert_array_equal(other.X_train, data.X_train)
    assert not np.array_equal(other.X_val, data.X_val)
    assert not np.array_equal(other.X_test, data.X_test)
    assert_array_equal(make_burgers(random_state=np.random.RandomState(1)).X_val, other.X_val)


def test_test_times_do_not_depend_on_the_other_splits():
    other = make_burgers(n_points=np.uint8(9), n_times=3, train_parameters=[5], val_parameters=[])
    assert_array_equal(other.X_test, default("burgers").X_test)


@pytest.mark.parametrize(
    ("case", "name", "value", "error", "message"),
    [
        ("burgers", "n_points", 1, ValueError, "at least 2"),
        ("burgers", "n_points", 64.0, TypeError, "not an integer"),
        ("burgers", "n_times", True, TypeError, "not an integer"),
        ("burgers", "train_parameters", [], ValueError, "at least one run"),
        ("burgers", "train_parameters", 100, ValueError, "flat list"),
        ("burgers", "train_parameters", [[1], [2, 3]], ValueError, "ragged"),
        ("burgers", "val_parameters", ["a"], TypeError, "real numbers"),
        ("burgers", "val_parameters", [1, 1], ValueError, "repeats"),
        ("burgers", "test_parameters", [np.nan], ValueError, "finite"),
        ("burgers", "test_parameters", [0], ValueError, "positive"),
        ("burgers", "random_state", -1, ValueError, "RandomState"),
        ("transport", "train_parameters", [-0.1], ValueError, "non-negative"),
        ("shear", "shape", 16, TypeError, "pair of integers"),
        ("shear", "shape", (16, 16.0), TypeError, "pair of integers"),
        ("shear", "shape", (4, 16), ValueError, "at least 8"),
        ("shear", "n_jobs", 0, ValueError, "-1 for every core"),
        ("shear", "n_jobs", 1.5, TypeError, "not an integer"),
        ("shear", "cache_dir", True, TypeError, "False to turn caching off"),
        ("shear", "verbose", "no", TypeError, "True or False"),
        ("convection", "val_parameters", [-1e6], ValueError, "positive"),
    ],
)
def test_bad_arguments_are_named(case, name, value, error, message):
    with pytest.raises(error, match=f"^{name}=.*{message}"):
        MAKERS[case](**{name: value})


@pytest.mark.filterwarnings("error")
def test_a_run_that_blows_up_is_named():
    with pytest.raises(FloatingPointError, match=r"100 in train_parameters blew up.* t = "):
        make_shear(shape=(16, 16), train_parameters=[100])
