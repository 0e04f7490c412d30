"""Joining: whether two records describe the same things, and in what order."""
