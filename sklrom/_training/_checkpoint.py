"""The state of an unfinished run on disk: which fit it belongs to, writing it, and resuming."""

import contextlib
import inspect
import os
import pickle
import time
import uuid
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import joblib
import numpy as np
import torch
from skorch.callbacks import Callback
from skorch.history import History

from sklrom._training._callbacks import Progress

_ARRAY = "numpy.ndarray"
_NOT_IN_KEY = ("checkpoint_dir", "device", "verbose")


class Slot(NamedTuple):
    """Where one training saves its state, and any state that it left there before."""

    path: Path
    state: dict[str, Any] | None


def find_slots(model: Any, describe_data: Callable[[], Any]) -> list[Slot]:
    """Give the slots of an estimator's first and second training; none without `checkpoint_dir`.

    They are named for these arguments and data alone, so that many fits can share a folder.
    """
    if model.checkpoint_dir is None:
        return []
    arguments = model.get_params(deep=False)
    key = [
        [(name, describe(value)) for name, value in arguments.items() if name not in _NOT_IN_KEY],
        describe_data(),
    ]
    folder = Path(model.checkpoint_dir)
    folder.mkdir(parents=True, exist_ok=True)
    first = folder / f"{type(model).__name__}-{joblib.hash(key)}.pt"
    return [Slot(path, _read(path)) for path in (first, first.with_suffix(".second.pt"))]


def describe(value: Any, outer: tuple[int, ...] = ()) -> Any:
    """A stand-in for an argument that can be hashed, and is the same in another process.

    Lambdas and local classes have one too, though they cannot be pickled.
    """
    if id(value) in outer:
        return None
    inner = partial(describe, outer=(*outer, id(value)))
    if inspect.isclass(value):
        return value.__qualname__
    if isinstance(value, list | tuple):
        return list(map(inner, value))
    if isinstance(value, dict):
        return {str(name): inner(item) for name, item in value.items()}
    if isinstance(value, Callback):
        return inner([type(value), value.get_params(deep=False)])
    if isinstance(value, partial):
        return inner([value.func, value.args, value.keywords])
    if inspect.ismethod(value):
        return inner([value.__func__, value.__self__])
    if inspect.isfunction(value):
        seen = inspect.getclosurevars(value)
        numbers = {k: v for k, v in seen.globals.items() if isinstance(v, int | float | str)}
        defaults = value.__defaults__, value.__kwdefaults__
        return inner([value.__code__, defaults, dict(seen.nonlocals), numbers])
    if inspect.iscode(value):
        return inner([value.co_code, value.co_consts, value.co_names])
    if isinstance(value, torch.Tensor):
        value = value.tolist()
    try:
        return joblib.hash(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return inner([type(value), getattr(value, "__dict__", None)])


def _pack(value: Any) -> Any:
    """`value` in the types that torch loads without running code, or else `TypeError`.

    A dictionary drops the entries that have no such form.
    """
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or type(value) in (bool, int, float, str) or isinstance(value, torch.Tensor):
        return value
    if isinstance(value, np.ndarray):
        return {_ARRAY: torch.tensor(value)}
    if type(value) in (list, tuple):
        return type(value)(map(_pack, value))
    if not isinstance(value, dict):
        raise TypeError(f"A checkpoint cannot hold a {type(value).__name__}.")
    packed = {}
    for name, item in value.items():
        with contextlib.suppress(TypeError):
            packed[_pack(name)] = _pack(item)
    return packed


def _unpack(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_unpack, value))
    if not isinstance(value, dict):
        return value
    if _ARRAY in value:
        return value[_ARRAY].numpy()
    return {name: _unpack(item) for name, item in value.items()}


def _gathered(callback: Any) -> dict[str, Any]:
    """What a callback has gathered in training: its attributes that end in an underscore."""
    return {
        name: value.state_dict() if _has_state(value) else value
        for name, value in vars(callback).items()
        if name.endswith("_")
    }


def _has_state(value: Any) -> bool:
    return hasattr(value, "load_state_dict") and not inspect.isclass(value)


class Checkpoints(Callback):
    """Writes all that a run needs to go on, after any epoch, in at most a 20th of its time.

    It must be the last callback. It then resumes from `state` once the others have set
    themselves up as for a new run, and writes an epoch only when all of them are done with it.
    """

    def __init__(self, path: Path, state: dict[str, Any] | None) -> None:
        self.path, self.state = path, state

    def _others(self, net: Any) -> list[Any]:
        """The callbacks with a state. A progress bar may come and go between starts."""
        kinds = (Checkpoints, Progress)
        return [callback for _, callback in net.callbacks_ if not isinstance(callback, kinds)]

    def on_train_begin(self, net: Any, **kwargs: Any) -> None:
        self.due_ = 0.0
        state, self.state = self.state, None
        if state is None:
            return
        net.module_.load_state_dict(state["weights"])
        for parameter, learns in zip(net.module_.parameters(), state["learns"], strict=True):
            parameter.requires_grad_(learns)
        net.optimizer_.load_state_dict(state["optimizer"])
        net.history, net.first_epoch_ = History(state["history"]), state["first_epoch"]
        for callback, saved in zip(self._others(net), state["callbacks"], strict=True):
            for name, value in saved.items():
                if _has_state(part := getattr(callback, name, None)):
                    part.load_state_dict({**part.state_dict(), **value})  # type: ignore[union-attr]
                else:
                    setattr(callback, name, value)

    def on_epoch_end(self, net: Any, **kwargs: Any) -> None:
        if (start := time.monotonic()) < self.due_:
            return
        state = {
            "seed": net.seed,
            "first_epoch": net.first_epoch_,
            "weights": net.module_.state_dict(),
            "learns": [parameter.requires_grad for parameter in net.module_.parameters()],
            "optimizer": net.optimizer_.state_dict(),
            "history": [{**record, "batches": record["batches"][-1:]} for record in net.history],
            "callbacks": list(map(_gathered, self._others(net))),
        }
        draft = self.path.with_suffix(f".{uuid.uuid4().hex}.part")
        try:
            torch.save(_pack(state), draft)
            os.replace(draft, self.path)
        finally:
            draft.unlink(missing_ok=True)
        self.due_ = start + 20 * (time.monotonic() - start)


def _read(path: Path) -> dict[str, Any] | None:
    """Give the state in `path`, or None if there is none to resume from."""
    if not path.exists():
        return None
    try:
        return dict(_unpack(torch.load(path, map_location="cpu", weights_only=True)))
    except Exception as error:  # torch raises many kinds for a damaged file.
        warnings.warn(
            f"The checkpoint {path} is damaged, so training starts over: {error}", stacklevel=2
        )
        return None
