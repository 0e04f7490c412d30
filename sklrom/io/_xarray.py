"""From labelled arrays to X and y, and back."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sklrom._core.conventions import LIMITS, PACKING, values_of
from sklrom._core.optional import require
from sklrom.io._channels import as_floats, grid_shape, join_channels
from sklrom.io._errors import listing
from sklrom.io._times import from_numbers, in_seconds, time_scale, to_numbers
from sklrom.io._xarray_layout import Layout, find_layout

# These describe the values that were read, and would be false of a prediction.
_STALE_ATTRIBUTES = ("actual_range", "bounds", "climatology")


def from_xarray(
    data: Any,
    *,
    field: str | Sequence[str] | None = None,
    time: str | None = None,
    parameters: str | Sequence[str] = (),
    channel_dim: str | None = None,
    complex_as_channels: bool = False,
) -> tuple[NDArray[np.float64], Any]:
    """Turn an xarray object with time and parameter dimensions into `X` and `y`.

    Every dimension that is not named by `time`, `parameters` or `channel_dim` is an axis of the
    grid. Needs the ``io`` extra.

    Parameters
    ----------
    data : xarray.DataArray or xarray.Dataset
        The snapshots, with their dimensions in any order.
    field : str or list of str, optional
        The variables of a Dataset, which become channels in this order. By default, all that
        depend on time, except cell bounds.
    time : str, optional
        The time coordinate. By default, the one called ``time``, ``times``, ``t`` or ``tt``, or
        else the one that holds dates or durations.
    parameters : str or list of str, default=()
        The parameters, in the order of the columns of `X`. Each is a dimension, a coordinate
        along a dimension of runs, or a scalar coordinate.
    channel_dim : str, optional
        The dimension that holds components.
    complex_as_channels : bool, default=False
        Take each complex channel as two, as in `load_trajectory`. Without it, a complex Dask
        array is read once, to check that its imaginary part is negligible.

    Returns
    -------
    X : ndarray of shape (n_samples, 1 + n_parameters)
        Time varies fastest. Dates are seconds since 1970-01-01 in their own calendar, durations
        are seconds, and plain numbers are unchanged.
    y : array of shape (n_samples, n_features) or (n_samples, n_channels, *grid)
        Laid out as by `load_trajectory`. It is a Dask array if `data` is backed by one, and
        otherwise an ndarray that may share memory with `data`.

    See Also
    --------
    to_xarray : The way back.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray
    >>> from sklrom.io import from_xarray
    >>> u = xarray.DataArray(
    ...     np.zeros((2, 2, 64)), dims=["time", "Re", "x"], coords={"time": [0, 1], "Re": [10, 20]}
    ... )
    >>> X, y = from_xarray(u, parameters="Re")
    >>> X
    array([[ 0., 10.],
           [ 1., 10.],
           [ 0., 20.],
           [ 1., 20.]])
    >>> y.shape
    (4, 64)
    """
    layout = find_layout(data, "data", field, time, parameters, channel_dim)
    sizes = {dim: data.sizes[dim] for dim in layout.sample_dims}
    columns: list[NDArray[np.float64]] = []
    for name, column in layout.columns.items():
        label, values = f"Coordinate {name!r}", np.asarray(values_of(column))
        values = values if columns else in_seconds(values, column.attrs, label)
        spread = column.variable.to_base_variable().copy(data=values).set_dims(sizes)
        columns.append(to_numbers(spread.to_numpy(), label).ravel())
    X = np.column_stack(columns)
    _check_distinct(
        X, layout, "Drop repeated times, or name every coordinate of the runs in parameters=."
    )
    arrays = {}
    for name, array in layout.fields.items():
        values = values_of(array.transpose(*layout.sample_dims, *layout.snapshot_dims(name)))
        grid = [array.sizes[dim] for dim in layout.grid_dims]
        arrays[name] = values.reshape(len(X), array.sizes.get(channel_dim, 1), *grid)
    return X, join_channels(
        arrays,
        "data",
        complex_as_channels=complex_as_channels,
        remedy=f"Name some of {listing(layout.grid_dims)} in parameters= or channel_dim=.",
    )


def _check_distinct(X: NDArray[np.float64], layout: Layout, remedy: str) -> None:
    rows, counts = np.unique(X, axis=0, return_counts=True)
    if len(rows) < len(X):
        row = dict(zip(layout.columns, rows[counts > 1][0].tolist(), strict=True))
        raise ValueError(f"Several snapshots have the coordinates {row}. {remedy}")


def _query_table(X: Any, layout: Layout) -> NDArray[np.float64]:
    """`X` as numbers, with the columns of a DataFrame matched by name where it uses the names."""
    names = list(layout.columns)
    if np.ndim(X) != 2 or np.shape(X)[1] != len(names) or not len(X):
        raise ValueError(
            f"X must have at least one row, and a column for each of {listing(names)}, but has "
            f"shape {np.shape(X)}. Pass the same parameters= as to from_xarray."
        )
    if not hasattr(X, "columns"):
        return to_numbers(X, "X")
    labels = names if set(X.columns) == set(names) else list(X.columns)
    if any(label in names and label != name for label, name in zip(labels, names, strict=True)):
        raise ValueError(f"X has the columns {listing(labels)}. Name them {listing(names)}.")
    return np.column_stack([to_numbers(X[label], f"Column {label!r} of X") for label in labels])


def _sample_axes(
    X: NDArray[np.float64], layout: Layout
) -> tuple[dict[Any, NDArray[np.intp]], dict[Any, Any]]:
    """Each row's position along each dimension of time and parameters, and their coordinates."""
    names = list(layout.columns)
    shared_run = any(column.ndim > 1 for column in list(layout.columns.values())[1:])
    members: dict[Any, list[int]] = {}
    for index, (name, column) in enumerate(layout.columns.items()):
        dim = column.dims[0] if column.ndim == 1 else name
        members.setdefault("run" if index and shared_run else dim, []).append(index)
    positions, coords = {}, {}
    for dim, indices in members.items():
        rows, first, inverse = np.unique(
            X[:, indices], axis=0, return_index=True, return_inverse=True
        )
        # Times are sorted, and parameters keep the order in which they come.
        order = np.arange(len(rows)) if indices == [0] else np.argsort(first)
        positions[dim] = np.argsort(order)[inverse.ravel()]
        for index, numbers in zip(indices, rows[order].T, strict=True):
            column = layout.columns[names[index]]
            if not index and column.dtype.kind in "iuf":
                factor, offset = time_scale(column.attrs, f"Coordinate {names[0]!r}")
                numbers = (numbers - offset) / factor
            values = from_numbers(numbers, column.to_numpy())
            coords[names[index]] = (dim, values, _attributes(column))
    return positions, coords


def _attributes(array: Any) -> dict[Any, Any]:
    is_packed = any(name in array.attrs or name in array.encoding for name in PACKING[:2])
    stale = (*_STALE_ATTRIBUTES, *PACKING, *LIMITS * is_packed)
    return {key: value for key, value in array.attrs.items() if key not in stale}


def _split_channels(y: Any, n_samples: int, layout: Layout) -> dict[Any, NDArray[Any]]:
    """Cut `y` into its fields, each of shape (n_samples, n_components, n_cells)."""
    array = as_floats(np.asanyarray(y), "y")
    sizes = next(iter(layout.fields.values())).sizes
    grid = grid_shape(tuple(sizes[dim] for dim in layout.grid_dims))
    counts = {name: f.sizes.get(layout.channel_dim, 1) for name, f in layout.fields.items()}
    for complex_as_channels in (False, True):
        widths = {
            name: 2 if complex_as_channels and field.dtype.kind == "c" else 1
            for name, field in layout.fields.items()
        }
        n_channels = sum(counts[name] * widths[name] for name in counts)
        forms = (grid_shape((n_channels, *grid)), (n_channels * prod(grid),))
        if array.shape[:1] == (n_samples,) and grid_shape(array.shape[1:]) in forms:
            break
    else:
        raise ValueError(
            f"y has shape {array.shape}, but X and like call for {(n_samples, n_channels, *grid)}, "
            "or the same with flat rows. Pass the same field=, parameters= and channel_dim= as to "
            "from_xarray."
        )
    array = array.reshape(n_samples, n_channels, -1)
    fields = {}
    for name, count in counts.items():
        part, array = np.split(array, [count * widths[name]], axis=1)
        fields[name] = part[:, ::2] + 1j * part[:, 1::2] if widths[name] == 2 else part
    return fields


def to_xarray(
    X: ArrayLike,
    y: ArrayLike,
    *,
    like: Any,
    field: str | Sequence[str] | None = None,
    time: str | None = None,
    parameters: str | Sequence[str] = (),
    channel_dim: str | None = None,
) -> Any:
    """Label predictions with the dimensions, grid and attributes of an xarray object.

    Needs the ``io`` extra.

    Parameters
    ----------
    X : array-like of shape (n_samples, 1 + n_parameters)
        The queries, in any order, with times as `from_xarray` gives them. The columns of a
        DataFrame are matched by name if they have the names of the coordinates.
    y : array-like of shape (n_samples, n_features) or (n_samples, n_channels, *grid)
        The snapshot for each row of `X`.
    like : xarray.DataArray or xarray.Dataset
        The object given to `from_xarray`, or one with the same layout. Its fields are not read.
    field, time, parameters, channel_dim
        The same as given to `from_xarray`.

    Returns
    -------
    labelled : xarray.DataArray or xarray.Dataset
        Of the type of `like`, at the times and parameters of `X`. Dates, durations and complex
        fields that were taken as two channels are restored; dates to the microsecond.
        Combinations of time and parameters that `X` lacks are NaN.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray
    >>> from sklrom.io import to_xarray
    >>> u = xarray.DataArray(
    ...     np.zeros((2, 2, 64)), dims=["time", "Re", "x"], coords={"time": [0, 1], "Re": [10, 20]}
    ... )
    >>> X = [[2.0, 15.0], [2.5, 15.0], [3.0, 15.0]]
    >>> dict(to_xarray(X, np.ones((3, 64)), like=u, parameters="Re").sizes)
    {'time': 3, 'Re': 1, 'x': 64}
    """
    xarray = require("xarray", "io")
    layout = find_layout(like, "like", field, time, parameters, channel_dim)
    table = _query_table(X, layout)
    _check_distinct(table, layout, "Give each row of X once.")
    positions, coords = _sample_axes(table, layout)
    sample_shape = [int(position.max()) + 1 for position in positions.values()]

    variables = {}
    for name, rows in _split_channels(y, len(table), layout).items():
        template, dims = layout.fields[name], layout.snapshot_dims(name)
        values = np.full((*sample_shape, *rows.shape[1:]), np.nan, dtype=rows.dtype)
        values[tuple(positions.values())] = rows
        values = values.reshape(*sample_shape, *(template.sizes[dim] for dim in dims))
        variable = xarray.Variable([*positions, *dims], values, _attributes(template))
        variables[name] = variable.transpose(..., *(d for d in template.dims if d in variable.dims))

    def static(items: Any) -> dict[Any, Any]:
        """What describes the grid, and so holds at any time and for any parameters."""
        return {
            name: item.variable.copy()
            for name, item in items.items()
            if name not in coords and not set(item.dims) & set(layout.sample_dims)
        }

    coords = {**static(like.coords), **coords}
    if isinstance(like, xarray.Dataset):
        labelled = xarray.Dataset({**static(like.data_vars), **variables}, coords, like.attrs)
    else:
        labelled = xarray.DataArray(variables[like.name], coords, name=like.name)
    scalars = [name for name, column in layout.columns.items() if column.ndim == 0]
    return labelled.squeeze([name for name in scalars if labelled.sizes.get(name) == 1])
