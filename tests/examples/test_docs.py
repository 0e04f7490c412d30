"""The manual: its code runs, it builds, and it lists the public names."""

import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from sklrom.io import load_trajectory

ROOT = Path(__file__).parents[2]
CODE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MODULES = [
    "",
    ".metrics",
    ".model_selection",
    ".calibration",
    ".datasets",
    ".export",
    ".inspection",
    ".io",
    ".plotting",
]


def velocity(t, reynolds):
    rise = 1 - np.exp(-50 * t / reynolds)
    return np.array([[rise, rise**2, 0], [np.sin(rise), 1, 0]])


@pytest.fixture
def sweep(sandbox, write_openfoam_case):
    """The folder of runs with which the page on data opens."""
    for reynolds in (100, 150, 200, 300, 400):
        cells = ("2(({} {} {}) ({} {} {}))".format(*velocity(t, reynolds).flat) for t in range(9))
        fields = {f"{t}/U": f"nonuniform List<vector> {text}" for t, text in enumerate(cells)}
        write_openfoam_case(sandbox / "sweep" / f"Re_{reynolds}", fields)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if CODE.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_the_code_of_a_page_runs(page, sweep):
    names = {"__name__": "__main__"}
    for block in CODE.findall(page.read_text("utf-8")):
        exec(compile(block, page.name, "exec"), names)
    assert any(getattr(value, "__module__", "").startswith("sklrom") for value in names.values())


def test_ten_lines_go_from_a_folder_to_a_prediction(sweep):
    block = CODE.search((ROOT / "docs" / "data.md").read_text("utf-8"))[1]
    assert len(block.splitlines()) <= 10
    exec(block, {})
    times, fields = load_trajectory("Re_250.pvd")
    assert np.allclose(fields, [velocity(t, 250).T for t in times], atol=2e-3)


def test_the_manual_builds_without_warnings_and_lists_every_public_name(tmp_path):
    pytest.importorskip("sphinx")
    subprocess.run(
        [sys.executable, "-m", "sphinx", "-W", "-q", ROOT / "docs", tmp_path], check=True
    )
    reference = (tmp_path / "api.html").read_text("utf-8")
    for module in (f"sklrom{suffix}" for suffix in MODULES):
        for name in import_module(module).__all__:
            assert re.search(f'id="(module-)?{module}.{name}"', reference), name


def test_ci_runs_the_readmes_test_command():
    command = (ROOT / ".ci" / "run").read_text().splitlines()[-1]
    assert "pytest" in command
    assert command in (ROOT / "README.md").read_text("utf-8")
