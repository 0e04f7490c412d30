"""Choose Burgers runs one at a time over Re in [50, 2500], and compare with even grids.

Greedy sampling starts from the ends and the middle, and adds the first of `rank_candidates`.
Errors are the mean and the worst of 40 unseen runs, spread evenly over the range.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator

from sklrom import HODMDRegressor, ParametricInterpolator, PODTransformer, ROMPipeline
from sklrom.datasets import make_burgers
from sklrom.metrics import relative_error
from sklrom.model_selection import leave_one_run_out, rank_candidates
from support.script import make_parser, report, save, table

LOW, HIGH = 50, 2500
CANDIDATES = np.linspace(LOW, HIGH, 246)
UNSEEN = LOW + (HIGH - LOW) * (np.arange(40) + 0.45) / 40
ROM = ROMPipeline(
    [
        ("pod", PODTransformer(100)),
        ("hodmd", HODMDRegressor(2)),
        ("interp", ParametricInterpolator()),
    ]
)


def simulate(reynolds, tiny):
    """Stands for the expensive solver."""
    data = make_burgers(train_parameters=reynolds, n_times=11 if tiny else 101)
    return data.X_train, data.y_train


def errors(rom, unseen):
    """The mean and the worst error of the unseen runs."""
    by_row = relative_error(unseen[1], rom.predict(unseen[0]), per_row=True)
    by_run = by_row.reshape(len(UNSEEN), -1).mean(axis=1)
    return [by_run.mean(), by_run.max()]


def main(arguments):
    """Grow the three designs side by side."""
    unseen, chosen, rows = simulate(UNSEEN, arguments.tiny), [LOW, (LOW + HIGH) / 2, HIGH], []
    for n_runs in range(3, 5 if arguments.tiny else 13):
        designs = np.linspace(LOW, HIGH, n_runs), np.geomspace(LOW, HIGH, n_runs), chosen
        *_, greedy = roms = [clone(ROM).fit(*simulate(runs, arguments.tiny)) for runs in designs]
        rows.append([n_runs, *(error for rom in roms for error in errors(rom, unseen))])
        chosen = [*chosen, rank_candidates(greedy, CANDIDATES).parameters[0, 0]]

    # A reducer that is slow to train need not be trained again for one more run.
    X, y = simulate(chosen, arguments.tiny)
    reused = clone(ROM).set_params(pod=FrozenEstimator(greedy["pod"])).fit(X, y)
    weak = leave_one_run_out(reused, X, y)

    names = ["Uniform", "Uniform in log Re", "Greedy"]
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), sharey=True, layout="constrained")
    for offset, (ax, kind) in enumerate(zip(axes, ["mean", "worst"], strict=True)):
        ax.semilogy([row[0] for row in rows], np.array(rows)[:, 1 + offset :: 2], "o-", label=names)
        ax.set(title=f"{kind} error of the unseen runs", xlabel="number of runs")
    axes[0].legend()
    save(arguments, "next_run", figure)
    report(
        arguments,
        "next_run",
        table(["Runs", *(f"{name}, {kind}" for name in names for kind in ("mean", "worst"))], rows),
        "Greedy order: " + ", ".join(f"{reynolds:.0f}" for reynolds in chosen),
        f"With the last run added and the reducer reused: mean {errors(reused, unseen)[0]:.2e}.",
        table(
            ["Re", "Error when left out"],
            [[f"{at:.0f}", e] for at, e in zip(weak.parameters[:, 0], weak.errors, strict=True)],
        ),
    )


if __name__ == "__main__":
    main(make_parser(__doc__).parse_args())
