import numba
import numpy as np
import pytest

from fusion_app.compute import matrices
from fusion_app.compute.matrices import multiply


def random(*shape):
    return np.random.default_rng(0).standard_normal(shape)


@numba.njit
def multiplied(left, right, result):
    multiply(left, right, result)
    return result


@pytest.mark.parametrize(
    ("orders", "kind"), [("CC", float), ("CF", float), ("FC", float), ("FF", np.float32)]
)
@pytest.mark.parametrize(
    "sizes", [(5, 7, 3), (1, 4, 6), (4, 1, 1), (3, 0, 2), (0, 3, 2), (2, 3, 0)]
)
def test_a_product_is_numpys_in_any_order(orders, kind, sizes):
    left = np.array(random(*sizes[:2]), kind, order=orders[0])
    right = np.array(random(*sizes[1:]), kind, order=orders[1])
    result = np.full(sizes[::2], np.nan, kind)
    np.testing.assert_allclose(multiplied(left, right, result), left @ right, atol=1e-5)


@pytest.mark.parametrize("left", [random(4, 8)[:, ::2], random(4, 4).astype(np.float32)])
def test_a_matrix_that_blas_would_misread_is_refused(left):
    with pytest.raises(numba.TypingError):
        multiplied(left, random(4, 4), np.empty((4, 4)))


@pytest.mark.parametrize("shape", [(3, 70), (1, 1), (0, 4), (2, 0)])
def test_inverses_and_determinants_are_numpys(shape):
    data = random(*shape, 100)
    stack = np.asfortranarray(data @ data.mT)
    inverses, log_determinants = matrices.inverses(stack)
    np.testing.assert_allclose(inverses, np.linalg.inv(stack), atol=1e-12)
    np.testing.assert_allclose(log_determinants, np.linalg.slogdet(stack)[1])


def test_whitening_inverts_the_cholesky_factor():
    data = random(9, 20)
    matrices.whiten(matrix := data @ data.T)
    np.testing.assert_allclose(matrix, np.linalg.inv(np.linalg.cholesky(data @ data.T)), atol=1e-12)


def test_a_matrix_that_is_not_positive_definite_is_refused():
    with pytest.raises(np.linalg.LinAlgError):
        matrices.inverses(np.diag([1.0, -1.0])[None])
