"""The autoencoder networks, which map flat rows to latent vectors and back."""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import skip_init

from sklrom.reduction._autoencoder._skip import SkipDecoder, SkipPath

ACTIVATIONS: dict[str, type[nn.Module]] = {
    "silu": nn.SiLU,
    "gelu": nn.GELU,
    "elu": nn.ELU,
    "relu": nn.ReLU,
    "tanh": nn.Tanh,
}
_CONVOLUTIONS = {1: nn.Conv1d, 2: nn.Conv2d, 3: nn.Conv3d}
_TRANSPOSED = {1: nn.ConvTranspose1d, 2: nn.ConvTranspose2d, 3: nn.ConvTranspose3d}
_CHANNELS_LAST = {4: torch.channels_last, 5: torch.channels_last_3d}


def halved(grid: Sequence[int], kernel_size: int) -> tuple[int, ...]:
    """The grid after one convolution of stride 2. An axis of one point stays as it is."""
    return tuple(max(1, (size + kernel_size % 2) // 2) for size in grid)


class _ToGrid(nn.Unflatten):
    """Give flat rows their shape, in the memory order in which convolutions are quickest."""

    def forward(self, input: Tensor) -> Tensor:
        fields = super().forward(input)
        order = _CHANNELS_LAST.get(fields.ndim, torch.contiguous_format)
        return fields.contiguous(memory_format=order)


def _as_array(weights: Tensor) -> Any:
    """A copy, in the float32 of training unless that would round it."""
    values = weights.cpu().numpy()
    single = values.astype("float32", order="C")
    return single if (single == values).all() else values.copy()


def _linear(n_in: int, n_out: int) -> nn.Module:
    return skip_init(nn.Linear, n_in, n_out, dtype=torch.float32)


def _convolution_pair(
    channels: tuple[int, int], grid: Sequence[int], kernel_size: int
) -> tuple[nn.Module, nn.Module]:
    """A convolution that halves `grid`, and the transposed one that restores it exactly."""
    kernel = [kernel_size if size > 1 else 1 for size in grid]
    shared = {
        "kernel_size": tuple(kernel),
        "stride": tuple(2 if size > 1 else 1 for size in grid),
        "padding": tuple((side - 1) // 2 for side in kernel),
        "dtype": torch.float32,
    }
    missing = tuple((size + side) % 2 for size, side in zip(grid, kernel, strict=True))
    return (
        skip_init(_CONVOLUTIONS[len(grid)], *channels, **shared),
        skip_init(_TRANSPOSED[len(grid)], *channels[::-1], output_padding=missing, **shared),
    )


class Autoencoder(nn.Module):
    """Convolutions, if any, then dense layers; and their mirror image.

    The latent and output layers are linear. Weights are left unset until `initialise` or
    `load_state_dict`, so that building a net draws no global random numbers.

    Parameters
    ----------
    shape : (n_channels, *grid) of a snapshot.
    n_latent : size of the latent vector.
    filters : channels after each convolution; empty for a dense autoencoder.
    kernel_size : side of the convolution kernels.
    hidden : widths of the encoder's hidden dense layers.
    activation : a key of `ACTIVATIONS`, or a module class.
    """

    def __init__(
        self,
        shape: Sequence[int],
        n_latent: int,
        filters: Sequence[int],
        kernel_size: int,
        hidden: Sequence[int],
        activation: str | type[nn.Module],
    ) -> None:
        super().__init__()
        nonlinear = ACTIVATIONS[activation] if isinstance(activation, str) else activation
        down: list[nn.Module] = []
        up: list[nn.Module] = []
        channels, *grid = shape
        for n_filters in filters:
            there, back = _convolution_pair((channels, n_filters), grid, kernel_size)
            down += [there, nonlinear()]
            up = [nonlinear(), back, *up]
            channels, grid = n_filters, list(halved(grid, kernel_size))
        if filters:
            down = [_ToGrid(1, tuple(shape)), *down, nn.Flatten()]
            up = [up[0], _ToGrid(1, (channels, *grid)), *up[1:], nn.Flatten()]
        for n_wide, n_narrow in pairwise([channels * math.prod(grid), *hidden, n_latent]):
            down += [_linear(n_wide, n_narrow), nonlinear()]
            up = [nonlinear(), _linear(n_narrow, n_wide), *up]
        self.encoder = nn.Sequential(*down[:-1])
        self.decoder: nn.Module = nn.Sequential(*up[1:])
        if filters and len(shape) + 1 in _CHANNELS_LAST:
            self.to(memory_format=_CHANNELS_LAST[len(shape) + 1])  # type: ignore[call-overload]

    def initialise(self, seed: int, he: bool) -> None:
        """Draw He's weights with a small output layer, or else those of torch's default."""
        generator = torch.Generator().manual_seed(seed)
        kinds = (nn.Linear, *_CONVOLUTIONS.values(), *_TRANSPOSED.values())
        for part in (self.encoder, self.decoder):
            layers: list[Any] = [layer for layer in part.children() if isinstance(layer, kinds)]
            for layer in layers:
                weight, bias = layer.get_parameter("weight"), layer.get_parameter("bias")
                fan_in: float = weight[0].numel()
                if not he:
                    nn.init.uniform_(weight, -(fan_in**-0.5), fan_in**-0.5, generator)
                    nn.init.uniform_(bias, -(fan_in**-0.5), fan_in**-0.5, generator)
                    continue
                if getattr(layer, "transposed", False):
                    fan_in = weight[:, 0].numel() / math.prod(layer.stride)
                gain = 2**0.5
                if layer is layers[-1]:
                    gain = 1.0 if part is self.encoder else 0.1
                nn.init.normal_(weight, 0.0, gain * fan_in**-0.5, generator)
                nn.init.zeros_(bias)

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        """Load weights. A skip path is fitted to its decoder, so it comes and goes with one."""
        before = self.decoder
        layers = before.layers if isinstance(before, SkipDecoder) else before
        names = [f"decoder.{name}" for name in SkipPath._fields]
        if all(name in state_dict for name in names):
            path = SkipPath(*(state_dict[name].cpu().numpy().copy() for name in names))
            self.decoder = SkipDecoder(layers, path)
        elif all(f"decoder.{name}" in state_dict for name in layers.state_dict()):
            self.decoder = layers
        try:
            return super().load_state_dict(state_dict, *args, **kwargs)
        except RuntimeError:
            self.decoder = before
            raise

    def export(self) -> tuple[dict[str, Any], tuple[Any, ...] | None]:
        """Give the weights of the layers as arrays, and those of any skip path."""
        layers, path = self.decoder, None
        if isinstance(layers, SkipDecoder):
            path = tuple(values.cpu().numpy() for values in layers.buffers(recurse=False))
            layers = layers.layers
        weights = self.encoder.state_dict(prefix="encoder.") | layers.state_dict(prefix="decoder.")
        return {name: _as_array(values) for name, values in weights.items()}, path

    def forward(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Give the reconstruction and the latent vectors."""
        latent = self.encoder(rows)
        return self.decoder(latent), latent
