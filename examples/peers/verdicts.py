"""What the measurements say: which targets are met, and where sklrom loses."""

import operator

METRICS = {
    "error": "total error",
    "forecast": "forecast error",
    "retuned": "retuned forecast error",
    "fit": "fit time",
    "searched_fit": "fit time with the search",
    "query": "query time",
    "trajectory": "trajectory time",
    "bytes": "model size",
}
# Figures within this factor of each other are a tie, and no loss.
TIE = 1.01
PEER_LIBRARIES = ("PyDMD", "EZyRB", "opinf")
FITS = {"default": "default fit", "given": "fit at a given delay and kernel"}
_RELATIONS = {"<": operator.lt, "<=": operator.le, ">=": operator.ge}


def _ours(rows, metric):
    """The sklrom row that validation would pick, among those that have a metric."""
    rows = [row for row in rows if row["library"] == "sklrom" and metric in row]
    return min(rows, key=lambda row: row["validation"], default=None)


def _beside_pydmd(pair):
    theirs = pair["pydmd"]
    where = f"Rank {theirs['settings']['rank']}, {pair['n_runs']} runs"
    for variant, bound in (("default", 1), ("given", 3)):
        if variant in pair:
            ratio = theirs["fit"] / pair[variant]["fit"]
            yield f"{where}: PyDMD's fit over our {FITS[variant]}", [(ratio, ">=", bound)]
    for variant, name in (("given", "unaligned"), ("aligned", "aligned")):
        if ours := pair.get(variant):
            yield (
                f"{where}: PyDMD's trajectory over our {name} one, or ours over the bare decoding",
                [
                    (theirs["trajectory"] / ours["trajectory"], ">=", 20),
                    (ours["trajectory"] / ours["bare_decoding"], "<=", 1.5),
                ],
            )
    if "default" in pair:
        ratio = pair["default"]["error"] / theirs["error"]
        yield f"{where}: our default's error over PyDMD's", [(ratio, "<=", 1)]


def _with_a_source(rows):
    by_model = {row["model"]: row for row in rows if "error" in row}
    if default := by_model.get("sklrom POD, default rank"):
        yield "Seconds of a fit with default POD", [(default["fit"], "<=", 10)]
    ours, blend = _ours(rows, "error"), by_model.get("stored fields, quintic RBF")
    for point, error in blend["errors"].items() if ours and blend else ():
        text = f"At ({point}): error of {ours['model']} over that of the quintic blend"
        yield text, [(ours["errors"][point] / error, "<", 1)]


def _of_one_query(decoding, solver):
    query = decoding["predict"]
    yield "One CAE query over the bare decoder", [(query / decoding["decoder"], "<=", 1.3)]
    if solver:
        yield "One solver run over one CAE query", [(solver / query, ">=", 1000)]


def targets(name, case):
    """Give each target that was measured, with its ways to be met: (figure, relation, bound)."""
    for pair in case["like_for_like"]:
        yield from _beside_pydmd(pair)
    for row in case["rows"]:
        if name == "kelvin_helmholtz" and "decoding" in row:
            yield from _of_one_query(row["decoding"], case["solver"])
    if name == "burgers_with_source":
        yield from _with_a_source(case["rows"])
    peers = [row for row in case["rows"] if row["library"] in PEER_LIBRARIES and "error" in row]
    ours = _ours(case["rows"], "error")
    # A peer without a row may have been the best, so nothing is claimed without it.
    if ours and len(peers) == 2 * len(PEER_LIBRARIES):
        best = min(peers, key=lambda row: row["error"])
        text = f"Error of {ours['model']} over that of the best peer, {best['model']}"
        yield text, [(ours["error"] / best["error"], "<", 1)]


def is_met(ways):
    """Whether a target is met in any of its ways."""
    return any(_RELATIONS[relation](figure, bound) for figure, relation, bound in ways)


def losses(case):
    """Give (size, metric, our row, the best other row) wherever that other row is better."""
    for size in ("ours", "any"):
        for metric in METRICS:
            ours = _ours([row for row in case["rows"] if size in ("any", row["size"])], metric)
            others = [
                row
                for row in case["rows"]
                if row["library"] != "sklrom" and row["size"] == size and metric in row
            ]
            best = min(others, key=lambda row: row[metric], default=None)
            if ours and best and TIE * best[metric] < ours[metric]:
                yield size, metric, ours, best
