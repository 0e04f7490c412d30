"""Fields on PyVista meshes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklrom import ParametricInterpolator, PODTransformer, ROMPipeline, make_queries
from sklrom.plotting import AnimationDisplay, EigenvalueDisplay, FieldDisplay, LatentDisplay

plt = pytest.importorskip("matplotlib.pyplot")
pv = pytest.importorskip("pyvista")

X = make_queries([0.0, 1, 2], [1.0, 2.0])
BLOCK = pv.ImageData(dimensions=(6, 5, 4))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def linear(places):
    return places @ [1, 10, 100]


def fit(places):
    """Two channels, of which the second is time times a linear function of place."""
    y = X[:, :1, None] * np.stack([0 * places[:, 0], linear(places)])
    return ParametricInterpolator().fit(X, y), y


def with_a_hole(mesh):
    return mesh.extract_cells(np.abs(mesh.cell_centers().points[:, :2] - [2.5, 2]).max(axis=1) > 1)


@pytest.mark.parametrize("plane", [None, ("z", 0.0), ("z", 2.2)])
def test_cell_data_are_cut_by_a_plane_and_keep_their_hole(plane):
    mesh = with_a_hole(BLOCK)
    model, y = fit(mesh.cell_centers().points)
    display = FieldDisplay.from_estimator(model, X, y, row=1, channel=1, mesh=mesh, plane=plane)
    drawn = display.axes_[1].collections[0]
    corners = np.array([path.vertices[:3] for path in drawn.get_paths()])
    areas = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 2
    assert areas.sum() == pytest.approx(20 - 6)
    height = 1.5 if plane is None else np.floor(plane[1]) + 0.5
    centres = np.c_[np.floor(corners.mean(axis=1)) + 0.5, np.full(len(corners), height)]
    assert_allclose(drawn.get_array(), linear(centres))


def test_point_data_are_interpolated_onto_the_plane():
    model, y = fit(np.asarray(BLOCK.points))
    display = FieldDisplay.from_estimator(model, X, row=1, channel=1, mesh=BLOCK, plane=("x", 1.25))
    (axes,) = display.axes_
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("y", "z")
    values = axes.collections[0].get_array()
    assert_allclose([values.min(), values.max()], [1.25, 341.25], atol=1e-3)
    shaped = FieldDisplay(None, y[1, 1].reshape(4, 5, 6), mesh=BLOCK, plane=("x", 1.25)).plot()
    assert_allclose(shaped.axes_[0].collections[0].get_array(), values)


@pytest.mark.parametrize("kind", ["surface", "cloud", "line", "blocks"])
def test_an_animation_on_any_kind_of_mesh(kind, tmp_path):
    sheet = pv.ImageData(dimensions=(6, 5, 1))
    mesh = {
        "surface": with_a_hole(sheet),
        "cloud": pv.PolyData(sheet.points),
        "line": pv.ImageData(dimensions=(6, 1, 1)),
        "blocks": pv.MultiBlock([sheet, sheet.translate([5, 0, 0])]),
    }[kind]
    places = np.vstack([part.points for part in (mesh if kind == "blocks" else [mesh])])
    model, y = fit(places)
    display = AnimationDisplay.from_estimator(model, X[:3], y[:3], channel=1, mesh=mesh)
    display.animation_.save(tmp_path / "run.gif", writer="pillow", dpi=20)
    axes = display.axes_[0]
    last = axes.lines[0].get_ydata() if kind == "line" else axes.collections[0].get_array()
    assert_allclose(np.unique(last), np.unique(2 * linear(places)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mesh": pv.ImageData(dimensions=(3, 3, 3))}, "27 points and 8 cells"),
        ({"mesh": BLOCK, "plane": (0, 1)}, r"such as \('z', 0.5\)"),
        ({"mesh": BLOCK, "plane": ("y", 9)}, "y runs from 0 to 4"),
        ({"mesh": BLOCK, "grid": range(120)}, "Leave out grid"),
        ({"mesh": "a.vtu"}, "Pass a PyVista mesh"),
    ],
)
def test_a_mesh_that_does_not_fit_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        FieldDisplay.from_estimator(fit(np.asarray(BLOCK.points))[0], X, **options)


def test_many_latent_variables_show_the_leading_few_apart():
    t = np.linspace(0, 9, 50)
    latent = np.sin(np.outer(t, np.arange(1, 31))) / np.arange(1, 31)
    display = LatentDisplay(t, latent[:, ::-1]).plot()
    assert [axes.get_ylabel() for axes in display.axes_] == [f"$q_{{{i}}}$" for i in range(26, 30)]
    assert [len(axes.lines) for axes in display.figure_.axes] == [1] * 4


def test_names_reach_the_plots(runs):
    steps = [("pod", PODTransformer()), ("interp", ParametricInterpolator())]
    rom = ROMPipeline(steps).fit(pd.DataFrame(runs[0], columns=["time", "Re"]), runs[1])
    assert FieldDisplay.from_estimator(rom, [[1, 1.5]]).title == "time = 1, Re = 1.5"
    assert EigenvalueDisplay.from_estimator(rom).figure_.axes[1].get_ylabel() == "Re"


def drawn_width(axes):
    return max(path.vertices[:, 0].max() for path in axes.collections[0].get_paths())


def test_a_field_is_drawn_on_predicted_positions():
    sheet = pv.ImageData(dimensions=(6, 5, 1))
    model, y = fit(sheet.cell_centers().points)
    stretched = [(sheet.points * [size + time, 1, 1]).T for time, size in X]
    points = ParametricInterpolator().fit(X, stretched).predict(X)
    display = FieldDisplay.from_estimator(model, X, y, row=4, channel=1, mesh=sheet, points=points)
    assert [drawn_width(axes) for axes in display.axes_] == pytest.approx([15] * 3)
    alone = FieldDisplay(None, y[1, 1], mesh=sheet, points=points[0].T).plot()
    assert drawn_width(alone.axes_[0]) == pytest.approx(5)
    with pytest.raises(ValueError, match=r"points has shape \(2, 3, 30\).*6 rows"):
        FieldDisplay.from_estimator(model, X, mesh=sheet, points=points[:2])
    with pytest.raises(ValueError, match="mesh= too"):
        FieldDisplay(None, y[1, 1], points=points[0]).plot()

    film = AnimationDisplay.from_estimator(model, X[:3], channel=1, mesh=sheet, points=points[:3])
    film.animation_.to_jshtml()
    (axes,) = film.axes_
    assert len(axes.collections) == 1
    assert (drawn_width(axes), axes.get_xlim()[1]) == pytest.approx((15, 15))
    assert_allclose(np.unique(axes.collections[0].get_array()), np.unique(y[2, 1]))


class AtAnyPoints(ParametricInterpolator):
    def predict(self, X, points):
        return [
            row[0] * getattr(own, "points", own)[:, 0] for row, own in zip(X, points, strict=True)
        ]


@pytest.mark.parametrize("kind", ["meshes", "clouds", "lines"])
def test_rows_on_their_own_meshes(kind):
    meshes = [pv.ImageData(dimensions=(n, 1 if kind == "lines" else 3, 1)) for n in (4, 5, 7)]
    y = [2 * time * mesh.points[:, 0] for time, mesh in enumerate(meshes)]
    if kind == "clouds":
        meshes = [mesh.points[:, :2] for mesh in meshes]
    model = AtAnyPoints().fit(X, X)
    display = FieldDisplay.from_estimator(model, X[:3], y, row=1, mesh=meshes)
    assert "relative error 5.00e-01" in display.title
    assert_allclose(display.y_pred, y[1] / 2)
    film = AnimationDisplay.from_estimator(model, X[:3], y, mesh=meshes)
    film.animation_.to_jshtml()
    axes = film.axes_[-1]
    error = axes.lines[0].get_ydata() if kind == "lines" else axes.collections[0].get_array()
    assert (len(error), error.min()) == (len(y[2]), -12)
    assert axes.get_xlim()[1] >= 6
