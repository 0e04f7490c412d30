"""Three scattered parameters in different units: a plume that drifts, spreads and decays.

The runs are points of a Sobol sequence. Errors are mean total errors at 20 unseen points.
"""

import numpy as np
from scipy.stats import qmc

import sklrom
from sklrom import HODMDRegressor, ParametricInterpolator, PODTransformer, ROMPipeline
from sklrom.metrics import relative_error
from support.script import make_parser, report, table

PLACES = np.linspace(0, 100, 200)  # m
TIMES = np.linspace(0, 600, 41)  # s
LOWEST, HIGHEST = [0.04, 0.05, 1e-4], [0.08, 0.3, 3e-3]  # m/s, m²/s, 1/s
KERNELS = ["linear", "thin_plate_spline", "cubic", "quintic", "multiquadric", "gaussian"]


def solve(speed, diffusivity, decay):
    """The exact solution of advection, diffusion and decay from a Gaussian start."""
    t = TIMES[:, None]
    variance = 6.0**2 + 2 * diffusivity * t
    return np.exp(-decay * t - (PLACES - 20 - speed * t) ** 2 / (2 * variance)) / variance**0.5


def main(arguments):
    """Compare the methods of interpolation."""
    points = qmc.scale(qmc.Sobol(3, seed=0).random(16 if arguments.tiny else 64), LOWEST, HIGHEST)
    X, y = sklrom.stack_trajectories(TIMES, points, [solve(*point) for point in points])
    unseen = qmc.scale(np.random.default_rng(0).uniform(0.1, 0.9, (20, 3)), LOWEST, HIGHEST)
    queries, truth = (
        sklrom.make_queries(TIMES, unseen),
        np.vstack([solve(*point) for point in unseen]),
    )

    settings = [{"method": method} for method in ("auto", "gp", "linear")]
    settings += [{"method": "rbf", "kernel": kernel} for kernel in KERNELS]
    rows = []
    for options in settings:
        steps = [("pod", PODTransformer(20)), ("hodmd", HODMDRegressor(2))]
        rom = ROMPipeline([*steps, ("interp", ParametricInterpolator(**options))]).fit(X, y)
        scale = "log" if rom["interp"].log_scale_.any() else "linear"
        error = relative_error(truth, rom.predict(queries))
        rows.append([options["method"], rom["interp"].kernel_ or "-", scale, error])
    report(arguments, "three_parameters", table(["Method", "Kernel", "Scale", "Error"], rows))


if __name__ == "__main__":
    main(make_parser(__doc__).parse_args())
