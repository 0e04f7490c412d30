"""Imports of the packages that only an extra installs."""

from importlib import import_module
from typing import Any


def require(module: str, extra: str) -> Any:
    """Import `module`, or say which extra of sklrom installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, which could not be imported ({error}). It comes with the "
            f"'{extra}' extra: run `pip install \".[{extra}]\"` in a checkout of sklrom."
        ) from error
