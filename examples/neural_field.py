"""Measure the neural field where features move or shapes change, with three seeds.

Errors are as in benchmark_studies.py, and a query is a snapshot of 10,000 points. For the study of
shapes, pass an .npz file of steady runs on triangles: `params`, and `points`, `cells` and `values`
joined over the runs, with their counts in `n_points` and `n_cells`. The last quarter is tested on.
"""

import warnings
from pathlib import Path

import numpy as np
import pyvista as pv
from sklearn.utils import Bunch

from sklrom import NeuralFieldRegressor, make_queries
from sklrom.plotting import FieldDisplay
from support.costs import median_seconds, timed
from support.script import make_parser, report, save, table
from support.studies import make_study

STUDIES = {"plume": 60, "bubble": 30, "board": 40}


def load_shapes(path):
    """Give the runs in a file, each on its own mesh."""
    with np.load(path) as file:
        X, ends = make_queries(0, file["params"]), np.cumsum(file["n_points"])[:-1]
        y, points = np.split(file["values"].ravel(), ends), np.split(file["points"], ends)
        cells = np.split(file["cells"].astype(int), np.cumsum(file["n_cells"])[:-1])
    meshes = [
        pv.PolyData.from_regular_faces(np.pad(own, [(0, 0), (0, 1)]), faces, deep=True)
        for own, faces in zip(points, cells, strict=True)
    ]
    data, count = Bunch(), 3 * len(X) // 4
    for split, rows in {"train": slice(count), "test": slice(count, None)}.items():
        data.update({f"X_{split}": X[rows], f"y_{split}": y[rows], f"points_{split}": meshes[rows]})
    return data


def measure(data, model):
    """Fit, and give the cells of one row of the table."""
    seconds = timed(lambda: model.fit(data.X_train, data.y_train, data.get("points_train")))[1]
    results = data.y_test, *model.predict(data.X_test, data.get("points_test"), return_std=True)
    query = "-"
    if "points_test" not in data:
        n_runs, points = (
            len(np.unique(data.X_test[:, 1])),
            np.random.default_rng(0).random((10_000, 2)),
        )
        results = [part.reshape(n_runs, -1) for part in results]
        query = (
            f"{1e3 * median_seconds(lambda: model.predict(data.X_test[:1], points), 0.2):.2g} ms"
        )
    errors, peaks, covers = np.transpose(
        [
            (
                np.linalg.norm(u - true) / np.linalg.norm(true),
                abs(u.max() / true.max() - 1),
                np.mean(np.abs(u - true) <= 1.96 * std),
            )
            for true, u, std in zip(*results, strict=True)
        ]
    )
    ratio, error = model.expected_errors_.interpolation / errors.mean(), float(errors.mean())
    return [
        error,
        f"{peaks.mean():.2%}",
        f"{ratio:.1f}",
        f"{covers.min():.0%}",
        f"{seconds:.0f} s",
        query,
    ]


def main(arguments):
    """Measure each study, and draw the first unseen shape."""
    studies = {name: make_study(name, STUDIES[name]) for name in arguments.studies}
    if arguments.shapes:
        studies["shapes"] = load_shapes(arguments.shapes)
    rows, options = [], {"max_epochs": 2, "width": 8} if arguments.tiny else {}
    for name, data in studies.items():
        for seed in range(arguments.seeds):
            model = NeuralFieldRegressor(random_state=seed, **options)
            rows.append([name, seed, *measure(data, model)])
    if arguments.shapes:
        display = FieldDisplay.from_estimator(
            model, data.X_test, data.y_test, mesh=data.points_test
        )
        save(arguments, "shapes", display.figure_)
    header = ["Study", "Seed", "Error", "Peak", "Expected over true", "Cover", "Fit", "Query"]
    report(arguments, "neural_field", table(header, rows))


if __name__ == "__main__":
    parser = make_parser(__doc__)
    parser.add_argument("--studies", nargs="*", choices=list(STUDIES), default=list(STUDIES))
    parser.add_argument("--shapes", type=Path, help="a file of runs on their own meshes")
    parser.add_argument("--seeds", type=int, default=3)
    with warnings.catch_warnings(action="ignore"):
        main(parser.parse_args())
