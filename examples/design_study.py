"""A design study from start to end: the cheapest cooling that keeps a circuit board below a limit.

It samples the solver, fits a model, ranks the parameters, finds the best design, confirms that with
the solver, and exports the model. It needs the `plot` and `export` extras.
"""

import numpy as np
import onnxruntime
import pandas as pd
from scipy import optimize, stats

from sklrom import FieldScaler, ParametricInterpolator, PODTransformer, ROMPipeline, make_queries
from sklrom.datasets import make_circuit_board
from sklrom.export import to_onnx
from sklrom.inspection import propagate, sobol_indices
from sklrom.plotting import ExplorerDisplay, SensitivityDisplay
from support.script import make_parser, report, save, table

arguments = make_parser(__doc__).parse_args()
n_runs, side, n_times, n_samples = (24, 8, 2, 256) if arguments.tiny else (100, 32, 10, 2048)
settings = {"shape": (side, side), "n_times": n_times, "val_parameters": 0, "test_parameters": 0}

END, LIMIT = 2.0, 10.0  # The board is hottest at the end of a run.
# The designer pays for these, at made-up prices, and has no say in the other parameters.
PRICES = {"board_conductivity": 60, "spreader_conductivity": 1, "cooling": 2, "air_speed": 1}
GIVEN = {"power_1": 7, "power_2": 3, "power_3": 0.6, "power_4": 5, "ambient": 0.25, "chip_4_x": 0.5}


def peak(y):
    """The highest temperature of each snapshot."""
    return y.max(axis=(1, 2, 3))


# 1. Sample: a Latin hypercube, even in the logarithm of parameters that span a decade.
runs = make_circuit_board(train_parameters=n_runs, **settings)
names = list(runs.parameter_names)
ranges = {
    name: stats.loguniform(low, high) if is_log else stats.uniform(low, high - low)
    for name, (low, high), is_log in zip(names, runs.parameter_bounds, runs.log_scale, strict=True)
}

# 2. Fit.
scaler = FieldScaler(bounds=(0, None))
rom = ROMPipeline(
    [("scale", scaler), ("pod", PODTransformer()), ("interp", ParametricInterpolator())]
)
rom.fit(pd.DataFrame(runs.X_train, columns=["time", *names]), runs.y_train)

# 3. Rank the parameters, for the peak temperature and for each cell.
of_peak = sobol_indices(rom, END, ranges, peak, random_state=0, n_samples=n_samples)
of_cells = sobol_indices(rom, END, ranges, random_state=0, n_samples=n_samples)
save(arguments, "sensitivity_bars", SensitivityDisplay(of_peak).plot().figure_)
maps = SensitivityDisplay(of_cells, grid=runs.grid).plot(kind="maps")
save(arguments, "sensitivity_maps", maps.figure_)
save(arguments, "explorer", ExplorerDisplay.from_estimator(rom, grid=runs.grid).figure_)


# 4. Find the cheapest design. Each variable is a share of its range, so that all have one scale.
def design(shares):
    chosen = {name: ranges[name].ppf(share) for name, share in zip(PRICES, shares, strict=True)}
    return pd.Series(GIVEN | chosen)[names]


def cost(shares):
    return design(shares)[list(PRICES)] @ pd.Series(PRICES)


def headroom(shares):
    """How far the top of the 95% band stays below the limit. An optimiser seeks out errors."""
    y, std = rom.predict(make_queries(END, [design(shares)]), return_std=True)
    return LIMIT - peak(y + 1.96 * std)[0]


found = optimize.minimize(
    cost,
    np.full(len(PRICES), 0.5),
    method="SLSQP",
    bounds=[(0, 1)] * len(PRICES),
    constraints={"type": "ineq", "fun": headroom},
    options={"eps": 1e-3, "ftol": 1e-3},
)
if not found.success:
    raise SystemExit(f"No design was found: {found.message}")
best = design(found.x)
query = make_queries(END, [best])

# 5. Confirm it with the solver, and see what a scatter of 5% in the chips' power would do.
solved = make_circuit_board(train_parameters=[best], **settings).y_train[-1:]
powers = {name: stats.norm(best[name], 0.05 * best[name]) for name in names if "power" in name}
spread = propagate(rom, END, dict(best) | powers, peak, random_state=0, n_samples=n_samples)

# 6. Export the model, and run it without sklrom.
path = arguments.output / "board.onnx"
to_onnx(rom, path)
(exported,) = onnxruntime.InferenceSession(path).run(["y"], {"X": query})

peaks = {
    "model": peak(rom.predict(query)),
    "solver": peak(solved),
    "exported model": peak(exported),
}
peaks |= {"95% quantile, with scatter": spread.quantiles[-1], "limit": [LIMIT]}
indices = of_peak.overall
ranking = [
    [
        names[i],
        f"{indices.total_order[i]:.3f} ± {indices.total_order_margin[i]:.3f}",
        "{} to {}".format(*indices.rank_range[i]),
        f"{best.iloc[i]:.3g}",
    ]
    for i in np.argsort(-indices.total_order)
]
report(
    arguments,
    "design_study",
    table(["Peak temperature of", "Value"], [[k, f"{v[0]:.3f}"] for k, v in peaks.items()]),
    table(["Parameter", "Total-order index of the peak", "Rank", "Best design"], ranking),
    f"The best design costs {found.fun:.2f}. The model is in {path}.",
)
