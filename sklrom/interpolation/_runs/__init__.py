"""The fitted runs: where they lie in time and parameters, and what a blend of them offers."""
