"""Alignment in time: the ways of blending runs that may be out of step."""
