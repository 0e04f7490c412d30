"""Questions to a fitted model: which parameters matter, and how their scatter spreads."""

from sklrom.inspection._propagate import propagate
from sklrom.inspection._sobol import sobol_indices

__all__ = ["propagate", "sobol_indices"]
