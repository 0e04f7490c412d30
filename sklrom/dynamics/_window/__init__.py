"""A run inside its window: its noise, and the spline between its snapshots."""
