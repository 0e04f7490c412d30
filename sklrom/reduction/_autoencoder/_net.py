"""The skorch net of an autoencoder, and its loss."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from sklrom._training._net import Net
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


class AutoencoderNet(Net):
    """A net whose target is its input."""

    def __init__(
        self,
        *args: Any,
        l1_penalty: float = 0.0,
        penalty: Penalty | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, **kwargs)
        self.l1_penalty = l1_penalty
        self.penalty = penalty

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
