"""Noise that is not stationary: spikes, and what a filter's padding leaves at a run's ends.

Both are told from signal by their place in time. A source runs through the whole run, so the
other volumes predict its part in any one of them. Only what they cannot predict counts here.

The functions take a pooled (rows, rows) covariance, the `readers` and `courses` of the
stationary noise's `RunNoise.whitening`, and as columns of `impulses` what a spike in each row looks
like.
"""

from collections.abc import Iterable

import numpy as np
from scipy.stats import median_abs_deviation

from fusion_app.compute.arrays import Array

MIN_RANK = 16
SPIKE_RATIO, SPIKE_DEVIATIONS = 1.4, 5.0
UNPREDICTED_SHARE = 0.25
MOST_SPIKES = 0.25
EDGE_SHARE, MAX_EDGE_ROWS = 0.2, 60
EDGE_RATIO = 1.25
GAP_ROWS = 3


def _whitened(covariance: Array, readers: Array, impulses: Array) -> tuple[Array, Array, Array]:
    """In whitened coordinates with noise of about 1: the covariance, its precision, the impulses.

    A ridge as large as the noise keeps the precision steady where there are few samples, so the
    variance that cannot be predicted along a unit vector e is 1 / eᵀPe − 1.
    """
    whiten = readers.T
    eigenvalues, axes = np.linalg.eigh(whiten @ covariance @ whiten.T)
    eigenvalues = np.maximum(eigenvalues, 0)
    eigenvalues /= eigenvalues[: len(eigenvalues) * 3 // 4].mean()
    return (axes * eigenvalues) @ axes.T, (axes / (eigenvalues + 1)) @ axes.T, whiten @ impulses


def spikes(covariance: Array, readers: Array, impulses: Array) -> Array:
    """The rows, ascending, that hold far more unpredictable variance than is usual."""
    white, precision, directions = _whitened(covariance, readers, impulses)
    pulls, sizes = precision @ directions, np.einsum("kt,kt->t", directions, directions)
    smallest, limit, usual = 0.2 * np.median(sizes), np.inf, 1.0
    totals = np.einsum("kt,kt->t", directions, white @ directions) / np.maximum(sizes, smallest)
    found: list[int] = []
    while len(found) < MOST_SPIKES * len(white):
        sizes = np.einsum("kt,kt->t", directions, directions)
        rows = np.flatnonzero(sizes > smallest)
        own = np.maximum(sizes[rows] / np.einsum("kt,kt->t", directions, pulls)[rows] - 1, 0.1)
        if not found:
            spread, usual = median_abs_deviation(np.log(own), scale="normal"), np.median(own)
            limit = usual * max(SPIKE_RATIO, np.exp(SPIKE_DEVIATIONS * spread))
        # A source of a few brief events is predicted only in part, but for the most part.
        own *= own - usual > UNPREDICTED_SHARE * (totals[rows] - np.median(totals))
        if own.max(initial=0.0) < limit:
            break
        found.append(row := int(rows[np.argmax(own)]))
        # Neighbours share a spike's direction, and are judged on what is left of theirs.
        unit, pull = directions[:, row] / np.sqrt(sizes[row]), pulls[:, row] / np.sqrt(sizes[row])
        directions = directions - np.outer(unit, unit @ directions)
        pulls = pulls - np.outer(pull, unit @ pulls / (unit @ pull))
    return np.sort(np.array(found, dtype=np.intp))


def edge_transients(
    covariance: Array,
    readers: Array,
    courses: Array,
    impulses: Array,
    n_samples: float,
    resumptions: Iterable[int] = (),
) -> Array:
    """The (rows, k) directions near either end whose variance is not that of the noise.

    Also around the rows that follow a gap, where a pipeline interpolated before it filtered.
    """
    _, precision, directions = _whitened(covariance, readers, impulses)
    usual = len(precision) / np.trace(precision) - 1
    width = int(min(EDGE_SHARE * len(readers), MAX_EDGE_ROWS))
    found = []
    gaps = (directions[:, max(row - GAP_ROWS, 0) : row + GAP_ROWS] for row in resumptions)
    for end in (directions[:, :width], directions[:, -width:], *gaps):
        vectors, sizes, _ = np.linalg.svd(end, full_matrices=False)
        near = vectors[:, sizes > 0.1 * sizes[0]]
        precisions, turns = np.linalg.eigh(near.T @ precision @ near)
        ratios = np.maximum(1 / precisions - 1, 1e-9) / usual
        by_chance = (1 + np.sqrt(near.shape[1] / n_samples)) ** 2
        found.append(near @ turns[:, np.abs(np.log(ratios)) > np.log(EDGE_RATIO * by_chance)])
    return np.asarray(courses @ np.hstack(found))
