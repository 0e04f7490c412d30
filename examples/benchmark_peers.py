"""Compare sklrom with PyDMD, EZyRB, opinf and interpolation of the stored fields.

    python examples/benchmark_peers.py

It needs the ``bench`` extra, and writes ``benchmark_peers.md`` and ``.json`` after each case.

Settings. Each library's settings are searched on the validation split, at our latent size and at
any rank up to 400, in a shared POD basis that keeps every error as it is. Peers may subtract the
mean field, and get the parameter scaled linearly or by its logarithm. sklrom keeps its defaults,
but for its rank and, in the second forecast, its delays and growth. The chosen settings are then
fitted to the fields, and timed, with the library's quickest SVD that keeps the validation error
within 2%.

Total error. The mean relative L2 error of the test rows inside the training window. PyDMD and
opinf predict at whole time steps, so they get a cubic spline between their steps.

Forecast error. For Rayleigh-Benard, that of the test rows beyond the window. Elsewhere the chosen
settings are fitted again to the first 80% of each run, in the POD basis of that part, and tested
on the later test rows; autoencoders are not trained again, and have no figure. Settings that suit
the window may forecast badly, so a second figure follows a search on the later validation rows.
Stored fields hold their last snapshot.

Costs. Times are medians, unless one call takes over a second. A query is one field, and a
trajectory is every training time, at a test parameter. Both lie on whole steps, so no peer pays
for the spline. Size is that of the pickle. The solver runs on one thread.
"""

import json
import sys
import warnings

import torch
from threadpoolctl import threadpool_limits

from peers.measure import Bench, guarded
from peers.report import describe_machine, failures, render
from support.cases import CASES, many_burgers_runs
from support.script import make_parser


def parse_arguments():
    """Read the command line."""
    parser = make_parser(__doc__)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--threads", type=int, default=2, help="for every library alike")
    parser.add_argument("--no-autoencoders", action="store_true", help="leave the nets out")
    arguments = parser.parse_args()
    if arguments.threads < 1:
        parser.error("--threads must be at least 1")
    return arguments


def run_case(name, arguments):
    """Measure one case. What was measured before a failure is kept."""
    case, tiny = CASES[name], arguments.tiny
    results = {"title": case.title, "solver": None, "rows": [], "like_for_like": []}

    def measure():
        bench = Bench(case.make(**case.options(tiny)), case.n_latent, tiny)
        results["rows"] += bench.tuned_rows()
        pydmd = [row for row in results["rows"] if row["library"] == "PyDMD" and "error" in row]
        results["like_for_like"] += map(bench.like_for_like, pydmd)
        if not arguments.no_autoencoders:
            results["rows"] += bench.autoencoder_rows(arguments.cache)
        results["solver"] = case.solver_seconds(bench.parameter, tiny)
        if name == "burgers":
            many = Bench(many_burgers_runs(tiny), case.n_latent, tiny)
            results["like_for_like"] += (many.like_for_like(row, refit=True) for row in pydmd[-1:])
        return {}

    print(case.title, file=sys.stderr, flush=True)
    return {"steps": [guarded({"model": "the whole case"}, measure)], **results}


def main():
    """Run the benchmark. The exit status is 1 if any row could not be measured."""
    arguments = parse_arguments()
    arguments.output.mkdir(parents=True, exist_ok=True)
    results = {"machine": describe_machine(arguments.threads), "tiny": arguments.tiny, "cases": {}}
    path = arguments.output / "benchmark_peers.md"
    torch.set_num_threads(arguments.threads)
    # A search meets ill-conditioned and unstable settings by design.
    with threadpool_limits(arguments.threads), warnings.catch_warnings(action="ignore"):
        for name in arguments.cases:
            results["cases"][name] = run_case(name, arguments)
            path.with_suffix(".json").write_text(json.dumps(results, indent=1))
            path.write_text(render(results))
    print(render(results))
    return int(any(map(failures, results["cases"].values())))


if __name__ == "__main__":
    sys.exit(main())
