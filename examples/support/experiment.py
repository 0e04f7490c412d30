"""One of the paper's experiments: a search on the validation split, then tables and figures."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, PredefinedSplit

from sklrom import HODMDRegressor, ParametricInterpolator
from sklrom.metrics import error_breakdown
from support import experiment_figures as figures
from support.cases import CASES
from support.script import make_parser, make_rom, report, table, training_seconds

PAPER_HODMD = HODMDRegressor(correction=False, amplitudes="first", growth="free")
PAPER_INTERPOLATOR = ParametricInterpolator(method="linear", align="none")


class Experiment(NamedTuple):
    """What tells the three experiments apart."""

    name: str
    #: The grids of autoencoders in the default search, and the latent sizes in the paper's.
    nets: list[dict[str, list]]
    paper_latent_sizes: list[int]
    delays: list[int]
    #: The paper's errors by (time, parameter), and which kind of error they are.
    quoted: dict[tuple[float, float], float]
    quoted_kind: str
    #: The channel to draw, and functions that give an energy of each snapshot.
    channel: int
    energies: dict[str, Callable]


def make_grid(experiment, arguments):
    """Our HODMD and interpolation, and the paper's, each on the same autoencoders."""
    nets, delays = experiment.nets, experiment.delays
    if arguments.paper_grid:
        sizes, decays = experiment.paper_latent_sizes, [1e-8, 1e-9, 1e-10, 1e-11]
        nets = [
            {"recipe": ["paper"], "n_latent": sizes, "depth": [4, 5, 6], "weight_decay": decays}
        ]
    if arguments.tiny:
        few = {key: values[:2] for key, values in nets[0].items()}
        nets, delays = [{**few, "n_latent": [CASES[experiment.name].n_latent]}], [2, 4]
    methods = [
        {"hodmd__n_delay": ["auto", *delays]},
        {"hodmd__n_delay": delays, "hodmd": [PAPER_HODMD], "interp": [PAPER_INTERPOLATOR]},
    ]
    return [
        {**{f"cae__{key}": values for key, values in net.items()}, **method}
        for net in nets
        for method in methods
    ]


def three_scores(rom, X, y):
    """A scorer of all three errors."""
    return {name: -error for name, error in error_breakdown(rom, X, y).items()}


def search(rom, grid, data):
    """Give each candidate's settings and validation errors, the best first."""
    splits = [split for split in ("train", "val", "val_forecast") if f"X_{split}" in data]
    X, y = (np.concatenate([data[f"{array}_{split}"] for split in splits]) for array in "Xy")
    cv = PredefinedSplit(np.where(np.arange(len(X)) < len(data.X_train), -1, 0))
    results = (
        GridSearchCV(rom, grid, scoring=three_scores, cv=cv, refit=False).fit(X, y).cv_results_
    )
    return [
        {
            "params": results["params"][index],
            "is_paper": "hodmd" in results["params"][index],
            **{name: -results[f"mean_test_{name}"][index] for name in figures.ERRORS},
        }
        for index in np.argsort(results["rank_test_total"], kind="stable")
    ]


def errors_table(models, experiment, data):
    """Each model's errors on the test split, beside those that the paper quotes."""
    quoted = [np.isclose(data.X_test, point).all(axis=1) for point in experiment.quoted]
    points = [f"t = {t:g}, μ = {mu:g}" for t, mu in experiment.quoted]
    inside = data.X_test[:, 0] <= data.X_train[:, 0].max()
    rows = []
    for name, rom in models.items():
        errors = error_breakdown(rom, data.X_test, data.y_test, per_row=True)
        net = rom[-3]
        rows.append(
            [
                name,
                net.n_latent_,
                rom["hodmd"].n_delay,
                f"{len(net.history_)} epochs, {training_seconds(net):.0f} s",
            ]
            + [errors[kind][inside].mean() for kind in figures.ERRORS]
            + [errors.total[row][0] if row.any() else "-" for row in quoted]
        )
    figures_quoted = [f"{error:.3e}" for error in experiment.quoted.values()]
    rows.append([f"the paper ({experiment.quoted_kind} error)", *["-"] * 6, *figures_quoted])
    return table(["Model", "Latent", "Delays", "Training", *figures.ERRORS, *points], rows)


def main(experiment, description):
    """Run an experiment from the command line."""
    parser = make_parser(description)
    parser.add_argument(
        "--paper-grid", action="store_true", help="the paper's recipe and whole grid: days of work"
    )
    parser.add_argument("--seeds", type=int, default=1, help="how many seeds to try defaults with")
    arguments = parser.parse_args()
    case = CASES[experiment.name]
    data = case.make(**case.options(arguments.tiny))
    rom = make_rom("cae", case.n_latent, arguments)
    trials = search(rom, make_grid(experiment, arguments), data)

    def best(is_paper, n_latent=None):
        return next(
            clone(rom).set_params(**clone(trial["params"], safe=False))
            for trial in trials
            if trial["is_paper"] == is_paper
            and n_latent in (None, trial["params"]["cae__n_latent"])
        )

    models = {
        f"CAE, defaults, seed {seed}": make_rom("cae", case.n_latent, arguments, random_state=seed)
        for seed in range(arguments.seeds)
    }
    models["CAE, searched"] = ours = best(False, case.n_latent)
    models["CAE, the paper's HODMD, searched"] = papers = best(True, case.n_latent)
    models["CAE, searched at any latent size"] = best(False)
    if case.has_solver:
        models["POD and dense, defaults"] = make_rom("dense", case.n_latent, arguments)
    for model in models.values():
        model.fit(data.X_train, data.y_train)

    # The whole run at a test parameter, to draw; nothing is chosen on it.
    whole = case.one_run(data.X_test[0, 1], arguments.tiny)
    late = data.X_test[:, 0] > data.X_train[:, 0].max()
    run = [np.concatenate([whole[f"{a}_train"], data[f"{a}_test"][late]]) for a in "Xy"]
    figures.draw(arguments, experiment, data, run, trials, {"ours": ours, "the paper's": papers})
    report(
        arguments,
        experiment.name,
        f"# {case.title}",
        "Mean errors of the test rows inside the training window, then total errors at points.",
        errors_table(models, experiment, data),
    )
