import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator
from scipy.spatial import KDTree

from sklrom.interpolation._schemes._weights import KERNELS, radial_misses


@pytest.mark.parametrize("n_parameters", [1, 2, 3])
@pytest.mark.parametrize("kernel", KERNELS)
def test_one_inverse_gives_the_errors_of_scipys_refits(kernel, n_parameters):
    generator, width = np.random.default_rng(0), KERNELS[kernel][0]
    points, values = generator.uniform(size=(14, n_parameters)), generator.normal(size=14)
    points[:, 0] = np.linspace(0, 1, 14)
    epsilon = 1 / (width * KDTree(points).query(points, k=2)[0][:, 1].mean()) if width else 1
    options = {"kernel": kernel, "epsilon": epsilon, "degree": 1 + (kernel == "quintic")}
    refits = [
        RBFInterpolator(points[kept], values[kept], **options)(points[~kept])[0]
        for kept in ~np.eye(14, dtype=bool)
    ]
    np.testing.assert_allclose(radial_misses(points, kernel, width) @ values, refits - values, 1e-6)
