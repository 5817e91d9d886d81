"""The variational updates that need no voxels (appendix D)."""

from dataclasses import replace

import numpy as np

from fusion_app.compute.arrays import Array, Mask
from fusion_app.models.linked_ica.design import Design, Patterns
from fusion_app.models.linked_ica.posterior import (
    MEAN_PRIOR_VARIANCE,
    NOISE_PRIOR,
    PRECISION_PRIOR,
    PROPORTION_PRIOR,
    RELEVANCE_PRIOR,
    Mixtures,
    Posterior,
    Statistics,
    centred_courses,
    course_moments,
    diagonals,
    noise_precision,
    pool_noise,
    relevance_shape,
    weight_moments,
)

RESIDUAL_FLOOR = 1e-6
"""Of a scan's sum of squares; float32 products resolve no less."""


def update(design: Design, posterior: Posterior, statistics: Statistics) -> Posterior:
    """Update every factor but the maps'. No step lowers the free energy."""
    mixtures = update_stretch(update_mixtures(posterior.mixtures, statistics))
    posterior = replace(posterior, mixtures=mixtures)
    noise = noise_precision(design, posterior)
    posterior = update_weights(design, posterior, statistics, noise)
    posterior = update_courses(design, posterior, statistics, noise)
    posterior = update_relevance(design, standardise_courses(design, posterior))
    return update_noise(design, posterior, statistics, noise)


def scatter(statistics: Statistics, mean: Array) -> Array:
    """Σ q ⟨(X − mean)²⟩."""
    squares = statistics.second - 2 * statistics.first * mean + statistics.count * mean**2
    return np.asarray(np.maximum(squares, 0))


def update_mixtures(mixtures: Mixtures, statistics: Statistics) -> Mixtures:
    """Eqs. D.25 to D.34."""
    count, precision = statistics.count, mixtures.precision
    variance = 1 / (1 / mixtures.mean_prior_variance + precision * count)
    mean = variance * precision * statistics.first
    squares = scatter(statistics, mean) + count * variance
    return Mixtures(
        mean=mean,
        mean_variance=variance,
        precision_shape=PRECISION_PRIOR[0] + count / 2,
        precision_rate=mixtures.precision_prior_rate + squares / 2,
        concentration=PROPORTION_PRIOR + count,
        stretch=mixtures.stretch,
    )


def update_stretch(mixtures: Mixtures) -> Mixtures:
    """F depends on the stretch s as a log s − b s − c / s, whose peak solves a quadratic."""
    a = mixtures.mean.shape[2] * (0.5 - PRECISION_PRIOR[0])
    squares = mixtures.mean**2 + mixtures.mean_variance
    b = squares.sum(axis=2, keepdims=True) / (2 * MEAN_PRIOR_VARIANCE)
    c = PRECISION_PRIOR[1] * mixtures.precision.sum(axis=2, keepdims=True)
    return replace(mixtures, stretch=(a + np.sqrt(a**2 + 4 * b * c)) / (2 * b))


def with_unit_diagonal(matrices: Array, active: Mask) -> Array:
    """Replace the inactive rows and columns by the identity's, to invert the rest in a batch."""
    both = active[:, :, None] & active[:, None, :]
    return np.where(both, matrices, np.eye(active.shape[1]))


def update_weights(
    design: Design, posterior: Posterior, statistics: Statistics, noise: Array
) -> Posterior:
    """Eqs. D.37 to D.39."""
    centred = centred_courses(posterior, statistics.centring)
    moments = course_moments(design, posterior, centred, noise)
    relevance = (relevance_shape(design) / posterior.relevance_rate)[design.relevance.index]
    identity = np.eye(len(posterior.labels))
    precision = design.weights.pool(statistics.gram * moments) + relevance[:, None] * identity
    drive = design.weights.pool((noise[:, None] @ (centred * statistics.cross))[:, 0])
    active = posterior.active
    covariance = np.linalg.inv(with_unit_diagonal(precision, active)) * active[:, None]
    weights = (covariance @ drive[:, :, None])[:, :, 0]
    return replace(posterior, weights=weights, weight_covariance=covariance)


def update_relevance(design: Design, posterior: Posterior) -> Posterior:
    """Eq. D.42, with the factor ½ that it lacks."""
    squares = posterior.weights**2 + diagonals(posterior.weight_covariance)
    rate = RELEVANCE_PRIOR[1] + design.relevance.pool(squares) / 2
    return replace(posterior, relevance_rate=rate)


def infer_courses(
    patterns: Patterns, noise: Array, information: Array, evidence: Array, centres: Array
) -> tuple[Array, Array]:
    """The mean and covariance of q(H) (eqs. D.4 and D.5).

    Parameters
    ----------
    noise : (modalities, subjects) array
    information : (modalities, components, components) array
        ⟨XᵀX⟩ ∘ ⟨W Wᵀ⟩.
    evidence : (modalities, subjects, components) array
        Y ⟨X⟩ ⟨W⟩.
    centres : (modalities, components) array
        The course of each modality's mean scan.
    """
    n_components = information.shape[1]
    precision = noise[:, patterns.examples].T @ information.reshape(len(information), -1)
    precision[:, :: n_components + 1] += 1
    covariance = np.linalg.inv(precision.reshape(len(precision), n_components, n_components))
    drive = np.einsum("tr,tri->ri", noise, evidence + centres[:, None] @ information)
    if len(covariance) == len(drive):
        by_pattern = (covariance @ drive[patterns.examples, :, None])[:, :, 0]
        return by_pattern[patterns.index], covariance
    courses = np.empty_like(drive)
    for sharing, matrix in zip(patterns.members, covariance, strict=True):
        courses[sharing] = drive[sharing] @ matrix
    return courses, covariance


def course_terms(
    design: Design, posterior: Posterior, statistics: Statistics
) -> tuple[Array, Array]:
    """The information and the evidence of `infer_courses`."""
    weights = posterior.weights[design.weights.index]
    return statistics.gram * weight_moments(design, posterior), statistics.cross * weights[:, None]


def update_courses(
    design: Design, posterior: Posterior, statistics: Statistics, noise: Array
) -> Posterior:
    information, evidence = course_terms(design, posterior, statistics)
    centres = statistics.centring @ posterior.courses
    courses, covariance = infer_courses(design.patterns, noise, information, evidence, centres)
    return replace(posterior, courses=courses, course_covariance=covariance)


def standardise_courses(design: Design, posterior: Posterior) -> Posterior:
    """Give each course the mean and scale that its prior favours, and W the inverse scale.

    The likelihood does not change. The plain updates would take thousands of steps to get there.
    """
    courses = posterior.courses - posterior.courses.mean(axis=0)
    variance = design.patterns.sizes @ diagonals(posterior.course_covariance)
    scale = np.sqrt((np.sum(courses**2, axis=0) + variance) / design.n_subjects)
    squares = np.outer(scale, scale)
    return replace(
        posterior,
        courses=courses / scale,
        course_covariance=posterior.course_covariance / squares,
        weights=posterior.weights * scale,
        weight_covariance=posterior.weight_covariance * squares,
    )


def squared_residuals(
    energy: Array, information: Array, evidence: Array, centred: Array, covariance: Array
) -> tuple[Array, Array]:
    """The expected residual sum of squares: its part for each scan, and for each pattern."""
    residual = energy + np.vecdot(centred @ information - 2 * evidence, centred)
    spread = information.reshape(len(information), -1) @ covariance.reshape(len(covariance), -1).T
    return np.maximum(residual, RESIDUAL_FLOOR * energy), spread


def expected_residuals(design: Design, posterior: Posterior, statistics: Statistics) -> Array:
    """(ν/N) Σ ⟨(Y − X W H)²⟩ over voxels, as (modalities, subjects)."""
    residual, spread = squared_residuals(
        statistics.energy,
        *course_terms(design, posterior, statistics),
        centred_courses(posterior, statistics.centring),
        posterior.course_covariance,
    )
    return np.asarray(residual + spread[:, design.patterns.index])


def update_noise(
    design: Design, posterior: Posterior, statistics: Statistics, noise: Array
) -> Posterior:
    """Eq. D.12. The variance of each voxel's mean joins the residual, which turns R into R − 1."""
    mean_variance = ((1 + design.n_removed) * design.dof / noise.sum(axis=1))[:, None]
    residuals = expected_residuals(design, posterior, statistics) + mean_variance
    return replace(posterior, noise_rate=NOISE_PRIOR[1] + pool_noise(design, residuals) / 2)
