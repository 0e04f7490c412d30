"""Which column of a design table finds the runs, and which become parameters."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sklrom.io import load_runs

pd = pytest.importorskip("pandas")

A = [0.5, 0.25, 4.0, 2.0]


@pytest.fixture
def load(tmp_path):
    def load(folder, first, table, **options):
        for index, a in enumerate(A):
            (tmp_path / folder.format(index + first, a=a)).mkdir(exist_ok=True)
            np.save(tmp_path / folder.format(index + first, a=a) / "u.npy", [a, a])
        if isinstance(table, str):
            (tmp_path / "table.csv").write_text(table)
            table = tmp_path / "table.csv"
        return load_runs(tmp_path / "*/u.npy", table, time=0, **options)

    return load


def rows(template, first, order=(2, 0, 3, 1)):
    return "".join(template.format(index + first, a=A[index]) + "\n" for index in order)


WORKBENCH = "# \n# The parameters defined in the project are:\n# ,P1 - a [mm],P2 - drag [N]\n#\n"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("folder", "first", "header", "row", "key"),
    [
        ("workdir.{}", 1, "%eval_id interface  a  f \n", "{}   NO_ID  {a}  7 ", "eval_id"),
        ("dp{}", 0, f"{WORKBENCH}Name,P1,P2\n", "DP {},{a},7", "Name"),
        ("dp{}", 0, "Name\ta\tf\n", "DP {}\t{a}\t7", "Name"),
        ("FFF-{}", 0, f"{WORKBENCH}Name,P1,P2\nUnits,mm,N\n", "DP {},{a},7", "Name"),
        ("Design{:04}", 1, "#;a;f\n", "{};{a};7", "#"),
        ("Design{:04}", 1, "# a f\n", "{} {a} 7", "#"),
        ("Design{:04}", 8, "Design,Feasible,Status,a\n", "0.{},True,Succeeded,{a}", "Design"),
        ("run_{}", 5, "f,a,Design Point\n", "7,{a},{}", "Design Point"),
        ("a_{a}", 0, "a [m],f\n", "{a},7", "a [m]"),
    ],
)
def test_tables_as_tools_write_them(load, capsys, folder, first, header, row, key):
    data = load(folder, first, header + rows(row, first), parameter_columns="a")
    assert list(data.X.columns) == ["time", "a"]
    assert_array_equal(data.X["a"], data.y[:, 0])
    assert data.run_column == key
    assert f"column {key!r}. Parameters: 'a'." in capsys.readouterr().err


def test_by_default_all_other_numbers_are_parameters(load):
    data = load("workdir.{}", 1, "%eval_id interface a f\n" + rows("{} NO_ID {a} 7", 1))
    assert list(data.X.columns) == ["time", "a", "f"]
    with pytest.raises(ValueError, match=r"parameter_columns='b'.*'a', 'f'"):
        load("workdir.{}", 1, {"a": A, "f": A}, parameter_columns="b")


@pytest.mark.parametrize("heading", ["", "Versuch", "dp"])
def test_a_match_that_may_be_chance_is_stated(load, heading):
    table = f"{heading},a\n" + rows("{},{a}", 0) + "7,9\n" * (heading == "dp")
    with pytest.warns(UserWarning, match="are those of the runs.*no parameter"):
        data = load("run_{}", 0, table)
    assert list(data.X.columns) == ["time", "a"]
    assert_array_equal(data.X["a"], data.y[:, 0])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["dp", "dir", "step", "index", "notes", "n"])
def test_a_name_alone_drops_nothing(load, name):
    values = [4, 3, 2, 1] if name == "n" else [100, 250, 400, 900]
    assert load("run_{}", 1, {"a": A, name: values}).X[name].tolist() == values


def test_what_only_counts_is_left_out_aloud(load):
    with pytest.warns(UserWarning, match="'step'.*parameter_columns="):
        assert list(load("x{a}y", 1, {"a": A, "step": [1, 2, 3, 4]}).X) == ["time", "a"]
    data = load("x{a}y", 1, {"a": A, "step": [1, 2, 3, 4]}, parameter_columns=["step", "a"])
    assert list(data.X) == ["time", "step", "a"]


def test_counts_in_the_names_of_runs(load):
    with pytest.warns(UserWarning, match="'fins'.*parameter_columns="):
        assert list(load("fins_{}_a_{a}", 1, None).X) == ["time", "a"]
    data = load("fins_{}_a_{a}", 1, None, parameter_columns=["a", "fins"])
    assert_array_equal(data.X, np.c_[np.zeros(4), A, 1:5])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("folder", ["dir_{}0_a_{a}", "dp={},a={a}"])
def test_parameters_with_the_name_of_a_counter(load, folder):
    assert load(folder, 1, None).X.shape == (4, 3)


def test_excel_workbook(load, tmp_path):
    pytest.importorskip("openpyxl")
    cells = [
        [None, "Sweep of May", None, None],
        [None] * 4,
        [None, "case", "a", "f"],
        [None, None, "mm", "N"],
    ]
    cells += [[None, f"run_{index}", A[index], 1.234] for index in (2, 0, 3, 1)]
    pd.DataFrame(cells).to_excel(tmp_path / "runs.xlsx", header=False, index=False)
    data = load("run_{}", 0, tmp_path / "runs.xlsx")
    assert data.X.to_dict("list") == {"time": [0] * 4, "a": A, "f": [1.234] * 4}
    (tmp_path / "runs.xlsx").write_bytes((tmp_path / "runs.xlsx").read_bytes()[:900])
    with pytest.raises(ValueError, match=r"runs\.xlsx.*truncated"):
        load("run_{}", 0, tmp_path / "runs.xlsx")
