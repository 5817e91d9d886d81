"""Which parts of which components the data no longer support."""

from functools import partial

import numpy as np

from fusion_app.compute.arrays import Array, Mask
from fusion_app.compute.records import completing
from fusion_app.models.linked_ica.covariance import diagonals
from fusion_app.models.linked_ica.design import Design
from fusion_app.models.linked_ica.mixtures import map_divergence, mixture_divergence
from fusion_app.models.linked_ica.posterior import (
    Posterior,
    Statistics,
    noise_precision,
    pool_parts,
    weighted_moments,
)
from fusion_app.models.linked_ica.updates import agreements, course_information

CLEAR_GAIN = 10.0
"""In nats. It is less than an ARD prior costs, so removing what gains less raises F."""
COLLAPSED = 0.01
"""Of the prior's precision."""


def precision_contributions(information: Array, noise: Array) -> Array:
    """Eq. E.1 as (modalities, components), averaged over participants."""
    return np.asarray(diagonals(information) * noise.mean(axis=1, keepdims=True))


@completing
def surviving_weights(
    design: Design,
    posterior: Posterior,
    statistics: Statistics,
    *,
    mature: bool,
    vouched: bool = False,
) -> Mask:
    """The weights to keep, in the shape of `posterior.active`.

    The paper eliminates what contributes less precision than the prior. In a large cohort a real
    part can contribute that little, so a part with a clear gain stays. A map that gains nothing
    goes at once, since its contribution would take hundreds of iterations to decay.

    Once the components are `mature`, one goes too if it gains less than its course and one map's
    priors cost. ARD alone never removes a component that has latched on to smooth noise, or to that
    of a few voxels. A real source that goes so can come back by the test of the residual.

    The free energy underrates weak components. So if a test or an ensemble has `vouched` for them,
    each keeps its best weight, unless that has collapsed. A guide's component always does.
    """
    noise = noise_precision(design, posterior)
    information = course_information(design, posterior, statistics)
    overlap = information * weighted_moments(design, posterior, statistics.baseline, noise)
    fit = agreements(design, posterior, statistics, noise) * posterior.weights[design.weights.index]
    # What the log likelihood would lose without each weight, were all else to stay.
    gain = design.weights.pool(fit - overlap.sum(axis=2) + diagonals(overlap) / 2)
    contribution = design.weights.pool(precision_contributions(information, noise))

    ties = design.relevance
    weak_weight = ((ties.pool(contribution) < 1) & (ties.pool(gain) < CLEAR_GAIN))[ties.index]
    by_part = partial(pool_parts, design, posterior)
    map_gain = by_part(gain) - map_divergence(posterior.mixtures, statistics)
    weak_map = map_gain < np.where(by_part(contribution) < 1, CLEAR_GAIN, 0)
    guided = np.arange(len(posterior.labels)) < len(design.guides)
    if vouched or design.guides:
        best = (gain == gain.max(axis=0)) & (guided | (vouched & (contribution > COLLAPSED)))
        weak_weight &= ties.pool(best)[ties.index] == 0
        weak_map &= by_part(best) == 0
    owners = posterior.owners[design.weight_modalities]
    active = posterior.active & ~weak_weight & ~np.take_along_axis(weak_map, owners, axis=0)
    if mature and not vouched:
        upkeep = np.max(mixture_divergence(posterior.mixtures) * ~weak_map, axis=0) + CLEAR_GAIN
        pays = np.sum(map_gain * ~weak_map, axis=0) > _course_costs(posterior) + upkeep
        active &= pays | guided
    return np.asarray(active)


def _course_costs(posterior: Posterior) -> Array:
    """Each course's own KL divergence, which is the least that its removal saves."""
    variance = posterior.course_covariance.diagonals
    return np.asarray(np.sum(posterior.courses**2 + variance - 1 - np.log(variance), axis=0) / 2)
