"""The variational updates that need no voxels (appendix D)."""

from dataclasses import replace

import numpy as np

from fusion_app.compute.arrays import Array, Mask
from fusion_app.compute.kernels import compiled, inlined
from fusion_app.compute.matrices import invert
from fusion_app.compute.records import completing
from fusion_app.models.linked_ica.courses import course_posterior
from fusion_app.models.linked_ica.covariance import diagonals
from fusion_app.models.linked_ica.design import Design
from fusion_app.models.linked_ica.mixtures import update_mixtures, update_stretch
from fusion_app.models.linked_ica.posterior import (
    NOISE_PRIOR,
    RELEVANCE_PRIOR,
    Posterior,
    Statistics,
    noise_precision,
    relevance_shape,
    times_weight_moments,
)

RESIDUAL_FLOOR = 1e-6
"""Of a scan's sum of squares; float32 products resolve no less."""


def update_all(
    design: Design,
    posterior: Posterior,
    statistics: Statistics,
    *,
    hold_courses: bool = False,
    vouched: bool = False,
    keep_bases: bool = False,
) -> tuple[Posterior, Array]:
    """Update every factor but the maps', and return the `expected_residuals` too.

    No step lowers the free energy. With `hold_courses`, their means change only in scale.
    Courses that are `vouched` for are `supported`. For `keep_bases`, see `update_courses`.
    """
    mixtures = update_stretch(update_mixtures(posterior.mixtures, statistics))
    posterior = replace(posterior, mixtures=mixtures)
    noise = noise_precision(design, posterior)
    posterior = update_weights(design, posterior, statistics, noise)
    posterior = update_courses(
        design, posterior, statistics, noise, hold=hold_courses, keep_bases=keep_bases
    )
    posterior = update_relevance(design, standardise_courses(design, posterior))
    posterior = supported(design, posterior, statistics) if vouched else posterior
    residuals = expected_residuals(design, posterior, statistics)
    return update_noise(design, posterior, statistics, noise, residuals), residuals


@inlined
def active_part(matrix: Array, active: Mask) -> tuple[Array, Array]:
    """A copy of the active rows and columns, and their places."""
    places, count = np.empty(len(active), np.uintp), 0
    for i in range(len(active)):
        places[count] = i
        count += active[i]
    part = np.empty((count, count))
    for m in range(count):
        for n in range(count):
            part[m, n] = matrix[places[m], places[n]]
    return part, places[:count]


def agreements(design: Design, posterior: Posterior, statistics: Statistics, noise: Array) -> Array:
    """Σ λ ⟨H⟩ Y ⟨X⟩ as (modalities, components). Y has lost its baseline, so H need not."""
    courses = np.ascontiguousarray(posterior.courses)
    return design.by_modalities(
        lambda rows: _agreements(courses, statistics.cross[rows], noise[rows]), courses.shape[1]
    )


@compiled
def _agreements(courses: Array, cross: Array, noise: Array) -> Array:
    sums = np.zeros((len(cross), courses.shape[1]))
    for t in range(len(cross)):
        for r in range(len(courses)):
            total, own, precision = sums[t], cross[t, r], noise[t, r]
            for i in range(len(own)):
                total[i] += precision * courses[r, i] * own[i]
    return sums


@completing
def update_weights(
    design: Design, posterior: Posterior, statistics: Statistics, noise: Array
) -> Posterior:
    """Eqs. D.37 to D.39."""
    relevance = design.relevance.spread(relevance_shape(design) / posterior.relevance_rate)
    information = design.weights.pool(statistics.gram * statistics.moments)
    drive = design.weights.pool(agreements(design, posterior, statistics, noise))
    weights, covariance = _weight_posterior(information, relevance, drive, posterior.active)
    return replace(posterior, weights=weights, weight_covariance=covariance)


@compiled
def _weight_posterior(
    information: Array, relevance: Array, drive: Array, active: Mask
) -> tuple[Array, Array]:
    weights, covariance = np.zeros(drive.shape), np.zeros(information.shape)
    for t in range(len(active)):
        part, places = active_part(information[t], active[t])
        for m in range(len(places)):
            part[m, m] += relevance[t, places[m]]
        invert(part)
        for m in range(len(places)):
            for n in range(len(places)):
                covariance[t, places[m], places[n]] = part[m, n]
                weights[t, places[m]] += part[m, n] * drive[t, places[n]]
    return weights, covariance


def update_relevance(design: Design, posterior: Posterior) -> Posterior:
    """Eq. D.42, with the factor ½ that it lacks."""
    squares = posterior.weights**2 + diagonals(posterior.weight_covariance)
    rate = RELEVANCE_PRIOR[1] + design.relevance.pool(squares) / 2
    return replace(posterior, relevance_rate=rate)


def course_information(design: Design, posterior: Posterior, statistics: Statistics) -> Array:
    """⟨XᵀX⟩ ∘ ⟨W Wᵀ⟩ for each modality."""
    return times_weight_moments(design, posterior, statistics.gram)


def course_evidence(design: Design, posterior: Posterior, statistics: Statistics) -> Array:
    """Y ⟨X⟩ ⟨W⟩ as (modalities, subjects, components)."""
    return np.asarray(statistics.cross * posterior.weights[design.weights.index, None])


def course_drive(
    design: Design, posterior: Posterior, statistics: Statistics, noise: Array, information: Array
) -> Array:
    """The precision of q(H) times its mean (eq. D.5)."""
    weights, baseline = posterior.weights[design.weights.index], statistics.baseline
    # The data lost their baseline, and with it the courses' own part in that baseline.
    lost = baseline.weights @ posterior.courses @ information
    lost = lost.reshape(len(lost) * lost.shape[1], weights.shape[1])

    def drive(rows: slice) -> Array:
        own = _weighted_evidence(statistics.cross, weights, noise, rows.start, rows.stop)
        terms = noise[:, rows].T[:, :, None] * baseline.columns[rows, None]
        return np.asarray(own + terms.reshape(len(terms), -1) @ lost)

    return design.slicer.joined(drive, design.n_subjects, weights.size)


@compiled
def _weighted_evidence(cross: Array, weights: Array, noise: Array, start: int, stop: int) -> Array:
    """Σ λ `course_evidence` over the modalities, for a run of participants."""
    total = np.zeros((stop - start, weights.shape[1]))
    for t, r in np.ndindex(len(cross), len(total)):
        own, precision = cross[t, start + r], noise[t, start + r]
        for i in range(len(own)):
            total[r, i] += precision * own[i] * weights[t, i]
    return total


@completing
def update_courses(
    design: Design,
    posterior: Posterior,
    statistics: Statistics,
    noise: Array,
    *,
    hold: bool = False,
    keep_bases: bool = False,
) -> Posterior:
    """With `keep_bases`, those of the covariance are only whitened again, which costs far less."""
    information = course_information(design, posterior, statistics)
    drive = course_drive(design, posterior, statistics, noise, information)
    terms = design.guides.joined(noise, information, drive)
    known = posterior.course_covariance.bases if keep_bases else None
    courses, covariance = course_posterior(
        design.with_same_scans, *terms, posterior.courses, design.slicer, known
    )
    courses = posterior.courses if hold else courses
    covariance = covariance.shown_for(design.patterns.examples)
    return replace(posterior, courses=courses, course_covariance=covariance)


@completing
def standardise_courses(design: Design, posterior: Posterior) -> Posterior:
    """Give each course the baseline and scale that its prior favours, and W the inverse scale.

    The likelihood does not change. The plain updates would take thousands of steps to get there.
    """
    courses, covariance = (
        design.regressors.removed_from(posterior.courses),
        posterior.course_covariance,
    )
    scale = np.sqrt((np.einsum("ri,ri->i", courses, courses) + covariance.totals) / len(courses))
    scale[: len(design.guides)] = 1  # The view sets it.
    return replace(
        posterior,
        courses=courses / scale,
        course_covariance=covariance.scaled(1 / scale),
        weights=posterior.weights * scale,
        weight_covariance=posterior.weight_covariance * np.outer(scale, scale),
    )


def supported(design: Design, posterior: Posterior, statistics: Statistics) -> Posterior:
    """Keep each course's mean from fading.

    With R scans and ν degrees of freedom, a course whose mean square falls under 1 / (1 + √(R/ν))
    goes on to vanish, since the maps' and the courses' variances each shrink the other's mean. That
    takes sources that a test still detects, so they are held a little above it.
    """
    leading = diagonals(course_information(design, posterior, statistics)).argmax(axis=0)
    n_scans = design.present.sum(axis=1)
    least = n_scans / design.n_subjects / (1 + np.sqrt(n_scans / design.dof) / 2)
    squares = np.maximum(np.mean(posterior.courses**2, axis=0), 1e-12)
    factors = np.sqrt(np.maximum(least[leading] / squares, 1))
    return replace(posterior, courses=posterior.courses * factors)


@completing
def expected_residuals(design: Design, posterior: Posterior, statistics: Statistics) -> Array:
    """(ν/N) Σ ⟨(Y − X W H)²⟩ over voxels, as (modalities, subjects)."""
    information = course_information(design, posterior, statistics)
    weights = posterior.weights[design.weights.index]

    def residuals(rows: slice) -> Array:
        centred = statistics.baseline.removed_from(posterior.courses, rows)
        sums = (statistics.energy[rows], statistics.cross[rows], weights[rows])
        squares = _squared_residuals(*sums, centred, centred @ information[rows])
        return np.asarray(squares + posterior.course_covariance.traces(information[rows]))

    return design.by_modalities(residuals, len(posterior.labels))


@compiled
def _squared_residuals(
    energy: Array, cross: Array, weights: Array, centred: Array, informed: Array
) -> Array:
    """At the courses' means. `informed` is their product with the `course_information`."""
    squares = np.empty(energy.shape)
    for t, r in np.ndindex(energy.shape):
        total = energy[t, r]
        for i in range(weights.shape[1]):
            total += centred[t, r, i] * (informed[t, r, i] - 2 * cross[t, r, i] * weights[t, i])
        squares[t, r] = max(total, RESIDUAL_FLOOR * energy[t, r])
    return squares


@completing
def update_noise(
    design: Design,
    posterior: Posterior,
    statistics: Statistics,
    noise: Array,
    residuals: Array | None = None,
) -> Posterior:
    """Eq. D.12. The variance of each voxel's baseline joins the residual: a mean leaves R − 1."""
    if residuals is None:
        residuals = expected_residuals(design, posterior, statistics)
    variance = statistics.baseline.variance + (design.n_removed / noise.sum(axis=1))[:, None]
    squares = residuals + design.dof[:, None] * variance
    return replace(posterior, noise_rate=NOISE_PRIOR[1] + design.pool_noise(squares) / 2)
