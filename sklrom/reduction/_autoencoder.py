"""What the convolutional and the dense autoencoder share: all but their layers."""

import inspect
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, Self

import joblib
import numpy as np
import torch
from skorch.history import History
from torch import Tensor, nn

from sklrom._checks import check_flag, check_integer, check_number, check_option, draw_seed
from sklrom._coordinates import check_coordinates
from sklrom._memory import batch_bytes, row_batches
from sklrom._snapshots import Snapshots
from sklrom._state import all_or_nothing
from sklrom.reduction._base import Array, Reducer
from sklrom.reduction._batches import Indices, SnapshotRows, tensor_reader
from sklrom.reduction._checkpoint import describe, read_checkpoint
from sklrom.reduction._footprint import allocation_errors, check_training_fits
from sklrom.reduction._modules import ACTIVATIONS, Autoencoder
from sklrom.reduction._net import AutoencoderNet, MeanRowError
from sklrom.reduction._skip import SkipDecoder, SkipPath, solve_skip
from sklrom.reduction._smoothness import plan_smoothness
from sklrom.reduction._training import Outcome, Settings, train
from sklrom.reduction._unfold import plan_guide
from sklrom.reduction._user_callbacks import count_held_out, keep_files, unused

_LARGE_SNAPSHOT = 8192
# Convolutions are quickest when their activations stay in the processor's cache.
_VALUES_A_PASS = 2**19
_NOT_IN_CHECKPOINT_KEY = ("checkpoint_dir", "device", "verbose")


class AutoencoderTransformer(Reducer):
    """Base of the autoencoders. A subclass gives the architecture and stores the arguments."""

    n_latent: int
    activation: Any
    smoothness: Any
    skip: Any
    validation_fraction: Any
    checkpoint_dir: Any
    random_state: Any
    interrupted_: bool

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
        with all_or_nothing(self), allocation_errors():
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
        sampled, cells = self._measure(snapshots)
        validation = None
        if validation_snapshots is not None:
            validation = self._wrap_like_training(validation_snapshots, "validation_snapshots")

        seed, first, second = draw_seed(self.random_state), None, None
        if self.checkpoint_dir is not None:
            path = self._checkpoint_path(snapshots, coordinates, validation)
            first, second = (
                (name, read_checkpoint(name)) for name in (path, path.with_suffix(".guided.pt"))
            )
            seed = seed if first[1] is None else first[1]["seed"]
        data = self._split(snapshots, validation, fraction, settings, seed)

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

        check_training_fits(self._architecture, settings, len(data[0]))

        def attempt(penalty: Any, checkpoint: Any) -> tuple[Autoencoder, Outcome]:
            module = Autoencoder(**self._architecture)
            module.initialise(seed, he=not is_paper)
            return module, train(module, data, settings, penalty, seed, checkpoint)

        module, plain = attempt(smoothness, first)
        self._adopt(module, plain)
        # The smoothness penalty does its own unfolding.
        if not (is_paper or smoothness or plain.interrupted or keep_files(settings.callbacks)):
            probe = partial(self._encode_and_miss, snapshots, cells=sampled)
            cells /= self._scale or 1.0
            if guide := plan_guide(cells, data[0].rows, self.n_latent_, plain.best_loss, probe):
                module, guided = attempt(guide, second)
                if guided.best_loss < plain.best_loss:
                    self._adopt(module, guided)
                self.interrupted_ = guided.interrupted
        if self.interrupted_:
            return
        if not is_paper if skip == "auto" else skip:
            self._solve_skip(snapshots, seed)
        for path, _ in filter(None, (second, first)):
            path.unlink(missing_ok=True)

    def _adopt(self, module: Autoencoder, outcome: Outcome) -> None:
        self.history_, self.best_epoch_, self.interrupted_, _ = outcome
        self._weights, self._skip = module.export()
        self._derive()

    def _measure(self, snapshots: Snapshots) -> tuple[Indices, Array]:
        """Set the centre and scale. Give some cells, and their values less the first snapshot's."""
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
        return sampled, cells

    def _standardise(self, rows: Array) -> Array:
        return (rows - self._mean) / (self._scale or 1.0)

    def _split(
        self,
        snapshots: Snapshots,
        validation: Snapshots | None,
        fraction: Any,
        settings: Settings,
        seed: int,
    ) -> tuple[SnapshotRows, SnapshotRows]:
        """Give the rows to train on, and those that pick the best epoch."""

        def reader(source: Snapshots) -> tuple[Callable[[Indices], Tensor], int | None]:
            return tensor_reader(source, lambda rows: self._standardise(self._read(source, rows)))

        own, order = reader(snapshots), np.random.default_rng(seed).permutation(len(snapshots))
        if validation is not None:
            given = SnapshotRows(*reader(validation), np.arange(len(validation)))
            return SnapshotRows(*own, order), given
        n_held_out = count_held_out(len(order), fraction, settings.callbacks)
        return SnapshotRows(*own, order[n_held_out:]), SnapshotRows(*own, order[:n_held_out])

    def _checkpoint_path(
        self, snapshots: Snapshots, coordinates: Any, validation: Snapshots | None
    ) -> Path:
        """A name for these arguments and data alone, so that many fits can share a folder."""
        arguments = self.get_params(deep=False)
        key = [
            [
                (name, describe(value))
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

    def _encode_and_miss(
        self, snapshots: Snapshots, rows: Indices, cells: Any = slice(None)
    ) -> tuple[Array, Array]:
        """Give the latent vectors of `rows`, and what the decoder misses in their `cells`."""
        latent, missed = [], []
        for batch in row_batches(len(rows), 8 * snapshots.n_features):
            scaled = self._standardise(self._read(snapshots, rows[batch]))
            latent.append(self._run(self.net_.module_.encoder, scaled))
            missed.append((scaled - self._run(self.net_.module_.decoder, latent[-1]))[:, cells])
        return np.concatenate(latent), np.concatenate(missed)

    def _solve_skip(self, snapshots: Snapshots, seed: int) -> None:
        encode_and_miss = partial(self._encode_and_miss, snapshots)
        path = solve_skip(encode_and_miss, (len(snapshots), snapshots.n_features), seed)
        if path is not None:
            self._skip = tuple(path)
            self._derive()

    def _derive(self) -> None:
        if not hasattr(self, "_weights"):
            return
        module = Autoencoder(**self._architecture)
        module.to(torch.float32 if self._dtype == np.float32 else torch.float64).eval()
        module.load_state_dict({name: torch.tensor(value) for name, value in self._weights.items()})
        if self._skip is not None:
            module.decoder = SkipDecoder(module.decoder, SkipPath(*self._skip))
        self.net_ = AutoencoderNet(module, MeanRowError, optimizer=None, verbose=0).initialize()
        self.net_.history = History({**record, "batches": []} for record in self.history_)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if isinstance(state["callbacks"], list | tuple):
            state["callbacks"] = type(state["callbacks"])(map(unused, state["callbacks"]))
        if hasattr(self, "net_"):  # It may have been given other weights since `fit`.
            state["_weights"], state["_skip"] = self.net_.module_.export()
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
