"""Distances from the boundaries of meshes, against known ones."""

import numpy as np
import pytest
import pyvista as pv
from numpy.testing import assert_allclose

from sklrom.neural_field._boundary import Boundary

POINTS = np.random.default_rng(0).uniform(size=(200, 3))


@pytest.mark.parametrize(
    ("layers", "n_walls"), [(1, 2), (2, 2), (7, 3)], ids=["plane", "slab", "box"]
)
@pytest.mark.parametrize("split", [False, True])
def test_the_walls_of_a_box(layers, n_walls, split):
    mesh = pv.ImageData(dimensions=(7, 7, layers), spacing=(1 / 6,) * 3)
    points = POINTS * [1, 1, (layers - 1) / 6]
    found = Boundary.of(mesh.triangulate() if split else mesh).measure(points)
    assert_allclose(found[:, 0], np.minimum(points, 1 - points)[:, :n_walls].min(axis=1), atol=1e-6)


def test_the_distance_and_direction_of_a_hole():
    ring = pv.Disc(inner=1, outer=3, r_res=4, c_res=200)
    angles, radii = 7 * POINTS[:, 0], 1 + 0.5 * POINTS[:, 1]
    points = radii[:, None] * np.c_[np.cos(angles), np.sin(angles), 0 * angles]
    found = Boundary.of(ring).measure(points)
    assert_allclose(found[:, 0], radii - 1, atol=1e-3)
    assert_allclose(found[:, 1:3], -np.c_[np.cos(2 * angles), np.sin(2 * angles)], atol=0.05)


@pytest.mark.parametrize("mesh", [pv.Sphere(), pv.PolyData(POINTS), pv.Line(resolution=4)])
def test_some_meshes_have_none(mesh):
    assert Boundary.of(mesh) is None
