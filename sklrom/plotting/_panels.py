"""The panels of a true field, a predicted one and their difference."""

from itertools import chain
from typing import Any

import numpy as np

from sklrom.plotting._common import limits_of, make_axes, with_margins
from sklrom.plotting._layout import Layout, View

_COLOURS = {"truth": "viridis", "prediction": "viridis", "error": "RdBu_r"}
_LINES = {"truth": "k-", "prediction": "C1--", "error": "C3-"}


class Panels:
    """The truth, the prediction and the error of some frames, each on a scale that they share.

    The mesh of the `view` may be a list, with one for each frame.
    """

    def __init__(self, truth: Any, prediction: Any, view: View, ax: Any) -> None:
        self.frames = {"prediction": prediction}
        if truth is not None:
            pairs = list(zip(truth, prediction, strict=False))
            for true, predicted in pairs:
                if true.shape != predicted.shape or len(truth) != len(prediction):
                    raise ValueError(
                        f"The true field has shape {true.shape} and the predicted one "
                        f"{predicted.shape}, in {len(truth)} and {len(prediction)} frames. Pass y "
                        "laid out as in fit."
                    )
            self.frames = {"truth": truth, "prediction": prediction}
            self.frames["error"] = [predicted - true for true, predicted in pairs]
        # One for all frames, or on a mesh that changes, one for each.
        self.layouts = self._lay_out(view)
        fields = [frames for name, frames in self.frames.items() if name != "error"]
        self.limits = dict.fromkeys(self.frames, limits_of(*chain(*fields)))
        if truth is not None:
            self.limits["error"] = limits_of(*chain(*((e, -e) for e in self.frames["error"])))
        self.artists: dict[str, Any] = {}
        first = self.layouts[0]
        (self._draw_lines if first.is_line else self._draw_colours)(first, ax)
        first.label(self.axes)
        if len(self.layouts) > 1:
            every = np.concatenate([np.transpose(one.coordinates) for one in self.layouts])
            for axes in self.axes:
                axes.update_datalim(every[:, [0, -1]], updatey=not first.is_line)
                axes.autoscale_view()
                axes.set_autoscale_on(False)

    def _lay_out(self, view: View) -> list[Layout]:
        """Lay out the frames, and keep only the values that are shown."""
        meshes, layouts = view.mesh if isinstance(view.mesh, list) else [view.mesh], []
        shown: dict[str, list[Any]] = {name: [] for name in self.frames}
        for start, mesh in enumerate(meshes):
            own = [frames[start :: len(meshes)] for frames in self.frames.values()]
            layouts.append(Layout.of([*chain(*own)], view._replace(mesh=mesh)))
            count = len(own[0])
            for index, frames in enumerate(shown.values()):
                frames.extend(layouts[-1].fields[index * count : (index + 1) * count])
        self.frames = shown
        return layouts

    def _draw_lines(self, layout: Layout, ax: Any) -> None:
        self.axes = make_axes(ax, 1 + ("error" in self.frames), (4.8, 3.4))
        for name, frames in self.frames.items():
            axes = self.axes[int(name == "error")]
            (self.artists[name],) = axes.plot(
                *layout.coordinates, frames[0], _LINES[name], label=name
            )
            axes.set_ylim(with_margins(*self.limits[name]))
            axes.legend(loc="upper right" if len(frames) > 1 else "best")

    def _draw_colours(self, layout: Layout, ax: Any) -> None:
        # In inches: room for the titles and the colour bar, and then for the field itself.
        self.axes = make_axes(ax, len(self.frames), (3.8, 2.0 + layout.height(3.4)))
        for axes, (name, frames) in zip(self.axes, self.frames.items(), strict=True):
            style = _COLOURS[name], self.limits[name]
            self.artists[name] = layout.panel(axes, name, frames[0], *style)

    def show(self, frame: int) -> None:
        """Go to another frame."""
        for name, artist in self.artists.items():
            values, is_line = self.frames[name][frame], self.layouts[0].is_line
            if len(self.layouts) == 1:
                (artist.set_ydata if is_line else artist.set_array)(values)
            elif is_line:
                artist.set_data(*self.layouts[frame].coordinates, values)
            else:
                axes, style = artist.axes, (_COLOURS[name], self.limits[name])
                artist.remove()
                self.artists[name] = self.layouts[frame].colour(axes, values, *style)
