"""What happens around each training step: the rate, the best weights, progress, checkpoints."""

import math
import os
import time
import uuid
import warnings
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import torch
from skorch.callbacks import Callback
from tqdm.auto import tqdm

from sklrom.reduction._net import EndOfTraining

SCHEDULES = ("linear", "cosine", "step", "constant")

_NOT_RECORDED = ("train_batch_count", "valid_batch_count", "train_loss_best", "valid_loss_best")
_WARM_UP = 0.03
_DIVERGED = 1e4  # times the first loss


def epoch_records(history: Any) -> list[dict[str, Any]]:
    """The numbers of each finished epoch, without those of its batches."""
    return [
        {
            key: np.asarray(value).item()
            for key, value in record.items()
            if isinstance(value, Real) and key not in _NOT_RECORDED
        }
        for record in history
        if "dur" in record
    ]


class Schedule(Callback):
    """Sets the learning rate from the number of steps taken, so it has no state to save."""

    def __init__(self, kind: str, rate: float, n_epochs: int, n_batches: int) -> None:
        self.kind, self.rate, self.n_epochs, self.n_batches = kind, rate, n_epochs, n_batches

    def factor(self, step: int) -> float:
        """The rate at `step`, over the peak rate."""
        if self.kind == "step":
            return 0.95 ** (step // self.n_batches // 50)
        n_steps = self.n_epochs * self.n_batches
        left = min(1.0, (n_steps - step) / ((1 - _WARM_UP) * n_steps))
        decay = left if self.kind == "linear" else math.sin(math.pi * left / 2) ** 2
        return min((step + 1) / (_WARM_UP * n_steps), decay)

    def on_batch_begin(self, net: Any, training: bool = False, **kwargs: Any) -> None:
        if training and self.kind != "constant":
            step = (len(net.history) - 1) * self.n_batches + len(net.history[-1]["batches"]) - 1
            for group in net.optimizer_.param_groups:
                group["lr"] = self.rate * self.factor(step)


class Watchdog(Callback):
    """Ends a diverging run with an error."""

    def initialize(self) -> "Watchdog":
        self.limit_: float | None = None
        return self

    def on_batch_end(self, net: Any, loss: Any = None, **kwargs: Any) -> None:
        value = loss.item()
        self.limit_ = self.limit_ or _DIVERGED * max(1.0, value)
        if not value <= self.limit_ < math.inf:
            raise RuntimeError(
                f"Training diverged in epoch {len(net.history)}: the loss reached {value:.3g} with "
                f"learning_rate={net.lr:g}. Lower learning_rate, for example tenfold."
            )


class BestWeights(Callback):
    """Keeps the weights of the best epoch, and ends training after `patience` worse ones."""

    def __init__(self, patience: int | None) -> None:
        self.patience = patience

    def initialize(self) -> "BestWeights":
        self.best_: dict[str, Any] = {"loss": math.inf, "epoch": 0, "weights": None}
        return self

    def on_epoch_begin(self, net: Any, **kwargs: Any) -> None:
        if (
            self.patience is not None
            and len(net.history) - 1 - self.best_["epoch"] >= self.patience
        ):
            raise EndOfTraining

    def on_epoch_end(self, net: Any, **kwargs: Any) -> None:
        record = net.history[-1]
        loss = float(record.get("valid_loss", record["train_loss"]))
        if loss < self.best_["loss"]:
            weights = {name: value.clone() for name, value in net.module_.state_dict().items()}
            self.best_ = {"loss": loss, "epoch": len(net.history), "weights": weights}


class Progress(Callback):
    """One bar over all epochs."""

    def __init__(self, n_epochs: int) -> None:
        self.n_epochs = n_epochs

    def on_train_begin(self, net: Any, **kwargs: Any) -> None:
        self.bar_ = tqdm(total=self.n_epochs, initial=len(net.history), unit="epoch")

    def on_epoch_end(self, net: Any, **kwargs: Any) -> None:
        losses = {
            key: f"{value:.2e}" for key, value in net.history[-1].items() if key.endswith("_loss")
        }
        self.bar_.set_postfix(losses, refresh=False)
        self.bar_.update()

    def on_train_end(self, net: Any, **kwargs: Any) -> None:
        self.bar_.close()


class Checkpoints(Callback):
    """Writes all that a run needs to go on, after any epoch, in at most a 20th of its time."""

    def __init__(self, path: Path, best: BestWeights) -> None:
        self.path, self.best = path, best

    def initialize(self) -> "Checkpoints":
        self.due_ = 0.0
        return self

    def on_epoch_end(self, net: Any, **kwargs: Any) -> None:
        if (start := time.monotonic()) < self.due_:
            return
        state = {
            "seed": net.seed,
            "weights": net.module_.state_dict(),
            "optimizer": net.optimizer_.state_dict(),
            "history": epoch_records(net.history),
            "best": self.best.best_,
        }
        draft = self.path.with_suffix(f".{uuid.uuid4().hex}.part")
        try:
            torch.save(state, draft)
            os.replace(draft, self.path)
        finally:
            draft.unlink(missing_ok=True)
        self.due_ = start + 20 * (time.monotonic() - start)


def read_checkpoint(path: Path, device: Any) -> dict[str, Any] | None:
    """Give the state in `path`, or None if there is none to resume from."""
    if not path.exists():
        return None
    try:
        return dict(torch.load(path, map_location=device, weights_only=True))
    except Exception as error:  # torch raises many kinds for a damaged file.
        warnings.warn(
            f"The checkpoint {path} is damaged, so training starts over: {error}", stacklevel=2
        )
        return None
