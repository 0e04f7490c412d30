"""The skorch net that all of ours derive from."""

from typing import Any, Self

from skorch import NeuralNet
from skorch.callbacks import EarlyStopping

from sklrom._training._callbacks import EndOfTraining


class Net(NeuralNet):
    """A net that can resume, and notes a Ctrl-C. Without an optimiser it serves for prediction."""

    first_epoch_: int | None = None

    def __init__(self, *args: Any, seed: int = 0, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.seed = seed

    def count_epochs(self) -> int:
        """The epochs that this run has begun, without any that `LoadInitState` brought."""
        return len(self.history) - (self.first_epoch_ or 0)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the validation data, which may be an open file."""
        return {**super().__getstate__(), "train_split": None}

    def initialize_optimizer(self, *args: Any, **kwargs: Any) -> Self:
        return self if self.optimizer is None else super().initialize_optimizer(*args, **kwargs)

    def fit_loop(self, *args: Any, **kwargs: Any) -> Self:
        """Train up to `max_epochs` in all, and note a Ctrl-C, which skorch would pass over."""
        if self.optimizer is None:
            raise ValueError(
                "net_ has optimizer=None, and serves for prediction only. Call the estimator's "
                "fit; to start from saved weights, give it skorch's LoadInitState callback."
            )
        if self.first_epoch_ is None:
            self.first_epoch_ = len(self.history)
        kwargs["epochs"] = self.max_epochs - self.count_epochs()
        self.interrupted_ = False
        try:
            return super().fit_loop(*args, **kwargs)
        except EndOfTraining:
            return self
        except KeyboardInterrupt as interrupt:
            # skorch's EarlyStopping ends training by this same exception.
            self.interrupted_ = not _raised_by_early_stopping(interrupt)
            return self


def _raised_by_early_stopping(interrupt: KeyboardInterrupt) -> bool:
    trace = interrupt.__traceback__
    while trace is not None and trace.tb_next is not None:
        trace = trace.tb_next
    return trace is not None and isinstance(trace.tb_frame.f_locals.get("self"), EarlyStopping)


def raise_interrupt(estimator: Any) -> None:
    """Raise on the Ctrl-C that ended a training, so that a search does not take it as finished."""
    interrupt = KeyboardInterrupt(
        f"Training stopped after {len(estimator.history_)} epochs. The best weights so far are "
        "in this exception's `estimator` (sys.last_value.estimator at a prompt)."
    )
    interrupt.estimator = estimator  # type: ignore[attr-defined]
    raise interrupt
