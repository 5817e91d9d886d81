"""What the noise is like: its level in each voxel, its rank, autocorrelation and smoothness."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.models.group_ica.runs import WhitenedRuns, remove_span, voxel_blocks
from fusion_app.stats.checks import InvalidDataError
from fusion_app.stats.model_order import RANK_TOLERANCE

MIN_VOXELS = 10
# Of the median eigenvalue. Above rounding to integers, and far below any real noise.
REMOVED_TOLERANCE = 1e-3
UNEVEN_RATIO = 20.0
AUTOCORRELATIONS = np.linspace(-0.5, 0.95, 1451)
ROUGH_AUTOCORRELATIONS = (0.0, 0.15, 0.3, 0.45, 0.6, 0.8)


def voxel_energy(runs: Sequence[Array]) -> tuple[Array, Array]:
    """Each voxel's sum of squares over all runs, and the unit that each run is counted in.

    A voxel that is constant in any run gets 0.
    """
    units = np.empty(len(runs))
    n_voxels = runs[0].shape[1]
    pooled, n_varying = np.zeros(n_voxels), np.zeros(n_voxels, dtype=int)
    for index, run in enumerate(runs):
        variance = np.zeros(n_voxels)
        for voxels in voxel_blocks(n_voxels):
            block = run[:, voxels].astype(np.float64)
            variance[voxels] = (block - block[0]).var(axis=0)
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


def removed_directions(gram: Array, n_voxels: int) -> Array:
    """The orthonormal (time, k) directions that demeaning and cleaning took out of a run."""
    length = len(gram)
    if n_voxels < 1.5 * length:  # So few voxels leave directions almost empty by themselves.
        return np.full((length, 1), length**-0.5)
    values, vectors = np.linalg.eigh(gram)
    present = values[values > RANK_TOLERANCE * values[-1]]
    # Where cleaning took most directions, the median is one of them: ask a large value too.
    large = present[-min(len(present) // 2 + 1, 10)]
    floor = max(REMOVED_TOLERANCE * np.median(present), REMOVED_TOLERANCE**2 * large, present[0])
    return np.asarray(vectors[:, values < floor])


def rough_autocorrelation(runs: WhitenedRuns, grams: Sequence[Array]) -> float:
    """The coefficient, on a coarse grid, that most nearly levels the runs' smaller eigenvalues."""

    def spread(autocorrelation: float) -> float:
        trial, total = replace(runs, autocorrelation=autocorrelation), 0.0
        for index, gram in enumerate(grams):
            values = np.linalg.eigvalsh(trial.whiten_gram(index, gram))
            low, high = np.quantile(values[values > RANK_TOLERANCE * values[-1]], [0.1, 0.7])
            total += np.log(high / low)
        return total

    return min(ROUGH_AUTOCORRELATIONS, key=spread)


def estimate_autocorrelation(residual_grams: Sequence[Array], removed: Sequence[Array]) -> float:
    """The AR(1) coefficient that, once the runs are cleaned, gives the lag-1 correlation seen."""
    mismatch = np.zeros(len(AUTOCORRELATIONS))
    for gram, basis in zip(residual_grams, removed, strict=True):
        times = np.arange(len(gram))
        lags = np.abs(times[:, None] - times).ravel()
        projector = remove_span(basis, np.eye(len(gram)))
        lagged, total = (
            np.polynomial.polynomial.polyval(AUTOCORRELATIONS, np.bincount(lags, form.ravel()))
            for form in (projector[:, 1:] @ projector[:-1], projector)
        )
        mismatch += lagged / total - np.trace(gram, offset=1) / np.trace(gram)
    return float(AUTOCORRELATIONS[np.argmin(np.abs(mismatch))])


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


def warn_if_uneven(spectra: Sequence[Array], n_voxels: int) -> None:
    """Warn of runs whose eigenvalues have no level stretch that could be white noise."""
    n_uneven = sum(
        np.quantile(values, 0.8) > UNEVEN_RATIO * np.quantile(values, 0.2)
        for values in spectra
        if 20 <= len(values) <= n_voxels / 2
    )
    if n_uneven:
        warnings.warn(
            f"In {n_uneven} of the {len(spectra)} runs the noise is far from white, as after a "
            "low-pass filter. The number of components and p_chi2 cannot be trusted. Give runs "
            "without that filter, or set n_components and read only the permutation p-values.",
            stacklevel=4,
        )
