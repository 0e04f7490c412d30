"""Measure `sobol_indices` and `propagate`: their cost, their intervals, and the ranks they allow.

The cost is processor time and peak memory, on the circuit board. Cover is the share of 95%
intervals that hold the known value, over many seeds. The last table ranks the board's parameters
with its solver, and counts the true ranks that lie in the ranges which models of few runs allow.
"""

import time
import tracemalloc
import warnings

import numpy as np
from scipy import stats
from sklearn.base import BaseEstimator

from sklrom import FieldScaler, ParametricInterpolator, PODTransformer, ROMPipeline
from sklrom.datasets import make_circuit_board
from sklrom.inspection import propagate, sobol_indices
from support.script import make_parser, report, table

PARTS = ("cover", "cost", "ranks")
ONLY_TRAINING = {"val_parameters": 0, "test_parameters": 0}


class Formula(BaseEstimator):
    """A function of the parameters, as a fitted model without a time."""

    def __init__(self, function, n_parameters):
        self.function, self.n_parameters = function, n_parameters

    def fit(self, X=None, y=None):
        self.n_features_in_ = self.n_parameters
        return self

    def predict(self, X):
        return self.function(X)


def peak(y):
    return y.max(axis=(1, 2, 3))


def fit(data, *first_steps):
    steps = [*first_steps, ("pod", PODTransformer()), ("interp", ParametricInterpolator())]
    return ROMPipeline(steps).fit(data.X_train, data.y_train)


def cost(function, *arguments, **options):
    start = time.process_time()
    function(*arguments, **options)
    seconds = time.process_time() - start
    tracemalloc.start()
    function(*arguments, **options)
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{seconds:.1f} s, {most / 1e6:.0f} MB"


def measure_cost(side, n_runs, n_times, n_samples):
    data = make_circuit_board(
        shape=(side,) * 2, n_times=10, train_parameters=n_runs, **ONLY_TRAINING
    )
    plain, bounded = fit(data), fit(data, ("scale", FieldScaler(bounds=(0, None))))
    studies = [("POD", plain, count, None) for count in n_times]
    studies += [("POD", plain, 1, peak), ("bounds and POD", bounded, 1, None)]
    rows = []
    for name, model, count, output in studies:
        arguments = (model, np.linspace(2, 0.2, count), None, output, 0)
        costs = [
            cost(study, *arguments, n_samples=n_samples) for study in (sobol_indices, propagate)
        ]
        rows.append([name, "the peak" if output else f"{side**2:,} cells", count, *costs])
    return table(["Model", "Of", "Times", "sobol_indices", "propagate"], rows)


def ishigami():
    def function(x):
        return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2

    one, two, both = (1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
    indices = np.array([[one, two, 0], [one + both, two, both]]) / (one + two + both)
    return function, [stats.uniform(-np.pi, 2 * np.pi)] * 3, indices


def product(factor, distributions, variances):
    """A product of factors with a mean of 1 and these variances, and its indices."""
    whole = np.prod(1 + variances)
    indices = np.array([variances, variances * whole / (1 + variances)]) / (whole - 1)
    return lambda x: factor(x).prod(axis=1), distributions, indices


def measure_cover(n_seeds):
    a, widths = np.array([0, 1, 4.5, 9, 99, 99]), np.array([0.5, 0.3, 0.1])
    cases = {
        "Ishigami": ishigami(),
        "Sobol' g": product(
            lambda x: (np.abs(4 * x - 2) + a) / (1 + a), [stats.uniform()] * 6, 1 / 3 / (1 + a) ** 2
        ),
        "log-normal": product(
            lambda x: np.exp(widths * x - widths**2 / 2), [stats.norm()] * 3, np.expm1(widths**2)
        ),
    }
    rows = []
    for name, (function, distributions, true) in cases.items():
        model = Formula(function, len(distributions)).fit()
        results = [sobol_indices(model, None, distributions, None, s) for s in range(n_seeds)]
        found = np.array([[r.overall.first_order, r.overall.total_order] for r in results])
        margins = [[r.overall.first_order_margin, r.overall.total_order_margin] for r in results]
        cover = (np.abs(found - true) <= margins).mean(axis=0)
        widest = np.mean(margins, axis=0).max()
        rows.append([name, f"{cover.mean():.1%}", f"{cover.min():.1%}", f"{widest:.3f}"])
    return table(["Function", "Cover", "Of the worst index", "Widest margin"], rows)


def measure_ranks(side, run_counts, n_designs, n_samples):
    coarse = {"shape": (side, side), "n_times": 2, **ONLY_TRAINING}
    box = make_circuit_board(train_parameters=1, **coarse)
    distributions = [
        stats.loguniform(low, high) if is_log else stats.uniform(low, high - low)
        for (low, high), is_log in zip(box.parameter_bounds, box.log_scale, strict=True)
    ]
    solved = {}

    def solve(points):
        if (key := points.tobytes()) not in solved:
            solved[key] = make_circuit_board(train_parameters=points, **coarse).y_train[1::2]
        return solved[key]

    def study(model, times, output):
        # One seed gives the solver and the models the same points, and so the same sampling error.
        return sobol_indices(model, times, distributions, output, 0, n_samples=n_samples).overall

    truths = {output: study(Formula(solve, 10).fit(), None, output) for output in (None, peak)}
    rows = []
    for count in run_counts:
        found = []
        for seed in range(n_designs):
            model = fit(make_circuit_board(train_parameters=count, random_state=seed, **coarse))
            for output, true in truths.items():
                own = study(model, 2.0, output)
                ranks, (best, worst) = stats.rankdata(-true.total_order), own.rank_range.T
                is_right = stats.rankdata(-own.total_order) == ranks
                error = np.abs(own.total_order - true.total_order)
                found.append(
                    [is_right, (best <= ranks) & (ranks <= worst), worst - best + 1, error]
                )
        right, within, width, _ = np.mean(found, axis=(0, 2))
        error = np.max(found, axis=2)[:, 3].mean()
        rows.append([count, f"{right:.0%}", f"{within:.1%}", f"{width:.1f}", f"{error:.3f}"])
    return table(["Runs", "Right", "In range", "Ranks in a range", "Worst index's error"], rows)


if __name__ == "__main__":
    parser = make_parser(__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    arguments = parser.parse_args()
    parts = {
        "cost": (measure_cost, (100, 60, [1, 10, 40], 2048), (8, 2, [], 256)),
        "cover": (measure_cover, (400,), (3,)),
        "ranks": (measure_ranks, (16, [20, 40, 100], 5, 1024), (8, [14], 1, 256)),
    }
    with warnings.catch_warnings(action="ignore"):
        chosen = [parts[name] for name in arguments.parts]
        tables = [measure(*(tiny if arguments.tiny else full)) for measure, full, tiny in chosen]
    report(arguments, "benchmark_sensitivity", *tables)
