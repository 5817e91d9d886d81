"""Autoregressive models of one run's noise."""

import numpy as np
from scipy import sparse

from fusion_app.compute.arrays import Array

MAX_REFLECTION = 0.98
MAX_POOLED_ORDER = 8
VOLUMES_PER_LAG = 10
REML_STEPS = 10
REML_TOLERANCE = 3e-4
N_BINS = 48
DECONVOLUTION_STEPS = 150


def _extend(coefficients: Array, reflection: Array) -> Array:
    """Levinson's step from one order to the next; lags run along the first axis."""
    return np.concatenate([coefficients - reflection * coefficients[::-1], reflection[None]])


def reflections_from(correlations: Array) -> Array:
    """Partial autocorrelations of a stable process, from autocorrelations at lags 1, 2, ..."""
    reflections = np.empty_like(correlations)
    coefficients = correlations[:0]
    innovation = np.ones_like(correlations[0])
    for lag in range(len(correlations)):
        predicted = (coefficients * correlations[:lag][::-1]).sum(axis=0)
        reflection = (correlations[lag] - predicted) / innovation
        reflections[lag] = np.clip(reflection, -MAX_REFLECTION, MAX_REFLECTION)
        coefficients = _extend(coefficients, reflections[lag])
        innovation = innovation * (1 - reflections[lag] ** 2)
    return reflections


def correlations_from(reflections: Array, n_lags: int) -> Array:
    """Autocorrelations at lags 1 to `n_lags`, from partial autocorrelations."""
    correlations = np.empty((n_lags, *reflections.shape[1:]))
    coefficients = reflections[:0]
    innovation = np.ones_like(reflections[0])
    for lag in range(n_lags):
        recent = correlations[lag - len(coefficients) : lag][::-1]
        correlations[lag] = (coefficients * recent).sum(axis=0)
        if lag < len(reflections):
            correlations[lag] += reflections[lag] * innovation
            coefficients = _extend(coefficients, reflections[lag])
            innovation = innovation * (1 - reflections[lag] ** 2)
    return correlations


def whitening_filter(reflections: Array, n_volumes: int) -> sparse.csr_array:
    """The banded matrix that makes the process white, exactly so from its first volume on."""
    order = len(reflections)
    taps = np.zeros((n_volumes, order + 1))
    coefficients, innovation = reflections[:0], 1.0
    for lag in range(order + 1):
        taps[lag:, 0] = innovation**-0.5
        taps[lag:, 1 : lag + 1] = -coefficients * innovation**-0.5
        if lag < order:
            coefficients = _extend(coefficients, reflections[lag])
            innovation *= 1 - reflections[lag] ** 2
    columns = np.arange(n_volumes)[:, None] - np.arange(order + 1)
    inside = columns >= 0
    starts = np.concatenate([[0], np.cumsum(inside.sum(axis=1))])
    return sparse.csr_array((taps[inside], columns[inside], starts), (n_volumes, n_volumes))


def lagged_products(first: Array, second: Array, n_lags: int) -> Array:
    """Sums over the first axis of ``first[t] * second[t + lag]``, for lags 0 to `n_lags`."""
    length = len(first)
    return np.array(
        [
            np.einsum("t...,t...->...", first[: length - lag], second[lag:])
            for lag in range(n_lags + 1)
        ],
        dtype=np.float64,
    )


def pooled_reflections(sample: Array, basis: Array) -> Array:
    """One process for all columns of the (time, voxels) `sample`, given the regressors `basis`.

    Each voxel is scaled by its whitened residuals. Scaling by the raw ones would give less
    weight to voxels whose noise happened to be slow.
    """
    residuals = sample - basis @ (basis.T @ sample)
    reflections = np.zeros(np.clip(len(basis) // VOLUMES_PER_LAG, 1, MAX_POOLED_ORDER))
    for _ in range(2):
        whiten = whitening_filter(reflections, len(basis))
        white, white_basis = whiten @ residuals, np.linalg.qr(whiten @ basis)[0]
        norms = np.linalg.norm(white - white_basis @ (white_basis.T @ white), axis=0)
        reflections = _restricted_fit(residuals / np.maximum(norms, 1e-30), basis, reflections)
    return reflections


def _restricted_fit(residuals: Array, basis: Array, reflections: Array) -> Array:
    """Improve `reflections`, adding back at each step the noise that the regressors absorb.

    Residuals alone understate the autocorrelation, most of all after drifts are fitted.
    """
    (n_volumes, rank), order = basis.shape, len(reflections)
    scatter = residuals @ residuals.T
    products = np.array([np.trace(scatter, lag) for lag in range(order + 1)])
    counts = n_volumes - np.arange(order + 1)
    for _ in range(REML_STEPS):
        whiten = whitening_filter(reflections, n_volumes)
        weighted = whiten.T @ (whiten @ basis)
        uncertainty = np.linalg.inv(basis.T @ weighted)
        estimator = weighted @ uncertainty
        cross = scatter @ estimator
        whitened_total = np.trace(whiten @ (whiten @ scatter).T)
        variance = (whitened_total - np.sum(weighted * cross)) / (n_volumes - rank)
        # The completed scatter is `scatter` plus basis @ change.T and its transpose.
        change = basis @ (estimator.T @ cross + variance * uncertainty) / 2 - cross
        added = lagged_products(basis, change, order) + lagged_products(change, basis, order)
        covariances = (products + added.sum(axis=1)) / counts
        previous, reflections = reflections, reflections_from(covariances[1:] / covariances[0])
        if np.abs(reflections - previous).max() < REML_TOLERANCE:
            break
    return reflections


def _shared_counts(values: Array) -> tuple[Array, Array]:
    """A histogram in which each value is shared between two bins, so that it has no jumps."""
    grid = np.linspace(values.min() - 1e-6, values.max() + 1e-6, N_BINS)
    position = (values - grid[0]) / (grid[1] - grid[0])
    below = np.minimum(position.astype(np.intp), N_BINS - 2)
    share = position - below
    return grid, np.bincount(below, 1 - share, N_BINS) + np.bincount(below + 1, share, N_BINS)


def shrink(estimates: Array, error: float) -> tuple[Array, Array]:
    """Posterior means and variances of values that were each measured with Gaussian `error`.

    The prior is the values' own distribution, deconvolved on a grid, so that a few unusual
    voxels are not pulled to the many.
    """
    grid, counts = _shared_counts(estimates)
    spread = max(error, grid[1] - grid[0])
    likelihood = np.exp(-0.5 * ((grid[:, None] - grid) / spread) ** 2)
    prior = counts / counts.sum() + 1e-12
    for _ in range(DECONVOLUTION_STEPS):
        prior = prior * ((counts / (likelihood @ prior + 1e-300)) @ likelihood) / counts.sum()
    posterior = likelihood * prior + 1e-300
    posterior /= posterior.sum(axis=1, keepdims=True)
    means = posterior @ grid
    variances = np.maximum(posterior @ grid**2 - means**2, 0.0)
    return np.interp(estimates, grid, means), np.interp(estimates, grid, variances)


def shrink_jointly(estimates: Array, error_covariance: Array) -> tuple[Array, Array, Array]:
    """`shrink` along the principal axes of (lags, voxels) estimates, since lags vary together.

    Returns the posterior means, the axes as columns, and the posterior variances along them.
    """
    factor = np.linalg.cholesky(error_covariance)
    standard = np.linalg.inv(factor) @ estimates
    rotation = np.linalg.eigh(np.cov(standard, bias=True))[1]
    means, variances = np.stack([shrink(row, 1.0) for row in rotation.T @ standard], axis=1)
    axes = factor @ rotation
    return axes @ means, axes, variances
