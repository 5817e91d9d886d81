"""Each run's noise in time, and the run as a white series."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from fusion_app.compute.arrays import Array
from fusion_app.models.mglm.design import MIN_RESIDUAL_DOF, RANK_TOLERANCE, Design
from fusion_app.stats.checks import InvalidDataError
from fusion_app.stats.components import remove_span
from fusion_app.stats.pass_band import MEDIAN_WIDTH
from fusion_app.stats.run_noise import RunNoise, survey_noise
from fusion_app.stats.time_axis import orthonormal

POOLED_VOXELS = 2000
MAX_POOLED_ORDER = 8
VOLUMES_PER_LAG = 10


def span(*parts: Array) -> Array:
    """An orthonormal basis of columns of like size, of which some may be zero but for rounding."""
    vectors, sizes, _ = np.linalg.svd(np.hstack(parts), full_matrices=False)
    return np.asarray(vectors[:, sizes > RANK_TOLERANCE])


@dataclass(frozen=True)
class WhitenedRun:
    """One run after its pooled filter.

    Attributes
    ----------
    whiten : (samples, run's time) array, sparse where it is banded
    lost, basis : (samples, k) arrays
        Orthonormal: what the white series lacks, and that together with the filtered design.
    n_lags : int
        The parameters of the noise's colour.
    n_series : float
        The number of independent voxels that they rest on.
    """

    rows: slice
    noise: RunNoise
    whiten: Array | sparse.csr_array
    lost: Array
    basis: Array
    n_lags: int
    n_series: float = np.inf

    @property
    def dof(self) -> int:
        return int(len(self.basis) - self.basis.shape[1])

    def residuals(self, whitened: Array) -> Array:
        basis = self.basis.astype(whitened.dtype)
        return remove_span(basis, whitened)


def _sample(series: Array, rows: slice) -> Array:
    most = max(POOLED_VOXELS, 4 * (rows.stop - rows.start))
    sample = series[:: len(series) // most + 1, rows].T.astype(np.float64)
    return np.asarray(sample / np.maximum(np.linalg.norm(sample, axis=0), 1e-30))


def _filtered(rows: slice, noise: RunNoise, basis: Array, n_lags: int) -> WhitenedRun:
    matrix, lost = noise.serial_filter()
    white_basis = span(matrix @ basis, lost)
    if noise.spectrum is not None:
        return WhitenedRun(rows, noise, matrix, lost, white_basis, 2 * noise.rank // MEDIAN_WIDTH)
    banded = sparse.csr_array(np.where(np.abs(matrix) > 1e-9, matrix, 0.0))
    return WhitenedRun(rows, noise, banded, span(lost), white_basis, n_lags)


def fit_pooled(sample: Array, rows: slice, basis: Array, noise: RunNoise) -> WhitenedRun:
    """One colour for all columns of the (time, voxels) `sample`, given the regressors `basis`.

    Each voxel is scaled by its whitened residuals. Scaling by the raw ones would give less
    weight to voxels whose noise happened to be slow.
    """
    n_lags = int(np.clip(len(basis) // VOLUMES_PER_LAG, 1, MAX_POOLED_ORDER))
    run = _filtered(rows, noise, basis, n_lags)
    for _ in range(2):
        norms = np.linalg.norm(run.residuals(run.whiten @ sample), axis=0)
        scaled = sample / np.maximum(norms, 1e-30)
        fitted = run.noise.without(basis).refit(scaled @ scaled.T, n_lags)
        run = _filtered(rows, replace(fitted, basis=noise.basis), basis, n_lags)
    residuals = run.residuals(run.whiten @ sample)
    # The excess of the mean squared correlation between voxels is 1 / their effective number.
    scatter = residuals @ residuals.T
    redundancy = np.sum(scatter**2) / max(np.trace(scatter) ** 2, 1e-300) - 1 / max(run.dof, 1)
    return replace(run, n_series=1 / max(redundancy, 1e-12))


def whiten_runs(series: Array, design: Design, noises: list[RunNoise]) -> list[WhitenedRun]:
    """Fit each run's colour to the (voxels, time) `series`."""
    return [
        fit_pooled(_sample(series, rows), rows, basis, noise)
        for rows, basis, noise in zip(design.runs, design.run_bases, noises, strict=True)
    ]


def survey_runs(series: Array, design: Design) -> list[RunNoise]:
    """What filters, censoring and spikes have left of each run of the standardised `series`."""
    noises = []
    for number, (rows, basis) in enumerate(zip(design.runs, design.run_bases, strict=True)):
        vectors, sizes, _ = np.linalg.svd(design.nuisance[rows], full_matrices=False)
        axis = design.axes[number]
        # Nuisance that other runs share has not been emptied from this one.
        axis = replace(axis, removed=orthonormal(axis.removed, vectors[:, sizes > 1 - 1e-9]))
        sample = _sample(series, rows)
        covariance, n_series = sample @ sample.T, sample.shape[1]
        first = fit_pooled(sample, rows, basis, survey_noise(covariance, axis, n_series))
        noise = first.noise
        # The first survey took the voxels for independent, and may have set too much aside.
        if noise.rank < len(covariance) - axis.removed.shape[1]:
            noise = survey_noise(covariance, axis, n_series, min(first.n_series, n_series))
        if (dof := noise.without(basis).rank) < MIN_RESIDUAL_DOF:
            raise InvalidDataError(
                f"Filters and confounds have left run {number + 1} only {dof} dimensions of noise "
                f"beside the design, and it needs {MIN_RESIDUAL_DOF}. Give the run as it was "
                "before filtering and denoising."
            )
        noises.append(noise)
    return noises


def contrast_share(design: Design, noises: list[RunNoise]) -> float:
    """The share of the contrast's variance that lies in usable directions."""
    parts = zip(design.runs, noises, strict=True)
    usable = sum(np.sum((design.regressor[rows] @ noise.basis) ** 2) for rows, noise in parts)
    return float(usable / (design.regressor @ design.regressor))
