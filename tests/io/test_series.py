"""load_trajectory on files with a step in each, and on formats that VTK reads in time."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklrom.io import load_trajectory

h5py = pytest.importorskip("h5py")
netCDF4 = pytest.importorskip("netCDF4")
pv = pytest.importorskip("pyvista")
xr = pytest.importorskip("xarray")

U = np.random.default_rng(0).normal(size=(3, 12))
TIMES = [0.1, 0.25, 2.0]
SQUARE = np.array([[0.0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]])


def sheet(p, **field_data):
    mesh = pv.ImageData(dimensions=(4, 3, 1)).cast_to_unstructured_grid()
    mesh["p"] = p
    mesh.field_data.update({name: [value] for name, value in field_data.items()})
    return mesh


def save_steps(folder, names):
    paths = [folder / name for name in names]
    for path, p in zip(paths, U, strict=True):
        path.parent.mkdir(exist_ok=True)
        if path.suffix == ".npy":
            np.save(path, p)
        elif path.suffix == ".csv":
            np.savetxt(path, np.c_[np.arange(12), p], delimiter=",", header="x,p", comments="")
        else:
            sheet(p).save(path)
    return paths


def check(loaded, times=TIMES, fields=U):
    assert_array_equal(loaded[0], times)
    assert_array_equal(loaded[1], fields)


@pytest.mark.parametrize("suffix", [".vtu", ".vtk", ".npy", ".csv", ".vtkhdf"])
@pytest.mark.parametrize(
    ("names", "times"),
    [
        (["step_9", "step_10", "step_100"], [9, 10, 100]),
        (["u2-1", "u2-2", "u2-10"], [1, 2, 10]),
        (["u0.25", "u0.5", "u1"], [0.25, 0.5, 1]),
        (["u_0p25", "u_0p5", "u_1"], [0.25, 0.5, 1]),
        (["t_-1", "t_1e-05", "t_0.5"], [-1, 1e-5, 0.5]),
        (["case1.8", "case1.9", "case1.10"], [8, 9, 10]),
        (["s1_t0.1", "s2_t0.25", "s3_t2"], TIMES),
    ],
)
def test_times_come_from_the_names(tmp_path, names, times, suffix):
    paths = save_steps(tmp_path, [name + suffix for name in names])
    check(load_trajectory(tmp_path / f"*{suffix}"), times)
    check(load_trajectory(paths[::-1]), times)
    check(load_trajectory(tmp_path / f"*{suffix}", time=TIMES))


def test_times_in_the_names_of_folders(tmp_path):
    save_steps(tmp_path, [f"{time}/plane.vtu" for time in TIMES])
    check(load_trajectory(tmp_path / "*/plane.vtu"))


def test_given_times_and_the_order_of_a_list(tmp_path):
    paths = save_steps(tmp_path, ["s9.npy", "s10.npy", "s11.npy"])
    check(load_trajectory(paths[::-1], time=TIMES[::-1]))
    with pytest.warns(UserWarning, match="not in the order of its numbers"):
        check(load_trajectory(sorted(paths), time=TIMES))
    paths = save_steps(tmp_path, ["start.npy", "middle.npy", "end.npy"])
    check(load_trajectory(paths, time=TIMES))
    with pytest.raises(ValueError, match="hold no times"):
        load_trajectory(paths)


@pytest.mark.parametrize("suffix", [".vtu", ".vtk"])
@pytest.mark.parametrize(("name", "time"), [("TimeValue", None), ("TIME", None), ("s", "s")])
def test_a_file_s_own_time_comes_before_its_name(tmp_path, suffix, name, time):
    for step, moment in enumerate(TIMES):
        sheet(U[step], **{name: np.float32(moment)}).save(tmp_path / f"u{step}{suffix}")
    check(load_trajectory(tmp_path / "u*", time=time))
    sheet(U[0]).save(tmp_path / f"u3{suffix}")
    with pytest.raises(ValueError, match=r"u3\.vt"):
        load_trajectory(tmp_path / "u*", time=time)


def test_paths_and_patterns(tmp_path):
    save_steps(tmp_path / "run[1]", ["u[12].vtu", "u1.vtu", "u2.vtu"])
    check(load_trajectory(tmp_path / "run[1]/u[12].vtu"), [0], U[:1])
    check(load_trajectory(tmp_path / "run[1]/u?.vtu"), [1, 2], U[1:])
    with pytest.raises(FileNotFoundError, match=r"matches nothing.*'u1\.vtu'"):
        load_trajectory(tmp_path / "run[1]/v*.vtu")
    np.save(tmp_path / "run[1]/u3.npy", U[0])
    with pytest.raises(ValueError, match="several kinds"):
        load_trajectory(tmp_path / "run[1]/u*")
    with pytest.raises(ValueError, match="empty list"):
        load_trajectory([])


def test_series_file(tmp_path):
    paths = save_steps(tmp_path, ["c.vtk", "a.vtk", "b.vtk"])
    files = [{"name": path.name, "time": time} for path, time in zip(paths, TIMES, strict=True)]
    series = tmp_path / "run.vtk.series"
    series.write_text(json.dumps({"file-series-version": "1.0", "files": files[::-1]}))
    check(load_trajectory(series))
    series.write_text(json.dumps({"files": [*files, {"name": "a.vtk", "time": 2}]}))
    with pytest.raises(ValueError, match=r"have the time 2\.0"):
        load_trajectory(series)
    paths[1].unlink()
    with pytest.raises(FileNotFoundError, match=r"a\.vtk"):
        load_trajectory(series)


@pytest.mark.parametrize("binary", [True, False])
@pytest.mark.filterwarnings("error:.*may be truncated")
def test_legacy_step_cut_anywhere_is_noticed(tmp_path, binary):
    paths = save_steps(tmp_path, ["u0.vtk", "u1.vtk", "u2.vtk"])
    sheet(U[1]).save(paths[1], binary=binary)
    content = paths[1].read_bytes().rstrip(b"\n ")
    for n_bytes in [*range(0, len(content), 13), len(content) - 1]:
        paths[1].write_bytes(content[:n_bytes])
        with pytest.raises((ValueError, UserWarning), match=r"u1\.vtk"):
            load_trajectory(paths, "p")


def test_array_files_with_their_own_times(tmp_path):
    for step, time in enumerate(TIMES):
        np.savez(tmp_path / f"u{step}.npz", t=time, u=U[step], x=np.arange(12))
        with h5py.File(tmp_path / f"u{step}.h5", "w") as file:
            file["u"], file.attrs["time"] = U[step], time
    check(load_trajectory(tmp_path / "*.npz"))
    check(load_trajectory(tmp_path / "*.h5"))
    for part, rows in enumerate((slice(2), slice(2, 3))):
        dataset = xr.Dataset({"u": (["x", "time"], U[rows].T)}, {"time": TIMES[rows]})
        dataset.to_netcdf(tmp_path / f"part{part}.nc")
    check(load_trajectory(tmp_path / "*.nc"))


@pytest.mark.parametrize("key", ["step_{}/u", "results/{}/u", "u/{}"])
@pytest.mark.parametrize("clock", ["names", "attribute", "vector"])
def test_hdf5_with_a_group_a_step(tmp_path, key, clock):
    with h5py.File(tmp_path / "run.h5", "w") as file:
        file["mesh/points"], file.attrs["time"] = np.ones((12, 3)), 99.0
        for step, number in enumerate((9, 10, 11)):
            file[key.format(number)] = U[step]
            if clock == "attribute":
                file[key.format(number).removesuffix("/u")].attrs["time"] = TIMES[step]
        if clock == "vector":
            file["t"] = TIMES
    for field in ("u", None):
        check(
            load_trajectory(tmp_path / "run.h5", field), [9, 10, 11] if clock == "names" else TIMES
        )


def test_hdf5_groups_of_a_vector_and_a_scalar(tmp_path):
    path = tmp_path / "run.h5"
    with h5py.File(path, "w") as file:
        for step, time in enumerate(TIMES):
            group = file.create_group(f"solution{step}")
            group.update(t=time, p=U[step], v=np.c_[2 * U[step], 3 * U[step]])
    expected = np.stack([U, 2 * U, 3 * U], axis=1)
    check(load_trajectory(path, ["p", "v"], channel_axis=-1), fields=expected)
    with h5py.File(path, "a") as file:
        del file["solution1/p"]
    with pytest.raises(ValueError, match="'p' is missing in the steps 'solution1'"):
        load_trajectory(path, ["p", "v"], channel_axis=-1)


@pytest.mark.parametrize("group", ["run_{}", "Re_{}", "{}"])
def test_hdf5_groups_of_runs_are_not_steps(tmp_path, group):
    with h5py.File(tmp_path / "runs.h5", "w") as file:
        for number in (1, 2):
            file.create_group(group.format(number)).update(t=TIMES, u=U)
    with pytest.raises(ValueError, match="field='u' is not in"):
        load_trajectory(tmp_path / "runs.h5", "u")


@pytest.mark.parametrize("axes", [(0, 1, 2), (1, 0, 2), (2, 1, 0), (0, 2, 1), (1, 2, 0)])
def test_a_vector_and_a_scalar(tmp_path, axes):
    values = np.random.default_rng(0).normal(size=(3, 3, 3))
    vector = values[:, 1:].transpose(axes)
    scalar = values[:, :1].transpose(axes).squeeze()
    np.savez(tmp_path / "run.npz", t=TIMES, v=vector, p=scalar)
    arguments = {"time_axis": axes.index(0), "channel_axis": axes.index(1)}
    check(load_trajectory(tmp_path / "run.npz", ["p", "v"], **arguments), fields=values)
    dimensions = [("time", "c", "x")[axis] for axis in axes]
    dataset = xr.Dataset({"v": (dimensions, vector), "p": (["x", "time"], values[:, 0].T)})
    dataset.assign_coords(time=TIMES).to_netcdf(tmp_path / "run.nc")
    loaded = load_trajectory(tmp_path / "run.nc", ["p", "v"], channel_axis=axes.index(1))
    check(loaded, fields=values)


def save_ensight(folder, binary=False):
    def write(name, *items):
        content = b""
        for item in items:
            if isinstance(item, str):
                content += item.encode().ljust(80, b"\0") if binary else f"{item}\n".encode()
            elif item.dtype.kind == "i":
                text = "".join(f"{index:10d}" for index in item) + "\n"
                content += item.astype("<i4").tobytes() if binary else text.encode()
            else:
                text = "".join(f"{value:12.5e}\n" for value in item)
                content += item.astype("<f4").tobytes() if binary else text.encode()
        (folder / name).write_bytes(content)

    one = np.array([1])
    header = ["C Binary"] * binary + ["a", "b", "node id off", "element id off"]
    points = ["coordinates", 4 * one, SQUARE.T.ravel()]
    write("mesh.geo", *header, "part", one, "all", *points, "tetra4", one, np.arange(1, 5))
    for step, p in enumerate(U[:, :4]):
        write(f"p.{step}", "p", "part", one, "coordinates", p)
    (folder / "run.case").write_text(
        "FORMAT\ntype: ensight gold\nGEOMETRY\nmodel: mesh.geo\nVARIABLE\n"
        "scalar per node: 1 p p.*\nTIME\ntime set: 1\nnumber of steps: 3\n"
        "filename start number: 0\nfilename increment: 1\ntime values: 0.1 0.25 2.0\n"
    )
    return folder / "run.case"


def save_vtkhdf(folder):
    with h5py.File(folder / "run.hdf", "w") as file:
        root = file.create_group("VTKHDF")
        root.attrs.update(Version=[2, 0], Type=np.bytes_("UnstructuredGrid"))
        root.update(NumberOfPoints=[4], NumberOfCells=[1], NumberOfConnectivityIds=[4])
        root.update(Points=SQUARE, Types=np.uint8([10]), Connectivity=np.arange(4), Offsets=[0, 4])
        root["PointData/p"] = U[:, :4].ravel()
        steps, zeros = root.create_group("Steps"), np.zeros(3, int)
        steps.attrs["NSteps"] = 3
        steps.update(Values=TIMES, PartOffsets=zeros, NumberOfParts=zeros + 1, PointOffsets=zeros)
        steps.update(CellOffsets=zeros[:, None], ConnectivityIdOffsets=zeros[:, None])
        steps["PointDataOffsets/p"] = [0, 4, 8]
    return folder / "run.hdf"


def save_exodus(folder):
    with netCDF4.Dataset(folder / "run.e", "w", format="NETCDF3_64BIT_OFFSET") as file:
        file.setncatts({"api_version": np.float32(5.1), "version": np.float32(5.1), "title": ""})
        file.setncatts({"floating_point_word_size": np.int32(8), "file_size": np.int32(1)})
        sizes = {"len_string": 33, "len_name": 33, "num_dim": 3, "num_nodes": 4, "num_elem": 1}
        sizes |= {"num_el_blk": 1, "num_el_in_blk1": 1, "num_nod_per_el1": 4, "num_nod_var": 1}
        for name, size in {**sizes, "time_step": None}.items():
            file.createDimension(name, size)

        def add(name, kind, dimensions, values):
            file.createVariable(name, kind, dimensions)[:] = values
            return file[name]

        add("time_whole", "f8", ["time_step"], TIMES)
        add("eb_status", "i4", ["num_el_blk"], 1)
        add("eb_prop1", "i4", ["num_el_blk"], 1).setncattr("name", "ID")
        for axis, values in zip("xyz", SQUARE.T, strict=True):
            add(f"coord{axis}", "f8", ["num_nodes"], values)
        add(
            "connect1", "i4", ["num_el_in_blk1", "num_nod_per_el1"], [1, 2, 3, 4]
        ).elem_type = "TETRA"
        add("name_nod_var", "S1", ["num_nod_var", "len_name"], np.array([["p"] + [""] * 32], "S1"))
        add("vals_nod_var1", "f8", ["time_step", "num_nodes"], U[:, :4])
    return folder / "run.e"


def save_cgns(folder):
    def node(parent, name, label, data=None):
        group = parent.create_group(name, track_order=True)
        kind = (
            "MT"
            if data is None
            else {"i1": "C1", "i4": "I4", "f4": "R4", "f8": "R8"}[data.dtype.str[1:]]
        )
        for key, text, size in (("name", name, 33), ("label", label, 33), ("type", kind, 3)):
            group.attrs[key] = np.array(text, f"S{size}")
        group.attrs["flags"] = np.int32([1])
        if data is not None:
            group[" data"] = data
        return group

    def text(words):
        return np.frombuffer(words.encode(), "i1")

    with h5py.File(folder / "run.cgns", "w", track_order=True) as file:
        for key, value in (("name", "HDF5 MotherNode"), ("label", "Root Node of HDF5 File")):
            file.attrs[key] = np.array(value, "S33")
        file.attrs["type"] = np.array("MT", "S3")
        file[" format"] = text("IEEE_LITTLE_32\0")
        node(file, "CGNSLibraryVersion", "CGNSLibraryVersion_t", np.float32([3.4]))
        base = node(file, "Base", "CGNSBase_t", np.int32([3, 3]))
        clock = node(base, "Steps", "BaseIterativeData_t", np.int32([3]))
        node(clock, "TimeValues", "DataArray_t", np.array(TIMES))
        zone = node(base, "Zone", "Zone_t", np.int32([[4], [1], [0]]))
        node(zone, "ZoneType", "ZoneType_t", text("Unstructured"))
        grid = node(zone, "GridCoordinates", "GridCoordinates_t")
        for axis, values in zip("XYZ", SQUARE.T, strict=True):
            node(grid, f"Coordinate{axis}", "DataArray_t", values)
        cells = node(zone, "Cells", "Elements_t", np.int32([10, 0]))
        node(cells, "ElementRange", "IndexRange_t", np.int32([1, 1]))
        node(cells, "ElementConnectivity", "DataArray_t", np.int32([1, 2, 3, 4]))
        for step, p in enumerate(U[:, :4]):
            node(node(zone, f"Flow{step}", "FlowSolution_t"), "p", "DataArray_t", p)
        names = text("".join(f"Flow{step}".ljust(32) for step in range(3))).reshape(3, 32)
        pointers = node(zone, "ZoneIterativeData", "ZoneIterativeData_t")
        node(pointers, "FlowSolutionPointers", "DataArray_t", names)
    return folder / "run.cgns"


@pytest.mark.parametrize("save", [save_ensight, save_vtkhdf, save_exodus, save_cgns])
def test_formats_that_vtk_reads_in_time(tmp_path, save):
    path = save(tmp_path)
    times, fields = load_trajectory(path, "p")
    assert_array_equal(times, TIMES)
    assert_allclose(fields, U[:, :4], rtol=1e-5 if save is save_ensight else 0)
    data = tmp_path / "p.1" if save is save_ensight else path
    data.write_bytes(data.read_bytes()[:-20])
    with pytest.raises(ValueError, match="truncated"):
        load_trajectory(path, "p")
    if save is save_ensight:
        data.unlink()
        with pytest.raises((ValueError, FileNotFoundError), match=r"p\.1"):
            load_trajectory(path, "p")


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("name", ["mesh.geo", "p.1"])
def test_ensight_file_cut_anywhere_is_noticed(tmp_path, name, binary):
    path = save_ensight(tmp_path, binary)
    assert_allclose(load_trajectory(path)[1], U[:, :4], rtol=1e-5)
    content = (tmp_path / name).read_bytes()
    for n_bytes in range(0, len(content), 7 if binary else 1):
        (tmp_path / name).write_bytes(content[:n_bytes])
        with pytest.raises(ValueError, match=r"truncated|missing"):
            load_trajectory(path, "p")


def test_plain_hdf5_under_the_suffix_of_vtkhdf(tmp_path):
    with h5py.File(tmp_path / "run.hdf", "w") as file:
        file.update(t=TIMES, u=U)
    check(load_trajectory(tmp_path / "run.hdf"))


def test_exodus_keeps_the_order_of_its_nodes(tmp_path):
    with netCDF4.Dataset(path := save_exodus(tmp_path), "a") as file:
        file["connect1"][:] = [3, 1, 2, 4]
    assert_array_equal(load_trajectory(path, "p")[1], U[:, :4])
    assert_array_equal(load_trajectory(path, "p", time=0)[1], U[2:, :4])


@pytest.mark.parametrize("times", ["0.1 2.0 0.25", "0.1 0.1 2.0"])
def test_ensight_restart_is_refused(tmp_path, times):
    path = save_ensight(tmp_path)
    path.write_text(path.read_text().replace("0.1 0.25 2.0", times))
    with pytest.raises(ValueError, match=r"run\.case.*restart"):
        load_trajectory(path)
