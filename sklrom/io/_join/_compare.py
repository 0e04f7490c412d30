"""The one place that decides whether two records describe the same things, and in what order."""

import re
from collections import Counter
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sklrom.io._channels import as_floats, grid_shape
from sklrom.io._errors import listing, warn
from sklrom.io._geometry import Nodes
from sklrom.io._join._matching import (
    PRINTED,
    Match,
    is_shuffled,
    match_nodes,
    match_numbers,
    match_positions,
)
from sklrom.io._record import Coordinate, Record

_SAMPLE = (
    "With load_runs, pass mesh='first' or a PyVista mesh to sample onto one mesh, or mesh='own' "
    "to keep each."
)
_MORPHED = "If it is one mesh moved or reshaped, pass mesh='morphed' to pair the values in order."
_SYNONYMS = {
    **{"metre": "m", "meter": "m", "second": "s", "sec": "s", "kelvin": "K", "degK": "K"},
    **{"°C": "degC", "celsius": "degC", "Hz": "1/s", "N": "kg m/s2", "W": "kg m2/s3"},
    **{"Pa": "kg/m/s2", "pascal": "kg/m/s2", "J": "kg m2/s2"},
}


def _powers(unit: str) -> dict[str, int]:
    """The symbols of a unit with their exponents, so that m/s and m s^-1 are alike."""
    powers: Counter[str] = Counter()
    unit = re.sub(r"\^|\*\*", "", unit[:200]).translate(str.maketrans("²³⁻¹", "23-1"))
    for slash, group, symbol, power in re.findall(
        r"(/?) *(?:\(([^()]*)\)|((?:[^\W\d]|[°%])+))(-?\d+)?", unit
    ):
        meaning = group or _SYNONYMS.get(symbol) or _SYNONYMS.get(symbol.lower().removesuffix("s"))
        for base, times in (_powers(meaning) if meaning else {symbol: 1}).items():
            powers[base] += times * int(power or 1) * (-1 if slash else 1)
    return {symbol: power for symbol, power in powers.items() if power}


def _name(record: Record) -> str:
    times = [] if record.times is None else record.times
    return f"'{record.file}'" + (f" at time {times[0]:g}" if len(times) == 1 else "")


def check_alike(ours: Record, theirs: Record) -> None:
    """Raise unless two records hold the same fields, with the same components and units."""
    if list(ours.fields) != list(theirs.fields):
        raise ValueError(
            f"{_name(theirs)} gives the fields {listing(theirs.fields)}, but {_name(ours)} gives "
            f"{listing(ours.fields)}. Name those that all hold as field=."
        )
    for name, values in theirs.fields.items():
        if values.shape[1] != (count := ours.fields[name].shape[1]):
            raise ValueError(
                f"{name!r} has {values.shape[1]} components in {_name(theirs)}, but {count} in "
                f"{_name(ours)}. Export all in the same way."
            )
    if (ours.mesh is None) != (theirs.mesh is None):
        raise ValueError(
            f"Only one of {_name(ours)} and {_name(theirs)} has a mesh or coordinates, so their "
            "values cannot be matched. Export all in the same way."
        )
    for name, unit in theirs.units.items():
        other = ours.units.get(name)
        if unit and other and unit != other and _powers(unit) != _powers(other):
            raise ValueError(
                f"The unit of {name!r} is {unit!r} in {_name(theirs)}, but {other!r} in "
                f"{_name(ours)}. Convert the values of one, or write one unit the same in both."
            )


def _is_close(ours: NDArray[Any], theirs: NDArray[Any]) -> bool:
    if ours.shape != theirs.shape or not {ours.dtype.kind, theirs.dtype.kind} <= set("iuf"):
        return np.array_equal(ours, theirs)
    if np.array_equal(ours, theirs, equal_nan=True):
        return True
    ours, theirs = np.nan_to_num(ours.astype(float)), np.nan_to_num(theirs.astype(float))
    # The second term is the rounding of single precision.
    return bool(np.abs(ours - theirs).max() <= PRINTED * np.ptp(ours) + 1e-7 * np.abs(ours).max())


def _is_same_grid(ours: Record, theirs: Record) -> bool:
    return (
        (ours.shape[2:], ours.axes, [*ours.coordinates])
        == (theirs.shape[2:], theirs.axes, [*theirs.coordinates])
        and ours.numbers is theirs.numbers
        and all(
            one.axes == other.axes and np.array_equal(one.values, other.values)
            for one, other in zip(
                ours.coordinates.values(), theirs.coordinates.values(), strict=True
            )
        )
    )


def _order_of_axes(ours: Record, theirs: Record, is_morphed: bool) -> list[int]:
    """For each of our axes, which of theirs it is."""
    shape, other = ours.shape[2:], theirs.shape[2:]
    order = list(range(len(other)))
    if ours.axes and len(ours.axes) == len(theirs.axes) and ours.axes != theirs.axes:
        if sorted(ours.axes) == sorted(theirs.axes):
            return [theirs.axes.index(name) for name in ours.axes]
        pairs = [sorted(map(str.lower, pair)) for pair in zip(ours.axes, theirs.axes, strict=True)]
        # As with lat and latitude.
        if not (is_morphed or all(long.startswith(short) for short, long in pairs)):
            raise ValueError(
                f"{_name(theirs)} has the axes {listing(theirs.axes)}, but {_name(ours)} has "
                f"{listing(ours.axes)}. Rename them if they are the same. {_MORPHED}"
            )
    elif sorted(shape) == sorted(other) and len(set(shape)) == len(shape):
        placed = {c.axes for name, c in ours.coordinates.items() if name in theirs.coordinates}
        if sum(len(axes) == 1 for axes in placed) >= len(shape) - 1:
            return [other.index(length) for length in shape]
    return order


def _in_our_order(coordinate: Coordinate, takes: dict[int, Any], order: list[int]) -> NDArray[Any]:
    """One of their coordinates, after the reordering so far. `takes` go with their axes."""
    values, axes = coordinate
    for place, axis in enumerate(axes):
        values = np.take(values, takes[axis], axis=place) if axis in takes else values
    places = np.argsort([order.index(axis) for axis in axes]).tolist()
    return values.transpose(*places, *range(len(axes), values.ndim))


def _differs(coordinates: list[str], ours: Record, theirs: Record) -> ValueError:
    if not coordinates:
        return ValueError(
            f"{_name(theirs)} does not have the node numbers of {_name(ours)}, once each, so their "
            "values cannot be matched. Export the same nodes, or their coordinates too."
        )
    return ValueError(
        f"The coordinate {listing(coordinates)} differs between {_name(ours)} and {_name(theirs)}. "
        f"Put all on one grid, or pass mesh='own' to keep each. {_MORPHED}"
    )


class Aligner:
    """Puts the records of a run in the order of a reference, the first record of the sweep.

    Each is compared with the one before it, since a mesh may move within a run. From the
    reference to the run's first, it may only if the sweep `is_morphed`.
    """

    def __init__(self, reference: Record, is_morphed: bool) -> None:
        self.reference = self.last = reference
        self.is_morphed, self.is_first = is_morphed, True
        self.match, self.has_warned = Match(), False

    def __call__(self, record: Record) -> dict[str, NDArray[Any]]:
        """The fields of the run's next record, in the order and shape of the reference."""
        if record is not self.reference:
            pair = self._pair_grids if record.mesh is None else self._pair_meshes
            self.match = pair(self.last, record).after(self.match)
        if self.is_first:
            # Another shape than the reference's is no motion within this run.
            self.match = self.match._replace(has_moved=False)
        self.last, self.is_first = record, False
        grid, fields = self.reference.shape[2:], {}
        for name, values in record.fields.items():
            if self.match.take is not None:
                label = f"{name!r} of {_name(record)}, numbered unlike {_name(self.reference)},"
                flat = as_floats(values, label).reshape(*values.shape[:2], -1)
                values = self.match.apply(flat, label)
            fields[name] = values.reshape(*values.shape[:2], *grid)
        return fields

    def _pair(self, ours: Nodes, theirs: Nodes, record: Record) -> Match | None:
        may_move = self.is_morphed or not self.is_first
        motion = "none" if not may_move else "known" if self.match.has_moved else "possible"
        by_number = match_numbers(self.last.numbers, record.numbers)
        match = match_nodes(ours, theirs, by_number, motion)
        is_in_rows = match and match.has_moved and match.take is None and ours.is_loose
        if is_in_rows and not theirs.has_cells and is_shuffled(ours.positions, theirs.positions):
            if (stopped := match_positions(ours, theirs)) is not None:
                return stopped
            message = (
                f"The points of {_name(record)} seem to be in another order than those of "
                f"{_name(self.last)}, and have no cells to identify them. Export node numbers too. "
                + _SAMPLE
            )
            if self.is_first:
                raise ValueError(message)
            # Particles do mix from one step to the next.
            if not self.has_warned:
                warn(f"{message} They are taken to be in the same order.")
            self.has_warned = True
        return match

    def _pair_meshes(self, ours: Record, theirs: Record) -> Match:
        assert ours.mesh is not None
        assert theirs.mesh is not None
        if ours.mesh is theirs.mesh:
            return Match(has_moved=self.match.has_moved)
        kind, size = theirs.mesh.location, prod(theirs.mesh.shape)
        if ours.mesh.location != kind:
            change = f"its values go from the {ours.mesh.location}s to the {kind}s. {_SAMPLE}"
        elif (match := self._pair(ours.mesh, theirs.mesh, theirs)) is not None:
            return match
        elif size != prod(ours.mesh.shape):
            change = (
                f"the second has {size:,} {kind}s, and its shape goes from {ours.shape[1:]} to "
                f"{theirs.shape[1:]}. {_SAMPLE}"
            )
        elif ours.mesh.topology == theirs.mesh.topology and self.is_first and not self.is_morphed:
            change = f"the {kind}s are as many, but lie elsewhere. {_SAMPLE} {_MORPHED}"
        else:
            change = f"the {kind}s lie elsewhere, and have other numbers or cells. {_SAMPLE}"
        raise ValueError(
            f"The mesh of {listing(theirs.fields)} changes from {_name(ours)} to {_name(theirs)}: "
            + change
        )

    def _pair_grids(self, ours: Record, theirs: Record) -> Match:
        """Match plain arrays axis by axis, each as the nodes that its coordinates describe."""
        if _is_same_grid(ours, theirs):
            return Match()
        order, shape = _order_of_axes(ours, theirs, self.is_morphed), theirs.shape[2:]
        if tuple(shape[axis] for axis in order) != ours.shape[2:]:
            raise ValueError(
                f"{_name(theirs)} has a grid of shape {grid_shape(shape)}, but {_name(ours)} has "
                f"{grid_shape(ours.shape[2:])}. Put all on one grid, or pass mesh='own' to "
                "load_runs; it can sample only files that hold a mesh or points."
            )
        renamed = dict(zip(ours.axes, (theirs.axes[i] for i in order if theirs.axes), strict=False))
        shared = {
            name: (coordinate, theirs.coordinates[renamed.get(name, name)])
            for name, coordinate in ours.coordinates.items()
            if renamed.get(name, name) in theirs.coordinates
        }
        is_numbered = ours.numbers is not None or theirs.numbers is not None
        takes: dict[int, Any] = {}
        for axis, own in enumerate(order):
            along = {
                name: (a.values, b.values)
                for name, (a, b) in shared.items()
                if (a.axes, b.axes, a.values.shape) == ((axis,), (own,), b.values.shape)
            }
            if not is_numbered and all(_is_close(*pair) for pair in along.values()):
                continue
            sides = ([np.empty((shape[own], 0)), *(p[i] for p in along.values())] for i in (0, 1))
            before, after = (Nodes(np.column_stack(side)) for side in sides)
            # On a morphed axis, equal indices correspond even if it has turned round.
            if self.is_morphed and not (
                is_numbered or is_shuffled(before.positions, after.positions)
            ):
                continue
            match = self._pair(before, after, theirs)
            if match is None or match.twins.size:
                raise _differs(list(along), ours, theirs)
            if match.take is not None:
                takes[own] = match.take
        for name, (one, other) in () if self.is_morphed else shared.items():
            pair = one.values, _in_our_order(other, takes, order)
            # Within a run the grid may move, but the same numbers in another order are no motion.
            if not _is_close(*pair) and (
                self.is_first or _is_close(*(np.sort(values, axis=None) for values in pair))
            ):
                raise _differs([name], ours, theirs)
        if not takes and order == sorted(order):
            return Match()
        index = np.arange(prod(shape)).reshape(shape)
        return Match(_in_our_order(Coordinate(index, tuple(sorted(order))), takes, order).ravel())
