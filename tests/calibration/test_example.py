"""The example script, on tiny data."""

import runpy
import sys

import pytest


@pytest.fixture
def run(root, tmp_path, monkeypatch, capsys):
    """Runs the script, and gives the rows of its table."""
    pytest.importorskip("matplotlib")
    monkeypatch.syspath_prepend(root / "examples")
    monkeypatch.chdir(tmp_path)

    def run_script(*options):
        monkeypatch.setattr(sys, "argv", ["calibration", "--tiny", *options])
        runpy.run_path(str(root / "examples" / "calibration.py"), run_name="__main__")
        header, _, *rows = (row[2:-2].split(" | ") for row in capsys.readouterr().out.splitlines())
        return [dict(zip(header, row, strict=True)) for row in rows]

    return run_script


def test_coverage(run):
    assert [float(row["Covered"][:-1]) > 50 for row in run("--coverage", "fin")] == [True] * 2
