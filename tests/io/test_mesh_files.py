"""load_trajectory on ParaView, XDMF and OpenFOAM series."""

import gzip
import shutil

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sklrom.io import load_trajectory

h5py = pytest.importorskip("h5py")
pv = pytest.importorskip("pyvista")


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def cut(path, fraction):
    content = path.read_bytes()
    path.write_bytes(content[: int(fraction * len(content))])


def sheet(nx=4, **point_data):
    mesh = pv.ImageData(dimensions=(nx, 3, 1)).cast_to_unstructured_grid()
    mesh.point_data.update(point_data)
    return mesh


def list_files(folder, entries):
    lines = [f'<DataSet timestep="{t}" part="{part}" file="{name}"/>' for t, part, name in entries]
    path = folder / "run.pvd"
    path.write_text(
        f'<VTKFile type="Collection"><Collection>{"".join(lines)}</Collection></VTKFile>'
    )
    return path


def save_pvd(folder, meshes, times=None, parts=None, suffix=".vtu"):
    names = [f"step{index}{suffix}" for index in range(len(meshes))]
    for mesh, name in zip(meshes, names, strict=True):
        mesh.save(folder / name)
    entries = zip(times or range(len(names)), parts or [0] * len(names), names, strict=True)
    return list_files(folder, entries)


def test_pvd_components_and_fields_are_channels_in_order_of_time(tmp_path):
    U, p = noise(3, 12, 3), noise(3, 12, seed=1)
    path = save_pvd(tmp_path, [sheet(U=U[i], p=p[i]) for i in (2, 0, 1)], times=[10, 0.5, 2])
    times, fields = load_trajectory(path, ["p", "U"])
    assert_array_equal(times, [0.5, 2, 10])
    assert_array_equal(fields, np.concatenate([p[:, None], U.transpose(0, 2, 1)], axis=1))
    times, fields = load_trajectory(path, "p", time=[1, 2, 3])
    assert_array_equal(times, [1, 2, 3])
    assert_array_equal(fields, p)


def test_structured_grids_keep_their_axes(tmp_path):
    grid = pv.ImageData(dimensions=(5, 4, 3))
    grid.point_data["xyz"] = grid.points.astype("f4")
    grid.cell_data["x"] = grid.cell_centers().points[:, 0]
    path = save_pvd(tmp_path, [grid], suffix=".vti")
    assert_array_equal(
        load_trajectory(path, "xyz")[1][0], np.indices((3, 4, 5), "f4")[::-1], strict=True
    )
    assert_array_equal(load_trajectory(path, "x")[1][0, 0], np.indices((2, 3, 4))[2] + 0.5)


def test_point_data_against_cell_data(tmp_path):
    mesh = sheet(p=noise(12), u=noise(12))
    mesh.cell_data["p"] = noise(6, seed=1)
    path = save_pvd(tmp_path, [mesh])
    assert_array_equal(load_trajectory(path, "point/p")[1], [mesh.point_data["p"]])
    assert_array_equal(load_trajectory(path, "cell/p")[1], [mesh.cell_data["p"]])
    with pytest.raises(ValueError, match="field='point/p' or field='cell/p'"):
        load_trajectory(path, "p")
    with pytest.raises(ValueError, match="separate calls"):
        load_trajectory(path, ["u", "cell/p"])
    with pytest.raises(ValueError, match="'point/p', 'u', 'cell/p'"):
        load_trajectory(path, "q")


def test_parts_are_joined_in_order(tmp_path):
    a, b = noise(2, 12), noise(2, 15, seed=1)
    meshes = [sheet(5, p=b[0]), sheet(p=a[0]), sheet(p=a[1]), sheet(5, p=b[1])]
    path = save_pvd(tmp_path, meshes, times=[0, 0, 1, 1], parts=[1, 0, 0, 1])
    assert_array_equal(load_trajectory(path)[1], np.hstack([a, b]))
    with pytest.raises(ValueError, match=r"from \(1, 27\) to \(1, 12\)"):
        load_trajectory(save_pvd(tmp_path, meshes[:3], times=[0, 0, 1], parts=[1, 0, 0]))
    with pytest.raises(ValueError, match="part 0 twice at time 0"):
        load_trajectory(save_pvd(tmp_path, meshes, times=[0, 0, 1, 1]))


def test_points_may_move_but_cells_may_not_change(tmp_path):
    mesh = sheet(p=noise(12))
    assert load_trajectory(save_pvd(tmp_path, [mesh, mesh.scale(2)]))[1].shape == (2, 12)
    renumbered = pv.UnstructuredGrid(
        {pv.CellType.PIXEL: 11 - mesh.cell_connectivity.reshape(6, 4)}, mesh.points
    )
    renumbered["p"] = noise(12)
    # The same cells in another order, on points that keep their numbers.
    assert_array_equal(load_trajectory(save_pvd(tmp_path, [mesh, renumbered]))[1], [noise(12)] * 2)
    for other in (sheet(5, p=noise(15)), renumbered.scale(2)):
        with pytest.raises(ValueError, match=r"mesh of 'p' changes.*step1\.vtu"):
            load_trajectory(save_pvd(tmp_path, [mesh, other]))
    with pytest.raises(ValueError, match=r"'p' is missing at time 1.0 in .*step1\.vtu"):
        load_trajectory(save_pvd(tmp_path, [mesh, sheet(q=noise(12))]))


@pytest.mark.parametrize("step", [0, 1])
def test_truncated_or_missing_piece_is_named(tmp_path, step):
    path = save_pvd(tmp_path, [sheet(p=noise(12))] * 2)
    piece = tmp_path / f"step{step}.vtu"
    for fraction in (0.95, 0.5, 0):
        cut(piece, fraction)
        with pytest.raises(ValueError, match=rf"{piece.name}.*truncated"):
            load_trajectory(path, "p")
    piece.unlink()
    with pytest.raises(FileNotFoundError, match=piece.name):
        load_trajectory(path, "p")


def test_truncated_raw_data_inside_a_parallel_file_is_named(tmp_path):
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

    p = noise(300)
    writer = vtkXMLUnstructuredGridWriter()
    writer.SetInputData(sheet(100, p=p))
    writer.SetFileName(str(tmp_path / "rank0.vtu"))
    writer.SetCompressorTypeToNone()
    writer.EncodeAppendedDataOff()
    writer.Write()
    (tmp_path / "step.pvtu").write_text(
        '<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid GhostLevel="0">'
        '<PPointData><PDataArray type="Float64" Name="p"/></PPointData>'
        '<PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>'
        '<Piece Source="rank0.vtu"/></PUnstructuredGrid></VTKFile>'
    )
    path = list_files(tmp_path, [(0, 0, "step.pvtu")])
    assert_array_equal(load_trajectory(path)[1], [p])
    cut(tmp_path / "rank0.vtu", 0.9)
    with pytest.raises(ValueError, match=r"rank0\.vtu.*truncated"):
        load_trajectory(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_pvd_saved_by_a_windows_editor(tmp_path, encoding):
    path = save_pvd(tmp_path, [sheet(p=noise(12))])
    path.write_text(path.read_text(), encoding=encoding)
    assert_array_equal(load_trajectory(path)[1], [noise(12)])


def test_bad_pvd_and_arguments(tmp_path):
    path = save_pvd(tmp_path, [sheet(p=noise(12))] * 2)
    for arguments in ({"time": "t"}, {"time_axis": 0}, {"channel_axis": 1}):
        with pytest.raises(ValueError, match="does not apply"):
            load_trajectory(path, **arguments)
    with pytest.raises(ValueError, match=r"3 values.*2 steps"):
        load_trajectory(path, time=[0, 1, 2])
    cut(path, 0.7)
    with pytest.raises(ValueError, match=r"run\.pvd.*truncated"):
        load_trajectory(path)
    legacy = save_pvd(tmp_path, [sheet(p=noise(12))], suffix=".vtk")
    assert_array_equal(load_trajectory(legacy)[1], [noise(12)])
    with pytest.raises(ValueError, match="only VTK files"):
        load_trajectory(
            save_pvd(tmp_path, [sheet().extract_surface(algorithm=None)], suffix=".ply")
        )
    with pytest.raises(ValueError, match=r"run\.pvd"):
        load_trajectory(list_files(tmp_path, []))


def save_xdmf(folder, series, mesh_first=True):
    """Write as DOLFINx does: the mesh once, and a collection for each function."""
    folder.mkdir(exist_ok=True)
    collections = ""
    with h5py.File(folder / "run.h5", "w") as file:
        file["points"] = [[0.0, 0.0], [1.0, 0.0], [0.0, 1.0], [1.0, 1.0]]
        file["cells"] = [[0, 1, 2], [1, 3, 2]]
        for name, steps in series.items():
            collections += f'<Grid Name="{name}" GridType="Collection" CollectionType="Temporal">'
            for index, (time, values) in enumerate(steps.items()):
                file[f"{name}/{index}"] = values
                kind = "Scalar" if values.shape[1] == 1 else "Vector"
                collections += f"""<Grid Name="{name}" GridType="Uniform">
                <xi:include xpointer="xpointer(/Xdmf/Domain/Grid[@GridType='Uniform'][1]/*)"/>
                <Time Value="{time}"/>
                <Attribute Name="{name}" AttributeType="{kind}" Center="Node">
                <DataItem Dimensions="4 {values.shape[1]}" Format="HDF">run.h5:/{name}/{index}
                </DataItem></Attribute></Grid>"""
            collections += "</Grid>"
    (folder / "run.xdmf").write_text(
        f"""<Xdmf Version="3.0" xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>
        {"" if mesh_first else collections}<Grid Name="mesh" GridType="Uniform">
        <Topology TopologyType="Triangle" NumberOfElements="2" NodesPerElement="3">
        <DataItem Dimensions="2 3" NumberType="Int" Format="HDF">run.h5:/cells</DataItem></Topology>
        <Geometry GeometryType="XY">
        <DataItem Dimensions="4 2" Format="HDF">run.h5:/points</DataItem></Geometry>
        </Grid>{collections if mesh_first else ""}</Domain></Xdmf>"""
    )
    return folder / "run.xdmf"


@pytest.mark.parametrize("folder", ["plain", "with space é", "12:30"])
def test_xdmf_keeps_double_precision_and_close_times(tmp_path, folder):
    p, U, times = noise(3, 4, 1), noise(3, 4, 3, seed=1), [2e-10, 0, 1e-10]
    series = {"p": dict(zip(times, p, strict=True)), "U": dict(zip(times, U, strict=True))}
    loaded, fields = load_trajectory(save_xdmf(tmp_path / folder, series), ["U", "p"])
    assert_array_equal(loaded, sorted(times))
    assert_array_equal(fields, np.concatenate([U, p], axis=2)[[1, 2, 0]].transpose(0, 2, 1))


def test_xdmf_function_saved_at_fewer_times_is_not_filled_in(tmp_path):
    p = noise(4, 1)
    path = save_xdmf(tmp_path, {"p": {0: p, 1: p, 2: p}, "q": {0: p, 2: p}})
    with pytest.raises(ValueError, match=r"'q' is missing at time 1\.0"):
        load_trajectory(path, ["p", "q"])


def test_xdmf_with_the_mesh_last_as_meshio_writes_it(tmp_path):
    p = noise(2, 4, 1)
    path = save_xdmf(tmp_path, {"p": dict(enumerate(p))}, mesh_first=False)
    assert_array_equal(load_trajectory(path)[1], p[..., 0])
    first, _, last = path.read_text().rpartition('Attribute Name="p"')
    path.write_text(f'{first}Attribute Name="q"{last}')
    with pytest.raises(ValueError, match=r"'p' is missing at time 1\.0"):
        load_trajectory(path, "p")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('Value="1"', 'Value="0,5"', "0,5"),
        ('Value="1"', 'Value="0.0"', "two steps at time 0"),
        ('<Time Value="1"/>', "", "step 1 has no <Time"),
        ("Topology", "Information", "lacks its <Topology>"),
        ("xi:include", 'xi:include href="mesh.xdmf"', "includes another XML file"),
        ('Center="Node"', 'ItemType="FiniteElementFunction"', "FEniCS checkpoint"),
        ('Center="Node"', 'Center="Cell"', r"(?s)run\.xdmf.*length"),
        ('Format="HDF">run.h5:/p/1', 'Format="XML">1 2 3', "fewer than its 4 values"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*mesh is not valid")
def test_mistakes_in_xdmf(tmp_path, old, new, message):
    path = save_xdmf(tmp_path, {"p": dict(enumerate(noise(2, 4, 1)))})
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        load_trajectory(path)


def test_damaged_xdmf_is_named(tmp_path):
    path = save_xdmf(tmp_path, {"p": {0: noise(4, 1), 1: noise(3, 1)}})
    with pytest.raises(ValueError, match=r"run\.(xdmf|h5)"):
        load_trajectory(path)
    with pytest.raises(ValueError, match=r"run\.xdmf.*has nothing"):
        load_trajectory(save_xdmf(tmp_path, {}))
    cut(tmp_path / "run.h5", 0.9)
    with pytest.raises(ValueError, match=r"run\.h5.*truncated"):
        load_trajectory(path)
    (tmp_path / "run.h5").unlink()
    with pytest.raises(FileNotFoundError, match=r"run\.h5"):
        load_trajectory(path)
    cut(path, 0.9)
    with pytest.raises(ValueError, match=r"run\.xdmf.*truncated"):
        load_trajectory(path)


def test_xdmf_with_binary_data_on_a_structured_grid(tmp_path):
    u = noise(2, 3, 4)
    u.astype(">f8").tofile(tmp_path / "u.bin")
    (tmp_path / "run.xmf").write_text(
        """<Xdmf Version="2.0"><Domain><Grid GridType="Collection" CollectionType="Temporal">
        <Grid><Time Value="0.5"/><Topology TopologyType="3DCoRectMesh" Dimensions="2 3 4"/>
        <Geometry GeometryType="ORIGIN_DXDYDZ"><DataItem Dimensions="3">0 0 0</DataItem>
        <DataItem Dimensions="3">1 1 1</DataItem></Geometry><Attribute Name="u" Center="Node">
        <DataItem Dimensions="2 3 4" Format="Binary" Precision="8" Endian="Big">u.bin</DataItem>
        </Attribute></Grid></Grid></Domain></Xdmf>"""
    )
    assert_array_equal(load_trajectory(tmp_path / "run.xmf")[1], u[None, None])
    cut(tmp_path / "u.bin", 0.9)
    with pytest.raises(ValueError, match=r"u\.bin.*truncated"):
        load_trajectory(tmp_path / "run.xmf")


@pytest.fixture
def case(tmp_path, write_openfoam_case):
    """It has p and U from time 0, and k from the first step on."""
    fields = {"0/p": "uniform 0", "0/U": "uniform (0 0 0)"}
    for t in (2, 10):
        fields[f"{t}/p"] = f"nonuniform List<scalar> 2({t} {-t})"
        fields[f"{t}/k"] = f"uniform {t}"
        fields[f"{t}/U"] = f"nonuniform List<vector> 2((1 2 3) (4 5 {t}))"
    return write_openfoam_case(tmp_path / "case", fields)


def test_openfoam_gives_the_cell_values(case):
    before = sorted(case.rglob("*"))
    times, fields = load_trajectory(case, ["U", "p"])
    assert sorted(case.rglob("*")) == before
    assert_array_equal(times, [0, 2, 10])
    assert_array_equal(fields[0], np.zeros((4, 2)))
    assert_array_equal(fields[2], [[1, 4], [2, 5], [3, 10], [10, -10]])
    (case / "case.foam").touch()
    assert_array_equal(load_trajectory(case / "case.foam", ["U", "p"])[1], fields)


def test_openfoam_field_without_an_initial_condition_starts_later(case):
    times, fields = load_trajectory(case, ["p", "k"])
    assert_array_equal(times, [2, 10])
    assert_array_equal(fields[1], [[10, -10], [10, 10]])
    with pytest.raises(ValueError, match="'U', 'k', 'p'"):
        load_trajectory(case, "T")


@pytest.mark.parametrize("name", ["0/p", "10/p", "constant/polyMesh/faces"])
def test_openfoam_truncated_file_is_named(case, name):
    cut(case / name, 0.6)
    with pytest.raises(ValueError, match=rf"(?s){name}.*truncated"):
        load_trajectory(case, "p")


def test_openfoam_missing_field(case):
    (case / "10" / "p").unlink()
    with pytest.raises(ValueError, match="'p' is missing at time 10"):
        load_trajectory(case, "p")


def test_openfoam_steps_that_are_not_reconstructed(case):
    shutil.move(case / "10", case / "processor0" / "10")
    with pytest.warns(UserWarning, match="reconstructPar") as caught:
        assert_array_equal(load_trajectory(case, "p")[0], [0, 2])
    assert caught[0].filename == __file__
    shutil.move(case / "2", case / "processor0" / "2")
    with pytest.raises(ValueError, match="reconstructPar"):
        load_trajectory(case, "p")


@pytest.mark.parametrize("copy", ["p.orig", "p.org", "p_old", "a"])
def test_openfoam_field_is_the_file_of_its_name(case, copy):
    for time in (0, 10):
        (case / f"{time}/{copy}").write_text((case / "2/p").read_text())
    assert_array_equal(load_trajectory(case, "p")[1], [[0, 0], [2, -2], [10, -10]])
    assert_array_equal(load_trajectory(case, [copy, "p"], time=0)[1], [[[2, -2], [10, -10]]])


def test_openfoam_macros_at_time_0(case):
    (case / "0/k").write_text((case / "2/k").read_text().replace("uniform 2", '#calc "3+4"'))
    assert_array_equal(load_trajectory(case, "p")[0], [0, 2, 10])
    with pytest.warns(UserWarning, match="Time 0 is left out"):
        assert_array_equal(load_trajectory(case, "k")[1], [[2, 2], [10, 10]])


def test_openfoam_dimensions_are_compared(case):
    text = (case / "10/p").read_text()
    (case / "10/p").write_text(text.replace("[0 0 0 0", "[1 -1 -2 0"))
    (case / "0/p").write_text(text.replace("[0 0 0 0", "[0 2 -2 0"))
    with pytest.raises(ValueError, match=r"unit of 'p' is 'kg\^1 m\^-1 s\^-2'.*'m\^2 s\^-2'"):
        load_trajectory(case, "p")


def test_openfoam_without_links_and_compressed(case, monkeypatch):
    def refuse(*_):
        raise OSError("no privilege")

    expected = load_trajectory(case, "p")[1]
    for name in ("2/p", "constant/polyMesh/points"):
        (case / f"{name}.gz").write_bytes(gzip.compress((case / name).read_bytes()))
        (case / name).unlink()
    monkeypatch.setattr(type(case), "symlink_to", refuse)
    assert_array_equal(load_trajectory(case, "p")[1], expected)


def test_openfoam_mesh_that_moves(case):
    points = (case / "constant/polyMesh/points").read_text()
    (case / "2/polyMesh").mkdir()
    (case / "2/polyMesh/points").write_text(points.replace("(2 ", "(5 "))
    assert_array_equal(load_trajectory(case, "points")[1][:, 0].max(axis=1), [2, 5, 5])
    assert load_trajectory(case, "points", time=0)[1].max() == 5


def test_xdmf_without_a_time_is_steady(tmp_path):
    path = save_xdmf(tmp_path, {})
    values = '<Attribute Name="u"><DataItem Dimensions="4">1 2 3 4</DataItem></Attribute>'
    path.write_text(path.read_text().replace("</Geometry>", f"</Geometry>{values}"))
    times, fields = load_trajectory(path)
    assert (times.tolist(), fields.tolist()) == ([0], [[1, 2, 3, 4]])
