"""A predicted field beside the truth, still or moving."""

from inspect import signature
from typing import Any, Self

import numpy as np

from sklrom._core.coordinates import Array, check_coordinates, check_targets
from sklrom._core.optional import require
from sklrom._core.scoring import relative_errors
from sklrom.io._vtk import meshes_of, positions_of
from sklrom.operators import OperatorRegressor
from sklrom.pipeline._fitted import FittedModel
from sklrom.pipeline._pipeline import ROMPipeline, started_from
from sklrom.plotting._common import add_heading, label, like, one_run
from sklrom.plotting._layout import View, check_index, select, select_on_mesh
from sklrom.plotting._meshes import as_dataset, frame_meshes
from sklrom.plotting._panels import Panels

_FRAME_MILLISECONDS = 80  # A run of 100 steps then plays in 8 seconds.


def _simulated(model: Any, X: Any, y: Any, rows: Any) -> Array:
    """Predict `rows` by stepping through all of `X`, since each follows from those before it."""
    options = started_from(model, X, y)
    if isinstance(model, ROMPipeline):
        return model.decode(model.predict_latent(X, **options)[rows])
    return model.predict(X, **options)[rows]


def _frames(
    estimator: Any, X: Any, y: Any, rows: Any, channel: int, view: View, points: Any
) -> tuple[Any, Any, dict[str, Any], list[str]]:
    """Give the true and predicted fields of `rows`, what is left of the `view`, and titles."""
    coordinates, model = check_coordinates(X), FittedModel.of(estimator).model
    is_own, options = isinstance(view.mesh, list | tuple), {}
    if is_own:
        meshes_of(view.mesh, len(coordinates), "rows of X")
        view = view._replace(mesh=[view.mesh[row] for row in rows])
        options = {"points": view.mesh} if "points" in signature(model.predict).parameters else {}
    if points is not None and view.mesh is not None:
        size = as_dataset(view.mesh[0] if is_own else view.mesh).n_points
        points = positions_of(points, size, len(coordinates), "rows of X")[rows].swapaxes(1, 2)
    if isinstance(FittedModel.of(model).regressor, OperatorRegressor):
        predicted = _simulated(model, X, y, rows)
    else:
        predicted = model.predict(like(X, coordinates[rows]), **options)

    # On their own meshes the snapshots differ in size, so each is a batch by itself.
    batches = [np.asarray(one)[np.newaxis] for one in predicted] if is_own else [predicted]
    meshes, truths = view.mesh if is_own else [view.mesh], []
    if y is not None and is_own and isinstance(y, list | tuple):
        if len(y) != len(coordinates):
            raise ValueError(f"y has {len(y)} snapshots, but X has {len(coordinates)} rows.")
        truths = [np.asarray(y[row])[np.newaxis] for row in rows]
    elif y is not None:
        snapshots = check_targets(y, len(coordinates))
        truths = np.split(snapshots.read(rows).reshape(-1, *snapshots.row_shape), len(batches))
    names = getattr(X, "columns", getattr(model, "feature_names_in_", None))
    titles = [label(names, row) for row in coordinates[rows]]
    if truths:
        errors = np.concatenate(list(map(relative_errors, truths, batches)))
        titles = [f"{at}: relative error {e:.2e}" for at, e in zip(titles, errors, strict=True)]
        batches = [batch.reshape(true.shape) for batch, true in zip(batches, truths, strict=True)]

    def shown(parts: list[Array]) -> tuple[Any, View]:
        if view.mesh is None:
            values, grid = select(parts[0], channel, view.grid, view.plane)
            return values, view._replace(grid=grid, plane=None)
        chosen = [select_on_mesh(part, channel, m) for part, m in zip(parts, meshes, strict=True)]
        return [part[0] for part in chosen] if is_own else chosen[0], view

    predicted, left = shown(batches)
    return (
        shown(truths)[0] if truths else None,
        predicted,
        {**left._asdict(), "points": points},
        titles,
    )


class _Fields:
    """What the still and the moving display share: the fields, where they lie, and their axes."""

    def __init__(self, y_true: Any, y_pred: Any, view: View, points: Any) -> None:
        self.y_true, self.y_pred, self.points = y_true, y_pred, points
        self.grid, self.triangulation, self.mesh, self.plane = view

    def _draw(self, truth: Any, prediction: Any, ax: Any) -> Panels:
        truth = None if self.y_true is None else list(map(np.asanyarray, truth))
        prediction = list(map(np.asanyarray, prediction))
        mesh = frame_meshes(self.mesh, self.points, len(prediction))
        panels = Panels(
            truth, prediction, View(self.grid, self.triangulation, mesh, self.plane), ax
        )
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
    mesh : PyVista mesh or ndarray of shape (n_points, n_dims), optional
    plane : (axis, coordinate), optional
        Where to cut `mesh`.
    points : ndarray of shape (3, n_points) or (n_points, 3), optional
        Where to put the points of `mesh`, such as a predicted shape.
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
        points: Any = None,
        title: str | None = None,
    ) -> None:
        super().__init__(y_true, y_pred, View(grid, triangulation, mesh, plane), points)
        self.title = title

    def plot(self, ax: Any = None) -> Self:
        """Draw on new axes, or on `ax`: two for a line, otherwise three, and one without truth."""
        self._draw([self.y_true], [self.y_pred], ax)
        if self.title and ax is None:
            add_heading(self.figure_, self.title)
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
        points: Any = None,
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
        mesh : PyVista mesh, ndarray of shape (n_points, n_dims), or a list of them, optional
            The mesh of point or cell data, as :func:`sklrom.io.load_runs` gives it. A list has a
            mesh for each row of `X`, and `y` may then be a list too. A model whose `predict`
            takes `points` predicts on the meshes of a list.
        plane : tuple, optional
            Where to cut a 3-D field: (axis, index) of a grid, by default the middle of its first
            axis; or a pair such as ``("z", 0.5)`` for a `mesh`, by default the middle of its
            thinnest direction.
        points : ndarray of shape (n_samples, 3, n_points) or (3, n_points), optional
            Where to put the points of `mesh`, for each row of `X` or for all: the prediction of
            a model of ``field="points"``. The truth is drawn on that shape too.
        ax : sequence of matplotlib Axes, optional
        """
        rows = np.array([check_index("row", row, len(X))])
        view = View(grid, triangulation, mesh, plane)
        truth, predicted, left, titles = _frames(estimator, X, y, rows, channel, view, points)
        y_true = None if truth is None else truth[0]
        display = cls(y_true, predicted[0], **left, title=titles[0])
        return display.plot(ax)


class AnimationDisplay(_Fields):
    """A :class:`FieldDisplay` that moves through time, on fixed scales.

    Parameters
    ----------
    y_true : ndarray of shape (n_frames, n_points) or (n_frames, ny, nx), or None
    y_pred : ndarray of the same shape
    grid, triangulation, mesh, plane, points : optional
        As in :class:`FieldDisplay`. Each frame may have its own mesh, in a list, or its own
        `points`, along a first axis.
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
        points: Any = None,
        titles: list[str] | None = None,
    ) -> None:
        super().__init__(y_true, y_pred, View(grid, triangulation, mesh, plane), points)
        self.titles = titles

    def plot(self, ax: Any = None) -> Self:
        """Set up the animation on new axes, or on as many in `ax` as `FieldDisplay` takes."""
        panels = self._draw(self.y_true, self.y_pred, ax)
        titles = self.titles or [""] * len(self.y_pred)
        heading = add_heading(self.figure_, titles[0])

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
        points: Any = None,
        ax: Any = None,
    ) -> Self:
        """Predict the rows of `X`, which are one run, and show them in order of time.

        The arguments are those of :meth:`FieldDisplay.from_estimator`.
        """
        rows = one_run(X)[1]
        view = View(grid, triangulation, mesh, plane)
        truth, predicted, left, titles = _frames(estimator, X, y, rows, channel, view, points)
        return cls(truth, predicted, **left, titles=titles).plot(ax)
