"""How much is read at a time, and the refusal of requests that cannot fit in memory."""

import contextlib
import os
import sys
from pathlib import Path

from sklearn import get_config

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def batch_bytes() -> int:
    """The size of one batch: a 32nd of scikit-learn's `working_memory`, so 32 MiB by default."""
    return int(get_config()["working_memory"] * 2**20 / 32)


def row_batches(n_rows: int, row_bytes: int) -> list[slice]:
    """Cut `n_rows` rows into slices of at most one batch, and at least one row."""
    size = max(1, batch_bytes() // max(1, row_bytes))
    return [slice(start, min(start + size, n_rows)) for start in range(0, n_rows, size)]


def memory_limit() -> float:
    """The least of the machine's memory, its container's limit and this process's limit."""
    limits = [float("inf")]
    if sys.platform != "win32":
        import resource

        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        limits += [resource.getrlimit(k)[0] for k in (resource.RLIMIT_DATA, resource.RLIMIT_AS)]
    for name in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(name).read_text()))
    return min(limit for limit in limits if limit > 0)


def check_fits(n_bytes: float, what: str, remedy: str) -> None:
    """Raise `MemoryError` before allocating `n_bytes` that this process cannot have."""
    if n_bytes > batch_bytes() and n_bytes > (limit := memory_limit()):
        raise MemoryError(
            f"{what} needs about {n_bytes / 1e9:,.1f} GB, but this process can have at most "
            f"{limit / 1e9:,.1f} GB. {remedy}"
        )
