import numpy as np
import pytest
from scipy import stats

from fusion_app.models.mglm.em import fit_clusters, moved, spatial_derivatives, temporal_update
from fusion_app.models.mglm.geometry import make_geometry
from fusion_app.models.mglm.mixture import ODDS_FLOOR, Mixture
from fusion_app.simulate import mglm as simulate


def overlapping(shape):
    """A small mixture, and two overlapping clusters that are far from its best fit."""
    rng = np.random.default_rng(0)
    geometry = make_geometry(simulate.grid_coords(np.ones(shape, bool), [2.0, 3.0, 4.0]))
    size, regressor = geometry.n_dimensions, rng.standard_normal(40)
    centers = np.array([[-4.0, 1.0, 0.0], [4.0, -2.0, 1.0]])[:, :size]
    covariances = np.array([4 * np.eye(size) + 1, 5 * np.eye(size) - 1])
    volume, responses = geometry.voxel_size.prod(), np.outer(regressor, [0.8, -0.6])
    data = simulate.sample_mixture(
        geometry.points, volume, centers, covariances, responses, 0.6, rng
    )
    mixture = Mixture(data.T.astype(np.float32), regressor, geometry)
    return mixture, [
        mixture.cluster(centers[0] + 1, 1.5 * covariances[1], 0.5, 0.8),
        mixture.cluster(centers[1] - 1, covariances[0], -0.3, 0.5),
    ]


def dense_joint(mixture, clusters):
    """Eq. 21 for every component, voxel and time; the null comes first."""
    points, values = mixture.geometry.points, mixture.series.astype(float)
    spatial, temporal = [np.full(len(points), 1 / len(points))], [stats.norm.pdf(values)]
    for one in clusters:
        density = stats.multivariate_normal.pdf(points, one.center, one.covariance)
        spatial.append(np.maximum(24 * density - ODDS_FLOOR / len(points), 0))
        temporal.append(stats.norm.pdf(values, one.effect * mixture.regressor, one.variance**0.5))
    return (spatial / np.sum(spatial, axis=0))[:, :, None] * temporal


def test_local_sums_equal_the_dense_model():
    mixture, (first, second) = overlapping((14, 12, 8))
    assert len(first.voxels) < len(mixture.series) / 2
    joint = dense_joint(mixture, [first, second])
    likelihood = np.log(joint.sum(axis=0)).sum()
    assert mixture.log_likelihood([first, second]) == pytest.approx(likelihood, abs=1e-6)

    posterior = joint[1] / joint.sum(axis=0)
    expected = mixture.expect(first, [second])
    np.testing.assert_allclose(expected.membership, posterior.mean(axis=1)[first.voxels])
    regressor = np.broadcast_to(mixture.regressor, posterior.shape)
    effect = np.sum(posterior * regressor * mixture.series) / np.sum(posterior * regressor**2)
    variance = np.average((mixture.series - effect * regressor) ** 2, weights=posterior)
    assert temporal_update(mixture.regressor, expected, 1) == pytest.approx((effect, variance))


@pytest.mark.parametrize("shape", [(14, 12, 8), (20, 16, 1)])
def test_gradient_agrees_with_finite_differences(shape):
    mixture, (first, second) = overlapping(shape)
    gradient, _ = spatial_derivatives(mixture, first, mixture.expect(first, [second]))

    def likelihood(step):
        trial = mixture.cluster(*moved(first, step), first.effect, first.variance)
        return mixture.log_likelihood([trial, second])

    steps = 1e-6 * np.eye(len(gradient))
    numeric = [(likelihood(step) - likelihood(-step)) / 2e-6 for step in steps]
    np.testing.assert_allclose(gradient, numeric, rtol=1e-4, atol=1e-3)


def test_the_likelihood_never_falls():
    mixture, clusters = overlapping((14, 12, 8))
    dense = [np.log(dense_joint(mixture, clusters).sum(axis=0)).sum()]
    for sweeps in range(1, 9):
        fit = fit_clusters(mixture, clusters, (), sweeps, 0.0)
        dense.append(np.log(dense_joint(mixture, fit.clusters).sum(axis=0)).sum())
    assert (np.diff(dense) > 0).all()
    np.testing.assert_allclose(fit.rises, np.diff(dense), atol=1e-6)
