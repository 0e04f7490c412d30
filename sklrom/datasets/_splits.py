"""Which runs a data set holds, when each is sampled, and how they become X and y."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray
from sklearn.utils import Bunch

from sklrom.datasets._checks import Sign, check_count, check_parameters, check_seed

# Times in a validation run: inside the window as many as in the paper. Past it they are twice as
# dense for Rayleigh-Benard, whose forecast is a fifth as long as its window.
N_VAL_TIMES = 20
N_FORECAST_TIMES = 8


class Run(NamedTuple):
    """One trajectory: its split, its parameter and the ascending times of its snapshots."""

    split: str
    parameter: float
    times: NDArray[np.float64]


@dataclass(frozen=True, kw_only=True)
class Case:
    """The sampling of one benchmark.

    Training and validation times lie in `window`. With a `horizon`, test times reach that far,
    and validation runs get further snapshots between the window's end and the horizon. Every test
    run also holds `quoted_times`. `meaning` names the parameter in error messages.
    """

    meaning: str
    train: ArrayLike
    val: ArrayLike
    test: ArrayLike
    window: tuple[float, float]
    sign: Sign = "any"
    horizon: float | None = None
    n_test_times: int = 10
    quoted_times: tuple[float, ...] = ()


def plan_runs(
    case: Case,
    n_times: int,
    train: ArrayLike | None,
    val: ArrayLike | None,
    test: ArrayLike | None,
    random_state: Any,
) -> list[Run]:
    """Validate a request and list its runs: training, then validation, then test."""

    def parameters(split: str, values: ArrayLike | None) -> list[float]:
        return check_parameters(
            getattr(case, split) if values is None else values,
            f"{split}_parameters",
            meaning=case.meaning,
            sign=case.sign,
            allow_empty=split != "train",
        ).tolist()

    start, end = case.window
    uniform = np.linspace(start, end, check_count(n_times, "n_times", 2))
    runs = [Run("train", value, uniform) for value in parameters("train", train)]

    # A stream for each split: changing one split leaves the other's times, and its cache, valid.
    seeds = check_seed(random_state).randint(2**31 - 1, size=2)
    val_stream, test_stream = (np.random.RandomState(seed) for seed in seeds)
    for value in parameters("val", val):
        times = val_stream.uniform(start, end, N_VAL_TIMES)
        if case.horizon is not None:
            before_horizon = val_stream.uniform(0, case.horizon - end, N_FORECAST_TIMES)
            times = np.append(times, case.horizon - before_horizon)
        runs.append(Run("val", value, np.sort(times)))
    last = end if case.horizon is None else case.horizon
    for value in parameters("test", test):
        times = test_stream.uniform(start, last, case.n_test_times)
        runs.append(Run("test", value, np.sort(np.append(times, case.quoted_times))))
    return runs


def assemble(
    case: Case,
    runs: list[Run],
    fields: Iterable[tuple[int, NDArray]],
    *,
    snapshot_shape: tuple[int, ...],
    dtype: DTypeLike,
) -> Bunch:
    """Build X and y for each split from pairs (index of a run, its snapshots), in any order.

    Each pair is copied into place as it arrives, so the data set is in memory only once.
    """
    splits = ["train", "val", "test"] + ([] if case.horizon is None else ["val_forecast"])
    rows: dict[str, list[tuple[float, float]]] = {split: [] for split in splits}
    places: list[list[tuple[str, int]]] = []
    for run in runs:
        places.append([])
        for time in run.times:
            split = "val_forecast" if run.split == "val" and time > case.window[1] else run.split
            places[-1].append((split, len(rows[split])))
            rows[split].append((time, run.parameter))

    data = Bunch()
    for split in splits:
        data[f"X_{split}"] = np.array(rows[split], dtype=np.float64).reshape(-1, 2)
        data[f"y_{split}"] = np.empty((len(rows[split]), *snapshot_shape), dtype=dtype)
    for index, snapshots in fields:
        for (split, row), snapshot in zip(places[index], snapshots, strict=True):
            data[f"y_{split}"][row] = snapshot
    return data


def cell_centres(n_cells: int, length: float) -> NDArray[np.float64]:
    """Give the centres of `n_cells` equal cells that cover [0, length]."""
    return (np.arange(n_cells, dtype=np.float64) + 0.5) * (length / n_cells)
