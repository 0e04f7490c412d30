"""Compare sklrom with POD and scikit-learn's Gaussian process, on design studies.

An error is the mean over 30 test runs of the norm of a run's error over the norm of the run. Cover
is the share of the worst run's cells that lie in the 95% band. The second table times the choice of
a scheme, as the fit of a steady sweep of ten parameters.
"""

import warnings

import numpy as np

from peers.with_sklearn import PODAndProcess
from sklrom import FieldScaler, ParametricInterpolator, PODTransformer, ROMPipeline, make_queries
from support.costs import timed
from support.script import make_parser, report, table
from support.studies import make_study, run_errors

STUDIES = [
    ("steady_block", 60),
    ("block", 60),
    ("board", 40),
    ("board", 100),
    ("plume", 60),
    ("plume", 150),
    ("bubble", 30),
]


def measure(name, n_runs, n_test_runs):
    """Give one study's row of the table."""
    data = make_study(name, n_runs, n_test_runs=n_test_runs)
    steps = [("pod", PODTransformer()), ("interp", ParametricInterpolator())]
    bounded = ROMPipeline([("scale", FieldScaler(bounds=data.bounds)), *steps])
    models, cells = [ROMPipeline(steps), PODAndProcess(data.log_scale), bounded], []
    for model in models:
        seconds = timed(lambda model=model: model.fit(data.X_train, data.y_train))[1]
        cells += [float(run_errors(data, model.predict(data.X_test)).mean()), f"{seconds:.2g} s"]
    predicted, std = models[0].predict(data.X_test, return_std=True)
    is_covered = np.abs(predicted - data.y_test) <= 1.96 * std
    cover = is_covered.reshape(n_test_runs, -1).mean(axis=1).min()
    ratio = models[0].expected_errors_.interpolation / cells[0]
    return [name, n_runs, *cells, bounded["scale"].link_[0], f"{ratio:.2f}", f"{cover:.0%}"]


def time_the_choice(n_runs):
    """Give the time to choose a scheme for the board's last snapshots, and the scheme's error."""
    data = make_study("board", n_runs)
    pod, last = PODTransformer().fit(data.y_train[39::40]), slice(39, None, 40)
    X, latent = make_queries(0, data.X_train[last, 1:]), pod.transform(data.y_train[last])
    model, seconds = timed(lambda: ParametricInterpolator().fit(X, latent))
    data.y_test = data.y_test[last]
    predicted = pod.inverse_transform(model.predict(make_queries(0, data.X_test[last, 1:])))
    return [n_runs, f"{seconds:.2g} s", float(run_errors(data, predicted).mean())]


if __name__ == "__main__":
    arguments = make_parser(__doc__).parse_args()
    studies = [("steady_block", 20)] if arguments.tiny else STUDIES
    with warnings.catch_warnings(action="ignore"):
        rows = [measure(*study, 4 if arguments.tiny else 30) for study in studies]
        times = [time_the_choice(count) for count in ([12] if arguments.tiny else [100, 300, 1000])]
    header = [
        "Study",
        "Runs",
        "sklrom",
        "Fit",
        "scikit-learn",
        "Its fit",
        "With bounds",
        "That fit",
    ]
    header += ["Link", "Expected over true", "Cover"]
    report(
        arguments,
        "benchmark_studies",
        table(header, rows),
        table(["Runs", "Choice", "Error"], times),
    )
