"""The array `X` of times and parameters: checking it, and building it."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import issparse
from sklearn.base import BaseEstimator
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from sklrom._core.memory import check_fits
from sklrom._core.snapshots import Snapshots

Array = NDArray[np.float64]


def _is_temporal(dtype: Any) -> bool:
    """Whether a type of NumPy, pandas, polars or Arrow is one of dates, times or durations."""
    names = ("date", "time", "duration", "period")
    return getattr(dtype, "kind", "") in ("m", "M") or str(dtype).lower().startswith(names)


def _refuse_dates(values: Any, name: str) -> None:
    dtypes = getattr(values, "dtypes", getattr(getattr(values, "schema", None), "types", None))
    dtypes = list(dtypes) if np.iterable(dtypes) else [np.asarray(values).dtype]
    if any(map(_is_temporal, dtypes)):
        raise ValueError(
            f"{name} holds dates or durations, which have no fixed unit. Convert them to numbers, "
            "with one origin and unit throughout. sklrom.io gives seconds since 1970, which is "
            "(t - np.datetime64(0, 's')) / np.timedelta64(1, 's')."
        )


def _refuse_words(values: Any, name: str) -> None:
    """Name the first column that holds text which is no number."""
    if issparse(values) or (table := np.asarray(values)).ndim != 2 or table.dtype.kind not in "OUS":
        return
    labels = getattr(values, "column_names", getattr(values, "columns", range(table.shape[1])))
    for label, column in zip(labels, table.T, strict=True):
        for word in dict.fromkeys(cell for cell in column.tolist() if isinstance(cell, str)):
            try:
                float(word)
            except ValueError:
                raise ValueError(
                    f"Column {label!r} of {name} holds words, such as {word!r}, but a parameter "
                    "must be a number. Fit a model to each category, or drop the column."
                ) from None


def check_coordinates(
    X: Any, estimator: BaseEstimator | None = None, *, reset: bool = False, name: str = "X"
) -> Array:
    """Return `X` as finite float64 rows, with the columns that `estimator` was fitted on."""
    is_plain = (
        type(X) is np.ndarray
        and X.dtype == np.float64
        and X.shape[1:] == (getattr(estimator, "n_features_in_", None),)
        and X.size > 0
    )
    if not is_plain:
        _refuse_dates(X, name)
        _refuse_words(X, name)
    if isinstance(X, np.ma.MaskedArray):
        X = np.ma.filled(X.astype(float), np.nan)
    options = {"dtype": np.float64, "ensure_all_finite": False}
    if estimator is None:
        X = check_array(X, input_name=name, **options)
    elif reset or not is_plain:
        with warnings.catch_warnings():
            # Queries without names, as make_queries gives them, are taken in the order of fit.
            warnings.filterwarnings("ignore", "X does not have valid feature names")
            X = validate_data(estimator, X, reset=reset, **options)
    if not np.isfinite(X).all():
        row, column = np.argwhere(~np.isfinite(X))[0]
        what = "NaN" if np.isnan(X[row, column]) else "infinity"
        raise ValueError(
            f"{name} contains {what} in row {row}, column {column}. Every row needs a finite time "
            "and finite parameters: correct that row or drop it."
        )
    return X


def check_targets(y: Any, n_rows: int) -> Snapshots:
    """Wrap `y`, which must have one snapshot for each of the `n_rows` rows of `X`."""
    snapshots = Snapshots(y, "y")
    if len(snapshots) != n_rows:
        remedy = "Give one snapshot for each row of X."
        if n_rows in snapshots.row_shape:
            axis = 1 + snapshots.row_shape.index(n_rows)
            move = "y.T" if len(snapshots.shape) == 2 else f"np.moveaxis(y, {axis}, 0)"
            remedy = f"The snapshots seem to be columns, but must be rows: pass {move}."
        raise ValueError(
            f"X and y have inconsistent numbers of samples: X has {n_rows} rows and y has shape "
            f"{snapshots.shape}. {remedy}"
        )
    return snapshots


def read_latent(X: Array, y: Any) -> tuple[NDArray[Any], tuple[int, ...]]:
    """Give the targets of a regressor as finite flat rows, and the shape of one of them."""
    snapshots = check_targets(y, len(X))
    check_fits(
        8 * len(X) * snapshots.n_features,
        f"y of shape {snapshots.shape}",
        "Compress it first: put a reducer such as PODTransformer before this step.",
    )
    latent = snapshots.read(slice(None))
    if not np.isfinite(latent).all():
        row, column = np.argwhere(~np.isfinite(latent))[0]
        raise ValueError(
            f"y contains {'NaN' if np.isnan(latent[row, column]) else 'infinity'} in row {row}, "
            f"column {column}. Drop that row or fill it in. For cells that every snapshot lacks, "
            "put a reducer such as PODTransformer before this step."
        )
    return latent, snapshots.row_shape


def describe(parameters: Array, names: Any = None) -> str:
    """Write one run's parameters for a message, with their `names` if they have any."""
    labels = [""] * len(parameters) if names is None else [f"{name}=" for name in names]
    return "[" + ", ".join(f"{a}{b:.6g}" for a, b in zip(labels, parameters, strict=True)) + "]"


def _as_times(times: Any, name: str) -> Array:
    _refuse_dates(times, name)
    array = np.asarray(times, dtype=np.float64)
    if sum(size > 1 for size in array.shape) > 1 or not array.size:
        raise ValueError(f"{name} has shape {array.shape}. Pass a vector of one time or more.")
    return array.ravel()


def _as_parameters(parameters: Any) -> Array:
    if parameters is None:
        return np.empty((1, 0))
    _refuse_dates(parameters, "parameters")
    array = np.atleast_1d(np.asarray(parameters, dtype=np.float64))
    if array.ndim > 2 or not len(array):
        raise ValueError(
            f"parameters has shape {array.shape}. Pass (n_runs,) or (n_runs, n_parameters), "
            "with at least one run."
        )
    return array[:, None] if array.ndim == 1 else array


def _driven_rows(grids: list[Array], points: Array, inputs: Any) -> Array:
    """Give rows of time, parameters, inputs and run number."""
    if len(points) not in (1, len(inputs)) or len(grids) != len(inputs):
        raise ValueError(
            f"inputs holds {len(inputs)} runs, but parameters describes {len(points)} and there "
            f"are times for {len(grids)}. Give each for every run, or parameters that all share."
        )
    blocks = []
    for run, (grid, given) in enumerate(zip(grids, inputs, strict=True)):
        _refuse_dates(given, f"inputs[{run}]")
        values = np.ma.filled(np.ma.asarray(given, dtype=np.float64), np.nan)
        if values.ndim not in (1, 2) or len(values) != len(grid):
            raise ValueError(
                f"inputs[{run}] has shape {values.shape} for {len(grid)} times. Pass (n_steps,) or "
                "(n_steps, n_inputs) for each run; a single run is [inputs]."
            )
        rows = make_queries(grid, points[[run % len(points)]])
        blocks.append(np.column_stack([rows, values, np.full(len(grid), run)]))
        if blocks[-1].shape[1] != blocks[0].shape[1]:
            raise ValueError(
                f"inputs[{run}] and inputs[0] differ in width. Give all the same inputs."
            )
    return np.concatenate(blocks)


def _input_lengths(inputs: Any) -> list[int]:
    if not hasattr(inputs, "__len__") or not len(inputs) or not all(map(np.iterable, inputs)):
        raise ValueError(
            "inputs must hold an array of shape (n_steps,) or (n_steps, n_inputs) for each run. "
            "A single run is [inputs]."
        )
    return [len(run) for run in inputs]


def make_queries(
    times: ArrayLike, parameters: ArrayLike | None = None, inputs: Any = None
) -> Array:
    """Make `X` for every pair of a time and a parameter point, time varying fastest.

    Parameters
    ----------
    times : float or array-like of shape (n_times,)
    parameters : float, or array-like of shape (n_points,) or (n_points, n_parameters), optional
        A vector lists values of one parameter, so one point of two parameters is ``[[a, b]]``.
        Leave it out for a model without parameters. For a steady sweep, give one time.
    inputs : sequence of arrays of shape (n_times,) or (n_times, n_inputs), optional
        For an :class:`OperatorRegressor`, one a run. `X` then gains the inputs and the run number,
        and `parameters` has one point, or one a run. Shape (n_times, 0) gives the number alone.

    Returns
    -------
    X : ndarray of shape (n_points * n_times, 1 + n_parameters)

    Examples
    --------
    >>> make_queries([0.0, 0.5], [100, 200]).tolist()
    [[0.0, 100.0], [0.5, 100.0], [0.0, 200.0], [0.5, 200.0]]
    """
    if inputs is not None:
        grids = _times_of_each_run(times, _input_lengths(inputs))
        return _driven_rows(grids, _as_parameters(parameters), inputs)
    grid, points = _as_times(times, "times"), _as_parameters(parameters)
    return np.column_stack([np.tile(grid, len(points)), np.repeat(points, len(grid), axis=0)])


def _times_of_each_run(times: Any, lengths: list[int]) -> list[Array]:
    sizes = [np.size(item) for item in times] if np.iterable(times) else [1]
    if sizes == lengths and np.iterable(times):
        return [_as_times(item, f"times[{run}]") for run, item in enumerate(times)]
    if len(sizes) == 1 or set(sizes) == {1}:
        return [_as_times(times, "times")] * len(lengths)
    if len(sizes) != len(lengths):
        raise ValueError(
            f"times holds {len(sizes)} grids for {len(lengths)} runs. Pass one grid that all "
            "runs share, or one for each run."
        )
    return [_as_times(item, f"times[{run}]") for run, item in enumerate(times)]


def stack_trajectories(
    times: Any, parameters: ArrayLike | None, fields: Any, inputs: Any = None
) -> tuple[Array, NDArray[Any]]:
    """Make `X` and `y` from simulation runs.

    Parameters
    ----------
    times : array-like of shape (n_steps,), or a sequence of them
        One time grid that all runs share, or one for each run.
    parameters : array-like of shape (n_runs,) or (n_runs, n_parameters), or None
        None stands for a single run without parameters.
    fields : sequence of n_runs arrays of shape (n_steps, ...)
        ``fields[run][step]`` is one snapshot. Runs may differ in length.
    inputs : sequence of n_runs arrays of shape (n_steps,) or (n_steps, n_inputs), optional
        For an :class:`OperatorRegressor`. `X` then gains the inputs and the run number, and all
        runs may share one row of `parameters`, or None.

    Returns
    -------
    X : ndarray of shape (n_samples, 1 + n_parameters)
    y : array of shape (n_samples, ...)
        A masked array or a Dask array if any run is one.

    Examples
    --------
    >>> X, y = stack_trajectories([0, 1, 2], [10, 20], np.zeros((2, 3, 5)))
    >>> X.shape, y.shape
    ((6, 2), (6, 5))
    """
    points = _as_parameters(parameters)
    runs = [Snapshots(run, f"fields[{index}]") for index, run in enumerate(fields)]
    if inputs is not None and len(_input_lengths(inputs)) and len(points) == 1:
        points = np.repeat(points, len(runs), axis=0)
    if len(runs) != len(points):
        raise ValueError(
            f"fields holds {len(runs)} runs, but parameters describes {len(points)}. Give one "
            "row of parameters a run; a single run is [fields] with [[a, b, ...]] or None."
        )
    grids = _times_of_each_run(times, [len(run) for run in runs])
    for grid, run in zip(grids, runs, strict=True):
        if len(grid) != len(run):
            raise ValueError(
                f"{run.name} has shape {run.shape} for {len(grid)} times. Its first axis must be "
                "time: if the snapshots are columns, transpose it."
            )
        if run.row_shape != runs[0].row_shape:
            raise ValueError(
                f"The snapshots of {run.name} have shape {run.row_shape}, and those of fields[0] "
                f"{runs[0].row_shape}. Put all runs on one grid or mesh."
            )
    X = [make_queries(grid, point[None]) for grid, point in zip(grids, points, strict=True)]
    join: Any = np.ma.concatenate if any(run.is_masked_array for run in runs) else np.concatenate
    X = X if inputs is None else [_driven_rows(grids, points, inputs)]
    return np.concatenate(X), join([run.values for run in runs])
