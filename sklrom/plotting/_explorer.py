"""A field and its error bar, with a slider for time and for each parameter."""

import contextlib
import textwrap
import warnings
from typing import Any, Self

import numpy as np

from sklrom._core.coordinates import Array
from sklrom._core.optional import require
from sklrom.inspection._model import ParametricModel, as_floats
from sklrom.plotting._common import as_text, limits_of, make_axes, points_to_ask, with_margins
from sklrom.plotting._layout import Layout, View
from sklrom.plotting._sliders import Range, ranges_of

# The predictions that set the field's scale, so that a field which grows is seen to grow.
_N_TYPICAL = 12
_BAND = 1.96
# In inches: the figure's width, and the heights of a slider and of the model's warning.
_WIDTH, _SLIDER_HEIGHT, _NOTE_HEIGHT = 8.4, 0.26, 0.5
_NOTE_CHARACTERS, _NOTE_LINES = 125, 3


class ExplorerDisplay:
    """A predicted field and its error bar, with a slider for time and for each parameter.

    The sliders work in a window, after ``plt.show()``, and in a notebook after
    ``%matplotlib widget``, which needs the ipympl package. The model's warnings are written on the
    figure. Where it refuses to predict, the field is blank.

    Parameters
    ----------
    estimator : fitted regressor of time and parameters, or a search over one
    times : (first, last), or float, optional
        The ends of the time's slider, or a time to hold. By default the training window.
    bounds : sequence or dict, optional
        For each parameter the ``(low, high)`` of its slider, a ``set`` of the values at which it
        stops, or a number to hold. A dict has some of them, by name or position. The default is
        the range of the runs.
    channel : int, default=0
    grid, triangulation, mesh, plane : optional
        As in :meth:`FieldDisplay.from_estimator`. A neural field whose runs had their own meshes
        predicts on `mesh`.

    Attributes
    ----------
    sliders_ : dict of matplotlib.widgets.Slider
        By the names of the columns of `X`, or "t", "μ1", "μ2" and so on; a lone parameter is "μ".
        Move one with ``set_val``.
    field_, std_ : ndarray
        The snapshot that is shown, and its error bar or None. Both are None after a refusal.
    note_ : matplotlib Text
        What the model says of this prediction.
    axes_ : ndarray of matplotlib Axes
        Those of the field and of its error bar.
    figure_ : matplotlib Figure
    """

    def __init__(
        self,
        estimator: Any,
        *,
        times: Any = None,
        bounds: Any = None,
        channel: int = 0,
        grid: Any = None,
        triangulation: Any = None,
        mesh: Any = None,
        plane: Any = None,
    ) -> None:
        self.estimator, self.times, self.bounds, self.channel = estimator, times, bounds, channel
        self.grid, self.triangulation, self.mesh, self.plane = grid, triangulation, mesh, plane

    def plot(self, ax: Any = None) -> Self:
        """Draw on a new figure, or on `ax`.

        That holds axes for the field, for its error bar if the model has one, and for each slider.
        """
        points = points_to_ask(self.estimator, self.mesh)
        self._model = ParametricModel(self.estimator, self.times is not None, points)
        self._ranges = ranges_of(self._model, self.times, self.bounds)
        free = [one for one in self._ranges if one.low < one.high]
        with warnings.catch_warnings(action="ignore"):
            layout, self._limits = self._predict(self._row({}))[2], self._usual_limits()
        count = len(layout.fields)
        axes = _new_axes(layout, count, free) if ax is None else make_axes(ax, count + len(free))
        self.axes_, self.figure_ = axes[:count], axes[0].figure
        self._draw_panels(layout)
        self.figure_.set_visible(False)  # Each new slider would draw the whole figure.
        self.sliders_ = {r.name: r.slider(own) for r, own in zip(free, axes[count:], strict=True)}
        for slider in self.sliders_.values():
            slider.drawon = False
            slider.on_changed(lambda value: self._update())
        self.note_ = self.figure_.text(0.01, 0.01, "", color="C3", fontsize="small", va="bottom")
        # Matplotlib holds its widgets only weakly, and the caller need not keep this display.
        self.figure_.canvas.mpl_connect("close_event", lambda event: self)
        self._update()
        self.figure_.set_visible(True)
        if ax is None:  # The layout is then fixed, so that nothing moves under the mouse.
            self.figure_.draw_without_rendering()
            self.figure_.set_layout_engine("none")
        return self

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None, **options: Any) -> Self:
        """Draw a model at its last time and middling parameters. `options` are as above."""
        return cls(estimator, **options).plot(ax)

    def _row(self, sliders: dict[str, Any]) -> Array:
        return np.array(
            [sliders[r.name].val if r.name in sliders else r.start for r in self._ranges]
        )

    def _layout(self, *snapshots: Any) -> Layout:
        values = np.concatenate([as_floats(part) for part in snapshots if part is not None])
        view = View(self.grid, self.triangulation, self.mesh, self.plane)
        return Layout.of_snapshots(values, self.channel, view)

    def _predict(self, row: Array) -> tuple[Any, Any, Layout]:
        y, std = self._model.predict_with_std(row[:1], row[None, 1:])
        return y[0], None if std is None else std[0], self._layout(y, std)

    def _usual_limits(self) -> Array:
        """Give the least and the greatest value of the field in some typical predictions."""
        shares = np.tile(np.linspace(0, 1, _N_TYPICAL), (len(self._ranges), 1))
        shares = np.random.default_rng(0).permuted(shares, axis=1)
        rows = np.transpose([one.at(own) for one, own in zip(self._ranges, shares, strict=True)])
        found = []
        for row in [self._row({}), *rows]:
            # The figure tells of a refusal if a slider goes there.
            with contextlib.suppress(ValueError, OverflowError):
                field = self._layout(self._model.predict(row[:1], row[None, 1:])).fields[0]
                found += [np.nanmin(field), np.nanmax(field)]
        return np.array(limits_of(np.array(found)))

    def _draw_panels(self, layout: Layout) -> None:
        self._artists, self._band = [], None
        styles = [
            ("prediction", "viridis", "C0"),
            ("error bar (standard deviation)", "magma", "C3"),
        ]
        for ax, field, (title, cmap, colour) in zip(
            self.axes_, layout.fields, styles, strict=False
        ):
            if layout.is_line:
                marker = "o" if len(field) == 1 else None
                self._artists += ax.plot(*layout.coordinates, field, colour, marker=marker)
                ax.set_title(title)
                ax.ticklabel_format(axis="y", scilimits=(-2, 4))
            else:
                self._artists.append(layout.panel(ax, title, field, cmap, (0, 1)))
            ax.locator_params(nbins=5)
        if layout.is_line and len(self.axes_) > 1:
            self.axes_[0].set_title(as_text("prediction and 95% band"))
        layout.label(self.axes_)

    def _update(self) -> None:
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                self.field_, self.std_, layout = self._predict(self._row(self.sliders_))
                notes = [str(one.message) for one in caught]
            except (ValueError, OverflowError) as error:
                self.field_, self.std_, layout, notes = None, None, None, [str(error)]
        note = textwrap.fill(
            " ".join(dict.fromkeys(notes)), _NOTE_CHARACTERS, max_lines=_NOTE_LINES
        )
        self.note_.set_text(as_text(note))
        if self._band is not None:
            self._band.remove()
            self._band = None
        for artist in self._artists:
            artist.set_visible(layout is not None)
        if layout is not None:
            self._show(layout)
        self.figure_.canvas.draw_idle()

    def _show(self, layout: Layout) -> None:
        field, *stds = layout.fields
        reach = _BAND * stds[0] if stds and layout.is_line else 0
        ends = field - reach, field + reach
        if stds and layout.is_line:
            style = {"color": "C0", "alpha": 0.25, "linewidth": 0}
            self._band = self.axes_[0].fill_between(*layout.coordinates, *ends, **style)
        # Error bars differ by decades from place to place, so each has a scale of its own.
        scales = [limits_of(self._limits, *ends), *((0, np.nanmax(std) or 1) for std in stds)]
        for artist, values, limits in zip(self._artists, layout.fields, scales, strict=True):
            if layout.is_line:
                artist.set_ydata(values)
                artist.axes.set_ylim(with_margins(*limits))
            else:
                artist.set_array(values)
                artist.set_clim(*limits)


def _new_axes(layout: Layout, count: int, sliders: list[Range]) -> Any:
    """Give `count` axes side by side, and below them those of the sliders."""
    top = 3.2 if layout.is_line else 1.7 + layout.height(3.2)
    below = _SLIDER_HEIGHT * len(sliders) + _NOTE_HEIGHT
    height, pyplot = top + below, require("matplotlib.pyplot", "plot")
    figure = pyplot.figure(figsize=(_WIDTH, height), layout="compressed")
    # The layout will be fixed, so it leaves room for longer labels than the first.
    area = (0.02, below / height, 0.96, (top - 0.05) / height)
    figure.get_layout_engine().set(rect=area, wspace=0.08)
    axes = [*figure.subplots(1, count, squeeze=False)[0]]
    # A character is about a twelfth of an inch wide.
    longest = max((len(one.name) for one in sliders), default=0)
    left = min(0.45, max(0.08, (0.3 + longest / 12) / _WIDTH))
    for row in range(len(sliders)):
        bottom = (below - _SLIDER_HEIGHT * (row + 1)) / height
        axes.append(figure.add_axes((left, bottom, 0.87 - left, 0.8 * _SLIDER_HEIGHT / height)))
    return np.array(axes)
