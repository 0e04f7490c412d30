"""One training run of an autoencoder."""

from functools import partial
from typing import Any

from sklrom._training._checkpoint import Slot
from sklrom._training._loop import Outcome, Plan, train_net
from sklrom.reduction._autoencoder._batches import SnapshotRows
from sklrom.reduction._autoencoder._modules import Autoencoder
from sklrom.reduction._autoencoder._net import AutoencoderNet, Penalty
from sklrom.reduction._autoencoder._settings import Settings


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
    training = data[0]
    n_batches = max(1, len(training) // settings.batch_size)
    n_epochs = settings.count_epochs(n_batches)
    # A decaying rate makes its gains late, so a plateau before then means little.
    patience = max(100, n_epochs // 2) if settings.patience == "auto" else settings.patience
    plan = Plan(
        settings.optimizer,
        settings.learning_rate,
        settings.weight_decay,
        n_epochs,
        n_batches,
        patience,
        settings.callbacks,
        settings.device,
        settings.verbose,
        settings.schedule,
        settings.is_schedule_asked_for,
    )
    options = {"criterion": settings.criterion, "batch_size": settings.batch_size, "seed": seed}
    make_net = partial(AutoencoderNet, l1_penalty=settings.l1_penalty, penalty=penalty, **options)
    return train_net(make_net, module, data, plan, checkpoint)
