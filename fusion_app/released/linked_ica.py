"""Linked ICA's steps, where a voxel's mean is all that is regressed out."""

from collections.abc import Sequence

import numpy as np

from fusion_app.compute.arrays import Array, Mask
from fusion_app.compute.blocks import BlockRunner
from fusion_app.models.linked_ica import loading
from fusion_app.models.linked_ica.blocks import Slab, VoxelBlock
from fusion_app.models.linked_ica.design import Design
from fusion_app.models.linked_ica.inputs import Modality
from fusion_app.models.linked_ica.posterior import Posterior, Statistics
from fusion_app.models.linked_ica.principal import PrincipalSpace, space_from
from fusion_app.models.linked_ica.spectrum import Covariances
from fusion_app.models.linked_ica.updates import update_all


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


def update(design: Design, posterior: Posterior, statistics: Statistics) -> Posterior:
    return update_all(design, posterior, statistics)[0]


def scatter(statistics: Statistics, mean: Array) -> Array:
    """Σ q ⟨(X − mean)²⟩."""
    squares = statistics.second - 2 * statistics.first * mean + statistics.count * mean**2
    return np.asarray(np.maximum(squares, 0))
