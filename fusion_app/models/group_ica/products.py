"""Products of a run with a few courses or maps, in double precision.

BLAS would need a converted copy of each block, which takes as long as the product itself.
"""

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.compute.kernels import compiled

# Four rows of so many voxels stay in the first cache, and each reading serves two courses or maps.
_ROWS, _VOXELS = 4, 320


def readable(run: Array) -> Array:
    """The run as the kernels take it, copied only if it is in another layout or type."""
    view = np.ascontiguousarray(run, np.float32 if run.dtype == np.float32 else np.float64).view()
    view.flags.writeable = False  # One compiled version then serves memory maps too.
    return view


@compiled
def _load(run: Array, time: int, start: int, rows: Array) -> int:
    """Convert a block into `rows`, with zeros after the run's end. Gives its width."""
    width = min(_VOXELS, run.shape[1] - start)
    for row in range(_ROWS):
        if time + row < len(run):
            source, target = run[time + row, start : start + width], rows[row]
            for voxel in range(width):
                target[voxel] = source[voxel]
        else:
            rows[row] = 0.0
    return int(width)


@compiled
def add_scores(run: Array, readers: Array, scores: Array) -> None:
    """Add `readers @ run` to the (k, voxels) `scores`."""
    rows, spare = np.empty((_ROWS, _VOXELS)), np.zeros(_VOXELS)
    padded = np.zeros((len(readers) + 1, len(run) + _ROWS))
    for k in range(len(readers)):
        for time in range(len(run)):
            padded[k, time] = readers[k, time]
    a, b, c, d = rows[0], rows[1], rows[2], rows[3]
    for start in range(0, run.shape[1], _VOXELS):
        for time in range(0, len(run), _ROWS):
            width = _load(run, time, start, rows)
            for k in range(0, len(readers), 2):
                p, q, r, s = padded[k, time : time + _ROWS]
                t, u, v, w = padded[k + 1, time : time + _ROWS]
                first = scores[k, start : start + width]
                second = scores[k + 1, start : start + width] if k + 1 < len(readers) else spare
                for at in range(width):
                    e, f, g, h = a[at], b[at], c[at], d[at]
                    first[at] += p * e + q * f + r * g + s * h
                    second[at] += t * e + u * f + v * g + w * h


@compiled
def cross_product(run: Array, maps: Array) -> Array:
    """`run @ maps.T`, for (k, voxels) `maps`."""
    rows, product = np.empty((_ROWS, _VOXELS)), np.zeros((len(run) + _ROWS, len(maps) + 1))
    a, b, c, d = rows[0], rows[1], rows[2], rows[3]
    for start in range(0, run.shape[1], _VOXELS):
        for time in range(0, len(run), _ROWS):
            width = _load(run, time, start, rows)
            for k in range(0, len(maps), 2):
                first = maps[k, start : start + width]
                second = maps[min(k + 1, len(maps) - 1), start : start + width]
                p = q = r = s = t = u = v = w = 0.0
                for at in range(width):
                    x, y = first[at], second[at]
                    p, q, r, s = p + x * a[at], q + x * b[at], r + x * c[at], s + x * d[at]
                    t, u, v, w = t + y * a[at], u + y * b[at], v + y * c[at], w + y * d[at]
                for row, (one, other) in enumerate(((p, t), (q, u), (r, v), (s, w))):
                    product[time + row, k] += one
                    product[time + row, k + 1] += other
    return product[: len(run), : len(maps)].copy()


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
