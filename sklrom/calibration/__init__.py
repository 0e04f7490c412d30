"""Finding a model's parameters from a few sensors, and choosing where to put them."""

from sklrom.calibration._calibrate import calibrate
from sklrom.calibration._sensors import place_sensors

__all__ = ["calibrate", "place_sensors"]
