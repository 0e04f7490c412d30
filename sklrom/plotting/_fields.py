"""A predicted field beside the truth, still or moving."""

from typing import Any, Self

import numpy as np

from sklrom._core.coordinates import Array, check_coordinates, check_targets
from sklrom._core.optional import require
from sklrom._core.scoring import relative_errors
from sklrom.operators import OperatorRegressor
from sklrom.pipeline._fitted import FittedModel
from sklrom.pipeline._pipeline import ROMPipeline, started_from
from sklrom.plotting._common import label, like, one_run
from sklrom.plotting._panels import Panels, View, check_index, select, select_on_mesh

_FRAME_MILLISECONDS = 80  # A run of 100 steps then plays in 8 seconds.


def _simulated(model: Any, X: Any, y: Any, rows: Any) -> Array:
    """Predict `rows` by stepping through all of `X`, since each follows from those before it."""
    options = started_from(model, X, y)
    if isinstance(model, ROMPipeline):
        return model.decode(model.predict_latent(X, **options)[rows])
    return model.predict(X, **options)[rows]


def _frames(
    estimator: Any, X: Any, y: Any, rows: Any, channel: int, view: View
) -> tuple[Array | None, Array, dict[str, Any], list[str]]:
    """Give the true and predicted fields of `rows`, what is left of the `view`, and titles."""

    def shown(values: Array) -> tuple[Array, View]:
        if view.mesh is not None:
            return select_on_mesh(values, channel, view.mesh), view
        values, grid = select(values, channel, view.grid, view.plane)
        return values, view._replace(grid=grid, plane=None)

    coordinates, model = check_coordinates(X), FittedModel.of(estimator).model
    if isinstance(FittedModel.of(model).regressor, OperatorRegressor):
        predicted = _simulated(model, X, y, rows)
    else:
        predicted = model.predict(like(X, coordinates[rows]))
    names = getattr(X, "columns", getattr(model, "feature_names_in_", None))
    titles, truth = [label(names, row) for row in coordinates[rows]], None
    if y is not None:
        snapshots = check_targets(y, len(coordinates))
        true = snapshots.read(rows).reshape(-1, *snapshots.row_shape)
        errors = relative_errors(true, predicted)
        titles = [f"{at}: relative error {e:.2e}" for at, e in zip(titles, errors, strict=True)]
        predicted, truth = predicted.reshape(true.shape), shown(true)[0]
    predicted, left = shown(predicted)
    return truth, predicted, left._asdict(), titles


class _Fields:
    """What the still and the moving display share: the fields, where they lie, and their axes."""

    def __init__(self, y_true: Any, y_pred: Any, view: View) -> None:
        self.y_true, self.y_pred = y_true, y_pred
        self.grid, self.triangulation, self.mesh, self.plane = view

    def _draw(self, frames: Any, ax: Any) -> Panels:
        truth = None if self.y_true is None else np.asanyarray(self.y_true)[frames]
        view = View(self.grid, self.triangulation, self.mesh, self.plane)
        panels = Panels(truth, np.asanyarray(self.y_pred)[frames], view, ax)
        self.axes_, self.figure_ = panels.axes, panels.axes[0].figure
        return panels


class FieldDisplay(_Fields):
    """The true field, the predicted one, and their difference.

    Parameters
    ----------
    y_true : ndarray of shape (n_points,) or (ny, nx), or None
    y_pred : ndarray of the same shape
    grid : tuple of ndarray, optional
    triangulation : matplotlib.tri.Triangulation, optional
    mesh : PyVista mesh, optional
    plane : (axis, coordinate), optional
        Where to cut `mesh`.
    title : str, optional

    Attributes
    ----------
    axes_ : ndarray of matplotlib Axes
    figure_ : matplotlib Figure
    """

    def __init__(
        self,
        y_true: Any,
        y_pred: Any,
        *,
        grid: Any = None,
        triangulation: Any = None,
        mesh: Any = None,
        plane: Any = None,
        title: str | None = None,
    ) -> None:
        super().__init__(y_true, y_pred, View(grid, triangulation, mesh, plane))
        self.title = title

    def plot(self, ax: Any = None) -> Self:
        """Draw on new axes, or on `ax`: two for a line, otherwise three, and one without truth."""
        self._draw(np.newaxis, ax)
        if self.title and ax is None:
            self.figure_.suptitle(self.title)
        elif self.title:
            self.axes_[0].set_title(f"{self.title}\n{self.axes_[0].get_title()}", fontsize="medium")
        return self

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any = None,
        *,
        row: int = 0,
        channel: int = 0,
        grid: Any = None,
        triangulation: Any = None,
        mesh: Any = None,
        plane: Any = None,
        ax: Any = None,
    ) -> Self:
        """Predict one row of `X`, and draw it. The error in the title is that of all channels.

        Parameters
        ----------
        estimator : fitted regressor of fields
        X : array-like of shape (n_samples, 1 + n_parameters)
        y : array-like of shape (n_samples, ...), optional
            The true snapshots. Without them, only the prediction is drawn.
        row, channel : int, default=0
        grid : tuple of ndarray, optional
            The coordinates along each grid axis, in the order of the axes, such as ``(y, x)``.
            They also give flat rows their shape.
        triangulation : matplotlib.tri.Triangulation, optional
            The mesh of a field that has one value a point, or one a triangle.
        mesh : PyVista mesh, optional
            The mesh of point or cell data, as :func:`sklrom.io.load_runs` gives it.
        plane : tuple, optional
            Where to cut a 3-D field: (axis, index) of a grid, by default the middle of its first
            axis; or a pair such as ``("z", 0.5)`` for a `mesh`, by default the middle of its
            thinnest direction.
        ax : sequence of matplotlib Axes, optional
        """
        rows = np.array([check_index("row", row, len(X))])
        view = View(grid, triangulation, mesh, plane)
        truth, predicted, left, titles = _frames(estimator, X, y, rows, channel, view)
        y_true = None if truth is None else truth[0]
        display = cls(y_true, predicted[0], **left, title=titles[0])
        return display.plot(ax)


class AnimationDisplay(_Fields):
    """A :class:`FieldDisplay` that moves through time, on fixed scales.

    Parameters
    ----------
    y_true : ndarray of shape (n_frames, n_points) or (n_frames, ny, nx), or None
    y_pred : ndarray of the same shape
    grid, triangulation, mesh, plane : optional
        As in :class:`FieldDisplay`.
    titles : list of str, optional

    Attributes
    ----------
    animation_ : matplotlib.animation.FuncAnimation
        Write it with ``save("run.gif")``, or show it in a notebook with ``to_jshtml()``.
    axes_ : ndarray of matplotlib Axes
    figure_ : matplotlib Figure
    """

    def __init__(
        self,
        y_true: Any,
        y_pred: Any,
        *,
        grid: Any = None,
        triangulation: Any = None,
        mesh: Any = None,
        plane: Any = None,
        titles: list[str] | None = None,
    ) -> None:
        super().__init__(y_true, y_pred, View(grid, triangulation, mesh, plane))
        self.titles = titles

    def plot(self, ax: Any = None) -> Self:
        """Set up the animation on new axes, or on as many in `ax` as `FieldDisplay` takes."""
        panels = self._draw(..., ax)
        titles = self.titles or [""] * len(self.y_pred)
        heading = self.figure_.suptitle(titles[0])

        def show(frame: int) -> None:
            panels.show(frame)
            heading.set_text(titles[frame])

        animation = require("matplotlib.animation", "plot")
        self.animation_ = animation.FuncAnimation(
            self.figure_, show, len(titles), interval=_FRAME_MILLISECONDS
        )
        return self

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any = None,
        *,
        channel: int = 0,
        grid: Any = None,
        triangulation: Any = None,
        mesh: Any = None,
        plane: Any = None,
        ax: Any = None,
    ) -> Self:
        """Predict the rows of `X`, which are one run, and show them in order of time.

        The arguments are those of :meth:`FieldDisplay.from_estimator`.
        """
        rows = one_run(X)[1]
        view = View(grid, triangulation, mesh, plane)
        truth, predicted, left, titles = _frames(estimator, X, y, rows, channel, view)
        return cls(truth, predicted, **left, titles=titles).plot(ax)
