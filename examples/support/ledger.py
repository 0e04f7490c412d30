"""The rows of a benchmark, saved one by one so that a stopped run can go on."""

import json
import os
import platform
import sys
from pathlib import Path

from support.costs import timed


def describe_machine():
    """The processor, and how many cores it has."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    name = names[0] if names else platform.processor() or platform.machine()
    return f"{name}, {os.cpu_count()} cores"


class Ledger:
    """Rows by name, in a JSON file. All were measured with the same `setup`."""

    def __init__(self, path, setup, restart=False):
        self.path, self.setup, self.rows = path, setup, {}
        if restart or not path.exists():
            return
        saved = json.loads(path.read_text(encoding="utf-8"))
        earlier = saved.get("setup", {})
        if earlier != setup:
            changes = "; ".join(
                f"{key} was {earlier.get(key)!r}, and is now {value!r}"
                for key, value in setup.items()
                if earlier.get(key) != value
            )
            sys.exit(
                f"The results in {path} do not compare with this run's: {changes}. Pass "
                "--restart to replace them, or choose another --output."
            )
        self.rows = saved["rows"]

    def _save(self):
        self.path.parent.mkdir(parents=True, exist_ok=True)
        # A stop in the middle of writing must leave the earlier rows whole.
        draft = self.path.with_suffix(".part")
        text = json.dumps({"setup": self.setup, "rows": self.rows}, indent=1)
        draft.write_text(text, encoding="utf-8")
        draft.replace(self.path)

    def forget(self, names):
        """Drop some rows, so that they are measured again."""
        self.rows = {name: row for name, row in self.rows.items() if name not in names}
        self._save()

    def has(self, name):
        """Whether a row is measured. One that failed is not."""
        return name in self.rows and "failure" not in self.rows[name]

    def measure(self, name, label, function):
        """Save `label` with the function's results, or with why it failed."""
        try:
            results, seconds = timed(function)
            status = f"{seconds:.1f} s"
        except Exception as error:
            status = f"{type(error).__name__}: {error}"
            results = {"failure": status}
        print(f"{name}: {status}", file=sys.stderr, flush=True)
        self.rows[name] = {**results, **label}
        self._save()
