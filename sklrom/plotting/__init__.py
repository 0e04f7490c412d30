"""Figures of fields, latent trajectories, spectra and errors, as scikit-learn displays."""

from sklrom.plotting._dynamics import EigenvalueDisplay, LatentDisplay
from sklrom.plotting._errors import ErrorDisplay, TrainingCurveDisplay
from sklrom.plotting._fields import AnimationDisplay, FieldDisplay

__all__ = [
    "AnimationDisplay",
    "EigenvalueDisplay",
    "ErrorDisplay",
    "FieldDisplay",
    "LatentDisplay",
    "TrainingCurveDisplay",
]
