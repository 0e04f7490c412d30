"""Users' names are drawn as they are written."""

import numpy as np
import pandas as pd
import pytest

from sklrom import ParametricInterpolator, PODTransformer, ROMPipeline, make_queries, plotting

plt = pytest.importorskip("matplotlib.pyplot")
agg = pytest.importorskip("matplotlib.backends.backend_agg")

# Each is a formula, a broken formula, an escape or a hidden label to Matplotlib.
NAMES = ["time_$", "_cost_$ in $", r"a\$b $x^$"]


@pytest.fixture(scope="module")
def study():
    X = make_queries(np.linspace(0, 1, 8), [[a, b] for a in (1, 2, 3) for b in (1, 2, 3)])
    y = np.exp(-X[:, :1]) * (X[:, 1:2] * np.linspace(0, 1, 6) + X[:, 2:])
    steps = [("pod", PODTransformer(2)), ("interp", ParametricInterpolator(method="linear"))]
    X = pd.DataFrame(X, columns=NAMES)
    return ROMPipeline(steps).fit(X, y), X[:8], y[:8]


@pytest.fixture
def plain_text(monkeypatch):
    """Gives a function that draws a display, and joins all that reaches the canvas as text."""
    found = []

    def record(self, gc, x, y, text, prop, angle, ismath=False, mtext=None):
        found.append("" if ismath else text)

    def draw(display):
        found.clear()
        display.figure_.canvas.draw()
        return " ".join(found)

    monkeypatch.setattr(agg.RendererAgg, "draw_text", record)
    yield draw
    plt.close("all")


@pytest.mark.parametrize("parse_math", [True, False])
def test_a_title_has_the_columns_names(study, plain_text, parse_math):
    with plt.rc_context({"text.parse_math": parse_math}):
        for ax in (None, plt.subplots(1, 2)[1]):
            text = plain_text(plotting.FieldDisplay.from_estimator(*study, ax=ax))
            assert [name in text for name in NAMES] == [True] * 3


def test_every_frame_of_an_animation_has_the_names(study, plain_text, tmp_path):
    display = plotting.AnimationDisplay.from_estimator(study[0], study[1][:2])
    display.animation_.save(tmp_path / "run.gif", writer="pillow", dpi=20)
    assert f"time_$ = 0.14286, {NAMES[1]} = 1, {NAMES[2]} = 1" in plain_text(display)


def test_a_colour_bar_has_the_parameters_name(study, plain_text):
    assert NAMES[1] in plain_text(plotting.EigenvalueDisplay.from_estimator(study[0]))


def test_a_legend_has_the_errors_names(study, plain_text):
    display = plotting.ErrorDisplay(study[1], dict.fromkeys(NAMES, np.ones(8)), window=(0, 0.5))
    assert " ".join([*NAMES, "forecast"]) in plain_text(display.plot())


def test_a_title_written_by_hand_may_still_be_a_formula(plain_text):
    display = plotting.FieldDisplay(None, np.arange(3.0), title="$u_x$").plot()
    assert "u_x" not in plain_text(display)
    assert display.figure_.get_suptitle() == "$u_x$"


def test_names_are_escaped_for_tex_too():
    with plt.rc_context({"text.usetex": True}):
        assert plotting._common.as_text("a_1 in $, 5%") == r"a\_1 in \$, 5\%"


def test_bars_maps_and_lines_have_the_parameters_names(study, plain_text):
    display = plotting.SensitivityDisplay.from_estimator(study[0], 0, n_samples=256)
    texts = [plain_text(display), plain_text(display.plot(kind="maps"))]
    display.grid = (range(2), range(3))
    texts.append(plain_text(display.plot(kind="maps")))
    assert [name in text for text in texts for name in NAMES[1:]] == [True] * 6


def test_sliders_and_the_models_warnings_have_the_names(study, plain_text):
    display = plotting.ExplorerDisplay.from_estimator(study[0], bounds=[(1, 9), (1, 3)])
    display.sliders_[NAMES[1]].set_val(9)
    text = plain_text(display)
    assert [text.count(name) for name in NAMES] == [1, 2, 2]
