"""The displays of sensitivities, and the one with sliders."""

import gc
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression

import sklrom
from sklrom import ParametricInterpolator, PODTransformer, ROMPipeline, make_queries
from sklrom.inspection import sobol_indices
from sklrom.plotting import ExplorerDisplay, SensitivityDisplay

plt = pytest.importorskip("matplotlib.pyplot")
MouseEvent = pytest.importorskip("matplotlib.backend_bases").MouseEvent

GRID = (np.linspace(0, 1, 3), np.linspace(0, 2, 4))
X = make_queries(np.linspace(0, 1, 6), [[a, b] for a in (1, 2, 3) for b in (1, 10, 100)])


def fields(X):
    """Two channels on the grid. The first cell of the second is constant, and the next missing."""
    x = np.linspace(0, 1, 24)
    y = np.exp(-X[:, :1]) * X[:, 1:2] ** 2 * x + np.log(X[:, 2:]) * (1 - x)
    y[:, 12:14] = 5, np.nan
    return y.reshape(-1, 2, 3, 4)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def rom():
    steps = [("pod", PODTransformer(2)), ("interp", ParametricInterpolator(method="linear"))]
    with warnings.catch_warnings(action="ignore"):
        return ROMPipeline(steps).fit(pd.DataFrame(X, columns=["time", "load", "Re"]), fields(X))


@pytest.fixture(scope="module")
def indices(rom):
    with warnings.catch_warnings(action="ignore"):
        return sobol_indices(rom, [1, 0], random_state=0, n_samples=256)


def shown(artist):
    return np.ma.filled(artist.get_array(), np.nan).ravel()


def labels(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def test_bars_show_both_orders_with_their_intervals_in_order_of_importance(indices):
    display = SensitivityDisplay(indices).plot(time=1)
    assert labels(display.ax_) == ["Re", "load"]
    for order, bars in display.bars_.items():
        values, margins = (indices.by_time[f"{order}_order{s}"][::-1, 0] for s in ("", "_margin"))
        assert_allclose([bar.get_width() for bar in bars], values)
        ends = np.array(bars.errorbar.lines[2][0].get_segments())[..., 0]
        assert_allclose(ends, np.c_[values - margins, values + margins])
    display.plot(parameters=["load"])
    assert display.bars_["total"][0].get_width() == indices.overall.total_order[0]


def test_ranks_stand_beside_the_bars_only_if_they_are_in_doubt(indices):
    def draw(ranks):
        overall = type(indices)(**{**indices.overall, "rank_range": ranks})
        return SensitivityDisplay(type(indices)(**{**indices, "overall": overall})).plot().ax_

    assert labels(draw(np.array([[1, 2], [1, 2]])).child_axes[0]) == ["1 to 2"] * 2
    assert draw(np.array([[1, 1], [2, 2]])).child_axes == draw(None).child_axes == []


def test_maps_show_a_channel_and_leave_constant_and_missing_cells_blank(indices):
    axes = plt.subplots(1, 2)[1]
    display = SensitivityDisplay(indices, grid=GRID)
    display.plot(axes, kind="maps", order="first", channel=1, time=1)
    assert [ax.get_title() for ax in axes] == ["Re", "load"]
    true = indices.first_order[0, 0, 1].ravel()
    assert_array_equal(shown(display.maps_["load"]), [np.nan, np.nan, *true[2:]])
    assert display.maps_["load"].get_clim() == (0, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "map"}, "'bars' or 'maps'"),
        ({"time": 0.5}, "one of 1, 0"),
        ({"parameters": ["lode"]}, "list some of"),
        ({"parameters": [2]}, "below 2"),
        ({"kind": "maps", "channel": 2}, "channel=2"),
    ],
)
def test_a_wrong_choice_of_indices_is_refused(indices, options, message):
    with pytest.raises(ValueError, match=message):
        SensitivityDisplay(indices).plot(**options)


@pytest.mark.filterwarnings("ignore::sklrom.AccuracyWarning")
def test_one_number_has_bars_but_no_map(rom):
    display = SensitivityDisplay.from_estimator(
        rom, 0, None, lambda y: y[:, 0, 0, 0], n_samples=256
    )
    assert display.bars_["total"][0].get_width() == pytest.approx(1, abs=0.3)
    with pytest.raises(ValueError, match="needs a field"):
        display.plot(kind="maps")
    with pytest.raises(TypeError, match="from_estimator"):
        SensitivityDisplay(rom).plot()


def drag(ax, share):
    """Press the mouse on a slider, and let go at a share of the way along it."""
    canvas = ax.figure.canvas
    steps = (("button_press", 0.5), ("motion_notify", share), ("button_release", share))
    for name, place in steps:
        event = MouseEvent(f"{name}_event", canvas, *ax.transAxes.transform((place, 0.5)), 1)
        canvas.callbacks.process(event.name, event)


@pytest.fixture
def lazy_canvas(monkeypatch):
    """Draws only when asked to, as the canvas of a window does."""
    monkeypatch.setattr(MouseEvent.__module__ + ".FigureCanvasBase.draw_idle", lambda self: None)


def test_dragging_the_sliders_changes_the_field_and_its_error_bar(rom, lazy_canvas):
    display = ExplorerDisplay.from_estimator(rom, channel=1, grid=GRID)
    assert {name: s.val for name, s in display.sliders_.items()} == {"time": 1, "load": 2, "Re": 10}
    field, bar = (ax.collections[0] for ax in display.axes_)
    limits, picture = field.get_clim(), display.figure_.canvas.print_to_buffer()[0]
    for slider in display.sliders_.values():
        drag(slider.ax, 0.25)
    row = [slider.val for slider in display.sliders_.values()]
    assert_allclose(row, [0.25, 1.5, 10**0.5], rtol=0.02)  # The last is on a log scale.
    y, std = rom.predict([row], return_std=True)
    assert_array_equal(shown(field), y[0, 1].ravel())
    assert_array_equal(shown(bar), std[0, 1].ravel())
    assert_array_equal(display.field_, y[0])
    assert field.get_clim() == limits
    assert bar.get_clim() == (0, np.nanmax(std[0, 1]))
    assert display.figure_.canvas.print_to_buffer()[0] != picture


def test_the_sliders_outlive_the_displays_name(rom, lazy_canvas):
    figure = ExplorerDisplay.from_estimator(rom, bounds=[2, 10]).figure_
    gc.collect()
    drag(figure.axes[2], 0)
    true = rom.predict([[0, 2, 10]])[0, 0].ravel()
    assert_allclose(shown(figure.axes[0].collections[0]), true, atol=0.01)


@pytest.mark.filterwarnings("error")
def test_a_line_has_a_band_and_warnings_and_refusals_go_on_the_figure(runs, lazy_canvas):
    model = ParametricInterpolator(method="linear", align="none").fit(*runs)
    display = ExplorerDisplay.from_estimator(model, times=1.0, bounds=[(1, 5)])
    (slider,), (line,) = display.sliders_.values(), display.axes_[0].lines
    slider.set_val(5)
    assert "outside the parameters" in display.note_.get_text()
    assert display.axes_[0].get_ylim()[1] > line.get_ydata().max()
    model.set_params(extrapolation="raise")
    slider.set_val(4)
    assert (display.field_, line.get_visible()) == (None, False)
    slider.set_val(1.1)
    assert (display.note_.get_text(), line.get_visible()) == ("", True)
    y, std = model.predict([[1.0, 1.1]], return_std=True)
    (band,) = display.axes_[0].collections
    assert_array_equal(line.get_ydata(), y[0])
    assert band.get_paths()[0].vertices[:, 1].max() == (y + 1.96 * std).max()


def test_a_slider_of_categories_stops_at_them(lazy_canvas):
    model = LinearRegression().fit([[0, 0], [1, 0], [0, 1]], [0, 1, 10])
    axes = plt.subplots(3)[1]
    display = ExplorerDisplay.from_estimator(model, bounds=[{0, 1, 4}, (0, 1)], ax=axes)
    drag(axes[1], 0.8)
    assert (display.field_, display.std_) == (pytest.approx(9), None)
    with pytest.raises(ValueError, match="none for μ1, and a LinearRegression"):
        ExplorerDisplay.from_estimator(model)


@pytest.mark.parametrize("bounds", [(3, 1), (1, 2, 3), (1, np.inf), "steel", set()])
def test_wrong_bounds_are_refused(rom, bounds):
    with pytest.raises(ValueError, match=r"bounds has .* for load"):
        ExplorerDisplay.from_estimator(rom, bounds={"load": bounds})


@pytest.mark.filterwarnings("ignore::sklrom.AccuracyWarning")
def test_both_displays_cut_a_mesh(lazy_canvas):
    mesh = pytest.importorskip("pyvista").ImageData(dimensions=(3, 3, 3))
    X = make_queries(0, [[a, b] for a in (1, 2, 3) for b in (1, 2, 3)])
    model = ParametricInterpolator(method="linear").fit(X, X[:, 1:] @ mesh.points[:, ::2].T)
    view = {"mesh": mesh, "plane": ("x", 1.0)}
    explorer = ExplorerDisplay.from_estimator(model, **view)
    explorer.sliders_["μ2"].set_val(3)
    assert_allclose(np.quantile(shown(explorer.axes_[0].collections[0]), [0, 1]), [2, 8], atol=1e-4)
    maps = SensitivityDisplay.from_estimator(model, None, None, None, 0, kind="maps", **view).maps_
    assert_allclose(np.quantile(shown(maps["μ1"]), [0, 1]), [0.2, 1], atol=0.02)


@pytest.mark.filterwarnings("ignore::sklrom.AccuracyWarning")
def test_a_neural_field_of_runs_on_their_own_points_predicts_on_the_mesh(lazy_canvas):
    X, generator = make_queries(0, [1, 2, 3, 4]), np.random.default_rng(0)
    points = [generator.uniform(size=(size, 2)) for size in (20, 21, 22, 23)]
    model = sklrom.NeuralFieldRegressor(max_epochs=1, width=8, depth=2, validation_fraction=0)
    model.fit(X, [own[:, 0] * row[1] for own, row in zip(points, X, strict=True)], points)
    display = ExplorerDisplay.from_estimator(model, mesh=points[0])
    assert_array_equal(display.field_, model.predict([[0, 3]], points[0])[0])
    with pytest.raises(ValueError, match="mesh="):
        SensitivityDisplay.from_estimator(model, None)
