"""The peaks of a map."""

import numpy as np
import scipy

from fusion_app.compute.arrays import Array

N_CANDIDATES = 3000


def find_peaks(
    values: Array, positions: Array, threshold: float, reach: float, count: int, apart: float = 12.0
) -> list[int]:
    """The indices of up to `count` local maxima of |values|, the largest first.

    Parameters
    ----------
    positions : (voxels, 3) array
        In mm.
    reach : float
        Voxels within this many mm are neighbours.
    apart : float
        A peak within this many mm of a larger one is passed over.
    """
    sizes = np.abs(values)
    above = np.flatnonzero(sizes > threshold)
    candidates = above[np.argsort(-sizes[above], kind="stable")[:N_CANDIDATES]]
    pairs = scipy.spatial.KDTree(positions[candidates]).query_pairs(reach, output_type="ndarray")
    peaks: list[int] = []
    for index in np.delete(candidates, pairs.max(axis=1)):
        if len(peaks) == count:
            break
        if np.all(np.linalg.norm(positions[peaks] - positions[index], axis=1) >= apart):
            peaks.append(int(index))
    return peaks
