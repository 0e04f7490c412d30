"""Describing a series by modes or by a cycle."""
