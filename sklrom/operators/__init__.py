"""One model of the dynamics of all runs, driven by inputs."""

from sklrom.operators._regressor import OperatorRegressor

__all__ = ["OperatorRegressor"]
