"""A steady sweep: a manifold's temperature, from Fluent runs at 30 inlet speeds and temperatures.

The data are from github.com/ansys/example-data (MIT licence). Pass an .npz file of `params`
(n_runs, 2), `T` (n_runs, n_points) and `points` (n_points, 3). Each run is held out in turn.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pyvista as pv
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import LeaveOneOut, cross_val_predict

from sklrom import ParametricInterpolator, PODTransformer, ROMPipeline, make_queries
from sklrom.plotting import FieldDisplay
from support.script import make_parser, report, save, table


def main(arguments):
    """Compare the model with two baselines, and draw a run that it has not seen."""
    data = np.load(arguments.file)
    # A steady sweep is a set of runs with one snapshot each, all at the same time.
    X = pd.DataFrame(make_queries(0, data["params"]), columns=["time", "speed", "inlet"])
    y = data["T"]
    interpolator = ParametricInterpolator(extrapolation="allow")
    rom = ROMPipeline([("pod", PODTransformer()), ("interp", interpolator)])
    rows = []
    for name, model in [("mean", DummyRegressor()), ("plane", LinearRegression()), ("sklrom", rom)]:
        errors = np.sqrt(np.mean((cross_val_predict(model, X, y, cv=LeaveOneOut()) - y) ** 2, 1))
        rows.append([name, f"{np.median(errors):.2f}", f"{errors.max():.2f}"])
    report(arguments, "steady_sweep", table(["Model", "Median error, K", "Worst, K"], rows))

    row = len(X) // 2
    rom.fit(X.drop(row), np.delete(y, row, axis=0))
    display = FieldDisplay.from_estimator(rom, X, y, row=row, mesh=pv.PolyData(data["points"]))
    save(arguments, "steady_sweep", display.figure_)


if __name__ == "__main__":
    parser = make_parser(__doc__)
    parser.add_argument("file", type=Path)
    main(parser.parse_args())
