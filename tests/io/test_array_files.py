"""load_trajectory on NumPy, MATLAB, HDF5 and NetCDF files."""

import pickle
import sys
from datetime import date, datetime, timedelta, timezone
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from sklrom.io import from_xarray, load_trajectory

h5py = pytest.importorskip("h5py")
netCDF4 = pytest.importorskip("netCDF4")
pd = pytest.importorskip("pandas")
xr = pytest.importorskip("xarray")

T = np.array([0.0, 0.1, 0.2, 0.3, 0.4])
DAY = 86400.0


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def save_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def save_matlab_73(path, arrays):
    """Write as MATLAB does: a header before the HDF5, reversed axes, compound complex numbers."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            stored = np.atleast_2d(array).T
            if np.iscomplexobj(stored):
                stored = np.rec.fromarrays([stored.real, stored.imag], names=["real", "imag"])
            file[name] = stored
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


FORMATS = {
    "run.npz": lambda path, arrays: np.savez(path, **arrays),
    "zipped.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "v5.mat": scipy.io.savemat,
    "v7.mat": lambda path, arrays: scipy.io.savemat(path, arrays, do_compression=True),
    "v73.mat": save_matlab_73,
    "run.H5": save_hdf5,
}


@pytest.fixture(params=FORMATS)
def save(request, tmp_path):
    def save(**arrays):
        FORMATS[request.param](tmp_path / request.param, arrays)
        return tmp_path / request.param

    return save


@pytest.fixture
def npz(tmp_path):
    def save(**arrays):
        np.savez(tmp_path / "run.npz", **arrays)
        return tmp_path / "run.npz"

    return save


def cut(path, n_bytes):
    path.write_bytes(path.read_bytes()[:n_bytes])


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_time_axis_is_found_by_its_length(save, axis):
    u = noise(5, 3, 4)
    times, fields = load_trajectory(save(t=T, u=np.moveaxis(u, 0, axis), x=np.arange(3.0)))
    assert_array_equal(times, T, strict=True)
    assert_array_equal(fields, u[:, None], strict=True)
    assert fields.flags.c_contiguous


def test_square_field_asks_for_time_axis(save):
    u = noise(5, 5)
    path = save(t=T, u=u)
    with pytest.raises(ValueError, match="time_axis=0 or time_axis=1"):
        load_trajectory(path)
    assert_array_equal(load_trajectory(path, time_axis=0)[1], u)
    assert_array_equal(load_trajectory(path, time_axis=-1)[1], u.T)


def test_fields_become_channels_in_the_order_given(save):
    u, v = noise(7, 5), noise(5, 7, seed=1)
    _, fields = load_trajectory(save(clock=T, u=u, v=v), field=["v", "u"], time="clock")
    assert_array_equal(fields, np.stack([v, u.T], axis=1))


def test_unknown_names_list_those_that_exist(save):
    path = save(t=T, pressure=noise(5, 7), u=noise(5, 7))
    with pytest.raises(ValueError, match=r"field='presure'.*'u'.*Did you mean 'pressure'"):
        load_trajectory(path, field="presure")
    with pytest.raises(ValueError, match=r"time='s'.*'t'"):
        load_trajectory(path, field="u", time="s")
    with pytest.raises(ValueError, match=r"'pressure'.*field="):
        load_trajectory(path)


def test_complex_fields(save):
    u, v = noise(7, 5), noise(7, 5, seed=1)
    path = save(t=T, nearly=u + 1e-9j * v, truly=u + 1j * v)
    assert_array_equal(load_trajectory(path, "nearly")[1], u.T, strict=True)
    with pytest.raises(ValueError, match="complex_as_channels=True"):
        load_trajectory(path, "truly")
    _, fields = load_trajectory(path, "truly", complex_as_channels=True)
    assert_array_equal(fields, np.stack([u.T, v.T], axis=1), strict=True)


def test_a_large_channel_does_not_hide_a_small_complex_one(npz):
    u = np.stack([1e9 * noise(5, 7), 1j * noise(5, 7)], axis=1)
    with pytest.raises(ValueError, match="is complex"):
        load_trajectory(npz(t=T, u=u), channel_axis=1)


@pytest.mark.parametrize("fraction", [0, 0.01, 0.5, 0.99])
def test_truncated_file_is_named(save, fraction):
    path = save(t=T, u=noise(5, 300))
    cut(path, int(fraction * path.stat().st_size))
    with pytest.raises(ValueError, match=rf"{path.name}.*truncated"):
        load_trajectory(path, "u")


def test_npy(tmp_path):
    path, u = tmp_path / "u.npy", noise(7, 5)
    np.save(path, u)
    assert_array_equal(load_trajectory(str(path), time=T)[1], u.T)
    assert_array_equal(load_trajectory(path, time_axis=1)[0], np.arange(5.0), strict=True)
    with pytest.raises(ValueError, match=r"time=.*time_axis="):
        load_trajectory(path)
    cut(path, -8)
    with pytest.raises(ValueError, match=r"u\.npy.*truncated"):
        load_trajectory(path, time=T)


class Trap:
    """Leaves a file behind if it is unpickled."""

    def __init__(self, marker):
        self.marker = marker

    def __reduce__(self):
        return Path.touch, (self.marker,)


@pytest.mark.parametrize("name", ["array.npy", "array.npz", "raw.npy", "raw.npz", "raw.pkl"])
def test_pickles_are_never_loaded(tmp_path, name):
    path, trap = tmp_path / name, Trap(tmp_path / "unpickled")
    if name.startswith("raw"):
        path.write_bytes(pickle.dumps(trap))
    else:
        (np.save if name.endswith("npy") else np.savez)(path, np.full((5, 2), trap))
    with pytest.raises(ValueError, match="never loaded"):
        load_trajectory(path, time=T)
    assert not trap.marker.exists()


def test_a_pickle_beside_the_field_is_passed_over(npz):
    u = noise(5, 7)
    assert_array_equal(load_trajectory(npz(t=T, u=u, settings={"nu": 1}))[1], u)


@pytest.mark.parametrize(
    ("stored", "loaded"),
    [(">f8", "f8"), (">f4", "f4"), ("f4", "f4"), ("f2", "f4"), (">i2", "f8"), (">c8", "f4")],
)
def test_types_are_native_floats(npz, stored, loaded):
    u = np.arange(35).reshape(5, 7)
    times, fields = load_trajectory(npz(t=np.arange(5).astype(stored), u=u.astype(stored)))
    assert_array_equal(times, np.arange(5.0), strict=True)
    assert_array_equal(fields, u.astype(loaded), strict=True)


def test_channel_axis(npz):
    u = noise(5, 2, 3, 4, 6)
    path = npz(t=T, u=np.moveaxis(u, 1, -1))
    with pytest.raises(ValueError, match="channel_axis="):
        load_trajectory(path)
    assert_array_equal(load_trajectory(path, channel_axis=-1)[1], u)


@pytest.mark.parametrize(
    ("stored", "loaded"), [((5,), (5, 1)), ((1, 5, 7), (5, 7)), ((5, 1, 3, 4), (5, 1, 3, 4))]
)
def test_axes_of_length_one(npz, stored, loaded):
    assert load_trajectory(npz(t=T, u=noise(*stored)), "u")[1].shape == loaded


def test_snapshots_are_sorted_by_time(npz):
    u, order = noise(5, 7), [3, 0, 4, 1, 2]
    times, fields = load_trajectory(npz(t=T[order], u=u[order]))
    assert_array_equal(times, T)
    assert_array_equal(fields, u)


@pytest.mark.parametrize(
    "time",
    [
        np.array(["1970-01-02", "1970-01-03"], dtype="datetime64[D]"),
        np.array(["1970-01-02", "1970-01-03"], dtype=">M8[ns]"),
        np.array([24, 48], dtype="timedelta64[h]"),
        [date(1970, 1, 2), date(1970, 1, 3)],
        [datetime(1970, 1, 2), datetime(1970, 1, 3, 2, tzinfo=timezone(timedelta(hours=2)))],
        [timedelta(days=1), timedelta(days=2)],
        pd.date_range("1970-01-02 01:00", periods=2, tz=timezone(timedelta(hours=1))),
        pd.Series(pd.to_timedelta([1, 2], unit="D")),
    ],
)
def test_dates_and_durations_are_seconds(npz, time):
    times, _ = load_trajectory(npz(u=noise(2, 7)), time=time)
    assert_array_equal(times, np.array([DAY, 2 * DAY]), strict=True)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"time": [0, 1, 2]}, ValueError, r"3 times.*\(5, 7\)"),
        ({"time": [0, 1, 1, 2, 3]}, ValueError, "have the time 1.0"),
        ({"time": [0, 1, np.nan, 2, 3]}, ValueError, "position 2"),
        ({"time": np.ma.masked_equal(T, 0.1)}, ValueError, "position 1"),
        ({"time": np.array([0, 1, 2, 3, "NaT"], "M8[s]")}, ValueError, "position 4"),
        ({"time": np.arange(5).astype("m8[M]")}, ValueError, "fixed length"),
        ({"time": list("01234")}, ValueError, "real numbers, dates"),
        ({"time": "u"}, ValueError, "must be a vector"),
        ({"time_axis": 1}, ValueError, "has length 7"),
        ({"time_axis": 2}, ValueError, "out of range"),
        ({"time_axis": 0.0}, TypeError, "time_axis must be an integer"),
        ({"time_axis": 0, "channel_axis": 0}, ValueError, "its time axis"),
        ({"field": []}, ValueError, "empty"),
        ({"field": ["u", "u"]}, ValueError, "repeats"),
        ({"field": 0}, TypeError, "field must be a name"),
        ({"field": {"u", "v"}}, TypeError, "field must be a name"),
        ({"field": ["u", "v"]}, ValueError, "same grid"),
        ({"field": "text"}, ValueError, "must hold numbers"),
    ],
)
def test_bad_arguments(npz, arguments, error, message):
    path = npz(t=T, u=noise(5, 7), v=noise(5, 8), text=list("abcde"))
    with pytest.raises(error, match=message):
        load_trajectory(path, **{"field": "u", **arguments})


def test_bad_paths(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.mat"):
        load_trajectory(tmp_path / "absent.mat")
    with pytest.raises(ValueError, match="not an OpenFOAM case"):
        load_trajectory(tmp_path)
    with pytest.raises(ValueError, match="not an OpenFOAM case"):
        load_trajectory([tmp_path])
    with pytest.raises(TypeError, match="one file"):
        load_trajectory([[tmp_path]])


def test_two_time_vectors_ask_for_time(npz):
    with pytest.raises(ValueError, match=r"'t', 'time'\. Name one as time="):
        load_trajectory(npz(t=T, time=2 * T, u=noise(5, 7)))


def test_hdf5_groups_links_and_fill_values(tmp_path):
    path, u = tmp_path / "runs.h5", noise(5, 7)
    u[:, 0] = -999
    links = {"latest": h5py.SoftLink("/a"), "a/up": h5py.SoftLink("/"), "no": h5py.SoftLink("/x")}
    save_hdf5(path, {"t": T, "a/t": 2 * T, "a/u": u, "b/u": u, **links})
    with h5py.File(path, "a") as file:
        file["b/u"].attrs["_FillValue"] = -999
    assert_array_equal(load_trajectory(path, "/a/u")[0], 2 * T)
    assert_array_equal(load_trajectory(path, "latest/u")[1], u)
    times, fields = load_trajectory(path, "b/u")
    assert_array_equal(times, T)
    assert_array_equal(fields, np.where(u == -999, np.nan, u))


def test_matlab_struct(tmp_path):
    path, u = tmp_path / "run.mat", noise(7, 5)
    scipy.io.savemat(path, {"result": {"t": T, "u": u, "solver": "rk4"}})
    for field in (None, "result/u", "result.u"):
        times, fields = load_trajectory(path, field)
        assert_array_equal(times, T)
        assert_array_equal(fields, u.T)


def test_matlab_73_text_is_not_a_field(tmp_path):
    path = tmp_path / "run.mat"
    save_matlab_73(path, {"t": T, "u": noise(7, 5), "notes": np.full((5, 9), 65, "u2")})
    with h5py.File(path, "a") as file:
        file["notes"].attrs["MATLAB_class"] = np.bytes_("char")
    assert load_trajectory(path)[1].shape == (5, 7)


def save_netcdf(path, format="NETCDF4", length=None, **time_attributes):
    u = noise(5, 5, 40).astype("f4")
    u[:, 0, 0] = np.nan
    with netCDF4.Dataset(path, "w", format=format) as file:
        for name, size in {"step": length, "y": 5, "x": 40}.items():
            file.createDimension(name, size)
        file.createVariable("step", "f8", ["step"]).setncatts(time_attributes or {"axis": "T"})
        file["step"][:] = np.arange(5)
        file.createVariable("u", "f4", ["step", "y", "x"], fill_value=1e20)
        file["u"][:] = np.ma.masked_invalid(u)
    return u


@pytest.mark.parametrize("length", [None, 5])
@pytest.mark.parametrize(
    "format", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"]
)
def test_netcdf_whole_and_truncated(tmp_path, format, length):
    path = tmp_path / "run.nc"
    u = save_netcdf(path, format, length)
    times, fields = load_trajectory(path)
    assert_array_equal(times, np.arange(5.0))
    assert_array_equal(fields, u[:, None], strict=True)
    for n_bytes in (-4, 2000, 40):
        cut(path, n_bytes)
        with pytest.raises(ValueError, match=r"run\.nc.*truncated"):
            load_trajectory(path)


@pytest.mark.parametrize(
    ("calendar", "year"), [("standard", 365), ("360_day", 360), ("all_leap", 366)]
)
def test_netcdf_dates_do_not_depend_on_the_units(tmp_path, calendar, year):
    path = tmp_path / "run.nc"
    save_netcdf(path, units="hours since 1971-01-01", calendar=calendar)
    times, _ = load_trajectory(path)
    assert_array_equal(times, year * DAY + 3600 * np.arange(5))
    with xr.open_dataset(path) as dataset:
        assert_array_equal(from_xarray(dataset)[0][:, 0], times)


def test_netcdf_times_that_are_not_dates(tmp_path):
    path = tmp_path / "run.nc"
    save_netcdf(path, units="months since 2000-01-01")
    with pytest.raises(ValueError, match=r"months since.*time="):
        load_trajectory(path)
    assert_array_equal(load_trajectory(path, time=T, time_axis=0)[0], T)


def test_netcdf_dimensions_line_up_by_name(tmp_path):
    u = xr.DataArray(noise(5, 5, 5), dims=["time", "y", "x"])
    durations = np.arange(5).astype("timedelta64[h]").astype("timedelta64[ns]")
    dataset = xr.Dataset({"u": u, "v": u.transpose(), "depth": u[0]}, {"time": durations})
    dataset.to_netcdf(tmp_path / "run.nc", group="ocean")
    times, fields = load_trajectory(tmp_path / "run.nc", ["ocean/u", "ocean/v"])
    assert_array_equal(times, 3600 * np.arange(5))
    assert_array_equal(fields, np.stack([u, u], axis=1))
    with pytest.raises(ValueError, match="run along 'time'"):
        load_trajectory(tmp_path / "run.nc", ["ocean/u", "ocean/depth"])


def test_netcdf_packed_values_under_an_hdf5_suffix(tmp_path):
    u = noise(5, 7)
    packing = {"dtype": "i2", "scale_factor": 1e-3, "_FillValue": -32768}
    dataset = xr.Dataset({"u": (["t", "x"], u)}, {"t": T})
    dataset.to_netcdf(tmp_path / "run.h5", engine="netcdf4", encoding={"u": packing})
    assert_allclose(load_trajectory(tmp_path / "run.h5")[1], u, atol=1e-3)


def test_netcdf_record_that_was_never_written_is_missing(tmp_path):
    save_netcdf(tmp_path / "run.nc")
    with netCDF4.Dataset(tmp_path / "run.nc", "a") as file:
        file.createVariable("v", "f4", ["step", "x"])[:4] = 1
    _, fields = load_trajectory(tmp_path / "run.nc", "v")
    assert_array_equal(fields[:, 0], [1, 1, 1, 1, np.nan])


def test_numpy_and_matlab_need_no_extra(tmp_path, monkeypatch):
    for name in ("h5py", "netCDF4", "pyvista", "torch", "xarray"):
        monkeypatch.setitem(sys.modules, name, None)
    for name in [name for name in sys.modules if name.startswith("sklrom.io")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.delattr(sys.modules["sklrom"], "io")
    load = import_module("sklrom.io").load_trajectory
    u = noise(5, 7)
    for name in ("run.npz", "v5.mat"):
        FORMATS[name](tmp_path / name, {"t": T, "u": u})
        assert_array_equal(load(tmp_path / name)[1], u)


def test_a_missing_library_names_the_extra(tmp_path, monkeypatch):
    save_hdf5(tmp_path / "run.h5", {"t": T})
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match="'io' extra"):
        load_trajectory(tmp_path / "run.h5")
