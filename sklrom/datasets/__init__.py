"""Benchmark problems, each split into training, validation and test runs."""

from sklrom.datasets._analytic import make_burgers, make_transport

__all__ = ["make_burgers", "make_transport"]
