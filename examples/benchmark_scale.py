"""Measure time and memory at one and ten times the usual size, under a cap on private memory.

Each fit runs in a new process, whose heap and other private mappings are limited to 2 GB; pages
of a mapped file do not count. The peak is that of its resident anonymous memory, imports
included. This needs Linux, the ``bench`` and ``io`` extras, and 9 GB in the folder for temporary
files. Autoencoders train for one epoch, so their errors mean nothing.

The error is that of 10 times across the window, halfway between two runs. Beside it stands that of
the mean of those two runs, which shows how far they are out of step. The rows named "driven" fit an
``OperatorRegressor`` to runs with inputs, and their query and error are those of whole unseen runs.

Each row is saved in ``benchmark_scale.json``, and a later run measures only those that are missing
or that failed. ``--rows`` takes patterns of the names that ``--list`` shows, such as "*Dask*".
"""

import multiprocessing
import resource
import sys
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_info

import sklrom
from sklrom import FieldScaler, HODMDRegressor, ParametricInterpolator, PODTransformer, ROMPipeline
from sklrom.metrics import relative_error
from support.costs import median_seconds, timed
from support.driven import make_chain
from support.ledger import Ledger, describe_machine
from support.script import make_parser, report, table
from support.waves import FORMATS, N_WAVES, Waves

CAP = 2 * 10**9


class Job(NamedTuple):
    """One fit."""

    grows: str
    waves: Waves
    storage: str = "memory map"
    reducer: str = "POD"
    align: str = "auto"

    @property
    def name(self):
        """What ``--rows`` matches, such as "runs=1000/mmap/POD/time"."""
        n_runs, n_steps, side, _ = self.waves
        sizes = {"snapshots": n_runs * n_steps, "steps": n_steps, "runs": n_runs, "grid": side}
        storage = self.storage.replace("memory map", "mmap")
        return f"{self.grows}={sizes[self.grows]}/{storage}/{self.reducer}/{self.align}"

    @property
    def files(self):
        """The data and their format. Jobs that agree in these read the same files."""
        return self.waves, FORMATS[self.storage]


class DrivenJob(NamedTuple):
    """One fit to runs with inputs, which are solved in memory."""

    n_runs: int
    n_steps: int = 100

    @property
    def name(self):
        """What ``--rows`` matches."""
        return f"runs={self.n_runs}/driven"


_ROUTES = [(storage, "POD") for storage in FORMATS]
_ROUTES += [("memory map", reducer) for reducer in ("POD+dense", "CAE")]
JOBS = [
    *(Job("snapshots", Waves(n, 100, 128), *route) for route in _ROUTES for n in (17, 170)),
    Job("grid", Waves(17, 100, 405)),
    *(
        Job(grows, Waves(n_runs, n_steps, 8, drifts=align != "auto"), align=align)
        for align in ("auto", "time", "spectrum")
        for grows, n_runs, n_steps in [
            ("steps", 4, 2_000),
            ("steps", 4, 20_000),
            ("runs", 100, 100),
            ("runs", 1_000, 100),
        ]
    ),
    DrivenJob(300),
    DrivenJob(3_000),
]
TINY_ROWS = ["snapshots=1700/mmap/POD/*", "snapshots=1700/Dask/*"]


def shrink(job):
    """The same job on tiny data."""
    if isinstance(job, DrivenJob):
        return DrivenJob(4, 20)
    return job._replace(waves=Waves(4, 200 if job.waves.drifts else 20, 8, job.waves.drifts))


def watch_memory(peak):
    """Keep the highest resident anonymous memory, in bytes, in ``peak[0]``."""
    while True:
        status = Path("/proc/self/status").read_text()
        peak[0] = max(peak[0], 1024 * int(status.partition("RssAnon:")[2].split()[0]))
        time.sleep(0.02)


def make_model(job):
    """The pipeline of a job."""
    steps = [("scale", FieldScaler())]
    if job.reducer != "CAE":
        steps.append(("pod", PODTransformer(2 * N_WAVES)))
    if job.reducer != "POD":
        net = sklrom.CAETransformer if job.reducer == "CAE" else sklrom.DenseAETransformer
        steps.append(("net", net(8, max_epochs=1, random_state=0)))
    interpolator = ParametricInterpolator(align=job.align)
    return ROMPipeline([*steps, ("hodmd", HODMDRegressor()), ("interp", interpolator)])


def measure_driven(job):
    """Fit to runs with inputs, and predict ten others."""
    rows = [
        sklrom.stack_trajectories(data.times, data.parameters, data.fields, data.inputs)
        for data in (make_chain(*job), make_chain(10, job.n_steps, seed=1))
    ]
    model, fitting = timed(partial(sklrom.OperatorRegressor(1).fit, *rows[0]))
    X, y = rows[1]
    query = median_seconds(partial(model.predict, X[: job.n_steps]), 0.1)
    return {"fit": fitting, "query": query, "error": relative_error(y, model.predict(X))}


def measure_waves(job, folder):
    """Load, fit and predict."""
    waves = job.waves
    (X, y), loading = timed(partial(waves.open, folder, job.storage))
    rom, fitting = timed(partial(make_model(job).fit, X, y))
    # The speed changes most quickly between the first runs.
    times, (left, right) = np.linspace(0.03, 0.97, 10) * waves.times[-1], waves.parameters[1:3]
    queries = sklrom.make_queries(times, (left + right) / 2)
    query = median_seconds(partial(rom.predict, queries[:1]), 0.1)
    predicted = rom.predict(queries)
    results = {"load": loading, "fit": fitting, "query": query}
    truth, *neighbours = waves.runs(times, [queries[0, 1], left, right])
    results["error"] = relative_error(truth, predicted)
    return {**results, "neighbours": relative_error(truth, sum(neighbours) / 2)}


def measure(job, folder):
    """Measure a job and its peak memory, in the child process."""
    resource.setrlimit(resource.RLIMIT_DATA, (CAP, CAP))
    peak = [0]
    threading.Thread(target=watch_memory, args=(peak,), daemon=True).start()
    results = measure_driven(job) if isinstance(job, DrivenJob) else measure_waves(job, folder)
    return {**results, "peak": peak[0]}


def in_a_new_process(job, folder):
    """Give what `measure` gives."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as child:
        return child.submit(measure, job, folder).result()


def run(jobs, ledger):
    """Measure jobs, given by name. Each data set is written once, and removed before the next."""
    driven = {name: job for name, job in jobs.items() if isinstance(job, DrivenJob)}
    for name, job in driven.items():
        ledger.measure(name, {}, partial(in_a_new_process, job, None))
    jobs = {name: job for name, job in jobs.items() if name not in driven}
    for files in dict.fromkeys(job.files for job in jobs.values()):
        with tempfile.TemporaryDirectory() as folder:
            files[0].write(Path(folder), files[1])
            for name, job in jobs.items():
                if job.files == files:
                    ledger.measure(name, {}, partial(in_a_new_process, job, Path(folder)))


def describe(job):
    """The cells of the table that say what a job is."""
    if isinstance(job, DrivenJob):
        sizes = [f"{count:,}" for count in (*job, 8)]
        return ["runs with inputs", *sizes, f"{64e-6 * np.prod(job):.1f} MB", "memory", "-", "-"]
    n_runs, n_steps, side, _ = job.waves
    line = [job.grows, *(f"{count:,}" for count in (n_runs, n_steps, 4 * side**2))]
    size = f"{4 * np.prod(job.waves.shape) / 1e9:.2f} GB"
    return [*line, size, job.storage, job.reducer, job.align]


def cells(job, row):
    """One line of the table."""
    line = describe(job)
    if "failure" in row:
        return [*line, "-", "failed", *["-"] * 4]
    line += [f"{row['load']:.1f} s" if "load_runs" in line else "-", f"{row['fit']:.1f} s"]
    line += [f"{1e3 * row['query']:.1f} ms", f"{row['peak'] / 1e9:.2f} GB"]
    return [*line, row["error"], row.get("neighbours", "-")]


def refusal():
    """Ask for a delay matrix that cannot fit, and give the answer with its time."""
    t, start = np.arange(1e6)[:, None], time.perf_counter()
    try:
        HODMDRegressor(n_delay=400_000).fit(t, np.sin(t))
    except MemoryError as error:
        return f"Refused in {time.perf_counter() - start:.2f} s: {error}"
    raise RuntimeError("A delay matrix of terabytes was not refused.")


def write_report(arguments, jobs, ledger):
    """Report every saved row."""
    header = ["What grows", "Runs", "Steps", "Values", "Data", "Storage", "Reducer", "Align"]
    header += ["Load", "Fit", "Query", "Peak memory", "Error", "Error of the neighbours' mean"]
    rows = {name: ledger.rows[name] for name in jobs if name in ledger.rows}
    report(
        arguments,
        "benchmark_scale",
        f"{ledger.setup['machine']}, {ledger.setup['threads']} thread(s).",
        table(header, [cells(jobs[name], row) for name, row in rows.items()]),
        *(f"{name} failed: {row['failure']}" for name, row in rows.items() if "failure" in row),
        refusal(),
    )


def main():
    """Run the benchmark. The exit status is 1 if any row could not be measured."""
    parser = make_parser(__doc__)
    parser.add_argument("--rows", nargs="+", help="by default all, or two with --tiny")
    parser.add_argument("--list", action="store_true", help="only show the names of those rows")
    parser.add_argument("--again", action="store_true", help="drop those rows first")
    parser.add_argument("--restart", action="store_true", help="drop all saved rows first")
    arguments = parser.parse_args()
    jobs = {job.name: shrink(job) if arguments.tiny else job for job in JOBS}
    patterns = arguments.rows or (TINY_ROWS if arguments.tiny else ["*"])
    for pattern in patterns:
        if not any(fnmatchcase(name, pattern) for name in jobs):
            parser.error(f"no row matches {pattern!r}: see --list")
    chosen = [name for name in jobs if any(fnmatchcase(name, pattern) for pattern in patterns)]
    if arguments.list:
        print(*chosen, sep="\n")
        return 0
    threads = max((pool["num_threads"] for pool in threadpool_info()), default=1)
    setup = {"machine": describe_machine(), "threads": threads, "tiny": arguments.tiny}
    ledger = Ledger(arguments.output / "benchmark_scale.json", setup, arguments.restart)
    ledger.forget(chosen if arguments.again else [])
    run({name: jobs[name] for name in chosen if not ledger.has(name)}, ledger)
    write_report(arguments, jobs, ledger)
    return int(not all(map(ledger.has, chosen)))


if __name__ == "__main__":
    sys.exit(main())
