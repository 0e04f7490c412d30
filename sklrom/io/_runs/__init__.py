"""Finding the runs of a sweep, and their parameters."""
