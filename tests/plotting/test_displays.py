import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV

from sklrom import (
    DenseAETransformer,
    HODMDRegressor,
    ParametricInterpolator,
    PODTransformer,
    ROMPipeline,
    make_queries,
)
from sklrom.metrics import error_breakdown
from sklrom.model_selection import LeaveParameterOut
from sklrom.plotting import (
    AnimationDisplay,
    EigenvalueDisplay,
    ErrorDisplay,
    FieldDisplay,
    LatentDisplay,
    TrainingCurveDisplay,
)

plt = pytest.importorskip("matplotlib.pyplot")
tri = pytest.importorskip("matplotlib.tri")

RUN = make_queries([3.5, 0.2, 1.0, 4.0], 1.3)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def fit(X, y, reducer=None):
    steps = [("reduce", reducer or PODTransformer(2)), ("hodmd", HODMDRegressor(1))]
    return ROMPipeline([*steps, ("interp", ParametricInterpolator(method="cubic"))]).fit(X, y)


def drawn(display):
    return [ax.collections[0] for ax in display.axes_]


def test_a_line_shows_truth_prediction_and_error(runs, wave):
    rom, x = fit(*runs), np.linspace(0, 6, 24)
    display = FieldDisplay.from_estimator(rom, RUN, wave(RUN), row=-1, grid=x)
    (truth, prediction), (error,) = (ax.lines for ax in display.axes_)
    assert_array_equal(truth.get_xydata(), np.column_stack([x, wave(RUN)[-1]]))
    assert_allclose(prediction.get_ydata(), rom.predict(RUN)[-1])
    assert_allclose(error.get_ydata(), rom.predict(RUN)[-1] - wave(RUN)[-1], atol=1e-12)
    assert display.figure_.get_suptitle().startswith("t = 4, μ = 1.3: relative error")


@pytest.mark.parametrize(
    ("shape", "options", "pick"),
    [
        ((2, 3, 4), {"channel": 1}, np.s_[1]),
        ((24,), {"channel": 1, "grid": (range(3), range(4))}, np.s_[12:]),
        ((4, 6), {"grid": (range(4), range(6))}, np.s_[:]),
        ((1, 3, 2, 4), {}, np.s_[0, 1]),
        ((1, 3, 2, 4), {"plane": (2, 3), "grid": (range(3), range(2), range(4))}, np.s_[0, ..., 3]),
    ],
)
def test_a_plane_shows_the_chosen_cells_on_a_shared_scale(runs, wave, shape, options, pick):
    rom, y = fit(runs[0], runs[1].reshape(-1, *shape)), wave(RUN).reshape(-1, *shape)
    truth, prediction, error = drawn(FieldDisplay.from_estimator(rom, RUN, y, row=2, **options))
    assert_array_equal(truth.get_array().ravel(), y[2][pick].ravel())
    assert_allclose(prediction.get_array().ravel(), rom.predict(RUN)[2][pick].ravel())
    assert truth.get_clim() == prediction.get_clim()
    assert error.get_clim()[0] == -error.get_clim()[1]


@pytest.mark.parametrize("grid", [(4, 6), (4, 5)], ids=["points", "triangles"])
def test_a_mesh_takes_values_on_points_or_triangles(runs, wave, grid):
    mesh = tri.Triangulation(*np.indices(grid).reshape(2, -1))
    display = FieldDisplay.from_estimator(fit(*runs), RUN, wave(RUN), triangulation=mesh)
    display.figure_.canvas.draw()
    assert_array_equal(drawn(display)[0].get_array(), wave(RUN)[0])


def test_masked_cells_stay_blank_and_truth_is_optional(runs):
    y = np.where(np.arange(24) == 5, np.nan, runs[1]).reshape(-1, 1, 4, 6)
    (prediction,) = drawn(FieldDisplay.from_estimator(fit(runs[0], y), RUN))
    assert np.flatnonzero(prediction.get_array().mask).tolist() == [5]


def test_a_search_over_named_columns_draws_on_given_axes(runs, wave):
    X, run = (pd.DataFrame(rows, columns=["time", "Re"]) for rows in (runs[0], RUN))
    search = GridSearchCV(fit(*runs), {}, cv=LeaveParameterOut(1)).fit(X, runs[1])
    axes = plt.subplots(1, 3)[1]
    FieldDisplay.from_estimator(search, run, wave(RUN), ax=axes[:2])
    assert axes[0].get_title().startswith("time = 3.5, Re = 1.3")
    assert LatentDisplay.from_estimator(search, run, ax=axes[2]).ax_ is axes[2]
    assert len(plt.get_fignums()) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"row": 4}, "row=4 .* below 4"),
        ({"channel": 1}, "channel=1 .* below 1"),
        ({"grid": range(25)}, r"lengths \(25,\).*\(24,\)"),
        ({"plane": (0, 0)}, "cuts one of 3"),
        ({"triangulation": tri.Triangulation([0, 1, 0], [0, 0, 1])}, "3 points and 1 triangles"),
        ({"ax": [None]}, "1 axes.*draws on 2"),
    ],
)
def test_a_view_that_does_not_fit_is_refused(runs, wave, options, message):
    with pytest.raises(ValueError, match=message):
        FieldDisplay.from_estimator(fit(*runs), RUN, wave(RUN), **options)


@pytest.mark.parametrize("shape", [(24,), (1, 4, 6)])
def test_an_animation_goes_through_time_in_order(runs, wave, shape, tmp_path):
    rom, y = fit(runs[0], runs[1].reshape(-1, *shape)), wave(RUN).reshape(-1, *shape)
    display = AnimationDisplay.from_estimator(rom, RUN, y)
    display.animation_.save(tmp_path / "run.gif", writer="pillow", dpi=20)
    with pytest.importorskip("PIL.Image").open(tmp_path / "run.gif") as film:
        assert film.n_frames == 4
    assert [title.split(",")[0] for title in display.titles] == [
        f"t = {t}" for t in (0.2, 1, 3.5, 4)
    ]
    last = (
        display.axes_[0].lines[0].get_ydata() if len(shape) == 1 else drawn(display)[0].get_array()
    )
    assert_array_equal(last.ravel(), wave(RUN)[3])


def test_latent_trajectories_mark_the_forecast(runs, wave):
    rom = fit(*runs)
    display = LatentDisplay.from_estimator(rom, RUN, wave(RUN), variables=[1])
    times, values = display.lines_[0].get_data()
    assert (times[0], times[-1]) == (0.2, 4)
    assert_allclose(values, rom.predict_latent(make_queries(times, 1.3))[:, 1])
    assert_allclose(display.ax_.lines[1].get_ydata(), rom.encode(wave(RUN))[:, 1])
    (shade,) = display.ax_.patches
    corners = shade.get_patch_transform().transform(shade.get_path().vertices)
    assert set(corners[:, 0]) == {3, 4}
    assert not LatentDisplay.from_estimator(rom, RUN[1:3]).ax_.patches
    with pytest.raises(ValueError, match="5 runs"):
        LatentDisplay.from_estimator(rom, runs[0])


def test_eigenvalues_are_those_of_every_run(runs):
    rom = fit(*runs)
    display = EigenvalueDisplay.from_estimator(rom)
    expected = np.concatenate([model.eigenvalues_ for model in rom[-1].estimators_])
    assert_allclose(display.scatter_.get_offsets() @ [1, 1j], expected)
    assert_array_equal(np.unique(display.scatter_.get_array()), np.linspace(1, 2, 5))
    assert len(EigenvalueDisplay.from_estimator(rom[-1].estimators_[0]).eigenvalues) == 2
    with pytest.raises(TypeError, match="LinearRegression, which has no eigenvalues"):
        EigenvalueDisplay.from_estimator(ParametricInterpolator(LinearRegression()).fit(*runs))


def test_errors_are_drawn_run_by_run(runs, wave):
    rom, X = fit(*runs), np.vstack([RUN, RUN + np.array([0, 0.3])])
    display = ErrorDisplay.from_estimator(rom, X, wave(X))
    for name, errors in error_breakdown(rom, X, wave(X), per_row=True).items():
        assert_array_equal(display.lines_[name][1].get_ydata(), errors[[5, 6, 4, 7]])
    with pytest.raises(TypeError, match="ROMPipeline"):
        ErrorDisplay.from_estimator(rom[-1], X, wave(X))


def test_training_curves_are_found_inside_a_pipeline(runs):
    net = DenseAETransformer(2, max_epochs=3, width=4, validation_fraction=0.2).fit(runs[1])
    display = TrainingCurveDisplay.from_estimator(fit(*runs, FrozenEstimator(net)))
    for line, key in zip(display.lines_, ["train_loss", "valid_loss"], strict=True):
        assert list(line.get_ydata()) == [epoch[key] for epoch in net.history_]
    with pytest.raises(TypeError, match="0 autoencoders"):
        TrainingCurveDisplay.from_estimator(fit(*runs))
    with pytest.raises(NotFittedError):
        TrainingCurveDisplay.from_estimator(DenseAETransformer())
