"""Linked ICA's steps, where a voxel's mean is all that is regressed out."""

from collections.abc import Sequence

import numpy as np

from fusion_app.compute.arrays import Array, Mask
from fusion_app.compute.blocks import BlockRunner
from fusion_app.compute.matrices import inverses
from fusion_app.compute.records import completing
from fusion_app.models.linked_ica import loading
from fusion_app.models.linked_ica.blocks import Slab, VoxelBlock
from fusion_app.models.linked_ica.covariance import precisions
from fusion_app.models.linked_ica.design import Design, Patterns
from fusion_app.models.linked_ica.inputs import Modality
from fusion_app.models.linked_ica.posterior import Posterior, Statistics
from fusion_app.models.linked_ica.principal import PrincipalSpace, space_from
from fusion_app.models.linked_ica.spectrum import Covariances, Spectrum, clear_spectra
from fusion_app.models.linked_ica.updates import (
    RESIDUAL_FLOOR,
    course_evidence,
    course_information,
    update_all,
)


def ordinary_scans(modality: Modality) -> Mask:
    return loading.ordinary_scans(modality, np.ones((len(modality.present), 1)))


def survey_columns(
    runner: BlockRunner[None], modalities: Sequence[Modality], ordinary: Mask
) -> tuple[list[Array], list[Mask]]:
    return loading.survey_columns(runner, modalities, ordinary, np.ones((ordinary.shape[1], 1)))[:2]


def load_block(slab: Slab, ordinary: Mask) -> VoxelBlock:
    return loading.load_block(slab, ordinary, np.ones((ordinary.shape[1], 1)))


def principal_space(
    blocks: BlockRunner[VoxelBlock], design: Design, n_components: int
) -> PrincipalSpace:
    return space_from(Covariances(blocks, design), design, n_components)


@completing
def update(design: Design, posterior: Posterior, statistics: Statistics) -> Posterior:
    return update_all(design, posterior, statistics)[0]


def with_unit_diagonal(matrices: Array, active: Mask) -> Array:
    """Replace the inactive rows and columns by the identity's, to invert the rest in a batch."""
    return np.where(active[:, :, None] & active[:, None], matrices, np.eye(active.shape[1]))


def scatter(statistics: Statistics, mean: Array) -> Array:
    """Σ q ⟨(X − mean)²⟩."""
    squares = statistics.second - 2 * statistics.first * mean + statistics.count * mean**2
    return np.asarray(np.maximum(squares, 0))


def recentre(block: VoxelBlock, present: Mask) -> None:
    """Make each voxel's mean over all its scans zero."""
    for index, scans in enumerate(present[list(block.members)]):
        shift = block.data[index, scans].mean(axis=0)
        block.data[index, scans] -= shift
        block.mean[index] += shift * block.scale[index]


def signal_spectra(
    runner: BlockRunner[VoxelBlock],
    covariances: Covariances,
    design: Design,
    scans: Mask,
    voxels_per_dimension: int,
) -> list[Spectrum]:
    return clear_spectra(covariances, design, scans, voxels_per_dimension)


def pool_noise(design: Design, by_scan: Array) -> Array:
    return design.pool_noise(by_scan)


def centring_weights(noise: Array) -> Array:
    return np.asarray(noise / noise.sum(axis=1, keepdims=True))


def centred_courses(posterior: Posterior, centring: Array) -> Array:
    return np.asarray(posterior.courses - (centring @ posterior.courses)[:, None])


@completing
def course_moments(design: Design, posterior: Posterior, centred: Array, noise: Array) -> Array:
    spread = posterior.course_covariance.weighted_sum(noise)
    return np.asarray((centred.mT * noise[:, None]) @ centred + spread)


def course_terms(
    design: Design, posterior: Posterior, statistics: Statistics
) -> tuple[Array, Array]:
    given = design, posterior, statistics
    return course_information(*given), course_evidence(*given)


def infer_courses(
    patterns: Patterns, noise: Array, information: Array, evidence: Array, centres: Array
) -> tuple[Array, Array]:
    """The exact means, and a covariance for each pattern."""
    covariance = inverses(precisions(noise[:, patterns.examples], information))[0]
    drive = np.einsum("tr,tri->ri", noise, evidence + centres[:, None] @ information)
    courses = np.empty(drive.shape)
    for rows, matrix in zip(patterns.members, covariance, strict=True):
        courses[rows] = drive[rows] @ matrix
    return courses, covariance


def squared_residuals(
    energy: Array, information: Array, evidence: Array, centred: Array, covariance: Array
) -> tuple[Array, Array]:
    """For each scan at the courses' means, and what each pattern's covariance adds."""
    squares = energy + np.vecdot(centred @ information - 2 * evidence, centred)
    spread = np.tensordot(information, covariance, ((1, 2), (1, 2)))
    return np.maximum(squares, RESIDUAL_FLOOR * energy), spread
