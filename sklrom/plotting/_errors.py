"""Errors over time, and over the epochs of training."""

from typing import Any, Self

import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from sklrom._core.coordinates import check_coordinates
from sklrom._core.grouping import whole_runs
from sklrom.metrics import error_breakdown, relative_error
from sklrom.pipeline._fitted import FittedModel
from sklrom.plotting import _common

# A short training gets a dot for each epoch, since a line through one point would not show.
_MOST_DOTS = 20


class ErrorDisplay:
    """The three errors of :func:`sklrom.metrics.error_breakdown` over time, one line a run.

    Parameters
    ----------
    X : ndarray of shape (n_samples, 1 + n_parameters)
    errors : dict of ndarray of shape (n_samples,)
    window : (first, last), optional
        The training times. Outside them the plot is shaded as a forecast.

    Attributes
    ----------
    lines_ : dict of list of matplotlib Line2D
    ax_ : matplotlib Axes
    figure_ : matplotlib Figure
    """

    def __init__(self, X: Any, errors: Any, *, window: tuple[float, float] | None = None) -> None:
        self.X = X
        self.errors = errors
        self.window = window

    def plot(self, ax: Any = None) -> Self:
        """Draw on new axes, or on `ax`."""
        X = check_coordinates(self.X)
        (self.ax_,) = _common.make_axes(ax)
        self.figure_, self.lines_ = self.ax_.figure, {}
        for index, (name, errors) in enumerate(self.errors.items()):
            # The total often lies on the reconstruction error, which must still show.
            style = {
                "color": f"C{index}",
                "ms": 4,
                **({"lw": 3.5, "alpha": 0.5} if not index else {}),
            }
            self.lines_[name] = [
                self.ax_.plot(X[rows, 0], errors[rows], ".-", **style)[0]
                for rows in whole_runs(X)[1]
            ]
            self.lines_[name][0].set_label(name)
        shade = _common.mark_forecast(self.ax_, X[:, 0], self.window)[:1]
        has_errors = any(np.any(errors) for errors in self.errors.values())
        self.ax_.set(
            xlabel="time", ylabel="relative error", yscale="log" if has_errors else "linear"
        )
        named = [*(lines[0] for lines in self.lines_.values()), *shade]
        _common.add_legend(self.ax_, named, [artist.get_label() for artist in named])
        return self

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any, y: Any, *, points: Any = None, ax: Any = None
    ) -> Self:
        """Measure the errors of each row, and draw them.

        Parameters
        ----------
        estimator : ROMPipeline or NeuralFieldRegressor, or a search over one
            A neural field has only a total error.
        X : array-like of shape (n_samples, 1 + n_parameters)
        y : array-like of shape (n_samples, ...)
        points : optional
            For a neural field, the points of `y`, as in its `predict`.
        ax : matplotlib Axes, optional
        """
        if (fitted := FittedModel.of(estimator)).field is not None:
            errors = {"total": relative_error(y, fitted.model.predict(X, points), per_row=True)}
        else:
            errors = error_breakdown(_common.fitted_pipeline(estimator), X, y, per_row=True)
        return cls(check_coordinates(X), errors, window=fitted.window).plot(ax)


def _autoencoders(model: Any) -> list[Any]:
    if isinstance(model, FrozenEstimator):
        return _autoencoders(model.estimator)
    if isinstance(model, Pipeline):
        return [found for step in model.named_steps.values() for found in _autoencoders(step)]
    return [model] if hasattr(model, "history_") else []


class TrainingCurveDisplay:
    """A net's losses by epoch. The training loss includes any penalties.

    Parameters
    ----------
    history : list of dict
        The autoencoder's ``history_``.
    best_epoch : int, optional

    Attributes
    ----------
    lines_ : list of matplotlib Line2D
    ax_ : matplotlib Axes
    figure_ : matplotlib Figure
    """

    def __init__(self, history: list[dict[str, Any]], *, best_epoch: int | None = None) -> None:
        self.history = history
        self.best_epoch = best_epoch

    def plot(self, ax: Any = None) -> Self:
        """Draw on new axes, or on `ax`."""
        (self.ax_,) = _common.make_axes(ax)
        self.figure_, self.lines_ = self.ax_.figure, []
        for key, name in (("train_loss", "training"), ("valid_loss", "validation")):
            if points := [(row["epoch"], row[key]) for row in self.history if key in row]:
                style = "-" if len(points) > _MOST_DOTS else ".-"
                self.lines_ += self.ax_.plot(*zip(*points, strict=True), style, label=name)
        if self.best_epoch is not None:
            self.ax_.axvline(self.best_epoch, color="0.5", ls=":", label="kept weights")
        self.ax_.set(xlabel="epoch", ylabel="loss", yscale="log")
        self.ax_.legend()
        return self

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Draw the training of a fitted autoencoder.

        Parameters
        ----------
        estimator : autoencoder or NeuralFieldRegressor, or a pipeline or search that holds one
        ax : matplotlib Axes, optional
        """
        found = _autoencoders(FittedModel.of(estimator).model)
        if len(found) != 1:
            raise TypeError(
                f"estimator holds {len(found)} autoencoders, but this display shows one. Pass a "
                "fitted CAETransformer or DenseAETransformer, such as rom['cae']."
            )
        return cls(found[0].history_, best_epoch=found[0].best_epoch_).plot(ax)
