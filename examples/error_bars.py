"""Measure how often the 95% band of `predict(X, return_std=True)` covers the truth.

Coverage counts every cell of 20 unseen runs, spread evenly over the range. "On the feature" counts
only the tenth of the cells where the true field is steepest. Width is the norm of the standard
deviation over that of the error, and tracking is their rank correlation across snapshots.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import spearmanr

from support.cases import CASES
from support.script import make_parser, make_rom, report, save, table

MODELS = [
    ("burgers", "cae", 2),
    ("burgers", "pod", 40),
    ("transport", "cae", 2),
    ("transport", "pod", 40),
]


def measure(name, kind, n_latent, arguments, ax):
    """Give one model's row of the table, and draw the band of its last test snapshot."""
    case = CASES[name]
    low, high = np.unique(case.make().X_train[:, 1])[[0, -1]]
    unseen = low + (high - low) * (np.arange(20) + 0.5) / 20
    data = case.make(**{"test_parameters": unseen, **case.options(arguments.tiny)})
    rom = make_rom(kind, n_latent, arguments, method="gp").fit(data.X_train, data.y_train)
    predicted, std = rom.predict(data.X_test, return_std=True)
    error = data.y_test - predicted
    covered = np.abs(error) <= 1.96 * std
    slope = np.abs(np.gradient(data.y_test, axis=1))
    steep = slope >= np.quantile(slope, 0.9, axis=1, keepdims=True)
    sizes = np.linalg.norm(std, axis=1), np.linalg.norm(error, axis=1)

    label = f"{kind.upper()}, latent {n_latent}"
    ax.fill_between(*data.grid, -1.96 * std[-1], 1.96 * std[-1], alpha=0.3, label="95% band")
    ax.plot(*data.grid, error[-1], "k", lw=1, label="truth minus prediction")
    ax.set_title(f"{case.title}, {label}")
    worst = min(covered[data.X_test[:, 1] == at].mean() for at in np.unique(data.X_test[:, 1]))
    shares = [f"{share:.1%}" for share in (covered.mean(), covered[steep].mean(), worst)]
    width, tracking = np.median(sizes[0] / sizes[1]), spearmanr(*sizes).statistic
    return [case.title, label, *shares, f"{width:.2f}", f"{tracking:.2f}"]


if __name__ == "__main__":
    arguments = make_parser(__doc__).parse_args()
    figure, axes = plt.subplots(2, 2, figsize=(10, 6), layout="constrained")
    rows = [measure(*model, arguments, ax) for model, ax in zip(MODELS, axes.flat, strict=True)]
    axes[0, 0].legend()
    save(arguments, "error_bars", figure)
    header = [
        "Case",
        "Model",
        "Coverage",
        "On the feature",
        "Worst run",
        "Median width",
        "Tracking",
    ]
    report(arguments, "error_bars", table(header, rows))
