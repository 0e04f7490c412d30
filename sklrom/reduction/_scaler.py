"""Scaling of each channel of a field."""

from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import OneToOneFeatureMixin

from sklrom._core.bounds import check_bounds, check_within, representable
from sklrom._core.checks import check_option
from sklrom._core.coordinates import check_coordinates, check_targets
from sklrom._core.grouping import split_runs
from sklrom._core.scoring import cell_weights
from sklrom._core.snapshots import LazyRows, Rows, Snapshots, check_block, is_dask
from sklrom._core.state import all_or_nothing
from sklrom.reduction._base import FieldTransformer, fill_in_batches, resolve_field_shape
from sklrom.reduction._links import LINKS, allowed_links, apply_link, choose_link, invert_link
from sklrom.screening._samples import take_samples

# With fewer runs, held-out errors cannot tell links apart.
_FEWEST_RUNS = 6


class FieldScaler(OneToOneFeatureMixin, FieldTransformer):
    """Give each channel of a field zero mean and unit variance, and keep it within its bounds.

    A reducer minimises the error of the whole snapshot, so it neglects a velocity of order 1
    beside a pressure of order 1e5. Put this step before it when channels have different units.
    Each channel has one mean and one scale, over all its cells and all snapshots.

    Parameters
    ----------
    field_shape : tuple of int, optional
        The ``(n_channels, *grid)`` of flat rows. Without it, flat rows are one channel.
    weights : array-like, optional
        The volume or area of each cell, shaped as one channel or flat. Each cell is then also
        multiplied by the root of its weight, so that the next step minimises the physical norm,
        and not one that favours wherever the mesh is fine. A :class:`ROMPipeline` that starts
        with this step uses that norm in `score` and `expected_errors_` too.
    bounds : (low, high), or one such pair a channel, optional
        The values that the field can take: ``(0, 1)`` for a volume fraction, or ``(0, None)`` for
        a concentration. `inverse_transform` stays within them, and so do the predictions and
        95% bands of a :class:`ROMPipeline` that starts with this step.
    link : {"auto", "identity", "sqrt", "fourth_root", "logit"}, default="auto"
        How a bounded channel is stretched before it is scaled. The roots are of the distance from
        the lower bound, or else from the upper one, and "logit" needs both. With "identity" the
        field is only clipped. "auto" takes the link under which held-out runs are best predicted,
        if `fit` has `coordinates`, as in a :class:`ROMPipeline`.

    Attributes
    ----------
    mean_, scale_ : ndarray of shape (n_channels,)
        Those of the field after its link. A constant channel has scale 1.
    bounds_ : ndarray of shape (n_channels, 2), or None
    link_ : list of str
        The link of each channel.
    weights_ : ndarray of shape (n_features_in_,), or None
        With a mean of 1.
    snapshot_shape_ : tuple of int
        The shape of one training snapshot.
    n_features_in_ : int
        The number of cells in all channels together.

    Examples
    --------
    >>> fields = np.array([[[0.0, 2.0], [1e5, 3e5]]])
    >>> FieldScaler().fit_transform(fields).tolist()
    [[[-1.0, 1.0], [-1.0, 1.0]]]
    """

    def __init__(
        self,
        field_shape: tuple[int, ...] | None = None,
        *,
        weights: Any = None,
        bounds: Any = None,
        link: str = "auto",
    ) -> None:
        self.field_shape = field_shape
        self.weights = weights
        self.bounds = bounds
        self.link = link

    def fit(self, X: Any, y: Any = None, coordinates: Any = None) -> Self:
        """Measure each channel.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...)
            The snapshots.
        y : ignored
        coordinates : array-like of shape (n_samples, 1 + n_parameters), optional
            The time and parameters of each snapshot, for ``link="auto"``.
        """
        with all_or_nothing(self):
            snapshots = self._start_fit(X)
            shape, self.weights_ = resolve_field_shape(self.field_shape, snapshots), None
            self.bounds_ = None if self.bounds is None else check_bounds(self.bounds, shape[0])
            self.link_ = self._choose_links(snapshots, shape[0], coordinates)
            present: NDArray[Any] = np.ones(snapshots.n_features)
            if self.weights is not None:
                present = self.weights_ = cell_weights(self.weights, shape, self._missing)
            if self._missing is not None:
                present = present * ~self._missing
            present, n_channels = present.reshape(shape[0], -1), shape[0]
            count, mean, squares = 0, np.zeros(n_channels), np.zeros(n_channels)
            n_cells = np.where(present.any(1), present.sum(1), 1)
            least, most = np.full(n_channels, np.inf), np.full(n_channels, -np.inf)
            for rows in snapshots.slices():
                block = self._read(snapshots, rows).reshape(-1, *present.shape)
                if self.bounds_ is not None:
                    where = (present > 0)[None]
                    least = np.minimum(least, block.min((0, 2), where=where, initial=np.inf))
                    most = np.maximum(most, block.max((0, 2), where=where, initial=-np.inf))
                    block = self._through_links(apply_link, block)
                block_mean = (block.sum(0, dtype=np.float64) * present).sum(1) / (
                    len(block) * n_cells
                )
                deviation = block - block_mean[:, None]
                deviation *= np.sqrt(present)
                shift, total = block_mean - mean, count + len(block)
                squares += np.einsum("ijk,ijk->j", deviation, deviation) / n_cells
                squares += shift**2 * count * len(block) / total
                count, mean = total, mean + shift * len(block) / total
            if self.bounds_ is not None:
                check_within(self.bounds_, least, most)
            scale = np.sqrt(squares / count)
            is_constant = scale <= np.abs(mean) * max(np.finfo(self._dtype).eps, 1e-13)
            self.mean_, self.scale_ = mean, np.where(is_constant, 1.0, scale)
        return self

    def _choose_links(self, snapshots: Snapshots, n_channels: int, coordinates: Any) -> list[str]:
        link, bounds = (
            check_option("link", self.link, ["auto", *LINKS]),
            check_bounds(self.bounds, n_channels),
        )
        if link != "auto":
            links = [link if link in allowed_links(*pair) else "identity" for pair in bounds]
            if link not in links:
                needs = "both bounds" if link == "logit" else "a bound"
                raise ValueError(f"link={link!r} needs {needs}, but bounds={self.bounds!r}.")
            return links
        if self.bounds is None or coordinates is None:
            return ["identity"] * n_channels
        X = check_coordinates(coordinates, name="coordinates")
        parameters, runs = split_runs(X)
        samples = take_samples(X, check_targets(snapshots.values, len(X)), runs, False, n_channels)
        if (usable := samples.is_whole & np.isinf(samples.lost_at)).sum() < _FEWEST_RUNS:
            return ["identity"] * n_channels
        tables = samples.values[usable].swapaxes(0, 1).reshape(n_channels, usable.sum(), -1)
        pairs = zip(tables, bounds, strict=True)
        return [choose_link(parameters[usable], table, *pair) for table, pair in pairs]

    def _through_links(self, function: Any, channels: NDArray[Any]) -> NDArray[Any]:
        """Apply the links, or their inverses, to values of shape (n_rows, n_channels, n_cells)."""
        if self.bounds_ is None:
            return channels
        result, inward = np.empty_like(channels), representable(self.bounds_, channels.dtype)
        for channel, link in enumerate(self.link_):
            result[:, channel] = function(link, channels[:, channel], *inward[channel])
        return result

    def _migrate(self, state: dict[str, Any], version: int) -> None:
        if version == 1:
            state.update({"weights": None, **({"weights_": None} if "mean_" in state else {})})
        if version < 3:
            state.update(bounds=None, link="auto")
        if version < 3 and "mean_" in state:
            state.update(bounds_=None, link_=["identity"] * len(state["mean_"]))

    def _scale(self, block: NDArray[Any], row_numbers: Any, inverse: bool) -> NDArray[Any]:
        """Scale flat rows, or undo the scaling."""
        block = check_block(block, self._missing, "X", row_numbers)
        channels = block.reshape(len(block), len(self.mean_), -1)
        mean, scale = (values[:, None].astype(block.dtype) for values in (self.mean_, self.scale_))
        if self.weights_ is not None:
            scale = scale / np.sqrt(self.weights_, dtype=block.dtype).reshape(len(mean), -1)
        if inverse:
            scaled = self._through_links(invert_link, channels * scale + mean)
        else:
            scaled = (self._through_links(apply_link, channels) - mean) / scale
        return self._with_missing(scaled.reshape(block.shape))

    def _scale_chunk(
        self, chunk: NDArray[Any], inverse: bool, block_info: Any = None
    ) -> NDArray[Any]:
        rows = range(*block_info[0]["array-location"][0])
        flat = self._wrap(chunk).read(slice(None))
        return self._scale(flat, rows, inverse).reshape(chunk.shape)

    def _apply(self, X: Any, inverse: bool) -> Any:
        self._check_fitted()
        snapshots = self._wrap_like_training(X)
        if is_dask(snapshots.values):
            whole_rows = dict.fromkeys(range(1, len(snapshots.shape)), -1)
            chunks = snapshots.values.rechunk({0: snapshots.slices()[0].stop, **whole_rows})
            meta = np.empty((0,) * chunks.ndim, snapshots.dtype)
            return chunks.map_blocks(partial(self._scale_chunk, inverse=inverse), meta=meta)

        def compute(rows: Rows) -> NDArray[Any]:
            return self._scale(snapshots.read(rows), np.arange(len(snapshots))[rows], inverse)

        if snapshots.is_large_and_stored:
            return LazyRows(compute, snapshots.shape, snapshots.dtype)
        fields = fill_in_batches(compute, len(snapshots), snapshots.row_shape, snapshots.dtype)
        return self._like_training(fields) if inverse else fields

    def transform(self, X: Any) -> Any:
        """Scale the snapshots `X`, keeping their shape.

        A Dask array gives a Dask array. A memory map or HDF5 dataset of more than one batch
        gives a lazy array, which scales rows as they are read.
        """
        return self._apply(X, inverse=False)

    def inverse_transform(self, X: Any) -> Any:
        """Give the scaled snapshots `X` their units back."""
        return self._apply(X, inverse=True)
