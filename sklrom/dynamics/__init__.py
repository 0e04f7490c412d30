"""Models of one trajectory in time."""

from sklrom.dynamics._hodmd import HODMDRegressor

__all__ = ["HODMDRegressor"]
