"""load_runs: other numberings, other meshes, and the weights."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklrom.io import load_runs, load_trajectory, write_pvd

pv = pytest.importorskip("pyvista")


def plate(nx=5, power=2, length=1.0):
    x, y = length * np.linspace(0, 1, nx) ** power, np.linspace(0, 2, 4)
    return pv.RectilinearGrid(x, y).cast_to_structured_grid().cast_to_unstructured_grid()


def linear(points):
    return 1 + points @ [1.0, 10.0, 100.0]


def filled(mesh):
    mesh.clear_data()
    mesh.point_data["u"] = linear(mesh.points)
    mesh.cell_data["c"] = linear(mesh.cell_centers().points)
    return mesh


def shuffled(mesh, seed=0):
    """The same mesh and arrays, with other numbers for the points and the cells."""
    rng = np.random.default_rng(seed)
    points, cells = rng.permutation(mesh.n_points), rng.permutation(mesh.n_cells)
    corners = np.argsort(points)[mesh.cell_connectivity.reshape(-1, 4)[cells]]
    other = pv.UnstructuredGrid({pv.CellType.QUAD: corners}, mesh.points[points])
    other.point_data["u"], other.cell_data["c"] = mesh["u"][points], mesh["c"][cells]
    return other


def partitioned(mesh, cut):
    cells = np.arange(mesh.n_cells)
    parts = [mesh.extract_cells(cells[cut:]), mesh.extract_cells(cells[:cut])]
    return pv.MultiBlock([filled(part) for part in parts])


def save(folder, meshes):
    suffixes = {pv.MultiBlock: "vtm", pv.RectilinearGrid: "vtr", pv.PolyData: "vtp"}
    suffixes[pv.StructuredGrid] = "vts"
    paths = [folder / f"a_{i}.{suffixes.get(type(mesh), 'vtu')}" for i, mesh in enumerate(meshes)]
    for mesh, path in zip(meshes, paths, strict=True):
        mesh.save(path)
    return paths


def expected(mesh, field):
    return linear(mesh.points if field == "u" else mesh.cell_centers().points)


@pytest.mark.parametrize("field", ["u", "c"])
@pytest.mark.parametrize("first", range(4))
def test_other_numberings_and_partitions_are_matched(tmp_path, field, first):
    mesh = filled(plate())
    grid = filled(pv.RectilinearGrid(np.linspace(0, 1, 5) ** 2, np.linspace(0, 2, 4)))
    meshes = [shuffled(mesh), partitioned(mesh, 5), grid, partitioned(mesh, 8), shuffled(mesh, 1)]
    paths = save(tmp_path, meshes[first:] + meshes[:first])
    data = load_runs(paths, range(5), field, n_jobs=2 if first == 1 else None)
    assert_allclose(data.y.reshape(5, -1), [expected(data.mesh, field)] * 5)
    assert data.weights.shape == data.y.shape[-data.weights.ndim :]
    assert_allclose(data.weights.sum(), 2)
    # The same files as the steps of one run.
    assert_array_equal(load_trajectory(paths, field)[1], data.y)
    path = write_pvd(tmp_path / "out.pvd", range(5), {field: data.y}, mesh=data.mesh)
    assert_array_equal(load_trajectory(path)[1], data.y)


def test_coordinates_may_be_rounded(tmp_path):
    mesh = filled(plate(8))
    other = shuffled(mesh)
    other.points = other.points.round(5).astype("f4")
    assert_array_equal(load_runs(save(tmp_path, [mesh, other]), field="u").y, [mesh["u"]] * 2)


def test_copies_of_a_point_are_told_apart_by_their_cells(tmp_path):
    broken = filled(plate().separate_cells())
    broken["u"] = np.arange(48.0)
    paths = save(tmp_path, [broken, shuffled(broken)])
    assert_array_equal(load_runs(paths, field="u").y, [broken["u"]] * 2)
    with pytest.raises(ValueError, match=r"Run 1.*different values at one position"):
        load_runs(save(tmp_path, [filled(plate()), broken]), field="u")


def test_a_turning_mesh_keeps_its_numbers(tmp_path):
    square = filled(pv.Plane(i_resolution=3, j_resolution=3).cast_to_unstructured_grid())
    turned = [square.rotate_z(angle) for angle in (0, 90, 100)]
    steps = [*turned, shuffled(turned[-1]), shuffled(turned[-1]).rotate_z(5)]
    assert_array_equal(load_trajectory(save(tmp_path, steps), "u")[1], [square["u"]] * 5)


@pytest.mark.parametrize("suffix", ["csv", "vtp"])
def test_rows_of_a_cloud_are_matched(tmp_path, suffix):
    points = np.array(plate().points)
    for run in range(3):
        rows = np.random.default_rng(run).permutation(points)
        path, cloud = tmp_path / f"a_{run}.{suffix}", pv.PolyData(rows)
        if suffix == "csv":
            np.savetxt(
                path, np.c_[rows[:, :2], linear(rows)], delimiter=",", header="x,y,u", comments=""
            )
        else:
            cloud["u"] = linear(rows)
            cloud.save(path)
    data = load_runs(tmp_path / "a_*")
    assert data.weights is None
    assert_allclose(data.y, [linear(data.mesh.points)] * 3)
    assert_array_equal(load_trajectory(tmp_path / "a_*")[1], data.y)
    path = write_pvd(tmp_path / "out.pvd", range(3), {"u": data.y}, mesh=data.mesh)
    assert_array_equal(load_trajectory(path, "point/u")[1], data.y)


def test_a_cloud_that_jumps_is_doubted(tmp_path):
    clouds = [pv.PolyData(np.random.default_rng(seed).random((30, 3))) for seed in (0, 1)]
    with pytest.warns(UserWarning, match="no cells to identify"):
        load_trajectory(save(tmp_path, [filled(cloud) for cloud in clouds]), "u")


def test_different_meshes_are_refused(tmp_path):
    with pytest.raises(ValueError, match=r"Run 1.*a_1\.vtu.*24 points.*mesh='first'"):
        load_runs(save(tmp_path, [filled(plate()), filled(plate(6))]), field="u")
    meshes = [filled(plate()), filled(plate(power=1))]
    with pytest.raises(ValueError, match=r"lie elsewhere.*mesh='first'.*mesh='morphed'"):
        load_runs(save(tmp_path, meshes), field="u")
    y = load_runs(save(tmp_path, meshes), field="u", mesh="morphed").y
    assert_array_equal(y, [mesh["u"] for mesh in meshes])


@pytest.mark.parametrize("out", [None, "y.npy"])
def test_sampling_leaves_nan_where_any_run_has_no_value(tmp_path, out):
    paths = save(tmp_path, [filled(plate()), filled(plate(7, 1, length=0.8)), filled(plate(9))])
    with pytest.warns(UserWarning, match=r"4 of 20 points \(20%\).*a_1\.vtu"):
        data = load_runs(paths, field="u", mesh="first", out=out and tmp_path / out)
    points = data.mesh.points
    assert_allclose(data.y, [np.where(points[:, 0] > 0.8, np.nan, linear(points))] * 3)


def test_sampling_cells_and_remeshed_steps_onto_a_grid(tmp_path):
    paths = save(tmp_path, [filled(plate(nx, 1)) for nx in (41, 81, 61)])
    grid = pv.ImageData(dimensions=(4, 4, 1), spacing=(0.3, 2 / 3, 1))
    data = load_runs([paths[:2], paths[1:]], [1, 2], "c", mesh=grid)
    assert data.y.shape == (4, 1, 3, 3)
    assert_allclose(data.y.reshape(4, -1), [expected(grid, "c")] * 4, atol=0.0126)
    assert_allclose(data.weights, np.full((3, 3), 0.2))
    with pytest.raises(ValueError, match="No part of mesh="):
        load_runs(paths, field="c", mesh=grid.translate((5, 0, 0)))


def test_sampling_clouds(tmp_path):
    clouds = [filled(pv.PolyData(plate(nx).points)) for nx in (5, 8)]
    with pytest.warns(UserWarning, match="bridges any hole"):
        data = load_runs(save(tmp_path, clouds), field="u", mesh="first")
    assert_allclose(data.y, [clouds[0]["u"]] * 2)


def test_weights_are_sizes_lumped_onto_points(tmp_path):
    line = filled(pv.RectilinearGrid([0.0, 1.0, 4.0]))
    assert_allclose(load_runs(save(tmp_path, [line]), [1], "c").weights, [1, 3])
    assert_allclose(load_runs(save(tmp_path, [line]), [1], "u").weights, [0.5, 2, 1.5])
    box = filled(pv.RectilinearGrid([0.0, 1.0, 4.0], [0.0, 2.0, 3.0], [0.0, 1.0, 6.0]))
    volumes = np.einsum("k,j,i", [1, 5], [2, 1], [1, 3]).T
    assert_allclose(load_runs(save(tmp_path, [box]), [1], "c").weights, volumes)
    # An inverted solid, a face of it, and a point of no cell.
    points = np.r_[np.zeros((1, 3)), np.eye(3), np.ones((1, 3))]
    kinds = [pv.CellType.TETRA, pv.CellType.TRIANGLE]
    mixed = filled(pv.UnstructuredGrid([4, 0, 2, 1, 3, 3, 0, 1, 2], kinds, points))
    assert_allclose(load_runs(save(tmp_path, [mixed]), [1], "u").weights, np.full(5, 1 / 24))


@pytest.mark.parametrize("field", ["u", "c"])
def test_ghost_cells_count_once(tmp_path, field):
    mesh = plate()
    parts = [filled(mesh.extract_cells(cells)) for cells in (range(8), range(4, 12))]
    for part, ghosts in zip(parts, ([0] * 6 + [1] * 2, [1] * 2 + [0] * 6), strict=True):
        part.cell_data["vtkGhostType"] = np.uint8(ghosts)
    data = load_runs(save(tmp_path, [pv.MultiBlock(parts), filled(mesh)]), field=field)
    assert_allclose(data.y, [expected(data.mesh, field)] * 2)
    assert_allclose(data.weights.sum(), 2)


@pytest.mark.parametrize("size", [1e-4, 1.3, 1e3])
@pytest.mark.parametrize("n_axes", [1, 2, 3])
@pytest.mark.parametrize("kind", ["grid", "tilted"])
def test_sampling_keeps_the_boundary(tmp_path, kind, n_axes, size):
    meshes = [pv.RectilinearGrid(*[np.linspace(0, size, n)] * n_axes) for n in (5, 8)]
    if kind == "tilted":
        meshes = [mesh.cast_to_structured_grid().rotate_vector((1, 2, 3), 40) for mesh in meshes]
        meshes[1].points = meshes[1].points.astype("f4")
    data = load_runs(save(tmp_path, [filled(mesh) for mesh in meshes]), field="u", mesh="first")
    assert_allclose(data.y.reshape(2, -1), [meshes[0]["u"]] * 2, atol=1e-4 * size)


@pytest.mark.parametrize("depth", [[0.0], [0.0, 1.0]])
def test_sampling_tells_thin_cells_apart(tmp_path, depth):
    heights = np.r_[0, np.geomspace(1e-7, 1, 30)]
    meshes = [pv.RectilinearGrid(np.linspace(0, 1, n), heights, depth) for n in (4, 6)]
    for mesh in meshes:
        mesh["c"] = np.log(mesh.cell_centers().points[:, 1])
    y = load_runs(save(tmp_path, meshes), field="c", mesh="first").y
    assert_allclose(y[1], y[0])
