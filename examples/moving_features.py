"""Where a feature moves with the parameters, compare autoencoders with blending whole fields.

Each case has 5 or 6 runs for each parameter. Whole fields get a spline in time, and the best
interpolation method on the validation runs. Errors are mean total errors on the test runs.
"""

import matplotlib.pyplot as plt
from sklearn.base import clone

from sklrom import HODMDRegressor, ParametricInterpolator
from sklrom.datasets import make_transport
from sklrom.metrics import relative_error
from support import moving
from support.script import make_parser, make_rom, report, save, table

CASES = {
    "transport": (make_transport, 2),
    "step": (moving.make_step, 2),
    "oscillation": (moving.make_oscillation, 3),
    "blob": (moving.make_blob, 3),
}


def whole_fields(data):
    """Interpolate the snapshots themselves. Inside the window, HODMD is a spline through them."""
    base = ParametricInterpolator(HODMDRegressor(1, True, rank=1), align="none")
    models = [
        clone(base).set_params(method=method).fit(data.X_train, data.y_train)
        for method in ("linear", "auto")
    ]
    return min(models, key=lambda model: relative_error(data.y_val, model.predict(data.X_val)))


def compare(name, arguments):
    """Give a case's row of the table, and draw its last test snapshot."""
    make, n_latent = CASES[name]
    data = make()
    models = {
        "whole fields": whole_fields(data),
        "smoothness=0": make_rom("cae", n_latent, arguments, smoothness=0),
        "defaults": make_rom("cae", n_latent, arguments),
    }
    errors = []
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.2), sharey=True, layout="constrained")
    for ax, (label, model) in zip(axes, models.items(), strict=True):
        if label != "whole fields":
            model.fit(data.X_train, data.y_train)
        predicted = model.predict(data.X_test)
        errors.append(relative_error(data.y_test, predicted))
        if predicted.ndim == 2:
            ax.plot(moving.LINE, data.y_test[-1], "k", label="truth")
            ax.plot(moving.LINE, predicted[-1], "C1--", label="prediction")
            axes[0].legend()
        else:
            ax.imshow(predicted[-1, 0], origin="lower", vmin=0, vmax=1)
            ax.contour(data.y_test[-1, 0], [0.5], colors="w")
        ax.set_title(f"{label}: mean error {errors[-1]:.1e}")
    save(arguments, f"moving_{name}", figure)
    return [name, n_latent, *errors, f"{errors[0] / errors[2]:.1f}"]


if __name__ == "__main__":
    parser = make_parser(__doc__)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    arguments = parser.parse_args()
    header = ["Case", "Latent", "Whole fields", "CAE, smoothness=0", "CAE", "Times better"]
    rows = [compare(name, arguments) for name in arguments.cases]
    report(arguments, "moving_features", table(header, rows))
