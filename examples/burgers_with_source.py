"""Burgers' equation with a source: POD and a CAE beside a blend of the stored fields.

Two parameters move a shock, which leaves the domain before the runs end. An error is the norm of
the error over that of the truth, for all snapshots at a test point. A fit's time is that of the
processor, and leaves out any reducer that comes from the cache.
"""

import time

import numpy as np
from scipy.interpolate import RBFInterpolator

from sklrom import PODTransformer
from support.script import make_parser, make_rom, report, table
from support.source import TEST, make_burgers_with_source


class StoredFields:
    """A quintic radial spline through whole runs, which all have the times that are asked for."""

    def fit(self, X, y):
        """Keep the runs, with their parameters scaled to their ranges."""
        self.spans = np.ptp(X[:, 1:], axis=0)
        points = self.points(X)
        self.spline = RBFInterpolator(points, y.reshape(len(points), -1), kernel="quintic")
        return self

    def points(self, X):
        """The scaled parameters of each run in `X`."""
        return X[X[:, 0] == X[0, 0], 1:] / self.spans

    def predict(self, X):
        """Give the snapshots of whole runs."""
        return self.spline(self.points(X)).reshape(len(X), -1)


def compare(runs, arguments):
    """Give a row of the table for each model, trained on a grid of that many `runs`."""
    data = make_burgers_with_source(runs, *((40, 32) if arguments.tiny else ()))
    truth = data.y_test.reshape(len(TEST), -1)
    models = {
        "stored fields, quintic RBF": StoredFields(),
        "POD": make_rom("pod", PODTransformer().n_latent, arguments),
        "CAE, latent 3": make_rom("cae", 3, arguments),
    }
    for name, model in models.items():
        start = time.process_time()
        model.fit(data.X_train, data.y_train)
        seconds = time.process_time() - start
        missed = model.predict(data.X_test).reshape(truth.shape) - truth
        errors = np.linalg.norm(missed, axis=1) / np.linalg.norm(truth, axis=1)
        yield [runs[0] * runs[1], name, *errors, f"{seconds:.1f}"]


if __name__ == "__main__":
    arguments = make_parser(__doc__).parse_args()
    grids = [(3, 3), (4, 4) if arguments.tiny else (10, 8)]
    header = ["Runs", "Model", *(f"Error at {point}" for point in TEST), "Fit, s"]
    rows = [row for runs in grids for row in compare(runs, arguments)]
    report(arguments, "burgers_with_source", table(header, rows))
