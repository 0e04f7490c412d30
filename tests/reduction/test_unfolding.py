"""Training that folds the latent space, and training that does not."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone
from skorch.callbacks import Callback

from sklrom import DenseAETransformer
from sklrom.reduction._autoencoder import _estimator


def pulses(centres):
    return np.exp(-(((np.linspace(0, 1, 32) - np.asarray(centres)[:, None]) / 0.1) ** 2))


def blobs(centres):
    across, along = (np.square(np.linspace(0, 1, 12) - axis[:, None]) for axis in centres.T)
    return np.exp(-(across[:, :, None] + along[:, None]) / 0.15**2).reshape(len(centres), -1)


PULSES = pulses(np.linspace(0.1, 0.9, 80))
MODEL = DenseAETransformer(1, width=32, max_epochs=80, random_state=0)


class Runs(Callback):
    """Counts the runs, and interrupts run number `stop` in its tenth epoch."""

    count, stop = 0, None

    def on_train_begin(self, net, **kwargs):
        Runs.count += 1

    def on_epoch_begin(self, net, **kwargs):
        if Runs.count == Runs.stop and len(net.history) == 10:
            raise KeyboardInterrupt


@pytest.fixture
def counted(monkeypatch):
    monkeypatch.setattr(Runs, "count", 0)
    return clone(MODEL).set_params(callbacks=[Runs()])


@pytest.mark.parametrize("seed", range(8))
def test_a_pulse_is_held_from_any_start(seed):
    model = clone(MODEL).set_params(random_state=seed).fit(PULSES)
    assert model.score(pulses([0.233, 0.517, 0.781])) > -0.05


def test_two_latent_variables_hold_a_blob_in_a_plane():
    centres = np.random.default_rng(0).uniform(0.1, 0.9, (330, 2))
    model = DenseAETransformer(2, width=48, max_epochs=60, random_state=0).fit(blobs(centres[:300]))
    assert model.score(blobs(centres[300:])) > -0.05


def test_repeated_snapshots_do_not_hide_a_fold():
    model = clone(MODEL).fit(np.repeat(PULSES, 2, axis=0))
    assert model.score(pulses(np.linspace(0.12, 0.88, 31))) > -0.02


def test_training_without_a_fold_runs_once(counted):
    counted.fit(np.tanh(np.linspace(-1, 1, 32) - np.linspace(-0.5, 0.5, 80)[:, None]))
    assert Runs.count == 1


def test_a_second_training_that_does_worse_is_dropped(counted, monkeypatch):
    monkeypatch.setattr(_estimator, "plan_guide", lambda *_: lambda z, *_: 1e2 * z.square().sum())
    latent = counted.fit_transform(PULSES)
    assert Runs.count == 2
    monkeypatch.setattr(_estimator, "plan_guide", lambda *_: None)
    assert_array_equal(latent, clone(MODEL).fit_transform(PULSES))


def test_a_second_training_resumes(counted, tmp_path, monkeypatch):
    monkeypatch.setattr(Runs, "stop", 2)
    with pytest.raises(KeyboardInterrupt):
        counted.set_params(checkpoint_dir=tmp_path).fit(PULSES)
    assert len(list(tmp_path.iterdir())) == 2
    assert_array_equal(counted.fit_transform(PULSES), clone(MODEL).fit_transform(PULSES))
    assert not list(tmp_path.iterdir())
