"""The skip path between a few runs, and the loss among many snapshots."""

import itertools

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import clone
from skorch.callbacks import Callback

from sklrom import DenseAETransformer, ParametricInterpolator, make_queries
from sklrom.metrics import relative_error
from sklrom.reduction._autoencoder import _estimator
from sklrom.reduction._autoencoder._bridges import BridgedRows, plan_bridges
from sklrom.reduction._autoencoder._net import BatchError, MeanRowError

GRID = np.linspace(0, 1, 48)
TIMES = np.linspace(0, 1, 121)
X = make_queries(TIMES, list(itertools.product([0.0, 0.5, 1.0], repeat=2)))
MODEL = DenseAETransformer(3, max_epochs=30, width=32, smoothness=1, random_state=0)


def front(X):
    """A front that leaves the domain, with a speed and a wake that the parameters set."""
    t, a, b = X.T[..., None]
    position = (1.4 + 0.4 * a) * t - 0.1
    return 1 + (1 + 0.3 * a + 0.3 * b * GRID) * (1 + np.tanh((position - GRID) / 0.04)) / 2


def test_bridges_keep_a_moving_front_sharp():
    fields = front(X)
    bridges = plan_bridges(X, fields, 0)
    assert_allclose(bridges.weights.sum(axis=1), 1)
    between = front(make_queries(TIMES, [[0.5, 0.5]]))
    at_equal_times = front(make_queries(TIMES, [[0, 0.5], [1, 0.5]])).reshape(2, -1, 48).mean(0)
    assert bridges.error < np.sqrt(np.mean(np.square(at_equal_times - between))) / 5


def test_bridges_need_a_run_to_spare():
    X = make_queries(TIMES, [[0, 0], [0, 1], [1, 0]])
    assert plan_bridges(X, front(X), 0) is None


def test_bridges_are_the_same_in_small_batches():
    fields = front(X)
    bridges = plan_bridges(X, fields, 0)

    def decode(latent):
        return np.zeros((len(latent), 48))

    with config_context(working_memory=1):
        rows = BridgedRows(bridges, 48, fields.__getitem__, lambda y: y[:, :2], decode)
        latent, missed = rows.encode_and_miss(np.arange(len(X), len(X) + rows.n_bridges))
        error = rows.decoder_error()
    assert_allclose(missed, bridges.weights @ fields)
    assert_allclose(latent, missed[:, :2])
    assert error == pytest.approx(np.sqrt(np.mean(np.square(missed))))


def test_bridges_lower_the_error_between_runs(monkeypatch):
    queries = make_queries(TIMES, [[0.2, 0.8], [0.7, 0.3], [0.3, 0.25]])

    def error():
        model = clone(MODEL)
        latent = model.fit_transform(front(X), coordinates=X)
        predicted = ParametricInterpolator(align="time").fit(X, latent).predict(queries)
        return relative_error(front(queries), model.inverse_transform(predicted))

    bridged = error()
    monkeypatch.setattr(_estimator, "plan_bridges", lambda *_: None)
    assert bridged < error() / 2


def test_bridges_that_miss_a_held_out_run_are_not_used(monkeypatch):
    X = make_queries(TIMES[::3], np.linspace(0, 1, 5))
    apart = np.exp(-(((GRID - 0.1 - 0.8 * X[:, 1:]) / 0.04) ** 2)) * (1 + X[:, :1])
    model = clone(MODEL).fit(apart, coordinates=X)
    monkeypatch.setattr(_estimator, "plan_bridges", lambda *_: None)
    latent = model.transform(apart)
    plain = clone(MODEL).fit(apart, coordinates=X)
    assert_array_equal(model.inverse_transform(latent), plain.inverse_transform(latent))


def test_a_row_pulls_on_the_batch_error_as_much_as_it_errs():
    predicted = torch.tensor([[1.0, 0.0], [0.0, 10.0]], requires_grad=True)
    loss = BatchError()(predicted, torch.zeros(2, 2))
    loss.backward()
    assert loss.item() == pytest.approx(np.sqrt(101 / 4))
    assert (predicted.grad[1, 1] / predicted.grad[0, 0]).item() == pytest.approx(10)


@pytest.mark.parametrize(
    ("n_times", "smoothness", "loss"),
    [(100, 0, MeanRowError), (500, 0, BatchError), (500, 1, MeanRowError)],
)
def test_many_snapshots_without_the_penalty_get_the_batch_error(n_times, smoothness, loss):
    seen = set()

    class Note(Callback):
        def on_train_begin(self, net, **kwargs):
            seen.add(type(net.criterion_))

    X = make_queries(np.linspace(0, 1, n_times), [[a, 0] for a in np.linspace(0, 1, 5)])
    options = {"max_epochs": 1, "smoothness": smoothness, "skip": False, "callbacks": [Note()]}
    clone(MODEL).set_params(**options).fit(front(X), coordinates=X)
    assert seen == {loss}
