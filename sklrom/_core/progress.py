"""Telling the user how far a long fit has come, from whichever stage is at work."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Often enough to show life, and seldom enough that a short fit prints only its stages.
_SECONDS_BETWEEN_LINES = 2.0

Report = Callable[[str], None]
_CURRENT: ContextVar[Report] = ContextVar("report", default=lambda text: None)


def reporter() -> Report:
    """Give the function that reports within the present stage. It may be called from any thread."""
    return _CURRENT.get()


@contextmanager
def stage(name: str, is_shown: bool) -> Iterator[None]:
    """Print the start and end of the block, and now and then what is reported within it."""
    if not is_shown:
        yield
        return
    start = last = time.perf_counter()

    def report(text: str) -> None:
        nonlocal last
        if (now := time.perf_counter()) - last >= _SECONDS_BETWEEN_LINES:
            last = now
            print(f"{name}: {text}, {now - start:.0f} s", flush=True)

    print(f"{name}: started", flush=True)
    token = _CURRENT.set(report)
    try:
        yield
    finally:
        _CURRENT.reset(token)
    print(f"{name}: done in {time.perf_counter() - start:.1f} s", flush=True)
