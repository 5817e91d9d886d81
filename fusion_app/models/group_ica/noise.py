"""What the noise is like: its level in each voxel, its rank, autocorrelation and smoothness."""

import warnings
from collections.abc import Sequence

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.models.group_ica.products import readable, voxel_variances
from fusion_app.stats.checks import InvalidDataError
from fusion_app.stats.run_noise import FEWEST_IN_BAND, RunNoise, survey_noise
from fusion_app.stats.time_axis import TimeAxis

MIN_VOXELS = 10
FEW_SAMPLES = 3
UNEVEN_RATIO = 20.0


def voxel_energy(runs: Sequence[Array]) -> tuple[Array, Array]:
    """Each voxel's sum of squares over all runs, and the unit that each run is counted in.

    A voxel that is constant in any run gets 0.
    """
    units = np.empty(len(runs))
    n_voxels = runs[0].shape[1]
    pooled, n_varying = np.zeros(n_voxels), np.zeros(n_voxels, dtype=int)
    for index, run in enumerate(runs):
        variance = voxel_variances(readable(run))
        if not variance.any():
            raise InvalidDataError(f"runs[{index}] does not change over time. Leave it out.")
        units[index] = np.sqrt(np.median(variance[variance > 0]))
        pooled += len(run) * variance / units[index] ** 2
        n_varying += variance > 0
    used = n_varying == len(runs)
    if used.sum() < MIN_VOXELS:
        raise InvalidDataError(
            f"Only {used.sum()} voxels change over time in every run, and at least {MIN_VOXELS} "
            "must. Check the mask, and that the runs are aligned."
        )
    if n_partial := np.count_nonzero(n_varying[~used]):
        warnings.warn(
            f"{n_partial} of {n_voxels} voxels are constant in some runs but not in others, and "
            "are left out. Use a mask that every run covers.",
            stacklevel=4,
        )
    return pooled * used, units


def model_in_time(gram: Array, axis: TimeAxis, n_voxels: int, dof: float | None) -> RunNoise:
    """A run's noise in time, from its Gram matrix. It is rough while `dof` is not yet known."""
    # Assuming few samples discards the least.
    n_samples = n_voxels * dof if dof else min(n_voxels, FEW_SAMPLES * len(gram))
    noise = survey_noise(gram, axis, n_voxels, n_samples).roughly_fitted(gram)
    is_final = dof or noise.spectrum is not None
    return noise.refit_beside_sources(gram, n_samples) if is_final else noise


def _bulk(descending: Array) -> Array:
    """The eigenvalues that lie within the Marchenko-Pastur law of their own spread."""
    bulk = descending[len(descending) // 2 :]
    while True:
        spread = bulk.std() / bulk.mean()
        # A little beyond the law's edge, so that a truncated bulk grows to the whole.
        wider = descending[descending <= bulk.mean() * (1 + 2.4 * spread + 2 * spread**2)]
        if len(wider) <= len(bulk):
            return bulk
        bulk = wider


def estimate_dof_per_voxel(spectra: Sequence[Array], n_voxels: int) -> float:
    """The share of voxels that are independent, from the spread of each run's noise eigenvalues.

    r eigenvalues of white noise from n samples have a relative variance of (r + 1) / n. The
    result is exactly 1 unless the spread is clearly more than that.
    """
    bulks = [_bulk(spectrum) for spectrum in spectra]
    excess = np.mean([n_voxels * b.var() / b.mean() ** 2 / (len(b) + 1) for b in bulks])
    standard_error = np.sqrt(np.mean([4 / len(bulk) ** 2 for bulk in bulks]) / len(bulks))
    return float(1 / excess) if excess > 1.1 + 4 * standard_error else 1.0


def warn_if_uneven(
    spectra: Sequence[Array], n_voxels: int, low_passed: Sequence[bool] = ()
) -> None:
    """Warn of runs whose eigenvalues have no level stretch that could be white noise."""
    n_uneven = sum(
        np.quantile(values, 0.8) > UNEVEN_RATIO * np.quantile(values, 0.2)
        for values in spectra
        if 20 <= len(values) <= n_voxels / 2
    )
    pairs = zip(spectra, low_passed, strict=False)
    n_uneven += sum(is_filtered and len(values) < FEWEST_IN_BAND for values, is_filtered in pairs)
    if n_uneven:
        warnings.warn(
            f"In {n_uneven} of the {len(spectra)} runs the noise is far from white, as after "
            "a narrow filter or strong denoising. The number of components and p_chi2 cannot be "
            "trusted. Give runs from before that step, or set n_components and read only the "
            "permutation p-values.",
            stacklevel=4,
        )
