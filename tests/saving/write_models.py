"""Write one small model of each kind in the current format, with what it gives for some inputs.

Run this once for each new format version. The files of earlier versions are never written again.
"""

from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pyvista as pv
from sklearn.frozen import FrozenEstimator

from sklrom import (
    CAETransformer,
    DenseAETransformer,
    FieldScaler,
    HODMDRegressor,
    NeuralFieldRegressor,
    OperatorRegressor,
    ParametricInterpolator,
    PODTransformer,
    ROMPipeline,
    make_queries,
)
from sklrom._core.state import FORMAT_VERSION

TIMES = np.linspace(0, 3, 16)
X = make_queries(TIMES, [1.0, 1.5, 2.5, 4.0])
QUERIES = make_queries([-0.2, 0.33, 2.9, 3.6], [1.2, 3.0])


def fields(X, *shape):
    x = np.linspace(0, 6, np.prod(shape))
    return (np.tanh(np.sin(x - 2 * X[:, :1]) * X[:, 1:2]) + X[:, -1:]).reshape(-1, *shape)


def pipeline(*reducers, **options):
    steps = [(f"step{index}", step) for index, step in enumerate(reducers)]
    interpolator = ParametricInterpolator(**options)
    return ROMPipeline([*steps, ("hodmd", HODMDRegressor(2)), ("interp", interpolator)])


def make_models():
    """Give each model's name, the fitted model, and calls as (method, input, options)."""
    small = {"n_latent": 2, "max_epochs": 3, "width": 3, "depth": 2, "random_state": 0}
    line, plane = fields(X, 12), fields(X, 2, 14, 15).astype(np.float32)
    masked = np.ma.masked_array(fields(X, 2, 6), np.broadcast_to(np.arange(12) == 3, line.shape))
    predict = [("predict", QUERIES, {})]

    for name, model, y in [
        ("scaler", FieldScaler(), masked),
        ("scaler_weighted", FieldScaler(weights=np.arange(1.0, 13)), line),
        ("pod", PODTransformer(3), line),
        ("cae_1d", CAETransformer(**small), line),
        ("cae_3d_paper", CAETransformer(**small, recipe="paper"), fields(X, 1, 4, 3, 5)),
        ("dense", DenseAETransformer(**small), line),
    ]:
        encoded = model.fit(y).transform(y[:2])
        yield name, model, [("transform", y[:2], {}), ("inverse_transform", encoded, {})]

    paper = HODMDRegressor(3, correction=False, amplitudes="first", growth="free")
    for name, model in [("hodmd", HODMDRegressor()), ("hodmd_paper", paper)]:
        yield name, model.fit(X[:16, :1], line[:16, :2]), [("predict", QUERIES[:, :1], {})]
    t = np.linspace(0, 40, 160)[:, None]
    noise = 0.05 * np.random.default_rng(0).normal(size=t.shape)
    for name, y in [("cycle", np.tanh(20 * np.sin(t))), ("noisy", np.sin(t) + noise)]:
        yield f"hodmd_{name}", HODMDRegressor().fit(t, y), [("predict", 15 * QUERIES[:, :1], {})]
    drifting = make_queries(t[:60], [1.0, 1.5, 2.5, 4.0])
    waves = np.tanh(np.sin(np.arange(3) - drifting[:, :1] * (2 + 0.2 * drifting[:, 1:])))
    for align in ("time", "spectrum"):
        model = ParametricInterpolator(align=align).fit(drifting, waves)
        yield f"interpolator_{align}", model, [("predict", QUERIES * [5, 1], {})]
    for method in ("linear", "cubic", "lagrange"):
        model = ParametricInterpolator(method=method).fit(X[:-5], line[:-5, :2])
        yield f"interpolator_{method}", model, predict
    scattered = make_queries(TIMES, [[1, 5], [2, 9], [3, 4], [1.5, 7], [4, 8]])
    table, asked = (pd.DataFrame(a, columns=[*"tab"]) for a in (scattered, [[1.1, 2.0, 6.0]]))
    model = ParametricInterpolator(method="rbf").fit(table, fields(scattered, 2))
    yield "interpolator_named", model, [("predict", asked.to_dict("list"), {})]

    swept = make_queries(t[:60], np.random.default_rng(0).uniform(1, 3, (9, 2)))
    waves = np.tanh(swept[:, 2:] * np.sin(np.arange(3) - swept[:, :1] * (2 + 0.2 * swept[:, 1:2])))
    calls = [
        ("predict", make_queries([0.33, 9.1, 16], [[1.8, 2], [2.4, 1.6]]), {"return_std": True})
    ]
    for align in ("none", "time"):
        yield f"bars_{align}", ParametricInterpolator(align=align).fit(swept, waves), calls

    study = make_queries(TIMES[::3], np.random.default_rng(0).uniform(1, 2, (14, 3)))
    plume = 30 ** study[:, 1:2] * np.exp(-np.square(np.arange(6) - study[:, :1] * study[:, 2:3]))
    asked = make_queries([0.33, 3.2], [[1.3, 1.5, 1.6]])
    calls = [("predict", asked, {"return_std": True})]
    yield "interpolator_kriging", ParametricInterpolator(align="none").fit(study, plume), calls
    steps = FieldScaler(bounds=(0, None), link="sqrt"), PODTransformer(4)
    yield "pipeline_bounded", pipeline(*steps, align="none").fit(study, plume), calls

    mesh = pv.ImageData(dimensions=(3, 3, 1), spacing=(2, 1, 1))
    field = NeuralFieldRegressor((0, None), 0, width=6, depth=2, max_epochs=2, batch_size=32)
    field.fit(study, np.hstack([plume, plume[:, :3]]), mesh)
    probes = ("predict", asked, {"points": np.array([[0.3, 0.5], [3.0, 1.0]])})
    yield "neural_field", field, [*calls, probes]

    model = pipeline(FieldScaler(), PODTransformer(3), method="gp").fit(X, masked)
    yield "pipeline_gp", model, [*predict, ("predict", QUERIES, {"return_std": True})]
    model = pipeline(CAETransformer(**small, smoothness=1)).fit(X, plane)
    yield "pipeline_cae_2d", model, [*predict, ("encode", plane[:1], {})]
    driven = make_queries(TIMES, [1.0, 1.5, 2.5], np.sin(np.outer([1, 2, 3], TIMES)))
    steps = [("pod", PODTransformer(2)), ("operator", OperatorRegressor(1, n_delay=2, degree=2))]
    model = ROMPipeline(steps).fit(driven, fields(driven[:, :3], 12))
    calls = [("predict", driven[16:24], options) for options in ({}, {"initial": line[:1]})]
    yield "pipeline_operator", model, [*calls, ("predict", driven[16:24], {"return_std": True})]
    model = OperatorRegressor(degree=2).fit(X, line[:, :2] * [1, 1e-12])
    later = QUERIES[QUERIES[:, 0] > 0]
    yield "operator_plain", model, [("predict", later, {"return_std": True})]
    pod = FrozenEstimator(PODTransformer(4).fit(line))
    yield "pipeline_frozen_dense", pipeline(pod, DenseAETransformer(**small)).fit(X, line), predict


def call(model, method, values, options):
    """Give a call's results as one array. A dict stands for a DataFrame, whose pickles may age."""
    values = pd.DataFrame(values) if isinstance(values, dict) else values
    results = getattr(model, method)(values, **options)
    results = results if isinstance(results, tuple) else [results]
    return np.array([np.ma.filled(result, np.nan) for result in results])


def write(folder):
    folder.mkdir()
    for name, model, calls in make_models():
        expected = [(*arguments, call(model, *arguments)) for arguments in calls]
        joblib.dump({"model": model, "calls": expected}, folder / f"{name}.joblib", compress=True)


if __name__ == "__main__":
    write(Path(__file__).parent / f"format_{FORMAT_VERSION}")
