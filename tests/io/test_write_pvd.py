import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sklrom.io import load_trajectory, write_pvd

pv = pytest.importorskip("pyvista")


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@pytest.fixture
def grid():
    return pv.ImageData(dimensions=(5, 4, 1))


@pytest.mark.parametrize(
    "convert",
    [
        lambda grid: grid,
        lambda grid: grid.cast_to_rectilinear_grid(),
        lambda grid: grid.cast_to_structured_grid(),
        lambda grid: grid.cast_to_unstructured_grid(),
        lambda grid: pv.Plane(i_resolution=4, j_resolution=3),
    ],
)
def test_pyvista_reads_the_series_back(tmp_path, grid, convert):
    mesh, times = convert(grid), [0.1 + 0.2, 1e-12]
    mesh["old"] = np.arange(20.0)
    before = mesh.copy()
    U, p = noise(2, 3, 20), noise(2, 12).astype("f4")
    p[:, 0] = np.nan
    path = write_pvd(tmp_path / "new" / "run é.pvd", times, {"U": U, "p": p}, mesh=mesh)
    assert mesh == before
    reader = pv.get_reader(path)
    assert reader.time_values == sorted(times)
    for step, time in enumerate(times):
        reader.set_active_time_value(time)
        read = reader.read()[0]
        assert type(read) is type(mesh)
        assert sorted(read.array_names) == ["U", "p"]
        assert_array_equal(read.points, mesh.points)
        assert_array_equal(read.point_data["U"], U[step].T)
        assert_array_equal(np.asarray(read.cell_data["p"]), p[step], strict=True)


@pytest.mark.parametrize("shape", [(2, 20), (2, 4, 5), (2, 1, 4, 5), (2, 1, 20)])
def test_layouts_on_a_structured_grid(tmp_path, grid, shape):
    u = noise(*shape)
    path = write_pvd(tmp_path / "run.pvd", [[0], [1]], u, mesh=grid)
    assert_array_equal(load_trajectory(path, "field")[1], u.reshape(2, 1, 4, 5))


def test_blocks_become_parts(tmp_path, grid):
    u = noise(2, 2, 26)
    mesh = pv.MultiBlock([grid, pv.MultiBlock([pv.ImageData(dimensions=(3, 2, 1))])])
    path = write_pvd(tmp_path / "run.pvd", [0, 1], u, mesh=mesh)
    assert_array_equal(load_trajectory(path)[1], u)
    assert_array_equal(pv.read(path)[1]["field"], u[0, :, 20:].T)


def test_masks_dates_and_byte_order(tmp_path, grid):
    u = np.ma.masked_less(noise(1, 20).astype(">f8"), 0)
    path = write_pvd(tmp_path / "run.pvd", [np.datetime64("1970-01-02")], u, mesh=grid)
    times, fields = load_trajectory(path)
    assert_array_equal(times, [86400])
    assert_array_equal(fields.reshape(1, 20), u.filled(np.nan))


def test_as_many_points_as_cells(tmp_path):
    cloud, u = pv.PolyData(noise(6, 3)), noise(1, 6)
    with pytest.raises(ValueError, match="'point/u' or 'cell/u'"):
        write_pvd(tmp_path / "run.pvd", [0], {"u": u}, mesh=cloud)
    path = write_pvd(tmp_path / "run.pvd", [0], {"cell/u": u}, mesh=cloud)
    assert_array_equal(pv.read(path)[0].cell_data["u"], u[0])


def test_overwrite_replaces_only_the_series(tmp_path, grid):
    path = write_pvd(tmp_path / "run.pvd", [0, 1, 2], noise(3, 20), mesh=grid)
    (tmp_path / "run" / "notes.txt").write_text("keep")
    (tmp_path / "run" / "run_0003.vti").write_text("keep")
    before = contents(tmp_path)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        write_pvd(path, [0], noise(1, 20), mesh=grid)
    with pytest.raises(FileExistsError, match=r"run_0003\.vti"):
        write_pvd(path, range(4), noise(4, 20), mesh=grid, overwrite=True)
    assert contents(tmp_path) == before
    write_pvd(path, [5], np.ones((1, 20)), mesh=grid, overwrite=True)
    assert_array_equal(load_trajectory(path)[1], np.ones((1, 1, 4, 5)))
    names = sorted(file.name for file in (tmp_path / "run").iterdir())
    assert names == ["notes.txt", "run_0000.vti", "run_0003.vti"]


def test_overwrite_keeps_steps_that_a_solver_wrote(tmp_path, grid):
    (tmp_path / "run").mkdir()
    piece = tmp_path / "run" / "run_0000.vti"
    piece.write_text("keep")
    path = tmp_path / "run.pvd"
    path.write_text(
        '<VTKFile><Collection><DataSet file="run/run_0000.vti"/></Collection></VTKFile>'
    )
    with pytest.raises(FileExistsError, match=r"run_0000\.vti"):
        write_pvd(path, [0], noise(1, 20), mesh=grid, overwrite=True)
    assert piece.read_text() == "keep"


def test_a_failed_write_leaves_the_earlier_series(tmp_path, grid, monkeypatch):
    path = write_pvd(tmp_path / "run.pvd", [0, 1], noise(2, 20), mesh=grid)
    before, save = contents(tmp_path), pv.ImageData.save

    def save_until_full(mesh, file):
        if "0001" in file.name:
            raise OSError("No space left on device")
        save(mesh, file)

    monkeypatch.setattr(pv.ImageData, "save", save_until_full)
    with pytest.raises(OSError, match="No space"):
        write_pvd(path, [0, 1], np.ones((2, 20)), mesh=grid, overwrite=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"path": "run.vtu"}, ValueError, r"end in \.pvd"),
        ({"times": [0, 0]}, ValueError, "one trajectory"),
        ({"times": np.ones((2, 2))}, ValueError, "must be a vector"),
        ({"times": [0, 1, 2]}, ValueError, "3 times"),
        ({"fields": noise(2, 1, 5, 4)}, ValueError, r"\(4, 5\) on its points"),
        ({"fields": noise(2, 20, 3)}, ValueError, "axis of components"),
        ({"fields": 1j * noise(2, 20)}, ValueError, "complex"),
        ({"fields": {}}, ValueError, "at least one"),
        ({"fields": {"a<b": noise(2, 20)}}, ValueError, "names in fields"),
        ({"mesh": "mesh.vtu"}, TypeError, r"pyvista\.read"),
        ({"mesh": None}, TypeError, "mesh must be"),
    ],
)
def test_bad_arguments_write_nothing(tmp_path, monkeypatch, grid, arguments, error, message):
    monkeypatch.chdir(tmp_path)
    good = {"path": "run.pvd", "times": [0, 1], "fields": noise(2, 20), "mesh": grid}
    with pytest.raises(error, match=message):
        write_pvd(**{**good, **arguments})
    assert not list(tmp_path.iterdir())
