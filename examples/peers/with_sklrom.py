"""sklrom's pipelines."""

import numpy as np

import sklrom
from peers.contender import DELAYS, Contender, UnitScale, options
from sklrom import HODMDRegressor, ParametricInterpolator, PODTransformer, ROMPipeline
from support.script import DENSE_POD_RANK

_FIXED_METHODS = [
    *({"method": method, "kernel": "auto"} for method in ("cubic", "linear", "lagrange")),
    *({"method": "rbf", "kernel": name} for name in ("thin_plate_spline", "quintic")),
]


class Sklrom(Contender):
    """POD, HODMD and the default interpolator. HODMD's settings matter for a forecast alone."""

    library = "sklrom"

    @classmethod
    def starts(cls, problem):
        return [{"rank": 40, "centred": True}]

    @classmethod
    def axes(cls, problem, start):
        if not problem.is_forecast:
            return []
        delays = [n_delay for n_delay in DELAYS if n_delay <= 0.6 * problem.n_times]
        return [options("n_delay", ["auto", *delays]), options("growth", ["auto", "clip", "free"])]

    @classmethod
    def reduced_error(cls, settings, problem, split):
        basis = problem.basis(settings)
        runs, rows = basis.runs(settings["rank"]), getattr(basis, split)
        # HODMD sets its tolerances by the float type.
        model = cls(settings).fit(runs._replace(fields=runs.fields.astype(problem.dtype)))
        return rows.error(model.predict_rows(rows.X))

    def _regressors(self):
        hodmd, interp = (
            {name: self.settings[name] for name in names if name in self.settings}
            for names in (("n_delay", "growth"), ("method", "kernel"))
        )
        return [("hodmd", HODMDRegressor(**hodmd)), ("interp", ParametricInterpolator(**interp))]

    def fit(self, runs):
        pod = [] if self.svd is None else [("pod", PODTransformer(self.settings["rank"]))]
        X = sklrom.make_queries(runs.times, runs.parameters)
        self.rom = ROMPipeline(pod + self._regressors()).fit(X, runs.fields.reshape(len(X), -1))
        return self

    def predict(self, times, parameter):
        X = np.empty((len(times), 2))
        X[:, 0], X[:, 1] = times, parameter
        return self.rom.predict(X).reshape(len(X), -1)


class FixedSklrom(Sklrom):
    """POD with a given delay and interpolation method, so that `fit` chooses nothing itself."""

    @classmethod
    def candidates(cls, rank, n_delay, problem):
        """The settings that are left open once the rank and the delay are given."""
        shared = {"rank": rank, "centred": True, "n_delay": n_delay}
        scales = options("scale", problem.scales)
        return [{**shared, **method, **scale} for method in _FIXED_METHODS for scale in scales]

    def fit(self, runs):
        self.scale = UnitScale(runs.parameters, self.settings["scale"])
        return super().fit(runs._replace(parameters=self.scale(runs.parameters)))

    def predict(self, times, parameter):
        return super().predict(times, self.scale(parameter))


class Autoencoder(Sklrom):
    """The defaults of the CAE, or of POD and a dense autoencoder, trained through a cache."""

    def fit_cached(self, data, cache):
        """Fit to the data set as it comes, so that other examples' cached nets serve."""
        shared = {key: value for key, value in self.settings.items() if key != "net"}
        if self.settings["net"] == "cae":
            steps = [("cae", sklrom.CAETransformer(**shared))]
        else:
            pod = PODTransformer(DENSE_POD_RANK)
            steps = [("pod", pod), ("dense", sklrom.DenseAETransformer(**shared))]
        self.rom = ROMPipeline(steps + self._regressors(), memory=str(cache))
        self.rom.fit(data.X_train, data.y_train)
        return self
