"""What the convolutional and the dense autoencoder share: all but their layers."""

import copy
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import joblib
import numpy as np
import torch
from skorch.history import History
from torch import Tensor, nn

from sklrom._checks import check_flag, check_integer, check_number, check_option, draw_seed
from sklrom._coordinates import check_coordinates
from sklrom._memory import batch_bytes
from sklrom._snapshots import Snapshots
from sklrom._state import all_or_nothing
from sklrom.reduction._base import Array, Reducer
from sklrom.reduction._batches import Indices, SnapshotRows, tensor_reader
from sklrom.reduction._callbacks import read_checkpoint
from sklrom.reduction._modules import ACTIVATIONS, Autoencoder
from sklrom.reduction._net import AutoencoderNet, MeanRowError
from sklrom.reduction._skip import SkipDecoder, SkipPath, solve_skip
from sklrom.reduction._smoothness import plan_smoothness
from sklrom.reduction._training import Settings, train

_LARGE_SNAPSHOT = 8192
# Convolutions are quickest when their activations stay in the processor's cache.
_VALUES_A_PASS = 2**19
_NOT_IN_CHECKPOINT_KEY = ("callbacks", "checkpoint_dir", "device", "verbose")


class AutoencoderTransformer(Reducer):
    """Base of the autoencoders. A subclass gives the architecture and stores the arguments."""

    n_latent: int
    activation: Any
    smoothness: Any
    skip: Any
    validation_fraction: Any
    checkpoint_dir: Any
    random_state: Any

    _derived = ("net_",)

    def _is_paper(self) -> bool:
        return False

    def _plan_layers(self, snapshots: Snapshots) -> dict[str, Any]:
        """Give the `shape`, `filters`, `kernel_size` and `hidden` of the `Autoencoder`."""
        raise NotImplementedError

    def fit(
        self, X: Any, y: Any = None, coordinates: Any = None, validation_snapshots: Any = None
    ) -> Self:
        """Train on snapshots.

        Ctrl-C leaves this estimator fitted with the best weights so far, sets `interrupted_`,
        and raises `KeyboardInterrupt` on, with the estimator as its ``estimator`` attribute.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features) or (n_samples, n_channels, *grid)
            The snapshots. A memory map, HDF5 dataset or Dask array is read in batches.
        y : ignored
        coordinates : array-like of shape (n_samples, 1 + n_parameters), optional
            The time and parameters of each snapshot, for the smoothness penalty.
        validation_snapshots : array-like, optional
            Snapshots on which to pick the best epoch, instead of a share of `X`.
        """
        with all_or_nothing(self):
            self._fit(X, coordinates, validation_snapshots)
        if self.interrupted_:
            interrupt = KeyboardInterrupt(
                f"Training stopped after {len(self.history_)} epochs. The best weights so far are "
                "in this exception's `estimator` (sys.last_value.estimator at a prompt)."
            )
            interrupt.estimator = self  # type: ignore[attr-defined]
            raise interrupt
        return self

    def _fit(self, X: Any, coordinates: Any, validation_snapshots: Any) -> None:
        is_paper = self._is_paper()
        settings = Settings.of(self, is_paper)
        self.n_latent_ = check_integer("n_latent", self.n_latent)
        weight = check_number("smoothness", self.smoothness, "[0, inf)", ["auto"])
        skip = check_flag("skip", self.skip, ["auto"])
        fraction = check_number("validation_fraction", self.validation_fraction, "[0, 1)", ["auto"])
        if not (inspect.isclass(self.activation) and issubclass(self.activation, nn.Module)):
            check_option("activation", self.activation, ACTIVATIONS)
        snapshots = self._start_fit(X)
        layers = self._plan_layers(snapshots)
        self._architecture = {**layers, "n_latent": self.n_latent_, "activation": self.activation}
        if coordinates is not None:
            coordinates = check_coordinates(coordinates, name="coordinates")
            if len(coordinates) != len(snapshots):
                raise ValueError(
                    f"coordinates has {len(coordinates)} rows for {len(snapshots)} snapshots. "
                    "Give the time and parameters of each snapshot."
                )
        cells = self._measure(snapshots)
        validation = None
        if validation_snapshots is not None:
            validation = self._wrap_like_training(validation_snapshots, "validation_snapshots")

        seed, checkpoint = draw_seed(self.random_state), None
        if self.checkpoint_dir is not None:
            path = self._checkpoint_path(snapshots, coordinates, validation)
            checkpoint = (path, read_checkpoint(path, settings.device))
            seed = seed if checkpoint[1] is None else checkpoint[1]["seed"]
        data = self._split(snapshots, validation, fraction, seed)

        smoothness = None
        if coordinates is not None and weight and not (is_paper and weight == "auto"):
            most_rows = len(data[0]) if settings.batch_size == "auto" else settings.batch_size
            smoothness = plan_smoothness(coordinates, cells, weight, most_rows)
        self.smoothness_ = 0.0 if smoothness is None else smoothness.strength
        if settings.batch_size == "auto":
            # Large snapshots make the optimiser's share of a step small, so small batches pay.
            size = 8 if layers["filters"] and snapshots.n_features > _LARGE_SNAPSHOT else 32
            size = min(size, max(8, len(data[0]) // 4))
            settings = settings._replace(batch_size=smoothness.batch_size if smoothness else size)

        module = Autoencoder(**self._architecture)
        module.initialise(seed, he=not is_paper)
        outcome = train(module, data, settings, smoothness, seed, checkpoint)
        self.history_, self.best_epoch_, self.interrupted_ = outcome
        self._weights = {name: value.numpy().copy() for name, value in module.state_dict().items()}
        self._skip: tuple[Any, ...] | None = None
        self._derive()
        if not self.interrupted_ and (not is_paper if skip == "auto" else skip):
            self._solve_skip(snapshots, seed)
        if checkpoint is not None and not self.interrupted_:
            checkpoint[0].unlink(missing_ok=True)

    def _measure(self, snapshots: Snapshots) -> Array:
        """Set the centre and scale, and give some cells of every snapshot, about the first."""
        n_rows, n_cells = len(snapshots), snapshots.n_features
        n_sampled = min(n_cells, max(64, min(2048, batch_bytes() // (4 * n_rows))))
        sampled = np.sort(np.random.default_rng(0).permutation(n_cells)[:n_sampled])
        first = self._read(snapshots, slice(0, 1))[0]
        cells, total, squares = np.empty((n_rows, n_sampled)), np.zeros(n_cells), 0.0
        for rows in snapshots.slices():
            block = self._read(snapshots, rows) - first
            cells[rows] = block[:, sampled]
            total += block.sum(axis=0, dtype=np.float64)
            squares += np.einsum("ij,ij->", block, block, dtype=np.float64)
        mean = first + total / n_rows
        variance = max(0.0, squares / n_rows - np.square(total / n_rows).sum())
        present = np.ones(n_cells) if self._missing is None else 1.0 - self._missing
        channels = present.reshape(self._architecture["shape"][0], -1)
        levels = mean.reshape(channels.shape).sum(1) / np.maximum(channels.sum(1), 1)
        flat_mean = (levels[:, None] * channels).ravel()
        pattern = np.square(mean - flat_mean).sum()
        # Taking away the mean field of a moving feature adds a pattern for convolutions to learn.
        if self._architecture["filters"] and (self._is_paper() or pattern < 9 * variance):
            mean, variance = flat_mean, variance + pattern
        self._mean = mean.astype(self._dtype)
        self._scale = float(np.sqrt(variance / n_cells))
        return cells

    def _standardise(self, rows: Array) -> Array:
        return (rows - self._mean) / (self._scale or 1.0)

    def _split(
        self, snapshots: Snapshots, validation: Snapshots | None, fraction: Any, seed: int
    ) -> tuple[SnapshotRows, SnapshotRows]:
        """Give the rows to train on, and those that pick the best epoch."""

        def reader(source: Snapshots) -> tuple[Callable[[Indices], Tensor], int | None]:
            return tensor_reader(source, lambda rows: self._standardise(self._read(source, rows)))

        own, order = reader(snapshots), np.random.default_rng(seed).permutation(len(snapshots))
        if validation is not None:
            given = SnapshotRows(*reader(validation), np.arange(len(validation)))
            return SnapshotRows(*own, order), given
        if fraction == "auto":
            fraction = 0.05 if len(order) >= 400 else 0.0
        n_held_out = min(round(fraction * len(order)), len(order) - 1)
        return SnapshotRows(*own, order[n_held_out:]), SnapshotRows(*own, order[:n_held_out])

    def _checkpoint_path(
        self, snapshots: Snapshots, coordinates: Any, validation: Snapshots | None
    ) -> Path:
        """A name for these arguments and data alone, so that many fits can share a folder."""
        arguments = self.get_params(deep=False)
        key = [
            [
                (name, value)
                for name, value in arguments.items()
                if name not in _NOT_IN_CHECKPOINT_KEY
            ],
            snapshots.fingerprint(),
            coordinates,
            None if validation is None else validation.fingerprint(),
        ]
        folder = Path(self.checkpoint_dir)
        folder.mkdir(parents=True, exist_ok=True)
        return folder / f"{type(self).__name__}-{joblib.hash(key)}.pt"

    def _solve_skip(self, snapshots: Snapshots, seed: int) -> None:
        def encode_and_miss(rows: Indices) -> tuple[Array, Array]:
            scaled = self._standardise(self._read(snapshots, rows))
            latent = self._run(self.net_.module_.encoder, scaled)
            return latent, scaled - self._run(self.net_.module_.decoder, latent)

        path = solve_skip(encode_and_miss, (len(snapshots), snapshots.n_features), seed)
        if path is not None:
            self._skip = tuple(path)
            self._derive()

    def _derive(self) -> None:
        if not hasattr(self, "_weights"):
            return
        module = Autoencoder(**self._architecture)
        module.load_state_dict({name: torch.tensor(value) for name, value in self._weights.items()})
        module.to(torch.float32 if self._dtype == np.float32 else torch.float64).eval()
        if self._skip is not None:
            module.decoder = SkipDecoder(module.decoder, SkipPath(*self._skip))
        self.net_ = AutoencoderNet(module, MeanRowError, optimizer=None, verbose=0).initialize()
        self.net_.history = History({**record, "batches": []} for record in self.history_)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if isinstance(state["callbacks"], list | tuple):
            state["callbacks"] = type(state["callbacks"])(map(_unused, state["callbacks"]))
        return state

    def _run(self, part: nn.Module, values: Array) -> Array:
        """Apply the encoder or the decoder directly, without skorch's loader."""
        inputs = torch.from_numpy(np.array(values, self._dtype, order="C"))
        size = max(1, _VALUES_A_PASS // self.n_features_in_)
        with torch.no_grad():
            outputs = (
                part(inputs) if len(inputs) <= size else torch.cat([*map(part, inputs.split(size))])
            )
        return outputs.numpy()

    def _encode(self, rows: Array) -> Array:
        return self._run(self.net_.module_.encoder, self._standardise(rows))

    def _decode(self, latent: Array) -> Array:
        rows = self._run(self.net_.module_.decoder, latent)
        rows *= self._scale
        rows += self._mean
        return rows


def _unused(callback: Any) -> Any:
    """A callback without what it gathered in training, such as an optimiser."""
    if isinstance(callback, tuple):
        return callback[0], _unused(callback[1])
    if inspect.isclass(callback):
        return callback
    callback = copy.copy(callback)
    for name in [name for name in vars(callback) if name.endswith("_")]:
        delattr(callback, name)
    return callback
