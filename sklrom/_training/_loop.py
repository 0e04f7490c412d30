"""One training run: the skorch net and the callbacks that carry out a plan."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from skorch.helper import predefined_split

from sklrom._training import _callbacks
from sklrom._training._checkpoint import Checkpoints, Slot
from sklrom._training._net import Net
from sklrom._training._user_callbacks import unnamed


def check_device(device: Any) -> torch.device:
    """Give the torch device that the argument `device` names, if it is there."""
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
    """How a run went. The `module` is on the CPU, with the weights of `best_epoch`."""

    module: Any
    history: list[dict[str, Any]]
    best_epoch: int
    interrupted: bool
    best_loss: float


class Plan(NamedTuple):
    """How to train: the checked arguments of an estimator."""

    optimizer: type[torch.optim.Optimizer]
    learning_rate: float
    weight_decay: float
    n_epochs: int
    n_batches: int
    patience: int | None
    callbacks: list[Any]
    device: torch.device
    verbose: bool
    schedule: str = "linear"
    is_schedule_asked_for: bool = False


def train_net(
    make_net: Callable[..., Net],
    module: torch.nn.Module,
    data: tuple[Any, Any],
    plan: Plan,
    checkpoint: Slot | None,
) -> Outcome:
    """Train `module`, in place, on training and validation `data`."""
    training, validation = data
    best = _callbacks.BestWeights(plan.patience)
    schedule = _callbacks.Schedule(
        plan.schedule,
        plan.learning_rate,
        plan.n_epochs,
        plan.n_batches,
        plan.is_schedule_asked_for,
    )
    callbacks = [schedule, _callbacks.Watchdog(), best]
    callbacks.append(
        (_callbacks.Progress if plan.verbose else _callbacks.EpochReport)(plan.n_epochs)
    )
    callbacks += plan.callbacks
    if checkpoint is not None:
        callbacks.append(Checkpoints(*checkpoint))
    decay = {"optimizer__weight_decay": plan.weight_decay} if plan.weight_decay else {}
    if plan.optimizer is torch.optim.AdamW:
        decay = {"optimizer__weight_decay": plan.weight_decay}
    net = make_net(
        module,
        optimizer=plan.optimizer,
        lr=plan.learning_rate,
        max_epochs=plan.n_epochs,
        train_split=predefined_split(validation) if len(validation) else None,
        callbacks=callbacks,
        device=plan.device,
        verbose=0,
        **decay,
    ).initialize()
    with _training_mode():
        net.partial_fit(training)
    best_epoch = best.best_["epoch"]
    loaders = [item for item in unnamed(plan.callbacks) if getattr(item, "load_best", False)]
    if loaders and not net.interrupted_:  # The user's callback has picked the weights.
        best_epoch = getattr(loaders[-1], "best_epoch_", len(net.history))
    elif best.best_["weights"] is not None:
        module.load_state_dict(best.best_["weights"])
    module.cpu().zero_grad()
    history = _callbacks.epoch_records(net.history)
    return Outcome(module, history, best_epoch, net.interrupted_, best.best_["loss"])
