import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sklrom.io import from_xarray, to_xarray

pd = pytest.importorskip("pandas")
xr = pytest.importorskip("xarray")


def labelled(seed=0, **coords):
    shape = [len(values) for values in coords.values()]
    values = np.random.default_rng(seed).normal(size=shape)
    return xr.DataArray(values, coords, list(coords), name="u", attrs={"units": "m/s"})


@pytest.fixture
def u():
    return labelled(y=[0, 1], Re=[30, 10, 20], time=[0, 0.5], x=[0, 1, 2, 3], Pr=[0.7, 7])


def test_each_row_is_the_snapshot_at_its_coordinates(u):
    X, y = from_xarray(u, parameters=["Pr", "Re"])
    assert_array_equal(X[:3], [[0, 0.7, 30], [0.5, 0.7, 30], [0, 0.7, 10]])
    assert y.shape == (12, 1, 2, 4)
    for (time, Pr, Re), snapshot in zip(X, y, strict=True):
        assert_array_equal(snapshot[0], u.sel(time=time, Pr=Pr, Re=Re))
    back = to_xarray(X, y, like=u, parameters=["Pr", "Re"])
    xr.testing.assert_identical(back, u)
    assert back.Re.dtype == u.Re.dtype


def test_shuffled_flat_and_missing_rows(u):
    X, y = from_xarray(u, parameters=["Re", "Pr"])
    rows = np.random.default_rng(0).permutation(np.arange(1, 12))
    back = to_xarray(X[rows], y[rows].reshape(11, -1), like=u, parameters=["Re", "Pr"])
    expected = u.where((u.time != 0) | (u.Re != 30) | (u.Pr != 0.7))
    xr.testing.assert_equal(back.reindex_like(u), expected)


def test_dataset_with_components_bounds_and_a_static_variable():
    U = labelled(time=[0, 1, 2], y=[0, 1], x=[0, 1], axis=["x", "y"]).astype(">f4")
    p = labelled(1, x=[0, 1], y=[0, 1], time=[0, 1, 2]).astype("f4")
    data = xr.Dataset({"U": U, "p": p, "depth": p.isel(time=0, drop=True)}, attrs={"title": "run"})
    bounded = data.copy(deep=True).assign(time_bnds=(["time", "side"], np.ones((3, 2))))
    bounded.time.attrs["bounds"] = "time_bnds"
    X, y = from_xarray(bounded, channel_dim="axis")
    assert y.dtype == np.dtype("float32")
    assert_array_equal(y[:, :2], U.transpose("time", "axis", "y", "x"))
    assert_array_equal(y[:, 2], p.transpose("time", "y", "x"))
    xr.testing.assert_identical(to_xarray(X, y, like=bounded, channel_dim="axis"), data)
    with pytest.raises(ValueError, match="channel_dim="):
        from_xarray(data)
    with pytest.raises(ValueError, match="does not depend on 'time'"):
        from_xarray(data, field="depth")
    with pytest.raises(ValueError, match="'U', 'p', 'depth'"):
        from_xarray(data, field="T")


def test_parameters_along_a_dimension_of_runs():
    u = labelled(run=[0, 1, 2], t=[0, 1], x=[0, 1, 2, 3]).drop_vars("run")
    with pytest.raises(ValueError, match="no values"):
        from_xarray(u, parameters="run")
    u = u.assign_coords(Re=("run", [20, 10, 10]), Pr=("run", [1.0, 2.0, 1.0]))
    X, y = from_xarray(u, parameters=["Re", "Pr"])
    assert_array_equal(X[::2, 1:], [[20, 1], [10, 2], [10, 1]])
    xr.testing.assert_identical(to_xarray(X, y, like=u, parameters=["Re", "Pr"]), u)
    with pytest.raises(ValueError, match=r"Several snapshots.*'Re': 10"):
        from_xarray(u, parameters="Re")


def test_each_run_with_its_own_times():
    u = labelled(Re=[10, 20], step=[0, 1], x=[0, 1, 2])
    u = u.assign_coords(time=(["Re", "step"], [[0, 1], [0, 2]]))
    X, y = from_xarray(u, parameters="Re")
    assert_array_equal(X, [[0, 10], [1, 10], [0, 20], [2, 20]])
    back = to_xarray(X, y, like=u, parameters="Re")
    assert_array_equal(back.sel(Re=20, time=2), u[1, 1])
    assert back.sel(Re=10, time=2).isnull().all()


def test_scalar_parameter_and_an_axis_of_length_one():
    u = labelled(time=[0, 1], z=[5], x=[0, 1, 2]).assign_coords(Re=10)
    X, y = from_xarray(u, parameters="Re")
    assert_array_equal(X, [[0, 10], [1, 10]])
    assert y.shape == (2, 3)
    xr.testing.assert_identical(to_xarray(X, y, like=u, parameters="Re"), u)
    assert_array_equal(to_xarray([[0, 1.5], [0, 2]], y, like=u, parameters="Re").Re, [1.5, 2])


@pytest.mark.parametrize(
    ("times", "step"),
    [
        (pd.date_range("2024-02-28", periods=3, freq="D"), 86400),
        (pd.date_range("2024-02-28", periods=3, freq="100ms", unit="ns"), 0.1),
        (pd.date_range("1900-01-01", periods=3, freq="h", unit="s"), 3600),
        (pd.to_timedelta([0, 7, 14], unit="ns"), 7e-9),
        (xr.date_range("2001-02-01", periods=3, freq="MS", calendar="360_day"), 30 * 86400),
        (xr.date_range("0001-01-01", periods=3, freq="YS", calendar="noleap"), 365 * 86400),
    ],
)
def test_dates_and_durations_come_back(times, step):
    u = labelled(when=times, x=[0, 1])
    X, y = from_xarray(u)
    assert np.diff(X[:, 0]) == pytest.approx([step, step], rel=1e-5)
    assert_array_equal(from_xarray(u[1:])[0], X[1:])
    xr.testing.assert_identical(to_xarray(X, y, like=u), u)
    later = to_xarray(X[2:] + step, y[:1], like=u).when.to_index()
    assert later[0] == times[2] + (times[2] - times[1])


def test_complex_fields_come_back(u):
    data = xr.Dataset({"psi": u + 1j * u**2, "p": u}).isel(Re=0, Pr=0, drop=True)
    with pytest.raises(ValueError, match="complex_as_channels=True"):
        from_xarray(data)
    X, y = from_xarray(data, complex_as_channels=True)
    assert y.shape == (2, 3, 2, 4)
    xr.testing.assert_equal(to_xarray(X, y, like=data), data)


def test_dask_arrays_stay_lazy(u):
    dask = pytest.importorskip("dask")
    data = xr.Dataset({"u": u.astype(">f4"), "psi": 1j * u})
    lazy = data.chunk(time=1, Re=2)
    arguments = {"parameters": ["Re", "Pr"]}

    def refuse(*args, **kwargs):
        pytest.fail("A Dask array was computed.")

    with dask.config.set(scheduler=refuse):
        X, y = from_xarray(lazy, complex_as_channels=True, **arguments)
        back = to_xarray(X, np.zeros(y.shape), like=lazy, **arguments)
    assert back.sizes == data.sizes
    expected = from_xarray(data, complex_as_channels=True, **arguments)[1]
    assert_array_equal(y.compute(scheduler="synchronous"), expected, strict=True)


def test_dataframe_columns_are_matched_by_name(u):
    X, y = from_xarray(u, parameters=["Re", "Pr"])
    frame = pd.DataFrame(X, columns=["time", "Re", "Pr"])[["Pr", "time", "Re"]]
    xr.testing.assert_identical(to_xarray(frame, y, like=u, parameters=["Re", "Pr"]), u)
    with pytest.raises(ValueError, match="Name them 'time', 'Re', 'Pr'"):
        to_xarray(frame.rename(columns={"time": "t"}), y, like=u, parameters=["Re", "Pr"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "at most 3 axes.*parameters="),
        ({"parameters": "Ra"}, "parameters='Ra'.*'Re'"),
        ({"parameters": "time"}, "constant along"),
        ({"time": "t"}, "time='t'.*'time'"),
        ({"channel_dim": "time"}, "channel_dim='time'"),
        ({"field": "p"}, "Leave field out"),
    ],
)
def test_bad_names(u, arguments, message):
    with pytest.raises(ValueError, match=message):
        from_xarray(u, **arguments)


def test_bad_data(u):
    with pytest.raises(TypeError, match="got ndarray"):
        from_xarray(u.values)
    with pytest.raises(ValueError, match="Name it as time="):
        from_xarray(u.rename(time="s"))
    with pytest.raises(ValueError, match="'Pr' must hold real numbers"):
        from_xarray(u.assign_coords(Pr=["air", "water"]), parameters=["Re", "Pr"])


def test_bad_predictions(u):
    arguments = {"like": u, "parameters": ["Re", "Pr"]}
    X, y = from_xarray(u, parameters=["Re", "Pr"])
    with pytest.raises(ValueError, match="same parameters="):
        to_xarray(X, y, like=u)
    for wrong in (y[1:], y.swapaxes(2, 3)):
        with pytest.raises(ValueError, match=r"call for \(12, 1, 2, 4\)"):
            to_xarray(X, wrong, **arguments)
    with pytest.raises(ValueError, match="each row of X once"):
        to_xarray(X[[0, 0]], y[:2], **arguments)
