"""Places within the mask where one participant has no data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage

from fusion_app.compute.arrays import Array, Mask
from fusion_app.inputs.maps.preparing import Prepared
from fusion_app.inputs.maps.survey import Survey
from fusion_app.inputs.resampling import smooth
from fusion_app.inputs.spaces import MaskedSpace, VolumeSpace

# In a tissue map, zero is a value, unless nearly everyone else has tissue there, and this many
# standard deviations of it.
TISSUE_SHARE, TISSUE_DEVIATIONS = 0.95, 5.0
MOSTLY = 0.5


@dataclass(frozen=True)
class HoleFiller:
    """Fills holes with the other participants' mean, which then adds nothing to the fit.

    Attributes
    ----------
    mean : (masked.size,) array
        The mean of the scans that have data in each place.
    coverage : (masked.size,) array
        Their fullest coverage, or 0 where a scan without data is not a hole.
    certain : (masked.size,) array
        Where a scan without data surely has a hole. A hole spreads from there.
    """

    mean: Array
    coverage: Array
    certain: Mask

    @classmethod
    def of(cls, survey: Survey, mask: Mask, *, is_tissue: bool) -> Self:
        count, coverage = np.maximum(survey.n_covered[mask], 1), survey.fullest_coverage[mask]
        total = survey.covered_total[mask]
        mean = total * coverage / np.maximum(survey.coverage_total[mask], 1)
        certain = np.ones(len(mean), bool)
        if is_tissue:
            variance = survey.covered_squares[mask] / count - (total / count) ** 2
            coverage = coverage * survey.covered_by(TISSUE_SHARE)[mask]
            certain = (total / count) ** 2 > TISSUE_DEVIATIONS**2 * variance
        return cls(mean.astype(np.float32), coverage, certain)

    def fill(
        self, scan: Prepared, masked: MaskedSpace, smoothing_fwhm: float | None
    ) -> tuple[Array, int]:
        """The scan over the mask without holes, and the number of places that were filled."""
        values, coverage = (whole[masked.mask] for whole in scan.dense(masked.space.size))
        lacking = np.maximum(self.coverage.astype(np.float32) - coverage, 0)
        lacking /= np.maximum(self.coverage, 1)
        holes = lacking > MOSTLY
        if not (holes & self.certain).any():
            return values, 0
        repair = lacking * self.mean
        if isinstance(space := masked.space, VolumeSpace):
            if not self.certain.all():
                holes, with_rims = _reaching(self.certain, holes, masked, space)
                repair *= with_rims
            # Smoothing has bled the hole's zeros outwards, so its repair spreads the same way.
            repair = smooth(masked.unmask(repair), space, smoothing_fwhm or 0)[masked.mask]
        return values + repair, int(holes.sum())

    def to_arrays(self) -> dict[str, Array]:
        return dict(vars(self))

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Self:
        return cls(**arrays)


def _reaching(
    seeds: Mask, holes: Mask, masked: MaskedSpace, space: VolumeSpace
) -> tuple[Mask, Mask]:
    """The holes that reach a seed, alone and with the voxels that resampling left partly empty."""
    start, within = (masked.unmask(row).reshape(space.shape) > 0 for row in (holes & seeds, holes))
    found = ndimage.binary_propagation(start, mask=within)
    with_rims = found | (ndimage.maximum_filter(found, 3) & ~within)
    return found.ravel()[masked.mask], with_rims.ravel()[masked.mask]
