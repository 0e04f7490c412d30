"""Benchmark problems, each split into training, validation and test runs."""

from sklrom.datasets._analytic import make_burgers, make_transport
from sklrom.datasets._circuit_board import make_circuit_board
from sklrom.datasets._cylinder_wake import make_cylinder_wake
from sklrom.datasets._kelvin_helmholtz import make_kelvin_helmholtz
from sklrom.datasets._rayleigh_benard import make_rayleigh_benard

__all__ = [
    "make_burgers",
    "make_circuit_board",
    "make_cylinder_wake",
    "make_kelvin_helmholtz",
    "make_rayleigh_benard",
    "make_transport",
]
