"""The comparison with other libraries, on tiny data."""

import json
import math
import os
import subprocess
import sys
from importlib.util import find_spec

import pytest

pytestmark = pytest.mark.skipif(
    not all(map(find_spec, ["pydmd", "ezyrb", "opinf", "numba"])), reason="needs the bench extra"
)

LATENT_SIZES = {"burgers": 2, "transport": 2, "kelvin_helmholtz": 8, "rayleigh_benard": 10}
TUNED = ["sklrom POD", "PyDMD", "EZyRB", "opinf"]


@pytest.fixture(scope="module")
def run(root, tmp_path_factory):
    """The folder in which the benchmark ran, and what it printed."""
    folder = tmp_path_factory.mktemp("peers")
    process = subprocess.run(
        [sys.executable, root / "examples" / "benchmark_peers.py", "--tiny", "--threads", "1"],
        cwd=folder,
        env={**os.environ, "SKLROM_CACHE": str(folder / "data")},
        capture_output=True,
        text=True,
    )
    assert process.returncode == 0, process.stderr
    return folder, process.stdout


@pytest.fixture(scope="module")
def cases(run):
    return json.loads((run[0] / "output" / "benchmark_peers.json").read_text())["cases"]


@pytest.fixture
def examples(root, monkeypatch):
    monkeypatch.syspath_prepend(root / "examples")


def test_every_model_is_measured_on_every_case(cases):
    assert list(cases) == list(LATENT_SIZES)
    for name, case in cases.items():
        ours = [row for row in case["rows"] if row["size"] == "ours"]
        assert [row["model"] for row in ours] == [*TUNED, "sklrom POD + dense", "sklrom CAE"]
        others = [row["model"] for row in case["rows"] if row["size"] == "any"]
        assert others == [*TUNED, "stored fields"]
        for settings in (row["settings"] for row in ours):
            assert settings.get("rank", settings.get("n_latent")) == LATENT_SIZES[name]
        for row in case["rows"]:
            for metric in ("validation", "fit", "query", "trajectory", "bytes"):
                assert 0 < row[metric] < math.inf
            is_net = "net" in row["settings"]
            assert ("forecast" in row) == (not is_net or name == "rayleigh_benard")
        assert (case["solver"] is None) == (name in ("burgers", "transport"))


def test_the_shared_basis_gives_the_errors_of_the_real_fits(cases):
    for row in (row for case in cases.values() for row in case["rows"] if "searched" in row):
        assert row["validation"] == pytest.approx(row["searched"], rel=0.1), row["model"]


def test_every_library_predicts_a_smooth_flow(cases):
    rows = [row for row in cases["rayleigh_benard"]["rows"] if row["model"] in TUNED]
    assert max(row["error"] for row in rows) < 0.02


def test_like_for_like_shares_rank_and_delay(cases):
    assert [pair["n_runs"] for pair in cases["burgers"]["like_for_like"]] == [4, 4, 8]
    for pair in (pair for case in cases.values() for pair in case["like_for_like"]):
        ours, theirs = pair["sklrom"]["settings"], pair["pydmd"]["settings"]
        assert (ours["rank"], ours["n_delay"]) == (theirs["rank"], theirs["d"])


def test_the_report_is_printed_and_saved(run):
    folder, printed = run
    assert printed.strip() == (folder / "output" / "benchmark_peers.md").read_text().strip()
    for text in ("One CAE query over the bare decoder", "## Where sklrom loses", "pydmd 20"):
        assert text in printed


@pytest.mark.usefixtures("examples")
def test_a_search_passes_over_settings_that_fail():
    from peers.contender import Contender, options
    from peers.search import Search

    class Flaky(Contender):
        starts = staticmethod(lambda problem: [{"x": 0}])
        axes = staticmethod(lambda problem, start: [options("x", [0, 1, 2, 3])])
        trials = staticmethod(lambda s, problem, ranks: [(s, [math.nan, 0.5, 0.2][s["x"]])])

    search = Search(Flaky, None, [1], sweeps=2)
    assert search.best([1]) == (0.2, {"x": 2})
    assert (search.n_tried, search.n_failed) == (4, 2)


@pytest.mark.usefixtures("examples")
def test_losses_are_those_of_the_row_that_validation_picks():
    from peers.verdicts import losses

    def row(library, validation, error):
        return {"library": library, "size": "any", "validation": validation, "error": error}

    picked, lucky, peer = row("sklrom", 1, 3), row("sklrom", 2, 1), row("opinf", 9, 2)
    assert list(losses({"rows": [lucky, picked, peer]})) == [("any", "error", picked, peer)]
