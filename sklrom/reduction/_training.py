"""One training run: its settings, and the skorch net that carries them out."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch
from skorch.helper import predefined_split
from torch import nn

from sklrom._checks import check_integer, check_number, check_option
from sklrom.reduction import _callbacks
from sklrom.reduction._batches import SnapshotRows
from sklrom.reduction._checkpoint import Checkpoints
from sklrom.reduction._modules import Autoencoder
from sklrom.reduction._net import AutoencoderNet, MeanRowError, Penalty
from sklrom.reduction._soap import SOAP
from sklrom.reduction._user_callbacks import check_callbacks, unnamed

_OPTIMIZERS = {"soap": SOAP, "adam": torch.optim.Adam, "adamw": torch.optim.AdamW}
_N_STEPS = 8000
_EPOCH_RANGE = (5, 1500)
_PAPER_EPOCHS = 10_000


class Settings(NamedTuple):
    """The checked training arguments of an autoencoder. Those that need the data may be "auto"."""

    is_paper: bool
    max_epochs: Any
    batch_size: Any
    optimizer: type[torch.optim.Optimizer]
    learning_rate: float
    schedule: str
    is_schedule_asked_for: bool
    weight_decay: float
    l1_penalty: float
    patience: Any
    callbacks: list[Any]
    device: torch.device
    verbose: bool

    @classmethod
    def of(cls, model: Any, is_paper: bool) -> "Settings":
        """Check the arguments of the estimator `model`, and fill in its recipe's values."""

        def or_default(value: Any, quick: Any, paper: Any) -> Any:
            return (paper if is_paper else quick) if value == "auto" else value

        optimizer = model.optimizer
        if not (inspect.isclass(optimizer) and issubclass(optimizer, torch.optim.Optimizer)):
            name = check_option("optimizer", optimizer, ["auto", *_OPTIMIZERS])
            optimizer = _OPTIMIZERS[or_default(name, "soap", "adam")]
        decay = check_number("weight_decay", model.weight_decay, "[0, inf)", ["auto"])
        rate = check_number("learning_rate", model.learning_rate, "(0, inf)", ["auto"])
        schedule = check_option("schedule", model.schedule, ["auto", *_callbacks.SCHEDULES])
        epochs = check_integer("max_epochs", model.max_epochs, also=["auto"])
        batch_size = check_integer("batch_size", model.batch_size, also=["auto"])
        return cls(
            is_paper,
            or_default(epochs, "auto", _PAPER_EPOCHS),
            or_default(batch_size, "auto", 32),
            optimizer,
            or_default(rate, 4e-3, 1e-3),
            or_default(schedule, "linear", "step"),
            schedule != "auto",
            or_default(decay, 0.03 if optimizer in (SOAP, torch.optim.AdamW) else 0.0, 1e-11),
            check_number("l1_penalty", model.l1_penalty, "[0, inf)"),
            or_default(check_integer("patience", model.patience, also=["auto", None]), "auto", 100),
            check_callbacks(model.callbacks),
            _check_device(model.device),
            bool(model.verbose),
        )


def _check_device(device: Any) -> torch.device:
    try:
        return torch.zeros(1, dtype=torch.float32, device=device).device
    except (AssertionError, RuntimeError, TypeError) as error:
        raise ValueError(f"device={device!r} is not available ({error}). Use 'cpu'.") from error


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
    """How a run went. The module then holds the weights of `best_epoch`."""

    history: list[dict[str, Any]]
    best_epoch: int
    interrupted: bool
    best_loss: float


def train(
    module: Autoencoder,
    data: tuple[SnapshotRows, SnapshotRows],
    settings: Settings,
    penalty: Penalty | None,
    seed: int,
    checkpoint: tuple[Path, dict[str, Any] | None] | None,
) -> Outcome:
    """Train `module` on training and validation `data`, and leave it on the CPU.

    `checkpoint` is where to save the state, and any state to resume from.
    """
    training, validation = data
    n_batches = max(1, len(training) // settings.batch_size)
    n_epochs = settings.max_epochs
    if n_epochs == "auto":
        n_epochs = min(max(round(_N_STEPS / n_batches), _EPOCH_RANGE[0]), _EPOCH_RANGE[1])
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
    if settings.verbose:
        callbacks.append(_callbacks.Progress(n_epochs))
    callbacks += settings.callbacks
    if checkpoint is not None:
        callbacks.append(Checkpoints(*checkpoint))
    decay = {"optimizer__weight_decay": settings.weight_decay} if settings.weight_decay else {}
    if settings.optimizer is torch.optim.AdamW:
        decay = {"optimizer__weight_decay": settings.weight_decay}
    net = AutoencoderNet(
        module,
        criterion=nn.MSELoss if settings.is_paper else MeanRowError,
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
    return Outcome(history, best_epoch, net.interrupted_, best.best_["loss"])
