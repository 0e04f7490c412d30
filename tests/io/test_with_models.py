"""From a file or an xarray object, through a model, and back."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.pipeline import make_pipeline

from sklrom import (
    FieldScaler,
    HODMDRegressor,
    ParametricInterpolator,
    PODTransformer,
    ROMPipeline,
    make_queries,
    stack_trajectories,
)
from sklrom.io import from_xarray, load_trajectory, to_xarray, write_pvd

pd = pytest.importorskip("pandas")
pv = pytest.importorskip("pyvista")
xr = pytest.importorskip("xarray")


def make_rom(n_latent):
    return ROMPipeline(
        [
            ("pod", PODTransformer(n_latent)),
            ("hodmd", HODMDRegressor()),
            ("interp", ParametricInterpolator()),
        ]
    )


def rms(array, axis=None):
    return np.sqrt(np.nanmean(np.square(array, dtype=float), axis=axis))


def test_sea_temperature_comes_back_masked(shared_data):
    path = shared_data / "vtk/tos_O1_2001-2002.nc"
    times, kelvin = load_trajectory(path, "tos")
    X, train, test = times[:, None], slice(18), slice(18, None)
    predicted = make_rom(4).fit(X[train], kelvin[train]).predict(X)

    assert predicted.dtype == np.float32
    assert np.isnan(kelvin).all(axis=0).sum() == 9510
    assert_array_equal(np.isnan(predicted), np.isnan(kelvin))
    error = predicted - kelvin
    assert rms(error[train]) < 0.5
    assert rms(error[test]) < 0.6 * rms(kelvin[test] - kelvin[train].mean(axis=0))

    with xr.open_dataset(path) as dataset:
        labelled = to_xarray(X, predicted, like=dataset)
        xr.testing.assert_equal(labelled.tos.isnull(), dataset.tos.isnull())

    kelvin[3, 0, 85, 90] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        make_rom(4).fit(X, kelvin)


def test_every_combustion_variable_is_reconstructed_with_scaling(shared_data):
    _, stacked = load_trajectory(shared_data / "opinf/pre_example.npy", time_axis=1)
    y = stacked.reshape(100, 9, 535)

    def errors(*steps):
        reducer = make_pipeline(*steps)
        restored = reducer.inverse_transform(reducer.fit_transform(y))
        return rms(restored - y, axis=(0, 2)) / y.std(axis=(0, 2))

    pod = PODTransformer(energy=0.99)
    scaled = errors(FieldScaler(), pod)
    assert scaled.max() < 0.1
    # Pressure holds nearly all of the unscaled energy, so without scaling only it is resolved.
    pressure, *others = errors(PODTransformer(energy=0.99))
    assert pressure < 0.1
    assert min(others) > 0.2
    same_rank = errors(PODTransformer(len(pod.components_)))
    assert (same_rank[1:] > 1.3 * scaled[1:]).all()


def wave(hours, amplitude, x):
    return amplitude * np.sin(x - 0.3 * hours)


@pytest.fixture
def tide():
    grid = xr.Dataset(coords={"hours": np.arange(30), "amplitude": [1.0, 2, 3], "x": range(16)})
    height = wave(grid.hours, grid.amplitude, grid.x).where(grid.x != 5)
    dates = pd.date_range("2024-02-28", periods=30, freq="h")
    return height.rename(hours="time").assign_coords(time=dates).assign_attrs(units="m")


@pytest.mark.parametrize("lazy", [False, True])
def test_xarray_in_and_out(tide, lazy):
    if lazy:
        pytest.importorskip("dask")
        tide = tide.chunk(amplitude=1)
    X, y = from_xarray(tide, parameters="amplitude")
    queries = make_queries(X[0, 0] + 3600 * np.array([30, 48.5]), [1.5, 2.5])
    predicted = make_rom(2).fit(X, y).predict(queries)
    forecast = to_xarray(queries, predicted, like=tide, parameters="amplitude")

    assert forecast.dims == tide.dims
    assert forecast.attrs == {"units": "m"}
    expected = wave(48.5, 2.5, tide.x).where(tide.x != 5)
    assert_allclose(forecast.sel(time="2024-03-01T00:30", amplitude=2.5), expected, atol=1e-4)


def test_prediction_on_the_mesh_that_the_runs_came_from(tmp_path):
    mesh = pv.Plane(i_resolution=4, j_resolution=3).triangulate()
    times, amplitudes = np.arange(30.0), [1, 2, 3]

    def velocity(times, amplitude):
        return wave(np.reshape(times, (-1, 1, 1)), amplitude, 5.0 * mesh.points.T.astype(float))

    paths = [
        write_pvd(tmp_path / f"run{a}.pvd", times, {"U": velocity(times, a)}, mesh=mesh)
        for a in amplitudes
    ]
    loaded_times, fields = zip(*map(load_trajectory, paths), strict=True)
    rom = make_rom(2).fit(*stack_trajectories(loaded_times, amplitudes, fields))
    queries = make_queries([30, 31.5], [2.5])
    path = write_pvd(
        tmp_path / "forecast.pvd",
        queries[:, 0],
        {"U": rom.predict(queries)},
        mesh=pv.read(paths[0]),
    )

    reader = pv.get_reader(path)
    reader.set_active_time_value(31.5)
    read = reader.read()[0]
    assert_array_equal(read.faces, mesh.faces)
    assert_allclose(read["U"], velocity(31.5, 2.5)[0].T, atol=1e-4)
