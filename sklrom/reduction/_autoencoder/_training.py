"""One training run: the skorch net and callbacks that carry out its settings."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from skorch.helper import predefined_split

from sklrom._training import _callbacks
from sklrom._training._checkpoint import Checkpoints, Slot
from sklrom._training._user_callbacks import unnamed
from sklrom.reduction._autoencoder._batches import SnapshotRows
from sklrom.reduction._autoencoder._modules import Autoencoder
from sklrom.reduction._autoencoder._net import AutoencoderNet, Penalty
from sklrom.reduction._autoencoder._settings import Settings


@contextmanager
def _training_mode() -> Iterator[None]:
    """Turn on gradients and flush denormals, which are slow on many processors, for a while."""
    # Threads inherit the flag, so torch's pool must exist before it is set.
    torch.ones(2**18).sum()
    was_flushing = not (torch.tensor(1e-30, dtype=torch.float32) * 1e-10).item()
    torch.set_flush_denormal(True)
    try:
        with torch.enable_grad():
            yield
    finally:
        torch.set_flush_denormal(was_flushing)


class Outcome(NamedTuple):
    """How a run went. The `module` is on the CPU, with the weights of `best_epoch`."""

    module: Autoencoder
    history: list[dict[str, Any]]
    best_epoch: int
    interrupted: bool
    best_loss: float


def train(
    architecture: dict[str, Any],
    data: tuple[SnapshotRows, SnapshotRows],
    settings: Settings,
    seed: int,
    penalty: Penalty | None,
    checkpoint: Slot | None,
) -> Outcome:
    """Train a new net on training and validation `data`."""
    module = Autoencoder(**architecture)
    module.initialise(seed, he=not settings.is_paper)
    training, validation = data
    n_batches = max(1, len(training) // settings.batch_size)
    n_epochs = settings.count_epochs(n_batches)
    # A decaying rate makes its gains late, so a plateau before then means little.
    patience = max(100, n_epochs // 2) if settings.patience == "auto" else settings.patience
    best = _callbacks.BestWeights(patience)
    schedule = _callbacks.Schedule(
        settings.schedule,
        settings.learning_rate,
        n_epochs,
        n_batches,
        settings.is_schedule_asked_for,
    )
    callbacks = [schedule, _callbacks.Watchdog(), best]
    callbacks.append(
        (_callbacks.Progress if settings.verbose else _callbacks.EpochReport)(n_epochs)
    )
    callbacks += settings.callbacks
    if checkpoint is not None:
        callbacks.append(Checkpoints(*checkpoint))
    decay = {"optimizer__weight_decay": settings.weight_decay} if settings.weight_decay else {}
    if settings.optimizer is torch.optim.AdamW:
        decay = {"optimizer__weight_decay": settings.weight_decay}
    net = AutoencoderNet(
        module,
        criterion=settings.criterion,
        optimizer=settings.optimizer,
        lr=settings.learning_rate,
        max_epochs=n_epochs,
        batch_size=settings.batch_size,
        train_split=predefined_split(validation) if len(validation) else None,
        callbacks=callbacks,
        device=settings.device,
        verbose=0,
        seed=seed,
        l1_penalty=settings.l1_penalty,
        penalty=penalty,
        **decay,
    ).initialize()
    with _training_mode():
        net.partial_fit(training)
    best_epoch = best.best_["epoch"]
    loaders = [item for item in unnamed(settings.callbacks) if getattr(item, "load_best", False)]
    if loaders and not net.interrupted_:  # The user's callback has picked the weights.
        best_epoch = getattr(loaders[-1], "best_epoch_", len(net.history))
    elif best.best_["weights"] is not None:
        module.load_state_dict(best.best_["weights"])
    module.cpu().zero_grad()
    history = _callbacks.epoch_records(net.history)
    return Outcome(module, history, best_epoch, net.interrupted_, best.best_["loss"])
