"""Tecplot, COMSOL, Fluent and SU2 files, laid out as their documentation says."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklrom.io import load_runs, load_trajectory

pv = pytest.importorskip("pyvista")


@pytest.fixture
def write(tmp_path):
    def write(text, name="a.dat"):
        (tmp_path / name).write_text(text, "utf-8")
        return tmp_path / name

    return write


HEAD = 'TITLE = "A plate, VARIABLES = none"\nVARIABLES = "X" "Y"\n"p [Pa]"\n'
ROWS = "0 0 1\n1 0 2\n3 0 3\n0 1 4\n1 1 5\n3 1 6.123456789012\n"
BLOCKS = "0 1 3 0 1 3\n3*0, 3*1\n1 2 3 4\n5 0.6123456789012D+01\n"
P = [[1, 2, 3], [4, 5, 6.123456789012]]


@pytest.mark.parametrize(
    "text",
    [
        f'{HEAD}ZONE T="a, I=9", I=3, J=2, DATAPACKING=POINT\n{ROWS}',
        f"# by hand\nvariables = x, y, p\nzone i=3 j=2\n# rows\n{ROWS}",
        f"{HEAD}ZONE I=3, J=2, F=BLOCK\n{BLOCKS}",
        f'{HEAD}DATASETAUXDATA Re="1"\nZONE T="a"\n STRANDID=0, SOLUTIONTIME=0\n I=3, J=2, K=1, '
        f'ZONETYPE=Ordered\n DATAPACKING=BLOCK\n AUXDATA I="7"\n DT=(SINGLE SINGLE DOUBLE )\n'
        f'{BLOCKS}TEXT X=5, Y=9, T="note"\n',
        f'VARIABLES = "r" "s" "p"\nZONE I=3 J=2 F=POINT\n{ROWS}',
    ],
)
def test_tecplot_ordered_zone(write, text):
    data = load_runs([write(text)], [1])
    assert_array_equal(data.y, [[P]])
    assert_allclose(data.weights.sum(), 3)


def test_tecplot_steps_share_their_mesh(write):
    first = "ZONE N=4, E=2, ZONETYPE=FETRIANGLE, DATAPACKING=BLOCK, SOLUTIONTIME=0.5\n"
    centred = "VARLOCATION=([3-4]=CELLCENTERED)\n"
    later = first.replace("0.5", "1.5") + "VARSHARELIST=([1,2]=1), CONNECTIVITYSHAREZONE=1\n"
    path = write(
        f"VARIABLES = X Y U_x U_y T\n{first}{centred}0 2 0 2 0 0 1 1\n1 2 3 4\n9 9 9 9\n"
        f"1 2 3 2 4 3\n{later}PASSIVEVARLIST=[5] {centred}5 6 7 8\n"
    )
    data = load_runs([path], [1], "U")
    assert_array_equal(data.X[:, 0], [0.5, 1.5])
    assert_array_equal(data.y, np.arange(1, 9).reshape(2, 2, 2))
    assert_allclose(data.weights, [1, 1])
    with pytest.raises(ValueError, match=r"'T' is missing at time 1\.5"):
        load_trajectory(path, "T")


def test_tecplot_zones_are_parts_or_steps(write):
    zone = 'ZONE T="{}" I=2 F=POINT\n{} 0 {}\n1 0 2\n'.format
    parts = load_trajectory(write(HEAD + zone("left", 0, 1) + zone("right", 2, 3)))
    assert_array_equal(parts[1], [[1, 2, 3, 2]])
    steps = load_trajectory(write(HEAD + zone("t = 0.1", 0, 1) + zone("t = 0.3", 0, 3)))
    assert_array_equal(steps[0], [0.1, 0.3])
    assert_array_equal(steps[1], [[1, 2], [3, 2]])
    path = write(HEAD + zone("same", 0, 1) + zone("same", 0, 3))
    with pytest.raises(ValueError, match="hold no times"):
        load_trajectory(path)
    assert_array_equal(load_trajectory(path, time=[1, 2])[1], steps[1])
    assert_array_equal(load_trajectory(write(HEAD + ROWS))[1], [np.ravel(P)])


def test_tecplot_bricks_that_repeat_nodes_as_su2_writes_them(write):
    corners = ["0 0 0", "1 0 0", "1 1 0", "0 1 0", "0 0 1", "1 0 1", "1 1 1", "0 1 1"]
    cells = "1 2 3 4 5 6 7 8\n1 2 3 3 5 5 5 5\n1 2 3 4 5 5 5 5\n1 2 2 3 5 6 6 7\n"
    path = write(
        'VARIABLES = "x","y","z","Density"\nZONE STRANDID=3, SOLUTIONTIME=0.2, NODES= 8, '
        "ELEMENTS= 4, DATAPACKING=POINT, ZONETYPE=FEBRICK\n"
        + "".join(f"{corner}\t{i}\t\n" for i, corner in enumerate(corners))
        + cells
    )
    data = load_runs([path], [1])
    assert_array_equal(data.y, [range(8)])
    volumes = data.mesh.compute_cell_sizes()["Volume"]
    assert_allclose(np.abs(volumes), [1, 1 / 6, 1 / 3, 1 / 2])
    assert len(set(data.mesh.celltypes)) == 4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{HEAD}ZONE I=3 J=2 F=POINT\n{ROWS[:-15]}", "17 numbers.*calls for 18"),
        (f"{HEAD}ZONE I=3 J=2\n{BLOCKS}", "no DATAPACKING"),
        (f"{HEAD}ZONE N=6 E=1 F=FEPOINT ET=TRIANGLE\n{ROWS}1 2 7\n", "nodes that it does not"),
        (f"{HEAD}ZONE N=6 E=1 ZONETYPE=FEPOLYGON\n{ROWS}", "POLYGON"),
        (f"FILETYPE=SOLUTION\nVARIABLES=p\nZONE I=18\n{ROWS}", "grid in another file"),
        (f"{HEAD}ZONE I=99999 J=99999 K=99999 F=POINT\n{ROWS}", "calls for"),
    ],
)
def test_tecplot_faults(write, text, message):
    with pytest.raises(ValueError, match=rf"a\.dat.*{message}"):
        load_trajectory(write(text))


SECTIONS = (
    "% Model: a.mph\n% Dimension: 2\n% Nodes: 4\n% Elements: 2\n% Length unit: m\n% Coordinates\n"
    "0 0\n2 0\n0 1\n2 1\n% Elements (triangles)\n1 2 3\n2 4 3\n"
    "% Data (c (mol/m^3) @ t=0)\n1\n2\n3\n4\n% Data (c (mol/m^3) @ t=0.5)\n5\n6\n7\n8E0\n"
)


def test_comsol_sectionwise(write):
    data = load_runs([write(SECTIONS)], [1])
    assert_array_equal(data.X[:, 0], [0, 0.5])
    assert_array_equal(data.y, [[1, 2, 3, 4], [5, 6, 7, 8]])
    assert_allclose(data.weights, [1 / 3, 2 / 3, 2 / 3, 1 / 3])
    bare = "%Coordinates\n0\n1\n%Elements\n1 2\n%Data (T (K))\n300\n310\n"
    assert_array_equal(load_trajectory(write(bare), "T")[1], [[300, 310]])
    for text in (SECTIONS[:-4], SECTIONS[:-2], SECTIONS.replace("2 4 3\n", "")):
        with pytest.raises(ValueError, match=r"a\.dat.*truncated"):
            load_trajectory(write(text))
    with pytest.raises(ValueError, match=r"a\.dat.*index"):
        load_runs([write(SECTIONS.replace("2 4 3", "2 5 3"))], [1])


@pytest.mark.parametrize("quote", ['"', ""])
def test_comsol_commas_in_names(write, quote):
    names = [f"{quote}{n} @ t={t}, Re=1{quote}" for t in (0, 1) for n in ("u", "d(u,x) (1/m)")]
    path = write(f"% Dimension,1\n% Nodes,2\n% x,{','.join(names)}\n0,1,2,3,4\n1,5,6,7,8\n")
    assert_array_equal(load_trajectory(path, ["d(u,x)", "u"])[1][1], [[4, 8], [3, 7]])


def test_comsol_capital_t_and_sweeps(write):
    def export(*settings):
        names = "    ".join(f"u (m) @ {setting}" for setting in settings)
        return write(f"% Dimension: 1\n% Nodes: 1\n% x    {names}\n0 1 2 3 4\n")

    path = export("T=0", "T=1", "T=2", "T=4")
    assert_array_equal(load_trajectory(path)[0], [0, 1, 2, 4])
    path = export("T=300", "T=310", "T=320", "T=340")
    with pytest.raises(ValueError, match=r"load_runs.*time='T'"):
        load_trajectory(path)
    assert load_runs(path).X.to_dict("list") == {"time": [0] * 4, "T": [300, 310, 320, 340]}
    data = load_runs(export("t=0, T=300", "t=0, T=310", "t=1, T=300", "t=1, T=310"))
    assert_array_equal(data.X, [[0, 300], [1, 300], [0, 310], [1, 310]])
    assert_array_equal(data.y.ravel(), [1, 3, 2, 4])


@pytest.mark.parametrize(
    ("name", "field", "text"),
    [
        (
            "wall.prof",
            "u",
            "((top point 2)\n(x 0 1)\n(y\n 5\n 5)\n(u 1 2)(k 0 0))\n((low 1)(x 2)(u 3)(y 5))\n",
        ),
        ("inlet.prof", None, "((inlet radial 3)(r 0 1 2)(u 1.0E+00 2 3))"),
        (
            "wall.xy",
            "static pressure",
            '(title "Static Pressure")\n(labels "Position" "Static Pressure")\n\n'
            '((xy/key/label "top (1)")\n0\t1\n1\t2\n)\n\n((xy/key/label "low")\n2\t3\n)\n',
        ),
        (
            "cells.txt",
            "pressure",
            "cellnumber     x-coordinate     y-coordinate   pressure     x-coordinate\n"
            + "".join(f"  {i + 1}  {i:.9E}  5.0E+00  {i + 1:.9E}  {i:.9E}\n" for i in range(3)),
        ),
        (
            "restart_flow.csv",
            "Density",
            '"PointID","x","y","Density","Momentum_x","Momentum_y"\n'
            "0, 0, 5, 1, 0, 0\n1, 1, 5, 2, 0, 0\n2, 2, 5, 3, 0, 0\n",
        ),
        (
            "restart_flow.dat",
            None,
            '"PointID"\t"x"\t"y"\t"Density"\n0\t0\t5\t1\t\n1\t1\t5\t2\t\n2\t2\t5\t3\t\n'
            "EXT_ITER= 250\nAOA= 1.25e+00\nSIDESLIP_ANGLE= 0\n",
        ),
    ],
)
def test_fluent_and_su2(write, name, field, text):
    data = load_runs([write(text, name)], [1], field)
    assert_array_equal(data.y, [[1, 2, 3]])
    assert_array_equal(data.mesh.points[:, 0], [0, 1, 2])
    if text.startswith("("):
        with pytest.raises(ValueError, match=rf"{name}.*truncated"):
            load_trajectory(write(text[:-4], name), field)
