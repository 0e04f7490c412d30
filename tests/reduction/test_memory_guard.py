"""Training that cannot fit in memory."""

import numpy as np
import pytest
import torch
from skorch.callbacks import Callback

from sklrom import CAETransformer, DenseAETransformer
from sklrom._core import memory as _memory
from sklrom.reduction._autoencoder._footprint import count_values

FIELDS = np.random.default_rng(0).normal(size=(16, 2, 128, 128)).astype(np.float32)


@pytest.mark.parametrize(
    "model",
    [
        DenseAETransformer(2, width=5000),
        DenseAETransformer(2, width=256, depth=1000),
        CAETransformer(2, width=512, depth=1, batch_size=1),
        CAETransformer(2, width=128, kernel_size=3, batch_size=16),
    ],
)
def test_training_too_large_for_memory_is_refused(model, monkeypatch):
    monkeypatch.setattr(_memory, "memory_limit", lambda: 1e8)
    with pytest.raises(MemoryError, match=r"weights in batches of \d+.*0\.1 GB. Lower width"):
        model.set_params(max_epochs=1).fit(FIELDS)


def test_the_remedy_works(monkeypatch):
    monkeypatch.setattr(_memory, "memory_limit", lambda: 4e7)
    model = CAETransformer(2, max_epochs=1, width=32, batch_size=16, skip=False)
    with pytest.raises(MemoryError, match="batch_size"):
        model.fit(FIELDS)
    assert model.set_params(batch_size=4).fit_transform(FIELDS).shape == (16, 2)


@pytest.mark.parametrize("model", [CAETransformer(2), DenseAETransformer(2, width=8)])
def test_the_weights_are_counted(model):
    model.set_params(max_epochs=1).fit(FIELDS[:4, :, :9, :20])
    weights = [values for values in model.net_.module_.parameters() if values.ndim > 1]
    assert count_values(model._architecture)[0] == sum(values.numel() for values in weights)


def test_a_failure_of_torchs_allocator_is_a_memory_error():
    class Greedy(Callback):
        def on_batch_end(self, net, **kwargs):
            torch.empty(2**58)

    model = DenseAETransformer(2, width=4, callbacks=[Greedy()])
    with pytest.raises(MemoryError, match=r"ran out of memory\. Lower width"):
        model.fit(FIELDS[:, 0, 0])
    assert not hasattr(model, "net_")
