"""Interpolation across parameters."""

from sklrom.interpolation._interpolator import ExtrapolationWarning, ParametricInterpolator

__all__ = ["ExtrapolationWarning", "ParametricInterpolator"]
