"""The example scripts, on tiny data."""

import math
import runpy
import subprocess
import sys

import joblib
import numpy as np
import pytest

from sklrom.datasets import make_burgers
from sklrom.metrics import relative_error


@pytest.fixture
def run(root, sandbox, monkeypatch):
    """Runs a script, and gives the rows of its first table as dicts."""
    monkeypatch.syspath_prepend(root / "examples")

    def run_script(name, *options):
        monkeypatch.setattr(sys, "argv", [name, "--tiny", *map(str, options)])
        runpy.run_path(str(root / "examples" / f"{name}.py"), run_name="__main__")
        return first_table(sandbox / "output" / f"{name}.md")

    return run_script


def first_table(path):
    blocks = path.read_text(encoding="utf-8").split("\n\n")
    lines = next(block for block in blocks if block.startswith("|")).strip().splitlines()
    header, _, *rows = (line[2:-2].split(" | ") for line in lines)
    return [dict(zip(header, row, strict=True)) for row in rows]


def test_the_quickstart_reaches_its_error(root, sandbox):
    runpy.run_path(str(root / "examples" / "quickstart.py"), run_name="__main__")
    data, rom = make_burgers(), joblib.load("quickstart.joblib")
    assert relative_error(data.y_test, rom.predict(data.X_test)) < 5e-3
    assert (sandbox / "quickstart.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("name", "options", "n_fields"),
    [("burgers", ["--paper-grid"], 2), ("rayleigh_benard", [], 3), ("kelvin_helmholtz", [], 2)],
)
def test_the_papers_experiments(run, sandbox, name, options, n_fields):
    *ours, paper = run(name, *options)
    assert all(0 < float(row["total"]) < 1.5 for row in ours)
    assert paper["Model"].startswith("the paper")
    assert len(list(sandbox.glob(f"output/{name}_*.png"))) == n_fields + 5


def test_training_speed(run):
    paper, *ours = run("training_speed", "--cases", "burgers")
    assert max(float(row["Validation error"]) for row in ours) <= float(paper["Validation error"])


def test_moving_features(run):
    (row,) = run("moving_features", "--cases", "step")
    assert float(row["Whole fields"]) > 0.02
    assert row["CAE"] != row["CAE, smoothness=0"]


def test_error_bars(run):
    assert [float(row["Coverage"][:-1]) > 50 for row in run("error_bars")] == [True] * 8


def test_design_studies(run):
    (row,) = run("benchmark_studies")
    assert float(row["sklrom"]) < 1.2 * float(row["scikit-learn"]) < 0.5


def test_design_study(run, sandbox):
    peaks = {row["Peak temperature of"]: float(row["Value"]) for row in run("design_study")}
    assert peaks["exported model"] == pytest.approx(peaks["model"], abs=2e-3)
    assert 0.7 * peaks["limit"] < peaks["solver"] < peaks["limit"]
    assert len(list(sandbox.glob("output/*.png"))) == 3


def test_benchmark_sensitivity(run):
    rows = run("benchmark_sensitivity", "--parts", "cover", "cost")
    assert [float(row["Cover"][:-1]) > 60 for row in rows] == [True] * 3


def test_neural_field(run, shared_data, sandbox):
    plate = shared_data / "shapes" / "plate.npz"
    rows = run("neural_field", "--studies", "bubble", "--shapes", plate, "--seeds", 1)
    assert [0 < float(row["Error"]) < 1.5 for row in rows] == [True, True]
    assert (sandbox / "output" / "shapes.png").is_file()


def test_next_run(run):
    three, four = run("next_run")
    assert float(four["Greedy, mean"]) < float(three["Greedy, mean"])


def test_three_parameters(run):
    errors = {
        (row["Method"], row["Kernel"]): float(row["Error"]) for row in run("three_parameters")
    }
    assert next(iter(errors.values())) < errors["rbf", "linear"]


def test_drifting_runs(run):
    for row in run("drifting_runs", "--cases", "bar", "soliton", "Transport"):
        assert float(row["Default"]) < min(0.02, float(row["Equal times"]) / 20)


def test_cylinder_wake(run, sandbox):
    for row in run("cylinder_wake"):
        assert float(row["sklrom"]) < min(0.02, float(row["blend at equal times"]) / 5)
    assert (sandbox / "output" / "cylinder_wake.png").stat().st_size > 10_000


def test_cylinder_wake_on_a_mesh(run, sandbox):
    triangulation = pytest.importorskip("matplotlib.tri").Triangulation
    points = np.random.default_rng(0).uniform(size=(40, 2))
    np.save("pts.npy", points)
    np.save("cells.npy", triangulation(*points.T).triangles)
    for index, name in enumerate(["vx", "vy", "pressure"]):
        wave = np.sin(5 * points[:, 0] + index - 0.2 * np.arange(31)[:, None])
        np.save(f"snapshots_{name}.npy", 10**index * wave)
    assert float(run("cylinder_wake", sandbox)[-1]["All channels"]) < 1e-6


def test_burgers_with_source(run):
    rows = run("burgers_with_source")
    errors = {(row["Runs"], row["Model"]): float(list(row.values())[2]) for row in rows}
    assert len(errors) == 6
    assert errors["16", "POD"] < errors["9", "POD"] < 0.1


def test_driven_runs(run, sandbox):
    pytest.importorskip("opinf")
    pytest.importorskip("pydmd")
    (row,) = run("driven_runs")
    assert float(row["sklrom"]) < min(0.05, float(row["opinf"]), float(row["DMDc"]))
    assert (sandbox / "output" / "driven_runs.png").stat().st_size > 10_000


def test_steady_sweep(run):
    generator = np.random.default_rng(0)
    params, points = generator.uniform(1, 2, (14, 2)), generator.uniform(size=(50, 3))
    fields = 100 * params[:, 1:] * np.exp(-params[:, :1] * points[:, 0])
    np.savez("sweep.npz", params=params, points=points, T=fields)
    mean, plane, ours = (float(row["Median error, K"]) for row in run("steady_sweep", "sweep.npz"))
    assert ours < plane < mean


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_benchmark_scale(root, sandbox):
    subprocess.run([sys.executable, root / "examples" / "benchmark_scale.py", "--tiny"], check=True)
    path = sandbox / "output" / "benchmark_scale.md"
    mapped, lazy = (float(row["Error"]) for row in first_table(path))
    assert math.isclose(mapped, lazy, rel_tol=0.1)
    assert "Refused in" in path.read_text()


def test_calibration(run, sandbox):
    (row,) = run("calibration")
    assert float(row["Worst error"]) < 0.01
    assert (sandbox / "output" / "calibration.png").stat().st_size > 10_000


def test_benchmark_fit(run):
    pytest.importorskip("pydmd")
    errors = [float(row["Error"]) for row in run("benchmark_fit")]
    assert max(errors[0], errors[-1]) < min(0.05, *errors[1:3])
