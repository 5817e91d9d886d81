import numpy as np
import pytest
from scipy import linalg, signal, stats
from statsmodels.regression.linear_model import GLS
from statsmodels.tsa.arima_process import arma_acf, arma_pacf

from fusion_app.models.mglm import autoregression as ar
from fusion_app.models.mglm.design import make_design
from fusion_app.models.mglm.geometry import make_geometry
from fusion_app.models.mglm.search import run_search
from fusion_app.models.mglm.series import standardise
from fusion_app.models.mglm.voxelwise import draw_rotations, fit_voxelwise
from fusion_app.simulate import mglm as simulate
from fusion_app.stats.progress import no_progress
from fusion_app.stats.z_scores import z_from_t

PROCESS = [1, -0.5, -0.2, 0.1]


def with_drifts(n_volumes, n_drifts=4):
    drifts = np.cos(np.pi * np.outer(np.arange(n_volumes) + 0.5, range(n_drifts + 1)) / n_volumes)
    return np.column_stack([simulate.block_regressor(n_volumes), drifts])


def autoregressive(n_volumes, n_voxels):
    white = np.random.default_rng(0).standard_normal((n_volumes + 50, n_voxels))
    return signal.lfilter([1], PROCESS, white, axis=0)[50:]


def z_map(data, design):
    rotations = draw_rotations(design, 1, np.random.default_rng(0))
    return fit_voxelwise(standardise(data, design).series, design, rotations).z


def test_the_recursions_agree_with_statsmodels():
    correlations, reflections = arma_acf(PROCESS, [1], 20), arma_pacf(PROCESS, [1], 4)[1:]
    np.testing.assert_allclose(ar.reflections_from(correlations[1:4]), reflections)
    np.testing.assert_allclose(ar.correlations_from(reflections, 19), correlations[1:])
    whiten = ar.whitening_filter(reflections, 20).toarray()
    white = whiten @ linalg.toeplitz(correlations) @ whiten.T
    np.testing.assert_allclose(white, np.eye(20), atol=1e-10)


def test_most_of_the_bias_from_drifts_is_removed():
    basis, data = np.linalg.qr(with_drifts(100, 6))[0], autoregressive(100, 3000)
    residuals = data - basis @ (basis.T @ data)
    products = ar.lagged_products(residuals, residuals, 8).sum(axis=1)
    truth = arma_pacf(PROCESS, [1], 9)[1:]
    bias = np.linalg.norm(ar.reflections_from(products[1:] / products[0]) - truth)
    assert np.linalg.norm(ar.pooled_reflections(data, basis) - truth) < bias / 4


def test_z_agrees_with_generalised_least_squares_that_knows_the_noise():
    matrix = with_drifts(120)
    data = autoregressive(120, 2000) + np.outer(matrix[:, 0], np.linspace(-2, 2, 2000))
    covariance = linalg.toeplitz(arma_acf(PROCESS, [1], 120))
    known = np.array([GLS(series, matrix, covariance).fit().tvalues[0] for series in data.T[::50]])
    found = z_map(data, make_design(matrix, None, None, 120))[::50]
    assert np.sqrt(np.mean((found - z_from_t(known, 114)) ** 2)) < 0.15


@pytest.mark.parametrize("kind", ["white", "ar1", "coloured"])
@pytest.mark.parametrize("run_lengths", [[120], [70, 50], [50]])
def test_voxelwise_z_is_calibrated(kind, run_lengths):
    length = sum(run_lengths)
    data = simulate.noise(kind, np.ones((30, 30, 20), bool), length, np.random.default_rng(0))
    z = z_map(data, make_design(with_drifts(length), None, run_lengths, length))
    assert 0.88 < z.var() < 1.04
    assert 0.005 < np.mean(np.abs(z) > stats.norm.isf(0.005)) < 0.0125
    assert np.mean(np.abs(z) > stats.norm.isf(0.0005)) < 0.002


@pytest.mark.parametrize("kind", ["white", "smooth"])
def test_corrected_p_is_calibrated(kind):
    mask, design = np.ones((8, 8, 5), bool), make_design(with_drifts(80, 2), None, None, 80)
    geometry = make_geometry(simulate.grid_coords(mask, 4.0))
    smallest = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        series = standardise(simulate.noise(kind, mask, 80, rng), design).series
        search = run_search(series, design, geometry, 0.05, rng, no_progress)
        smallest.append(search.p_value(np.abs(search.z).max()))
    assert np.sum(np.array(smallest) <= 0.05) <= stats.binom.ppf(0.999, 40, 0.05)
    assert 0.36 < np.mean(smallest) < 0.75
    threshold = search.threshold(0.05)
    assert search.p_value(threshold + 1e-9) <= 0.05 < search.p_value(threshold)


def test_z_stays_finite_and_ordered_for_huge_t():
    z = z_from_t(np.array([3.0, 30.0, 300.0, 3000.0]), 1000.0)
    assert z[0] == pytest.approx(stats.norm.isf(stats.t.sf(3, 1000)))
    assert np.isfinite(z).all()
    assert (np.diff(z) > 0).all()
