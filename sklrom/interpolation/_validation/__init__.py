"""Holding runs out, to choose a scheme or an alignment and to give error bars."""
