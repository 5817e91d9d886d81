"""The compiled sweep of the factorised E-step. Its loops run over voxels, so as to vectorise."""

from math import factorial

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.compute.kernels import compiled, inlined

MAX_SWEEPS = 50
# The squared change, in units of the noise, below which a source's factor is left alone.
SWEEP_TOLERANCE = 1e-6
# A tile is swept until its slowest voxel settles, so it is no wider than the vectors need.
_TILE = 64
_LOWEST_EXPONENT = -30.0
_SERIES = tuple(1 / factorial(power) for power in range(12, -1, -1))


@inlined
def _odds(exponent: float) -> float:
    """exp of a negative number to double precision. A call to libm would keep the loop scalar."""
    power = np.floor(max(exponent, _LOWEST_EXPONENT) / np.log(2.0) + 0.5)
    rest, series = exponent - power * np.log(2.0), 0.0
    for coefficient in _SERIES:
        series = series * rest + coefficient
    two_to_power = np.int32((np.int32(power) + 127) << 23).view(np.float32)
    return float(series * two_to_power) if exponent > _LOWEST_EXPONENT else 0.0


@compiled
def sweep_voxels(
    precision: Array,
    mixtures: tuple[Array, Array, Array],
    pull: Array,
    offsets: Array,
    cavities: Array,
    responsibilities: Array,
) -> float:
    """Update each voxel's factors in turn until they settle, and sum their log normalisers.

    A source's cavity is its estimate once the other sources' offsets are accounted for.
    """
    log_heights, means, inverse_spreads = mixtures
    size, n_classes = means.shape
    pulls, own, cavity = np.zeros((size, _TILE)), np.zeros((size, _TILE)), np.zeros((size, _TILE))
    peaks, totals = np.empty((size, _TILE)), np.empty((size, _TILE))
    odds, steps = np.empty((size, n_classes, _TILE)), np.empty(_TILE)
    log_normaliser = 0.0
    for start in range(0, len(pull), _TILE):
        width = min(_TILE, len(pull) - start)
        for at in range(width):
            for source in range(size):
                pulls[source, at] = pull[start + at, source]
                own[source, at] = offsets[start + at, source]
        for sweep in range(MAX_SWEEPS):
            settled = True
            for source in range(size):
                variance, n_moved = 1 / precision[source, source], 0
                least = SWEEP_TOLERANCE * variance if sweep else 0.0
                for at in range(width):
                    steps[at] = own[source, at] + pulls[source, at] * variance
                    n_moved += (steps[at] - cavity[source, at]) ** 2 >= least
                if not n_moved:
                    continue
                settled = False
                for at in range(width):
                    # A voxel that has settled repeats its last update, whatever its tile does.
                    moves = (steps[at] - cavity[source, at]) ** 2 >= least
                    cavity[source, at] = steps[at] * moves + cavity[source, at] * (1.0 - moves)
                    peaks[source, at], totals[source, at], steps[at] = -1e300, 0.0, 0.0
                for j in range(n_classes):
                    mean, inverse = means[source, j], inverse_spreads[source, j]
                    height = log_heights[source, j]
                    for at in range(width):
                        term = height - (cavity[source, at] - mean) ** 2 * inverse / 2
                        odds[source, j, at] = term
                        # Adding this zero keeps LLVM from a masked store, slow on AMD's Zen 3.
                        peaks[source, at] = max(peaks[source, at], term) + steps[at]
                for j in range(n_classes):
                    mean, inverse = means[source, j], inverse_spreads[source, j]
                    for at in range(width):
                        term = _odds(odds[source, j, at] - peaks[source, at])
                        odds[source, j, at] = term
                        totals[source, at] += term
                        steps[at] += term * (cavity[source, at] - mean) * inverse
                for at in range(width):
                    offset = cavity[source, at] - steps[at] / totals[source, at] * variance
                    steps[at], own[source, at] = offset - own[source, at], offset
                for other in range(size):
                    coupling = precision[source, other]
                    for at in range(width):
                        pulls[other, at] -= coupling * steps[at]
            if settled:
                break
        for at in range(width):
            voxel, product = start + at, 1.0
            for source in range(size):
                pull[voxel, source], offsets[voxel, source] = pulls[source, at], own[source, at]
                cavities[voxel, source], inverse = cavity[source, at], 1 / totals[source, at]
                for j in range(n_classes):
                    responsibilities[voxel, source, j] = odds[source, j, at] * inverse
                log_normaliser += peaks[source, at]
                product *= totals[source, at]
            log_normaliser += np.log(product)
    return log_normaliser
