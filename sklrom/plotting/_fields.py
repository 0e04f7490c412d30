"""A predicted field beside the truth, still or moving."""

from typing import Any, Self

import numpy as np

from sklrom._coordinates import check_coordinates, check_targets
from sklrom._optional import require
from sklrom._scoring import relative_errors
from sklrom.pipeline._fitted import FittedModel
from sklrom.plotting._common import label, like, one_run
from sklrom.plotting._panels import Array, Grid, Panels, check_index, select


def _frames(
    estimator: Any, X: Any, y: Any, rows: Any, view: tuple[Any, Any, Any]
) -> tuple[Array | None, Array, Grid | None, list[str]]:
    """Give the true and predicted fields of `rows` in a `view`, their grid, and their titles."""
    coordinates = check_coordinates(X)
    predicted = FittedModel.of(estimator).model.predict(like(X, coordinates[rows]))
    titles, truth = [label(X, row) for row in coordinates[rows]], None
    if y is not None:
        snapshots = check_targets(y, len(coordinates))
        true = snapshots.read(rows).reshape(-1, *snapshots.row_shape)
        errors = relative_errors(true, predicted)
        titles = [f"{at}: relative error {e:.2e}" for at, e in zip(titles, errors, strict=True)]
        predicted, truth = predicted.reshape(true.shape), select(true, *view)[0]
    return truth, *select(predicted, *view), titles


class FieldDisplay:
    """The true field, the predicted one, and their difference.

    Parameters
    ----------
    y_true : ndarray of shape (n_points,) or (ny, nx), or None
    y_pred : ndarray of the same shape
    grid : tuple of ndarray, optional
    triangulation : matplotlib.tri.Triangulation, optional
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
        title: str | None = None,
    ) -> None:
        self.y_true = y_true
        self.y_pred = y_pred
        self.grid = grid
        self.triangulation = triangulation
        self.title = title

    def plot(self, ax: Any = None) -> Self:
        """Draw on new axes, or on `ax`: two for a line, otherwise three, and one without truth."""
        truth = None if self.y_true is None else np.asanyarray(self.y_true)[None]
        panels = Panels(truth, np.asanyarray(self.y_pred)[None], self.grid, self.triangulation, ax)
        self.axes_, self.figure_ = panels.axes, panels.axes[0].figure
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
        plane: tuple[int, int] | None = None,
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
        plane : (axis, index), optional
            Where to cut a 3-D field. By default, in the middle of its first grid axis.
        ax : sequence of matplotlib Axes, optional
        """
        rows = np.array([check_index("row", row, len(X))])
        truth, predicted, grid, titles = _frames(estimator, X, y, rows, (channel, grid, plane))
        y_true = None if truth is None else truth[0]
        display = cls(y_true, predicted[0], grid=grid, triangulation=triangulation, title=titles[0])
        return display.plot(ax)


class AnimationDisplay:
    """A :class:`FieldDisplay` that moves through time, on fixed scales.

    Parameters
    ----------
    y_true : ndarray of shape (n_frames, n_points) or (n_frames, ny, nx), or None
    y_pred : ndarray of the same shape
    grid : tuple of ndarray, optional
    triangulation : matplotlib.tri.Triangulation, optional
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
        titles: list[str] | None = None,
    ) -> None:
        self.y_true = y_true
        self.y_pred = y_pred
        self.grid = grid
        self.triangulation = triangulation
        self.titles = titles

    def plot(self, ax: Any = None) -> Self:
        """Set up the animation on new axes, or on as many in `ax` as `FieldDisplay` takes."""
        truth = None if self.y_true is None else np.asanyarray(self.y_true)
        panels = Panels(truth, np.asanyarray(self.y_pred), self.grid, self.triangulation, ax)
        self.axes_, self.figure_ = panels.axes, panels.axes[0].figure
        titles = self.titles or [""] * len(self.y_pred)
        heading = self.figure_.suptitle(titles[0])

        def show(frame: int) -> None:
            panels.show(frame)
            heading.set_text(titles[frame])

        animation = require("matplotlib.animation", "plot")
        self.animation_ = animation.FuncAnimation(self.figure_, show, len(titles), interval=80)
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
        plane: tuple[int, int] | None = None,
        ax: Any = None,
    ) -> Self:
        """Predict the rows of `X`, which are one run, and show them in order of time.

        The arguments are those of :meth:`FieldDisplay.from_estimator`.
        """
        rows = one_run(X)[1]
        truth, predicted, grid, titles = _frames(estimator, X, y, rows, (channel, grid, plane))
        return cls(truth, predicted, grid=grid, triangulation=triangulation, titles=titles).plot(ax)
