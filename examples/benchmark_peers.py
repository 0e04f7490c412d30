"""Compare sklrom with PyDMD, EZyRB, opinf and interpolation of the stored fields.

    python examples/benchmark_peers.py

It needs the ``bench`` extra. It writes ``benchmark_peers.json`` and ``.md`` after each row, and a
later run measures only the rows that are missing or that failed.

Settings. Each library's settings are searched on the validation split, at our latent size and at
any rank up to 400, in a shared POD basis that keeps every error as it is. Peers may subtract the
mean field, and get the parameters scaled linearly or by their logarithms. sklrom keeps its
defaults, but for its rank. Each search begins fits for ``--budget`` seconds at most, and the report
says which ones that cut short. The chosen settings are then fitted to the fields, and timed, with
the library's quickest SVD that keeps the validation error within 2%.

Total error. The mean relative L2 error of the test rows inside the training window. PyDMD and
opinf predict at whole time steps, so they get a cubic spline between their steps.

Forecast error. For Rayleigh-Benard and the wake, that of the test rows beyond the window. Elsewhere
the chosen settings are fitted again to the first 80% of each run, in the POD basis of that part,
and tested on the later test rows; autoencoders are not trained again, and have no figure. Settings
that suit the window may forecast badly, so a second figure follows a search on the later validation
rows, with half the budget. Stored fields hold their last snapshot.

Costs. Times are medians, unless one call takes over 0.8 s. A fit with its search adds the time of
the search, but not that of making the shared basis or of choosing the SVD. A query is one field,
and a trajectory is every training time, at a test point. Both lie on whole steps, so no peer pays
for the spline. Size is that of the pickle. The solver runs on one thread.
"""

import sys
import warnings

import torch
from threadpoolctl import threadpool_limits

from peers.plan import GROUPS, Plan, gather
from peers.report import render, versions
from support.cases import CASES
from support.ledger import Ledger, describe_machine
from support.script import make_parser


def parse_arguments():
    """Read the command line."""
    parser, groups = make_parser(__doc__), {"nargs": "+", "choices": GROUPS}
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--threads", type=int, default=2, help="for every library alike")
    parser.add_argument("--budget", type=float, default=10.0, help="seconds for each search")
    parser.add_argument("--only", **groups, default=GROUPS, help="measure no other rows")
    parser.add_argument("--no-autoencoders", action="store_true", help="leave the nets out")
    parser.add_argument("--again", **groups, default=[], help="drop these rows of the cases first")
    parser.add_argument("--restart", action="store_true", help="drop all saved rows first")
    arguments = parser.parse_args()
    if arguments.threads < 1 or not arguments.budget > 0:
        parser.error("--threads and --budget must be positive")
    if arguments.no_autoencoders:
        arguments.only = [group for group in arguments.only if group != "autoencoders"]
    return arguments


def write_report(ledger):
    """Write the report of all saved rows beside them, and give it."""
    text = render(ledger.setup, gather(ledger))
    ledger.path.with_suffix(".md").write_text(text, encoding="utf-8")
    return text


def run_case(name, arguments, ledger):
    """Measure the rows that one case lacks."""
    used = {"versions": versions()}
    for task in Plan(name, arguments, ledger).tasks():
        if task.groups[0] in arguments.only and not ledger.has(task.name):
            ledger.measure(task.name, task.label | used, task.measure)
            write_report(ledger)


def main():
    """Run the benchmark. The exit status is 1 if any row could not be measured."""
    arguments = parse_arguments()
    setup = {name: getattr(arguments, name) for name in ("threads", "tiny", "budget")}
    path = arguments.output / "benchmark_peers.json"
    ledger = Ledger(path, {"machine": describe_machine(), **setup}, arguments.restart)
    tasks = [task for name in arguments.cases for task in Plan(name, arguments, ledger).tasks()]
    ledger.forget([task.name for task in tasks if set(task.groups) & set(arguments.again)])
    torch.set_num_threads(arguments.threads)
    # A search meets ill-conditioned and unstable settings by design.
    with threadpool_limits(arguments.threads), warnings.catch_warnings(action="ignore"):
        for name in arguments.cases:
            run_case(name, arguments, ledger)
    print(write_report(ledger))
    return int(not all(map(ledger.has, ledger.rows)))


if __name__ == "__main__":
    sys.exit(main())
