"""The results as Markdown."""

import math
import platform
from importlib.metadata import version

import sklrom
from peers.verdicts import METRICS, is_met, losses, targets
from support.script import table

_PACKAGES = ("pydmd", "ezyrb", "opinf", "scikit-learn", "numpy", "scipy", "torch")
_NOTES = """\
Errors are mean relative L2 errors on the test split, and every choice is made on the validation
split. "Forecast" keeps the settings of "Total error"; "Retuned" chooses them again for the
forecast. Stored fields forecast by holding the last snapshot. "Fit" is one fit at the chosen
settings, and "With search" adds the search for them, which for sklrom is of the rank alone. Every
search may begin fits for {budget:g} s, and for half of that when it retunes. A speed-up is the time
of one whole solver run over that of the prediction. A fit time marked * is the time of the epochs,
as recorded when the net was trained, plus that of the other steps, measured now."""


def versions():
    """The versions of Python and the libraries."""
    ours = {"Python": platform.python_version(), "sklrom": sklrom.__version__}
    return [
        f"{name} {number}" for name, number in (ours | {p: version(p) for p in _PACKAGES}).items()
    ]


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
    return _seconds(value) + "*" * (metric.endswith("fit") and "fit_from_history" in row)


def _settings(settings):
    return ", ".join(f"{key}={value}" for key, value in settings.items()) or "-"


def _latent(row):
    return row.get("choices", {}).get("n_latent") or row.get("settings", {}).get("rank", "-")


def _results_table(rows, solver):
    header = ["Model", "Latent", "Total error", "Forecast", "Retuned", "Fit", "With search"]
    header += ["Query", "Trajectory", "Size"]
    header += ["Speed-up, query", "Speed-up, trajectory"] * bool(solver)
    lines = []
    for row in rows:
        lines.append([row["model"], _latent(row), *(_cell(row, metric) for metric in METRICS)])
        for key in ("query", "trajectory") if solver else ():
            lines[-1].append(_ratio(solver / row[key]) if key in row else "-")
    return table(header, lines)


def _points_table(rows):
    lines = [[row["model"], _latent(row), *row["errors"].values()] for row in rows]
    return table(["Model", "Latent", *(f"At {point}" for point in rows[0]["errors"])], lines)


def _settings_table(rows):
    header = ["Model", "Validation error", "Settings", "SVD, or chosen by `fit`"]
    lines = []
    for row in rows:
        chosen, retuned = row["settings"], row.get("retuned_settings", {})
        changes = {key: value for key, value in retuned.items() if chosen.get(key) != value}
        cells = map(_settings, (chosen, row.get("choices") or row["svd"], changes))
        tried = f"{row['n_tried']} ({row['n_failed']})" if "n_tried" in row else "-"
        cut = ", ".join(search for search, is_cut in row.get("cut_short", {}).items() if is_cut)
        lines.append([row["model"], _cell(row, "validation"), *cells, tried, cut or "-"])
    return table([*header, "Retuned for the forecast", "Tried (failed)", "Budget reached"], lines)


def _like_for_like_table(pairs):
    metrics, lines = ("error", "fit", "trajectory", "bare_decoding", "reconstructed_data"), []
    for pair in pairs:
        theirs = pair["pydmd"]["settings"]
        names = {
            "pydmd": f"PyDMD, {theirs['layout']}, delay {theirs['d']}, {theirs['interpolant']}",
            "default": "sklrom, defaults",
            "given": 'sklrom, given delay and kernel, `align="none"`',
            "aligned": 'sklrom, `align="time"`',
        }
        for key in (key for key in names if key in pair):
            cells = [_cell(pair[key], metric) for metric in metrics]
            lines.append([pair["n_runs"], theirs["rank"], names[key], *cells])
    header = ["Runs", "Rank", "Model", "Total error", "Fit", "Trajectory", "Bare decoding"]
    return table([*header, "By `reconstructed_data`"], lines)


def _case_blocks(case):
    yield f"## {case['title']}"
    rows = sorted(case["rows"], key=lambda row: (row["size"] == "any", row["library"] != "sklrom"))
    if case["solver"]:
        yield f"One run of the solver takes {_seconds(case['solver'])}."
    for size, title in (("ours", "At our latent size"), ("any", "At any size")):
        yield f"### {title}"
        yield _results_table([row for row in rows if row["size"] == size], case["solver"])
    measured = [row for row in rows if "failure" not in row]
    if measured:
        yield "### At each test point"
        yield "The norm of the error over that of the truth, with a run's test rows taken together."
        yield _points_table(measured)
    yield "### Like for like"
    yield (
        "sklrom has PyDMD's best rank. A given delay and kernel are PyDMD's too, but a quintic "
        "kernel stands for one with a width. The bare decoding is one matrix product."
    )
    yield _like_for_like_table(case["like_for_like"])
    for parts in (row["decoding"] for row in rows if "decoding" in row):
        yield "### One CAE query"
        yield "The decoder includes its skip path, and `decoder.layers` leaves that out."
        lines = [[f"`{k}`", _seconds(v), _ratio(v / parts["decoder"])] for k, v in parts.items()]
        yield table(["Call", "Time", "Over the bare decoder"], lines)
    yield "### Chosen settings"
    yield _settings_table(measured)
    if case["missing"]:
        yield f"Not measured: {'; '.join(case['missing'])}."


def _closing_blocks(cases):
    checks, lost, failed = [], [], []
    for name, case in cases.items():
        title = case["title"]
        for text, ways in targets(name, case):
            figures = ", ".join(_ratio(figure) for figure, _, _ in ways)
            bounds = " or ".join(f"{relation} {bound}" for _, relation, bound in ways)
            checks.append([title, text, figures, bounds, "met" if is_met(ways) else "**missed**"])
        for size, metric, ours, best in losses(case):
            lost.append(
                f"- {title}, {'our latent' if size == 'ours' else 'any'} size, {METRICS[metric]}: "
                f"{ours['model']} {_cell(ours, metric)}, {best['model']} {_cell(best, metric)}"
                + ("" if metric == "error" else f" (total error {_cell(best, 'error')})")
            )
        failed += [
            f"- {title}, {r['model']}, {r['size']}: {r['failure']}" for r in case["failures"]
        ]
    yield "## Targets"
    yield table(["Case", "Ratio", "Measured", "Target", "Verdict"], checks)
    if failed:
        yield from ("## Failures", "\n".join(failed))
    yield "## Where sklrom loses"
    yield "sklrom's row is that of the lowest validation error. Gaps under 1% are left out."
    yield "\n".join(lost) or "Nowhere in this run."


def render(setup, cases):
    """Give the whole report."""
    rows = [row for case in cases.values() for row in case["rows"]]
    used = dict.fromkeys(name for row in rows for name in row["versions"])
    blocks = [
        "# sklrom and its peers" + " (tiny data: the figures mean nothing)" * setup["tiny"],
        f"{setup['machine']}, {setup['threads']} thread(s). {', '.join(used)}.",
        _NOTES.format(budget=setup["budget"]),
    ]
    for case in cases.values():
        blocks += _case_blocks(case)
    return "\n\n".join([*blocks, *_closing_blocks(cases)]) + "\n"
