"""The band that a low-pass filter has left of a run, and the spectrum of the noise within it.

Frequencies are counted in the discrete cosines of the run's grid.
"""

import numpy as np
from scipy.fft import idct
from scipy.linalg import cho_factor, cho_solve
from scipy.ndimage import median_filter

from fusion_app.compute.arrays import Array
from fusion_app.stats.components import remove_span
from fusion_app.stats.time_axis import TimeAxis

MIN_COSINES = 16
BULK_OF_POWER = 0.9
# Unfiltered noise falls by 6 dB an octave at most, which leaves 16% at 2.5 times the frequency.
STOP_FACTOR, STOP_POWER = 2.5, 0.02
# Relative to the pass band. Lower down, what leaks from the run's ends outweighs the noise.
FLOOR = 1e-3
MEDIAN_WIDTH = 7
FIT_STEPS = 6


def cosines(length: int) -> Array:
    """The orthonormal (length, length) cosines, as columns from the slowest."""
    return np.asarray(idct(np.eye(length), axis=0, norm="ortho"))


def _running_median(values: Array) -> Array:
    """It ignores the peak of a periodic signal, and keeps the edge of a sharp filter."""
    return np.asarray(median_filter(values, MEDIAN_WIDTH, mode="nearest"))


def _added_power(covariance: Array, axis: TimeAxis) -> Array:
    """The variance of what each cosine adds to the slower ones and to what was regressed out.

    Gaps and confounds would carry power from the pass band into a plain periodogram's stop band.
    """
    waves, known = cosines(axis.length)[axis.ticks], axis.removed
    numbers = np.flatnonzero(np.linalg.norm(remove_span(known, waves), axis=0) > 1e-4)
    numbers = numbers[: len(known) - known.shape[1]]
    added = np.linalg.qr(np.hstack([known, waves[:, numbers]]))[0][:, known.shape[1] :].T
    power = _running_median(np.einsum("kt,kt->k", added @ covariance, added))
    return np.asarray(np.interp(np.arange(axis.length), numbers, np.maximum(power, 0)))


def band_level(spectrum: Array) -> float:
    """The power that is typical of the pass band: half of all power lies at or above it."""
    descending = np.sort(spectrum)[::-1]
    return float(descending[np.searchsorted(np.cumsum(descending), descending.sum() / 2)])


def low_passed_spectrum(covariance: Array, axis: TimeAxis) -> Array | None:
    """A first (length,) spectrum, if it falls faster than unfiltered noise can."""
    if len(axis.ticks) - axis.removed.shape[1] < MIN_COSINES:
        return None
    power = _added_power(covariance, axis)
    edge = int(np.searchsorted(np.cumsum(power), BULK_OF_POWER * power.sum()))
    stopped = power[min(int(STOP_FACTOR * (edge + 1)), axis.length - 1)]
    if not stopped < STOP_POWER * power[edge // 2 : edge + 1].mean():
        return None
    # A few strong, slow signals give such a spectrum too, but do not fill the band's dimensions.
    filling = np.linalg.eigvalsh(covariance)[-max(edge // 3, MIN_COSINES // 2)]
    if filling < 10 * stopped:
        return None
    return np.asarray(np.maximum(power / band_level(power), FLOOR))


def fit_spectrum(covariance: Array, axis: TimeAxis, seen: Array, start: Array) -> Array:
    """Improve a spectrum by restricted maximum likelihood, kept smooth by a running median.

    Parameters
    ----------
    covariance : (rows, rows) array
    seen : (rows, k) array
        Orthonormal directions that hold noise alone.
    start : (length,) array
    """
    waves = seen.T @ cosines(axis.length)[axis.ticks]
    observed, spectrum, numbers = seen.T @ covariance @ seen, start, np.arange(axis.length)
    for _ in range(FIT_STEPS):
        weighted = cho_solve(cho_factor((waves * spectrum) @ waves.T), waves)
        expected = np.einsum("kj,kj->j", waves, weighted)
        actual = np.einsum("kj,kj->j", observed @ weighted, weighted)
        # The share of each cosine that is seen. Neighbours stand in for those that are hidden.
        known = expected * spectrum > 0.2
        if known.sum() < MEDIAN_WIDTH:
            break
        fitted = _running_median(spectrum[known] * actual[known] / expected[known])
        fitted = np.maximum(fitted / band_level(fitted), FLOOR)
        spectrum = np.exp(np.interp(numbers, numbers[known], np.log(fitted)))
        beyond = numbers > numbers[known][-1]
        spectrum[beyond] = np.minimum(spectrum[beyond], start[beyond])
    return spectrum
