"""The results as Markdown."""

import math
import platform
from importlib.metadata import version
from pathlib import Path

import sklrom
from peers.verdicts import METRICS, is_met, losses, targets
from support.script import table

_PACKAGES = ("pydmd", "ezyrb", "opinf", "scikit-learn", "numpy", "scipy", "torch")
_NOTES = """\
Errors are mean relative L2 errors on the test split, and every choice is made on the validation
split. "Forecast" keeps the settings of "Total error"; "Retuned" chooses them again for the
forecast. Stored fields forecast by holding the last snapshot. A speed-up is the time of one
whole solver run over that of the prediction. A fit time marked * is the time of the epochs, as
recorded when the net was trained, plus that of the other steps, measured now."""


def describe_machine(threads):
    """The processor, the threads and the versions of the libraries."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    versions = {"Python": platform.python_version(), "sklrom": sklrom.__version__}
    return {
        "processor": names[0] if names else platform.processor() or platform.machine(),
        "threads": threads,
        "versions": versions | {name: version(name) for name in _PACKAGES},
    }


def _ratio(value):
    return f"{value:,.0f}" if 100 <= value < 1e6 else f"{value:.3g}"


def _seconds(value):
    return f"{_ratio(value)} s" if value >= 1 else f"{_ratio(1e3 * value)} ms"


def _cell(row, metric):
    if metric not in row:
        return "-"
    value = row[metric]
    if metric == "bytes":
        return f"{_ratio(value / 1e6)} MB"
    if metric in ("error", "forecast", "retuned", "validation"):
        return f"{value:.2e}" if math.isfinite(value) else "fails"
    return _seconds(value) + "*" * (metric == "fit" and "fit_from_history" in row)


def _settings(settings):
    return ", ".join(f"{key}={value}" for key, value in settings.items()) or "-"


def _latent(row):
    settings = row.get("settings", {})
    return settings.get("rank", settings.get("n_latent", "-"))


def _results_table(rows, solver):
    header = ["Model", "Latent", "Total error", "Forecast", "Retuned", "Fit", "Query"]
    header += ["Trajectory", "Size", *["Speed-up, query", "Speed-up, trajectory"] * bool(solver)]
    lines = []
    for row in rows:
        lines.append([row["model"], _latent(row), *(_cell(row, metric) for metric in METRICS)])
        for key in ("query", "trajectory") if solver else ():
            lines[-1].append(_ratio(solver / row[key]) if key in row else "-")
    return table(header, lines)


def _settings_table(rows):
    header = ["Model", "Validation error", "Settings", "SVD", "Retuned for the forecast"]
    lines = []
    for row in rows:
        chosen, retuned = row["settings"], row.get("retuned_settings", {})
        changes = {key: value for key, value in retuned.items() if chosen.get(key) != value}
        cells = map(_settings, (chosen, row.get("svd", {}), changes))
        tried = f"{row['n_tried']} ({row['n_failed']})" if "n_tried" in row else "-"
        lines.append([row["model"], _cell(row, "validation"), *cells, tried])
    return table([*header, "Tried (failed)"], lines)


def _like_for_like_table(pairs):
    metrics, lines = ("error", "fit", "free_fit", "trajectory", "reconstructed_data"), []
    for pair in pairs:
        ours, theirs = pair["sklrom"]["settings"], pair["pydmd"]["settings"]
        shared = [pair["n_runs"], ours["rank"], ours["n_delay"]]
        method = ours["kernel"] if ours["method"] == "rbf" else ours["method"]
        for key, name in (
            ("pydmd", f"PyDMD, {theirs['layout']}, {theirs['interpolant']}"),
            ("sklrom", f"sklrom, {method}"),
        ):
            lines.append([*shared, name, *(_cell(pair[key], metric) for metric in metrics)])
    header = ["Runs", "Rank", "Delay", "Model", "Total error", "Fit", "Fit, free growth"]
    return table([*header, "Trajectory", "By `reconstructed_data`"], lines)


def _case_blocks(case):
    yield f"## {case['title']}"
    rows = sorted(case["rows"], key=lambda row: (row["size"] == "any", row["library"] != "sklrom"))
    if case["solver"]:
        yield f"One run of the solver takes {_seconds(case['solver'])}."
    for size, title in (("ours", "At our latent size"), ("any", "At any size")):
        yield f"### {title}"
        yield _results_table([row for row in rows if row["size"] == size], case["solver"])
    yield "### Like for like"
    yield (
        "sklrom has PyDMD's best rank and delay, and one interpolation method. With "
        '`growth="free"` it prepares no stable forecast, as PyDMD does not.'
    )
    yield _like_for_like_table(pair for pair in case["like_for_like"] if "failure" not in pair)
    for parts in (row["decoding"] for row in rows if "decoding" in row):
        yield "### One CAE query"
        yield "The decoder includes its skip path, and `decoder.layers` leaves that out."
        lines = [[f"`{k}`", _seconds(v), _ratio(v / parts["decoder"])] for k, v in parts.items()]
        yield table(["Call", "Time", "Over the bare decoder"], lines)
    yield "### Chosen settings"
    yield _settings_table(row for row in rows if "failure" not in row)


def _closing_blocks(cases):
    checks, lost, failed = [], [], []
    for name, case in cases.items():
        title = case["title"]
        for text, ratio, relation, bound in targets(name, case):
            verdict = "met" if is_met(ratio, relation, bound) else "**missed**"
            checks.append([title, text, f"{ratio:.5g}", f"{relation} {bound}", verdict])
        for size, metric, ours, best in losses(case):
            lost.append(
                f"- {title}, {'our latent' if size == 'ours' else 'any'} size, {METRICS[metric]}: "
                f"{ours['model']} {_cell(ours, metric)}, {best['model']} {_cell(best, metric)}"
                + ("" if metric == "error" else f" (total error {_cell(best, 'error')})")
            )
        failed += [f"- {title}, {part['model']}: {part['failure']}" for part in failures(case)]
    yield "## Targets"
    yield table(["Case", "Ratio", "Measured", "Target", "Verdict"], checks)
    if failed:
        yield from ("## Failures", "\n".join(failed))
    yield "## Where sklrom loses"
    yield "sklrom's row is that of the lowest validation error. Gaps under 1% are left out."
    yield "\n".join(lost) or "Nowhere in this run."


def failures(case):
    """The parts of a case that could not be measured."""
    parts = [*case["steps"], *case["rows"], *case["like_for_like"]]
    return [part for part in parts if "failure" in part]


def render(results):
    """Give the whole report."""
    machine = results["machine"]
    versions = ", ".join(f"{name} {number}" for name, number in machine["versions"].items())
    blocks = [
        "# sklrom and its peers" + " (tiny data: the figures mean nothing)" * results["tiny"],
        f"{machine['processor']}, {machine['threads']} thread(s). {versions}.",
        _NOTES,
    ]
    for case in results["cases"].values():
        blocks += _case_blocks(case)
    return "\n\n".join([*blocks, *_closing_blocks(results["cases"])]) + "\n"
