"""Effective degrees of freedom of smooth maps (Groves et al. 2011, appendix A).

They are those of the noise: strong sources and unequal scans would pass for smoothness. `noise`
says how to get at it, and is learnt from the data unless it is given.
"""

from collections.abc import Sequence

import numpy as np
import scipy

from fusion_app.compute.arrays import Array, Mask
from fusion_app.compute.threads import map_in_order
from fusion_app.stats.residuals import MAX_COLUMNS, ScanNoise, evenly_spaced

GAUSSIAN_DOF_FACTOR = float(np.sqrt(4 * np.log(2) / np.pi))
MAX_PAIRS, COLUMNS_AT_ONCE = 20_000, 1024
MANY_ROWS, MANY_COLUMNS = 400, 100_000
"""Beyond both, half of the rows give the spectrum's spread, at a quarter of the cost."""
SPECTRUM_QUANTILES = np.array([0.2, 0.8])


def grid_neighbours(mask: Mask) -> list[Array]:
    """For each axis that has any, the (pairs, 2) columns of adjacent voxels within `mask`."""
    column = np.full(mask.shape, -1, dtype=np.int32)
    column[mask] = np.arange(mask.sum())
    by_axis = []
    for axis in range(mask.ndim):
        along = np.moveaxis(column, axis, 0)
        inside = (along[:-1] >= 0) & (along[1:] >= 0)
        if inside.any():
            by_axis.append(np.column_stack([along[:-1][inside], along[1:][inside]]))
    return by_axis


def neighbour_correlation(data: Array, pairs: Array, noise: ScanNoise | None = None) -> float:
    """The mean correlation, over the rows of `data`, between the residuals of each pair."""
    noise = noise or ScanNoise.of(data)
    pairs = pairs[evenly_spaced(len(pairs), MAX_PAIRS)]
    correlations = []
    for chunk in np.array_split(pairs, len(pairs) // 2048 + 1):
        sides = [noise.columns(data, side) for side in chunk.T]
        first, second = (side.residuals * ~(sides[0].holes | sides[1].holes) for side in sides)
        lengths = np.linalg.norm(first, axis=0) * np.linalg.norm(second, axis=0)
        correlations.append(
            np.einsum("ij,ij->j", first, second)[lengths > 0] / lengths[lengths > 0]
        )
    pooled = np.concatenate(correlations)
    return float(pooled.mean()) if pooled.size else 0.0


def fwhm_from_correlation(correlation: float) -> float:
    """The FWHM, in voxels, of the Gaussian kernel that correlates neighbours so (eq. A.3)."""
    if correlation <= 0:
        return 0.0
    return float(np.sqrt(-2 * np.log(2) / np.log(min(correlation, 1 - 1e-12))))


def dof_from_neighbours(
    data: Array, neighbours: Sequence[Array], noise: ScanNoise | None = None
) -> float:
    """Degrees of freedom for each voxel, ν/N (eq. A.2).

    Parameters
    ----------
    data : (rows, voxels) array
        Rows of NaN are left out.
    neighbours : sequence of (pairs, 2) arrays
        Adjacent columns, one array for each spatial dimension.
    """
    noise = noise or ScanNoise.of(data)
    widths = [
        fwhm_from_correlation(neighbour_correlation(data, pairs, noise)) for pairs in neighbours
    ]
    dof = np.prod([GAUSSIAN_DOF_FACTOR / max(width, GAUSSIAN_DOF_FACTOR) for width in widths])
    return max(float(dof), 1 / int(data.shape[1]))


def dof_on_mesh(data: Array, edges: Array, noise: ScanNoise | None = None) -> float:
    """Degrees of freedom for each vertex of a triangular mesh with these (edges, 2) columns."""
    width = fwhm_from_correlation(neighbour_correlation(data, edges, noise))
    area_per_vertex = np.sqrt(3) / 2  # In squared edge lengths, as `width` is in edge lengths.
    dof = area_per_vertex * (GAUSSIAN_DOF_FACTOR / max(width, 1e-6)) ** 2
    return float(np.clip(dof, 1 / data.shape[1], 1))


def marchenko_pastur_quantiles(levels: Array, ratio: float) -> Array:
    """Quantiles of the eigenvalues of unit white noise, at dimensions / samples = `ratio` ≤ 1."""
    # In this angle the density has no singularity, even at a ratio of 1.
    angle = np.linspace(1e-6, np.pi, 2001)
    eigenvalue = 1 + ratio - 2 * np.sqrt(ratio) * np.cos(angle)
    mass = scipy.integrate.cumulative_trapezoid(np.sin(angle) ** 2 / eigenvalue, angle, initial=0)
    return np.asarray(np.interp(levels, mass / mass[-1], eigenvalue))


def _bulk_ratio(ascending: Array) -> tuple[float, float]:
    """The Marchenko-Pastur ratio with the spread of these eigenvalues, and its upper edge."""
    levels = (np.arange(len(ascending)) + 0.5) / len(ascending)
    low, high = np.interp(SPECTRUM_QUANTILES, levels, ascending)

    def excess(ratio: float) -> float:
        expected = marchenko_pastur_quantiles(SPECTRUM_QUANTILES, ratio)
        return float(expected[1] * low - expected[0] * high)

    smallest = 1e-8
    if excess(smallest) >= 0:
        ratio = smallest
    else:
        ratio = 1.0 if excess(1.0) <= 0 else float(scipy.optimize.brentq(excess, smallest, 1.0))
    scale = high / marchenko_pastur_quantiles(SPECTRUM_QUANTILES, ratio)[1]
    return ratio, float(scale * (1 + np.sqrt(ratio)) ** 2)


def dof_from_spectrum(data: Array, noise: ScanNoise | None = None, n_threads: int = 1) -> float:
    """Degrees of freedom for each column, where columns have no neighbours.

    Fewer independent columns spread the noise eigenvalues wider. The spread is read from the
    bulk of the spectrum, after setting aside up to half of the eigenvalues as signal.

    Parameters
    ----------
    data : (rows, columns) array
        Rows of NaN are left out.
    """
    noise = noise or ScanNoise.of(data)
    if len(noise.rows) > MANY_ROWS and data.shape[1] > MANY_COLUMNS:
        noise = noise.thinned()
    rows = noise.rows
    gram = np.zeros((len(rows), len(rows)))

    def sums(start: int) -> tuple[Array, int, int]:
        block, holes = noise.standardised(data[rows, start : start + COLUMNS_AT_ONCE])
        varies = block.any(axis=0)
        return block @ block.T, int(varies.sum()), int(np.count_nonzero(holes & varies))

    n_columns = n_holes = 0
    starts = range(0, data.shape[1], COLUMNS_AT_ONCE)
    for products, own_columns, own_holes in map_in_order(sums, starts, n_threads):
        gram += products
        n_columns, n_holes = n_columns + own_columns, n_holes + own_holes
    if data.shape[1] > MAX_COLUMNS and np.ptp(noise.levels) > 0:
        gram = noise.relevelled(gram)  # The levels' errors would pass for redundant columns.
    spectrum = np.linalg.eigvalsh(gram)
    spectrum = spectrum[spectrum > 1e-11 * spectrum[-1]]
    if len(spectrum) < 8:
        return 1.0
    n_noise = len(spectrum)
    while True:
        ratio, edge = _bulk_ratio(spectrum[:n_noise])
        below_edge = max(int(np.searchsorted(spectrum, edge, "right")), len(spectrum) // 2)
        if below_edge >= n_noise:
            break
        n_noise = below_edge
    n_signal = len(spectrum) - n_noise
    samples, columns = len(rows) - 1 - n_signal, n_columns - n_signal
    # In a narrow table, the squared spread is columns / samples from sampling, plus N / ν − 1.
    redundancy = ratio * columns / samples - 1 if columns >= samples else ratio - columns / samples
    # Holes weaken each correlation between columns, and the redundancy is a sum of their squares.
    observed = 1 - n_holes / (n_columns * len(rows))
    return float(1 / (1 + max(redundancy, 0) / observed**2))
