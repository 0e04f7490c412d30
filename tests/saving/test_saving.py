import io
import pickle
import runpy
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import BaseEstimator, clone
from skorch.callbacks import LRScheduler

import sklrom
from sklrom import CAETransformer, ParametricInterpolator, PODTransformer, ROMPipeline, make_queries
from sklrom._core import state as _state

HERE = Path(__file__).parent
FILES = sorted(HERE.glob("format_*/*.joblib"))
WRITER = runpy.run_path(str(HERE / "write_models.py"))


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_model_of_any_release_gives_what_it_gave(path):
    saved = joblib.load(path)
    for *arguments, expected in saved["calls"]:
        result = WRITER["call"](saved["model"], *arguments)
        assert result.dtype == expected.dtype
        assert_allclose(result, expected, atol=1e-4 if result.dtype == np.float32 else 1e-7)
    assert repr(clone(saved["model"])) == repr(saved["model"])


def test_the_band_of_an_earlier_model_on_a_grid_is_corrected():
    def field(X):
        return np.sin(np.arange(8) + X[:, :1] + 3 * X[:, 1:2]) * X[:, 2:]

    levels = np.linspace(1, 2, 4)
    X = make_queries(np.linspace(0, 3, 16), [[a, b] for a in levels for b in levels])
    model = ParametricInterpolator(method="linear", align="none").fit(X, field(X))
    model._blend["has_former_bars"] = True
    X = make_queries([0.4, 2.2], [[1.5, 1.2], [1.2, 1.8]])
    predicted, std = pickle.loads(pickle.dumps(model)).predict(X, return_std=True)
    assert np.mean(np.abs(predicted - field(X)) < 1.96 * std) > 0.9


def attributes(model):
    """The class and saved attribute names of an estimator, and of those inside it."""
    if isinstance(model, list | tuple):
        return set().union(*map(attributes, model))
    if not isinstance(model, _state.Versioned):
        return set()
    state = model.__getstate__()
    return {(type(model), name) for name in state} | attributes(list(state.values()))


def test_the_current_format_has_a_model_of_each_kind_with_every_attribute():
    saved = attributes([joblib.load(path)["model"] for path in FILES])
    assert (HERE / f"format_{_state.FORMAT_VERSION}").is_dir()
    assert saved == attributes([model for _, model, _ in WRITER["make_models"]()])
    public = (getattr(sklrom, name) for name in sklrom.__all__)
    estimators = {c for c in public if isinstance(c, type) and issubclass(c, BaseEstimator)}
    assert {kind for kind, _ in saved} == estimators


@pytest.fixture
def rom(runs, tmp_path):
    cae = CAETransformer(2, max_epochs=2, width=4, random_state=0)
    steps = [("cae", cae), ("interp", ParametricInterpolator(method="gp"))]
    return ROMPipeline(steps, memory=tmp_path / "cache").fit(*runs)


def test_a_fresh_process_predicts_identically(rom, runs, tmp_path):
    joblib.dump((rom, runs[0]), tmp_path / "rom.joblib")
    code = "rom, X = joblib.load('rom.joblib', mmap_mode='r'); numpy.save('y.npy', rom.predict(X))"
    subprocess.run(
        [sys.executable, "-c", f"import joblib, numpy; {code}"], cwd=tmp_path, check=True
    )
    assert_array_equal(np.load(tmp_path / "y.npy"), rom.predict(runs[0]))


def test_a_file_needs_no_class_but_ours_and_numpys(rom):
    modules = set()

    class Spy(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module.partition(".")[0])
            return super().find_class(module, name)

    Spy(io.BytesIO(pickle.dumps(rom))).load()
    assert modules == {"sklrom", "numpy"}


@pytest.mark.parametrize("callbacks", [None, [LRScheduler("StepLR", step_size=1)]])
def test_a_file_holds_the_weights_once_and_no_snapshots(callbacks):
    y = np.random.default_rng(0).normal(size=(300, 512)).astype(np.float32)
    cae = CAETransformer(2, max_epochs=1, skip=False, callbacks=callbacks).fit(y)
    n_bytes = sum(weight.nbytes for weight in cae.net_.module_.parameters())
    assert n_bytes < len(pickle.dumps(cae)) < 1.2 * n_bytes < y.nbytes


def test_a_later_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(_state, "FORMAT_VERSION", 99)
        saved = pickle.dumps(PODTransformer())
    with pytest.raises(ValueError, match=r"format 99.*Upgrade sklrom"):
        pickle.loads(saved)
