import numpy as np
from scipy.linalg import toeplitz
from statsmodels.tsa.arima_process import arma_acf, arma_pacf

from fusion_app.stats.autoregression import (
    ar_coefficients,
    fit_autoregression,
    noise_covariance,
    significant_lags,
)

COEFFICIENTS = np.array([0.5, 0.2, -0.15])
POLYNOMIAL = np.append(1, -COEFFICIENTS)
REFLECTIONS = arma_pacf(POLYNOMIAL, [1], 4)[1:]
COVARIANCE = toeplitz(arma_acf(POLYNOMIAL, [1], 80))


def test_coefficients_and_covariance_agree_with_statsmodels():
    np.testing.assert_allclose(ar_coefficients(REFLECTIONS), COEFFICIENTS, atol=1e-10)
    np.testing.assert_allclose(noise_covariance(REFLECTIONS, np.eye(80)), COVARIANCE, atol=1e-10)


def test_regressing_out_slow_dimensions_does_not_bias_the_fit():
    cosines = np.cos(np.pi * np.outer(np.arange(80) + 0.5, np.arange(6)) / 80)
    hidden = np.column_stack([cosines, np.random.default_rng(0).normal(size=(80, 8))])
    projector = np.eye(80) - hidden @ np.linalg.pinv(hidden)
    residual = 7 * projector @ COVARIANCE @ projector
    fitted = fit_autoregression(residual, hidden, np.zeros(3))
    np.testing.assert_allclose(fitted, REFLECTIONS, atol=0.003)
    naive = fit_autoregression(residual, hidden[:, :1], np.zeros(3))
    assert np.abs(naive - REFLECTIONS).max() > 0.05


def test_more_data_support_more_lags():
    reflections = np.array([0.4, 0.0, 0.02, 0.0001])
    assert [significant_lags(reflections, n) for n in (5, 1e3, 1e6)] == [0, 1, 3]
