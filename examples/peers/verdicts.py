"""What the measurements say: which targets are met, and where sklrom loses."""

METRICS = {
    "error": "total error",
    "forecast": "forecast error",
    "retuned": "retuned forecast error",
    "fit": "fit time",
    "query": "query time",
    "trajectory": "trajectory time",
    "bytes": "model size",
}
# Figures within this factor of each other are a tie, and no loss.
TIE = 1.01
PEER_LIBRARIES = ("PyDMD", "EZyRB", "opinf")


def _ours(rows, metric):
    """The sklrom row that validation would pick, among those that have a metric."""
    rows = [row for row in rows if row["library"] == "sklrom" and metric in row]
    return min(rows, key=lambda row: row["validation"], default=None)


def targets(name, case):
    """Give (target, measured ratio, ">=" or "<=" or "<", bound) for each that was measured."""
    for pair in (pair for pair in case["like_for_like"] if "failure" not in pair):
        ours, theirs = pair["sklrom"], pair["pydmd"]
        where = f"Rank {ours['settings']['rank']}, {pair['n_runs']} runs"
        yield f"{where}: our error over PyDMD's", ours["error"] / theirs["error"], "<=", 1
        yield f"{where}: PyDMD's fit over ours", theirs["fit"] / ours["fit"], ">=", 3
        for key, route in (("trajectory", "quickest"), ("reconstructed_data", "documented")):
            ratio = theirs[key] / ours["trajectory"]
            yield f"{where}: PyDMD's {route} trajectory over ours", ratio, ">=", 20
    for row in case["rows"]:
        if name == "kelvin_helmholtz" and "decoding" in row:
            query, decoder = row["decoding"]["predict"], row["decoding"]["decoder"]
            yield "One CAE query over the bare decoder", query / decoder, "<=", 1.3
            if case["solver"]:
                yield "One solver run over one CAE query", case["solver"] / query, ">=", 1000
    peers = [row for row in case["rows"] if row["library"] in PEER_LIBRARIES]
    ours = _ours(case["rows"], "error")
    # A peer that failed may have been the best, so nothing is claimed without it.
    if ours and peers and all("error" in row for row in peers):
        best = min(peers, key=lambda row: row["error"])
        text = f"Error of {ours['model']} over that of the best peer, {best['model']}"
        yield text, ours["error"] / best["error"], "<", 1


def is_met(ratio, relation, bound):
    """Whether a ratio meets its target."""
    return {"<": ratio < bound, "<=": ratio <= bound, ">=": ratio >= bound}[relation]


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
