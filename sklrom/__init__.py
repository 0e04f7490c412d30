"""Reduced-order models of time-dependent, parametrised simulations."""

__version__ = "0.1.0"
