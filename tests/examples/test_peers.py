"""The comparison with other libraries, on tiny data."""

import importlib
import io
import json
import math
import shutil
import sys
from contextlib import redirect_stdout
from importlib.util import find_spec
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator

pytestmark = pytest.mark.skipif(
    not all(map(find_spec, ["pydmd", "ezyrb", "opinf", "numba"])), reason="needs the bench extra"
)

LATENT_SIZES = {
    "burgers": 2,
    "transport": 2,
    "kelvin_helmholtz": 8,
    "rayleigh_benard": 10,
    "cylinder_wake": 8,
    "burgers_with_source": 3,
}
TUNED = ["sklrom POD", "PyDMD", "EZyRB", "opinf"]
FORECAST_BY_THEIR_DATA = ["rayleigh_benard", "cylinder_wake"]


def saved_rows(folder):
    return json.loads((folder / "output" / "benchmark_peers.json").read_text())["rows"]


@pytest.fixture(scope="module")
def benchmark(root, tmp_path_factory):
    """Runs the script in a folder, and gives what it printed."""
    import torch

    data, n_threads = tmp_path_factory.mktemp("data"), torch.get_num_threads()

    def run_script(folder, *options):
        with pytest.MonkeyPatch.context() as patch, redirect_stdout(io.StringIO()) as printed:
            patch.chdir(folder)
            patch.syspath_prepend(root / "examples")
            patch.setenv("SKLROM_CACHE", str(data))
            patch.setattr(sys, "argv", ["benchmark_peers", "--tiny", "--threads", "1", *options])
            status = importlib.import_module("benchmark_peers").main()
        assert status == 0, printed.getvalue().partition("## Failures")[2]
        return printed.getvalue()

    yield run_script
    torch.set_num_threads(n_threads)


@pytest.fixture(scope="module")
def run(benchmark, tmp_path_factory):
    """The folder, the rows of a run without nets, and what a later run with them printed."""
    folder = tmp_path_factory.mktemp("peers")
    benchmark(folder, "--no-autoencoders")
    return folder, saved_rows(folder), benchmark(folder)


@pytest.fixture(scope="module")
def cases(root, run):
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(root / "examples")
        from peers.plan import gather
    return gather(SimpleNamespace(rows=saved_rows(run[0])))


@pytest.fixture
def copy(run, tmp_path):
    """A folder with the results of `run`, which a test may change."""
    shutil.copytree(run[0] / "output", tmp_path / "output")
    return tmp_path


@pytest.fixture
def examples(root, monkeypatch):
    monkeypatch.syspath_prepend(root / "examples")


def test_every_model_is_measured_on_every_case(cases):
    assert list(cases) == list(LATENT_SIZES)
    for name, case in cases.items():
        ours = [row for row in case["rows"] if row["size"] == "ours"]
        assert [row["model"] for row in ours] == [*TUNED, "sklrom POD + dense", "sklrom CAE"]
        others = [row["model"] for row in case["rows"] if row["size"] == "any"]
        if name == "burgers_with_source":
            others.remove("sklrom POD, default rank")
            others.remove("stored fields, quintic RBF")
        assert others == [*TUNED, "stored fields"]
        for settings in (row["settings"] for row in ours):
            assert settings.get("rank", settings.get("n_latent")) == LATENT_SIZES[name]
        for row in case["rows"]:
            for metric in ("validation", "fit", "query", "trajectory", "bytes"):
                assert 0 < row[metric] < math.inf
            assert (row["searched_fit"] > row["fit"]) == ("n_tried" in row)
            is_net = "net" in row["settings"]
            assert ("forecast" in row) == (not is_net or name in FORECAST_BY_THEIR_DATA)
        assert (case["solver"] is None) == (name in ("burgers", "transport", "burgers_with_source"))


def test_the_shared_basis_gives_the_errors_of_the_real_fits(cases):
    for row in (row for case in cases.values() for row in case["rows"] if "searched" in row):
        assert row["validation"] == pytest.approx(row["searched"], rel=0.1), row["model"]


def test_every_library_predicts_a_smooth_flow(cases):
    rows = [row for row in cases["rayleigh_benard"]["rows"] if row["model"] in TUNED]
    assert max(row["error"] for row in rows) < 0.02


def test_like_for_like_shares_rank_and_delay(cases):
    assert [pair["n_runs"] for pair in cases["burgers"]["like_for_like"]] == [4, 4, 8]
    for pair in (pair for case in cases.values() for pair in case["like_for_like"]):
        ours, theirs = pair["given"]["settings"], pair["pydmd"]["settings"]
        assert (ours["rank"], ours["n_delay"]) == (theirs["rank"], theirs["d"])

        for variant, align in (("given", "none"), ("aligned", "time")):
            assert pair[variant]["choices"]["align"] == align
        assert pair["default"]["settings"] == {"rank": theirs["rank"], "centred": True}


def test_the_quintic_blend_is_scipys_at_each_test_point(cases, examples):
    from support.cases import CASES

    case = CASES["burgers_with_source"]
    data, n_times = case.make(**case.tiny_options), case.tiny_options["n_times"]
    train, test = data.X_train[::n_times, 1:], data.X_test[::n_times, 1:]
    units = np.ptp(train, axis=0)
    blend = RBFInterpolator(train / units, data.y_train.reshape(len(train), -1), kernel="quintic")
    truth = data.y_test.reshape(len(test), -1)
    errors = np.linalg.norm(blend(test / units) - truth, axis=1) / np.linalg.norm(truth, axis=1)
    row = next(row for row in cases["burgers_with_source"]["rows"] if "quintic" in row["model"])
    assert list(row["errors"]) == ["4.3, 0.021", "5.15, 0.0285"]
    assert list(row["errors"].values()) == pytest.approx(errors, rel=1e-4)


def test_the_report_is_printed_and_saved(run):
    folder, _, printed = run
    saved = (folder / "output" / "benchmark_peers.md").read_text(encoding="utf-8")
    assert printed.strip() == saved.strip()
    for text in ("One CAE query over the bare decoder", "## Where sklrom loses", "pydmd 20"):
        assert text in printed
    for text in ("our default fit", "our fit at a given", "our unaligned one", "our aligned one"):
        assert printed.count(text) == 2 * len(LATENT_SIZES) + 1


def test_a_later_run_adds_the_nets_and_measures_nothing_twice(run):
    folder, first, _ = run
    rows = saved_rows(folder)
    assert {name: rows[name] for name in first} == first
    assert len(rows) == len(first) + 2 * len(LATENT_SIZES)


def test_chosen_rows_are_measured_again(benchmark, copy):
    before = saved_rows(copy)
    benchmark(copy, "--cases", "transport", "--again", "stored", "PyDMD", "--only", "stored")
    after = saved_rows(copy)
    changed = [name for name in after if after[name] != before[name]]
    assert changed == ["transport / stored fields / any"]
    # The rows that take their rank from PyDMD's go with them.
    dropped = {
        (row["case"], row["model"].split(",")[0]) for n, row in before.items() if n not in after
    }
    assert dropped == {("transport", "PyDMD"), ("transport", "like for like")}


def test_results_of_another_setup_are_not_mixed_in(benchmark, copy):
    before = saved_rows(copy)
    with pytest.raises(SystemExit, match="threads was 1, and is now 2"):
        benchmark(copy, "--threads", "2")
    assert saved_rows(copy) == before
    benchmark(copy, "--budget", "3", "--restart", "--cases", "transport", "--only", "stored")
    assert list(saved_rows(copy)) == ["transport / stored fields / any"]


def search_among(errors, start=0, **budget):
    """A search whose setting `x` is an index into `errors`, which may lie one past their end."""
    from peers.contender import Contender, options
    from peers.search import Budget, Search

    class Listed(Contender):
        starts = staticmethod(lambda problem: [{"x": start}])
        axes = staticmethod(lambda problem, start: [options("x", range(len(errors) + 1))])
        trials = staticmethod(lambda s, problem, ranks: [(s, errors[s["x"]])])

    return Search(Listed, None, [1], Budget(**budget))


@pytest.mark.usefixtures("examples")
def test_a_search_passes_over_settings_that_fail():
    search = search_among([math.nan, 0.5, 0.2])
    assert search.best() == (0.2, {"x": 2})
    assert (search.n_tried, search.n_failed) == (4, 2)


@pytest.mark.usefixtures("examples")
@pytest.mark.parametrize(
    ("budget", "found", "is_cut_short"),
    [({}, 0, False), ({"fits": 3}, 4, True), ({"seconds": 1e-12}, 2, True)],
)
def test_a_search_goes_downhill_first_and_says_if_its_budget_ended_it(budget, found, is_cut_short):
    search = search_among([0.1, 0.9, 0.5, 0.4, 0.3], start=2, **budget)
    assert (search.best()[1], search.is_cut_short) == ({"x": found}, is_cut_short)


@pytest.mark.usefixtures("examples")
def test_a_trajectory_meets_its_target_in_either_way():
    from peers.verdicts import is_met, targets

    def verdicts(theirs, bare):
        ours = {"fit": 1, "trajectory": 1, "bare_decoding": bare}
        pydmd = {"settings": {"rank": 2}, "fit": 2.9, "trajectory": theirs}
        case = {"rows": [], "like_for_like": [{"pydmd": pydmd, "given": ours, "n_runs": 4}]}
        return [is_met(ways) for _, ways in targets("burgers", case)]

    assert verdicts(21, 0.1) == verdicts(2, 0.7) == [False, True]
    assert verdicts(19, 0.6) == [False, False]


@pytest.mark.usefixtures("examples")
def test_losses_are_those_of_the_row_that_validation_picks():
    from peers.verdicts import losses

    def row(library, validation, error):
        return {"library": library, "size": "any", "validation": validation, "error": error}

    picked, lucky, peer = row("sklrom", 1, 3), row("sklrom", 2, 1), row("opinf", 9, 2)
    assert list(losses({"rows": [lucky, picked, peer]})) == [("any", "error", picked, peer)]
