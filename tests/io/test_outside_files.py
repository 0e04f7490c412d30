"""Files that others wrote, against what their own libraries read."""

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from sklrom.io import load_trajectory

h5py = pytest.importorskip("h5py")
netCDF4 = pytest.importorskip("netCDF4")
pv = pytest.importorskip("pyvista")


@pytest.mark.parametrize(
    ("name", "field", "time"),
    [
        ("pinns/burgers_shock.mat", "usol", "t"),
        ("pinns/AC.mat", "uu", "tt"),
        ("deephpms/burgers.mat", "usol", "t"),
    ],
)
def test_matlab(shared_data, name, field, time):
    stored = scipy.io.loadmat(shared_data / name)
    for arguments in ({}, {"field": field, "time": time}):
        times, fields = load_trajectory(shared_data / name, **arguments)
        assert_array_equal(times, stored[time].ravel(), strict=True)
        assert_array_equal(fields, stored[field].real.T, strict=True)


def test_schroedinger(shared_data):
    path = shared_data / "pinns/NLS.mat"
    with pytest.raises(ValueError, match="complex_as_channels=True"):
        load_trajectory(path)
    _, fields = load_trajectory(path, complex_as_channels=True)
    assert_array_equal(fields[:, 0] + 1j * fields[:, 1], scipy.io.loadmat(path)["uu"].T)


def test_heat_equation(shared_data):
    times, fields = load_trajectory(shared_data / "opinf/basics_data.h5")
    with h5py.File(shared_data / "opinf/basics_data.h5") as file:
        assert_array_equal(times, file["t"])
        assert_array_equal(fields.T, file["Q"])


@pytest.mark.parametrize(
    ("name", "axis"),
    [("opinf/pre_example.npy", 1)]
    + [(f"cylinder/snapshots_{field}.npy", 0) for field in ("pressure", "vx", "vy")],
)
def test_numpy(shared_data, name, axis):
    stored = np.moveaxis(np.load(shared_data / name), axis, 0)
    assert_array_equal(load_trajectory(shared_data / name, time_axis=axis)[1], stored)
    assert_array_equal(load_trajectory(shared_data / name, time=range(len(stored)))[1], stored)


def test_sea_temperature(shared_data):
    path = shared_data / "vtk/tos_O1_2001-2002.nc"
    times, fields = load_trajectory(path)
    with netCDF4.Dataset(path) as file:
        assert_array_equal(times, (31 * 360 + file["time"][:]) * 86400)
        assert_array_equal(fields, file["tos"][:].filled(np.nan)[:, None], strict=True)


def test_wavy(shared_data):
    times, fields = load_trajectory(shared_data / "vtk/wavy.pvd")
    assert_array_equal(times, np.arange(15))
    assert fields.shape == (15, 1, 80, 80)
    for snapshot, file in zip(fields, sorted(shared_data.glob("vtk/wavy/*.vts")), strict=True):
        assert_array_equal(snapshot.ravel(), pv.read(file)["z"])


def test_fenics(shared_data):
    times, fields = load_trajectory(shared_data / "vtk/no_checkpoint.xdmf")
    assert_array_equal(times, np.arange(5))
    with h5py.File(shared_data / "vtk/no_checkpoint.h5") as file:
        stored = np.array([file[f"VisualisationVector/{step}"][:, 0] for step in range(5)])
    assert_array_equal(fields, stored, strict=True)


@pytest.mark.parametrize("name", ["cavity", "cavity/case.foam"])
def test_cavity(shared_data, name):
    times, fields = load_trajectory(shared_data / "vtk/OpenFOAM" / name, ["U", "p"])
    assert_array_equal(times, 0.5 * np.arange(6))
    assert fields.shape == (6, 4, 400)
    for time, snapshot in zip(times[1:], fields[1:], strict=True):
        for field, channels in {"U": snapshot[:3], "p": snapshot[3:]}.items():
            text = (shared_data / f"vtk/OpenFOAM/cavity/{time:g}/{field}").read_text()
            body = text.split("400\n(")[1].split(";")[0].replace("(", " ").replace(")", " ")
            assert_allclose(channels.T.ravel(), np.array(body.split(), float), rtol=1e-6)
