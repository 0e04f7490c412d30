"""The skorch net of an autoencoder, and its loss."""

from typing import Any

import torch
from skorch import NeuralNet
from skorch.callbacks import EarlyStopping
from torch import Tensor, nn

from sklrom.reduction._batches import Batches, SnapshotRows
from sklrom.reduction._smoothness import Smoothness


class MeanRowError(nn.Module):
    """The mean over rows of the root-mean-square error, whose gradient does not fade with it."""

    def forward(self, predicted: Tensor, true: Tensor) -> Tensor:
        return torch.linalg.vector_norm(predicted - true, dim=1).mean() / true.shape[1] ** 0.5


class AutoencoderNet(NeuralNet):
    """A net whose target is its input. Without an optimiser it serves for prediction only."""

    def __init__(
        self,
        *args: Any,
        seed: int = 0,
        l1_penalty: float = 0.0,
        smoothness: Smoothness | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, **kwargs)
        self.seed = seed
        self.l1_penalty = l1_penalty
        self.smoothness = smoothness

    def initialize_optimizer(self, *args: Any, **kwargs: Any) -> "AutoencoderNet":
        return self if self.optimizer is None else super().initialize_optimizer(*args, **kwargs)

    def get_iterator(self, dataset: Any, training: bool = False) -> Any:
        if isinstance(dataset, SnapshotRows):
            return Batches(self, dataset, training)
        return super().get_iterator(dataset, training)

    def get_loss(self, y_pred: Any, y_true: Any, X: Any = None, training: bool = False) -> Tensor:
        reconstruction, latent = y_pred
        loss = self.criterion_(reconstruction, X.to(reconstruction.device))
        if training and self.smoothness is not None and torch.isfinite(loss):
            progress = (len(self.history) - 1) / self.max_epochs
            loss = loss + self.smoothness(latent, y_true.numpy(), progress)
        if training and self.l1_penalty:
            weights = (p for p in self.module_.parameters() if p.ndim > 1)
            loss = loss + self.l1_penalty * sum(weight.abs().sum() for weight in weights)
        return loss

    def fit_loop(self, *args: Any, **kwargs: Any) -> "AutoencoderNet":
        """Note a Ctrl-C, which skorch would otherwise pass off as the end of training."""
        self.interrupted_ = False
        try:
            return super().fit_loop(*args, **kwargs)
        except EndOfTraining:
            return self
        except KeyboardInterrupt as interrupt:
            # skorch's EarlyStopping ends training by this same exception.
            self.interrupted_ = not _raised_by_early_stopping(interrupt)
            return self


class EndOfTraining(Exception):
    """Raised by a callback when training is complete."""


def _raised_by_early_stopping(interrupt: KeyboardInterrupt) -> bool:
    trace = interrupt.__traceback__
    while trace is not None and trace.tb_next is not None:
        trace = trace.tb_next
    return trace is not None and isinstance(trace.tb_frame.f_locals.get("self"), EarlyStopping)
