"""The priors, the posterior of everything but the maps, and the maps' sufficient statistics."""

from dataclasses import dataclass, field, replace

import numpy as np

from fusion_app.compute.arrays import Array, Mask
from fusion_app.compute.kernels import compiled
from fusion_app.compute.records import also_as_released, completing
from fusion_app.models.linked_ica.baseline import Baseline
from fusion_app.models.linked_ica.covariance import CourseCovariance
from fusion_app.models.linked_ica.design import Design
from fusion_app.models.linked_ica.mixtures import Mixtures
from fusion_app.models.linked_ica.slots import pool_by_owner

# Gamma distributions are given by shape and rate.
RELEVANCE_PRIOR = (1e-6, 1e-12)
NOISE_PRIOR = (1.0, 1.0)
"""Normalised noise is near 1. A vaguer prior lets a participant's own precision run away."""


@dataclass(frozen=True)
class Posterior:
    """The variational posterior (eq. 6), apart from the maps, which stay in their blocks.

    Attributes
    ----------
    labels : (components,) array
        Ascending numbers that identify the components through eliminations.
    courses, course_covariance : (subjects, components) array, CourseCovariance
        q(H).
    weights, weight_covariance : (rows, components), (rows, components, components)
        q(W); zero where not `active`.
    active : (rows, components) bool array
    relevance_rate : (priors, components) array
        Of q(ω).
    noise_rate : (levels, subjects or 1) array
        Of q(λ).
    mixtures : Mixtures
    owners : (modalities, components) array
        The set of mixtures behind each part. Modalities of one block with one owner share the map.
    """

    labels: Array
    courses: Array
    course_covariance: CourseCovariance
    weights: Array
    weight_covariance: Array
    active: Mask
    relevance_rate: Array
    noise_rate: Array
    mixtures: Mixtures
    owners: Array = field(default_factory=lambda: np.empty((0, 0), dtype=int))

    @property
    def is_partial(self) -> bool:
        """Made as it was released: with no owners, or a matrix for each pattern of scans."""
        return not len(self.owners) or not isinstance(self.course_covariance, CourseCovariance)

    def restrict(self, active: Mask) -> "Posterior":
        """Keep only these weights, and the components that have any."""
        keep = np.flatnonzero(active.any(axis=0))
        matrices = np.asarray(self.course_covariance).take(keep, 1).take(keep, 2)
        return replace(self.narrowed(active), course_covariance=matrices)  # type: ignore[arg-type]

    def narrowed(self, active: Mask) -> "Posterior":
        """The same, less the courses' covariance. Update the courses next."""
        keep = np.flatnonzero(active.any(axis=0))
        left = active.take(keep, 1)
        covariance = self.weight_covariance.take(keep, 1).take(keep, 2)
        return replace(
            self,
            labels=self.labels[keep],
            courses=self.courses.take(keep, 1),
            course_covariance=CourseCovariance.zero(len(self.courses), len(keep)),
            weights=self.weights.take(keep, 1) * left,
            weight_covariance=covariance * (left[:, :, None] & left[:, None]),
            active=left,
            relevance_rate=self.relevance_rate.take(keep, 1),
            mixtures=self.mixtures.select(keep),
            owners=self.owners.take(keep, 1) if len(self.owners) else self.owners,
        )


@also_as_released
@dataclass(frozen=True, kw_only=True)
class Statistics:
    """Sums over voxels, each weighted by ν/N. They give every other update, and F.

    Attributes
    ----------
    baseline : Baseline
        What is taken out of Y here.
    moments : (modalities, components, components) array
        Σ λ ⟨H Hᵀ⟩ over participants, for the courses that the maps were updated with.
    energy : (modalities, subjects) array
        Σ Y².
    cross : (modalities, subjects, components) array
        Y ⟨X⟩.
    gram : (modalities, components, components) array
        ⟨XᵀX⟩.
    spread : (modalities, components) array
        Σ Var X, which is part of that diagonal.
    count, first, second : (mixture sets, components, gaussians) arrays
        Σ q, Σ q ⟨X | q⟩ and Σ q ⟨X² | q⟩.
    entropy : (mixture sets, components) array
        Of q(X, q), less ½ log 2π for each voxel, which the prior cancels.
    """

    baseline: Baseline
    moments: Array
    energy: Array
    cross: Array
    gram: Array
    spread: Array
    count: Array
    first: Array
    second: Array
    entropy: Array

    @property
    def centring(self) -> Array:
        """Each scan's weight in a voxel's mean, as (modalities, subjects)."""
        return self.baseline.weights[:, 0]

    @property
    def is_partial(self) -> bool:
        """Made as it was released: with no `moments`, and only the baseline's weights."""
        return not self.baseline.variance.size

    def select(self, keep: Array) -> "Statistics":
        return replace(
            self,
            cross=self.cross.take(keep, 2),
            gram=self.gram.take(keep, 1).take(keep, 2),
            moments=self.moments.take(keep, 1).take(keep, 2),
            spread=self.spread.take(keep, 1),
            count=self.count.take(keep, 1),
            first=self.first.take(keep, 1),
            second=self.second.take(keep, 1),
            entropy=self.entropy.take(keep, 1),
        )


def noise_shape(design: Design) -> Array:
    return NOISE_PRIOR[0] + design.level_dof / 2


def noise_precision(design: Design, posterior: Posterior) -> Array:
    """⟨λ⟩ as (modalities, subjects). It is zero for a missing scan, which thus drops out."""
    levels = noise_shape(design) / posterior.noise_rate
    return np.asarray(levels[design.noise.index] * design.present)


def relevance_shape(design: Design) -> Array:
    return np.asarray(RELEVANCE_PRIOR[0] + design.relevance.sizes[:, None] / 2)


def pool_parts(design: Design, posterior: Posterior, by_weight: Array) -> Array:
    """Sum over the weights that scale each (mixture set, component)'s maps."""
    owners = posterior.owners[design.weight_modalities]
    return pool_by_owner(by_weight, owners, len(design.mixtures.sizes))


@completing
def active_parts(design: Design, posterior: Posterior) -> Mask:
    """Whether each (mixture set, component) still has a map."""
    return pool_parts(design, posterior, posterior.active) > 0


def weight_moments(design: Design, posterior: Posterior) -> Array:
    """⟨W Wᵀ⟩ for each modality."""
    shape = (len(design.present), *posterior.weight_covariance.shape[1:])
    return times_weight_moments(design, posterior, np.ones(shape))


def times_weight_moments(design: Design, posterior: Posterior, matrices: Array) -> Array:
    """Each modality's matrix ∘ ⟨W Wᵀ⟩."""
    factors = (posterior.weights, posterior.weight_covariance)
    return _times_moments(matrices, design.weights.index, *factors)


@compiled
def _times_moments(matrices: Array, rows: Array, means: Array, covariances: Array) -> Array:
    products = np.empty(matrices.shape)
    for t, i in np.ndindex(matrices.shape[:2]):
        mean, covariance = means[rows[t]], covariances[rows[t], i]
        for j in range(len(mean)):
            products[t, i, j] = matrices[t, i, j] * (mean[i] * mean[j] + covariance[j])
    return products


def weighted_moments(
    design: Design, posterior: Posterior, baseline: Baseline, noise: Array
) -> Array:
    """Σ λ ⟨H Hᵀ⟩ over participants, from ⟨H⟩ less each modality's baseline."""

    def moments(rows: slice) -> Array:
        weighted = baseline.removed_from(posterior.courses, rows)
        weighted *= np.sqrt(noise[rows])[:, :, None]
        spread = posterior.course_covariance.weighted_sum(noise[rows])
        return np.asarray(weighted.mT @ weighted + spread)

    return design.by_modalities(moments, len(posterior.labels))
