"""Smoothing and resampling of volumes, through nilearn."""

from functools import cache, lru_cache
from typing import Any

import numpy as np

from fusion_app.compute.arrays import Array, Mask
from fusion_app.inputs.spaces import VolumeSpace

MIN_BRAIN_IN_VIEW = 0.8


def smooth(rows: Array, space: VolumeSpace, fwhm: float | Array) -> Array:
    """One row, or (maps, size) rows, under a Gaussian kernel of this FWHM in mm."""
    if not np.any(fwhm):
        return rows
    from nilearn.image import smooth_img

    return _rows_of(smooth_img(space.image(rows), fwhm), rows.ndim)


def resample(
    row: Array, source: VolumeSpace, target: VolumeSpace, *, nearest: bool = False
) -> Array:
    """The row on another grid, by linear interpolation, and zero outside the source."""
    if source.matches(target):
        return row
    from nibabel.affines import from_matvec
    from nibabel.nifti2 import Nifti2Image
    from nilearn.image import resample_img

    # A voxel reaches half a step beyond its centre, where interpolation alone would give zero.
    padded = np.pad(row.reshape(source.shape).astype(np.float32), 1, mode="edge")
    image = Nifti2Image(padded, source.affine @ from_matvec(np.eye(3), -np.ones(3)))
    try:
        resampled = resample_img(
            image, target.affine, target.shape, "nearest" if nearest else "linear"
        )
    except ValueError as error:
        if type(error).__name__ != "BoundingBoxError":  # The two grids do not overlap.
            raise
        return np.zeros(target.size, dtype=np.float32)
    return _rows_of(resampled, 1)


def share_inside(inside: Mask, source: VolumeSpace, target: VolumeSpace) -> Array:
    """The fraction of each of the target's voxels that lies within a mask on the source."""
    # Not 0 and 1, which nilearn warns against interpolating.
    doubled = smooth(inside * np.float32(2), source, antialiasing_fwhm(source, target))
    return np.clip(resample(doubled, source, target) / 2, 0, 1)


def antialiasing_fwhm(source: VolumeSpace, target: VolumeSpace) -> Array:
    """For each axis, the smoothing without which interpolation would skip source voxels."""
    spanned_by_interpolation = 2 * source.voxel_size
    return np.asarray(np.sqrt(np.maximum(target.voxel_size**2 - spanned_by_interpolation**2, 0)))


def _rows_of(image: Any, ndim: int) -> Array:
    values = np.asanyarray(image.dataobj, dtype=np.float32)
    return values.ravel() if ndim == 1 else np.moveaxis(values, -1, 0).reshape(values.shape[-1], -1)


@cache
def mni_template() -> tuple[VolumeSpace, Array]:
    """nilearn's bundled MNI152 T1 brain at 1 mm, from 0 to 1."""
    from nilearn.datasets import load_mni152_template

    image = load_mni152_template(resolution=1)
    space = VolumeSpace.of_image(image)
    return space, space.row_of(np.asanyarray(image.dataobj, dtype=np.float32))


def may_be_mni(space: VolumeSpace, template: str | None) -> bool:
    if template is not None:
        return template.upper().startswith("MNI")
    return bool(space.size * np.prod(space.voxel_size) >= 1e6)  # Less than a litre holds no brain.


@lru_cache(8)
def mni_brain(space: VolumeSpace, template: str | None) -> Mask | None:
    """The MNI brain on this grid, if the maps are in MNI space or fit it as only such maps do."""
    if not may_be_mni(space, template):
        return None
    voxel_volume = float(np.prod(space.voxel_size))
    grid, intensities = mni_template()
    brain: Mask = resample(intensities, grid, space, nearest=True) > 0.2
    in_view = brain.sum() * voxel_volume / np.count_nonzero(intensities > 0.2)
    return brain if in_view >= MIN_BRAIN_IN_VIEW or (template and brain.any()) else None
