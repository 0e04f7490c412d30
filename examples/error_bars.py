"""Measure how often the 95% band of `predict(X, return_std=True)` covers the truth.

Coverage counts every cell of the unseen runs: 20 spread evenly over the range, or for the wake its
test runs. Width is the norm of the standard deviation over that of the error. The last column is
`expected_errors_` over the true error. With --drifting, the cases are those of drifting_runs.py,
and their test runs.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklrom.metrics import relative_error
from support import clocks
from support.cases import CASES
from support.script import make_parser, make_rom, report, save, table

MODELS = [
    ("burgers", "cae", 2),
    ("burgers", "pod", 40),
    ("transport", "cae", 2),
    ("transport", "pod", 40),
    ("wake", "pod", 60),
    ("forecast", "pod", 40),
]
DRIFTING = {
    "FitzHugh-Nagumo": (clocks.make_fitzhugh_nagumo, 40),
    "loaded bar": (clocks.make_loaded_bar, None),
    "van der Pol": (clocks.make_van_der_pol, None),
    "Brusselator": (clocks.make_brusselator, None),
    "pendulum": (clocks.make_pendulum, None),
    "soliton": (clocks.make_soliton, None),
}


def load(name, tiny):
    """Give a case's title and data."""
    if name in DRIFTING:
        return name, DRIFTING[name][0](tiny)
    if name == "wake":
        return "wake", clocks.make_wake(tiny)
    if name == "forecast":
        return "Burgers to t = 1.5", clocks.make_burgers(tiny)
    case = CASES[name]
    low, high = np.unique(case.make().X_train[:, 1])[[0, -1]]
    unseen = low + (high - low) * (np.arange(20) + 0.5) / 20
    return case.title, case.make(**{"test_parameters": unseen, **case.options(tiny)})


def measure(name, kind, n_latent, arguments, ax):
    """Give one model's rows of the table, and draw the band of its last test snapshot."""
    title, data = load(name, arguments.tiny)
    rom = make_rom(kind, n_latent, arguments).fit(data.X_train, data.y_train)
    X, label = data.X_test, f"{kind.upper()}, latent {n_latent or 'by default'}"
    predicted, std = (part.reshape(len(X), -1) for part in rom.predict(X, return_std=True))
    truth = data.y_test.reshape(len(X), -1)
    covered = (np.abs(truth - predicted) <= 1.96 * std).mean(axis=1)
    widths = np.linalg.norm(std, axis=1) / np.linalg.norm(truth - predicted, axis=1)

    cells = np.arange(std.shape[1])
    ax.fill_between(cells, -1.96 * std[-1], 1.96 * std[-1], alpha=0.3, label="95% band")
    ax.plot(cells, truth[-1] - predicted[-1], "k", lw=1, label="truth minus prediction")
    ax.set(title=f"{title}, {label}", xlabel="cell")
    late = X[:, 0] > data.X_train[:, 0].max()
    run = np.unique(X[:, 1:], axis=0, return_inverse=True)[1].ravel()
    for stage, rows in (("interpolation", ~late), ("forecast", late)):
        if rows.any():
            worst = min(covered[rows & (run == own)].mean() for own in np.unique(run[rows]))
            ratio = rom.expected_errors_[stage] / relative_error(truth[rows], predicted[rows])
            shares = [f"{share:.1%}" for share in (covered[rows].mean(), worst)]
            yield [title, label, stage, *shares, f"{np.median(widths[rows]):.2f}", f"{ratio:.2f}"]


if __name__ == "__main__":
    parser = make_parser(__doc__)
    parser.add_argument("--drifting", action="store_true", help="measure runs that drift")
    arguments = parser.parse_args()
    drifting = [(name, "pod", rank) for name, (_, rank) in DRIFTING.items()]
    figure, axes = plt.subplots(3, 2, figsize=(10, 9), layout="constrained")
    pairs = zip(drifting if arguments.drifting else MODELS, axes.flat, strict=True)
    rows = [row for model, ax in pairs for row in measure(*model, arguments, ax)]
    axes[0, 0].legend()
    save(arguments, "error_bars", figure)
    header = ["Case", "Model", "Stage", "Coverage", "Worst run", "Median width", "Expected"]
    report(arguments, "error_bars", table(header, rows))
