from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sklrom.io._runs._design import read_design

pd = pytest.importorskip("pandas")

RUNS = [Path("sweep/run_1/out.pvd"), Path("sweep/run_2/out.pvd")]
COLUMNS = {"Re": [100, 200], "nu": [0.5, 0.25]}


def read_parameters(*arguments):
    return read_design(*arguments)[:2]


def assert_columns(result, expected=COLUMNS):
    values, names = result
    assert names == list(expected)
    assert values.dtype == np.float64
    assert_array_equal(values.T, list(expected.values()))


@pytest.fixture
def read(tmp_path):
    def read(text, paths=RUNS, encoding="utf-8"):
        (tmp_path / "runs.csv").write_bytes(text.encode(encoding))
        return read_parameters(tmp_path / "runs.csv", paths)

    return read


@pytest.mark.parametrize("given", [[1, 2], np.array([[1], [2]]), pd.Series([1, 2]), range(1, 3)])
def test_arrays_have_no_names(given):
    values, names = read_parameters(given, RUNS)
    assert names is None
    assert_array_equal(values, [[1.0], [2.0]])


def test_frames():
    frame = pd.DataFrame(COLUMNS)
    shuffled = pd.DataFrame({"Re": [200, np.nan, 100], "nu": [0.25, 0, 0.5]})
    shuffled.index = ["run_2", "run_7", "run_1"]
    for given in (COLUMNS, frame, frame.set_index("Re"), frame.reset_index(), shuffled):
        assert_columns(read_parameters(given, RUNS))
    assert_columns(read_parameters(shuffled["nu"], RUNS), {"nu": [0.5, 0.25]})


def test_polars():
    pl = pytest.importorskip("polars")
    frame = pl.DataFrame({"case": ["run_1", "run_2"], **COLUMNS})
    assert_columns(read_parameters(frame.reverse(), RUNS))
    assert_columns(read_parameters(frame["Re"], RUNS), {"Re": [100, 200]})


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([1, 2, 3], "3 rows, but there are 2 runs"),
        ([[1, 2], [3]], "must be an array of shape"),
        (5, "must be an array of shape"),
        ([1, np.nan], "finite value"),
        (np.ma.masked_equal([1, 2], 2), "finite value"),
        (["steel", "copper"], "'steel'.*fit a model for each"),
        ({"Re": [1, 2], "material": ["steel", "copper"]}, "'steel' for 'material'.*properties"),
        ({"Re": [1, None]}, "None for 'Re' in row 1"),
        ({"Re": [1, 2], "nu": [1]}, "differ in length"),
        ({"run": [1, 2]}, "at least one parameter"),
        (pd.DataFrame({"day": pd.to_datetime(["2024-01-01", "2024-01-02"])}), "days since"),
    ],
)
def test_faults_in_memory(given, message):
    with pytest.raises(ValueError, match=message):
        read_parameters(given, RUNS)


@pytest.mark.parametrize(
    "text",
    [
        "Re,nu\n100,0.5\n200,0.25\n",
        ",Re,nu\n0,100,0.5\n1,200,0.25\n",
        "#,Re,nu\n1,100,0.5\n2,200,0.25\n",
        "run,Re,nu\n0,100,0.5\n1,200,0.25\n",
        "run,Re,nu\n2,200,0.25\n3,failed,\n1,100,0.5\n",
        "Sweep of May\n\nfolder;Re;nu\nRUN_2;200;0,25\nRUN_1;100;0,5\n",
        "case Re nu\nrun_2 200 0.25\nrun_1 100 0.5\n",
        "Re,nu,where\n200,0.25,sweep\\run_2\\out.pvd\n100,0.5,./run_1/\n",
        'Re,nu,notes\n100,0.5,"first,\ntry"\n200,0.25,\n',
    ],
)
def test_tables(read, text):
    assert_columns(read(text))


def test_table_without_a_header(read):
    values, names = read("run_2,200\nrun_1,100\n")
    assert names is None
    assert_array_equal(values, [[100], [200]])


def test_run_names_settle_the_code_page(read):
    paths = [Path("算例甲.csv"), Path("算例乙.csv")]
    assert_columns(read("case,Re,nu\n算例乙,200,0.25\n算例甲,100,0.5\n", paths, "gbk"))
    with pytest.warns(UserWarning, match="save it as UTF-8"):
        assert read("débit\n1\n2\n", encoding="cp1252")[1] == ["débit"]


def test_a_parameter_that_names_the_folders_matches_rows(read):
    assert_columns(read("Re,nu\n200,0.25\n300,0\n100,0.5\n", [Path("100"), Path("200")]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Re\n1\n2\n3\n", "3 rows, but there are 2 runs"),
        ("case,Re\nrun_1,1\nrun_3,2\n", "no rows for the run 'run_2'"),
        ("case,Re\nrun_1,1\nrun_2,2\nrun_2,3\n", "2 rows for the run 'run_2'"),
        ("Re,nu\n1,2\n3,\n", "Line 3 .*no value for 'nu'"),
        ("Re,material\n1,steel\n2,copper\n", "Line 2 .*'steel'.*fit a model for each"),
        ("Re,day\n1,2024-01-01\n2,2024-01-02\n", "days since"),
        ('Re\n"1,000"\n"2,000"\n', "decimals or thousands"),
        ("Re\n1,000\n2,000\n", "decimals or thousands"),
        ("Re;nu\n2.500;0.01\n100;0,5\n", "decimals or thousands"),
    ],
)
def test_faults_in_tables(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_parameters_in_the_names_find_their_rows():
    paths = [Path("Re_1000"), Path("Re_200")]
    given = {"Re": [200, 1000], "nu": [1, 2]}
    assert_columns(read_parameters(given, paths), {"Re": [1000, 200], "nu": [2, 1]})
    paths = [Path("Re_1000_Ma_1"), Path("Re_200_Ma_2")]
    with pytest.raises(ValueError, match="Re=200 to the run 'Re_1000_Ma_1'"):
        read_parameters({"Re": [200, 1000], "Ma": [3, 4]}, paths)


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("Re_100 Re=200 Re300", {"Re": [100, 200, 300]}),
        ("Re-100 Re-200", {"Re": [100, 200]}),
        ("nu_1e-3 nu_0p01 nu_0.5", {"nu": [1e-3, 0.01, 0.5]}),
        ("Re_100_alpha_-2.5 Re_200_alpha_0", {"Re": [100, 200], "alpha": [-2.5, 0]}),
        ("v2/Re_100/Ma_0.3/out.pvd v2/Re_200/Ma_0.4/out.pvd", {"Re": [100, 200], "Ma": [0.3, 0.4]}),
        ("lid_driven_a4.dat lid_driven_a2.dat", {"a": [4, 2]}),
        ("cavity2D_Re100.h5 cavity2D_Re200.h5", {"Re": [100, 200]}),
        ("run_1_Re_100/step_*.csv run_2_Re_50/step_*.csv", {"Re": [100, 50]}),
        ("Re_1/Re_1.pvd Re_2/Re_2.pvd", {"Re": [1, 2]}),
        ("U0_1.5 U0_2", {"U0": [1.5, 2]}),
        ("in_T_300_wall_T_350 in_T_310_wall_T_360", {"T": [300, 310], "wall_T": [350, 360]}),
    ],
)
def test_parameters_in_names(names, expected):
    assert_columns(read_parameters(None, [Path(name) for name in names.split()]), expected)


def test_lists_of_files_give_what_they_share():
    paths = [[Path(f"Re_{Re}_t{t}.csv") for t in (0.5, 1, 10)] for Re in (100, 200)]
    assert_columns(read_parameters(None, paths), {"Re": [100, 200]})


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ("run_1 run_5", "serial number"),
        ("case_002 case_003", "serial number"),
        ("cavity_1 cavity_2", "serial number"),
        ("wake_20240101 wake_20240305", "serial number"),
        ("100 200", "no name with a number"),
        ("Re_100 Ma_0.3", "differ in more"),
        ("steel_Re_100 copper_Re_200", "fit a model for each"),
        ("L_10mm L_1m", "differ in more"),
        ("nu_0_5 nu_1_5", "number without a name"),
        ("alpha-2 alpha-4", "minus sign or a separator"),
    ],
)
def test_names_that_do_not_tell(names, message):
    with pytest.raises(ValueError, match=message):
        read_parameters(None, [Path(name) for name in names.split()])
