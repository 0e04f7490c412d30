"""What the join compares: node numbers, axes, units, curved walls, and the ends of steady runs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklrom.io import load_runs, load_trajectory

h5py = pytest.importorskip("h5py")
pd = pytest.importorskip("pandas")
pv = pytest.importorskip("pyvista")
xr = pytest.importorskip("xarray")

ANGLE = np.linspace(0, 6, 60)


def save_tables(folder, table_of):
    for size in (1, 2):
        table = pd.DataFrame({**table_of(size), "s": size * ANGLE})
        table.sample(frac=1, random_state=size).to_csv(folder / f"h_{size}.csv", index=False)
    return folder / "h_*.csv"


def test_node_numbers_pair_the_rows_of_a_morphed_cloud(tmp_path):
    def ellipse(size):
        return {"x": np.cos(ANGLE), "y": size * np.sin(ANGLE)}

    paths = save_tables(tmp_path, lambda size: {"PointID": range(60), **ellipse(size)})
    y = load_runs(paths, {"h": [1, 2]}, mesh="morphed").y
    assert_allclose(y[1], 2 * y[0])
    assert_array_equal(load_trajectory(paths)[1], y)
    with pytest.raises(ValueError, match=r"h_2\.csv.*another order.*h_1\.csv"):
        load_runs(save_tables(tmp_path, ellipse), mesh="morphed")
    paths = save_tables(tmp_path, lambda size: {"Node Number": size + np.arange(60)})
    for load in (load_runs, load_trajectory):
        with pytest.raises(ValueError, match=r"h_2\.csv.*node numbers of.*h_1\.csv"):
            load(paths)


@pytest.mark.filterwarnings("error")
def test_steps_of_a_morphed_cloud_are_matched_where_it_stands_still(tmp_path):
    swapped, shuffled = np.r_[1, 0, 2:60], np.random.default_rng(0).permutation(60)
    steps = [(1, slice(None)), (1, swapped), (1.1, swapped), (1.1, shuffled)]
    for size in (1, 2):
        (tmp_path / f"h_{size}").mkdir()
        for step, (stretch, rows) in enumerate(steps):
            table = pd.DataFrame({"x": stretch * ANGLE, "y": size * np.sin(ANGLE), "s": ANGLE})
            table.iloc[rows].to_csv(tmp_path / f"h_{size}/{step}.csv", index=False)
    assert_allclose(load_runs(tmp_path / "h_*/*.csv", mesh="morphed").y, [ANGLE] * 8)


def test_global_numbers_pair_a_mesh_that_is_moved_and_renumbered(tmp_path):
    mesh = pv.Disc(c_res=9).cast_to_unstructured_grid()
    mesh.point_data.update({"GlobalNodeId": np.arange(18), "u": np.arange(18.0)})
    order = np.random.default_rng(0).permutation(18)
    cells = {pv.CellType.QUAD: np.argsort(order)[mesh.cell_connectivity.reshape(-1, 4)]}
    other = pv.UnstructuredGrid(cells, 2 * mesh.points[order])
    other.point_data.update({name: values[order] for name, values in mesh.point_data.items()})
    mesh.save(tmp_path / "R_1.vtu")
    other.save(tmp_path / "R_2.vtu")
    assert_array_equal(load_runs(tmp_path / "R_*", mesh="morphed").y, [mesh["u"]] * 2)


@pytest.mark.parametrize("layout", ["steady", "files", "groups"])
def test_grids_are_compared_in_every_layout(tmp_path, layout):
    for size in (1, 2):
        x, folder = size * np.arange(9.0), tmp_path / f"L_{size}"
        folder.mkdir()
        for step in range(1 if layout == "steady" else 3):
            with h5py.File(folder / f"{step * (layout == 'files')}.h5", "a") as file:
                file[f"step_{step}/u" if layout == "groups" else "u"] = x + step
                file.require_dataset("x", 9, float, data=x)
    with pytest.raises(ValueError, match=r"'x' differs between.*L_1.*L_2"):
        load_runs(tmp_path / "L_*/*.h5", time=0 if layout == "steady" else None)


def test_names_of_axes(tmp_path):
    def load(*names):
        for index, dims in enumerate(names):
            xr.Dataset({"u": (dims, np.eye(3, k=1))}).to_netcdf(tmp_path / f"{index}.nc")
        return load_runs(tmp_path / "*.nc", [1, 2], time=0).y[1, 0]

    assert_array_equal(load(("y", "x"), ("x", "y")), np.eye(3, k=-1))
    assert_array_equal(load(("lat", "lon"), ("latitude", "longitude")), np.eye(3, k=1))
    with pytest.raises(ValueError, match=r"1\.nc.*axes 'z', 'x'.*0\.nc.*'y', 'x'"):
        load(("y", "x"), ("z", "x"))


@pytest.mark.parametrize(
    ("one", "other", "is_same"),
    [
        ("Pa", "kPa", False),
        ("K", "degC", False),
        ("m/s", "m s", False),
        ("mPa", "MPa", False),
        ("m/s", "m s^-1", True),
        ("Pa", "N/m²", True),
        ("W/(m*K)", "W m-1 K-1", True),
        ("K", "kelvin", True),
        ("Pa", "", True),
    ],
)
@pytest.mark.parametrize("suffix", ["csv", "nc", "tec"])
def test_units(tmp_path, one, other, is_same, suffix):
    paths = [tmp_path / f"a_{index}.{suffix}" for index in range(2)]
    for path, unit in zip(paths, (one, other), strict=True):
        if suffix == "nc":
            xr.Dataset({"p": ("x", [1, 2], {"units": unit})}).to_netcdf(path)
        else:
            header = f'"x","p [{unit}]"\n' if suffix == "csv" else f'VARIABLES="x","p [{unit}]"\n'
            path.write_text(header + "0,1\n1,2\n", "utf-8")
    for load in (lambda: load_runs(paths, time=0).y, lambda: load_trajectory(paths)[1]):
        if is_same:
            assert_array_equal(load(), [[1, 2]] * 2)
        else:
            with pytest.raises(ValueError, match=r"unit of 'p'.*a_1.*a_0"):
                load()


def annulus(n, n_layers, depth):
    """A mesh around a hole, whose first cells are thinner than its facets are off the circle."""
    angle = np.linspace(0, 2 * np.pi, n + 1)
    radius = 1 + np.r_[0, np.geomspace(1e-5, 1, n_layers)]
    a, r, z = np.meshgrid(angle, radius, depth, indexing="ij")
    mesh = pv.StructuredGrid(r * np.cos(a), r * np.sin(a), z)
    mesh["u"] = np.tanh((r.ravel("F") - 1) / 1e-3)
    mesh["c"] = mesh.point_data_to_cell_data()["u"]
    return mesh


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("depth", [[0.0], [0.0, 5.0]])
@pytest.mark.parametrize("field", ["u", "c"])
def test_sampling_keeps_a_boundary_layer_on_a_curved_wall(tmp_path, field, depth):
    for n in (24, 17, 41):
        annulus(n, 25, depth).save(tmp_path / f"n_{n}.vts")
    paths = [tmp_path / f"n_{n}.vts" for n in (24, 17, 41)]
    y = load_runs(paths, field=field, mesh="first").y
    assert_allclose(y, [y[0]] * 3, atol=0.03)


@pytest.mark.filterwarnings("error", "ignore:.*bridges any hole")
@pytest.mark.parametrize("kind", ["torus", "quads", "helix", "cloud", "ball"])
def test_sampling_keeps_curved_surfaces(tmp_path, kind):
    for n in (24, 19, 37):
        if kind == "helix":
            angle = np.linspace(0, 6, n)
            mesh = pv.lines_from_points(np.c_[np.cos(angle), np.sin(angle), angle / 6])
        elif kind in ("torus", "quads"):
            a, b = np.meshgrid(*[np.linspace(0, 2 * np.pi, n)] * 2)
            ring = 1 + 0.4 * np.cos(b)
            grid = pv.StructuredGrid(ring * np.cos(a + b), ring * np.sin(a + b), 0.4 * np.sin(b))
            mesh = grid.triangulate() if kind == "torus" else grid
        else:
            mesh = pv.Sphere(radius=1, theta_resolution=n, phi_resolution=n)
            cones = {pv.CellType.TETRA: np.pad(mesh.regular_faces + 1, [(0, 0), (0, 1)])}
            ball = pv.UnstructuredGrid(cones, np.pad(mesh.points, [(1, 0), (0, 0)]))
            mesh = pv.PolyData(mesh.points) if kind == "cloud" else ball
        mesh = mesh.cast_to_unstructured_grid()
        mesh.clear_data()
        mesh.point_data["u"], mesh.cell_data["c"] = mesh.points[:, 0], np.ones(mesh.n_cells)
        mesh.save(tmp_path / f"n_{n}.vtu")
    paths = [tmp_path / f"n_{n}.vtu" for n in (24, 19, 37)]
    data = load_runs(paths, field="u", mesh="first")
    assert_allclose(
        data.y, [data.mesh.points[:, 0]] * 3, atol=0.1 if kind in ("torus", "quads") else 0.03
    )
    if kind != "cloud":
        assert_allclose(load_runs(paths, field="c", mesh="first").y, 1)


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_another_shape_is_not_taken_for_another_mesh(tmp_path, n_jobs):
    for index, radius in enumerate((1, 1, 1.2)):
        mesh = pv.Disc(inner=radius, outer=3, r_res=4 + index, c_res=40 + index)
        mesh["u"] = mesh.points[:, 0]
        mesh.save(tmp_path / f"a_{index}.vtp")
    with pytest.warns(UserWarning, match=r"40 of 200 points \(20%\).*a_2\.vtp"):
        data = load_runs(tmp_path / "a_*", mesh="first", n_jobs=n_jobs)
    assert_array_equal(np.isnan(data.y[0]), np.linalg.norm(data.mesh.points, axis=1) < 1.1)


def test_steady_cases_that_stop_at_different_iterations(tmp_path, write_openfoam_case):
    for speed, stop in {1: 281, 2: 344, 3: 200}.items():
        fields = {f"{step}/p": f"uniform {speed * step / stop}" for step in (0, 100, stop)}
        write_openfoam_case(tmp_path / f"U_{speed}", fields)
    with pytest.warns(UserWarning, match="281, 344, 200.*iterations.*time=0"):
        load_runs(tmp_path / "U_*")
    data = load_runs(tmp_path / "U_*", time=0)
    assert_array_equal(data.X, [[0, 1], [0, 2], [0, 3]])
    assert_array_equal(data.y[:, 0], [1, 2, 3])
    write_openfoam_case(tmp_path / "U_4", {"0/p": "uniform 0"})
    with pytest.warns(UserWarning, match="U_4.*only an initial guess"):
        load_runs(tmp_path / "U_*", time=0)


@pytest.mark.filterwarnings("error")
def test_runs_of_different_lengths_are_no_iterations(tmp_path):
    for speed, stop in {1: 4, 2: 6, 3: 9}.items():
        (tmp_path / f"U_{speed}").mkdir()
        for step in range(stop):
            np.save(tmp_path / f"U_{speed}/it_{10 * step}.npy", [speed, step])
    assert len(load_runs(tmp_path / "U_*/it_*").X) == 19
    assert_array_equal(load_runs(tmp_path / "U_*/it_*", time=0).y, [[1, 3], [2, 5], [3, 8]])


@pytest.mark.parametrize("count", [5, 12])
def test_a_counter_after_a_number(tmp_path, count):
    for name in ("Re100", "wing7"):
        for step in range(count):
            np.save(tmp_path / f"{name}.{step}.npy", [step, 0])
    assert_array_equal(load_trajectory(tmp_path / "Re100.*")[0], range(count))
    if count == 5:
        with pytest.warns(UserWarning, match=r"time 7\.4.*time=range\(5\)"):
            load_trajectory(tmp_path / "wing7.*")
