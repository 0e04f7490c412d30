"""Time a fit of many small finite-element runs, beside PyDMD's with the same rank and delay.

It needs the ``bench`` extra. Each time is the median of several fits on one thread, taken in turns.
PyDMD fits one HODMD a run. It is timed with EZyRB's default SVD, and with its randomised one.
"""

import statistics
import warnings
from functools import partial

from threadpoolctl import threadpool_limits

from peers.with_pydmd import PyDMD
from peers.with_sklrom import Sklrom
from sklrom.metrics import relative_error
from support.cases import Runs
from support.costs import timed
from support.elements import make_heated_plate
from support.script import make_parser, report, table

RANK = 20
PYDMD = {"centred": True, "scale": "linear", "interpolant": "RBF cubic", "opt": True, "exact": True}
PYDMD |= {"layout": "partitioned", "rank": RANK, "svd_rank": -1}


def contenders(delays):
    """Give the name, the delay and the unfitted model of each row."""
    for delay in delays:
        yield "sklrom", delay, Sklrom({"rank": RANK, "n_delay": delay}, {})
        yield "PyDMD", delay, PyDMD({**PYDMD, "d": delay}, {"method": "svd"})
        randomised = {"method": "randomized_svd", "omega_rank": RANK + 10}
        yield "PyDMD, randomised SVD", delay, PyDMD({**PYDMD, "d": delay}, randomised)
    yield "sklrom", "auto", Sklrom({"rank": RANK}, {})


def main():
    """Fit each model in turn, several times over."""
    arguments = make_parser(__doc__).parse_args()
    data = make_heated_plate(12, 30, 8) if arguments.tiny else make_heated_plate()
    runs, models = (
        Runs.of(data.X_train, data.y_train),
        [*contenders([4] if arguments.tiny else [4, 10])],
    )
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        fits = [partial(model.fit, runs) for *_, model in models]
        turns = [[timed(fit)[1] for fit in fits] for _ in range(1 if arguments.tiny else 7)]
        errors = [relative_error(data.y_test, m.predict_rows(data.X_test)) for *_, m in models]
    rows = [
        [name, delay, f"{statistics.median(seconds):.2f} s", error]
        for (name, delay, _), seconds, error in zip(
            models, zip(*turns, strict=True), errors, strict=True
        )
    ]
    report(arguments, "benchmark_fit", table(["Model", "Delay", "Fit", "Error"], rows))


if __name__ == "__main__":
    main()
