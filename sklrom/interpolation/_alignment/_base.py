"""What an alignment adds to a blend."""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from typing import Self

from sklrom.interpolation._runs._blend import Blend
from sklrom.interpolation._validation._cross_validation import CrossValidation


class Alignment(Blend):
    """A blend that chooses its own settings by cross-validation."""

    @classmethod
    @abstractmethod
    def variants(cls, cv: CrossValidation) -> Iterable[Callable[[], Self]]:
        """Align the runs in each way that this class knows, which may be none.

        Each result chooses its schemes and gives a blend, as often as it is called. `cv` has the
        error of each before the next is asked for.
        """
