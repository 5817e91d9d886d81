import numpy as np
import pytest

from fusion_app.stats.outliers import dominance_threshold, outlying_scans
from fusion_app.stats.peaks import find_peaks


@pytest.mark.parametrize("n", [8, 20, 50])
def test_gaussian_courses_are_dominated_once_in_a_thousand(n):
    courses = np.random.default_rng(0).standard_normal((100_000, n))
    squares = (courses - courses.mean(axis=1, keepdims=True)) ** 2
    rate = np.mean(squares.max(axis=1) / squares.sum(axis=1) > dominance_threshold(n))
    assert 0.0006 < rate < 0.0014


def test_only_the_ruined_scan_is_outlying():
    residuals = np.random.default_rng(0).lognormal(0, 0.05, (40, 2))
    residuals[3, 1], residuals[5, 0] = 2.5, np.nan
    assert np.argwhere(outlying_scans(residuals)).tolist() == [[3, 1]]


def test_peaks_are_local_maxima_of_either_sign_and_not_slopes():
    positions = 2.0 * np.argwhere(np.ones((40, 5, 5)))
    centres = np.array([[20.0, 4, 4], [70, 4, 4]])
    wide, narrow = (((positions - centre) ** 2).sum(axis=1) for centre in centres)
    values = 20 * np.exp(-wide / 300) - 6 * np.exp(-narrow / 20)
    np.testing.assert_array_equal(positions[find_peaks(values, positions, 3, 3.5, 5)], centres)
    assert find_peaks(0 * values, positions, 3, 3.5, 5) == []
