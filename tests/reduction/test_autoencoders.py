import random

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from skorch import NeuralNet
from skorch.callbacks import EarlyStopping, LRScheduler
from torch import nn

from sklrom import CAETransformer, DenseAETransformer, PODTransformer
from sklrom._training._callbacks import Schedule
from sklrom._training._soap import SOAP
from sklrom.metrics import relative_error

SMALL = [
    CAETransformer(2, max_epochs=3, width=4, random_state=0),
    DenseAETransformer(2, max_epochs=3, width=16, random_state=0),
]


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape).astype(np.float32)


def pulses(centres):
    return np.exp(-(((np.linspace(0, 1, 32) - np.asarray(centres)[:, None]) / 0.1) ** 2))


PULSES = pulses(np.linspace(0.1, 0.9, 80))


def layer_shapes(part, values):
    shapes = []
    for layer in part:
        values = layer(values)
        if list(layer.parameters()):
            shapes.append(tuple(values.shape[1:]))
    return shapes, values


@pytest.mark.parametrize(
    ("shape", "n_latent", "convolutions", "dense"),
    [
        ((1, 128), 2, [(32, n) for n in (64, 32, 16, 8, 4, 2)], (64, 11)),
        ((3, 64, 128), 10, [(16, n, 2 * n) for n in (32, 16, 8, 4)], (512, 71)),
        ((4, 128, 128), 8, [(16, n, n) for n in (64, 32, 16, 8)], (1024, 90)),
    ],
)
def test_the_papers_architectures(shape, n_latent, convolutions, dense):
    fields = normal(2, *shape)
    cae = CAETransformer(n_latent, max_epochs=1, recipe="paper").fit(fields)
    assert isinstance(cae.net_, NeuralNet)
    module = cae.net_.module_
    down, latent = layer_shapes(module.encoder, torch.from_numpy(fields).flatten(1))
    assert down == [*convolutions, (dense[1],), (n_latent,)]
    up, _ = layer_shapes(module.decoder, latent)
    assert up == [(dense[1],), (dense[0],), *convolutions[-2::-1], shape]
    for part in (module.encoder, module.decoder):
        assert sum(isinstance(layer, nn.SiLU) for layer in part) == len(down) - 1
    first = module.encoder[1]
    assert {*first.kernel_size, *first.stride, *first.padding} == {5, 2}


@given(
    grid=st.lists(st.integers(1, 11), min_size=1, max_size=3),
    kernel_size=st.integers(3, 7),
    depth=st.sampled_from(["auto", 1, 5]),
)
def test_any_grid(grid, kernel_size, depth):
    fields = normal(3, 2, *grid)
    cae = CAETransformer(2, max_epochs=1, kernel_size=kernel_size, depth=depth, optimizer="adam")
    assert cae.inverse_transform(cae.fit_transform(fields)).shape == fields.shape


@pytest.mark.parametrize("shape", [(1, 101), (2, 127, 65)])
def test_field_shape_gives_flat_rows_their_grid(shape):
    fields = normal(4, *shape)
    cae = CAETransformer(np.int64(2), max_epochs=np.int32(1), random_state=np.int64(0))
    flat = clone(cae).set_params(field_shape=shape).fit(fields.reshape(4, -1))
    assert_array_equal(flat.transform(fields), cae.fit_transform(fields))
    assert flat.inverse_transform([[0, 0]]).shape == (1, np.prod(shape))


@pytest.mark.parametrize("model", [CAETransformer(1), DenseAETransformer(1, width=32)])
def test_one_latent_variable_holds_a_moving_pulse(model):
    unseen = pulses([0.233, 0.517, 0.781])
    model.set_params(max_epochs=80, random_state=0).fit(1e3 + 1e-3 * PULSES)
    decoded = model.inverse_transform(model.transform(1e3 + 1e-3 * unseen))
    assert relative_error(unseen, (decoded - 1e3) * 1e3) < 0.05
    assert PODTransformer(1).fit(PULSES).score(unseen) < -0.3


@pytest.mark.parametrize("n_copies", [1, 20])
def test_the_skip_path_lowers_the_error_on_unseen_snapshots(n_copies):
    train, unseen = np.tile(PULSES, n_copies), np.tile(pulses([0.233, 0.517, 0.781]), n_copies)
    model = DenseAETransformer(2, max_epochs=60, width=16, random_state=0)
    plain = clone(model).set_params(skip=False).fit(train).score(unseen)
    assert plain / 3 < model.fit(train).score(unseen) < 0


@pytest.mark.parametrize(
    "change",
    [
        {"depth": 2},
        {"width": 5},
        {"activation": "tanh"},
        {"activation": nn.Softplus},
        {"optimizer": "adam"},
        {"optimizer": "adamw"},
        {"optimizer": torch.optim.SGD},
        {"learning_rate": 1e-3},
        {"schedule": "cosine"},
        {"schedule": "step"},
        {"weight_decay": 0},
        {"l1_penalty": 1e-2},
        {"batch_size": 7},
        {"random_state": 1},
    ],
)
@pytest.mark.parametrize("model", SMALL)
def test_every_setting_has_an_effect(model, change):
    changed = clone(model).set_params(**change).fit_transform(PULSES)
    assert not np.allclose(changed, clone(model).fit_transform(PULSES))


def test_schedules():
    assert [Schedule("step", 1, 200, 3).factor(3 * n) for n in (49, 50, 100)] == [1, 0.95, 0.95**2]
    rates = [Schedule("linear", 1, 100, 10).factor(step) for step in range(1000)]
    assert (np.argmax(rates), max(rates)) == (29, 1)
    assert 0 < rates[-1] < 0.002


def test_soap_solves_a_badly_conditioned_problem_that_adam_does_not():
    rotation = np.linalg.qr(normal(12, 12))[0]
    inputs = torch.from_numpy((np.logspace(0, -3, 12)[:, None] * rotation).astype(np.float32))
    errors = []
    for kind in (SOAP, torch.optim.Adam):
        weights = torch.zeros(12, 5, requires_grad=True)
        optimizer = kind([weights], lr=0.1)
        for step in range(400):
            optimizer.param_groups[0]["lr"] = 0.1 * (1 - step / 400)
            optimizer.zero_grad()
            (inputs @ (weights - torch.from_numpy(normal(12, 5)))).square().sum().backward()
            optimizer.step()
        errors.append(np.abs(weights.detach().numpy() - normal(12, 5)).max())
    assert errors[0] < errors[1] / 5


@pytest.mark.parametrize("model", SMALL)
def test_early_stopping_restores_the_best_weights(model):
    validation = -PULSES[::9]
    options = {"patience": 3, "max_epochs": 100, "schedule": "constant", "skip": False}
    model = clone(model).set_params(**options).fit(PULSES, validation_snapshots=validation)
    losses = [record["valid_loss"] for record in model.history_]
    assert len(losses) == model.best_epoch_ + 3 == np.argmin(losses) + 4
    shorter = clone(model).set_params(max_epochs=model.best_epoch_)
    shorter.fit(PULSES, validation_snapshots=validation)
    assert_array_equal(model.transform(PULSES), shorter.transform(PULSES))


def test_progress_history_and_skorch_callbacks(capsys):
    callbacks = [
        EarlyStopping(patience=2, threshold=0.99),
        ("rate", LRScheduler("ExponentialLR", gamma=0.5)),
    ]
    options = {"callbacks": callbacks, "max_epochs": 20, "schedule": "constant", "verbose": True}
    model = clone(SMALL[1]).set_params(**options).fit(PULSES)
    assert "3/20" in capsys.readouterr().err
    assert not model.interrupted_
    assert model.net_.history[:, "epoch"] == [1, 2, 3]
    assert model.history_[1]["event_lr"] == 2e-3


@pytest.mark.parametrize("model", SMALL)
@pytest.mark.parametrize("random_state", [0, None])
def test_fit_is_repeatable_and_leaves_the_world_alone(model, random_state):
    def world():
        denormal = (torch.tensor(1e-30) * 1e-10).item()
        numpy_state = np.random.get_state()  # noqa: NPY002
        seeds = numpy_state[1].tolist(), numpy_state[2], torch.get_rng_state().tolist()
        settings = torch.get_num_threads(), torch.get_default_dtype(), torch.is_grad_enabled()
        return seeds, random.getstate(), settings, denormal, fields.tolist()

    fields, model = PULSES.astype(np.float32), clone(model).set_params(random_state=random_state)
    with torch.no_grad():
        before = world()
        first = model.fit_transform(fields)
        assert world() == before
    assert np.array_equal(model.fit_transform(fields), first) == (random_state == 0)


def test_search_over_an_autoencoder_alone():
    search = GridSearchCV(
        CAETransformer(2, skip=False, random_state=0), {"max_epochs": [1, 20]}, cv=2
    )
    assert search.fit(np.random.default_rng(0).permutation(PULSES)).best_params_["max_epochs"] == 20


@pytest.mark.parametrize("optimizer", ["soap", "adam", torch.optim.SGD])
def test_divergence(optimizer):
    model = clone(SMALL[0]).set_params(learning_rate=1e3, optimizer=optimizer)
    with pytest.raises(RuntimeError, match=r"diverged.*learning_rate=1000. Lower"):
        model.fit(PULSES)
    assert not hasattr(model, "net_")


@pytest.mark.parametrize(
    "change",
    [
        {"n_latent": 0},
        {"n_latent": 2.5},
        {"kernel_size": 2},
        {"activation": "sine"},
        {"optimizer": "newton"},
        {"recipe": "slow"},
        {"validation_fraction": 1},
        {"smoothness": -1},
        {"device": "abacus"},
    ],
)
def test_wrong_settings_are_named(change):
    ((name, value),) = change.items()
    with pytest.raises(ValueError, match=f"{name}={value!r}"):
        CAETransformer(**change).fit(PULSES)
