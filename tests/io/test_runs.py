"""load_runs: parameters, storage, and one file of many runs."""

import gc
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sklrom import make_queries
from sklrom.io import load_runs, load_trajectory

h5py = pytest.importorskip("h5py")
pd = pytest.importorskip("pandas")
xr = pytest.importorskip("xarray")

T, RE = np.linspace(0, 1, 5), [50.0, 100.0, 400.0]
U = np.random.default_rng(0).normal(size=(3, 5, 7))
X, Y = make_queries(T, RE), U.reshape(15, 7)


@pytest.fixture
def paths(tmp_path):
    paths = [tmp_path / f"Re_{Re:g}.npz" for Re in RE]
    for path, u in zip(paths, U, strict=True):
        np.savez(path, t=T, u=u, x=np.arange(7))
    return paths


def check(data, columns=("time", "Re")):
    assert list(getattr(data.X, "columns", ())) == list(columns)
    assert_array_equal(data.X, X)
    assert_array_equal(data.y, Y, strict=True)
    assert data.mesh is None
    assert data.weights is None


def test_names_of_parameters_make_a_data_frame(paths, tmp_path, capsys):
    check(load_runs(tmp_path / "Re_*.npz", verbose=False))
    assert not capsys.readouterr().err
    check(load_runs(paths, {"nu": RE}), ["time", "nu"])
    assert "3/3" in capsys.readouterr().err
    check(load_runs(paths, RE), [])


def test_folders_of_steps_are_runs(tmp_path):
    for Re, u in zip(RE, U, strict=True):
        (tmp_path / f"Re_{Re:g}").mkdir()
        for time, snapshot in zip(T, u, strict=True):
            np.save(tmp_path / f"Re_{Re:g}/u_{time:g}.npy", snapshot)
    check(load_runs(tmp_path / "Re_*/u_*.npy"))
    check(load_runs([tmp_path / f"Re_{Re:g}/u_*.npy" for Re in RE]))
    assert_array_equal(load_runs(tmp_path / "Re_5*/u_*.npy", RE[:1]).X, X[:5])


def test_times_of_each_run_and_steady_runs(tmp_path):
    for Re, u, length in zip(RE, U, (2, 3, 4), strict=True):
        np.save(tmp_path / f"Re_{Re:g}.npy", u[:length])
        np.save(tmp_path / f"nu_{Re:g}.npy", u[0])
    data = load_runs(tmp_path / "Re_*", time=[T[:2], T[:3], T[:4]])
    assert_array_equal(data.X["time"], np.r_[T[:2], T[:3], T[:4]])
    data = load_runs(tmp_path / "nu_*", time=0)
    assert_array_equal(data.X, X[::5])
    assert_array_equal(data.y, U[:, 0])


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_errors_name_the_run_and_the_file(paths, tmp_path, monkeypatch, n_jobs):
    check(load_runs(paths, n_jobs=n_jobs))
    monkeypatch.chdir(tmp_path)
    check(load_runs("Re_*.npz", n_jobs=n_jobs))
    paths[2].write_bytes(paths[2].read_bytes()[:300])
    with pytest.raises(ValueError, match=r"Run 2, .*Re_400\.npz.*truncated"):
        load_runs(paths, n_jobs=n_jobs, out="y.npy")
    assert sorted(tmp_path.iterdir()) == sorted(paths)


def test_arrays_on_other_grids_are_refused(paths):
    np.savez(paths[1], t=T, u=U[1, :, ::-1], x=np.arange(7)[::-1])
    check(load_runs(paths))
    np.savez(paths[1], t=T, u=U[1], x=np.arange(7)[::-1])
    check(load_runs(paths, mesh="morphed"))
    np.savez(paths[1], t=T, u=U[1], x=2 * np.arange(7))
    with pytest.raises(ValueError, match=r"Run 1.*coordinate 'x' differs.*mesh='morphed'"):
        load_runs(paths)
    check(load_runs(paths, mesh="morphed"))
    np.savez(paths[1], t=T, u=U[1, :, :6])
    with pytest.raises(ValueError, match=r"Run 1.*\(6,\).*\(7,\)"):
        load_runs(paths)
    np.savez(paths[1], t=T, v=U[1])
    with pytest.raises(ValueError, match=r"Run 1.*'v'.*'u'"):
        load_runs(paths)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"paths": []}, ValueError, "empty"),
        ({"paths": 3}, TypeError, "entry a run"),
        ({"paths": ["absent.npz"]}, FileNotFoundError, r"paths\[0\]='absent"),
        ({"parameters": {"time": RE}}, ValueError, "'time'"),
        ({"time": [T, T]}, ValueError, "2 vectors for 3 runs"),
        ({"mesh": "same"}, ValueError, "'first', 'morphed'"),
        ({"mesh": "first"}, ValueError, "has neither"),
        ({"out": "y.h5"}, ValueError, r"ends in \.npy"),
        ({"run_axis": 0}, ValueError, "one file of arrays"),
        ({"n_jobs": 0}, ValueError, "no worker"),
        ({"verbose": "no"}, TypeError, "not a boolean"),
    ],
)
def test_bad_arguments(paths, arguments, error, message):
    with pytest.raises(error, match=message):
        load_runs(**{"paths": paths, **arguments})


def test_out_is_a_read_only_map(paths, tmp_path):
    out = tmp_path / "new" / "y.npy"
    data = load_runs(paths, out=out)
    assert isinstance(data.y, np.memmap)
    assert not data.y.flags.writeable
    assert_array_equal(np.load(out), Y, strict=True)
    del data
    # Single precision is widened when a later run needs it.
    np.savez(paths[0], t=T, u=U[0].astype("f4"))
    assert_array_equal(load_runs(paths, out=out).y, np.r_[U[0].astype("f4"), Y[5:]])
    assert list(out.parent.iterdir()) == [out]
    with pytest.raises(ValueError, match="one of the files to read"):
        load_runs([out], [1], time_axis=0, out=out)


def test_a_sweep_that_cannot_fit_goes_to_a_temporary_file(tmp_path, monkeypatch):
    run = np.random.default_rng(0).normal(size=(50, 5000))
    for index in range(12):
        np.save(tmp_path / f"a_{index}.npy", run + index)
    monkeypatch.setattr("sklrom.io._join._store.memory_limit", lambda: 10 * run.nbytes)
    tracemalloc.start()
    with pytest.warns(UserWarning, match="temporary file.*out="):
        y = load_runs(tmp_path / "a_*.npy", time_axis=0, verbose=False).y
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2.5 * run.nbytes
    file, last = Path(y.filename), y[-50:]
    del y
    assert file.exists()
    assert_array_equal(last, run + 11)
    del last
    gc.collect()
    assert not file.exists()


@pytest.mark.parametrize("suffix", [".npz", ".h5", ".nc"])
@pytest.mark.parametrize("axes", [(0, 1, 2), (1, 0, 2), (2, 1, 0)])
def test_one_file_of_many_runs(tmp_path, suffix, axes):
    path, u = tmp_path / f"all{suffix}", U.transpose(axes)
    if suffix == ".npz":
        np.savez(path, t=T, Re=RE, u=u)
    elif suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.update(t=T, Re=RE, u=u)
    else:
        dimensions = [("run", "t", "x")[axis] for axis in axes]
        xr.Dataset({"u": (dimensions, u), "Re": ("run", RE)}, {"t": T}).to_netcdf(path)
    with pytest.raises(ValueError, match=rf"3 runs.*load_runs.*run_axis={axes.index(0)}"):
        load_trajectory(path)
    check(load_runs(path))
    check(load_runs(path, "Re", "u"))
    check(load_runs(path, RE, run_axis=axes.index(0)), [])


def test_runs_over_two_dimensions_with_times_of_their_own(tmp_path):
    u = np.random.default_rng(0).normal(size=(2, 3, 5, 7))
    times = np.outer([1, 2, 3], T)
    arrays = {"u": (["angle", "Re", "step", "x"], u), "time": (["Re", "step"], times)}
    xr.Dataset(arrays, {"angle": [0, 5], "Re": RE}).to_netcdf(tmp_path / "all.nc")
    data = load_runs(tmp_path / "all.nc", ["Re", "angle"], "u")
    assert_array_equal(data.y, u.reshape(30, 7))
    assert list(data.X.columns) == ["time", "Re", "angle"]
    assert_array_equal(
        data.X, np.c_[np.tile(times.ravel(), 2), np.tile(X[:, 1], 2), np.repeat([0, 5], 15)]
    )


def test_doubtful_tensors_ask(tmp_path):
    path = tmp_path / "all.npz"
    np.savez(path, t=T, Re=RE, drag=RE, u=U)
    with pytest.raises(ValueError, match="Pass their names"):
        load_runs(path)
    np.savez(path, t=T, Re=RE, u=U[..., :3])
    with pytest.raises(ValueError, match="Pass run_axis="):
        load_runs(path)
    np.savez(path, Re=RE, u=U)
    with pytest.raises(ValueError, match="no time vector"):
        load_runs(path)
    with pytest.raises(ValueError, match="There is one time"):
        load_runs(path, time=0.1)
    np.savez(path, t=T, speed=RE, u=U)
    with pytest.warns(UserWarning, match="'speed'.*3 runs"):
        load_trajectory(path)


@pytest.mark.filterwarnings("error")
def test_a_coefficient_on_the_grid_is_no_parameter(tmp_path):
    np.savez(tmp_path / "run.npz", t=T, u=U, y=RE, nu=RE)
    assert load_trajectory(tmp_path / "run.npz")[1].shape == (5, 1, 3, 7)
    np.savez(tmp_path / "run.npz", t=T, u=U[0], nu=np.ones(7))
    assert load_trajectory(tmp_path / "run.npz")[1].shape == (5, 7)
    np.savez(tmp_path / "run.npz", t=T, u=U.transpose(1, 0, 2), mu=np.ones((3, 7)))
    assert load_trajectory(tmp_path / "run.npz", "u")[1].shape == (5, 1, 3, 7)
