"""Simulation output in, predictions out."""

from sklrom.io._load_runs import load_runs
from sklrom.io._load_trajectory import load_trajectory
from sklrom.io._write_pvd import write_pvd
from sklrom.io._xarray import from_xarray, to_xarray

__all__ = ["from_xarray", "load_runs", "load_trajectory", "to_xarray", "write_pvd"]
