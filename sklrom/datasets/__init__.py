"""Benchmark problems, each split into training, validation and test runs."""

from sklrom.datasets._analytic import make_burgers, make_transport
from sklrom.datasets._kelvin_helmholtz import make_kelvin_helmholtz

__all__ = ["make_burgers", "make_kelvin_helmholtz", "make_transport"]
