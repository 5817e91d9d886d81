import numpy as np
import pytest

from fusion_app.outputs.avica import much_noisier


@pytest.mark.parametrize(
    ("relative_noise", "noisy"),
    [
        ([0.95, 1.0, 10.0], [2]),
        ([0.9, 0.95, 0.98, 1.02, 8.0, 10.0], [4, 5]),
        ([0.99, 1.0, 1.0, 1.01, 1.9], []),
        ([0.25, 0.5, 1.0, 2.0, 4.0], []),
    ],
    ids=["one of three", "two of six", "under twice the median", "within a wide spread"],
)
def test_noisy_views_are_found_among_few(relative_noise, noisy):
    assert np.flatnonzero(much_noisier(np.array(relative_noise))).tolist() == noisy
