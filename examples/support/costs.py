"""Times and sizes."""

import pickle
import statistics
import time


def timed(function):
    """Give the result of one call, and its seconds."""
    start = time.perf_counter()
    result = function()
    return result, time.perf_counter() - start


def median_seconds(function, budget, first=None):
    """The median time of calls that fill `budget` seconds; `first` is that of a call already made.

    The first call is a warm-up, and counts only if it is too slow to repeat.
    """
    first = timed(function)[1] if first is None else first
    if first > 4 * budget:
        return first
    seconds = [timed(function)[1] for _ in range(3)]
    while sum(seconds) < budget and len(seconds) < 500:
        seconds.append(timed(function)[1])
    return statistics.median(seconds)


class _Counter:
    n_bytes = 0

    def write(self, data):
        self.n_bytes += memoryview(data).nbytes


def pickle_bytes(model):
    """The size of a model's pickle, which is counted and not kept."""
    counter = _Counter()
    pickle.dump(model, counter, protocol=5)
    return counter.n_bytes
