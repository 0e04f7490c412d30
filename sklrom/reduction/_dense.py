"""The dense autoencoder."""

from typing import Any

from sklrom._core.checks import check_integer
from sklrom._core.snapshots import Snapshots
from sklrom.reduction._autoencoder._estimator import AutoencoderTransformer


class DenseAETransformer(AutoencoderTransformer):
    """Compress snapshots with an autoencoder of dense layers.

    It needs no grid, so it serves unstructured meshes. After a :class:`PODTransformer` of rank
    100 or 200, it is the quick way to a small latent space for large fields.

    It trains as :class:`CAETransformer` does with ``recipe="quick"``, and shares with it all
    attributes, and the arguments not listed here.

    Parameters
    ----------
    n_latent : int, default=8
    max_epochs : int or "auto", default="auto"
    depth : int, default=3
        The number of hidden layers on each side.
    width : int, default=128
        The units in each hidden layer.

    Examples
    --------
    >>> import numpy as np
    >>> fields = np.random.default_rng(0).normal(size=(10, 300))
    >>> DenseAETransformer(n_latent=3, max_epochs=1).fit_transform(fields).shape
    (10, 3)
    """

    def __init__(
        self,
        n_latent: int = 8,
        *,
        max_epochs: int | str = "auto",
        depth: int = 3,
        width: int = 128,
        activation: Any = "silu",
        optimizer: Any = "auto",
        learning_rate: float | str = "auto",
        schedule: str = "auto",
        batch_size: int | str = "auto",
        weight_decay: float | str = "auto",
        l1_penalty: float = 0.0,
        smoothness: float | str = "auto",
        skip: bool | str = "auto",
        validation_fraction: float | str = "auto",
        patience: int | str | None = "auto",
        callbacks: list[Any] | None = None,
        checkpoint_dir: Any = None,
        device: Any = "cpu",
        verbose: bool = False,
        random_state: Any = None,
    ) -> None:
        self.n_latent = n_latent
        self.max_epochs = max_epochs
        self.depth = depth
        self.width = width
        self.activation = activation
        self.optimizer = optimizer
        self.learning_rate = learning_rate
        self.schedule = schedule
        self.batch_size = batch_size
        self.weight_decay = weight_decay
        self.l1_penalty = l1_penalty
        self.smoothness = smoothness
        self.skip = skip
        self.validation_fraction = validation_fraction
        self.patience = patience
        self.callbacks = callbacks
        self.checkpoint_dir = checkpoint_dir
        self.device = device
        self.verbose = verbose
        self.random_state = random_state

    def _plan_layers(self, snapshots: Snapshots) -> dict[str, Any]:
        hidden = [check_integer("width", self.width)] * check_integer("depth", self.depth)
        return {
            "shape": (1, snapshots.n_features),
            "filters": [],
            "kernel_size": 0,
            "hidden": hidden,
        }
