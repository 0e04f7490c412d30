"""An unstructured mesh: the wake of a cylinder, trained on every second step.

The data are those of EZyRB's tutorial (github.com/mathLab/EZyRB, MIT licence). Pass the folder
that holds pts.npy, cells.npy and snapshots_{vx,vy,pressure}.npy.
"""

from pathlib import Path

import numpy as np
from matplotlib.tri import Triangulation

from sklrom import DenseAETransformer, FieldScaler, HODMDRegressor, PODTransformer, ROMPipeline
from sklrom.metrics import relative_error
from sklrom.plotting import FieldDisplay
from support.script import make_parser, report, save, table

NAMES = ("vx", "vy", "pressure")


def main(arguments):
    """Predict the steps that training left out."""
    y = np.stack([np.load(arguments.folder / f"snapshots_{name}.npy") for name in NAMES], axis=1)
    X = np.arange(len(y), dtype=float)[:, None]
    dense = DenseAETransformer(3, max_epochs=2 if arguments.tiny else "auto", random_state=0)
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
            save(arguments, "cylinder_wake", display.figure_)
    report(arguments, "cylinder_wake", table(["Model", "All channels", *NAMES], rows))


if __name__ == "__main__":
    parser = make_parser(__doc__)
    parser.add_argument("folder", type=Path)
    main(parser.parse_args())
