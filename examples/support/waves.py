"""Travelling waves of any size, written to disk a run at a time, for the scale benchmark."""

from typing import NamedTuple

import numpy as np

import sklrom

N_WAVES = 12
FORMATS = {"memory map": "npy", "HDF5": "h5", "Dask": "h5", "load_runs": "npz"}


class Waves(NamedTuple):
    """A sweep whose snapshots are 4 channels of `side` by `side` float32 values.

    The parameter sets the waves' sizes. With `drifts` it sets their speed too, which then differs
    by up to 5% between neighbouring runs, however many runs there are.
    """

    n_runs: int
    n_steps: int
    side: int
    drifts: bool = False

    @property
    def times(self):
        """The times of every run."""
        return (0.1 if self.drifts else 0.05) * np.arange(self.n_steps)

    @property
    def parameters(self):
        """The parameter of each run."""
        return np.linspace(0, 1, self.n_runs)

    @property
    def shape(self):
        """The shape of `y`."""
        return (self.n_runs * self.n_steps, 4, self.side, self.side)

    def _patterns(self):
        phases = np.arange(1, N_WAVES + 1)[:, None] ** 1.5 * np.linspace(0, 6, 4 * self.side**2)
        return np.vstack([np.cos(phases), np.sin(phases)], dtype=np.float32)

    def runs(self, times, parameters):
        """Yield the snapshots of one run after another."""
        k, patterns = np.arange(1, N_WAVES + 1), self._patterns()
        for parameter in parameters:
            speed = 1 + 0.2 * self.drifts * np.sin(parameter * (self.n_runs - 1) / 4)
            weights = np.exp(1j * speed * np.outer(times, k) - 0.3 * k * (1 + parameter))
            flat = np.hstack([weights.real, weights.imag], dtype=np.float32) @ patterns
            yield flat.reshape(-1, *self.shape[1:])

    def write(self, folder, suffix):
        """Write all runs to one "npy" or "h5" file, or to an "npz" file each."""
        import h5py

        runs = enumerate(self.runs(self.times, self.parameters))
        if suffix == "npz":
            for index, run in runs:
                np.savez(folder / f"run_{index}.npz", t=self.times, u=run)
            return
        if suffix == "npy":
            y = np.lib.format.open_memmap(folder / "y.npy", "w+", np.float32, self.shape)
        else:
            y = h5py.File(folder / "y.h5", "w").create_dataset("y", self.shape, np.float32)
        for index, run in runs:
            y[index * self.n_steps : (index + 1) * self.n_steps] = run
        y.flush() if suffix == "npy" else y.file.close()

    def open(self, folder, storage):
        """Give `X`, and a `y` that is not in memory."""
        if storage == "load_runs":
            from sklrom.io import load_runs

            options = {"out": folder / "gathered.npy", "channel_axis": 1, "verbose": False}
            data = load_runs(folder / "run_*.npz", self.parameters, "u", "t", **options)
            return data.X, data.y
        X = sklrom.make_queries(self.times, self.parameters)
        if storage == "memory map":
            return X, np.load(folder / "y.npy", mmap_mode="r")
        import dask.array
        import h5py

        y = h5py.File(folder / "y.h5")["y"]
        return X, y if storage == "HDF5" else dask.array.from_array(y, chunks=(128, -1, -1, -1))
