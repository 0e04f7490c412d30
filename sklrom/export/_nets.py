"""The layers of sklrom's nets, as formulas."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import nn

from sklrom.export._graph._symbol import record
from sklrom.reduction._autoencoder._skip import WIDTH, SkipDecoder


def _in_single(
    operation: str, values: Any, *constants: Any, shape: Any = None, **options: Any
) -> Any:
    """Apply an operation that runtimes have only for float32."""
    inputs = [part.astype(np.float32) for part in (values, *constants)]
    example = np.zeros(shape or values.shape, np.float32)
    return record(operation, inputs, example, **options).astype(values.dtype)


def _array(tensor: Any, like: Any) -> Any:
    return tensor.detach().cpu().numpy().astype(like.dtype)


def _sigmoid(values: Any) -> Any:
    return record("Sigmoid", [values], values.node.example)


def _transposed(layer: Any, values: Any) -> Any:
    with torch.no_grad():
        shape = layer(torch.zeros(values.shape).to(layer.weight)).shape
    return _in_single(
        "ConvTranspose",
        values,
        _array(layer.weight, values),
        _array(layer.bias, values),
        shape=tuple(shape),
        strides=layer.stride,
        pads=2 * layer.padding,
        output_padding=layer.output_padding,
    )


def _with_skip(decoder: SkipDecoder, latent: Any) -> Any:
    whitening, centres, mixing, fields = (part.numpy() for part in decoder.buffers(recurse=False))
    squares = np.square((latent @ whitening)[:, None] - centres).sum(axis=2)
    extra = (1 / np.sqrt(squares + WIDTH**2)) @ mixing
    extra = extra.astype(fields.dtype) @ fields if fields.size else extra
    return apply_net(decoder.layers, latent) + extra.astype(latent.dtype)


def _dense(layer: Any, values: Any) -> Any:
    return values @ _array(layer.weight.T, values) + _array(layer.bias, values)


_LAYERS: dict[Any, Callable[[Any, Any], Any]] = {
    nn.Linear: _dense,
    **dict.fromkeys([nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d], _transposed),
    SkipDecoder: _with_skip,
    nn.Flatten: lambda _, x: x.reshape(len(x), -1),
    nn.SiLU: lambda _, x: x * _sigmoid(x),
    nn.GELU: lambda _, x: x * (1 + _in_single("Erf", x / 2**0.5)) / 2,
    nn.ELU: lambda layer, x: _in_single("Elu", x, alpha=layer.alpha),
    nn.ReLU: lambda _, x: np.maximum(x, 0),
    nn.Tanh: lambda _, x: np.tanh(x),
    nn.Sigmoid: lambda _, x: _sigmoid(x),
    nn.LeakyReLU: lambda layer, x: np.where(x > 0, x, layer.negative_slope * x),
    nn.Softplus: lambda _, x: _in_single("Softplus", x),
}


def apply_net(module: nn.Module, values: Any) -> Any:
    """Record `module` on a symbol, in the float type of that."""
    if isinstance(module, nn.Sequential):
        for layer in module:
            values = apply_net(layer, values)
        return values
    if isinstance(module, nn.Unflatten):
        return values.reshape(len(values), *module.unflattened_size)
    if type(module) not in _LAYERS:
        raise TypeError(
            f"Cannot export a net with the activation {type(module).__name__}. Fit it with one "
            "that has a name, such as activation='silu', or with Sigmoid, LeakyReLU or Softplus."
        )
    return _LAYERS[type(module)](module, values)
