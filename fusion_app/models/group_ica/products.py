"""Products of a run with a few courses or maps, in double precision.

BLAS would need a converted copy of each block, which takes as long as the product itself.
"""

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.compute.kernels import compiled, inlined

# Rows are read in stretches this long, so that the processor fetches them ahead of their use.
STRETCH = 2048
# So many rows by two courses or maps fill the registers.
_ROWS = 5


def readable(run: Array) -> Array:
    """The run as the kernels take it, copied only if it is in another layout or type."""
    view = np.ascontiguousarray(run, np.float32 if run.dtype == np.float32 else np.float64).view()
    view.flags.writeable = False  # One compiled version then serves memory maps too.
    return view


@inlined
def _rows(run: Array, time: int, start: int, stop: int) -> tuple[Array, ...]:
    """The next `_ROWS` rows. The last is repeated beyond the run's end."""
    end = len(run) - 1
    return (
        run[time, start:stop],
        run[min(time + 1, end), start:stop],
        run[min(time + 2, end), start:stop],
        run[min(time + 3, end), start:stop],
        run[min(time + 4, end), start:stop],
    )


@compiled
def add_scores(run: Array, readers: Array, scores: Array) -> None:
    """Add `readers @ run` to the (k, voxels) `scores`."""
    padded, spare = np.zeros((len(readers) + 1, len(run) + _ROWS)), np.zeros(STRETCH)
    for k in range(len(readers)):
        for time in range(len(run)):
            padded[k, time] = readers[k, time]
    for start in range(0, run.shape[1], STRETCH):
        stop = min(start + STRETCH, run.shape[1])
        for time in range(0, len(run), _ROWS):
            a, b, c, d, e = _rows(run, time, start, stop)
            for k in range(0, len(readers), 2):
                p0, p1, p2, p3, p4 = padded[k, time : time + _ROWS]
                q0, q1, q2, q3, q4 = padded[k + 1, time : time + _ROWS]
                first = scores[k, start:stop]
                second = scores[k + 1, start:stop] if k + 1 < len(readers) else spare
                for at in range(stop - start):
                    x0, x1, x2, x3, x4 = a[at], b[at], c[at], d[at], e[at]
                    first[at] += p0 * x0 + p1 * x1 + p2 * x2 + p3 * x3 + p4 * x4
                    second[at] += q0 * x0 + q1 * x1 + q2 * x2 + q3 * x3 + q4 * x4


@compiled
def cross_product(run: Array, maps: Array) -> Array:
    """`run @ maps.T`, for (k, voxels) `maps`."""
    product = np.zeros((len(run) + _ROWS, len(maps) + 1))
    for start in range(0, run.shape[1], STRETCH):
        stop = min(start + STRETCH, run.shape[1])
        for time in range(0, len(run), _ROWS):
            a, b, c, d, e = _rows(run, time, start, stop)
            for k in range(0, len(maps), 2):
                first, second = maps[k, start:stop], maps[min(k + 1, len(maps) - 1), start:stop]
                p0 = p1 = p2 = p3 = p4 = q0 = q1 = q2 = q3 = q4 = 0.0
                for at in range(stop - start):
                    x, y = first[at], second[at]
                    p0, p1, p2 = p0 + x * a[at], p1 + x * b[at], p2 + x * c[at]
                    p3, p4 = p3 + x * d[at], p4 + x * e[at]
                    q0, q1, q2 = q0 + y * a[at], q1 + y * b[at], q2 + y * c[at]
                    q3, q4 = q3 + y * d[at], q4 + y * e[at]
                sums = ((p0, q0), (p1, q1), (p2, q2), (p3, q3), (p4, q4))
                for row, (one, other) in enumerate(sums):
                    product[time + row, k] += one
                    product[time + row, k + 1] += other
    return product[: len(run), : len(maps)].copy()


@compiled
def voxel_variances(run: Array) -> Array:
    """Over time. Deviations are from the first row, so that a constant gets exactly zero."""
    sums, squares, origin = np.zeros(run.shape[1]), np.zeros(run.shape[1]), run[0]
    for time in range(1, len(run)):
        row = run[time]
        for voxel in range(len(row)):
            deviation = np.float64(row[voxel]) - np.float64(origin[voxel])
            sums[voxel] += deviation
            squares[voxel] += deviation * deviation
    for voxel in range(len(sums)):
        squares[voxel] = squares[voxel] / len(run) - (sums[voxel] / len(run)) ** 2
    return squares


@compiled
def centred_block(run: Array, start: int, weights: Array, total: Array) -> Array:
    """The voxels from `start`, weighted and demeaned. Adds the rows' sums to `total`."""
    block, mean = np.empty((len(run), len(weights))), np.zeros(len(weights))
    for time in range(len(run)):
        source, target = run[time, start : start + len(weights)], block[time]
        for voxel in range(len(weights)):
            target[voxel] = source[voxel] * weights[voxel]
            mean[voxel] += target[voxel]
    mean /= len(run)
    for time in range(len(run)):
        target, added = block[time], 0.0
        for voxel in range(len(weights)):
            target[voxel] -= mean[voxel]
            added += target[voxel]
        total[time] += added
    return block
