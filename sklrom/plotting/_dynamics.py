"""The latent dynamics: trajectories and eigenvalues."""

from typing import Any, Self

import numpy as np

from sklrom._core.coordinates import check_targets
from sklrom.operators import OperatorRegressor
from sklrom.pipeline._fitted import FittedModel
from sklrom.pipeline._pipeline import started_from
from sklrom.plotting import _common
from sklrom.plotting._layout import check_index

# A point for about every second pixel of a default figure, so that the lines look smooth.
_N_TIMES = 400
# Each variable gets 1.5 inches, so four make a figure as tall as it is wide.
_MOST_VARIABLES = 4


class LatentDisplay:
    """Predicted latent variables over time as lines, and the encoded truth as dots.

    Parameters
    ----------
    times : ndarray of shape (n_times,)
    latent : ndarray of shape (n_times, n_latent)
    true_times : ndarray of shape (n_samples,), optional
    true_latent : ndarray of shape (n_samples, n_latent), optional
    window : (first, last), optional
        The training times. Outside them the plot is shaded as a forecast.

    Attributes
    ----------
    lines_ : list of matplotlib Line2D
        The predictions.
    axes_ : ndarray of matplotlib Axes
        The axes of each line.
    ax_ : matplotlib Axes
        The first of them.
    figure_ : matplotlib Figure
    """

    def __init__(
        self,
        times: Any,
        latent: Any,
        *,
        true_times: Any = None,
        true_latent: Any = None,
        window: tuple[float, float] | None = None,
    ) -> None:
        self.times = times
        self.latent = latent
        self.true_times = true_times
        self.true_latent = true_latent
        self.window = window

    def plot(self, ax: Any = None, *, variables: Any = None) -> Self:
        """Draw the latent `variables`, given by number; by default the four that vary most.

        Each gets axes of its own, unless `ax` is a single one.
        """
        if variables is None:
            variables = np.sort(np.argsort(-np.var(self.latent, axis=0))[:_MOST_VARIABLES])
        n_latent = self.latent.shape[1]
        chosen = [check_index("An entry of variables", i, n_latent) for i in np.ravel(variables)]
        is_shared = ax is not None and np.size(ax) == 1
        axes = _common.make_axes(ax, 1 if is_shared else len(chosen), (7, 1.5), stacked=True)
        self.axes_, self.ax_ = np.resize(axes, len(chosen)), axes[0]
        self.figure_, self.lines_ = self.ax_.figure, []
        for number, (index, own) in enumerate(zip(chosen, self.axes_, strict=True)):
            name, colour = f"$q_{{{index}}}$", f"C{number}"
            label = name if is_shared else "prediction"
            self.lines_ += own.plot(self.times, self.latent[:, index], colour, label=label)
            if self.true_latent is not None:
                own.plot(self.true_times, self.true_latent[:, index], ".", color=colour, ms=3)
            own.set_ylabel("latent variable" if is_shared else name)
        if self.true_latent is not None:
            self.ax_.plot([], [], "k.", label="encoded truth")
        for own in axes:
            _common.mark_forecast(own, np.asarray(self.times), self.window)
        axes[-1].set_xlabel("time")
        self.ax_.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=6, fontsize="small")
        return self

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any, y: Any = None, *, variables: Any = None, ax: Any = None
    ) -> Self:
        """Draw one run, from the first time in `X` to the last.

        Parameters
        ----------
        estimator : ROMPipeline, or a search over one
        X : array-like of shape (n_samples, 1 + n_parameters)
            Rows that share their parameters.
        y : array-like of shape (n_samples, ...), optional
            The true snapshots.
        variables : sequence of int, optional
        ax : matplotlib Axes, or one for each variable, optional
        """
        rom = _common.fitted_pipeline(estimator)
        coordinates, rows = _common.one_run(X)
        queries = np.linspace(coordinates[rows[0]], coordinates[rows[-1]], _N_TIMES)
        if isinstance(FittedModel.of(rom).regressor, OperatorRegressor):
            queries = coordinates[rows]
        latent = rom.predict_latent(_common.like(X, queries), **started_from(rom, X, y))
        latent = latent.reshape(len(queries), -1)
        truth = {}
        if y is not None:
            encoded = rom.encode(check_targets(y, len(rows)).values).reshape(len(rows), -1)
            truth = {"true_times": coordinates[:, 0], "true_latent": encoded}
        display = cls(queries[:, 0], latent, window=FittedModel.of(rom).window, **truth)
        return display.plot(ax, variables=variables)


class EigenvalueDisplay:
    """Discrete eigenvalues and the unit circle. Modes inside it decay, and those outside grow.

    Parameters
    ----------
    eigenvalues : complex ndarray of shape (n_modes,)
    parameters : ndarray of shape (n_modes,), optional
        The first parameter of each eigenvalue's run, which sets its colour.
    name : str, default="first parameter"
        What that parameter is called. It is drawn as plain text.

    Attributes
    ----------
    scatter_ : matplotlib PathCollection
    ax_ : matplotlib Axes
    figure_ : matplotlib Figure
    """

    def __init__(
        self, eigenvalues: Any, *, parameters: Any = None, name: str = "first parameter"
    ) -> None:
        self.name = name
        self.eigenvalues = eigenvalues
        self.parameters = parameters

    def plot(self, ax: Any = None) -> Self:
        """Draw on new axes, or on `ax`."""
        (self.ax_,) = _common.make_axes(ax, size=(5.4, 4.6))
        self.figure_, angles = self.ax_.figure, np.linspace(0, 2 * np.pi, 361)
        self.ax_.plot(np.cos(angles), np.sin(angles), color="0.6", lw=1, zorder=0)
        parts = np.real(self.eigenvalues), np.imag(self.eigenvalues)
        self.scatter_ = self.ax_.scatter(*parts, c=self.parameters, s=14)
        if self.parameters is not None:
            self.figure_.colorbar(self.scatter_, ax=self.ax_, label=_common.as_text(self.name))
        self.ax_.set(xlabel="real part", ylabel="imaginary part")
        self.ax_.set_aspect("equal", "datalim")
        return self

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Draw the eigenvalues of every run.

        Parameters
        ----------
        estimator : HODMDRegressor or OperatorRegressor, or a model or search around one
        ax : matplotlib Axes, optional
        """
        regressor = FittedModel.of(estimator).regressor
        models = getattr(regressor, "estimators_", [regressor])
        if not hasattr(models[0], "eigenvalues_"):
            raise TypeError(
                f"The model of time is a {type(models[0]).__name__}, which has no eigenvalues. "
                "Pass a model that uses HODMDRegressor."
            )
        spectra, parameters = [model.eigenvalues_ for model in models], None
        if len(models) > 1:
            parameters = np.repeat(regressor.parameters_[:, 0], [*map(len, spectra)])
        name = [*getattr(regressor, "feature_names_in_", ())[1:], "first parameter"][0]
        return cls(np.concatenate(spectra), parameters=parameters, name=name).plot(ax)
