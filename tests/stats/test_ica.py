import numpy as np
import pytest
from sklearn.decomposition import FastICA

from fusion_app.stats.components import recovery
from fusion_app.stats.ica import _SKEWED, ica_rotation

SIZE = 6, 4000


def mixed(kind, seed=0):
    rng = np.random.default_rng(seed)
    sources = {
        "sparse": rng.normal(size=SIZE) + (rng.random(SIZE) < 0.03) * rng.gamma(4, 1, SIZE),
        "laplace": rng.laplace(size=SIZE),
        "uniform": rng.uniform(size=SIZE),
        "skewed": rng.gamma(6, size=SIZE),
    }[kind]
    data = rng.normal(size=(6, 6)) @ (sources - sources.mean(axis=1, keepdims=True))
    return sources, np.linalg.svd(data, full_matrices=False)[2] * np.sqrt(SIZE[1])


@pytest.mark.parametrize("expected", ["sparse", "any"])
@pytest.mark.parametrize("kind", ["sparse", "laplace", "uniform"])
def test_recovers_sources_with_an_orthogonal_matrix(kind, expected):
    sources, whitened = mixed(kind)
    rotation = ica_rotation(whitened, sources=expected)
    assert rotation.converged
    np.testing.assert_allclose(rotation.matrix @ rotation.matrix.T, np.eye(6), atol=1e-10)
    assert recovery(sources, rotation.matrix @ whitened).min() > 0.98


@pytest.mark.filterwarnings("ignore:FastICA did not converge")
def test_uses_skew_where_a_symmetric_contrast_cannot():
    sources, whitened = mixed("skewed")
    found = ica_rotation(whitened).matrix @ whitened
    peer = FastICA(whiten=False, random_state=0, tol=1e-3).fit_transform(whitened.T).T
    assert recovery(sources, found).mean() > max(recovery(sources, peer).mean(), 0.99)
    assert (np.mean(found**3, axis=1) > 0).all()


def test_subsampled_restarts_reach_the_same_optimum_reproducibly():
    _, whitened = mixed("sparse")
    first, again = (ica_rotation(whitened, n_init=3, max_samples=1500) for _ in range(2))
    np.testing.assert_array_equal(first.matrix, again.matrix)
    full = ica_rotation(whitened, random_state=5)
    assert recovery(full.matrix @ whitened, first.matrix @ whitened).min() > 0.9999


def test_reports_failure_to_converge():
    rotation = ica_rotation(mixed("sparse")[1], max_iter=1, tol=1e-9)
    assert not rotation.converged
    assert rotation.gradient_norm > 1e-9


@pytest.mark.parametrize("size", [0, 1])
def test_fewer_than_two_signals(size):
    assert ica_rotation(mixed("sparse")[1][:size]).matrix.shape == (size, size)


def test_score_and_slope_are_the_derivatives_of_the_density():
    values, step = np.linspace(-5, 5, 21), 1e-4
    below, at, above = (_SKEWED.log_lik(values + shift) for shift in (-step, 0, step))
    score, slope = _SKEWED.score_and_der(values)
    np.testing.assert_allclose(score, (above - below) / (2 * step), atol=1e-7)
    np.testing.assert_allclose(slope, (above - 2 * at + below) / step**2, atol=1e-5)
