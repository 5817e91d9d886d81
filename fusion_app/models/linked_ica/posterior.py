"""The priors, the posterior of everything but the maps, and the maps' sufficient statistics."""

from dataclasses import dataclass, replace

import numpy as np

from fusion_app.compute.arrays import Array, Mask
from fusion_app.models.linked_ica.baseline import Baseline
from fusion_app.models.linked_ica.courses import CourseCovariance
from fusion_app.models.linked_ica.design import Design
from fusion_app.models.linked_ica.slots import pool_by_owner

# Gamma distributions are given by shape and rate. The mixtures' priors are those of appendix D.
MEAN_PRIOR_VARIANCE = 1e6
PRECISION_PRIOR = (1e-6, 1e-3)
PROPORTION_PRIOR = 1.0
RELEVANCE_PRIOR = (1e-6, 1e-12)
NOISE_PRIOR = (1.0, 1.0)
"""Normalised noise is near 1. A vaguer prior lets a participant's own precision run away."""


@dataclass(frozen=True)
class Mixtures:
    """q(μ) q(β) q(π), as (mixture sets, components, gaussians) arrays.

    The likelihood cannot tell a map's scale from its weights', so only the priors of μ and β
    settle it, over thousands of iterations. Here the maps keep their scale and the priors move:
    a map in the priors' units is √`stretch` times the one held. `stretch` has a last axis of 1.
    """

    mean: Array
    mean_variance: Array
    precision_shape: Array
    precision_rate: Array
    concentration: Array
    stretch: Array

    @property
    def mean_prior_variance(self) -> Array:
        return MEAN_PRIOR_VARIANCE / self.stretch

    @property
    def precision_prior_rate(self) -> Array:
        return PRECISION_PRIOR[1] / self.stretch

    @property
    def precision(self) -> Array:
        return np.asarray(self.precision_shape / self.precision_rate)

    def select(self, keep: Array) -> "Mixtures":
        return Mixtures(**{name: values[:, keep] for name, values in vars(self).items()})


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
    owners: Array

    def restrict(self, active: Mask) -> "Posterior":
        """Keep only these weights, and the components that have any. Update the courses next."""
        keep = np.flatnonzero(active.any(axis=0))
        covariance = self.weight_covariance * active[:, :, None] * active[:, None, :]
        return replace(
            self,
            labels=self.labels[keep],
            courses=self.courses[:, keep],
            course_covariance=CourseCovariance.zero(len(self.courses), len(keep)),
            weights=(self.weights * active)[:, keep],
            weight_covariance=covariance[:, keep[:, None], keep],
            active=active[:, keep],
            relevance_rate=self.relevance_rate[:, keep],
            mixtures=self.mixtures.select(keep),
            owners=self.owners[:, keep],
        )


@dataclass(frozen=True)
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

    def select(self, keep: Array) -> "Statistics":
        return replace(
            self,
            cross=self.cross[:, :, keep],
            gram=self.gram[:, keep[:, None], keep],
            moments=self.moments[:, keep[:, None], keep],
            spread=self.spread[:, keep],
            count=self.count[:, keep],
            first=self.first[:, keep],
            second=self.second[:, keep],
            entropy=self.entropy[:, keep],
        )


pool_noise = Design.pool_noise  # A released name.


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


def active_parts(design: Design, posterior: Posterior) -> Mask:
    """Whether each (mixture set, component) still has a map."""
    return pool_parts(design, posterior, posterior.active) > 0


def weight_moments(design: Design, posterior: Posterior) -> Array:
    """⟨W Wᵀ⟩ for each modality."""
    weights = posterior.weights
    moments = np.einsum("ti,tj->tij", weights, weights)
    moments += posterior.weight_covariance
    return design.weights.spread(moments)


def course_moments(design: Design, posterior: Posterior, baseline: Baseline, noise: Array) -> Array:
    """Σ λ ⟨H Hᵀ⟩ over participants, from ⟨H⟩ less each modality's baseline."""

    def moments(rows: slice) -> Array:
        weighted = baseline.removed_from(posterior.courses, rows)
        weighted *= np.sqrt(noise[rows])[:, :, None]
        spread = posterior.course_covariance.weighted_sum(noise[rows])
        return np.asarray(weighted.mT @ weighted + spread)

    return design.by_modalities(moments, len(posterior.labels))
