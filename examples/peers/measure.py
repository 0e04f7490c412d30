"""The measurements of one case: a search in the shared basis, then real fits to the fields."""

import math
import statistics
import sys
from functools import partial

import numpy as np
import torch
from sklearn.base import clone

from peers.basis import make_problems
from peers.search import Search
from peers.stored import StoredFields
from peers.with_ezyrb import EZyRB
from peers.with_opinf import OpInf
from peers.with_pydmd import PyDMD
from peers.with_sklrom import Autoencoder, FixedSklrom, Sklrom
from sklrom.metrics import relative_error
from support.cases import Runs
from support.costs import median_seconds, pickle_bytes, timed
from support.script import training_seconds

# A quicker SVD keeps a model's accuracy if its validation error is within this factor.
SVD_TOLERANCE = 1.02


def guarded(label, function):
    """Give `label` with the function's results, or with why it failed, so that the run goes on."""
    try:
        results, seconds = timed(function)
    except Exception as error:
        results, seconds = {"failure": f"{type(error).__name__}: {error}"}, 0.0
    status = results.get("failure", f"{seconds:.1f} s")
    print(f"  {label['model']} ({label.get('size', 'all')}): {status}", file=sys.stderr, flush=True)
    return {**label, **results}


class Bench:
    """One data set, ready to measure models on."""

    def __init__(self, data, n_latent, tiny):
        self.data, self.n_latent, self.tiny = data, n_latent, tiny
        self.runs = Runs.of(data.X_train, data.y_train)
        self.inside, self.beyond = make_problems(data)
        self.is_late = data.X_test[:, 0] > self.runs.times[-1]
        self.parameter = data.X_test[0, 1]
        self.query_time = self.runs.times[[len(self.runs.times) // 2]]
        self.budget = 0.0002 if tiny else 0.3

    def _error(self, model, split, rows=slice(None)):
        X, y = self.data[f"X_{split}"][rows], self.data[f"y_{split}"][rows]
        predicted = model.predict_rows(X).reshape(y.shape)
        return relative_error(y, predicted) if np.isfinite(predicted).all() else math.inf

    def _measure(self, model):
        """The errors and costs of a fitted model."""
        results = {
            "settings": model.settings,
            "validation": self._error(model, "val"),
            "error": self._error(model, "test", ~self.is_late),
            "bytes": pickle_bytes(model),
        }
        for name, times in (("query", self.query_time), ("trajectory", self.runs.times)):
            predict = partial(model.predict, times, self.parameter)
            results[name] = median_seconds(predict, self.budget)
        if self.is_late.any():
            results["forecast"] = _or_infinity(self._error, model, "test", self.is_late)
        return results

    def _fit(self, contender, settings, expected):
        """Fit to the fields, by the quickest SVD that reaches the `expected` validation error."""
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
        _, seconds, model = min((fit for fit in fits if fit[0] <= limit), key=lambda fit: fit[1])
        seconds = median_seconds(
            lambda: contender(settings, model.svd).fit(self.runs), self.budget, seconds
        )
        results = {**self._measure(model), "fit": seconds, "svd": model.svd, "searched": expected}
        if contender is PyDMD:
            documented = partial(model.reconstructed_data, self.parameter)
            results["reconstructed_data"] = median_seconds(documented, self.budget)
        return results

    def _search(self, contender, problem, sweeps):
        ranks = [self.n_latent, *(rank for rank in problem.ranks if rank > self.n_latent)]
        if self.tiny:
            return Search(contender, problem, ranks[:2], sweeps=1, most_options=2)
        return Search(contender, problem, ranks, sweeps=sweeps)

    def _tuned(self, inside, beyond, size, earlier):
        """Measure the best settings at one size. `earlier` holds those of the smaller size."""
        contender, n_ranks = inside.contender, 1 if size == "ours" else None
        expected, settings = inside.best(inside.ranks[:n_ranks], earlier)
        earlier.append(settings)
        results = self._fit(contender, settings, expected)
        if "forecast" not in results:
            forecast = _or_infinity(contender.reduced_error, settings, self.beyond, "test")
            results["forecast"] = forecast

        def retuned():
            _, results["retuned_settings"] = beyond.best(beyond.ranks[:n_ranks], earlier)
            earlier.append(results["retuned_settings"])
            return contender.reduced_error(earlier[-1], self.beyond, "test")

        results["retuned"] = _or_infinity(retuned)
        return {**results, "n_tried": inside.n_tried, "n_failed": inside.n_failed}

    def tuned_rows(self):
        """A row for each library at our latent size and at any, and one for the stored fields."""
        for contender in (Sklrom, PyDMD, EZyRB, OpInf, StoredFields):
            searches = (
                self._search(contender, self.inside, 2),
                self._search(contender, self.beyond, 1),
            )
            name, earlier = contender.library + " POD" * (contender is Sklrom), []
            for size in ["any"] if contender is StoredFields else ["ours", "any"]:
                label = {"library": contender.library, "model": name, "size": size}
                yield guarded(label, partial(self._tuned, *searches, size, earlier))

    def _autoencoder(self, net, cache):
        settings = {"net": net, "n_latent": self.n_latent, "random_state": 0}
        model = Autoencoder({**settings, "max_epochs": 2} if self.tiny else settings)
        model.fit_cached(self.data, cache)
        # The net is in the cache by now, so a second fit times all but the reducers.
        seconds = timed(partial(model.fit_cached, self.data, cache))[1]
        seconds += training_seconds(model.rom[net])
        if net == "dense":
            seconds += timed(partial(clone(model.rom["pod"]).fit, self.data.y_train))[1]
        results = {**self._measure(model), "fit": seconds, "fit_from_history": True}
        return {**results, "decoding": self._decoding(model.rom)} if net == "cae" else results

    def _decoding(self, rom):
        """The times of one query and of its parts, taken in turns so that drift hits all alike."""
        X, cae = np.array([[self.query_time[0], self.parameter]]), rom["cae"]
        latent = rom.predict_latent(X).astype(self.data.y_train.dtype)
        decoder, tensor = cae.net_.module_.decoder, torch.from_numpy(latent)

        def bare(module):
            with torch.no_grad():
                module(tensor)

        calls = {
            "predict": partial(rom.predict, X),
            "inverse_transform": partial(cae.inverse_transform, latent),
            "decoder": partial(bare, decoder),
            "decoder.layers": partial(bare, getattr(decoder, "layers", decoder)),
        }
        turns = [[median_seconds(call, self.budget) for call in calls.values()] for _ in range(3)]
        return dict(zip(calls, map(statistics.median, zip(*turns, strict=True)), strict=True))

    def autoencoder_rows(self, cache):
        """A row for each of sklrom's autoencoders."""
        for net, name in (("dense", "sklrom POD + dense"), ("cae", "sklrom CAE")):
            label = {"library": "sklrom", "model": name, "size": "ours"}
            yield guarded(label, partial(self._autoencoder, net, cache))

    def _lowest(self, contender, candidates):
        """Measure the best of a list of settings."""
        search = Search(contender, self.inside, [candidates[0]["rank"]], sweeps=0)
        expected, settings = search.lowest(candidates)
        return self._fit(contender, settings, expected)

    def like_for_like(self, pydmd, refit=False):
        """Measure sklrom at the rank and delay of a PyDMD row, which `refit` measures anew."""
        settings = pydmd["settings"]

        def pair():
            candidates = FixedSklrom.candidates(settings["rank"], settings["d"], self.inside)
            ours = self._lowest(FixedSklrom, candidates[: 2 if self.tiny else None])
            free = FixedSklrom({**ours["settings"], "growth": "free"}, ours["svd"])
            ours["free_fit"] = median_seconds(partial(free.fit, self.runs), self.budget)
            return {"pydmd": self._lowest(PyDMD, [settings]) if refit else pydmd, "sklrom": ours}

        label = {"model": "like for like", "size": pydmd["size"], "n_runs": len(self.runs.fields)}
        return guarded(label, pair)


def _or_infinity(error_of, *arguments):
    """Give a forecast's error, which is infinite if the model fails or blows up."""
    try:
        error = error_of(*arguments)
    except (ArithmeticError, ValueError):
        return math.inf
    return error if math.isfinite(error) else math.inf
