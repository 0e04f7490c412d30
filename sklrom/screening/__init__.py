"""Finding the runs that failed, before a model is fitted to them."""
