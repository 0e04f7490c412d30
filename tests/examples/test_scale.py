"""The scale benchmark's data, and the saving of a benchmark's rows."""

import json
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sklrom import ExtrapolationWarning
from sklrom.metrics import relative_error


@pytest.fixture(autouse=True)
def examples(root, monkeypatch):
    monkeypatch.syspath_prepend(root / "examples")


@pytest.mark.parametrize("storage", ["memory map", "HDF5", "Dask", "load_runs"])
def test_every_storage_gives_the_same_sweep(storage, tmp_path):
    for name in ("h5py", "dask"):
        pytest.importorskip(name)
    from support.waves import FORMATS, Waves

    waves = Waves(12, 5, 8)
    waves.write(tmp_path, FORMATS[storage])
    X, y = waves.open(tmp_path, storage)
    assert type(y) is not np.ndarray
    assert_array_equal(np.asarray(X)[::5, 1], waves.parameters)
    assert_array_equal(y, np.concatenate(list(waves.runs(waves.times, waves.parameters))))


@pytest.mark.parametrize("n_runs", [4, 1000])
def test_neighbours_drift_out_of_step_however_many_runs_there_are(n_runs):
    from support.waves import Waves

    waves = Waves(n_runs, 100, 8, drifts=True)
    assert relative_error(*waves.runs(waves.times[-10:], waves.parameters[:2])) > 0.5


def test_a_stopped_run_keeps_its_rows_and_a_failed_one_counts_as_missing(tmp_path):
    from support.ledger import Ledger

    def stop():
        raise KeyboardInterrupt

    path, setup = tmp_path / "rows.json", {"machine": "one", "tiny": True}
    ledger = Ledger(path, setup)
    ledger.measure("good", {"size": 2}, lambda: {"error": 0.5})
    ledger.measure("bad", {}, lambda: 1 / 0)
    with pytest.raises(KeyboardInterrupt):
        ledger.measure("stopped", {}, stop)
    later = Ledger(path, setup)
    assert [later.has(name) for name in ("good", "bad", "stopped")] == [True, False, False]
    assert later.rows["good"] == {"size": 2, "error": 0.5}
    with pytest.raises(SystemExit, match="machine was 'one', and is now 'two'; tiny was True"):
        Ledger(path, {"machine": "two", "tiny": False})


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_second_run_adds_a_row_and_alignment_beats_the_neighbours_mean(root, tmp_path):
    pytest.importorskip("h5py")

    def rows_after(pattern):
        command = [sys.executable, root / "examples" / "benchmark_scale.py", "--tiny"]
        subprocess.run([*command, "--output", tmp_path, "--rows", pattern], check=True)
        return list(json.loads((tmp_path / "benchmark_scale.json").read_text())["rows"].values())

    first, both = rows_after("runs=100/*/time"), rows_after("runs=100/*/[ts]*")
    assert len(both) == 2
    assert both[:1] == first
    assert all(row["error"] < row["neighbours"] / 10 for row in both)


def test_the_driven_row_measures_unseen_runs():
    pytest.importorskip("resource")
    from benchmark_scale import DrivenJob, cells, measure_driven

    job = DrivenJob(8, 20)
    with pytest.warns(ExtrapolationWarning):  # Eight runs do not span the parameters.
        row = measure_driven(job)
    assert 1e-6 < row["error"] < 0.1
    assert cells(job, {**row, "peak": 2e8})[-3:] == ["0.20 GB", row["error"], "-"]
