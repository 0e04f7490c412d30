"""Reduced-order models of time-dependent, parametrised simulations, as scikit-learn estimators."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sklrom import metrics, model_selection
from sklrom._core.coordinates import make_queries, stack_trajectories
from sklrom._core.version import __version__ as __version__
from sklrom.dynamics import HODMDRegressor
from sklrom.interpolation import ExtrapolationWarning, ParametricInterpolator
from sklrom.operators import OperatorRegressor
from sklrom.pipeline import AccuracyWarning, ROMPipeline
from sklrom.reduction._pod import PODTransformer
from sklrom.reduction._scaler import FieldScaler

if TYPE_CHECKING:
    from sklrom.neural_field._regressor import NeuralFieldRegressor
    from sklrom.reduction._cae import CAETransformer
    from sklrom.reduction._dense import DenseAETransformer

__all__ = [
    "AccuracyWarning",
    "CAETransformer",
    "DenseAETransformer",
    "ExtrapolationWarning",
    "FieldScaler",
    "HODMDRegressor",
    "NeuralFieldRegressor",
    "OperatorRegressor",
    "PODTransformer",
    "ParametricInterpolator",
    "ROMPipeline",
    "make_queries",
    "metrics",
    "model_selection",
    "stack_trajectories",
]

# These import torch, which takes seconds, so they load when first asked for.
_NETS = {
    "CAETransformer": "reduction._cae",
    "DenseAETransformer": "reduction._dense",
    "NeuralFieldRegressor": "neural_field._regressor",
}
_SUBPACKAGES = ("calibration", "datasets", "export", "inspection", "io", "plotting")


def __getattr__(name: str) -> Any:
    if name in _NETS:
        return getattr(import_module(f"sklrom.{_NETS[name]}"), name)
    if name in _SUBPACKAGES:
        return import_module(f"sklrom.{name}")
    raise AttributeError(f"module 'sklrom' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, "__version__", *_SUBPACKAGES})
