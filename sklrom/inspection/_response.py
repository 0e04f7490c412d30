"""The numbers that are studied: a model's cells or a user's output of them, batch by batch."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sklrom._core.coordinates import Array, describe
from sklrom._core.memory import row_batches
from sklrom.inspection._linear import LinearDecoder
from sklrom.inspection._model import ParametricModel, as_floats

# Snapshots are made in an eighth of a batch, which leaves room for a decoder's copies of them.
_BYTES_A_VALUE = 8 * 8
# Each call of a decoder reads all its weights, so it gets up to this many rows on any field.
_FEWEST_ROWS = 8
# An interpolator is several times quicker a row on a few long runs than on many at once.
_MOST_ROWS = 2048
# Beyond this, a covariance matrix of the latent variables costs more than the snapshots do.
_MOST_LATENT = 256
# The snapshots that show how large the values are.
_N_TYPICAL = 8
# The points whose error bars are averaged. They are shared out among this many groups of times.
_N_ERROR_BARS, _N_GROUPS = 64, 8
_OUTPUT = "It takes a batch of snapshots, as lambda y: y.reshape(len(y), -1).max(axis=1) does."


class Response:
    """What `output` gives of the predictions at `times`. `sample` holds typical points."""

    def __init__(self, model: ParametricModel, times: Array, output: Any, sample: Array) -> None:
        if output is not None and not callable(output):
            raise TypeError(f"output={output!r} is not a function. {_OUTPUT}")
        self.model, self.times, self._output, self._sample = model, times, output, sample
        latent = model.latent(times[:1], sample[:1])
        snapshot = model.decode(latent)
        self.n_latent, self._n_cells = latent.size, snapshot.size
        self._epsilon = float(
            np.finfo(np.float32 if np.float32 in (latent.dtype, snapshot.dtype) else float).eps
        )
        #: The shape of the numbers at one point and time, and how many they are.
        self.shape = np.shape(snapshot if output is None else output(snapshot))[1:]
        self.size = math.prod(self.shape)
        has_gaps = bool(np.isnan(as_floats(snapshot)).any())
        #: Which of the numbers are NaN, as the cells that the snapshots lack are.
        self.is_missing = np.isnan(self._numbers(snapshot)[0])
        if self.is_missing.all():
            remedy = " The snapshots lack some cells, so use np.nanmax or the like."
            raise ValueError(
                f"{self._source} gives no number at time {times[0]:.6g} and parameters "
                f"{describe(sample[0], model.names)}.{remedy * has_gaps}"
            )
        self._measure()

    @property
    def _source(self) -> str:
        return "The model" if self._output is None else "output"

    def _measure(self) -> None:
        """Find the rounding of the numbers, and whether they are linear in the latent vector."""
        model, points = self.model, self._sample[:_N_TYPICAL]
        # All runs may start from zero, which says nothing of the size of the values.
        times = np.resize([*self.times[[0, -1]], *(model.window or ())], len(points))
        sizes, latent = np.zeros(self.size), []
        for time, point in zip(times, points, strict=True):
            own = model.latent(np.array([time]), point[None])
            sizes = np.fmax(sizes, np.abs(self._numbers(model.decode(own))[0]))
            latent += [own.ravel()] * (self.n_latent <= _MOST_LATENT)
        #: A standard deviation of each number that rounding alone may cause.
        self.rounding = max(1e-10, 4 * self._epsilon) * np.where(np.isinf(sizes), 0, sizes)
        self.linear: LinearDecoder | None = None
        if model.has_decoder and self._output is None:
            # A decoder mixes the cells of a channel, so their rounding too.
            channels = sizes.reshape(self.shape[0] if len(self.shape) > 1 else 1, -1)
            self.rounding += 4 * self._epsilon * np.repeat(channels.max(1), channels.shape[1])
            if latent and self.n_latent**2 <= 8 * self.size:
                self.linear = LinearDecoder.of(
                    lambda rows: self._numbers(model.decode(rows)), np.array(latent), self._epsilon
                )

    def _numbers(self, snapshots: NDArray[Any]) -> Array:
        """Give a flat row of numbers for each snapshot."""
        if self._output is None:
            return as_floats(snapshots).reshape(len(snapshots), -1)
        values = np.asanyarray(self._output(snapshots))
        if values.shape != (len(snapshots), *self.shape) or values.dtype.kind not in "biuf":
            raise ValueError(
                f"output gave {values.dtype} of shape {values.shape} for snapshots of shape "
                f"{snapshots.shape}, but must give as many real numbers for each. {_OUTPUT}"
            )
        return as_floats(values).reshape(len(snapshots), -1)

    def _check(self, values: Array, is_missing: Any, times: Array, points: Array) -> None:
        if (is_wrong := np.isfinite(values) == is_missing).any():
            point, time, cell = np.argwhere(is_wrong)[0]
            raise ValueError(
                f"{self._source} is not finite for all draws: it gives {values[point, time, cell]} "
                f"at time {times[time]:.6g} and parameters "
                f"{describe(points[point], self.model.names)}, unlike elsewhere. Narrow the "
                "distributions, or pass an output that is always a number."
            )

    def _latent_blocks(self, times: Array, points: Array) -> Iterator[tuple[slice, slice, Any]]:
        """Give some points at all times, or if that is too much, one point at some times."""
        row_bytes = _BYTES_A_VALUE * self.n_latent
        step = row_batches(len(points), row_bytes * len(times))[0].stop
        step = min(step, max(1, _MOST_ROWS // len(times)))
        for some in (slice(start, start + step) for start in range(0, len(points), step)):
            for when in row_batches(len(times), row_bytes):
                yield some, when, self.model.latent(times[when], points[some])

    def latent(self, times: Array, points: Array) -> Array:
        """Give latent vectors, of shape (n_points, n_times, n_latent)."""
        result = np.empty((len(points), len(times), self.n_latent))
        for some, when, latent in self._latent_blocks(times, points):
            result[some, when] = latent.reshape(result[some, when].shape)
        self._check(result, False, times, points)
        return result

    def values(self, times: Array, points: Array, cells: slice = slice(None)) -> Array:
        """Give the numbers, or some `cells` of them, in shape (n_points, n_times, n_cells)."""
        is_missing = self.is_missing[cells]
        result = np.empty((len(points), len(times), len(is_missing)))
        row_bytes = _BYTES_A_VALUE * max(self._n_cells, self.size)
        for some, when, latent in self._latent_blocks(times, points):
            step = max(row_batches(len(latent), row_bytes)[0].stop, _FEWEST_ROWS)
            flat = result[some, when].reshape(len(latent), -1)  # A block is contiguous: a view.
            for start in range(0, len(latent), step):
                snapshots = self.model.decode(latent[start : start + step])
                flat[start : start + step] = self._numbers(snapshots)[:, cells]
            self._check(result[some, when], is_missing, times[when], points[some])
        return result

    def _blocks_of_error_bars(self) -> Iterator[tuple[NDArray[np.intp], Array, int]]:
        """Give the places of some times, some pairs of points, and how many such a time gets."""
        n_groups, row_bytes = min(_N_GROUPS, len(self.times)), 2 * _BYTES_A_VALUE * self._n_cells
        n_pairs = _N_ERROR_BARS // (2 * n_groups)
        for group in range(n_groups):
            places = np.arange(group, len(self.times), n_groups)
            points = self._sample[2 * n_pairs * group :]
            for pairs in row_batches(n_pairs, row_bytes * len(places)):
                for when in row_batches(len(places), row_bytes):
                    yield places[when], points[2 * pairs.start : 2 * pairs.stop], 2 * n_pairs

    def model_std(self) -> Array:
        """Give the root mean square of the numbers' error bars at each time, or NaN if unknown."""
        squares, generator = np.zeros((len(self.times), self.size)), np.random.default_rng(0)
        for when, points, count in self._blocks_of_error_bars():
            y, std = self.model.predict_with_std(self.times[when], points)
            if std is None:
                return squares + np.nan
            if self._output is not None:
                others = np.roll(y, len(when), axis=0)  # The same times, at another point.
                std = _output_error(self._numbers, y, np.nan_to_num(std), others, generator)
            squares[when] += np.square(std).reshape(len(points), len(when), -1).sum(0) / count
        return np.where(self.is_missing, np.nan, np.sqrt(squares))


def _output_error(
    output: Callable[[Any], Array], y: Any, std: Array, others: Any, generator: Any
) -> Array:
    """Give the most that an output moves when every cell is off by its error bar.

    Error bars do not say which cells err together. So they all err one way; or as they differ from
    those of `others`; or at random.
    """
    differences = np.nan_to_num(as_floats(y - others))
    at_random = generator.choice([-1.0, 1.0], (4, 1, *y.shape[1:]))
    patterns, middle = [np.ones(()), np.sign(differences), *at_random], output(y.copy())
    with np.errstate(all="ignore"):
        moved = [output(y + way * signs * std) for signs in patterns for way in (1, -1)]
    changes = np.abs(np.array(moved) - middle)
    return np.where(np.isfinite(changes), changes, 0).max(axis=0)
