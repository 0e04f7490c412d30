"""Vortex shedding behind a cylinder, at an unseen Reynolds number and past the training window.

The script solves six runs, fits a model, and draws its forecast beside the truth and beside a
blend at equal times.

With a folder, it also models a wake on an unstructured mesh, from every second step. Those data
are EZyRB's tutorial's (github.com/mathLab/EZyRB, MIT licence): pts.npy, cells.npy and
snapshots_{vx,vy,pressure}.npy.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.tri import Triangulation

import sklrom
from sklrom import FieldScaler, HODMDRegressor, ParametricInterpolator, PODTransformer, ROMPipeline
from sklrom.metrics import relative_error
from sklrom.plotting import EigenvalueDisplay, FieldDisplay
from support.clocks import make_wake
from support.script import make_parser, report, save, table

NAMES = ("vx", "vy", "pressure")


def draw(data, row, fields):
    """Draw the vorticity of each of `fields`, side by side."""
    y, x = data.grid[0] - 2, data.grid[1] - 1
    figure, axes = plt.subplots(
        1, len(fields), figsize=(12, 2.5), sharey=True, layout="constrained"
    )
    for ax, (title, (u, v)) in zip(axes, fields.items(), strict=True):
        vorticity = np.gradient(v, x, axis=1) - np.gradient(u, y, axis=0)
        image = ax.pcolormesh(x, y, vorticity, cmap="RdBu_r", vmin=-2, vmax=2, shading="gouraud")
        ax.add_patch(plt.Circle((0, 0), 0.5, color="0.3"))
        ax.set(title=title, xlabel="x / D", aspect="equal")
    axes[0].set_ylabel("y / D")
    figure.colorbar(image, ax=axes, label="vorticity", shrink=0.7, pad=0.01)
    (time, reynolds), end = data.X_test[row], data.X_train[:, 0].max()
    figure.suptitle(f"Re = {reynolds:g}, unseen, at t = {time:.0f}; training ends at t = {end:.0f}")
    return figure


def across_reynolds_numbers(arguments):
    """Give a table of the errors of each unseen run, and draw one at its last time."""
    data = make_wake(arguments.tiny)
    X, y, unseen = data.X_test, data.y_test, np.unique(data.X_test[:, 1])
    late, shown = X[:, 0] > data.X_train[:, 0].max(), unseen[len(unseen) // 2]
    row = np.flatnonzero(X[:, 1] == shown)[-1]
    fields, errors = {"solver": y[row]}, {}
    for label, align in (("sklrom", "auto"), ("blend at equal times", "none")):
        steps = [("pod", PODTransformer(60)), ("interp", ParametricInterpolator(align=align))]
        rom = ROMPipeline(steps).fit(data.X_train, data.y_train)
        predicted = rom.predict(X)
        errors[label] = relative_error(y, predicted, per_row=True)
        fields[f"{label}: error {errors[label][row]:.1%}"] = predicted[row]
    errors["reconstruction"] = relative_error(y, rom.decode(rom.encode(y)), per_row=True)
    save(arguments, "cylinder_wake", draw(data, row, fields))
    save(arguments, "cylinder_wake_eigenvalues", EigenvalueDisplay.from_estimator(rom).figure_)
    rows = [
        [f"{value:g}", name, *(float(e[rows & (X[:, 1] == value)].mean()) for e in errors.values())]
        for value in unseen
        for name, rows in (("inside", ~late), ("after", late))
    ]
    return table(["Re", "Window", *errors], rows)


def on_a_mesh(arguments):
    """Give a table of the errors at the steps that training left out."""
    y = np.stack([np.load(arguments.folder / f"snapshots_{name}.npy") for name in NAMES], axis=1)
    X = np.arange(len(y), dtype=float)[:, None]
    dense = sklrom.DenseAETransformer(3, max_epochs=2 if arguments.tiny else "auto", random_state=0)
    reducers = {
        "POD, latent 3": [("pod", PODTransformer(3))],
        "dense, latent 3": [("dense", dense)],
        "POD and dense, latent 3": [("pod", PODTransformer(30)), ("dense", dense)],
        "POD, all modes": [("pod", PODTransformer(30))],
    }
    mesh = Triangulation(
        *np.load(arguments.folder / "pts.npy")[:, :2].T, np.load(arguments.folder / "cells.npy")
    )
    rows = []
    for label, steps in reducers.items():
        steps = [("scale", FieldScaler()), *steps, ("hodmd", HODMDRegressor())]
        rom = ROMPipeline(steps, memory=arguments.cache).fit(X[::2], y[::2])
        truth, predicted = y[1:-1:2], rom.predict(X[1:-1:2])
        each = [relative_error(truth[:, index], predicted[:, index]) for index in range(len(NAMES))]
        rows.append([label, relative_error(truth, predicted), *each])
        if label.startswith("dense"):
            view = {"row": -1, "channel": 1, "triangulation": mesh}
            display = FieldDisplay.from_estimator(rom, X[1:-1:2], truth, **view)
            save(arguments, "cylinder_wake_mesh", display.figure_)
    return table(["Model", "All channels", *NAMES], rows)


if __name__ == "__main__":
    parser = make_parser(__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="the wake on a mesh")
    arguments = parser.parse_args()
    tables = [on_a_mesh(arguments)] if arguments.folder else []
    report(arguments, "cylinder_wake", *tables, across_reynolds_numbers(arguments))
