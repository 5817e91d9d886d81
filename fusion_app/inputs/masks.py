"""Masks that users give."""

from pathlib import Path

import numpy as np
import scipy

from fusion_app.compute.arrays import Mask
from fusion_app.errors import BadDataError
from fusion_app.inputs.map_files import open_maps
from fusion_app.inputs.resampling import resample, share_inside
from fusion_app.inputs.spaces import ColumnSpace, Space, VolumeSpace


def read_mask(path: Path, space: Space) -> Mask:
    """Where the file is not zero, as a (space.size,) mask. A volume may be on another grid."""
    file = open_maps(path)
    values = file.single_row()
    inside: Mask = np.isfinite(values) & (values != 0)
    if isinstance(space, VolumeSpace) and isinstance(file.space, VolumeSpace):
        inside = _on_grid(inside, file.space, space)
    elif not file.space.matches(space) and not (
        isinstance(file.space, ColumnSpace)
        and not isinstance(space, VolumeSpace)
        and file.space.size == space.size
    ):
        raise BadDataError(
            path,
            f"the mask has {file.space.describe()}, and the maps have {space.describe()}.",
            "Give a mask of the same kind and size as the maps.",
        )
    if not inside.any():
        raise BadDataError(
            path,
            "the mask is empty within the maps' field of view.",
            "Check that it is in the same space as the maps, and not zero everywhere.",
        )
    return inside


def is_thin(mask: Mask, space: VolumeSpace) -> bool:
    """Whether the mask is about one voxel thick, as a skeleton is."""
    if min(space.shape) < 10:
        return False
    interior = scipy.ndimage.binary_erosion(mask.reshape(space.shape), border_value=1)
    return bool(interior.sum() < 0.1 * mask.sum())


def _on_grid(inside: Mask, source: VolumeSpace, target: VolumeSpace) -> Mask:
    """A coarser voxel has to be half inside, or a tenth for a skeleton, which fills none."""
    if np.all(target.voxel_size < 1.5 * source.voxel_size):
        return resample(inside.astype(np.float32), source, target, nearest=True) > 0
    return share_inside(inside, source, target) > (0.095 if is_thin(inside, source) else 0.49)
