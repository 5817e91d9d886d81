"""The free energy F (appendix C), from sufficient statistics alone."""

import numpy as np
from scipy.special import digamma, gammaln

from fusion_app.compute.arrays import Array
from fusion_app.models.linked_ica.baseline import coefficient_precision
from fusion_app.models.linked_ica.courses import diagonals
from fusion_app.models.linked_ica.design import Design
from fusion_app.models.linked_ica.posterior import (
    NOISE_PRIOR,
    PRECISION_PRIOR,
    PROPORTION_PRIOR,
    RELEVANCE_PRIOR,
    Mixtures,
    Posterior,
    Statistics,
    active_parts,
    noise_precision,
    noise_shape,
    relevance_shape,
)
from fusion_app.models.linked_ica.sweep import label_log_prior
from fusion_app.models.linked_ica.updates import expected_residuals, scatter, with_unit_diagonal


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


def _gamma_divergence(shape: Array, rate: Array, prior: tuple[float, float | Array]) -> Array:
    prior_shape, prior_rate = prior
    return np.asarray(
        (shape - prior_shape) * digamma(shape)
        - gammaln(shape)
        + gammaln(prior_shape)
        + prior_shape * np.log(rate / prior_rate)
        + shape * (prior_rate / rate - 1)
    )


def _log_likelihood(design: Design, posterior: Posterior, residuals: Array) -> float:
    """Eq. C.4 less KL(λ), whose digammas cancel. Each voxel's baseline is integrated out."""
    noise = noise_precision(design, posterior)
    shape, rate = noise_shape(design), posterior.noise_rate
    prior_shape, prior_rate = NOISE_PRIOR
    by_level = gammaln(shape) - shape * (np.log(rate) + prior_rate / rate - 1)
    by_level += prior_shape * np.log(prior_rate) - gammaln(prior_shape)
    baseline = coefficient_precision(design.regressors.columns, design.unseen, noise)
    by_voxel = np.linalg.slogdet(baseline)[1] + design.n_removed * np.log(noise.sum(axis=1))
    n_free = design.level_dof.sum() - design.dof @ design.n_lost
    misfit = np.vdot(noise, residuals) + design.dof @ by_voxel + n_free * np.log(2 * np.pi)
    return float(by_level.sum() - misfit / 2)


def _course_divergence(posterior: Posterior) -> float:
    covariance, courses = posterior.course_covariance, posterior.courses
    squares = np.vdot(courses, courses) + covariance.totals.sum()
    return float(squares - courses.size - covariance.log_volume) / 2


def _weight_divergence(design: Design, posterior: Posterior) -> float:
    """Of W and of ω."""
    shape, rate, active = relevance_shape(design), posterior.relevance_rate, posterior.active
    index = design.relevance.index
    squares = posterior.weights**2 + diagonals(posterior.weight_covariance)
    by_weight = (shape / rate)[index] * squares - (digamma(shape) - np.log(rate))[index] - 1
    log_volume = np.linalg.slogdet(with_unit_diagonal(posterior.weight_covariance, active))[1]
    relevance = _gamma_divergence(shape, rate, RELEVANCE_PRIOR)[design.relevance.pool(active) > 0]
    return float((by_weight[active].sum() - log_volume.sum()) / 2 + relevance.sum())


def map_divergence(mixtures: Mixtures, statistics: Statistics) -> Array:
    """(ν/N) (KL(X) + KL(q)) for each (mixture set, component)."""
    log_prior = statistics.count * label_log_prior(mixtures)
    log_prior -= mixtures.precision * scatter(statistics, mixtures.mean) / 2
    return np.asarray(-log_prior.sum(axis=2) - statistics.entropy)


def mixture_divergence(mixtures: Mixtures) -> Array:
    """KL(μ) + KL(β) + KL(π) for each (mixture set, component)."""
    relative = mixtures.mean_variance / mixtures.mean_prior_variance
    means = (mixtures.mean**2 / mixtures.mean_prior_variance + relative - 1 - np.log(relative)) / 2
    precisions = _gamma_divergence(
        mixtures.precision_shape,
        mixtures.precision_rate,
        (PRECISION_PRIOR[0], mixtures.precision_prior_rate),
    )
    concentration = mixtures.concentration
    total = concentration.sum(axis=2)
    proportions = (
        (concentration - PROPORTION_PRIOR) * (digamma(concentration) - digamma(total)[:, :, None])
        - gammaln(concentration)
        + gammaln(PROPORTION_PRIOR)
    )
    normaliser = gammaln(total) - gammaln(PROPORTION_PRIOR * concentration.shape[2])
    return np.asarray(np.sum(means + precisions + proportions, axis=2) + normaliser)
