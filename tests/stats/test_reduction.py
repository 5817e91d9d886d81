import numpy as np
from scipy.linalg import subspace_angles

from fusion_app.stats.reduction import IncrementalReduction


def reduce(blocks, max_rows, weights):
    reduction = IncrementalReduction(max_rows, weights)
    for block in blocks:
        reduction.add(block)
    return reduction


def test_is_the_exact_weighted_pca_while_everything_fits():
    rng = np.random.default_rng(0)
    data, weights = rng.normal(size=(30, 2500)), rng.random(2500)
    reduction = reduce(np.split(data, [7, 20]), 40, weights)
    axes, values, _ = np.linalg.svd(data * np.sqrt(weights / weights.sum()), full_matrices=False)
    np.testing.assert_allclose(reduction.eigenvalues, values**2, rtol=1e-5)
    np.testing.assert_allclose(np.abs(reduction.rows), np.abs(axes.T @ data), atol=1e-3)


def test_truncation_keeps_the_strong_components_and_the_totals():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(300, 4)) @ rng.normal(size=(4, 500)) + rng.normal(size=(300, 500))
    reduction = reduce(np.split(data, 15), 12, np.ones(500))
    exact = np.linalg.svd(data, full_matrices=False)[2][:4]
    assert reduction.rows.shape == (12, 500)
    assert subspace_angles(exact.T, reduction.rows[:4].T).max() < 0.01
    assert reduction.n_rows_added == 300
    np.testing.assert_allclose(reduction.sum_of_squares, np.sum(data**2, axis=0))
