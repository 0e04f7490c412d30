"""A net of position, time and parameters, which needs no common mesh."""
