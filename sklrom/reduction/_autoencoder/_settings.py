"""The training arguments of an autoencoder: their checks, and what "auto" means."""

import inspect
import math
from typing import Any, NamedTuple

import torch
from torch import nn

from sklrom._core.checks import check_flag, check_integer, check_number, check_option
from sklrom._training._callbacks import SCHEDULES
from sklrom._training._loop import check_device
from sklrom._training._soap import SOAP
from sklrom._training._user_callbacks import check_callbacks, keep_files
from sklrom.reduction._autoencoder._net import BatchError, MeanRowError
from sklrom.reduction._autoencoder._skip import MOST_ROWS
from sklrom.reduction._autoencoder._smoothness import Smoothness

_OPTIMIZERS = {"soap": SOAP, "adam": torch.optim.Adam, "adamw": torch.optim.AdamW}
# A budget of steps, since their cost does not grow with the data: two minutes or so for a 1-D CAE.
_N_STEPS = 8000
# Many snapshots are still each seen a few times, and a few are not seen without end.
_EPOCH_RANGE = (5, 1500)
# The paper's recipe is meant to end by its patience, so this is only a cap.
_PAPER_EPOCHS = 10_000
# In values. It parts 1-D fields and the wake from the paper's two large grids.
_LARGE_SNAPSHOT = 8192
# On Burgers, four times this rate changes the validation error by less than another seed does.
_RATE = 4e-3


class Settings(NamedTuple):
    """The checked training arguments of an autoencoder. Those that need the data may be "auto"."""

    is_paper: bool
    criterion: type[nn.Module]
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
    smoothness: Any
    skip: bool
    validation_fraction: Any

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
        schedule = check_option("schedule", model.schedule, ["auto", *SCHEDULES])
        epochs = check_integer("max_epochs", model.max_epochs, also=["auto"])
        batch_size = check_integer("batch_size", model.batch_size, also=["auto"])
        weight = check_number("smoothness", model.smoothness, "[0, inf)", ["auto"])
        return cls(
            is_paper,
            nn.MSELoss if is_paper else MeanRowError,
            or_default(epochs, "auto", _PAPER_EPOCHS),
            or_default(batch_size, "auto", 32),
            optimizer,
            or_default(rate, _RATE, 1e-3),
            or_default(schedule, "linear", "step"),
            schedule != "auto",
            or_default(decay, 0.03 if optimizer in (SOAP, torch.optim.AdamW) else 0.0, 1e-11),
            check_number("l1_penalty", model.l1_penalty, "[0, inf)"),
            or_default(check_integer("patience", model.patience, also=["auto", None]), "auto", 100),
            check_callbacks(model.callbacks),
            check_device(model.device),
            bool(model.verbose),
            or_default(weight, "auto", 0.0),
            or_default(check_flag("skip", model.skip, ["auto"]), True, False),
            check_number("validation_fraction", model.validation_fraction, "[0, 1)", ["auto"]),
        )

    @property
    def may_train_twice(self) -> bool:
        """Whether a second training is allowed, should the first fold the latent space."""
        return not (self.is_paper or keep_files(self.callbacks))

    def for_data(
        self, architecture: dict[str, Any], n_rows: int, smoothness: Smoothness | None
    ) -> "Settings":
        """Fill in the loss and the batch size for training that net on `n_rows` snapshots."""
        settings = self
        # The mean error of a row lets a net give up on a brief event, such as a shock that leaves
        # the domain, and the skip path sees too few of many snapshots to mend that. Beside the
        # smoothness penalty the mean did better, on nine runs of Burgers with a source.
        if n_rows > MOST_ROWS and not (self.is_paper or smoothness):
            settings = self._replace(criterion=BatchError)
        if self.batch_size != "auto":
            return settings
        if smoothness is not None:
            return settings._replace(batch_size=smoothness.batch_size)
        # Large snapshots make the optimiser's share of a step small, so small batches pay.
        is_large = architecture["filters"] and math.prod(architecture["shape"]) > _LARGE_SNAPSHOT
        return settings._replace(batch_size=min(8 if is_large else 32, max(8, n_rows // 4)))

    def count_epochs(self, n_batches: int) -> int:
        """The epochs to train for, if each has `n_batches` steps."""
        if self.max_epochs != "auto":
            return int(self.max_epochs)
        return min(max(round(_N_STEPS / n_batches), _EPOCH_RANGE[0]), _EPOCH_RANGE[1])
