"""What all transformers of fields share: shapes, missing cells, batches and checks."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags, check_array
from sklearn.utils.validation import validate_data

from sklrom._core.checks import check_integer
from sklrom._core.memory import check_fits, row_batches
from sklrom._core.scoring import relative_errors
from sklrom._core.snapshots import MOST_CHANNELS, LazyRows, Rows, Snapshots
from sklrom._core.state import Versioned


def resolve_field_shape(field_shape: Any, snapshots: Snapshots) -> tuple[int, ...]:
    """Give the (n_channels, *grid) of one snapshot."""
    shape = snapshots.row_shape
    if field_shape is None:
        if len(shape) == 1:
            return (1, *shape)
        if shape[0] > MOST_CHANNELS:
            raise ValueError(
                f"The snapshots have shape {snapshots.shape}, and axis 1, of length {shape[0]}, "
                "is too long to be channels. For one scalar field add a channel axis, y[:, None]; "
                "if the channels come last, use np.moveaxis(y, -1, 1); if they really are "
                f"channels, pass field_shape={shape}."
            )
        return shape
    if np.ndim(field_shape) != 1 or len(field_shape) < 2:
        raise ValueError(
            f"field_shape={field_shape!r} is not (n_channels, *grid). One scalar field of "
            f"{snapshots.n_features} points in a line is (1, {snapshots.n_features})."
        )
    wanted = tuple(check_integer("An entry of field_shape", size) for size in field_shape)
    if math.prod(wanted) != snapshots.n_features:
        raise ValueError(
            f"field_shape={wanted} holds {math.prod(wanted)} values, but each snapshot has "
            f"{snapshots.n_features}. Pass (n_channels, *grid) with that product."
        )
    if len(shape) >= len(wanted) and _squeezed(shape) != _squeezed(wanted):
        raise ValueError(
            f"field_shape={wanted} does not fit snapshots of shape {shape}: reshaping would "
            "scramble them. Put their axes in the order (n_channels, *grid) with np.moveaxis."
        )
    return wanted


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size > 1)


class FieldTransformer(TransformerMixin, Versioned):
    """Base of the transformers whose rows are snapshots. Subclasses see flat, finite rows."""

    snapshot_shape_: tuple[int, ...]

    def _start_fit(self, X: Any) -> Snapshots:
        """Record the layout of the training snapshots."""
        snapshots = self._wrap(X)
        self.__dict__.pop("feature_names_in_", None)
        if hasattr(X, "columns"):
            validate_data(self, X, skip_check_array=True)
        self.n_features_in_ = snapshots.n_features
        self.snapshot_shape_ = snapshots.row_shape
        self._dtype = snapshots.dtype
        self._missing = snapshots.find_missing()
        self._as_masked_array = snapshots.is_masked_array
        return snapshots

    @staticmethod
    def _wrap(X: Any, name: str = "X") -> Snapshots:
        snapshots = Snapshots(X, name)
        if not snapshots.row_shape:
            raise ValueError(
                f"{name} has shape {snapshots.shape}, but needs one snapshot a row. Reshape your "
                f"data with {name}[None] if it is one snapshot, or {name}[:, None] if it is one "
                "value over time."
            )
        return snapshots

    def _wrap_like_training(self, X: Any, name: str = "X") -> Snapshots:
        """Wrap snapshots that must be shaped as in `fit`, or be those snapshots flattened."""
        snapshots = self._wrap(X, name)
        if hasattr(X, "columns"):
            validate_data(self, X, skip_check_array=True, reset=False)
        if snapshots.n_features != self.n_features_in_:
            raise ValueError(
                f"{name} has {snapshots.n_features} features, but {type(self).__name__} is "
                f"expecting {self.n_features_in_} features as input. Pass one snapshot of shape "
                f"{self.snapshot_shape_} a row."
            )
        shapes = _squeezed(snapshots.row_shape), _squeezed(self.snapshot_shape_)
        if min(map(len, shapes)) > 1 and shapes[0] != shapes[1]:
            raise ValueError(
                f"{name} holds snapshots of shape {snapshots.row_shape}, but those in fit had "
                f"shape {self.snapshot_shape_}. Put the axes in that order."
            )
        return snapshots

    def _read(self, snapshots: Snapshots, rows: Rows) -> NDArray[Any]:
        return snapshots.read_checked(rows, self._missing)

    def _with_missing(self, rows: NDArray[Any]) -> NDArray[Any]:
        """Write NaN into the missing cells of flat rows that this transformer owns."""
        if self._missing is not None:
            rows[:, self._missing] = np.nan
        return rows

    def _like_training(self, fields: NDArray[Any]) -> NDArray[Any]:
        """Mask the NaN cells, if the training snapshots were a masked array."""
        return np.ma.masked_array(fields, np.isnan(fields)) if self._as_masked_array else fields

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "snapshot_shape_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def fill_in_batches(
    compute: Callable[[slice], NDArray[Any]], n_rows: int, row_shape: tuple[int, ...], dtype: Any
) -> NDArray[Any]:
    """Make an array of fields from a function that gives the flat rows of one batch."""
    row_bytes = math.prod(row_shape) * np.dtype(dtype).itemsize
    batches = row_batches(n_rows, row_bytes)
    if len(batches) == 1:
        return compute(batches[0]).astype(dtype, copy=False).reshape(n_rows, *row_shape)
    check_fits(
        n_rows * row_bytes,
        f"A result of {n_rows} snapshots of shape {row_shape}",
        "Ask for fewer rows at a time.",
    )
    fields = np.empty((n_rows, *row_shape), dtype)
    for rows in batches:
        fields[rows] = compute(rows).reshape(-1, *row_shape)
    return fields


class Reducer(ClassNamePrefixFeaturesOutMixin, FieldTransformer):
    """Base of the transformers that map snapshots to latent vectors and back."""

    n_latent_: int

    def _encode(self, rows: NDArray[Any]) -> NDArray[Any]:
        raise NotImplementedError

    def _decode(self, latent: NDArray[Any]) -> NDArray[Any]:
        raise NotImplementedError

    @property
    def _n_features_out(self) -> int:
        return self.n_latent_

    def transform(self, X: Any) -> NDArray[Any]:
        """Encode snapshots.

        Parameters
        ----------
        X : array-like of shape (n_samples, ...)
            Snapshots shaped as in `fit`, or flattened.

        Returns
        -------
        latent : ndarray of shape (n_samples, n_latent)
        """
        self._check_fitted()
        snapshots = self._wrap_like_training(X)
        latent = np.empty((len(snapshots), self.n_latent_), snapshots.dtype)
        for rows in snapshots.slices():
            latent[rows] = self._encode(self._read(snapshots, rows))
        return latent

    def inverse_transform(self, X: Any) -> NDArray[Any]:
        """Decode latent vectors.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_latent)

        Returns
        -------
        snapshots : ndarray of shape (n_samples, ...)
            With the shape, float type and missing cells of the training snapshots.
        """
        self._check_fitted()
        latent = X
        if not (type(X) is np.ndarray and X.ndim == 2 and X.dtype.kind == "f" and X.size):
            latent = check_array(X, dtype=[np.float64, np.float32], ensure_all_finite=False)
        if latent.shape[1] != self.n_latent_:
            raise ValueError(
                f"X has {latent.shape[1]} columns, but this {type(self).__name__} has "
                f"{self.n_latent_} latent variables. Pass what transform returns."
            )
        if not np.isfinite(latent).all():
            row = np.argwhere(~np.isfinite(latent))[0, 0]
            raise ValueError(f"X contains NaN or infinity in row {row}. Pass finite latent values.")
        fields = fill_in_batches(
            lambda rows: self._with_missing(self._decode(latent[rows])),
            len(latent),
            self.snapshot_shape_,
            self._dtype,
        )
        return self._like_training(fields)

    def score(self, X: Any, y: Any = None) -> float:
        """Give minus the mean relative error of reconstructing the snapshots `X`."""
        self._check_fitted()
        snapshots = self._wrap_like_training(X)

        def reconstruct(rows: Rows) -> NDArray[Any]:
            return self._with_missing(self._decode(self._encode(self._read(snapshots, rows))))

        reconstructed = LazyRows(reconstruct, snapshots.shape, self._dtype)
        return -float(relative_errors(snapshots.values, reconstructed).mean())
