"""Properties that hold in every format: order does not matter, and damage is named."""

import json
import warnings

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from sklrom.io import load_runs, load_trajectory

h5py = pytest.importorskip("h5py")
netCDF4 = pytest.importorskip("netCDF4")
pd = pytest.importorskip("pandas")
pv = pytest.importorskip("pyvista")
xr = pytest.importorskip("xarray")

TIMES, RE = [0.5, 1.5], [10.0, 20.0, 40.0]
AXES = {"y": np.array([0.0, 2, 3]), "x": np.array([0.0, 1, 3, 7])}
BOX = pv.RectilinearGrid(AXES["x"], AXES["y"], [0.0, 1]).cast_to_structured_grid()
SHEET = pv.RectilinearGrid(AXES["x"], AXES["y"]).triangulate()


def truth(points, time, Re):
    return Re * (1 + time) + 0.5 * points[..., 0] + 4 * points[..., 1]


def lines(*rows):
    return "".join(" ".join(map(str, np.ravel(row))) + "\n" for table in rows for row in table)


class Run:
    """One run, which gives its nodes, axes and columns in another order whenever it is asked."""

    def __init__(self, folder, Re, rng):
        self.folder, self.Re, self.rng = folder, Re, rng
        folder.mkdir()

    def order(self, n):
        return np.arange(n) if self.rng is None else self.rng.permutation(n)

    def mesh(self, times):
        nodes = self.order(SHEET.n_points)
        cells = np.argsort(nodes)[SHEET.cell_connectivity.reshape(-1, 3)][self.order(SHEET.n_cells)]
        points = np.array(SHEET.points)[nodes]
        return points, cells, np.array([truth(points, time, self.Re) for time in times])

    def vtk(self, time):
        points, cells, (u,) = self.mesh([time])
        mesh = pv.UnstructuredGrid({pv.CellType.TRIANGLE: cells}, points)
        mesh["u"] = u
        return mesh

    def grid(self, times, names=("time", "y", "x")):
        axes = {name: values[:: 1 - 2 * self.order(2)[0]] for name, values in AXES.items()}
        points = np.stack(np.meshgrid(axes["x"], axes["y"]), axis=-1)
        u = xr.DataArray([truth(points, t, self.Re) for t in times], {"time": times, **axes})
        return u.transpose(*np.array(names)[self.order(3)])

    def table(self, times, columns):
        points = self.mesh([])[0]
        known = {"x": points[:, 0], "y": points[:, 1], "node": points @ [1, 10, 0]}
        steps = [pd.DataFrame({**known, "t": t, "u": truth(points, t, self.Re)}) for t in times]
        table = pd.concat(steps)[np.array(columns)[self.order(len(columns))]]
        return table.iloc[self.order(len(table))]


def arrays(u):
    return {"u": u.values, **{name: u[name].values for name in u.coords}}


def write_hdf5(path, values):
    with h5py.File(path, "a") as file:
        file.update(values)


def write_groups(run):
    for step, time in enumerate(TIMES):
        values = arrays(run.grid([time]).squeeze())
        write_hdf5(run.folder / "a.h5", {f"step_{step}/{k}": v for k, v in values.items()})


def write_pvd(run):
    for time in TIMES:
        run.vtk(time).save(run.folder / f"{time}.vtu")
    entries = "".join(f'<DataSet timestep="{t}" file="{t}.vtu"/>' for t in TIMES[::-1])
    (run.folder / "a.pvd").write_text(f"<VTKFile><Collection>{entries}</Collection></VTKFile>")


def write_series(run):
    for time in TIMES:
        run.vtk(time).save(run.folder / f"{time}.vtk", binary=False)
    files = [{"name": f"{time}.vtk", "time": time} for time in TIMES]
    (run.folder / "a.series").write_text(json.dumps({"files": files}))


def write_rectilinear(run):
    for time in TIMES:
        u = run.grid([time]).transpose("time", "y", "x")
        grid = pv.RectilinearGrid(u.x.values, u.y.values)
        grid["u"] = u.values.ravel()
        grid.save(run.folder / f"a_{time}.vtr")


def write_xdmf(run):
    def item(values, kind="Float"):
        shape = " ".join(map(str, values.shape))
        return f'<DataItem Dimensions="{shape}" NumberType="{kind}">{lines(values)}</DataItem>'

    grids = ""
    for time in TIMES:
        points, cells, (u,) = run.mesh([time])
        grids += (
            f'<Grid><Time Value="{time}"/><Topology TopologyType="Triangle" NumberOfElements="12">'
            f'{item(cells, "Int")}</Topology><Geometry GeometryType="XYZ">{item(points)}</Geometry>'
            f'<Attribute Name="u">{item(u)}</Attribute></Grid>'
        )
    collection = f'<Grid GridType="Collection" CollectionType="Temporal">{grids}</Grid>'
    (run.folder / "a.xdmf").write_text(f'<Xdmf Version="2.0"><Domain>{collection}</Domain></Xdmf>')


def write_exodus(run):
    points, cells, u = run.mesh(TIMES)
    with netCDF4.Dataset(run.folder / "a.e", "w", format="NETCDF3_64BIT_OFFSET") as file:
        file.setncatts({"api_version": np.float32(5.1), "version": np.float32(5.1), "title": ""})
        file.setncatts({"floating_point_word_size": np.int32(8), "file_size": np.int32(1)})
        sizes = {"len_string": 33, "len_name": 33, "num_dim": 2, "num_nodes": 12, "num_elem": 12}
        sizes |= {"num_el_blk": 1, "num_el_in_blk1": 12, "num_nod_per_el1": 3, "num_nod_var": 1}
        for name, size in {**sizes, "time_step": None}.items():
            file.createDimension(name, size)
        for name, kind, dimensions, values in [
            ("time_whole", "f8", ["time_step"], TIMES),
            *((name, "i4", ["num_el_blk"], 1) for name in ("eb_status", "eb_prop1")),
            *((f"coord{axis}", "f8", ["num_nodes"], points[:, i]) for i, axis in enumerate("xy")),
            ("connect1", "i4", ["num_el_in_blk1", "num_nod_per_el1"], cells + 1),
            (
                "name_nod_var",
                "S1",
                ["num_nod_var", "len_name"],
                np.array([["u"] + [""] * 32], "S1"),
            ),
            ("vals_nod_var1", "f8", ["time_step", "num_nodes"], u),
        ]:
            file.createVariable(name, kind, dimensions)[:] = values
        file["eb_prop1"].setncattr("name", "ID")
        file["connect1"].elem_type = "TRI3"


def write_ensight(run):
    def floats(values):
        return "".join(f"{value:12.5e}\n" for value in values)

    points, cells, u = run.mesh(TIMES)
    corners = "".join("{:10}{:10}{:10}\n".format(*cell + 1) for cell in cells)
    (run.folder / "a.geo").write_text(
        f"a\nb\nnode id off\nelement id off\npart\n{1:10}\nall\ncoordinates\n{12:10}\n"
        f"{floats(points.T.ravel())}tria3\n{12:10}\n{corners}"
    )
    for step, values in enumerate(u):
        (run.folder / f"u.{step}").write_text(f"u\npart\n{1:10}\ncoordinates\n{floats(values)}")
    (run.folder / "a.case").write_text(
        "FORMAT\ntype: ensight gold\nGEOMETRY\nmodel: a.geo\nVARIABLE\nscalar per node: 1 u u.*\n"
        "TIME\ntime set: 1\nnumber of steps: 2\nfilename start number: 0\nfilename increment: 1\n"
        "time values: 0.5 1.5\n"
    )


def write_openfoam(run):
    def write(name, kind, body):
        (path := run.folder / name).parent.mkdir(parents=True, exist_ok=True)
        header = f"FoamFile {{ version 2.0; format ascii; class {kind}; object {path.name}; }}"
        path.write_text(f"{header}\n{body}\n")

    def listed(items):
        return f"{len(items)}({' '.join(map(str, items))})"

    cells, nodes = run.order(BOX.n_cells), run.order(BOX.n_points)
    faces = {}
    for label, cell in enumerate(cells):
        for face in BOX.get_cell(int(cell)).faces:
            faces.setdefault(frozenset(face.point_ids), [face.point_ids]).append(label)
    faces = sorted(faces.values(), key=lambda face: (-len(face), face[1:]))
    inner, mesh = [face[2] for face in faces if len(face) > 2], "constant/polyMesh"
    write("system/controlDict", "dictionary", "")
    write(f"{mesh}/points", "vectorField", listed([listed(p)[1:] for p in BOX.points[nodes]]))
    write(f"{mesh}/faces", "faceList", listed([listed(np.argsort(nodes)[f[0]]) for f in faces]))
    write(f"{mesh}/owner", "labelList", listed([face[1] for face in faces]))
    write(f"{mesh}/neighbour", "labelList", listed(inner))
    wall = f"type wall; nFaces {len(faces) - len(inner)}; startFace {len(inner)};"
    write(f"{mesh}/boundary", "polyBoundaryMesh", f"1(walls {{ {wall} }})")
    for time in TIMES:
        u = listed(truth(BOX.cell_centers().points[cells], time, run.Re))
        boundary = "boundaryField { walls { type zeroGradient; } }"
        write(
            f"{time}/u", "volScalarField", f"internalField nonuniform List<scalar> {u};{boundary}"
        )


def write_tecplot(run):
    columns, zones = run.order(3), ""
    for time in np.array(TIMES)[run.order(2)]:
        points, cells, (u,) = run.mesh([time])
        zones += f"ZONE N=12, E=12, ZONETYPE=FETRIANGLE, DATAPACKING=BLOCK, SOLUTIONTIME={time}\n"
        zones += lines(np.c_[points[:, :2], u].T[columns], cells + 1)
    names = " ".join(np.array(['"x"', '"y"', '"u"'])[columns])
    (run.folder / "a.dat").write_text(f"VARIABLES = {names}\n{zones}")


def write_comsol(run, is_sectionwise=False):
    times = np.array(TIMES)[run.order(2)]
    (points, cells, u), names = run.mesh(times), [f"u (K) @ t={time}" for time in times]
    text = f"% x y {' '.join(names)}\n{lines(np.c_[points[:, :2], u.T])}"
    if is_sectionwise:
        text = f"% Coordinates\n{lines(points[:, :2])}% Elements (triangles)\n{lines(cells + 1)}"
        text += "".join(f"% Data ({name})\n{lines(v)}" for name, v in zip(names, u, strict=True))
    (run.folder / "a.txt").write_text(f"% Dimension: 2\n% Nodes: 12\n{text}")


def write_profiles(run):
    for time in TIMES:
        fields = run.table([time], ["x", "y", "u"]).items()
        body = "".join(f"({name}\n{lines(values)})\n" for name, values in fields)
        (run.folder / f"a_{time}.prof").write_text(f"((wall point 12)\n{body})\n")


def write_su2(run):
    for time in TIMES:
        table = run.table([time], ["x", "y", "u"]).reset_index(drop=True)
        text = table.to_csv(sep="\t", index_label="PointID", quoting=2)
        (run.folder / f"a_{time}.dat").write_text(f"{text}EXT_ITER= 3\n")


def each_step(save):
    return lambda run: [save(run, time, run.folder / f"a_{time}") for time in TIMES]


# The path of a run in its folder, and how to write it.
FORMATS = {
    "npz": ("a.npz", lambda run: np.savez(run.folder / "a", **arrays(run.grid(TIMES)))),
    "npz steps": ("a_*", each_step(lambda r, t, p: np.savez(p, **arrays(r.grid([t]))))),
    "matlab": (
        "a.mat",
        lambda run: scipy.io.savemat(run.folder / "a.mat", arrays(run.grid(TIMES))),
    ),
    "matlab 7": (
        "a.mat",
        lambda run: scipy.io.savemat(
            run.folder / "a.mat", arrays(run.grid(TIMES)), do_compression=True
        ),
    ),
    "hdf5": ("a.h5", lambda run: write_hdf5(run.folder / "a.h5", arrays(run.grid(TIMES)))),
    "hdf5 groups": ("a.h5", write_groups),
    "netcdf": ("a.nc", lambda run: run.grid(TIMES).rename("u").to_netcdf(run.folder / "a.nc")),
    "pvd": ("a.pvd", write_pvd),
    "series": ("a.series", write_series),
    "vtk": ("a_*", each_step(lambda r, t, p: r.vtk(t).save(f"{p}.vtk"))),
    "vtr": ("a_*", write_rectilinear),
    "vtm": ("a_*.vtm", each_step(lambda r, t, p: pv.MultiBlock([r.vtk(t)]).save(f"{p}.vtm"))),
    "vtkhdf": ("a_*", each_step(lambda r, t, p: r.vtk(t).save(f"{p}.vtkhdf"))),
    "xdmf": ("a.xdmf", write_xdmf),
    "exodus": ("a.e", write_exodus),
    "ensight": ("a.case", write_ensight),
    "openfoam": ("", write_openfoam),
    "csv": ("a.csv", lambda r: r.table(TIMES, [*"txyu"]).to_csv(r.folder / "a.csv", index=False)),
    "csv steps": (
        "a_*",
        each_step(lambda r, t, p: r.table([t], ["node", "u"]).to_csv(f"{p}.csv", index=False)),
    ),
    "tecplot": ("a.dat", write_tecplot),
    "comsol": ("a.txt", write_comsol),
    "comsol sectionwise": ("a.txt", lambda run: write_comsol(run, is_sectionwise=True)),
    "fluent": ("a_*", write_profiles),
    "su2": ("a_*", write_su2),
}


def load_sweep(folder, kind, rng):
    """Write and load a sweep. The first run is never shuffled, since it sets the order of `y`."""
    folder.mkdir()
    pattern, write = FORMATS[kind]
    for index, Re in enumerate(RE):
        write(Run(folder / f"run_{index}", Re, rng if index else None))
    order = [0, 1, 2] if rng is None else [0, *(1 + rng.permutation(2))]
    table = pd.DataFrame({"run": range(3), "Re": RE})
    if rng is not None:
        table = table.iloc[rng.permutation(3), rng.permutation(2)]
    table.to_csv(folder / "runs.csv", index=False)
    paths = [folder / f"run_{index}" / pattern for index in order]
    data = load_runs(paths, folder / "runs.csv", "u", verbose=False)
    rows = np.lexsort(data.X.to_numpy().T)
    return data.X.to_numpy()[rows], data.y[rows]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("kind", FORMATS)
def test_a_shuffled_sweep_loads_the_same(tmp_path, kind):
    X, y = load_sweep(tmp_path / "plain", kind, None)
    assert_array_equal(X, [[time, Re] for Re in RE for time in TIMES])
    places = BOX.cell_centers().points if kind == "openfoam" else SHEET.points
    assert_allclose(y.reshape(6, -1), [truth(places, *row) for row in X])
    for seed in range(3):
        shuffled = load_sweep(tmp_path / str(seed), kind, np.random.default_rng(seed))
        assert_array_equal(shuffled[0], X)
        assert_array_equal(shuffled[1], y)


def test_a_square_grid_that_is_shuffled_is_never_misread(tmp_path):
    """Nothing says which of two equal axes a plain coordinate runs along."""
    x, u = np.arange(3.0), np.arange(9.0).reshape(3, 3)
    np.savez(tmp_path / "a_1.npz", u=u, x=x, y=2 * x)
    np.savez(tmp_path / "a_2.npz", u=u[::-1], x=x, y=2 * x[::-1])
    for load in (lambda path: load_runs(path, time=0), load_trajectory):
        with pytest.raises(ValueError, match=r"'y' differs.*a_1\.npz.*a_2\.npz"):
            load(tmp_path / "a_*")


NOISE = [b"", b"\n", b'"', b"(", b")", b",", b"=", b"-", b"nan", b"1e999", b"99999999999", b"\xff"]


def damaged(content, rng):
    """`content` cut short, or with a piece dropped, repeated or replaced."""
    start = rng.integers(len(content))
    stop = start + rng.choice([0, 1, 3, 20, 200])
    piece, noise = content[start:stop], NOISE[rng.integers(len(NOISE))]
    middle = [piece * rng.choice([2, 300]), noise, rng.bytes(len(piece))][rng.integers(3)]
    return content[:start] + (rng.random() > 0.1) * (middle + content[stop:])


def fuzz(folder, kind, seeds):
    """Damage one file of a run for each seed. Loading gives values, or an error with a path."""
    pattern, write = FORMATS[kind]
    write(Run(folder / "run", 10.0, None))
    files = sorted(file for file in folder.rglob("*") if file.is_file())
    for seed in seeds:
        rng = np.random.default_rng(seed)
        file = files[rng.integers(len(files))]
        content = file.read_bytes()
        file.write_bytes(damaged(content, rng))
        said = str(folder)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                load_runs([folder / "run" / pattern], [1], "u", verbose=False)
            except (ValueError, OSError, MemoryError) as error:
                said = str(error)
        assert str(folder) in said, seed
        file.write_bytes(content)


@pytest.mark.parametrize(
    "kind",
    ["csv", "tecplot", "comsol", "comsol sectionwise", "fluent", "su2", "npz", "series", "pvd"],
)
def test_damage_gives_values_or_an_error_that_names_the_file(tmp_path, kind):
    fuzz(tmp_path, kind, range(60))


OFFSETS, WRAPPED = (np.array(pair, ">i8").tobytes() for pair in ([3, 6], [3 << 61, -3 << 61]))


@pytest.mark.parametrize(
    ("kind", "name", "old", "new"),
    [
        ("xdmf", "a.xdmf", b"25.5", b"25.5 1 2 3"),
        ("xdmf", "a.xdmf", b'"Triangle"', b'"Trangle"'),
        ("xdmf", "a.xdmf", b"<Domain>", b"<Domain>" + b"<Grid>" * 3000 + b"</Grid>" * 3000),
        ("xdmf", "a.xdmf", b"0 1 5", b"0 1 99999"),
        ("ensight", "a.case", b"VARIABLE", b"VARABLE"),
        ("ensight", "a.case", b"ensight gold", b"ensight{gold"),
        ("ensight", "u.1", b"part\n ", b'part\n"'),
        ("openfoam", "constant/polyMesh/owner", b"(0 ", b"(99999999999 "),
        ("openfoam", "1.5/u", b"> 6(", b"> 99999999999("),
        ("openfoam", "1.5/u", b"{ walls { type", b""),
        ("series", "1.5.vtk", b"POINTS 12", b"POINTS 99999999999"),
        ("vtk", "a_0.5.vtk", OFFSETS, WRAPPED),
        ("pvd", "1.5.vtu", b'NumberOfPoints="12"', b'NumberOfPoints="99999999999"'),
        ("pvd", "1.5.vtu", b" AQAAAA", b" AQA1e999AAA"),
        ("vtr", "a_1.5.vtr", b'WholeExtent="0 3', b'WholeExtent="0 4'),
        ("vtm", "a_1.5.vtm", b'index="0"', b'index="20000000"'),
        ("vtm", "a_1.5.vtm", b' file="', b' file="a_1.5.vtm" other="'),
        ("matlab", "a.mat", b"u\0\0\0\t", b"u\0\0\0\0"),
        ("exodus", "a.e", b"coordx", b"coordq"),
        ("exodus", "a.e", b"vals_nod_var1", b"vals_nod_varq"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_damage_that_other_libraries_do_not_survive(tmp_path, kind, name, old, new):
    pattern, write = FORMATS[kind]
    write(Run(tmp_path / "run", 10.0, None))
    file = tmp_path / "run" / name
    file.write_bytes(file.read_bytes().replace(old, new, 1))
    with pytest.raises(ValueError, match=name):
        load_runs([tmp_path / "run" / pattern], [1], "u")


def test_hdf5_links_that_multiply(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        group = file.create_group("end")
        for level in range(25):
            above = file.create_group(f"level{level}")
            above["a"] = above["b"] = group
            group = above
    with pytest.raises(ValueError, match=r"a\.h5.*links multiply"):
        load_trajectory(tmp_path / "a.h5")


def test_very_long_cells_and_rows(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text('x,u,note\n0,1,"' + "a" * 200_000 + '"\n1,2,b\n')
    assert_array_equal(load_trajectory(path)[1], [[1, 2]])
    path.write_text("x,u" + " " * 100_000 + "v\n0,1\n")
    assert_array_equal(load_trajectory(path)[1], [[1]])
    path.write_text(",".join(["1"] * 11_000) + ",a\n")
    with pytest.raises(ValueError, match=r"a\.csv.*11,001 columns"):
        load_trajectory(path)
