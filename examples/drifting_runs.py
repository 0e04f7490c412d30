"""Where runs keep different clocks, compare the default blend with one at equal times.

The reducer is POD. Errors are the norm of the error over that of the truth, for all snapshots of
the unseen runs: first inside the training window, then after it.
"""

import numpy as np

from sklrom import ParametricInterpolator, PODTransformer, ROMPipeline
from support import clocks
from support.script import make_parser, report, table

CASES = {
    "wake": (clocks.make_wake, 60),
    "FitzHugh-Nagumo": (clocks.make_fitzhugh_nagumo, 40),
    "bar": (clocks.make_loaded_bar, None),
    "Transport": (clocks.make_transport, None),
    "Burgers": (clocks.make_burgers, None),
    "van-der-Pol": (clocks.make_van_der_pol, None),
    "Brusselator": (clocks.make_brusselator, None),
    "pendulum": (clocks.make_pendulum, None),
    "soliton": (clocks.make_soliton, None),
}


def errors(data, predicted):
    """Inside the window, and after it."""
    late = data.X_test[:, 0] > data.X_train[:, 0].max()
    missed, truth = predicted - data.y_test, data.y_test
    return [
        float(np.linalg.norm(missed[rows]) / np.linalg.norm(truth[rows])) if rows.any() else "-"
        for rows in (~late, late)
    ]


def compare(name, tiny):
    """Give a case's row of the table."""
    make, rank = CASES[name]
    data, row = make(tiny), [name]
    for align in ("none", "auto"):
        steps = [("pod", PODTransformer(rank)), ("interp", ParametricInterpolator(align=align))]
        rom = ROMPipeline(steps).fit(data.X_train, data.y_train)
        row += errors(data, rom.predict(data.X_test))
    return [*row, rom["interp"].align_, *errors(data, rom.decode(rom.encode(data.y_test)))]


if __name__ == "__main__":
    parser = make_parser(__doc__)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    arguments = parser.parse_args()
    header = ["Case", "Equal times", "Its forecast", "Default", "Forecast", "Alignment"]
    rows = [compare(name, arguments.tiny) for name in arguments.cases]
    report(arguments, "drifting_runs", table([*header, "Reconstruction", "After"], rows))
