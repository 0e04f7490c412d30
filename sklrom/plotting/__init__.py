"""Figures of fields, dynamics, errors and sensitivities, as scikit-learn displays."""

from sklrom.plotting._dynamics import EigenvalueDisplay, LatentDisplay
from sklrom.plotting._errors import ErrorDisplay, TrainingCurveDisplay
from sklrom.plotting._explorer import ExplorerDisplay
from sklrom.plotting._fields import AnimationDisplay, FieldDisplay
from sklrom.plotting._sensitivity import SensitivityDisplay

__all__ = [
    "AnimationDisplay",
    "EigenvalueDisplay",
    "ErrorDisplay",
    "ExplorerDisplay",
    "FieldDisplay",
    "LatentDisplay",
    "SensitivityDisplay",
    "TrainingCurveDisplay",
]
