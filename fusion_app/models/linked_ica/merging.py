"""Merge the Gaussians that a map does not need. Left alone, each takes hundreds of steps to die."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.models.linked_ica.covariance import diagonals
from fusion_app.models.linked_ica.design import Design
from fusion_app.models.linked_ica.mixtures import Mixtures, update_mixtures
from fusion_app.models.linked_ica.posterior import Posterior, Statistics, weight_moments
from fusion_app.models.linked_ica.slots import pool_by_owner

AFFORDABLE = 8.0
"""In nats of likelihood. A Gaussian's priors cost over twice as much."""
ALIVE = 0.5


def merged(design: Design, posterior: Posterior, statistics: Statistics) -> Mixtures | None:
    """With the most alike pair of each map as one, where that raises F. None if it does nowhere."""
    precision = diagonals(weight_moments(design, posterior)) * diagonals(statistics.moments)
    precision = pool_by_owner(precision, posterior.owners, len(design.mixtures.sizes))
    n_maps = design.mixtures.pool(1 / design.stored_maps.sizes[design.stored_maps.index])
    blur = n_maps[:, None] / np.maximum(precision, 1e-10)
    sums = np.array([statistics.count, statistics.first, statistics.second])
    pairs = np.array(list(combinations(range(sums.shape[3]), 2)))
    losses = np.array([_loss(sums[..., pair], blur) for pair in pairs])
    sets, components = np.nonzero(losses.min(axis=0) < AFFORDABLE)
    if not len(sets):
        return None
    kept, dropped = pairs[losses.argmin(axis=0)[sets, components]].T
    sums[:, sets, components, kept] += sums[:, sets, components, dropped]
    sums[:, sets, components, dropped] = 0
    pooled = replace(statistics, count=sums[0], first=sums[1], second=sums[2])
    return update_mixtures(posterior.mixtures, pooled)


def _loss(sums: Array, blur: Array) -> Array:
    """What one Gaussian loses against two, as the data see them through noise of variance `blur`.

    This is Edgeworth's approximation from the skew and the kurtosis, which errs upwards.
    """
    count = np.maximum(sums[0], 1e-12)
    shares, means = count / count.sum(axis=2, keepdims=True), sums[1] / count
    variances = np.maximum(sums[2] / count - means**2, 0) + blur[:, :, None]
    offsets = means - np.sum(shares * means, axis=2, keepdims=True)
    second = np.vecdot(shares, offsets**2 + variances)
    third = np.vecdot(shares, offsets**3 + 3 * offsets * variances)
    fourth = np.vecdot(shares, offsets**4 + 6 * offsets**2 * variances + 3 * variances**2)
    loss = third**2 / second**3 / 12 + (fourth / second**2 - 3) ** 2 / 48
    return np.where(count.min(axis=2) > ALIVE, loss * count.sum(axis=2), np.inf)
