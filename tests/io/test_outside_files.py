"""Files that others wrote, against what their own libraries read."""

import shutil

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree

from sklrom.io import load_runs, load_trajectory, write_pvd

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


def test_decomposed_cavity_equals_the_whole(shared_data, tmp_path):
    cases = [shared_data / "cavity" / name for name in ("decomposed", "whole")]
    split, whole = (load_trajectory(case, ["U", "p"]) for case in cases)
    assert_array_equal(split[0], [0.2, 0.4, 0.6])
    assert_array_equal(split[1], whole[1], strict=True)
    data = load_runs(cases, [1, 2], "U")
    assert_array_equal(data.y, np.concatenate([whole[1][:, :3]] * 2))
    assert (data.mesh.n_points, data.weights.shape) == (1250, (576,))
    assert_allclose(data.weights.sum(), np.prod(np.ptp(data.mesh.points, axis=0)), rtol=1e-5)
    path = write_pvd(tmp_path / "U.pvd", split[0], {"U": data.y[:3]}, mesh=data.mesh)
    assert_array_equal(load_trajectory(path)[1], data.y[:3])


def test_decomposed_cavity_without_its_whole_mesh(shared_data, tmp_path):
    case = shutil.copytree(shared_data / "cavity/decomposed", tmp_path / "case")
    shutil.rmtree(case / "constant/polyMesh")
    y = load_runs([shared_data / "cavity/whole", case], [1, 2], "p").y
    assert_array_equal(y[:3], y[3:])


@pytest.mark.parametrize("part", ["processor2", "processor1/0.4", "processor1/0.4/p"])
def test_decomposed_cavity_that_lacks_a_part(shared_data, tmp_path, part):
    case = shutil.copytree(shared_data / "cavity/decomposed", tmp_path / "case")
    shutil.move(case / part, tmp_path / "elsewhere")
    with pytest.raises((ValueError, FileNotFoundError), match=part.partition("/")[0]):
        load_trajectory(case, "p")


def test_exodus(shared_data, tmp_path):
    data = load_runs([shared_data / "vtk/mug.e"], [1], ["convected", "diffused"])
    with netCDF4.Dataset(shared_data / "vtk/mug.e") as file:
        assert_array_equal(data.X[:, 0], file["time_whole"][:])
        points = np.column_stack([file[f"coord{axis}"][:] for axis in "xyz"])
        stored = np.stack([file[f"vals_nod_var{number}"][:] for number in (1, 2)], axis=1)
    assert_array_equal(data.y, stored[..., KDTree(points).query(data.mesh.points)[1]])
    assert_allclose(data.weights.sum(), data.mesh.volume)
    (tmp_path / "mug.e").write_bytes((shared_data / "vtk/mug.e").read_bytes()[:-5000])
    with pytest.raises(ValueError, match=r"mug\.e.*truncated"):
        load_trajectory(tmp_path / "mug.e", "convected")


def test_paraview_csv_series(shared_data):
    times, fields = load_trajectory(shared_data / "paraview_csv/velocity*.csv", ["U", "p"])
    assert_array_equal(times, [0.2, 0.21, 0.22, 0.23])
    stored = np.loadtxt(shared_data / "paraview_csv/velocity0.22.csv", delimiter=",", skiprows=1)
    assert_array_equal(fields[2], stored[:, [0, 1, 2, 6]].T)


def test_steady_runs_in_one_archive(shared_data):
    stored = np.load(shared_data / "ansys/static.npz")
    data = load_runs(shared_data / "ansys/static.npz", field="T")
    assert_array_equal(data.X, np.column_stack([np.zeros(30), stored["params"]]))
    assert_array_equal(data.y, stored["T"])


def test_runs_of_the_driven_lid(shared_data):
    path = shared_data / "cavity/driven_lid.npz"
    with pytest.warns(UserWarning, match="9 runs.*run_axis=0"):
        load_trajectory(path, "U", channel_axis=2)
    data = load_runs(path, np.arange(9), "U", run_axis=0, channel_axis=2)
    assert_array_equal(data.y, np.load(path)["U"].reshape(-1, 2, 24, 24))
