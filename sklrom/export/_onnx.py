"""Export of a model of time and parameters as an ONNX graph."""

import json
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from sklrom._core.coordinates import Array, describe
from sklrom._core.optional import require
from sklrom._core.snapshots import MOST_CHANNELS
from sklrom.export._check import (
    Comparison,
    check_path,
    noting_warnings,
    replacing,
    rounding_of,
    rows_to_check,
)
from sklrom.export._graph._loops import in_batches
from sklrom.export._graph._onnx_writer import onnx_model
from sklrom.export._graph._symbol import Symbol, in_order, placeholder
from sklrom.export._parts import Parts, decode
from sklrom.export._regressors import Domain, regressor_formula
from sklrom.interpolation._export._formula import Formula
from sklrom.pipeline._fitted import FittedModel
from sklrom.reduction._scaler import FieldScaler

_TOLERANCE = 1e-4
# The rows that are compared with `predict`: fewer if each is a large field.
_MOST_ROWS, _FEWEST_ROWS, _VALUES_COMPARED = 512, 64, 2**27
# Without a reducer, up to this many outputs are each compared with a range of their own.
_MOST_OUTPUTS_APART = 10_000
# No array within the graph is much larger than this, unless a single row needs it.
_BATCH_BYTES = 2**22


def _widest(result: Symbol) -> int:
    """The bytes that one row takes in the largest array on the way to `result`."""
    nodes = in_order([result.node])
    nodes += in_order(
        [n for loop in nodes if loop.operation == "Loop" for n in loop.attributes["body"][1]]
    )
    return max(node.example.nbytes for node in nodes if node.operation != "Constant")


def _graph(parts: Parts, formula: Formula, domain: Domain, snapshot: Any) -> tuple[Any, int]:
    """Give the ONNX model for results like `snapshot`, and the bytes that it needs for a row."""
    usual, widths = np.r_[domain.window[0], domain.runs[0]], []

    def flat_outputs(rows: Any) -> Any:
        rows = rows if domain.has_time else np.hstack([np.zeros((1, 1)), rows])
        is_inside = domain.contains(rows)[:, None]
        return np.where(is_inside, formula(np.where(is_inside, rows, usual)), np.nan)

    def fields(rows: Any) -> Any:
        # A decoder that clips might turn NaN into a number.
        is_known = (np.abs(rows) < np.inf).all(axis=1)[:, None] & ~np.isnan(snapshot).reshape(1, -1)
        return np.where(is_known, decode(parts.transformers, rows, snapshot.dtype), np.nan)

    def batch_size(result: Symbol) -> int:
        widths.append(_widest(result))
        return max(1, _BATCH_BYTES // widths[-1])

    X = placeholder(usual[None, int(not domain.has_time) :])
    y = in_batches(lambda rows: fields(flat_outputs(rows)), X, batch_size)
    return onnx_model(X, y.reshape(*snapshot.shape)), widths[0]


def _count_channels(parts: Parts, snapshot: Any) -> int:
    """Into how many equal parts to cut a snapshot, of which each may have a unit of its own."""
    if parts.transformers and isinstance(first := parts.transformers[0][1], FieldScaler):
        return len(first.mean_)
    if not parts.transformers and FittedModel.of(parts.regressor).field is None:
        return snapshot.size if snapshot.size <= _MOST_OUTPUTS_APART else 1
    return snapshot.shape[1] if snapshot.ndim > 2 and snapshot.shape[1] <= MOST_CHANNELS else 1


def _compare(
    graph: Any, predict: Callable[[Array], Any], domain: Domain, width: int, n_channels: int
) -> float:
    """Give the largest difference between the graph and the model, and refuse one too large."""
    runtime = require("onnxruntime", "export")
    session = runtime.InferenceSession(
        graph.SerializeToString(), providers=["CPUExecutionProvider"]
    )
    count = int(np.clip(8 * _VALUES_COMPARED // width, _FEWEST_ROWS, _MOST_ROWS))
    rows, comparison = rows_to_check(domain, count), Comparison()
    X = np.ascontiguousarray(rows[:, int(not domain.has_time) :])
    for some in np.array_split(X, min(len(X), 1 + len(X) * width // 2**25)):
        both = np.ma.filled(predict(some), np.nan), session.run(None, {"X": some})[0]
        expected, found = (part.reshape(len(some), n_channels, -1) for part in both)
        comparison.add(expected, found, rounding_of(expected))
    differences = comparison.differences((rows[:, 0] <= domain.window[1]).sum(), _TOLERANCE)
    if not (largest := float(differences.max())) <= _TOLERANCE:
        raise ValueError(
            f"The graph differs from predict by {largest:.2g} of the field's range at the row "
            f"{describe(X[differences.argmax()])}, and {_TOLERANCE:g} is allowed, so no file was "
            "written. If that row is a forecast, lower the horizon. Otherwise a step may be a "
            "subclass that predicts in its own way, or the interpolation may be so ill-conditioned "
            "that rounding decides it: fit with another method or kernel."
        )
    return largest


def to_onnx(
    model: Any,
    path: Any,
    *,
    horizon: float | None = None,
    parameter_names: Any = None,
    points: Any = None,
) -> None:
    """Write a fitted model of time and parameters as an ONNX graph.

    The graph's input ``X`` is float64, with any number of rows, and its output ``y`` is what
    `predict` gives. A row outside the exported times or parameters gives NaN. Before the file is
    written, the graph is run in onnxruntime and compared with `predict`.

    Parameters
    ----------
    model : fitted estimator
        A :class:`~sklrom.ROMPipeline` of sklrom's steps, or one of sklrom's regressors. It may be
        inside a search or a :class:`~sklearn.compose.TransformedTargetRegressor`.
    path : str or path
        The file to write. If the export fails, a file that is there stays as it was.
    horizon : float, optional
        The last time that the graph answers. By default it is the last one in training.
    parameter_names : list of str, optional
        For the metadata. By default, the names of the columns of `X` in `fit`.
    points : array of shape (n_points, n_dims) or PyVista mesh, optional
        Where a neural field is to predict, if not at its training points.

    Raises
    ------
    TypeError
        If a step is not sklrom's.
    ValueError
        If the graph differs from `predict` by more than 1e-4 of the field's range.
    """
    helper = require("onnx", "export").helper
    require("onnxruntime", "export")
    path, parts = check_path(path), Parts.of(model)
    options, notes = {} if points is None else {"points": points}, list[Warning]()
    try:
        formula, domain = regressor_formula(parts, horizon, points)
        first, predict = int(domain.has_time), partial(parts.lenient().predict, **options)
        names = parts.names(first, domain.runs.shape[1], parameter_names, "parameter")
        with noting_warnings(notes):
            snapshot = predict(np.r_[domain.window[0], domain.runs[0]][None, 1 - first :])
            graph, width = _graph(parts, formula, domain, np.ma.filled(snapshot, np.nan))
            difference = _compare(graph, predict, domain, width, _count_channels(parts, snapshot))
    except OverflowError as error:
        raise OverflowError(
            f"The model diverges within the ranges to export, with horizon={horizon!r}, so no "
            f"file was written. Lower the horizon, or mend the model: {error}"
        ) from error
    metadata = {
        "parameter_names": names,
        "parameter_ranges": domain.box[:, 1:].T.tolist(),
        "time_range": domain.box[:, 0].tolist() if domain.has_time else None,
        "training_time_range": list(domain.window) if domain.has_time else None,
        "expected_errors": parts.expected_errors,
        "export_difference": difference,
        "warnings": [str(note) for note in notes],
    }
    helper.set_model_props(graph, {key: json.dumps(value) for key, value in metadata.items()})
    graph.doc_string = (
        f"Each row of X holds {'the time and then ' * first}the parameters. A row outside the "
        "ranges in the metadata gives NaN."
    )
    for note in notes:
        message = f"A graph cannot warn, but predict did, on rows from its ranges: {note}"
        warnings.warn(message, type(note), stacklevel=2)
    with replacing(path) as draft:
        draft.write_bytes(graph.SerializeToString())
