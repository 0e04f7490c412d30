"""The Reynolds number of a wake, and so its whole field, from three noisy sensors.

With --coverage, the script instead counts how often the 95% interval holds the true parameters,
on several problems. Readings always come from the solver, at parameters that the model never saw.
"""

import itertools
import time
import warnings

import matplotlib.pyplot as plt
import numpy as np
from sklearn.utils import Bunch

import sklrom
from sklrom import ParametricInterpolator, PODTransformer, ROMPipeline, datasets, make_queries
from sklrom.calibration import calibrate, place_sensors
from sklrom.metrics import relative_error
from support import clocks, driven, source
from support.script import make_parser, report, save, table

NOISES = (0.05, 0.001)
# The last has known inputs.
CASES = ("wake", "bar", "burgers", "autoencoder", "transport", "source", "fin")
CASES += ("nerve", "brusselator", "reactor")


def fit(reducer, data, arguments):
    """Fit a pipeline with default settings."""
    steps = [("reduce", reducer), ("interp", ParametricInterpolator())]
    return ROMPipeline(steps, memory=arguments.cache).fit(data.X_train, data.y_train)


def unseen_runs(data):
    """Give the parameters, times and flat snapshots of each test run."""
    X, y = data.X_test, data.y_test.reshape(len(data.y_test), -1)
    points, run = np.unique(X[:, 1:], axis=0, return_inverse=True)
    return [(at, X[run.ravel() == i, 0], y[run.ravel() == i]) for i, at in enumerate(points)]


def draw(rom, data, cells, run, observed, found):
    """Draw the field that the sensors gave beside the true one, and what the first read."""
    (truth,), times, fields = run
    reynolds, reach = found.parameters[0], 1.96 * found.covariance[0, 0] ** 0.5
    shape, (y, x) = data.y_train.shape[1:], (data.grid[0] - 2, data.grid[1] - 1)
    fine = np.linspace(0, times[-1], 2000)
    predicted = rom.predict(make_queries(fine, [reynolds])).reshape(len(fine), -1)
    layout = [["true", "found"], ["sensor", "sensor"]]
    figure, axes = plt.subplot_mosaic(
        layout, figsize=(11, 4.8), height_ratios=[3, 2], layout="constrained"
    )
    titles = f"solver, Re = {truth:g}", f"from the sensors, Re = {reynolds:.2f} ± {reach:.2f}"
    channels, rows, columns = np.unravel_index(cells, shape)
    for name, title, field in zip(("true", "found"), titles, (fields, predicted), strict=True):
        ax, (u, v) = axes[name], field[-1].reshape(shape)
        vorticity = np.gradient(v, x, axis=1) - np.gradient(u, y, axis=0)
        image = ax.pcolormesh(x, y, vorticity, cmap="RdBu_r", vmin=-2, vmax=2, shading="gouraud")
        ax.add_patch(plt.Circle((0, 0), 0.5, color="0.3"))
        ax.set(title=f"{title}, t = {times[-1]:.0f}", xlabel="x / D", aspect="equal")
        ax.plot(x[columns], y[rows], "o", color="black", markerfacecolor="white", markersize=13)
        for number, at in enumerate(zip(x[columns], y[rows], strict=True), 1):
            ax.annotate(number, at, ha="center", va="center_baseline")
    axes["true"].set_ylabel("y / D")
    figure.colorbar(image, ax=axes["found"], label="vorticity", shrink=0.8)
    ax = axes["sensor"]
    ax.plot(fine, predicted[:, cells[0]], color="0.6", linewidth=0.9, label="fit")
    ax.plot(times, observed[:, 0], ".", color="black", label="readings")
    ax.set(xlabel="t", ylabel=f"{data.channel_names[channels[0]]} at sensor 1")
    ax.legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=2, frameon=False)
    return figure


def find_the_wake(arguments):
    """Give a table of the errors at each unseen Reynolds number, and draw one trial."""
    data, generator = clocks.make_wake(arguments.tiny), np.random.default_rng(arguments.seed)
    rom, runs, rows = fit(PODTransformer(60), data, arguments), unseen_runs(data), []
    cells = place_sensors(rom, 3)
    for run in runs:
        truth, times, fields = run
        noise, trials = 0.05 * np.sqrt(np.square(fields[:, cells]).mean(axis=0)), []
        for _ in range(2 if arguments.tiny else 25):
            observed, start = generator.normal(fields[:, cells], noise), time.process_time()
            found = calibrate(rom, times, observed, cells)
            seconds = time.process_time() - start
            predicted = rom.predict(make_queries(times, [found.parameters]))
            error = relative_error(fields, predicted.reshape(fields.shape))
            trials.append([abs(found.parameters[0] / truth[0] - 1), error, seconds])
        if run is runs[len(runs) // 2]:
            save(arguments, "calibration", draw(rom, data, cells, run, observed, found))
        errors, of_field, seconds = np.transpose(trials)
        worst = errors.max(), of_field.max(), f"{seconds.max():.2f}"
        rows.append([f"{truth[0]:g}", np.median(errors), *worst])
    return table(["Re", "Median error", "Worst error", "Worst field", "Most seconds"], rows)


def on_a_grid(solve, axes, generator, n_unseen=50):
    """Runs on a grid to train on, and random ones to test. `solve` takes many at once."""
    data, ends = Bunch(), np.array([(axis[0], axis[-1]) for axis in axes]).T
    unseen = generator.uniform(*ends, (n_unseen, len(axes)))
    for name, points in (("train", np.array(list(itertools.product(*axes)))), ("test", unseen)):
        times, fields = solve(points)
        data[f"X_{name}"], data[f"y_{name}"] = sklrom.stack_trajectories(times, points, fields)
    return data


def solver_of(make, **options):
    """Use a data set's maker as a solver of whole runs."""

    def solve(points):
        data = make(train_parameters=points[:, 0], val_parameters=[], test_parameters=[], **options)
        X = data.X_train
        return np.unique(X[:, 0]), [data.y_train[X[:, 1] == value] for value in points[:, 0]]

    return solve


def cooling_fin(points):
    """The steady temperature along a fin, given its losses at the sides and at the tip."""
    (sides, tip), x = points.T[:, :, None, None], np.linspace(1, 0, 100)
    profile = np.cosh(sides * x) + tip / sides * np.sinh(sides * x)
    return [0.0], profile / profile[..., :1]


def make_case(name, generator):
    """Give the data of a problem, and its reducer."""
    span = np.linspace
    if name == "wake":
        unseen = {"val_parameters": [], "test_parameters": generator.uniform(60, 160, 12)}
        return datasets.make_cylinder_wake(**unseen, n_jobs=1, verbose=False), PODTransformer(60)
    if name in ("bar", "nerve"):
        solve, times, train, rank = {
            "bar": (clocks.loaded_bar, span(0, 60, 601), span(0.1, 0.6, 6), 8),
            "nerve": (clocks.fitzhugh_nagumo, span(0, 12, 601), span(0.05, 0.08, 6), 40),
        }[name]
        unseen = generator.uniform(train[0], train[-1], 50 if name == "bar" else 12)
        return clocks.sample(solve, times, 400, train, unseen), PODTransformer(rank)
    if name == "brusselator":
        return clocks.make_brusselator(), PODTransformer(20)
    if name == "autoencoder":
        solve = solver_of(datasets.make_burgers, n_points=64, n_times=41)
        net = sklrom.DenseAETransformer(3, max_epochs=150, random_state=0)
        return on_a_grid(solve, [span(100, 800, 6)], generator), net
    solve, axes, rank = {
        "burgers": (solver_of(datasets.make_burgers), [span(100, 800, 6)], 15),
        "transport": (solver_of(datasets.make_transport, n_points=128), [span(0, 1, 6)], 30),
        "source": (
            lambda points: source.solve(points, 100, 128),
            [span(4.25, 5.5, 4), span(0.015, 0.03, 4)],
            30,
        ),
        "fin": (cooling_fin, [span(1, 6, 4), span(0.5, 5, 4)], 5),
    }[name]
    return on_a_grid(solve, axes, generator), PODTransformer(rank)


def make_driven_case(generator):
    """Give a model of the reactor, unseen runs, and what is known of each: its inputs."""
    data = driven.make_reactor()
    known = data.parameters[:10], data.fields[:10], data.inputs[:10]
    steps = [("pod", PODTransformer(data.rank)), ("operator", sklrom.OperatorRegressor(2))]
    rom = ROMPipeline(steps).fit(*sklrom.stack_trajectories(data.times, *known))
    unseen = driven.solve_reactors(data.times, generator.uniform(0.02, 0.06, 25), generator)
    runs = [
        (at[None], data.times, y) for at, y in zip(unseen.parameters, unseen.fields, strict=True)
    ]
    return rom, runs, [{"inputs": own, "input_times": data.times} for own in unseen.inputs]


def try_many(rom, runs, givens, share, count, generator):
    """Give the coverage, the median error in standard deviations, and the share that warned.

    A trial has 3 sensors and 20 or 60 random times, or 6 sensors if it is steady. Every second
    has the best sensors, and the others random ones that respond. Every third is not told `noise`.
    `givens` holds further arguments for each run.
    """
    n_sensors = 3 if len(runs[0][1]) > 1 else 6
    best, scores, n_warned = place_sensors(rom, n_sensors, **givens[0]), [], 0
    inputs = [givens[0]["inputs"]] if givens[0] else None
    fields = [rom.predict(make_queries(runs[0][1], [at], inputs)) for at, *_ in runs]
    spread = np.ptp(fields, axis=0)
    spread = spread.max(axis=0).ravel()
    live = np.flatnonzero(spread > 0.1 * spread.max())
    for trial in range(count):
        (truth, times, fields), given = (own[trial // 2 % len(runs)] for own in (runs, givens))
        cells = generator.choice(live, n_sensors, replace=False) if trial % 2 else best
        rows = generator.permutation(len(times))[: generator.choice([20, 60])]
        clean = fields[np.ix_(rows, cells)]
        noise = share * np.sqrt(np.square(clean).mean())
        observed, told = generator.normal(clean, noise), noise if trial % 3 else None
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = calibrate(rom, times[rows], observed, cells, noise=told, **given)
        n_warned += any(issubclass(w.category, sklrom.AccuracyWarning) for w in caught)
        scores.append(np.abs(found.parameters - truth) / np.sqrt(np.diag(found.covariance)))
    covered = np.mean(np.less(scores, 1.96))
    return f"{covered:.0%}", f"{np.median(scores):.2f}", f"{n_warned / count:.0%}"


def measure_coverage(arguments):
    """Give a table with a row for each problem and level of noise."""
    rows = []
    for name in arguments.coverage or CASES:
        generator = np.random.default_rng([arguments.seed, CASES.index(name)])
        if name == "reactor":
            rom, runs, givens = make_driven_case(generator)
        else:
            data, reducer = make_case(name, generator)
            rom, runs = fit(reducer, data, arguments), unseen_runs(data)
            givens = [{}] * len(runs)
        # A trial of the Brusselator takes seconds, and it has only five unseen runs.
        count = 6 if arguments.tiny else 30 if name == "brusselator" else 100
        for share in NOISES:
            results = try_many(rom, runs, givens, share, count, generator)
            rows.append([name, f"{share:.1%}", *results])
    return table(["Case", "Noise", "Covered", "Median score", "Warned"], rows)


if __name__ == "__main__":
    parser = make_parser(__doc__)
    parser.add_argument("--coverage", nargs="*", choices=CASES, help="these cases, or all")
    parser.add_argument("--seed", type=int, default=0, help="of the trials and the unseen runs")
    arguments = parser.parse_args()
    if arguments.coverage is None:
        report(arguments, "calibration", find_the_wake(arguments))
    else:
        report(arguments, "calibration_coverage", measure_coverage(arguments))
