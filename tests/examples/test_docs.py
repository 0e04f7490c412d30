"""The manual: its code runs, it builds, and it lists the public names."""

import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
CODE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MODULES = ["", ".metrics", ".model_selection", ".datasets", ".io", ".plotting"]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if CODE.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_the_code_of_a_page_runs(page, sandbox):
    names = {"__name__": "__main__"}
    for block in CODE.findall(page.read_text("utf-8")):
        exec(compile(block, page.name, "exec"), names)
    assert any(getattr(value, "__module__", "").startswith("sklrom") for value in names.values())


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
