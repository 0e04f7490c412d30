"""What the skorch callbacks of a user need from training."""

import copy
import inspect
from typing import Any

from skorch.callbacks import Checkpoint, LoadInitState, ParamMapper, TrainEndCheckpoint


def check_callbacks(callbacks: Any) -> list[Any]:
    """Give the list for skorch: instances, alone or in (name, instance) pairs."""

    def prepare(item: Any) -> Any:
        if isinstance(item, list | tuple) and len(item) == 2:
            return item[0], None if item[1] is None else prepare(item[1])
        if not hasattr(item, "on_epoch_end"):
            raise refusal
        if inspect.isclass(item):
            return item()
        # A Freezer and its kin overwrite their own arguments when training starts.
        return copy.copy(item) if isinstance(item, ParamMapper) else item

    refusal = ValueError(f"callbacks={callbacks!r} must be a list of skorch callbacks.")
    if not isinstance(callbacks, list | tuple | None):
        raise refusal
    return list(map(prepare, callbacks or ()))


def unnamed(callbacks: list[Any]) -> list[Any]:
    """The callbacks without their names."""
    return [item[1] if isinstance(item, tuple) else item for item in callbacks]


def count_held_out(n_rows: int, fraction: Any, callbacks: list[Any]) -> int:
    """How many rows a validation `fraction` holds out: some, if a callback monitors them."""
    readers = [
        callback
        for callback in unnamed(callbacks)
        if str(getattr(callback, "monitor", "")).startswith("valid_")
    ]
    if readers and (not fraction or n_rows == 1):
        raise ValueError(
            f"{type(readers[0]).__name__} monitors {readers[0].monitor!r}, but "
            f"validation_fraction={fraction!r} holds out none of {n_rows} snapshot(s). Hold some "
            "out, pass validation_snapshots to fit, or monitor the training loss."
        )
    if fraction == "auto":
        fraction = 0.05 if n_rows >= 400 else 0.1 if readers else 0.0
    return min(max(round(fraction * n_rows), bool(readers)), n_rows - 1)


def keep_files(callbacks: list[Any]) -> bool:
    """Whether a callback writes or reads the files of one run, which a second would mix up."""
    kinds = (Checkpoint, LoadInitState, TrainEndCheckpoint)
    return any(isinstance(callback, kinds) for callback in unnamed(callbacks))


def as_unused(callbacks: Any) -> Any:
    """An estimator's argument `callbacks`, as it is saved."""
    if not isinstance(callbacks, list | tuple):
        return callbacks
    return type(callbacks)(map(_unused, callbacks))


def _unused(callback: Any) -> Any:
    """A callback without what it gathered in training, such as an optimiser."""
    if isinstance(callback, list | tuple):
        return callback[0], _unused(callback[1])
    if callback is None or inspect.isclass(callback):
        return callback
    callback = copy.copy(callback)
    for name in [name for name in vars(callback) if name.endswith("_")]:
        delattr(callback, name)
    return callback
