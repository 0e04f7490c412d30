"""The skorch net of an autoencoder, and its loss."""

from collections.abc import Callable
from typing import Any

import torch
from skorch import NeuralNet
from skorch.callbacks import EarlyStopping
from torch import Tensor, nn

from sklrom._training._callbacks import EndOfTraining
from sklrom.reduction._autoencoder._batches import Batches, Indices, SnapshotRows

# Of a batch's latent vectors, their rows, and the progress of training from 0 to 1.
Penalty = Callable[[Tensor, Indices, float], Tensor]


class MeanRowError(nn.Module):
    """The mean over rows of the root-mean-square error, whose gradient does not fade with it."""

    def forward(self, predicted: Tensor, true: Tensor) -> Tensor:
        return torch.linalg.vector_norm(predicted - true, dim=1).mean() / true.shape[1] ** 0.5


class BatchError(nn.Module):
    """The root-mean-square error of a whole batch, in which a row counts as much as it errs."""

    def forward(self, predicted: Tensor, true: Tensor) -> Tensor:
        return torch.linalg.vector_norm(predicted - true) / true.numel() ** 0.5


class AutoencoderNet(NeuralNet):
    """A net whose target is its input. Without an optimiser it serves for prediction only."""

    first_epoch_: int | None = None

    def __init__(
        self,
        *args: Any,
        seed: int = 0,
        l1_penalty: float = 0.0,
        penalty: Penalty | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, **kwargs)
        self.seed = seed
        self.l1_penalty = l1_penalty
        self.penalty = penalty

    def count_epochs(self) -> int:
        """The epochs that this run has begun, without any that `LoadInitState` brought."""
        return len(self.history) - (self.first_epoch_ or 0)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the validation snapshots, which may be an open file."""
        return {**super().__getstate__(), "train_split": None}

    def initialize_optimizer(self, *args: Any, **kwargs: Any) -> "AutoencoderNet":
        return self if self.optimizer is None else super().initialize_optimizer(*args, **kwargs)

    def get_iterator(self, dataset: Any, training: bool = False) -> Any:
        if isinstance(dataset, SnapshotRows):
            return Batches(self, dataset, training)
        return super().get_iterator(dataset, training)

    def get_loss(self, y_pred: Any, y_true: Any, X: Any = None, training: bool = False) -> Tensor:
        reconstruction, latent = y_pred
        loss = self.criterion_(reconstruction, X.to(reconstruction.device))
        if training and self.penalty is not None and torch.isfinite(loss):
            progress = (self.count_epochs() - 1) / self.max_epochs
            loss = loss + self.penalty(latent, y_true.numpy(), progress)
        if training and self.l1_penalty:
            weights = (p for p in self.module_.parameters() if p.ndim > 1)
            loss = loss + self.l1_penalty * sum(weight.abs().sum() for weight in weights)
        return loss

    def fit_loop(self, *args: Any, **kwargs: Any) -> "AutoencoderNet":
        """Train up to `max_epochs` in all, and note a Ctrl-C, which skorch would pass over."""
        if self.optimizer is None:
            raise ValueError(
                "net_ has optimizer=None, and serves for prediction only. Call the estimator's "
                "fit; to start from saved weights, give it skorch's LoadInitState callback."
            )
        if self.first_epoch_ is None:
            self.first_epoch_ = len(self.history)
        kwargs["epochs"] = self.max_epochs - self.count_epochs()
        self.interrupted_ = False
        try:
            return super().fit_loop(*args, **kwargs)
        except EndOfTraining:
            return self
        except KeyboardInterrupt as interrupt:
            # skorch's EarlyStopping ends training by this same exception.
            self.interrupted_ = not _raised_by_early_stopping(interrupt)
            return self


def _raised_by_early_stopping(interrupt: KeyboardInterrupt) -> bool:
    trace = interrupt.__traceback__
    while trace is not None and trace.tb_next is not None:
        trace = trace.tb_next
    return trace is not None and isinstance(trace.tb_frame.f_locals.get("self"), EarlyStopping)
