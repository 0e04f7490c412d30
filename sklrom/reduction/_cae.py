"""The convolutional autoencoder.

The layers follow J. Duan and J. S. Hesthaven, "Non-intrusive data-driven reduced-order modeling
for time-dependent parametrized problems", J. Comput. Phys. 497 (2024) 112621.
"""

import math
from typing import Any

from sklrom._core.checks import check_integer, check_option
from sklrom._core.snapshots import Snapshots
from sklrom.reduction._autoencoder._estimator import AutoencoderTransformer
from sklrom.reduction._autoencoder._modules import halved
from sklrom.reduction._base import resolve_field_shape

# By the number of grid axes: the most cells that the dense layers take, quick and in the paper.
_COARSEST = {1: (2, 2), 2: (16, 64), 3: (27, 64)}
# Narrow, so that a training takes minutes on one core. Wider nets learn more in each step.
_FILTERS = {1: (16, 16, 24), 2: (8, 16, 16, 32), 3: (8, 16, 16)}
# A kernel's cost is its size to the power of the axes, so only a line can afford a long one.
_KERNEL_SIZES = {1: 7, 2: 4, 3: 4}


class CAETransformer(AutoencoderTransformer):
    """Compress fields on a 1-D, 2-D or 3-D grid with a convolutional autoencoder.

    Convolutions of stride 2 halve the grid, two dense layers reach the latent vector, and the
    decoder mirrors them. The snapshots are centred and scaled as a whole, so channels in
    different units need a :class:`FieldScaler` first. Training is in float32, and prediction in
    the float type of the training snapshots.

    Training can fold the latent space, so that distant snapshots share a latent vector. If
    held-out snapshots show that, the "quick" recipe trains once more, guided by distances along
    the data, and keeps the better net.

    Parameters
    ----------
    n_latent : int, default=8
    field_shape : tuple of int, optional
        The ``(n_channels, *grid)`` of flat rows. Without it, flat rows are one channel on a line.
    max_epochs : int or "auto", default="auto"
        "auto" is about 8,000 steps, in 5 to 1,500 epochs. The schedule is stretched to fit.
    recipe : {"quick", "paper"}, default="quick"
        What "auto" means in the other arguments. "paper" is the paper's net and training: kernel
        5; 32 filters in 1-D, else 16; Adam at 1e-3 on the squared error, in batches of 32, for up
        to 10,000 epochs with patience 100; the "step" schedule; weight decay 1e-11; no
        `smoothness` or `skip`.
    depth : int or "auto", default="auto"
        The number of convolutions. "auto" halves the grid until a few cells are left.
    width : int or "auto", default="auto"
        The filters of each convolution. "auto" grows from 8 or 16 on the finest grid.
    kernel_size : int or "auto", default="auto"
        At least 3. "auto" is 7 in 1-D, and otherwise 4.
    activation : {"silu", "gelu", "elu", "relu", "tanh"} or module class, default="silu"
    optimizer : {"auto", "soap", "adam", "adamw"} or optimiser class, default="auto"
        "auto" is SOAP, which is Adam in the eigenbasis of the gradients' covariance.
    learning_rate : float or "auto", default="auto"
        The peak rate; "auto" is 4e-3.
    schedule : {"auto", "linear", "cosine", "step", "constant"}, default="auto"
        "linear", which "auto" is, and "cosine" warm up and then decay to zero. "step" multiplies
        the rate by 0.95 every 50 epochs. A callback that sets the rate takes its place.
    batch_size : int or "auto", default="auto"
        "auto" is 32, down to 8 for few or large snapshots, or what the smoothness penalty needs.
    weight_decay : float or "auto", default="auto"
        As the optimiser understands it. "auto" is 0.03 for SOAP and AdamW, and otherwise 0.
    l1_penalty : float, default=0.0
        The factor of the sum of absolute weights in the loss.
    smoothness : float or "auto", default="auto"
        The weight of a penalty that keeps the latent variables smooth in time and parameters,
        when `fit` has `coordinates`; 0 turns it off. "auto" is 1 where features move with the
        parameters, and falls to 0 where blending the fields of neighbouring runs already works.
    skip : bool or "auto", default="auto"
        After training, fit what the decoder misses by least squares on the latent vector, and
        add that path to the decoder if it helps on held-out snapshots. "auto" is True. With the
        smoothness penalty, a path that strays between the runs is fitted to blends of them too.
    validation_fraction : float in [0, 1) or "auto", default="auto"
        The share of snapshots held out to pick the best epoch, whose weights are kept. With 0,
        the training loss picks it. "auto" is 0.05, or 0 below 400 snapshots, where a handful of
        held-out ones would pick badly. There it is 0.1 if a callback monitors ``valid_loss``.
    patience : int, "auto" or None, default="auto"
        Stop after this many epochs without a better one. "auto" is half of `max_epochs`, and at
        least 100.
    callbacks : list of skorch callbacks, optional
        They also run in any second training. With one that saves or loads the net, such as
        ``Checkpoint``, there is no second training.
    checkpoint_dir : str or path, optional
        A folder for the state of unfinished training. The same `fit`, started again, resumes.
    device : str or torch.device, default="cpu"
        Where to train. The fitted net is on the CPU.
    verbose : bool, default=False
        Show a progress bar.
    random_state : int, RandomState or None, default=None

    Attributes
    ----------
    net_ : skorch.NeuralNet
        Its ``module_`` has an ``encoder`` and a ``decoder``, of flat, scaled snapshots. The
        decoder includes any `skip` path. Weights loaded into it are used, and are saved.
    history_ : list of dict
        For each epoch: ``epoch``, ``train_loss``, ``valid_loss``, and the seconds ``dur``.
    best_epoch_ : int
    interrupted_ : bool
        Whether Ctrl-C ended the training.
    smoothness_ : float
        The weight that the penalty had.
    n_latent_, n_features_in_ : int
        The number of values in a latent vector, and in a snapshot.
    snapshot_shape_ : tuple of int
        The shape of one training snapshot.

    Examples
    --------
    >>> import numpy as np
    >>> fields = np.random.default_rng(0).normal(size=(10, 2, 9, 7))
    >>> cae = CAETransformer(n_latent=3, max_epochs=1).fit(fields)
    >>> cae.transform(fields).shape, cae.inverse_transform(np.zeros((1, 3))).shape
    ((10, 3), (1, 2, 9, 7))
    """

    def __init__(
        self,
        n_latent: int = 8,
        field_shape: tuple[int, ...] | None = None,
        max_epochs: int | str = "auto",
        *,
        recipe: str = "quick",
        depth: int | str = "auto",
        width: int | str = "auto",
        kernel_size: int | str = "auto",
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
        self.field_shape = field_shape
        self.max_epochs = max_epochs
        self.recipe = recipe
        self.depth = depth
        self.width = width
        self.kernel_size = kernel_size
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

    def _is_paper(self) -> bool:
        return bool(check_option("recipe", self.recipe, ["quick", "paper"]) == "paper")

    def _plan_layers(self, snapshots: Snapshots) -> dict[str, Any]:
        shape, is_paper = resolve_field_shape(self.field_shape, snapshots), self._is_paper()
        if len(shape) > 4:
            raise ValueError(
                f"Snapshots of shape {shape} have {len(shape) - 1} grid axes, and convolutions "
                "take 1, 2 or 3. Merge axes into the channels, or use DenseAETransformer."
            )
        grid = shape[1:]
        depth = check_integer("depth", self.depth, also=["auto"])
        width = check_integer("width", self.width, also=["auto"])
        kernel_size = check_integer("kernel_size", self.kernel_size, 3, ["auto"])
        if kernel_size == "auto":
            kernel_size = 5 if is_paper else _KERNEL_SIZES[len(grid)]
        widths = _FILTERS[len(grid)] if width == "auto" else (width,)
        if is_paper and width == "auto":
            widths = (32 if len(grid) == 1 else 16,)
        # The dense layers must see several values for each latent variable.
        coarsest = max(_COARSEST[len(grid)][is_paper], 4 * self.n_latent_ // widths[-1])
        filters: list[int] = []
        while not filters or (
            math.prod(grid) > coarsest if depth == "auto" else len(filters) < depth
        ):
            n_filters = widths[min(len(filters), len(widths) - 1)]
            filters.append(max(n_filters, 2 * shape[0]) if width == "auto" else n_filters)
            grid = halved(grid, kernel_size)
        hidden = math.isqrt(filters[-1] * math.prod(grid) * self.n_latent_)
        if not is_paper:
            hidden = max(hidden, 64, 2 * self.n_latent_)
        return {"shape": shape, "filters": filters, "kernel_size": kernel_size, "hidden": [hidden]}
