"""The compiled update of a block's maps. Every loop over voxels is written to vectorise."""

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.compute.kernels import compiled, inlined

MAX_GAUSSIANS = 10
PRODUCT_RUN = 256
"""So many normalisers, each at most MAX_GAUSSIANS, multiply without overflow in float64."""

ZERO, HALF, ONE = np.float32(0), np.float32(0.5), np.float32(1)
LOG2_E, LOG_2 = np.float32(np.log2(np.e)), np.float32(np.log(2))
LOWEST_EXPONENT = np.float32(-40)
"""Below this a responsibility is negligible, and its products would be slow subnormals."""
C2, C3, C4, C5, C6 = (np.float32(1 / factorial) for factorial in (2, 6, 24, 120, 720))


@inlined
def exp_negative(x: np.float32) -> np.float32:
    """exp(x) for LOWEST_EXPONENT ≤ x ≤ 0. A call to libm would keep the loop scalar."""
    power = np.floor(x * LOG2_E + HALF)
    r = x - power * LOG_2
    series = ONE + r * (ONE + r * (C2 + r * (C3 + r * (C4 + r * (C5 + r * C6)))))
    two_to_power = np.int32((np.int32(power) + 127) << 23).view(np.float32)
    return np.float32(series * two_to_power)


@inlined
def _subtract_others(estimate: Array, maps: Array, coupling: Array) -> None:
    """Four maps at a time, to load and store the estimate less often."""
    whole = len(maps) - len(maps) % 4
    for j in range(0, whole, 4):
        a, b, c, d = coupling[j], coupling[j + 1], coupling[j + 2], coupling[j + 3]
        first, second, third, fourth = maps[j], maps[j + 1], maps[j + 2], maps[j + 3]
        for n in range(len(estimate)):
            estimate[n] -= a * first[n] + b * second[n] + c * third[n] + d * fourth[n]
    for j in range(whole, len(maps)):
        a, first = coupling[j], maps[j]
        for n in range(len(estimate)):
            estimate[n] -= a * first[n]


@inlined
def _weigh(estimate: Array, gaussians: Array, odds: Array, peak: Array, total: Array) -> None:
    """Fill `odds` with each Gaussian's odds against the likeliest, and `total` with their sum."""
    peak[:] = -3e38
    total[:] = 0
    for m in range(len(gaussians)):
        mean, curvature, offset, row = gaussians[m, 0], gaussians[m, 1], gaussians[m, 2], odds[m]
        for n in range(len(estimate)):
            error = estimate[n] - mean
            row[n] = offset - curvature * error * error
            # Adding this zero keeps LLVM from a masked store, which is very slow on AMD's Zen 3.
            peak[n] = max(peak[n], row[n]) + total[n]


@inlined
def _exponentiate(row: Array, peak: Array, total: Array, weighted_log: Array) -> None:
    for n in range(len(row)):
        exponent = max(row[n] - peak[n], LOWEST_EXPONENT)
        odds = exp_negative(exponent)
        row[n] = odds
        total[n] += odds
        weighted_log[n] += odds * exponent


@inlined
def _normalise(total: Array, weighted_log: Array) -> float:
    """Invert `total` in place, and return the labels' entropy."""
    entropy = 0.0
    for start in range(0, len(total), PRODUCT_RUN):
        run = total[start : start + PRODUCT_RUN]
        product = 1.0
        for n in range(len(run)):
            product *= run[n]
        entropy += np.log(product)
    mean_log = ZERO
    for n in range(len(total)):
        total[n] = ONE / total[n]
        mean_log += weighted_log[n] * total[n]
    return entropy - float(mean_log)


@inlined
def _accumulate(
    estimate: Array, gaussian: Array, odds: Array, inverse: Array, result: Array, sums: Array
) -> None:
    mean, gain = gaussian[0], gaussian[3]
    count = first = second = ZERO
    for n in range(len(estimate)):
        responsibility = odds[n] * inverse[n]
        error = estimate[n] - mean
        result[n] += responsibility * (mean + gain * error)
        count += responsibility
        first += responsibility * error
        second += responsibility * error * error
    sums[0], sums[1], sums[2] = count, first, second


@compiled
def sweep_maps(
    estimates: Array, maps: Array, coupling: Array, gaussians: Array
) -> tuple[Array, Array]:
    """Update each map in turn, given the others (eqs. D.17 to D.21).

    Parameters
    ----------
    estimates : (components, voxels) float32 array
        The data's projection on each component, over the likelihood's precision. The other
        components' parts are subtracted in place, which leaves each map's unshrunk estimate.
    maps : (components, voxels) float32 array
        ⟨X⟩, updated in place.
    coupling : (components, components) float32 array
        How much of map j shows in estimate i; zero on the diagonal.
    gaussians : (components, gaussians, 4) float32 array
        Mean, curvature, offset and gain. With error = estimate − mean, a label's log odds are
        offset − curvature × error², and given the label ⟨X⟩ is mean + gain × error.

    Returns
    -------
    sums : (components, gaussians, 3) array
        Over voxels: the responsibility, times 1, the error and the squared error.
    entropy : (components,) array
        Of the labels.
    """
    n_components, n_gaussians, _ = gaussians.shape
    sums = np.empty((n_components, n_gaussians, 3))
    entropy = np.empty(n_components)
    odds = np.empty((n_gaussians, maps.shape[1]), dtype=np.float32)
    scratch = np.empty((3, maps.shape[1]), dtype=np.float32)
    peak, total, weighted_log = scratch[0], scratch[1], scratch[2]
    for i in range(n_components):
        estimate = estimates[i]
        _subtract_others(estimate, maps, coupling[i])
        _weigh(estimate, gaussians[i], odds, peak, total)
        weighted_log[:] = 0
        for m in range(n_gaussians):
            _exponentiate(odds[m], peak, total, weighted_log)
        entropy[i] = _normalise(total, weighted_log)
        maps[i] = 0
        for m in range(n_gaussians):
            _accumulate(estimate, gaussians[i, m], odds[m], total, maps[i], sums[i, m])
    return sums, entropy


@compiled
def extrapolate_maps(current: Array, previous: Array, momentum: np.float32) -> None:
    """Overwrite `previous` with `current`, carried on along its latest step."""
    for i in range(len(current)):
        now, before = current[i], previous[i]
        for n in range(len(now)):
            before[n] = now[n] + momentum * (now[n] - before[n])
