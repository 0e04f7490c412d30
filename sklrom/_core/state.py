"""Fitted state: replaced whole or not at all, and saved with a format version."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import PurePath
from typing import Any

from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

FORMAT_VERSION = 3
_VERSION_KEY = "_sklrom_format_version"


@contextmanager
def all_or_nothing(estimator: BaseEstimator) -> Iterator[None]:
    """Put back the attributes of `estimator` if the block fails."""
    before = dict(vars(estimator))
    try:
        yield
    except BaseException:
        vars(estimator).clear()
        vars(estimator).update(before)
        raise


class Versioned(BaseEstimator):
    """An estimator whose pickle is its attributes and a format version.

    Saved attributes are arrays, built-in values and estimators, so a file does not depend on
    the private state of SciPy, torch or skorch. Objects of those libraries are named in
    `_derived`, left out of the file and made again by `_derive`.
    """

    _derived: tuple[str, ...] = ()

    def _derive(self) -> None:
        """Make the attributes in `_derived` from the saved ones, if there are any."""

    def _migrate(self, state: dict[str, Any], version: int) -> None:
        """Bring a `state` that was saved in format `version` up to the current one, in place."""

    def _check_fitted(self) -> None:
        """As `check_is_fitted`, without building the tags, which would slow a single query."""
        if not self.__sklearn_is_fitted__():
            check_is_fitted(self)

    def __getstate__(self) -> dict[str, Any]:
        state = {
            # A Path made on one operating system does not load on another.
            name: str(value) if isinstance(value, PurePath) else value
            for name, value in vars(self).items()
            if name not in self._derived
        }
        return {**state, _VERSION_KEY: FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop(_VERSION_KEY)
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was saved in format {version}, and this release of "
                f"sklrom reads formats up to {FORMAT_VERSION}. Upgrade sklrom to open it."
            )
        self._migrate(state, version)
        self.__dict__.update(state)
        self._derive()
