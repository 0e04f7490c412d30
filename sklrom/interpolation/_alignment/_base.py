"""What an alignment adds to a blend."""

from abc import abstractmethod
from typing import Self

from sklrom.interpolation._runs._blend import Blend
from sklrom.interpolation._validation._cross_validation import CrossValidation


class Alignment(Blend):
    """A blend that chooses its own settings by cross-validation."""

    @classmethod
    @abstractmethod
    def fit(cls, cv: CrossValidation) -> Self | None:
        """Give the best such blend of the runs of `cv`, or None if there is none."""
