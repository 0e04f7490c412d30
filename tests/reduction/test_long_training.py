"""Ctrl-C, and runs that are killed."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from skorch.callbacks import Callback

from sklrom import DenseAETransformer, ParametricInterpolator, ROMPipeline

MODEL = DenseAETransformer(2, max_epochs=6, width=8, random_state=0)


class CtrlC(Callback):
    """Interrupts the fourth epoch for as long as it is armed."""

    armed = False
    n_epochs_seen = 0

    def on_batch_end(self, net, **kwargs):
        if CtrlC.armed and len(net.history) == 4:
            raise KeyboardInterrupt

    def on_epoch_end(self, net, **kwargs):
        CtrlC.n_epochs_seen += 1


@pytest.fixture
def model(monkeypatch):
    monkeypatch.setattr(CtrlC, "armed", True)
    return clone(MODEL).set_params(callbacks=[CtrlC()])


def test_ctrl_c_keeps_the_best_weights_and_goes_on_up(model, runs):
    with pytest.raises(KeyboardInterrupt, match="after 3 epochs"):
        model.set_params(schedule="constant").fit(runs[1])
    assert model.interrupted_
    finished = clone(model).set_params(max_epochs=3).fit(runs[1])
    assert_array_equal(model.transform(runs[1]), finished.transform(runs[1]))


def test_neither_a_search_nor_the_cache_takes_a_half_trained_model(model, runs, tmp_path):
    rom = ROMPipeline([("dense", model), ("interp", ParametricInterpolator())], memory=tmp_path)
    with pytest.raises(KeyboardInterrupt):
        GridSearchCV(rom, {"interp__method": ["linear"]}, cv=2).fit(*runs)
    with pytest.raises(KeyboardInterrupt) as caught:
        rom.fit(*runs)
    assert caught.value.estimator.transform(runs[1]).shape == (155, 2)
    assert not hasattr(rom, "steps_")
    CtrlC.armed = False
    assert len(rom.fit(*runs)["dense"].history_) == 6


CHILD = """
import sys, time
import numpy as np
from skorch.callbacks import Callback
from sklrom import DenseAETransformer

class CtrlC(Callback):
    def on_epoch_begin(self, net, **kwargs):
        if len(net.history) == 4:
            print("waiting", flush=True)
            time.sleep(60)

DenseAETransformer(
    2, max_epochs=6, width=8, random_state=0, checkpoint_dir=sys.argv[1], callbacks=[CtrlC()]
).fit(np.load(sys.argv[2]))
"""


def test_a_killed_run_resumes_to_the_same_model(runs, tmp_path, monkeypatch):
    folder, data = tmp_path / "checkpoints", tmp_path / "y.npy"
    np.save(data, runs[1])
    command = [sys.executable, "-c", CHILD, folder, data]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        assert child.stdout.readline() == "waiting\n"
        child.kill()
    model = clone(MODEL).set_params(checkpoint_dir=folder, callbacks=[CtrlC()])
    other_data = clone(model).fit_transform(2 * runs[1][::-1])
    assert_array_equal(other_data, clone(MODEL).fit_transform(2 * runs[1][::-1]))

    monkeypatch.setattr(CtrlC, "n_epochs_seen", 0)
    assert_array_equal(model.fit_transform(runs[1]), clone(MODEL).fit_transform(runs[1]))
    assert 3 <= CtrlC.n_epochs_seen <= 5
    assert [record["epoch"] for record in model.history_] == [1, 2, 3, 4, 5, 6]
    assert not list(folder.iterdir())


def test_a_damaged_checkpoint_starts_over(model, runs, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        model.set_params(checkpoint_dir=tmp_path).fit(runs[1])
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:500])
    CtrlC.armed = False
    with pytest.warns(UserWarning, match="damaged"):
        latent = model.fit_transform(runs[1])
    assert_array_equal(latent, clone(MODEL).fit_transform(runs[1]))
