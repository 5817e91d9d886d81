"""The free energy F (appendix C), from sufficient statistics alone."""

import numpy as np
from scipy.special import digamma, gammaln

from fusion_app.compute.arrays import Array, Mask
from fusion_app.compute.kernels import compiled
from fusion_app.compute.matrices import factorise
from fusion_app.compute.records import completing
from fusion_app.models.linked_ica.baseline import coefficient_volumes
from fusion_app.models.linked_ica.design import Design
from fusion_app.models.linked_ica.mixtures import (
    gamma_divergence,
    map_divergence,
    mixture_divergence,
)
from fusion_app.models.linked_ica.posterior import (
    NOISE_PRIOR,
    RELEVANCE_PRIOR,
    Posterior,
    Statistics,
    active_parts,
    noise_precision,
    noise_shape,
    relevance_shape,
)
from fusion_app.models.linked_ica.updates import active_part, expected_residuals


@completing
def free_energy(
    design: Design, posterior: Posterior, statistics: Statistics, residuals: Array | None = None
) -> float:
    """Eq. C.2. Eliminated parts have left the model."""
    if residuals is None:
        residuals = expected_residuals(design, posterior, statistics)
    parts = map_divergence(posterior.mixtures, statistics) + mixture_divergence(posterior.mixtures)
    return float(
        _log_likelihood(design, posterior, residuals)
        + design.guides.log_likelihood(posterior.courses, posterior.course_covariance.totals)
        - _weight_divergence(design, posterior)
        - _course_divergence(posterior)
        - parts[active_parts(design, posterior)].sum()
    )


def _log_likelihood(design: Design, posterior: Posterior, residuals: Array) -> float:
    """Eq. C.4 less KL(λ), whose digammas cancel. Each voxel's baseline is integrated out."""
    noise = noise_precision(design, posterior)
    shape, rate = noise_shape(design), posterior.noise_rate
    prior_shape, prior_rate = NOISE_PRIOR
    by_level = gammaln(shape) - shape * (np.log(rate) + prior_rate / rate - 1)
    by_level += prior_shape * np.log(prior_rate) - gammaln(prior_shape)
    volumes = coefficient_volumes(design.regressors.columns, design.unseen, noise)
    by_voxel = volumes + design.n_removed * np.log(noise.sum(axis=1))
    n_free = design.level_dof.sum() - design.dof @ design.n_lost
    misfit = np.vdot(noise, residuals) + design.dof @ by_voxel + n_free * np.log(2 * np.pi)
    return float(by_level.sum() - misfit / 2)


def _course_divergence(posterior: Posterior) -> float:
    covariance, courses = posterior.course_covariance, posterior.courses
    squares = np.vdot(courses, courses) + covariance.totals.sum()
    return float(squares - courses.size - covariance.log_volume) / 2


def _weight_divergence(design: Design, posterior: Posterior) -> float:
    """Of W and of ω."""
    shape, covariance = relevance_shape(design)[:, 0], posterior.weight_covariance
    priors = (design.relevance.index, shape, digamma(shape), posterior.relevance_rate)
    return _weight_terms(posterior.weights, covariance, posterior.active, *priors)


@compiled
def _weight_terms(
    weights: Array,
    covariance: Array,
    active: Mask,
    priors: Array,
    shape: Array,
    digammas: Array,
    rate: Array,
) -> float:
    """Each ω counts once, if a weight still uses it."""
    nats, is_counted = 0.0, np.zeros(rate.shape, np.bool_)
    for t in range(len(active)):
        part, places = active_part(covariance[t], active[t])
        nats -= factorise(part) / 2
        for i in places:
            k, squares = priors[t], weights[t, i] ** 2 + covariance[t, i, i]
            log_relevance = digammas[k] - np.log(rate[k, i])
            nats += (shape[k] / rate[k, i] * squares - log_relevance - 1) / 2
            if not is_counted[k, i]:
                is_counted[k, i] = True
                nats += gamma_divergence(shape[k], rate[k, i], digammas[k], *RELEVANCE_PRIOR)
    return nats
