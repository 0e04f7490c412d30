"""The measurements of one case: a search in the shared basis, then real fits to the fields."""

import math
import statistics
from functools import cached_property, partial

import numpy as np
import torch
from sklearn.base import clone

from peers.basis import make_problems
from peers.contender import split_runs
from peers.search import Budget, Search
from peers.with_pydmd import PyDMD
from peers.with_sklrom import Autoencoder, Sklrom
from sklrom.metrics import relative_error
from support.cases import Runs
from support.costs import median_seconds, pickle_bytes, timed
from support.script import training_seconds

# A quicker SVD keeps a model's accuracy if its validation error is within this factor.
SVD_TOLERANCE = 1.02
# On tiny data a search ends by a count of fits, so that a slow machine tries the same settings.
_TINY_FITS = 4


class Bench:
    """One data set, ready to measure models on."""

    def __init__(self, data, n_latent, arguments):
        self.data, self.n_latent, self.arguments = data, n_latent, arguments
        self.runs = Runs.of(data.X_train, data.y_train)
        self.is_late = data.X_test[:, 0] > self.runs.times[-1]
        self.parameters = data.X_test[0, 1:]
        self.query_time = self.runs.times[[len(self.runs.times) // 2]]
        self._seconds = partial(median_seconds, budget=0.0002 if arguments.tiny else 0.2)

    @cached_property
    def problems(self):
        """The problem inside the training window, and that of forecasting."""
        return make_problems(self.data)

    def _predict(self, model, split, rows=slice(None)):
        X, y = self.data[f"X_{split}"][rows], self.data[f"y_{split}"][rows]
        return X, y, model.predict_rows(X).reshape(y.shape)

    def _error(self, model, split, rows=slice(None)):
        return _relative_error(*self._predict(model, split, rows)[1:])

    def _measure(self, model):
        """The test errors and the costs of a fitted model."""
        X, y, predicted = self._predict(model, "test", ~self.is_late)
        results = {"settings": model.settings, "error": _relative_error(y, predicted)}
        results["errors"] = {
            ", ".join(f"{value:g}" for value in X[rows[0], 1:]): _relative_error(
                y[rows].reshape(1, -1), predicted[rows].reshape(1, -1)
            )
            for rows in split_runs(X)
        }
        results["bytes"] = pickle_bytes(model)
        for name, times in (("query", self.query_time), ("trajectory", self.runs.times)):
            results[name] = self._seconds(partial(model.predict, times, self.parameters))
        if self.is_late.any():
            results["forecast"] = _or_infinity(self._error, model, "test", self.is_late)
        if isinstance(model, Sklrom):
            results["choices"] = model.choices()
        return results

    def _quickest_fit(self, contender, settings, expected):
        """Give the validation error, seconds and model of the quickest SVD that is accurate."""
        fits, failure = [], None
        for candidates in contender.svd_rounds(settings.get("rank"), self.runs):
            for svd in candidates:
                try:
                    model, seconds = timed(partial(contender(settings, svd).fit, self.runs))
                    fits.append((self._error(model, "val"), seconds, model))
                except Exception as error:
                    failure = error
            if any(error <= SVD_TOLERANCE * expected for error, _, _ in fits):
                break
        if not fits:
            raise failure
        limit = SVD_TOLERANCE * max(expected, min(error for error, _, _ in fits))
        return min((fit for fit in fits if fit[0] <= limit), key=lambda fit: fit[1])

    def given(self, contender, settings, expected=math.inf):
        """Measure given settings, by the quickest SVD that keeps an `expected` validation error."""
        validation, seconds, model = self._quickest_fit(contender, settings, expected)
        refit = partial(contender(settings, model.svd).fit, self.runs)
        results = {**self._measure(model), "validation": validation, "svd": model.svd}
        results["fit"] = self._seconds(refit, first=seconds)
        if contender is PyDMD:
            documented = partial(model.reconstructed_data, self.parameters)
            results["reconstructed_data"] = self._seconds(documented)
        if isinstance(model, Sklrom):
            bare = model.bare_decoding(self.runs.times, self.parameters)
            results["bare_decoding"] = self._seconds(bare)
        return results

    def _search(self, contender, problem, size, share=1.0):
        higher = [rank for rank in problem.ranks if rank > self.n_latent and size == "any"]
        higher, fits = (higher[:1], _TINY_FITS) if self.arguments.tiny else (higher, math.inf)
        budget = Budget(share * self.arguments.budget, share * fits)
        return Search(contender, problem, [self.n_latent, *higher], budget)

    def _add_forecast(self, results, contender, settings):
        if "forecast" not in results:
            beyond = self.problems[1]
            results["forecast"] = _or_infinity(contender.reduced_error, settings, beyond, "test")
        return results

    def unsearched(self, contender, settings):
        """Measure given settings, with their forecast."""
        results = self.given(contender, settings)
        if "choices" in results:
            settings = {**settings, "rank": results["choices"]["n_latent"]}
        results = self._add_forecast(results, contender, settings)
        return {**results, "retuned": results["forecast"], "searched_fit": results["fit"]}

    def tuned(self, contender, size):
        """Search the settings at our latent size ("ours") or at "any", and measure the best."""
        inside, beyond = self.problems
        search = self._search(contender, inside, size)
        expected, settings = search.best()
        results = self._add_forecast(self.given(contender, settings, expected), contender, settings)
        again = self._search(contender, beyond, size, share=0.5)

        def retuned():
            results["retuned_settings"] = chosen = again.best([settings])[1]
            if chosen == settings:
                return results["forecast"]
            return contender.reduced_error(chosen, beyond, "test")

        results["retuned"] = _or_infinity(retuned)
        return results | {
            "searched": expected,
            "searched_fit": search.seconds + results["fit"],
            "n_tried": search.n_tried,
            "n_failed": search.n_failed,
            "cut_short": {"window": search.is_cut_short, "forecast": again.is_cut_short},
        }

    def autoencoder(self, net):
        """Measure the "cae", or POD and the "dense" autoencoder."""
        model = Autoencoder({"net": net, "n_latent": self.n_latent})
        fit = partial(model.fit_cached, self.data, self.arguments)
        fit()
        # The net is in the cache by now, so a second fit times all but the reducers.
        seconds = timed(fit)[1] + training_seconds(model.rom[net])
        if net == "dense":
            seconds += timed(partial(clone(model.rom["pod"]).fit, self.data.y_train))[1]
        results = {**self._measure(model), "validation": self._error(model, "val")}
        results.update(fit=seconds, searched_fit=seconds, fit_from_history=True)
        return {**results, "decoding": self._decoding(model)} if net == "cae" else results

    def _decoding(self, model):
        """The times of one query and of its parts, taken in turns so that drift hits all alike."""
        X, rom = model.queries(self.query_time, self.parameters), model.rom
        latent = rom.predict_latent(X).astype(self.data.y_train.dtype)
        decoder = rom["cae"].net_.module_.decoder
        tensor = torch.from_numpy(latent).to(next(decoder.parameters()).dtype)

        def bare(module):
            with torch.no_grad():
                module(tensor)

        calls = {
            "predict": partial(rom.predict, X),
            "inverse_transform": partial(rom["cae"].inverse_transform, latent),
            "decoder": partial(bare, decoder),
            "decoder.layers": partial(bare, getattr(decoder, "layers", decoder)),
        }
        turns = [[self._seconds(call) for call in calls.values()] for _ in range(3)]
        return dict(zip(calls, map(statistics.median, zip(*turns, strict=True)), strict=True))


def _relative_error(y, predicted):
    return relative_error(y, predicted) if np.isfinite(predicted).all() else math.inf


def _or_infinity(error_of, *arguments):
    """Give a forecast's error, which is infinite if the model fails or blows up."""
    try:
        error = error_of(*arguments)
    except (ArithmeticError, ValueError):
        return math.inf
    return error if math.isfinite(error) else math.inf
