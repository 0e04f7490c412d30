"""Missing and packed values, and units of time, are the same by every route."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklrom import PODTransformer, stack_trajectories
from sklrom.io import from_xarray, load_trajectory, to_xarray

netCDF4 = pytest.importorskip("netCDF4")
h5py = pytest.importorskip("h5py")
xarray = pytest.importorskip("xarray")

TRUE = 290 + np.arange(20.0).reshape(4, 5) / 4
COUNTS = np.round((TRUE - 290) * 100)
PACKED = {"scale_factor": 0.01, "add_offset": 290.0}
# The stored type, values and attributes, and what stands in the cells that are missing.
CASES = {
    "default float fill": ("f4", TRUE, {}, 9.969209968386869e36),
    "default packed fill": ("i2", COUNTS, PACKED, -32767),
    "own fill": ("i2", COUNTS, {**PACKED, "_FillValue": np.int16(-1)}, -1),
    "missing value": ("f8", TRUE, {"missing_value": -999.0}, -999),
    "valid range": ("f4", TRUE, {"valid_range": np.float32([290, 294.75])}, -999),
    "valid max": ("f8", TRUE, {"valid_max": 400.0}, 1e20),
    "packed range": ("i2", COUNTS, {**PACKED, "valid_range": np.int16([0, 475])}, 476),
    "unpacked range": ("i2", COUNTS, {**PACKED, "valid_range": [289.5, 295.25]}, 9000),
    "negative scale": (
        "i2",
        -COUNTS,
        {**PACKED, "scale_factor": -0.01, "valid_max": np.int16(0)},
        5,
    ),
    "single": ("i2", COUNTS, {key: np.float32(value) for key, value in PACKED.items()}, -32767),
}


def write(folder, dtype, values, attributes, hole, units="s"):
    values = np.where(np.arange(5) == 2, hole, values).astype(dtype)
    with netCDF4.Dataset(folder / "a.nc", "w") as file:
        file.createDimension("time", 4)
        file.createDimension("x", 5)
        time = file.createVariable("time", "f8", "time")
        time[:], time.units = np.arange(4), units
        u = file.createVariable("u", dtype, ("time", "x"), fill_value=attributes.get("_FillValue"))
        u.set_auto_maskandscale(False)
        u.setncatts({key: value for key, value in attributes.items() if key != "_FillValue"})
        u[:] = values
    with h5py.File(folder / "a.h5", "w") as file:
        file["time"], file["u"] = np.arange(4.0), values
        file["time"].attrs["units"] = np.bytes_(units)
        file["u"].attrs.update(attributes)


def through_a_model(y):
    pod = PODTransformer(2).fit(y)
    return np.ma.filled(pod.inverse_transform(pod.transform(y)), np.nan)


@pytest.mark.filterwarnings("ignore:WARNING. valid_range not used")
@pytest.mark.parametrize("case", CASES)
def test_every_route_gives_the_same_values(case, tmp_path):
    write(tmp_path, *CASES[case])
    found = [load_trajectory(tmp_path / name, "u")[1] for name in ("a.nc", "a.h5")]
    for options in ({}, {"mask_and_scale": False}, {"chunks": {}}):
        with xarray.open_dataset(tmp_path / "a.nc", **options) as data:
            found += [np.asarray(from_xarray(data)[1]), through_a_model(data["u"])]
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        found += [through_a_model(file["u"]), stack_trajectories(range(4), None, [file["u"]])[1]]
    if CASES[case][2]:
        with h5py.File(tmp_path / "a.h5") as file:
            found.append(through_a_model(file["u"]))
    for values in found:
        assert_allclose(values, np.where(np.arange(5) == 2, np.nan, TRUE), atol=1e-3)


@pytest.mark.parametrize(
    ("units", "step", "start"),
    [
        ("hours", 3600, 0),
        ("Minutes", 60, 0),
        ("ms", 1e-3, 0),
        ("s", 1, 0),
        ("convective units", 1, 0),
        ("days since 1970-01-03", 86400, 172800),
    ],
)
def test_every_route_gives_the_same_seconds(units, step, start, tmp_path):
    write(tmp_path, *CASES["valid max"], units=units)
    found = [load_trajectory(tmp_path / name, "u")[0] for name in ("a.nc", "a.h5")]
    for options in ({}, {"decode_times": False}):
        with xarray.open_dataset(tmp_path / "a.nc", **options) as data:
            X, y = from_xarray(data)
            assert_array_equal(to_xarray(X, y, like=data)["time"], data["time"])
            found.append(X[:, 0])
    assert_allclose(found, [start + step * np.arange(4)] * 4)


def test_a_prediction_is_not_labelled_as_packed(tmp_path):
    write(tmp_path, *CASES["packed range"])
    with xarray.open_dataset(tmp_path / "a.nc", mask_and_scale=False) as data:
        X, y = from_xarray(data)
        assert_allclose(from_xarray(to_xarray(X, y, like=data))[1], y)
