"""The paper's kinds of figure."""

import matplotlib.pyplot as plt
import numpy as np

from sklrom import make_queries
from sklrom.plotting import (
    EigenvalueDisplay,
    ErrorDisplay,
    FieldDisplay,
    LatentDisplay,
    TrainingCurveDisplay,
)
from support.script import save

ERRORS = ("reconstruction", "latent", "total")


def _panels(count):
    figure, axes = plt.subplots(
        1, count, figsize=(5.2 * count, 3.8), layout="constrained", squeeze=False
    )
    return figure, axes[0]


def errors_against_settings(trials):
    """The validation errors by number of delays, with one line for each latent size and method."""
    lines = {}
    for trial in trials:  # They come best first, so each point is that of the best net.
        n_latent, n_delay = (trial["params"][key] for key in ("cae__n_latent", "hodmd__n_delay"))
        if n_delay != "auto":
            lines.setdefault((n_latent, trial["is_paper"]), {}).setdefault(n_delay, trial)
    sizes = sorted({n_latent for n_latent, _ in lines})
    figure, axes = _panels(3)
    for ax, kind in zip(axes, ERRORS, strict=True):
        for (n_latent, is_paper), points in sorted(lines.items()):
            delays = sorted(points)
            ax.loglog(
                delays,
                [points[n_delay][kind] for n_delay in delays],
                f"C{sizes.index(n_latent)}" + ("x--" if is_paper else "o-"),
                label=f"n_latent={n_latent}, " + ("the paper's HODMD" if is_paper else "ours"),
            )
        ax.set(title=f"{kind} error on validation runs", xlabel="n_delay")
        ax.set_xticks(delays, map(str, delays))
        ax.set_xticks([], minor=True)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    return figure


def energies(experiment, run, models):
    """Each energy over time, true and predicted."""
    X, y = run
    queries = make_queries(np.linspace(X[0, 0], X[-1, 0], 240), X[0, 1])
    figure, axes = _panels(len(experiment.energies))
    fields = {name: rom.predict(queries) for name, rom in models.items()}
    for ax, (title, energy) in zip(axes, experiment.energies.items(), strict=True):
        ax.plot(X[:, 0], energy(y.astype(float)), "k.", ms=4, label="truth")
        for name, predicted in fields.items():
            ax.plot(queries[:, 0], energy(predicted.astype(float)), label=f"HODMD: {name}")
        ax.set(title=f"{title} at μ = {X[0, 1]:g}", xlabel="time")
        ax.legend()
    return figure


def draw(arguments, experiment, data, run, trials, models):
    """Save all the figures of an experiment. `run` is the X and y of one unseen parameter."""

    def keep(name, figure):
        save(arguments, f"{experiment.name}_{name}", figure)

    ours = models["ours"]
    for index, point in enumerate(experiment.quoted):
        row = np.abs((data.X_test - point) / data.X_train.std(axis=0)).sum(axis=1).argmin()
        view = {"row": row, "channel": experiment.channel, "grid": data.grid}
        display = FieldDisplay.from_estimator(ours, data.X_test, data.y_test, **view)
        keep(f"field_{index}", display.figure_)
    keep("search", errors_against_settings(trials))
    keep("energy", energies(experiment, run, models))
    for name, display in (("latent", LatentDisplay), ("errors", ErrorDisplay)):
        figure, axes = _panels(len(models))
        for ax, (title, rom) in zip(axes, models.items(), strict=True):
            display.from_estimator(rom, *run, ax=ax).ax_.set_title(f"HODMD: {title}")
        keep(name, figure)
    figure, axes = _panels(2)
    TrainingCurveDisplay.from_estimator(ours, ax=axes[0])
    EigenvalueDisplay.from_estimator(ours, ax=axes[1])
    keep("training_and_spectrum", figure)
