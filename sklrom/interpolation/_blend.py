"""All that a way of blending runs must offer."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from sklrom._coordinates import Array
from sklrom.interpolation._runs import Indices, Runs
from sklrom.interpolation._scheme import Recipe

if TYPE_CHECKING:
    from sklrom.interpolation._judge import Judge


class Members(NamedTuple):
    """One thing that is interpolated, as it shows in the prediction of some `rows`.

    To first order, changing the weights of the `runs` by ``w`` changes a row by ``w @ values``.
    """

    rows: Indices
    runs: Indices
    recipe: Recipe
    values: Array  # (n_rows, n_runs, n_outputs)


class Blend(ABC):
    """Combines fitted runs at new parameters. It gives flat float64 rows.

    It is made of the runs and its `state`, which is saved, so holds only arrays and built-ins.
    """

    #: The scheme that blends the runs' values.
    recipe: Recipe

    def __init__(self, runs: Runs, state: dict[str, Any]) -> None:
        self.runs, self.state = runs, state
        self.recipe = Recipe(*state["recipe"])

    @classmethod
    @abstractmethod
    def fit(cls, judge: "Judge") -> Self | None:
        """Give the best such blend of the runs of `judge`, or None if there is none."""

    @abstractmethod
    def predict(
        self, X: Array, among: Indices | None = None, recipe: Recipe | None = None
    ) -> Array:
        """Predict the rows of `X`; if asked, from some of the runs, or by another scheme."""

    @abstractmethod
    def members(self, X: Array) -> Iterator[Members]:
        """Give all that the prediction of `X` interpolates, for its error bars."""

    def predict_in_phase(self, run: int, times: Array, among: Indices) -> Array | None:
        """Predict `run` from others, told only the phase at which it starts; if phases count."""
        return None
