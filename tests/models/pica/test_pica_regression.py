import numpy as np
import pytest
from scipy import stats
from statsmodels.api import GLS

from fusion_app.models.pica.noise import fit_noise_model
from fusion_app.models.pica.regression import regress
from fusion_app.models.pica.run import standardise
from fusion_app.simulate.pica import block_response, simulate_run
from fusion_app.stats.autoregression import noise_covariance
from fusion_app.stats.progress import no_progress
from fusion_app.stats.z_scores import t_to_z


def fit(data, courses):
    run = standardise("data", data, None)
    noise = fit_noise_model(run, "auto", True, 1.0, no_progress)
    return run, noise, regress(run, noise, courses - courses.mean(axis=0))


@pytest.mark.parametrize("dof", [1, 7.5, 150, 50_000])
def test_t_to_z(dof):
    t_values = np.linspace(-25, 25, 101)
    expected = np.sign(t_values) * stats.norm.isf(stats.t.sf(np.abs(t_values), dof))
    np.testing.assert_allclose(t_to_z(t_values, dof), expected, atol=1e-4)
    far = t_to_z(np.geomspace(1, 1e7, 300), dof)
    assert np.isfinite(far).all()
    assert (np.diff(far) > 0).all()


def test_agrees_with_generalised_least_squares():
    truth = simulate_run(2, 80, (3000,), noise="ar4", amplitude=1)
    run, noise, result = fit(truth.data, truth.time_courses)
    design = np.column_stack([truth.time_courses, np.ones(80)])
    covariance = noise_covariance(noise.reflections, np.eye(80))
    for voxel in np.flatnonzero(truth.maps[0])[:5]:
        peer = GLS(truth.data[:, voxel].astype(float), design, covariance).fit()
        effects = result.effects[:, voxel] * run.sd[voxel]
        np.testing.assert_allclose(effects, peer.params[:2], atol=1e-4)
        expected = stats.norm.isf(peer.pvalues[:2] / 2)
        np.testing.assert_allclose(np.abs(result.z_maps[:, voxel]), expected, rtol=0.05)


def test_z_is_calibrated_where_autocorrelation_differs_between_voxels():
    data = np.random.default_rng(0).normal(size=(200, 6000))
    coefficients = np.repeat([0.1, 0.5], 3000)
    for time in range(1, 200):
        data[time] += coefficients * data[time - 1]
    z_map = fit(data[20:], block_response(180, 3.0, 30.0)[:, None])[2].z_maps[0]
    # With the shared prewhitening alone, these SDs would differ by a factor of 1.6.
    # Shrinking each voxel's estimate leaves a part of that.
    np.testing.assert_allclose(z_map.reshape(2, -1).std(axis=1), 1, atol=0.12)
    assert np.mean(np.abs(z_map) > 1.96) == pytest.approx(0.05, abs=0.012)
