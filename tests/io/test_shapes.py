"""Runs on their own meshes, and the positions of a morphed one, from files to files."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklrom import ParametricInterpolator, make_queries
from sklrom.io import load_runs, load_trajectory, write_pvd

pv = pytest.importorskip("pyvista")


def ring(radius, n=12):
    mesh = pv.Disc(inner=radius, outer=3, r_res=3, c_res=n)
    mesh.point_data.update({"s": radius * mesh.points[:, 0], "U": 2 * mesh.points})
    mesh.cell_data["c"] = np.arange(mesh.n_cells, dtype=float)
    return mesh


@pytest.mark.parametrize("options", [{}, {"n_jobs": 2}, {"out": "y.npy"}])
def test_each_run_keeps_its_mesh(tmp_path, monkeypatch, options):
    monkeypatch.chdir(tmp_path)
    meshes = {1: [ring(1, 8)] * 2, 2: [ring(2, 9)] * 2, 3: [ring(1, 10), ring(1, 11)]}
    for size, steps in meshes.items():
        (tmp_path / f"R_{size}").mkdir()
        for step, mesh in enumerate(steps):
            mesh.save(f"R_{size}/step_{step}.vtp")
    rows = [mesh for steps in meshes.values() for mesh in steps]
    data = load_runs("R_*/step_*.vtp", field=["s", "U"], mesh="own", **options)
    assert_array_equal(data.X, make_queries([0, 1], [1, 2, 3]))
    assert data.mesh is data.weights is None
    assert [data.points[i] is data.points[i + 1] for i in (0, 2, 4)] == [True, True, False]
    for snapshot, points, mesh in zip(data.y, data.points, rows, strict=True):
        assert_array_equal(snapshot, np.c_[mesh["s"], mesh["U"]].T)
        assert_array_equal(points.points, mesh.points)
        assert (points.n_cells, points.array_names) == (mesh.n_cells, [])

    cells = load_runs("R_*/step_*.vtp", field="c", mesh="own")
    write_pvd("out.pvd", range(6), {"c": cells.y}, mesh=cells.points)
    again = load_runs(["out.pvd"], [1], mesh="own")
    for snapshot, points, mesh in zip(again.y, again.points, rows, strict=True):
        assert_array_equal(snapshot, mesh["c"], strict=True)
        assert_array_equal(points.points, mesh.points)


@pytest.mark.parametrize("layout", ["csv", "table", "axes"])
def test_points_without_cells_are_arrays(tmp_path, layout):
    for n in (4, 5):
        x, y = np.linspace(0, 1, n), np.arange(3)
        points = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
        u, path = points @ [1, 10], tmp_path / f"n_{n}"
        if layout == "csv":
            np.savetxt(f"{path}.csv", np.c_[points, u], header="x y u", comments="")
        elif layout == "table":
            np.savez(path, points=points, u=u)
        else:
            np.savez(path, y=y, x=x, u=u.reshape(3, n))
    data = load_runs(tmp_path / "n_*", time=0, mesh="own")
    assert [points.shape for points in data.points] == [(12, 2), (15, 2)]
    for snapshot, points in zip(data.y, data.points, strict=True):
        assert_allclose(snapshot, points @ [1, 10])
    path = write_pvd(tmp_path / "out.pvd", [0], data.y[1:], mesh=data.points[1])
    assert_array_equal(pv.read(path)[0].point_data["field"], data.y[1])


def test_own_meshes_need_positions_and_the_same_units(tmp_path):
    np.savez(tmp_path / "a.npz", u=np.ones(4))
    with pytest.raises(ValueError, match=r"a\.npz.*'points'"):
        load_runs([tmp_path / "a.npz"], [1], time=0, mesh="own")
    for unit in ("m", "mm"):
        (tmp_path / f"{unit}.csv").write_text(f"x [{unit}],u\n0,1\n1,2\n")
    with pytest.raises(ValueError, match=r"coordinates.*'mm'.*'m'"):
        load_runs([tmp_path / "m.csv", tmp_path / "mm.csv"], [1, 2], mesh="own")


@pytest.mark.parametrize("suffix", ["vtp", "csv"])
def test_a_predicted_shape_is_written(tmp_path, suffix):
    for radius in (0.5, 1, 1.5):
        mesh, path = ring(radius), tmp_path / f"R_{radius}.{suffix}"
        if suffix == "csv":
            np.savetxt(path, np.c_[mesh.points[:, :2], mesh["s"]], header="x y s", comments="")
        else:
            mesh.save(path)
    both = load_runs(tmp_path / "R_*", field=["points", "s"], mesh="morphed")
    assert_array_equal(both.y[1], np.c_[ring(1).points, ring(1)["s"]].T)
    predicted = ParametricInterpolator().fit(both.X.to_numpy(), both.y).predict([[0, 0.8]])
    fields, points = {"s": predicted[:, 3]}, predicted[:, :3]
    path = write_pvd(tmp_path / "out.pvd", [0], fields, mesh=both.mesh, points=points)
    assert_allclose(pv.read(path)[0].points, ring(0.8).points, atol=1e-5)
    assert_array_equal(both.mesh.points, ring(0.5).points)


def test_positions_move_a_grid_and_its_blocks_in_time(tmp_path):
    grid = pv.ImageData(dimensions=(4, 2, 1))
    for mesh, start in ((grid, grid.points), (pv.MultiBlock([grid, grid]), [grid.points] * 2)):
        start = np.reshape(start, (-1, 3))
        points, u = np.array([2 * start.T, start.T + 1]), np.ones((2, len(start)))
        path = write_pvd(tmp_path / "a.pvd", [1, 0], u, mesh=mesh, points=points, overwrite=True)
        assert_array_equal(load_trajectory(path, "points")[1].reshape(points.shape), points[::-1])
    write_pvd(path, [0, 1], u, mesh=mesh, points=start + 5, overwrite=True)
    assert_array_equal(load_trajectory(path, "points")[1], [start.T + 5] * 2)
    for bad, message in ((points[..., 1:], r"\(2, 3, 16\)"), (np.nan * points, "NaN")):
        with pytest.raises(ValueError, match=message):
            write_pvd(tmp_path / "b.pvd", [0, 1], u, mesh=mesh, points=bad)
    with pytest.raises(ValueError, match="list of 1 for 2 times"):
        write_pvd(tmp_path / "b.pvd", [0, 1], u, mesh=[grid])
