"""FieldScaler and PODTransformer, and what all transformers of fields share."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from sklrom import CAETransformer, DenseAETransformer, FieldScaler, PODTransformer
from sklrom._core.snapshots import Snapshots

REDUCERS = [
    PODTransformer(3),
    CAETransformer(3, max_epochs=1, random_state=0),
    DenseAETransformer(3, max_epochs=1, width=8, random_state=0),
]
TRANSFORMERS = [FieldScaler(), *REDUCERS]


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def with_spectrum(values, n_rows, n_columns):
    left = np.linalg.qr(np.c_[np.ones(n_rows), normal(n_rows, len(values))])[0][:, 1:]
    return 5 + (left * values) @ np.linalg.qr(normal(n_columns, len(values)))[0].T


@given(seed=st.integers(0, 99), working_memory=st.sampled_from([0.001, 0.02, 1024]))
def test_scaler_standardises_each_channel(seed, working_memory):
    fields = normal(9, 3, 4, 5, seed=seed) * np.reshape([1e-9, 1, 1e6], (3, 1, 1)) + 1e-4
    with config_context(working_memory=working_memory):
        scaler = FieldScaler().fit(fields)
        scaled = scaler.transform(fields)
    assert_allclose(scaled.mean((0, 2, 3)), 0, atol=1e-9)
    assert_allclose(scaled.std((0, 2, 3)), 1)
    assert_allclose(scaler.inverse_transform(scaled), fields)
    flat = fields.reshape(9, -1)
    assert_allclose(FieldScaler((3, 20)).fit_transform(flat), scaled.reshape(9, -1), atol=1e-9)


def test_scaler_leaves_a_constant_channel_at_zero():
    fields = np.stack([normal(7, 30), np.full((7, 30), 0.1)], axis=1)
    scaler = FieldScaler().fit(fields)
    assert scaler.scale_[1] == 1
    assert_allclose(scaler.transform(fields)[:, 1], 0, atol=1e-15)


@pytest.mark.parametrize("shape", [(60, 200), (400, 50), (300, 400)])
@pytest.mark.parametrize("working_memory", [1, 1024])
def test_pod_finds_the_known_spectrum_and_the_optimal_error(shape, working_memory):
    values = 0.5 ** np.arange(30)
    snapshots = with_spectrum(values, *shape)
    with config_context(working_memory=working_memory):
        pod = PODTransformer(8).fit(snapshots)
    assert_allclose(pod.singular_values_, values[:8], rtol=1e-8)
    assert_allclose(pod.explained_variance_ratio_, values[:8] ** 2 / (values**2).sum(), rtol=1e-8)
    assert_allclose(pod.components_ @ pod.components_.T, np.eye(8), atol=1e-12)
    missed = pod.inverse_transform(pod.transform(snapshots)) - snapshots
    assert np.linalg.norm(missed) == pytest.approx(np.linalg.norm(values[8:]))


RANKS = np.arange(1.0, 300)
SLOW_SPECTRA = {
    "geometric": 0.9**RANKS,
    "power": RANKS**-0.3,
    "linear": 1 - RANKS / 300,
    "spike": 1 + 0.03 * (RANKS < 3),
    "noise floor": 0.3**RANKS + 1e-4 * (1 - RANKS / 300),
}


@pytest.mark.parametrize("spectrum", SLOW_SPECTRA)
@pytest.mark.parametrize("route", ["memory", "streamed", "dask"])
@pytest.mark.parametrize(("rank", "dtype"), [(5, "f8"), (30, "f4"), (120, "f8")])
def test_pod_finds_a_slowly_decaying_spectrum_within_a_hundredth(spectrum, route, rank, dtype):
    values = 1e3 * SLOW_SPECTRA[spectrum]
    snapshots = with_spectrum(values, 320, 400).astype(dtype)
    if route == "dask":
        snapshots = pytest.importorskip("dask.array").from_array(snapshots, chunks=100)
    with config_context(working_memory=1024 if route == "memory" else 8):
        pod = PODTransformer(rank).fit(snapshots)
    assert_allclose(pod.singular_values_, values[:rank], rtol=0.01)
    assert_allclose(pod.components_ @ pod.components_.T, np.eye(rank), atol=1e-5)


@pytest.mark.parametrize("pod", [PODTransformer(8), PODTransformer(50), PODTransformer()])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_pod_reads_a_quickly_decaying_spectrum_four_times(pod, dtype, monkeypatch):
    counts, read = [], Snapshots.read

    def counted(self, rows):
        counts.append(len(block := read(self, rows)))
        return block

    monkeypatch.setattr(Snapshots, "read", counted)
    with config_context(working_memory=8):
        pod.fit(with_spectrum(1e3 * 0.5**RANKS, 320, 400).astype(dtype))
    assert sum(counts) // 320 == 4  # One pass finds the mean.


@pytest.mark.parametrize("energy", [0.9, 0.9999])
def test_pod_by_energy_keeps_the_fewest_vectors(energy):
    values = 0.95 ** np.arange(200)
    needed = 1 + np.searchsorted(np.cumsum(values**2) / (values**2).sum(), energy)
    assert PODTransformer(energy=energy).fit(with_spectrum(values, 300, 400)).n_latent_ == needed


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("pod", [PODTransformer(50), PODTransformer(energy=1)])
def test_pod_stops_at_the_rank_of_the_data(pod, dtype):
    snapshots = with_spectrum(np.array([300, 100]), 280, 300).astype(dtype)
    assert pod.fit(snapshots).n_latent_ == 2
    assert pod.score(snapshots) > -1e-6


@pytest.mark.parametrize("transformer", TRANSFORMERS)
@pytest.mark.parametrize("dtype", ["<f4", ">f4", "<f8", ">f8", "i2"])
def test_types_and_shapes_come_back(transformer, dtype):
    fields = (9 * normal(6, 2, 5, 4)).astype(dtype)
    fields.flags.writeable = False
    model = clone(transformer).fit(fields)
    back = model.inverse_transform(model.transform(fields))
    assert (back.shape, back.dtype) == (fields.shape, "f4" if "f4" in dtype else "f8")


@pytest.mark.parametrize("transformer", TRANSFORMERS)
def test_constant_snapshots(transformer):
    fields = np.full((20, 12), 3.0)
    model = clone(transformer).fit(fields)
    assert_allclose(model.inverse_transform(model.transform(fields)), fields)


@pytest.mark.parametrize("transformer", TRANSFORMERS)
@pytest.mark.parametrize("masked", [True, False])
def test_cells_missing_throughout_come_back_missing(transformer, masked):
    land = np.broadcast_to(normal(1, 5, 4) > 0.5, (20, 1, 5, 4))
    fields = np.ma.masked_array(np.where(land, 1e20, normal(20, 1, 5, 4)), land)
    fields = fields if masked else fields.filled(np.nan)
    model = clone(transformer).fit(fields)
    back = model.inverse_transform(model.transform(fields))
    assert np.ma.isMaskedArray(back) == masked
    assert_array_equal(back.mask if masked else np.isnan(back), land)
    assert np.abs(back[~land]).max() < 10


@pytest.mark.parametrize("transformer", TRANSFORMERS)
@pytest.mark.parametrize(
    ("row", "value", "message"),
    [
        (4, np.nan, "NaN in row 4, flat cell 2"),
        (5, -np.inf, "infinity in row 5"),
        (0, np.nan, "value in row 1, flat cell 2, which is NaN in row 0"),
    ],
)
def test_other_missing_values_name_their_row(transformer, row, value, message):
    fields = normal(6, 8)
    fields[row, 2] = value
    with pytest.raises(ValueError, match=message):
        clone(transformer).fit(fields)


@pytest.mark.parametrize("transformer", [FieldScaler(), CAETransformer(max_epochs=1)])
@pytest.mark.parametrize(
    ("field_shape", "shape", "message"),
    [
        (None, (3, 40, 30), r"too long to be channels.*y\[:, None\]"),
        ((2, 7), (3, 15), r"holds 14 values, but each snapshot has 15"),
        ((15,), (3, 15), r"\(1, 15\)"),
        ((2, 5, 4), (3, 5, 4, 2), "scramble"),
    ],
)
def test_field_shape_that_does_not_fit(transformer, field_shape, shape, message):
    with pytest.raises(ValueError, match=message):
        clone(transformer).set_params(field_shape=field_shape).fit(normal(*shape))


@pytest.mark.parametrize("transformer", TRANSFORMERS)
def test_misuse(transformer):
    model, fields = clone(transformer), normal(6, 2, 5, 4)
    for method in (model.transform, model.inverse_transform):
        with pytest.raises(NotFittedError):
            method(fields)
    with pytest.raises(ValueError, match="two channels"):
        model.fit(1j * fields)
    before = model.fit_transform(fields)
    with pytest.raises(ValueError, match="Put the axes in that order"):
        model.transform(fields.transpose(0, 1, 3, 2))
    with pytest.raises(ValueError, match="NaN"):
        model.fit(np.r_[normal(3, 7), np.full((1, 7), np.nan)])
    assert_array_equal(model.transform(fields), before)


@pytest.mark.parametrize("reducer", REDUCERS)
def test_pandas_in_and_out(reducer):
    frame = pd.DataFrame(normal(8, 6), columns=list("abcdef"), index=range(10, 18))
    model = clone(reducer).set_output(transform="pandas")
    latent = model.fit_transform(frame)
    assert list(latent.columns) == [f"{type(model).__name__.lower()}{i}" for i in range(3)]
    assert list(latent.index) == list(frame.index)
    assert model.inverse_transform(latent).shape == (8, 6)
    with pytest.raises(ValueError, match="same order"):
        model.transform(frame[list("fedcba")])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(3000, 120), (120, 3000)])
@pytest.mark.parametrize("smallest", [1e-4, 1e-9])
def test_pod_in_batches_is_exact_however_fine_its_last_value(shape, dtype, smallest):
    generator, values = np.random.default_rng(0), np.geomspace(1, smallest, 20)
    left, right = (generator.normal(size=(size, 20)) for size in shape)
    left, right = np.linalg.qr(left - left.mean(axis=0))[0], np.linalg.qr(right)[0]
    y = (left * values @ right.T).astype(dtype)
    with config_context(working_memory=8):
        pod = PODTransformer(20).fit(y)
    assert pod.n_latent_ == 20 or (dtype == np.float32 and smallest < 1e-7)
    np.testing.assert_allclose(pod.singular_values_, values[: pod.n_latent_], rtol=1e-2)
    rounding = 100 * np.finfo(dtype).eps
    products = pod.components_ @ pod.components_.T
    np.testing.assert_allclose(products, np.eye(pod.n_latent_), atol=rounding)
    np.testing.assert_allclose(pod.inverse_transform(pod.transform(y)), y, atol=rounding)


@pytest.mark.parametrize("seed", range(4))
def test_pod_by_energy_has_a_vector_for_each_latent_variable_in_float32(seed):
    """The cut falls in a long, flat tail, where rounding moves it by several vectors."""
    left, right = (
        np.linalg.qr(np.random.default_rng(seed).normal(size=(size, 250)))[0]
        for size in (250, 1200)
    )
    y = ((left * np.r_[3, 2, 1, np.full(247, 4e-4)]) @ right.T).astype(np.float32)
    pod = PODTransformer().fit(y)
    assert pod.transform(y).shape[1] == len(pod.components_) == pod.n_latent_
