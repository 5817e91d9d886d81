import numpy as np
import pytest

from fusion_app.compute import unlocked


def random(*shape):
    return np.random.default_rng(0).standard_normal(shape)


@pytest.mark.parametrize("length", [7, unlocked.LONG_SUM])
@pytest.mark.parametrize("stacks", [((3,), ()), ((), (3,)), ((3,), (3,))])
@pytest.mark.parametrize("width", [0, 4, 100])
def test_a_long_product_is_the_sum_of_its_terms(length, stacks, width):
    left, right = random(*stacks[0], 2, length), random(*stacks[1], length, width)
    expected = np.sum(left[..., None] * right[..., None, :, :], axis=2)
    np.testing.assert_allclose(unlocked.long_product(left, right), expected, atol=1e-12)


@pytest.mark.parametrize(("kind", "error"), [(np.float32, 1e-4), (np.float64, 1e-12)])
@pytest.mark.parametrize(
    "spectrum", [np.arange(60.0), np.ones(60), np.zeros(60), np.repeat([0.0, 2, 5], [40, 17, 3])]
)
def test_leading_eigenpairs_are_those_planted(kind, error, spectrum):
    axes = np.linalg.qr(random(60, 60))[0]
    matrix = ((axes * spectrum) @ axes.T).astype(kind)
    kept = matrix.copy()
    values, vectors = unlocked.leading_eigenpairs(matrix, 8)
    np.testing.assert_allclose(values, spectrum[-8:], atol=error)
    np.testing.assert_allclose(matrix @ vectors, vectors * values, atol=error)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(8), atol=error)
    np.testing.assert_array_equal(matrix, kept)


@pytest.mark.parametrize("shape", [(200, 70), (9, 1), (5, 8), (40, 40), (6, 0)])
@pytest.mark.parametrize("first", [0, 3])
@pytest.mark.parametrize("order", "CF")
def test_columns_are_orthonormalised_as_by_numpy(shape, first, order):
    matrix = np.array(random(*shape), order=order)
    basis = unlocked.orthonormalised(matrix, first)
    np.testing.assert_allclose(basis, np.linalg.qr(matrix)[0][:, first:], atol=1e-11)


def test_columns_that_repeat_known_ones_still_give_new_directions():
    known = random(50, 4)
    basis = unlocked.orthonormalised(np.hstack([known, known, 0 * known]), 4)
    np.testing.assert_allclose(basis.T @ basis, np.eye(8), atol=1e-12)
    np.testing.assert_allclose(basis.T @ known, 0, atol=1e-12)
