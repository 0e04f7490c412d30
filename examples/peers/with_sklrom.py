"""sklrom's pipelines."""

import numpy as np

import sklrom
from peers.basis import RANKS
from peers.contender import Contender, UnitScale
from sklrom import HODMDRegressor, ParametricInterpolator, PODTransformer, ROMPipeline
from support.script import make_rom


class Sklrom(Contender):
    """POD, HODMD and the interpolator. Only the rank is searched, as `fit` chooses the rest."""

    library = "sklrom"

    @classmethod
    def starts(cls, problem):
        return [{"rank": RANKS[-1], "centred": True}]

    @classmethod
    def axes(cls, problem, start):
        return []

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
            for names in (("n_delay",), ("method", "kernel", "align"))
        )
        return [("hodmd", HODMDRegressor(**hodmd)), ("interp", ParametricInterpolator(**interp))]

    def fit(self, runs):
        pod = [] if self.svd is None else [("pod", PODTransformer(self.settings["rank"]))]
        X = sklrom.make_queries(runs.times, runs.parameters)
        self.rom = ROMPipeline(pod + self._regressors()).fit(X, runs.fields.reshape(len(X), -1))
        return self

    def queries(self, times, parameters):
        """The `X` of one run."""
        X = np.empty((len(times), 1 + len(parameters)))
        X[:, 0], X[:, 1:] = times, parameters
        return X

    def predict(self, times, parameters):
        return self.rom.predict(self.queries(times, parameters)).reshape(len(times), -1)

    def choices(self):
        """What `fit` chose for itself."""
        interp = self.rom["interp"]
        chosen = {"n_latent": self.rom[-3].n_latent_, "align": interp.align_}
        return {**chosen, "method": interp.method_, "kernel": interp.kernel_}

    def bare_decoding(self, times, parameters):
        """The one matrix product that any POD model needs for these fields, as a function."""
        pod, latent = self.rom["pod"], self.rom.predict_latent(self.queries(times, parameters))
        basis = np.vstack([pod.components_, pod.mean_])
        factors = np.column_stack([latent, np.ones(len(latent))]).astype(basis.dtype)
        return lambda: factors @ basis


class FixedSklrom(Sklrom):
    """POD with a given delay, interpolation and alignment, so that `fit` chooses nothing itself."""

    @staticmethod
    def like(pydmd):
        """The settings that are nearest to PyDMD's."""
        shared = {"rank": pydmd["rank"], "n_delay": pydmd["d"], "scale": pydmd["scale"]}
        if pydmd["interpolant"] == "Linear":
            return {**shared, "method": "linear", "align": "none"}
        # sklrom would choose the width of a kernel that has one.
        _, kernel, *width = pydmd["interpolant"].split()
        return {
            **shared,
            "method": "rbf",
            "kernel": "quintic" if width else kernel,
            "align": "none",
        }

    def fit(self, runs):
        self.scale = UnitScale(runs.parameters, self.settings["scale"])
        return super().fit(runs._replace(parameters=self.scale(runs.parameters)))

    def queries(self, times, parameters):
        return super().queries(times, self.scale(parameters))


class Autoencoder(Sklrom):
    """The defaults of the CAE, or of POD and a dense autoencoder, trained through a cache."""

    def fit_cached(self, data, arguments):
        """Fit to the data set as it comes, so that other examples' cached nets serve."""
        self.rom = make_rom(self.settings["net"], self.settings["n_latent"], arguments)
        self.rom.fit(data.X_train, data.y_train)
        return self
