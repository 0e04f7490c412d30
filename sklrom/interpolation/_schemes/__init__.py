"""Schemes across parameters, each of which gives the weights of the runs at a new point."""
