"""Measure time and memory at one and ten times the usual size, under a cap on private memory.

Each fit runs in a new process, whose heap and other private mappings are limited to 2 GB; pages
of a mapped file do not count. The peak is that of its resident anonymous memory, imports
included. This needs Linux, the ``bench`` extra, and 9 GB in the folder for temporary files.
"""

import multiprocessing
import resource
import sys
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

import sklrom
from sklrom import FieldScaler, HODMDRegressor, ParametricInterpolator, PODTransformer, ROMPipeline
from sklrom.metrics import relative_error
from support.costs import median_seconds, timed
from support.script import make_parser, report, table

CAP = 2 * 10**9
N_WAVES = 12


class Job(NamedTuple):
    """One fit. A snapshot is 4 channels of `side` by `side` float32 values."""

    grows: str
    n_runs: int
    n_steps: int
    side: int
    reducer: str = "POD"
    storage: str = "memory map"


JOBS = [
    *(
        Job("snapshots", n_runs, 100, 128, *choice)
        for choice in [("POD",), ("POD", "HDF5"), ("POD", "Dask"), ("POD + dense",), ("CAE",)]
        for n_runs in (17, 170)
    ),
    *(Job("steps", 4, n_steps, 8) for n_steps in (2_000, 20_000)),
    *(Job("runs", n_runs, 100, 8) for n_runs in (100, 1_000)),
    *(Job("grid points", 17, 100, side) for side in (128, 405)),
]


def fields(X, side):
    """A sum of travelling waves, whose sizes depend on the parameter."""
    k = np.arange(1, N_WAVES + 1)
    phases = k[:, None] ** 1.5 * np.linspace(0, 6, 4 * side**2)
    weights = np.exp(1j * k * X[:, :1] - 0.3 * k * (1 + X[:, 1:]))
    patterns = np.vstack([np.cos(phases), np.sin(phases)], dtype=np.float32)
    flat = np.hstack([weights.real, weights.imag], dtype=np.float32) @ patterns
    return flat.reshape(-1, 4, side, side)


def coordinates(job):
    """The X of a job."""
    return sklrom.make_queries(0.05 * np.arange(job.n_steps), np.linspace(0, 1, job.n_runs))


def write(job, folder):
    """Give the file of a job's snapshots, which is written a run at a time if it is new."""
    import h5py

    X, suffix = coordinates(job), ".npy" if job.storage == "memory map" else ".h5"
    path = folder / f"{job.n_runs}-{job.n_steps}-{job.side}{suffix}"
    if path.exists():
        return path
    shape = (len(X), 4, job.side, job.side)
    if suffix == ".npy":
        y = np.lib.format.open_memmap(path, "w+", np.float32, shape)
    else:
        y = h5py.File(path, "w").create_dataset("y", shape, np.float32)
    for rows in np.split(np.arange(len(X)), job.n_runs):
        y[rows[0] : rows[-1] + 1] = fields(X[rows], job.side)
    y.flush() if suffix == ".npy" else y.file.close()
    return path


def open_snapshots(job, path):
    """Open a file without reading it."""
    if job.storage == "memory map":
        return np.load(path, mmap_mode="r")
    import dask.array
    import h5py

    y = h5py.File(path)["y"]
    return y if job.storage == "HDF5" else dask.array.from_array(y, chunks=(128, -1, -1, -1))


def watch_memory(peak):
    """Keep the highest resident anonymous memory, in bytes, in ``peak[0]``."""
    while True:
        status = Path("/proc/self/status").read_text()
        peak[0] = max(peak[0], 1024 * int(status.partition("RssAnon:")[2].split()[0]))
        time.sleep(0.02)


def measure(job, path):
    """Fit and predict, in the child process."""
    resource.setrlimit(resource.RLIMIT_DATA, (CAP, CAP))
    peak = [0]
    threading.Thread(target=watch_memory, args=(peak,), daemon=True).start()
    steps = [("scale", FieldScaler())]
    if job.reducer != "CAE":
        steps.append(("pod", PODTransformer(2 * N_WAVES)))
    if job.reducer != "POD":
        net = sklrom.CAETransformer if job.reducer == "CAE" else sklrom.DenseAETransformer
        steps.append(("net", net(8, max_epochs=1, random_state=0)))
    rom = ROMPipeline([*steps, ("hodmd", HODMDRegressor()), ("interp", ParametricInterpolator())])
    y = open_snapshots(job, path)
    seconds = timed(lambda: rom.fit(coordinates(job), y))[1]
    queries = sklrom.make_queries([0.12, 0.31], 0.43)
    query = median_seconds(lambda: rom.predict(queries[:1]), 0.1)
    error = relative_error(fields(queries, job.side), rom.predict(queries))
    return [f"{seconds:.1f} s", f"{1e3 * query:.1f} ms", f"{peak[0] / 1e9:.2f} GB", error]


def refusal():
    """Ask for a delay matrix that cannot fit, and give the answer with its time."""
    t, start = np.arange(1e6)[:, None], time.perf_counter()
    try:
        HODMDRegressor(n_delay=400_000).fit(t, np.sin(t))
    except MemoryError as error:
        return f"Refused in {time.perf_counter() - start:.2f} s: {error}"
    raise RuntimeError("A delay matrix of terabytes was not refused.")


def main(arguments):
    """Run each job in a process of its own."""
    jobs, rows = [job for job in JOBS if job.grows in arguments.grow], []
    if arguments.tiny:
        jobs = [Job("snapshots", 4, 20, 8, "POD", storage) for storage in ("memory map", "Dask")]
    with tempfile.TemporaryDirectory() as folder:
        for job in jobs:
            if job.grows != "snapshots":
                for old in Path(folder).iterdir():
                    old.unlink()
            path = write(job, Path(folder))
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as child:
                results = child.submit(measure, job, path).result()
            size = f"{path.stat().st_size / 1e9:.2f} GB"
            shape = [f"{count:,}" for count in (job.n_runs, job.n_steps, 4 * job.side**2)]
            rows.append([job.grows, *shape, size, job.storage, job.reducer, *results])
            print(*rows[-1], file=sys.stderr, flush=True)
    header = ["What grows", "Runs", "Steps", "Values", "Data", "Storage", "Reducer", "Fit"]
    header += ["Query", "Peak memory", "Error"]
    report(arguments, "benchmark_scale", table(header, rows), refusal())


if __name__ == "__main__":
    parser, kinds = make_parser(__doc__), list(dict.fromkeys(job.grows for job in JOBS))
    parser.add_argument("--grow", nargs="+", choices=kinds, default=kinds)
    main(parser.parse_args())
