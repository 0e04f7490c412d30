"""What the convolutional and the dense autoencoder share: all but their layers."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from skorch.history import History
from torch import Tensor, nn

from sklrom._core.checks import check_integer, check_option, draw_seed
from sklrom._core.coordinates import Array, check_coordinates
from sklrom._core.memory import row_batches
from sklrom._core.snapshots import Snapshots
from sklrom._core.state import all_or_nothing
from sklrom._training._checkpoint import find_slots
from sklrom._training._loop import Outcome
from sklrom._training._net import raise_interrupt
from sklrom._training._user_callbacks import as_unused, count_held_out
from sklrom.reduction._autoencoder._batches import Indices, SnapshotRows, tensor_reader
from sklrom.reduction._autoencoder._bridges import BridgedRows, Bridges, plan_bridges
from sklrom.reduction._autoencoder._footprint import allocation_errors, check_training_fits
from sklrom.reduction._autoencoder._modules import ACTIVATIONS, Autoencoder
from sklrom.reduction._autoencoder._net import AutoencoderNet, MeanRowError
from sklrom.reduction._autoencoder._scaling import CellSample, level_centre, measure
from sklrom.reduction._autoencoder._settings import Settings
from sklrom.reduction._autoencoder._skip import SkipDecoder, SkipPath, solve_skip
from sklrom.reduction._autoencoder._smoothness import Smoothness, plan_smoothness
from sklrom.reduction._autoencoder._training import train
from sklrom.reduction._autoencoder._unfold import Guide, held_out_error, plan_guide, rows_to_compare
from sklrom.reduction._base import Reducer

# Convolutions are quickest when their activations stay in the processor's cache.
_VALUES_A_PASS = 2**19


def _check_coordinates(coordinates: Any, n_snapshots: int) -> Array | None:
    if coordinates is None:
        return None
    checked = check_coordinates(coordinates, name="coordinates")
    if len(checked) != n_snapshots:
        raise ValueError(
            f"coordinates has {len(checked)} rows for {n_snapshots} snapshots. "
            "Give the time and parameters of each snapshot."
        )
    return checked


class AutoencoderTransformer(Reducer):
    """Base of the autoencoders. A subclass gives the architecture and stores the arguments."""

    n_latent: int
    activation: Any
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
            raise_interrupt(self)
        return self

    def _fit(self, X: Any, coordinates: Any, validation_snapshots: Any) -> None:
        settings = Settings.of(self, self._is_paper())
        self.n_latent_ = check_integer("n_latent", self.n_latent)
        if not (inspect.isclass(self.activation) and issubclass(self.activation, nn.Module)):
            check_option("activation", self.activation, ACTIVATIONS)
        snapshots = self._start_fit(X)
        layers = self._plan_layers(snapshots)
        self._architecture = {**layers, "n_latent": self.n_latent_, "activation": self.activation}
        coordinates = _check_coordinates(coordinates, len(snapshots))
        sample = self._measure(snapshots, settings.is_paper)
        validation = None
        if validation_snapshots is not None:
            validation = self._wrap_like_training(validation_snapshots, "validation_snapshots")

        slots = find_slots(
            self,
            lambda: [snapshots.fingerprint(), coordinates, validation and validation.fingerprint()],
        )
        seed = draw_seed(self.random_state)
        if slots and slots[0].state is not None:
            seed = slots[0].state["seed"]
        data = self._split(snapshots, validation, settings, seed)
        smoothness = self._plan_smoothness(coordinates, sample, settings, len(data[0]))
        settings = settings.for_data(self._architecture, len(data[0]), smoothness)
        check_training_fits(self._architecture, settings, len(data[0]))

        attempt: Callable[..., Outcome] = partial(train, self._architecture, data, settings, seed)
        plain = attempt(smoothness, slots[0] if slots else None)
        self._adopt(plain)
        # The smoothness penalty does its own unfolding.
        if not (smoothness or plain.interrupted) and settings.may_train_twice:
            guide = self._plan_guide(snapshots, sample, data[0].rows, plain.best_loss)
            if guide is not None:
                reach = self._reach(plain, snapshots, sample, data[0].rows, settings.skip)
                self._adopt(guided := attempt(guide, slots[1] if slots else None))
                if not self._reach(guided, snapshots, sample, data[0].rows, settings.skip) < reach:
                    self._adopt(plain)
                self.interrupted_ = guided.interrupted
        if self.interrupted_:
            return
        if settings.skip:
            # Without the penalty, a blend of latent vectors need not mean anything.
            bridges = plan_bridges(coordinates, sample.values, seed) if smoothness else None
            self._solve_skip(snapshots, seed, bridges)
        for slot in reversed(slots):
            slot.path.unlink(missing_ok=True)

    def _plan_smoothness(
        self, coordinates: Array | None, sample: CellSample, settings: Settings, n_rows: int
    ) -> Smoothness | None:
        smoothness = None
        if coordinates is not None and settings.smoothness:
            most_rows = n_rows if settings.batch_size == "auto" else settings.batch_size
            smoothness = plan_smoothness(coordinates, sample.values, settings.smoothness, most_rows)
        self.smoothness_ = 0.0 if smoothness is None else smoothness.strength
        return smoothness

    def _plan_guide(
        self, snapshots: Snapshots, sample: CellSample, rows: Indices, loss: float
    ) -> Guide | None:
        probe = partial(self._encode_and_miss, snapshots, cells=sample.cells)
        # In place, since the sample may be large, and is not needed unscaled again.
        scaled = np.divide(sample.values, self._scale or 1.0, out=sample.values)
        return plan_guide(scaled, rows, self.n_latent_, loss, probe)

    def _reach(
        self, outcome: Outcome, snapshots: Snapshots, sample: CellSample, rows: Indices, skip: bool
    ) -> float:
        """The error that the adopted net will have, given that a skip path may follow.

        That path interpolates over the latent space. It mends a decoder that lacks training, as a
        guided one often does, but cannot mend a fold.
        """
        if not skip:
            return outcome.best_loss
        rows = rows_to_compare(sample.values, rows)
        latent = self._encode_and_miss(snapshots, rows, sample.cells)[0].astype(float)
        return min(outcome.best_loss, held_out_error(latent, sample.values[rows]))

    def _adopt(self, outcome: Outcome) -> None:
        self.history_, self.best_epoch_ = outcome.history, outcome.best_epoch
        self.interrupted_ = outcome.interrupted
        self._weights, self._skip = outcome.module.export()
        self._derive()

    def _measure(self, snapshots: Snapshots, is_paper: bool) -> CellSample:
        """Set the centre and scale, and give the cells that were sampled on the way."""
        mean, variance, sample = measure(snapshots, partial(self._read, snapshots))
        if self._architecture["filters"]:
            n_channels = self._architecture["shape"][0]
            mean, variance = level_centre(mean, variance, n_channels, self._missing, is_paper)
        self._mean = mean.astype(self._dtype)
        self._scale = float(np.sqrt(variance / snapshots.n_features))
        return sample

    def _standardise(self, rows: NDArray[Any]) -> NDArray[Any]:
        return (rows - self._mean) / (self._scale or 1.0)

    def _split(
        self, snapshots: Snapshots, validation: Snapshots | None, settings: Settings, seed: int
    ) -> tuple[SnapshotRows, SnapshotRows]:
        """Give the rows to train on, and those that pick the best epoch."""

        def reader(source: Snapshots) -> tuple[Callable[[Indices], Tensor], int | None]:
            return tensor_reader(source, lambda rows: self._standardise(self._read(source, rows)))

        own, order = reader(snapshots), np.random.default_rng(seed).permutation(len(snapshots))
        if validation is not None:
            given = SnapshotRows(*reader(validation), np.arange(len(validation)))
            return SnapshotRows(*own, order), given
        n_held_out = count_held_out(len(order), settings.validation_fraction, settings.callbacks)
        return SnapshotRows(*own, order[n_held_out:]), SnapshotRows(*own, order[:n_held_out])

    def _encode_and_miss(
        self, snapshots: Snapshots, rows: Indices, cells: Any = slice(None)
    ) -> tuple[NDArray[Any], NDArray[Any]]:
        """Give the latent vectors of `rows`, and what the decoder misses in their `cells`."""
        latent, missed = [], []
        for batch in row_batches(len(rows), 8 * snapshots.n_features):
            scaled = self._standardise(self._read(snapshots, rows[batch]))
            latent.append(self._run(self.net_.module_.encoder, scaled))
            missed.append((scaled - self._run(self.net_.module_.decoder, latent[-1]))[:, cells])
        return np.concatenate(latent), np.concatenate(missed)

    def _solve_skip(self, snapshots: Snapshots, seed: int, bridges: Bridges | None) -> None:
        """Add the skip path. With `bridges`, fit it to them too if it goes astray between runs."""
        shape = len(snapshots), snapshots.n_features
        encode_and_miss = partial(self._encode_and_miss, snapshots)
        self._set_skip(solve_skip(encode_and_miss, shape, seed))
        if bridges is None:
            return
        bridged = BridgedRows(
            bridges,
            shape[1],
            lambda rows: self._standardise(self._read(snapshots, rows)),
            lambda scaled: self._run(self.net_.module_.encoder, scaled),
            lambda latent: self._run(self.net_.module_.decoder, latent),
        )
        if bridged.decoder_error() * self._scale > bridges.error:
            self._set_skip(None)
            self._set_skip(solve_skip(bridged.encode_and_miss, shape, seed, bridged.n_bridges))

    def _set_skip(self, path: SkipPath | None) -> None:
        self._skip = None if path is None else tuple(path)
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
        state["callbacks"] = as_unused(state["callbacks"])
        if hasattr(self, "net_"):  # It may have been given other weights since `fit`.
            state["_weights"], state["_skip"] = self.net_.module_.export()
        return state

    def _run(self, part: nn.Module, values: NDArray[Any]) -> NDArray[Any]:
        """Apply the encoder or the decoder directly, without skorch's loader."""
        inputs = torch.from_numpy(np.array(values, self._dtype, order="C"))
        size = max(1, _VALUES_A_PASS // self.n_features_in_)
        with torch.no_grad():
            outputs = (
                part(inputs) if len(inputs) <= size else torch.cat([*map(part, inputs.split(size))])
            )
        return outputs.numpy()

    def _encode(self, rows: NDArray[Any]) -> NDArray[Any]:
        return self._run(self.net_.module_.encoder, self._standardise(rows))

    def _decode(self, latent: NDArray[Any]) -> NDArray[Any]:
        rows = self._run(self.net_.module_.decoder, latent)
        rows *= self._scale
        rows += self._mean
        return rows

    def __sklrom_decoder__(self) -> tuple[nn.Module, float, NDArray[Any]]:
        """Give other folders the decoder, and the factor and offset that follow it."""
        return self.net_.module_.decoder, self._scale, self._mean
