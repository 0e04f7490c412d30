"""The pipeline that joins reduction, dynamics and interpolation."""

from sklrom.pipeline._accuracy import AccuracyWarning
from sklrom.pipeline._pipeline import ROMPipeline

__all__ = ["AccuracyWarning", "ROMPipeline"]
