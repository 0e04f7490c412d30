"""skorch's callbacks and weight files, and devices without float64."""

import pickle

import joblib
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from skorch.callbacks import (
    Callback,
    Checkpoint,
    EarlyStopping,
    Freezer,
    LoadInitState,
    LRScheduler,
    Unfreezer,
)
from torch.utils._python_dispatch import TorchDispatchMode

from sklrom import CAETransformer, DenseAETransformer, make_queries

X = make_queries(np.linspace(0, 1, 20), np.linspace(1, 2, 4))
Y = X[:, 1:] * np.sin(np.linspace(0, 6, 24) - 2 * X[:, :1])
MODEL = DenseAETransformer(2, max_epochs=8, width=8, random_state=0)


def fit(*callbacks, **options):
    return clone(MODEL).set_params(callbacks=list(callbacks), **options).fit(Y)


def column(model, name):
    return [record[name] for record in model.history_]


class Spy(Callback):
    """Notes the rate and the weights at the end of each epoch."""

    def initialize(self):
        self.rates_, self.weights_ = [], []
        return self

    def on_epoch_end(self, net, **kwargs):
        self.rates_.append(net.optimizer_.param_groups[0]["lr"])
        self.weights_.append({k: v.clone() for k, v in net.module_.state_dict().items()})


class Halve(Callback):
    def on_epoch_begin(self, net, **kwargs):
        net.optimizer_.param_groups[0]["lr"] = 0.01 / 2 ** len(net.history)


class Break(Callback):
    """Interrupts the sixth epoch while armed, after a checkpoint of the fifth."""

    armed = False
    epochs = ()

    def on_epoch_begin(self, net, **kwargs):
        Break.epochs += (len(net.history),)
        net.callbacks_[-2][1].due_ = 0.0
        if Break.armed and len(net.history) == 6:
            raise KeyboardInterrupt


def interrupt(*callbacks, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Break, "armed", True)
        with pytest.raises(KeyboardInterrupt):
            fit(*callbacks, Break(), **options)
    Break.epochs = ()


@pytest.mark.parametrize("callback", [EarlyStopping(), EarlyStopping, ("stop", EarlyStopping())])
def test_early_stopping_as_it_comes_gets_held_out_snapshots(callback):
    model = fit(callback, max_epochs=400, schedule="constant")
    assert len(model.history_) == np.argmin(column(model, "valid_loss")) + 6 < 400
    assert not model.interrupted_


def test_a_callback_with_nothing_to_monitor_is_refused():
    with pytest.raises(ValueError, match=r"'valid_loss'.*validation_fraction=0.*Hold some out"):
        fit(EarlyStopping(), validation_fraction=0)


def test_load_best_picks_the_weights():
    spy = Spy()
    model = fit(spy, EarlyStopping("train_loss", lower_is_better=False, load_best=True), skip=False)
    assert model.best_epoch_ == 1
    for name, values in model.net_.module_.state_dict().items():
        assert_array_equal(values, spy.weights_[0][name])


def test_the_files_of_a_checkpoint_hold_the_best_net_and_start_another_fit(tmp_path):
    checkpoint = Checkpoint(dirname=str(tmp_path), f_pickle="net.pkl")
    best, other = fit(checkpoint, skip=False, verbose=True), fit(random_state=1)
    weights = pickle.loads((tmp_path / "net.pkl").read_bytes()).module_.state_dict()
    other.net_.load_params(f_params=tmp_path / "params.pt")
    assert_array_equal(other.inverse_transform(X), best.inverse_transform(X))
    assert_array_equal(weights["encoder.0.weight"], best.net_.module_.encoder[0].weight.detach())
    spy = Spy()
    longer = fit(LoadInitState(checkpoint), spy, skip=False)
    assert len(longer.history_) == best.best_epoch_ + 8
    assert spy.rates_[0] > spy.rates_[-1] > 0
    assert longer.score(Y) > best.score(Y)


@pytest.mark.parametrize("optimizer", ["soap", "adamw"])
@pytest.mark.parametrize("pattern", ["encoder.*", "encoder.2.*"])
def test_frozen_weights_stay_and_the_others_learn(optimizer, pattern):
    spy, freezer = Spy(), Freezer(pattern, at=2)
    fit(freezer, Unfreezer(pattern, at=5), spy, optimizer=optimizer)

    def moves(name):
        return np.diff([weights[name].numpy() for weights in spy.weights_], axis=0).any((1, 2))

    assert moves("encoder.2.weight").tolist() == [False] * 3 + [True] * 4
    assert moves("decoder.2.weight").all()
    assert freezer.at == 2


def test_a_callback_that_sets_the_rate_replaces_the_schedule():
    halves = 0.5 ** np.arange(8)
    assert_allclose(column(fit(LRScheduler("ExponentialLR", gamma=0.5)), "event_lr"), 4e-3 * halves)
    plateau = LRScheduler("ReduceLROnPlateau", mode="max", patience=0, factor=0.5)
    assert_allclose(column(fit(plateau), "event_lr")[1:], 4e-3 * halves[:-1])
    fit(Halve(), spy := Spy())
    assert_allclose(spy.rates_, 5e-3 * halves)


@pytest.mark.parametrize("callback", [Halve(), LRScheduler("ExponentialLR", gamma=0.5)])
def test_a_schedule_that_was_asked_for_gives_way_aloud(callback):
    with pytest.warns(UserWarning, match="schedule='cosine' is not followed"):
        model = fit(callback, schedule="cosine")
    assert_array_equal(model.transform(Y), fit(callback).transform(Y))


@pytest.mark.parametrize(
    "callbacks",
    [
        [LRScheduler()],
        [LRScheduler("CosineAnnealingLR", T_max=8)],
        [LRScheduler("LambdaLR", lr_lambda=lambda epoch: 0.8**epoch)],
        [LRScheduler(torch.optim.lr_scheduler.MultiStepLR, milestones=[3, 6])],
        [LRScheduler("ReduceLROnPlateau", mode="max", patience=2)],
        [LRScheduler("CyclicLR", base_lr=1e-3, max_lr=1e-2, step_size_up=7, step_every="batch")],
        [EarlyStopping(patience=6, threshold=0.99, load_best=True)],
        [Freezer("encoder.*", at=2), Unfreezer("encoder.0.*", at=7)],
        [Halve()],
    ],
)
def test_a_resumed_fit_equals_an_unbroken_one(callbacks, tmp_path):
    interrupt(*callbacks, checkpoint_dir=tmp_path)
    resumed = fit(*callbacks, Break(), checkpoint_dir=tmp_path)
    assert Break.epochs[0] == 6
    unbroken = fit(*callbacks)
    assert column(resumed, "train_loss") == column(unbroken, "train_loss")
    assert_array_equal(resumed.transform(Y), unbroken.transform(Y))


def decay(rate):
    return LRScheduler("LambdaLR", lr_lambda=lambda epoch: rate**epoch)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ([LRScheduler("ExponentialLR", gamma=0.1)], [LRScheduler("ExponentialLR", gamma=0.9)]),
        ([decay(0.1)], [decay(0.9)]),
        ([Halve()], []),
    ],
)
def test_other_callbacks_do_not_share_a_checkpoint(first, second, tmp_path):
    interrupt(*first, checkpoint_dir=tmp_path)
    model = fit(*second, Break(), checkpoint_dir=tmp_path)
    assert Break.epochs[0] == 1
    assert_array_equal(model.transform(Y), fit(*second).transform(Y))


@pytest.mark.parametrize("skips", [(False, False), (True, True), (True, False), (False, True)])
@pytest.mark.parametrize("model", [MODEL, CAETransformer(2, max_epochs=2, width=4)])
def test_weights_loaded_into_the_net_are_saved(model, skips, tmp_path):
    ours, theirs = (
        clone(model).set_params(skip=skip, random_state=seed).fit(Y)
        for seed, skip in enumerate(skips)
    )
    assert hasattr(theirs.net_.module_.decoder, "centres") == skips[1]
    theirs.net_.save_params(f_params=tmp_path / "weights.pt")
    ours.net_.load_params(f_params=tmp_path / "weights.pt")
    joblib.dump(ours, tmp_path / "model")
    for saved in (ours, pickle.loads(pickle.dumps(ours)), joblib.load(tmp_path / "model")):
        assert_array_equal(saved.transform(Y), theirs.transform(Y))
        assert_array_equal(saved.inverse_transform(X), theirs.inverse_transform(X))


def test_an_edit_in_float64_is_saved_unrounded():
    model = fit()
    model.net_.module_.encoder[0].weight.data += 1e-10
    assert_array_equal(pickle.loads(pickle.dumps(model)).transform(Y), model.transform(Y))


class NoFloat64(TorchDispatchMode, Callback):
    """Notes the types of the tensors that training makes."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        parts = result if isinstance(result, tuple | list) else [result]
        self.types_ |= {part.dtype for part in parts if isinstance(part, torch.Tensor)}
        return result

    def on_train_begin(self, net, **kwargs):
        self.types_ = set()
        self.__enter__()

    def on_train_end(self, net, **kwargs):
        self.__exit__(None, None, None)


@pytest.mark.parametrize("model", [MODEL, CAETransformer(2, width=4, random_state=0)])
def test_training_makes_no_float64_tensor(model):
    options = {"max_epochs": 2, "smoothness": 1, "l1_penalty": 1e-6, "validation_fraction": 0.1}
    watch = NoFloat64()
    model = clone(model).set_params(callbacks=[watch], **options).fit(Y, coordinates=X)
    assert model.smoothness_ == 1
    assert {kind for kind in watch.types_ if kind.is_floating_point} == {torch.float32}
