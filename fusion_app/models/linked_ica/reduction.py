"""A large cohort's scans in its principal space, where a sweep costs a fraction of a whole one.

Every scan is projected on the maps of twice as many principal components as the fit may keep. The
rest of it counts as noise. A start finds its optimum there, and no result is taken from there.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.compute.blocks import ByPart
from fusion_app.models.linked_ica.blocks import VoxelBlock
from fusion_app.models.linked_ica.design import Design
from fusion_app.models.linked_ica.plans import Voxels
from fusion_app.models.linked_ica.spectrum import Covariances
from fusion_app.stats.components import unit_columns

MIN_WIDTH, MIN_OUTSIDE = 60, 0.1
MIN_SIDE, MIN_SAVING = 1000, 6
"""With fewer people or voxels than that, or than so many widths, it costs more than it saves."""


def width_for(ceiling: int) -> int:
    return max(2 * ceiling, MIN_WIDTH)


def reduced_width(n_subjects: int, n_columns: float, ceiling: int) -> int:
    """0 for a cohort that is not reduced. `n_columns` is the mean over the modalities."""
    width = width_for(ceiling)
    return width if min(n_subjects, n_columns) >= max(MIN_SIDE, MIN_SAVING * width) else 0


def spanning(vectors: Array, courses: Array) -> Array:
    """The orthonormal `vectors`, and as many more as it takes to nearly span the courses."""
    outside = unit_columns(courses)
    outside -= vectors @ (vectors.T @ outside)
    more, sizes, _ = np.linalg.svd(outside, full_matrices=False)
    return np.hstack([vectors, more[:, sizes > MIN_OUTSIDE]])


def _reduce(block: VoxelBlock, readers: Mapping[int, Array]) -> None:
    block.hold_reduced(np.array([readers[t] for t in block.members]) @ block.data)


def reduced(
    voxels: Voxels, covariances: Covariances, design: Design, readers: Sequence[Array]
) -> Voxels:
    """The same blocks, read through each modality's (width, subjects) `readers`."""

    def of_unit_length(own: Array) -> Array:
        return np.asarray(
            own / np.maximum(np.linalg.norm(own, axis=1, keepdims=True), 1e-30), np.float32
        )

    def loadings(own: Array, product: Array, padding: Array) -> Array:
        product = product - padding[:, None] * own.T
        return np.asarray(product @ np.linalg.pinv(own @ product, 1e-6, True), np.float32)

    readers = design.slicer.each(of_unit_length, readers)
    voxels.blocks.map(_reduce, ByPart(enumerate(readers)))
    products = covariances.times([own.T for own in readers])
    return replace(
        voxels, loadings=design.slicer.each(loadings, readers, products, covariances.padding)
    )
