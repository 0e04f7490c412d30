"""Sobol' indices, as bars and as maps."""

import math
from typing import Any, Self

import numpy as np

from sklrom._core.checks import check_option
from sklrom._core.optional import require
from sklrom.inspection import sobol_indices
from sklrom.plotting._common import add_legend, as_text, make_axes, points_to_ask
from sklrom.plotting._layout import Layout, View, check_index

# Maps come in rows of three, and by default in at most two rows.
_N_COLUMNS, _MOST_MAPS = 3, 6
_BAR_HEIGHT = 0.38


class SensitivityDisplay:
    """Sobol' indices: bars for the whole field or an output, or a map for each parameter.

    A bar has its confidence interval. Beside it stand the ranks that the model's own error allows,
    if there are several. A map is blank where the field does not vary.

    Parameters
    ----------
    indices : Bunch
        What :func:`sklrom.inspection.sobol_indices` gives.
    grid, triangulation, mesh, plane : optional
        Where the cells of the maps lie, as in :meth:`FieldDisplay.from_estimator`.

    Attributes
    ----------
    bars_ : dict of matplotlib BarContainer
        Those of "total" and "first" order, if bars were drawn.
    maps_ : dict of matplotlib artists
        Each parameter's colours or line by its name, if maps were drawn.
    axes_ : ndarray of matplotlib Axes
    ax_ : matplotlib Axes
        The first of them.
    figure_ : matplotlib Figure
    """

    def __init__(
        self,
        indices: Any,
        *,
        grid: Any = None,
        triangulation: Any = None,
        mesh: Any = None,
        plane: Any = None,
    ) -> None:
        self.indices = indices
        self.grid, self.triangulation, self.mesh, self.plane = grid, triangulation, mesh, plane

    def plot(
        self,
        ax: Any = None,
        *,
        kind: str = "bars",
        time: float | None = None,
        parameters: Any = None,
        order: str = "total",
        channel: int = 0,
    ) -> Self:
        """Draw on new axes, or on `ax`.

        Parameters
        ----------
        ax : matplotlib Axes, or one for each map on a plane, optional
        kind : {"bars", "maps"}, default="bars"
        time : float, optional
            One of the times of the indices. By default bars are over all, and maps at the last.
        parameters : sequence of names or positions, optional
            By default in order of importance: all for bars, and the first six for maps.
        order : {"total", "first"}, default="total"
            Which index the maps show.
        channel : int, default=0
            Which channel the maps show.
        """
        kind = check_option("kind", kind, ["bars", "maps"])
        order = check_option("order", order, ["total", "first"])
        if "overall" not in getattr(self.indices, "keys", list)():
            raise TypeError(
                f"indices is a {type(self.indices).__name__} without Sobol' indices. Pass what "
                "sobol_indices gives, or call from_estimator with a model."
            )
        self.bars_: dict[str, Any] = {}
        self.maps_: dict[str, Any] = {}
        place = self._place_of(time)
        if kind == "bars":
            self._draw_bars(ax, place, parameters)
        else:
            self._draw_maps(ax, -1 if place is None else place, parameters, order, channel)
        self.ax_, self.figure_ = self.axes_[0], self.axes_[0].figure
        return self

    def _place_of(self, time: Any) -> int | None:
        if time is None:
            return None
        times = self.indices.times
        # The times are written with six digits, so those must do.
        if not np.isclose(times, time, rtol=1e-5, atol=1e-9 * np.ptp(times)).any():
            listed = ", ".join(f"{one:.6g}" for one in times)
            raise ValueError(f"time={time!r} is not valid: set it to one of {listed}.")
        return int(np.abs(times - time).argmin())

    def _chosen(self, parameters: Any, importance: Any, most: int | None = None) -> list[int]:
        names = self.indices.parameter_names
        if parameters is None:
            return np.argsort(-importance, kind="stable")[:most].tolist()
        given = [*parameters] if np.ndim(parameters) else [parameters]
        if not given or any(isinstance(one, str) and one not in names for one in given):
            raise ValueError(f"parameters={parameters!r} is not valid: list some of {names}.")
        places = [names.index(one) if isinstance(one, str) else one for one in given]
        return [check_index("An entry of parameters", one, len(names)) for one in places]

    def _when(self, place: int | None) -> str:
        times = self.indices.times
        if place is None and len(times) > 1:
            return f"over t = {times.min():.5g} to {times.max():.5g}"
        return f"at t = {times[place or 0]:.5g}" if times.any() else ""

    def _draw_bars(self, ax: Any, place: int | None, parameters: Any) -> None:
        found = self.indices.overall if place is None else self.indices.by_time
        when = () if place is None else (place,)
        chosen = self._chosen(parameters, found.total_order[:, *when])
        self.axes_ = make_axes(ax, size=(6.4, 1.5 + 0.36 * len(chosen)))
        ax, rows = self.axes_[0], np.arange(len(chosen))
        for shift, order in ((-0.5, "total"), (0.5, "first")):
            self.bars_[order] = ax.barh(
                rows + shift * _BAR_HEIGHT,
                found[f"{order}_order"][chosen, *when],
                _BAR_HEIGHT,
                xerr=found[f"{order}_order_margin"][chosen, *when],
                error_kw={"elinewidth": 1},
                label=f"{order} order",
            )
        ax.set_yticks(rows, [as_text(self.indices.parameter_names[one]) for one in chosen])
        ax.set(xlim=(0, None), ylim=(len(chosen) - 0.4, -0.6))
        ax.set_xlabel(f"share of the variance {self._when(place)}".strip())
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
        ranks = [] if found.rank_range is None else found.rank_range[chosen, *when]
        if any(best < worst for best, worst in ranks):
            side = ax.secondary_yaxis("right")
            side.set_ticks(rows, [f"{a} to {b}" if a < b else f"{a}" for a, b in ranks])
            side.set_ylabel("rank, given the model's error")
            side.tick_params(length=0)

    def _draw_maps(self, ax: Any, place: int, parameters: Any, order: str, channel: int) -> None:
        found, names = self.indices, self.indices.parameter_names
        if found.std.ndim == 1:
            raise ValueError(
                "kind='maps' needs a field, but these indices are of one number. Draw bars, or "
                "leave out output."
            )
        chosen = self._chosen(parameters, found.by_time.total_order[:, place], _MOST_MAPS)
        fields = np.where(found.std[place] > 0, found[f"{order}_order"][chosen, place], np.nan)
        view = View(self.grid, self.triangulation, self.mesh, self.plane)
        layout, quantity = Layout.of_snapshots(fields, channel, view), f"{order}-order index"
        shown = {names[one]: field for one, field in zip(chosen, layout.fields, strict=True)}
        title = f"{quantity} {self._when(place)}".strip()
        if layout.is_line:
            self.axes_ = make_axes(ax)
            for name, field in shown.items():
                (self.maps_[name],) = self.axes_[0].plot(*layout.coordinates, field)
            add_legend(self.axes_[0], [*self.maps_.values()], [*shown])
            self.axes_[0].set_ylim(-0.05, 1.05)
            layout.label(self.axes_, title)
            return
        self.axes_ = _grid_of_axes(layout, len(shown)) if ax is None else make_axes(ax, len(shown))
        for own, (name, field) in zip(self.axes_, shown.items(), strict=True):
            self.maps_[name] = artist = layout.colour(own, field, "viridis", (0, 1))
            own.set(title=as_text(name), aspect="equal" if layout.shape else "auto")
        for start in range(0, len(shown), _N_COLUMNS):
            layout.label(self.axes_[start : start + _N_COLUMNS])
        self.axes_[0].figure.colorbar(artist, ax=list(self.axes_), label=title, shrink=0.9)

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        times: Any,
        distributions: Any = None,
        output: Any = None,
        random_state: Any = None,
        *,
        n_samples: int = 2048,
        grid: Any = None,
        triangulation: Any = None,
        mesh: Any = None,
        plane: Any = None,
        ax: Any = None,
        **options: Any,
    ) -> Self:
        """Compute the indices, and draw them.

        Parameters
        ----------
        estimator, times, distributions, output, random_state, n_samples
            As in :func:`sklrom.inspection.sobol_indices`.
        grid, triangulation, mesh, plane : optional
            As in :meth:`FieldDisplay.from_estimator`. A neural field whose runs had their own
            meshes predicts on `mesh`.
        ax, **options
            The arguments of :meth:`plot`, such as ``kind="maps"``.
        """
        require("matplotlib", "plot")  # Before the work, which may be long.
        study = (estimator, times, distributions, output, random_state)
        indices = sobol_indices(*study, n_samples=n_samples, points=points_to_ask(estimator, mesh))
        display = cls(indices, grid=grid, triangulation=triangulation, mesh=mesh, plane=plane)
        return display.plot(ax, **options)


def _grid_of_axes(layout: Layout, count: int) -> Any:
    n_rows, n_columns = math.ceil(count / _N_COLUMNS), min(count, _N_COLUMNS)
    # In inches: each map with its title and labels, and the colour bar.
    size = (1.2 + 2.9 * n_columns, n_rows * (0.9 + layout.height(2.4)))
    figure = require("matplotlib.pyplot", "plot").figure(figsize=size, layout="constrained")
    return np.array([figure.add_subplot(n_rows, n_columns, 1 + one) for one in range(count)])
