import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from fusion_app.models.mglm.geometry import make_geometry
from fusion_app.simulate import mglm as simulate

OBLIQUE = Rotation.from_euler("xyz", [20, -35, 50], degrees=True).as_matrix()


@pytest.mark.parametrize("rotation", [np.eye(3), OBLIQUE])
@pytest.mark.parametrize(
    ("shape", "voxel", "inferred"),
    [
        ((12, 14, 8), [4, 2, 3], [2, 3, 4]),
        ((40, 40, 3), [0.5, 0.5, 8], [0.5, 0.5, 8]),
        ((20, 20, 2), [3, 3, 3], [3, 3, 3]),
        ((20, 16, 1), [3, 2, 5], [2, 3]),
        ((1, 16, 20), [3, 2, 5], [2, 5]),
        ((30, 1, 1), [3, 2, 5], [3]),
    ],
)
def test_the_grid_is_inferred(shape, voxel, inferred, rotation):
    coords = simulate.grid_coords(simulate.ellipsoid_mask(shape), voxel) @ rotation.T + 70
    coords = np.random.default_rng(0).permutation(coords.round(3))[: len(coords) * 9 // 10]
    geometry = make_geometry(coords)
    np.testing.assert_allclose(geometry.voxel_size, inferred, rtol=0.01)
    np.testing.assert_allclose(geometry.origin + geometry.points @ geometry.axes, coords, atol=0.01)


def test_a_sheared_voxel_has_its_true_volume():
    affine = np.array([[3, 0.7, 0], [0, 3, 1.1], [0.3, 0, 4]])
    geometry = make_geometry(np.argwhere(np.ones((10, 10, 10))) @ affine.T)
    assert geometry.voxel_size.prod() == pytest.approx(np.linalg.det(affine))
