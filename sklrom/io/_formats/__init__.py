"""Reading: a file a format."""
