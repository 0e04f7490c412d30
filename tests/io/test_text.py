from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklrom.io import load_trajectory
from sklrom.io._formats import read_files
from sklrom.io._record import Request

pytest.importorskip("pandas")

CLEAN = "x,y,p\n0,0.5,1500.25\n1,0.5,-2.5\n2,1.5,0.003\n"
ROWS = CLEAN.partition("\n")[2]
SPACED = ROWS.replace(",", " ")
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
PREAMBLE = "% Model: a.mph\n% Dimension: 2\n% Nodes: 2\n% Description: 因变量 u\n"


def read_text(path, fields, time):
    """The records of a file, step by step."""
    return [
        SimpleNamespace(
            time=None if record.times is None else record.times[step],
            points=record.mesh and record.mesh.points[:, : record.mesh.n_dims],
            arrays={name: values[step] for name, values in record.fields.items()},
        )
        for record in read_files([path], Request(fields, time))
        for step in range(record.shape[0])
    ]


@pytest.fixture
def read(tmp_path):
    def read(text, fields=None, time=None, encoding="utf-8"):
        path = tmp_path / "table.csv"
        path.write_bytes(text.encode(encoding))
        return read_text(path, fields, time)

    return read


def assert_clean(steps):
    (step,) = steps
    assert step.time is None
    assert_array_equal(step.points, [[0, 0.5], [1, 0.5], [2, 1.5]])
    assert_array_equal(*step.arrays.values(), [[1500.25, -2.5, 0.003]])


UNTIDY = {
    "clean": CLEAN,
    "capitals": CLEAN.upper(),
    "windows": CLEAN.replace("\n", "\r\n"),
    "no last break": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned tabs": "x\t\ty\tp\n0\t\t0.5\t1500.25\n1\t0.5\t-2.5\n2\t\t1.5\t0.003\n",
    "tabs and spaces": "x y p\n" + ROWS.replace(",0.5,", " 0.5\t").replace(",1.5,", " 1.5\t"),
    "spaces": "  x   y   p\n" + SPACED,
    "padded": CLEAN.replace(",", " , "),
    "decimal commas": GERMAN,
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "quoted decimal commas": 'x,y,p\n0,"0,5","1500,25"\n1,"0,5","-2,5"\n2,"1,5","0,003"\n',
    "thousands": GERMAN.replace("1500", "1.500"),
    "quoted thousands": CLEAN.replace("1500.25", '"1,500.25"'),
    "fortran": CLEAN.replace("0.003", "3.0D-03"),
    "title": "Results of run 3\nRe,100\n\n" + CLEAN,
    "padded title": "Results,,\nExported,2024,\n,,\n" + CLEAN,
    "title as wide as the table": "Results of today\nx y p\n" + SPACED,
    "comments": "# made today\n" + CLEAN.replace("\n1,", "\n# half way\n\n,,\n1,") + "# end",
    "header in a comment": "# Pressure\n# x y p\n" + SPACED,
    "units row": "x,y,p\nm,m,Pa\n" + ROWS,
    "units in words": "x,y,p\nmetres,metres,pascal\n" + ROWS,
    "bracketed units row": "x y p\n[m] [m] [-]\n-------\n" + SPACED,
    "units in names": "x [m] y [m] p (Pa)\n" + SPACED,
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in rows": "x,y,p\n" + ROWS.replace("\n", ",\n"),
    "index": ",x,y,p\n0,0,0.5,1500.25\n1,1,0.5,-2.5\n2,2,1.5,0.003\n",
    "fluent": "nodenumber, x-coordinate, y-coordinate, pressure\n"
    "1, 0, 0.5, 1500.25\n2, 1, 0.5, -2.5\n3, 2, 1.5, 0.003\n",
    "text column": "x,y,p,zone\n" + ROWS.replace("\n", ",inner wall\n"),
}


@pytest.mark.parametrize("text", UNTIDY.values(), ids=UNTIDY)
def test_untidy_tables_give_the_clean_result(read, text):
    assert_clean(read(text))


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("utf-8-sig", "压力"),
        ("utf-16", "压力"),
        ("utf-16-be", "压力"),
        ("utf-32", "压力"),
        ("gbk", "压力"),
        ("shift_jis", "圧力"),
        ("cp1251", "давление"),
        ("cp1252", "dépression"),
    ],
)
def test_encodings(read, encoding, name):
    for fields in (None, [name]):
        assert_clean(read(CLEAN.replace("p", name), fields, encoding=encoding))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN + "3,1.5", "Line 5 .* 2 values.*truncated"),
        (CLEAN.replace("1,0.5,", "\n1,"), "Line 4 .* 2 values"),
        (CLEAN + "3,1.5,", "Line 5 .*truncated"),
        ("t,x,p\n0,0,1\n0,1,2\n1,0.1,3\n", "Line 4 .*truncated"),
        (CLEAN + "3,1,2,5\n", "Line 5 .* 4 values"),
        ("x p\n" + "1 1.50000E+01\n" * 4 + "2 1.50", "Line 6 .*'1.50'.*truncated"),
        (CLEAN.replace("-2.5", "#DIV/0!"), "Line 3 .*'#DIV/0!' for 'p'"),
        (CLEAN.replace("-2.5", "(2.5)"), r"Line 3 .*'\(2.5\)'"),
        (CLEAN.replace("\n0,", "\nabout 0,"), "Line 2 .*'about 0'"),
        ("# " + CLEAN.replace("\n0,", "\nabout 0,"), "Line 2 .*'about 0'"),
        (CLEAN.replace("\n1,", "\n,"), "Line 3 .*no value for 'x'"),
        ("x;p\n1;1,234\n2;5\n", "Line 2 .*'1,234'.*decimals or thousands"),
        ("x;p\n1;5\n2;1.234\n", "Line 3 .*'1.234'.*decimals or thousands"),
        ("x;p\n0,5;1.234\n2;5\n", "Line 2 .*'1.234'.*decimals or thousands"),
        ("id,p\n1,2\n2,3\nTotal,5\n", "Line 4 .*'Total'"),
        ("x,0.1,0.2\n0,1,2\n1,3,4\n", "Line 1"),
        ("0,1,2\n5,6,7\n", "header or a row"),
        ("x,p,p\n0,1,2\n1,2,3\n", "both called 'p'"),
        ("x,u,v\n0,1,2\n", "'u', 'v'.*field="),
        ("t,x,p\n0,0,1\n0,1,2\n1,0,3\n", "Line 4 .*1 rows at t=1.*truncated"),
        ("time,p\n01/02/2024,1\n02/02/2024,2\n", "Line 2 .*year first"),
        ("x,y,p\n", "no row of numbers"),
        ("", "empty"),
        ("\x00\x01\x02" * 9, "binary"),
    ],
)
def test_faults_are_named(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_other_numbers_settle_a_decimal_comma(read):
    assert_array_equal(read("x;p\n0,5;1,234\n1;2\n")[0].arrays["p"], [[1.234, 2]])
    assert_array_equal(read("p\n0,5\n1,25\n")[0].arrays["p"], [[0.5, 1.25]])


def test_missing_values_are_nan(read):
    assert_array_equal(read("x,p\n0,\n1,n/a\n2,3\n")[0].arrays["p"], [[np.nan, np.nan, 3]])


@pytest.mark.parametrize("pair", ["U:1,U:0", "U_1,U_0", "U_Y,U_X", "U[j] (m/s),U[i] (m/s)"])
def test_components_are_one_vector(read, pair):
    text = f"{pair},p,Points:0,Points:1\n1,2,3,4,5\n6,7,8,9,10\n"
    (step,) = read(text, ["p", "u"])
    assert list(step.arrays) == ["p", "u"]
    assert_array_equal(step.arrays["u"], [[2, 7], [1, 6]])
    assert_array_equal(step.points, [[4, 5], [9, 10]])


def test_letter_case(read):
    text = "x,Ux,UX\n0,1,2\n"
    assert read(text, ["UX"])[0].arrays["UX"] == 2
    with pytest.raises(ValueError, match="any of 'Ux', 'UX'"):
        read(text, ["ux"])


def test_tables_without_a_header(read):
    assert_array_equal(read("1.5\n2.5\n")[0].arrays["column1"], [[1.5, 2.5]])
    assert_array_equal(read(SPACED, ["column3"])[0].arrays["column3"], [[1500.25, -2.5, 0.003]])
    steps = read("0 5\n0.1 6\n", time="column1")
    assert [(step.time, step.arrays["column2"].item()) for step in steps] == [(0, 5), (0.1, 6)]


@pytest.mark.parametrize("node", ["x", "node"])
def test_long_table_with_rows_in_any_order(tmp_path, node):
    (tmp_path / "a.csv").write_text(f"Time (ms),{node},T\n0,1,10\n5,2,21\n0,2,20\n5,1,11\n")
    times, fields = load_trajectory(tmp_path / "a.csv")
    assert_array_equal(times, [0, 0.005])
    assert_array_equal(fields, [[10, 20], [11, 21]])


def test_times_from_columns(read):
    assert read("TimeStep,Time,x,p\n3,0.3,0,1\n3,0.3,1,2\n")[0].time == 0.3
    assert [s.time for s in read("time,p\n1970-01-01,1\n1970-01-02,2\n")] == [0, 86400]


def test_temperature_is_not_time(read):
    for name in "Tt":
        (step,) = read(f"x,{name}\n0,300\n1,310\n")
        assert step.time is None
        assert_array_equal(step.arrays[name], [[300, 310]])
    stacked = "T,X,P\n0,0,1\n0,1,2\n1,0,3\n1,1,4\n"
    with pytest.raises(ValueError, match="time='T'"):
        read(stacked, ["P"])
    assert [step.time for step in read(stacked, time="T")] == [0, 1]


@pytest.mark.parametrize("separator", [" ", "    ", ",", "\t"])
@pytest.mark.parametrize("setting", ["t={} ms", "t={}[ms], Re=100", "t={}E-3; Re=100"])
def test_comsol_with_a_column_a_time(read, separator, setting):
    names = [f"{name} @ {setting.format(t)}" for t in (0, 5) for name in ("T (K)", "u (m/s)")]
    rows = [["% r", "z", *names], "012345", "678901"]
    steps = read(PREAMBLE + "\n".join(map(separator.join, rows)), ["u", "T"], encoding="gbk")
    assert_allclose([step.time for step in steps], [0, 0.005])
    assert_array_equal(steps[1].points, [[0, 1], [6, 7]])
    assert_array_equal(list(steps[1].arrays.values()), [[[5, 1]], [[4, 0]]])


def test_comsol_steady_and_complex(read):
    (step,) = read(PREAMBLE + "% x y p (Pa)\n0 1 1+2i\n2 3 -1.5E-3-4i\n")
    assert step.time is None
    assert_array_equal(step.arrays["p"], [[1 + 2j, -1.5e-3 - 4j]])


def test_comsol_faults(read):
    sweep = PREAMBLE + "% x y u @ Re=1 u @ Re=2\n0 1 2 3\n4 5 6 7\n"
    with pytest.raises(ValueError, match="several values of 'Re'"):
        read(sweep)
    assert [step.time for step in read(sweep, time="Re")] == [1, 2]
    with pytest.raises(ValueError, match="2 nodes but has 1 rows"):
        read(PREAMBLE + "% x y u\n0 1 2\n")


def test_a_fault_far_down_names_its_line(read):
    with pytest.raises(ValueError, match=r"Line 5002 .*4 values"):
        read("x,p\n" + "0,1\n" * 5000 + "0,1,2,3\n")


def test_real_comsol_exports(shared_data):
    path = shared_data / "comsol" / "heat_darcy.dat"
    steps, values = read_text(path, None, None), np.loadtxt(path, comments="%", encoding="utf-8")
    assert_allclose([step.time for step in steps], np.linspace(0, 5, 51))
    assert_array_equal(np.vstack([step.arrays["u"] for step in steps]), values[:, 2:].T)
    (step,) = read_text(shared_data / "comsol" / "lid_driven_a2.dat", ["u", "v", "p"], None)
    assert step.time is None
    assert step.arrays["p"][0, 1] == -1.3906447174104052e-6


def test_real_paraview_export(shared_data):
    path = shared_data / "paraview_csv" / "velocity0.20.csv"
    (step,), values = read_text(path, ["U"], None), np.loadtxt(path, delimiter=",", skiprows=1)
    assert_array_equal(step.arrays["U"], values[:, :3].T)
    assert_array_equal(step.points, values[:, -3:])
