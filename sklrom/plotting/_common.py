"""What the displays share: their axes, and the parts of the models that they show."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sklrom._core.coordinates import Array, check_coordinates, describe
from sklrom._core.grouping import whole_runs
from sklrom._core.optional import require
from sklrom.pipeline import ROMPipeline
from sklrom.pipeline._fitted import FittedModel

_TEX_ESCAPES = str.maketrans(
    {sign: f"\\{sign}" for sign in "#$%&_{}"}
    | {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}", "μ": r"$\mu$"}
)


def make_axes(
    ax: Any, count: int = 1, size: tuple[float, float] = (6.4, 4.0), stacked: bool = False
) -> Any:
    """Give `count` axes as an array: the user's, or those of a new figure, `size` each."""
    if ax is None:
        whole = (size[0], 1 + count * size[1]) if stacked else (count * size[0], size[1])
        figure = require("matplotlib.pyplot", "plot").figure(figsize=whole, layout="constrained")
        shape = (count, 1) if stacked else (1, count)
        return figure.subplots(*shape, sharex=stacked, squeeze=False).ravel()
    axes = np.array(ax, dtype=object).ravel()
    if len(axes) != count:
        raise ValueError(f"ax holds {len(axes)} axes, but this display draws on {count}.")
    return axes


def limits_of(*arrays: Array) -> tuple[float, float]:
    """The least and the greatest value, moved apart if they are equal."""
    low, high = min(map(np.nanmin, arrays)), max(map(np.nanmax, arrays))
    return (low, high) if low < high else (low - 0.5, high + 0.5)


def with_margins(low: float, high: float) -> tuple[float, float]:
    """Widen the limits of a line, as Matplotlib does by default."""
    return low - 0.05 * (high - low), high + 0.05 * (high - low)


def fitted_pipeline(estimator: Any) -> ROMPipeline:
    """The pipeline itself, or the best one of a search, for displays that look inside it."""
    rom = FittedModel.of(estimator).model
    if not isinstance(rom, ROMPipeline):
        raise TypeError(
            f"estimator is a {type(rom).__name__}, which has no latent space to show. Pass a "
            "fitted ROMPipeline."
        )
    return rom


def points_to_ask(estimator: Any, mesh: Any) -> Any:
    """Give `mesh` for a neural field that has no points of its own, and otherwise None."""
    field = FittedModel.of(estimator).field
    if field is None or field.own_inputs is not None:
        return None
    if mesh is None:
        raise ValueError("Each run of this neural field had its own points. Pass some as mesh=.")
    return mesh


def mark_forecast(ax: Any, times: Array, window: tuple[float, float] | None) -> list[Any]:
    """Shade the times outside the training window, and give the patches."""
    if window is None:
        return []
    spans = [(times.min(), min(window[0], times.max())), (max(window[1], times.min()), times.max())]
    return [
        ax.axvspan(*span, color="0.9", zorder=0, label=None if index else "forecast")
        for index, span in enumerate(span for span in spans if span[0] < span[1])
    ]


def one_run(X: Any) -> tuple[Array, NDArray[np.intp]]:
    """Give `X` as an array, and its rows in order of time. It must hold a single run."""
    coordinates = check_coordinates(X)
    parameters, runs = whole_runs(coordinates)
    if len(runs) > 1:
        raise ValueError(
            f"X holds {len(runs)} runs, but this display shows one. Pass the rows of X and y that "
            f"share their parameters, such as {describe(parameters[0])}."
        )
    return coordinates, runs[0]


def like(X: Any, rows: Array) -> Any:
    """Give `rows` the column names of `X`, if it has any."""
    return type(X)(dict(zip(X.columns, rows.T, strict=True))) if hasattr(X, "columns") else rows


def as_text(text: Any) -> str:
    """Escape text that holds a user's names, so that Matplotlib takes none of it for a formula."""
    settings = require("matplotlib", "plot").rcParams
    if settings["text.usetex"]:
        return str(text).translate(_TEX_ESCAPES)
    return str(text).replace("$", r"\$") if settings["text.parse_math"] else str(text)


def add_heading(figure: Any, text: str) -> Any:
    """Give a figure a title. It is wrapped unless it may be a formula, which that would cut."""
    return figure.suptitle(text, wrap="$" not in text.replace(r"\$", ""))


def add_legend(ax: Any, artists: list[Any], names: list[str], **options: Any) -> None:
    """Give `artists` a legend of users' names. Matplotlib would drop any that begins with _."""
    legend = ax.legend(artists, ["name"] * len(artists), **options)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(as_text(name))


def label(names: Any, row: Array) -> str:
    """Write the time and parameters of one row."""
    n_parameters = len(row) - 1
    unnamed = ["μ"] if n_parameters == 1 else [f"μ{index + 1}" for index in range(n_parameters)]
    names = ["t", *unnamed] if names is None else names
    return as_text(", ".join(f"{a} = {b:.5g}" for a, b in zip(names, row, strict=True)))
