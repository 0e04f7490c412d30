"""What happens around each training step: the rate, the best weights, and progress."""

import math
import warnings
from numbers import Real
from typing import Any

import numpy as np
from skorch.callbacks import Callback, LRScheduler
from tqdm.auto import tqdm

from sklrom._core.progress import reporter

SCHEDULES = ("linear", "cosine", "step", "constant")

_NOT_RECORDED = ("train_batch_count", "valid_batch_count", "train_loss_best", "valid_loss_best")
# A share of the steps, for the optimiser's statistics to settle. On Burgers, 0.003 to 0.1 do alike.
_WARM_UP = 0.03
# In first losses. It only ends a lost training early, so it lies far above any passing spike.
_DIVERGED = 1e4


class EndOfTraining(Exception):
    """Raised by a callback when training is complete."""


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
    """Sets the learning rate from the number of steps taken, until another callback sets it."""

    def __init__(
        self, kind: str, rate: float, n_epochs: int, n_batches: int, is_asked_for: bool = False
    ) -> None:
        self.kind, self.rate, self.n_epochs, self.n_batches = kind, rate, n_epochs, n_batches
        self.is_asked_for = is_asked_for

    def initialize(self) -> "Schedule":
        self.last_rate_: float | None = None if self.kind == "constant" else self.rate
        return self

    def give_way(self) -> None:
        """Leave the rate to another callback from now on."""
        if self.is_asked_for and self.last_rate_ is not None:
            warnings.warn(
                f"schedule={self.kind!r} is not followed, because one of the callbacks sets the "
                "learning rate. Leave schedule at 'auto', or drop that callback.",
                stacklevel=2,
            )
        self.last_rate_ = None

    def factor(self, step: int) -> float:
        """The rate at `step`, over the peak rate."""
        if self.kind == "step":
            return 0.95 ** (step // self.n_batches // 50)
        n_steps = self.n_epochs * self.n_batches
        left = min(1.0, (n_steps - step) / ((1 - _WARM_UP) * n_steps))
        decay = left if self.kind == "linear" else math.sin(math.pi * left / 2) ** 2
        return min((step + 1) / (_WARM_UP * n_steps), decay)

    def on_train_begin(self, net: Any, **kwargs: Any) -> None:
        if any(isinstance(callback, LRScheduler) for _, callback in net.callbacks_):
            self.give_way()

    def on_batch_begin(self, net: Any, training: bool = False, **kwargs: Any) -> None:
        groups = net.optimizer_.param_groups
        if not training or self.last_rate_ is None:
            return
        step = (net.count_epochs() - 1) * self.n_batches + len(net.history[-1]["batches"]) - 1
        # A run that LoadInitState continues arrives with the rate of its last step.
        is_loaded = net.first_epoch_ and not step
        if not is_loaded and any(group["lr"] != self.last_rate_ for group in groups):
            self.give_way()
            return
        self.last_rate_ = self.rate * self.factor(step)
        for group in groups:
            group["lr"] = self.last_rate_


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
            and self.best_["weights"] is not None
            and len(net.history) - 1 - self.best_["epoch"] >= self.patience
        ):
            raise EndOfTraining

    def on_epoch_end(self, net: Any, **kwargs: Any) -> None:
        record = net.history[-1]
        loss = float(record.get("valid_loss", record["train_loss"]))
        if loss < self.best_["loss"]:
            weights = {name: value.clone() for name, value in net.module_.state_dict().items()}
            self.best_ = {"loss": loss, "epoch": len(net.history), "weights": weights}


class EpochReport(Callback):
    """Reports each epoch to a pipeline that shows its progress."""

    def __init__(self, n_epochs: int) -> None:
        self.n_epochs = n_epochs

    def on_epoch_end(self, net: Any, **kwargs: Any) -> None:
        reporter()(f"epoch {net.count_epochs()} of {self.n_epochs}")


class Progress(Callback):
    """One bar over all epochs."""

    def __init__(self, n_epochs: int) -> None:
        self.n_epochs = n_epochs

    def __getstate__(self) -> dict[str, Any]:
        return {"n_epochs": self.n_epochs, "bar_": None}

    def on_train_begin(self, net: Any, **kwargs: Any) -> None:
        self.bar_ = tqdm(total=self.n_epochs, unit="epoch")

    def on_epoch_end(self, net: Any, **kwargs: Any) -> None:
        losses = {
            key: f"{value:.2e}" for key, value in net.history[-1].items() if key.endswith("_loss")
        }
        self.bar_.set_postfix(losses, refresh=False)
        self.bar_.update(net.count_epochs() - self.bar_.n)

    def on_train_end(self, net: Any, **kwargs: Any) -> None:
        self.bar_.close()
