"""The variables of a unit: its parameters, its inputs, and the outputs that the user chose."""

import re
from collections.abc import Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sklrom._core.coordinates import Array

# With more cells than this, a variable for each is unlikely to be what the user wants.
_MOST_DEFAULT_OUTPUTS = 100
# What XML cannot hold, and the tabs and line breaks that FMI forbids.
_FORBIDDEN = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


class Variables(NamedTuple):
    """Their value references count through the parameters, the inputs and the outputs."""

    parameters: list[str]
    inputs: list[str]
    outputs: list[str]
    #: For the parameters and the inputs: two rows for their trained ranges, and their defaults.
    ranges: Array
    defaults: Array

    @property
    def names(self) -> list[str]:
        """All names, in the order of their value references."""
        return self.parameters + self.inputs + self.outputs

    def check_names(self) -> None:
        """Refuse names that FMI does not allow."""
        seen = {"time"}
        for name in self.names:
            if not isinstance(name, str) or not name.strip() or _FORBIDDEN.search(name):
                raise ValueError(
                    f"{name!r} cannot name a variable. Use a string that is not blank, without "
                    "tabs, line breaks or other control characters."
                )
            if name in seen:
                raise ValueError(
                    f"The name {name!r} is taken. The parameters, the inputs and the outputs all "
                    "need names of their own, other than 'time'."
                )
            seen.add(name)


def _weights(name: str, choice: Any, is_missing: NDArray[np.bool_]) -> Array:
    """The weights of the cells in one output."""
    size, where = is_missing.size, f"outputs[{name!r}]"
    if isinstance(choice, Integral) and not isinstance(choice, bool):
        if not -size <= int(choice) < size:
            raise ValueError(f"{where}={choice} is no flat index into a snapshot of {size} values.")
        weights = np.zeros(size)
        weights[int(choice)] = 1
    else:
        given = np.ma.asarray(choice)
        if given.dtype.kind not in "biuf" or given.shape not in (is_missing.shape, (size,)):
            found = f"has shape {given.shape}" if given.ndim else f"is {choice!r}"
            raise ValueError(
                f"{where} {found}. Pass an integer, as a flat index into a snapshot, or weights "
                f"of shape {is_missing.shape}."
            )
        weights = np.ma.filled(given.astype(float), 0).ravel()
        weights = np.where(is_missing.ravel() & np.isnan(weights), 0, weights)
    if not np.isfinite(weights).all():
        raise ValueError(f"{where} contains NaN or infinity. Pass finite weights.")
    if (is_used := is_missing.ravel() & (weights != 0)).any():
        raise ValueError(
            f"{where} takes in cell {is_used.argmax()}, which the snapshots lack. Choose another "
            "cell, or give those that are missing no weight."
        )
    return weights


def output_weights(outputs: Any, is_missing: NDArray[np.bool_]) -> tuple[list[str], Any]:
    """Check `outputs`. Give their names, and a sparse matrix with a row of weights for each."""
    if outputs is None:
        if len(cells := np.flatnonzero(~is_missing)) > _MOST_DEFAULT_OUTPUTS:
            raise ValueError(
                f"A snapshot has {len(cells)} values, too many to make each an output. Pass "
                "outputs, such as {'probe': 17}, with a flat index or weights for each name."
            )
        outputs = {f"output_{cell}": cell for cell in cells}
    if not isinstance(outputs, Mapping) or not outputs:
        raise ValueError(
            f"outputs={outputs!r} must map at least one name to a flat index into a snapshot, or "
            "to weights over it, such as {'probe': 17}."
        )
    rows = [sparse.csr_matrix(_weights(*pair, is_missing)) for pair in outputs.items()]
    return list(outputs), sparse.vstack(rows, "csr")
