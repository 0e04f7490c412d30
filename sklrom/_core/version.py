"""The release. It is part of the key of cached transformers, so each release has its own."""

__version__ = "0.3.0"
