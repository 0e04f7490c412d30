"""Snapshots outside memory, and Dask."""

import re
import tracemalloc
from pathlib import Path

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, cross_validate
from skorch.callbacks import Callback

from sklrom import (
    CAETransformer,
    DenseAETransformer,
    FieldScaler,
    HODMDRegressor,
    ParametricInterpolator,
    PODTransformer,
    ROMPipeline,
    make_queries,
)
from sklrom._core.snapshots import Snapshots
from sklrom.model_selection import LeaveParameterOut

X = make_queries(np.linspace(0, 3, 200), np.linspace(1, 2, 5))
QUERIES = make_queries([0.15, 2.95], [1.1, 1.9])
REDUCERS = [
    PODTransformer(3),
    CAETransformer(2, max_epochs=1, width=2, optimizer="adam", skip=False, random_state=0),
    DenseAETransformer(2, max_epochs=1, width=4, optimizer="adam", skip=False, random_state=0),
]


def fields(n_cells):
    t, m = X[:, :1], X[:, 1:]
    wave = m * np.sin(np.linspace(0, 6, 2 * n_cells) - 2 * t) + m**2
    return (wave.reshape(-1, 2, n_cells) * [[1], [1e4]]).astype(np.float32)


def make_rom(reducer, **options):
    steps = [("scale", FieldScaler()), ("reduce", reducer), ("hodmd", HODMDRegressor(2))]
    return ROMPipeline([*steps, ("interp", ParametricInterpolator(method="cubic"))], **options)


@pytest.fixture(params=["memmap", "hdf5", "dask"])
def store(request, tmp_path):
    """Puts an array on disk, and gives it back as the kind of array under test."""

    def put(array):
        if request.param == "hdf5":
            file = pytest.importorskip("h5py").File(tmp_path / "y.h5", "w")
            request.addfinalizer(file.close)
            return file.create_dataset("y", data=array.astype(">f4"))
        np.save(tmp_path / "y.npy", array)
        mapped = np.load(tmp_path / "y.npy", mmap_mode="r")
        if request.param == "memmap":
            return mapped
        dask_array = pytest.importorskip("dask.array")
        blocks = dask_array.arange(len(array), chunks=50)[:, None, None]
        chunks = (blocks.chunks[0], *((size,) for size in array.shape[1:]))
        return blocks.map_blocks(lambda rows: mapped[rows.ravel()], chunks=chunks, dtype="f4")

    return put


@pytest.mark.parametrize("reducer", REDUCERS)
def test_stored_snapshots_give_the_same_model_batch_by_batch(reducer, store, tmp_path, monkeypatch):
    y, sizes, read = fields(256), [], Snapshots.read
    stored = store(y)

    def recorded(self, rows):
        sizes.append((block := read(self, rows)).nbytes)
        assert block.dtype == np.float32 or self.n_features < 9
        return block

    with config_context(working_memory=8):
        expected = make_rom(reducer).fit(X, y)
        monkeypatch.setattr(Snapshots, "read", recorded)
        rom = make_rom(reducer, memory=tmp_path / "cache").fit(X, stored)
        score = rom.score(X, stored)
        assert max(sizes) <= 2**23 / 32 < y.nbytes / 7
    assert rom.predict(QUERIES).dtype == np.float32
    assert score == pytest.approx(rom.score(X, y))
    # A net draws the rows of a Dask array from a few chunks at a time, so in another order.
    if isinstance(reducer, PODTransformer) or not hasattr(stored, "dask"):
        assert_allclose(*(m.predict(QUERIES) / [[1], [1e4]] for m in (rom, expected)), atol=1e-3)


def peak_bytes(work):
    """The most that `work` holds at once in arrays and Python objects."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.fixture
def small_batches():
    """Batches of 1 MiB, and as many Dask threads on any machine."""
    pytest.importorskip("dask.array").ones(2).compute()  # The first imports 10 MB of modules.
    with config_context(working_memory=32), pytest.importorskip("dask").config.set(num_workers=2):
        yield


@pytest.mark.usefixtures("small_batches")
@pytest.mark.parametrize("model", [REDUCERS[0], make_rom(REDUCERS[0])], ids=["pod", "pipeline"])
def test_pod_never_holds_the_stored_snapshots(model, store):
    y = fields(8192)
    stored, model = store(y), clone(model)
    arguments = (X, stored) if isinstance(model, ROMPipeline) else (stored,)
    assert peak_bytes(lambda: model.fit(*arguments).score(*arguments)) < y.nbytes / 2


@pytest.mark.usefixtures("small_batches")
def test_the_manuals_recipe_keeps_the_folds_of_a_file_lazy(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "large-data.md").read_text()
    recipe = re.search(r"## Searches on a file.*?```python(.*?)```", page, re.DOTALL)[1]
    np.save(tmp_path / "y.npy", y := fields(8192))
    names, scores = {"np": np, "y": np.load(tmp_path / "y.npy", mmap_mode="r")}, []
    rom, folds = make_rom(REDUCERS[0]), LeaveParameterOut(2)

    def validate():
        exec(recipe, names)
        scores.extend(cross_validate(rom, X, names["lazy"], cv=folds)["test_score"])

    expected = cross_validate(rom, X, y, cv=folds)["test_score"]
    assert peak_bytes(validate) < y.nbytes / 2
    assert_allclose(scores, expected, atol=1e-4)


def test_an_epoch_computes_each_dask_chunk_once_and_sees_each_row_once():
    computed, seen = [], []

    def note(block):
        computed.append(len(block))
        return block

    class Rows(Callback):
        def on_batch_end(self, net, batch, **kwargs):
            seen.extend(batch[1].tolist())

    y = fields(8)
    lazy = pytest.importorskip("dask.array").from_array(y, chunks=(64, 2, 8))
    model = clone(REDUCERS[2]).set_params(validation_fraction=0, callbacks=[Rows()])
    with config_context(working_memory=64 * y[0].nbytes * 32 / 2**20):
        model.fit(lazy.map_blocks(note, meta=y[:0]))
    assert sorted(seen) == list(range(len(y))) != seen
    assert sum(computed) < 2.5 * len(y)  # One pass finds the scale, and one trains.


def test_the_cache_sees_a_file_change_behind_its_name(tmp_path):
    y = np.lib.format.open_memmap(tmp_path / "y.npy", "w+", np.float32, (len(X), 2, 8))
    rom = make_rom(PODTransformer(3), memory=tmp_path / "cache")
    for values in (fields(8), fields(8)[:, ::-1, ::-1]):
        y[:] = values
        assert rom.fit(X, y).score(X, values) == pytest.approx(1)


def test_a_lazily_scaled_array_indexes_as_an_array_does(store):
    y = fields(8)
    with config_context(working_memory=0.5):
        scaler = FieldScaler().fit(y)
        lazy, whole = scaler.transform(store(y)), scaler.transform(y)
    assert not isinstance(lazy, np.ndarray)
    for key in (3, -1, slice(5, 900, 7), [9, 2, 2], (slice(4), 1), (7, 0, slice(3)), ...):
        assert_array_equal(np.asarray(lazy[key]), whole[key])


def test_a_bad_value_on_disk_names_its_row(store):
    y = fields(8)
    y[777, 1, 3] = np.nan
    with config_context(working_memory=0.5), pytest.raises(ValueError, match="row 777"):
        make_rom(PODTransformer(2)).fit(X, store(y))


def test_a_prediction_too_large_for_memory_is_refused():
    pod = PODTransformer(1).fit(np.eye(2, 2**20, dtype=np.float32))
    with pytest.raises(MemoryError, match=r"4,194.3 GB.*fewer rows"):
        pod.inverse_transform(np.zeros((10**6, 1)))


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("OMP_NUM_THREADS", raising=False)
        with distributed.LocalCluster(2, **options) as cluster, distributed.Client(cluster) as c:
            yield c


class TestOnACluster:
    def test_search_and_runs_equal_serial_ones(self, client):
        y, grid = fields(8), {"hodmd__n_delay": [1, 3]}
        search = GridSearchCV(make_rom(REDUCERS[2]), grid, cv=LeaveParameterOut(2))
        rom = make_rom(REDUCERS[0])
        serial = clone(search).fit(X, y), clone(rom).fit(X, y)
        with joblib.parallel_config(backend="dask"):
            search.set_params(n_jobs=-1).fit(X, y)
            rom.set_params(interp__n_jobs=-1).fit(X, y)
        assert_allclose(*(s.cv_results_["mean_test_score"] for s in (search, serial[0])), rtol=1e-5)
        assert_allclose(rom.predict(QUERIES), serial[1].predict(QUERIES), rtol=1e-6)
        assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    def test_workers_use_one_thread_each(self, client):
        def threads():
            import torch
            from threadpoolctl import threadpool_info

            return {torch.get_num_threads(), *(pool["num_threads"] for pool in threadpool_info())}

        assert list(client.run(threads).values()) == [{1}, {1}]

    @pytest.mark.parametrize("n_cells", [8, 600])
    def test_pod_of_a_dask_array_equals_the_serial_one(self, client, n_cells):
        y = fields(n_cells) / np.float32([[1], [1e4]])
        lazy = pytest.importorskip("dask.array").from_array(y, chunks=(130, 1, 300))
        with config_context(working_memory=16):
            ours, serial = PODTransformer(3).fit(lazy), PODTransformer(3).fit(y)
        assert ours.components_.dtype == np.float32
        assert_allclose(ours.singular_values_, serial.singular_values_, rtol=1e-4)
        assert_allclose(np.abs(ours.components_ @ serial.components_.T), np.eye(3), atol=1e-3)


def test_the_folds_of_a_list_of_mapped_rows_stay_on_disk(tmp_path):
    y, scores = fields(4096), []
    np.save(tmp_path / "y.npy", y)
    rows, rom = list(np.load(tmp_path / "y.npy", mmap_mode="r")), make_rom(REDUCERS[0])
    expected = cross_validate(rom, X, y, cv=LeaveParameterOut(1))["test_score"]
    tracemalloc.start()
    try:
        with config_context(working_memory=16):
            scores.extend(cross_validate(rom, X, rows, cv=LeaveParameterOut(1))["test_score"])
        assert tracemalloc.get_traced_memory()[1] < y.nbytes / 3
    finally:
        tracemalloc.stop()
    assert_allclose(scores, expected, rtol=1e-4)
