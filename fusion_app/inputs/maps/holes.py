"""Places within the mask where one participant has no data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage

from fusion_app.compute.arrays import Array, Mask
from fusion_app.inputs.maps.preparing import FULL_COVERAGE, Prepared
from fusion_app.inputs.maps.survey import MIN_COVERAGE, Survey
from fusion_app.inputs.resampling import smooth
from fusion_app.inputs.spaces import MaskedSpace, VolumeSpace

# In a tissue map, zero is a value, unless nearly everyone else has tissue there, and this many
# standard deviations of it.
TISSUE_SHARE, TISSUE_DEVIATIONS = 0.95, 5.0


@dataclass(frozen=True)
class HoleFiller:
    """Fills holes with the other participants' mean, which then adds nothing to the fit.

    Attributes
    ----------
    mean : (masked.size,) array
        The mean of the scans that have data in each place.
    coverage : (masked.size,) array
        Their usual coverage, or 0 where a scan without data is not a hole.
    certain : (masked.size,) array
        Where a scan without data surely has a hole. A hole spreads from there.
    """

    mean: Array
    coverage: Array
    certain: Mask

    @classmethod
    def of(cls, survey: Survey, mask: Mask, *, is_tissue: bool) -> Self:
        count = np.maximum(survey.n_covered[mask], 1)
        mean = survey.covered_total[mask] / count
        coverage = survey.coverage_total[mask] / count
        certain = np.ones(len(mean), bool)
        if is_tissue:
            variance = survey.covered_squares[mask] / count - mean**2
            coverage *= survey.covered_by(TISSUE_SHARE)[mask]
            certain = mean**2 > TISSUE_DEVIATIONS**2 * variance
        return cls(mean.astype(np.float32), coverage.astype(np.float32), certain)

    def fill(
        self, scan: Prepared, masked: MaskedSpace, smoothing_fwhm: float | None
    ) -> tuple[Array, int]:
        """The scan over the mask without holes, and the number of places that were filled."""
        values, coverage = (whole[masked.mask] for whole in scan.dense(masked.space.size))
        holes = (coverage < MIN_COVERAGE) & (self.coverage > 0)
        if not (holes & self.certain).any():
            return values, 0
        if isinstance(space := masked.space, VolumeSpace):
            holes, rim = self._extent(holes, masked, space)
            # The hole's zeros have bled into its rim. Add what the mean would have given there.
            lacking = np.clip(1 - coverage / np.maximum(self.coverage, 1), 0, 1) * (holes | rim)
            repair = masked.unmask(lacking * self.mean)
            values = values + smooth(repair, space, smoothing_fwhm or 0)[masked.mask]
        if not smoothing_fwhm:
            values[holes] = self.mean[holes]
        return values, int(holes.sum())

    def _extent(self, holes: Mask, masked: MaskedSpace, space: VolumeSpace) -> tuple[Mask, Mask]:
        """The holes that reach a certain place, and the places next to them."""

        def volume(row: Mask) -> Array:
            return masked.unmask(row).reshape(space.shape) > 0

        found = volume(holes)
        if not self.certain.all():
            found = ndimage.binary_propagation(volume(holes & self.certain), mask=found)
        is_resampled = bool((self.coverage % FULL_COVERAGE).any())
        rim = ndimage.binary_dilation(found) if is_resampled else found
        return found.ravel()[masked.mask], rim.ravel()[masked.mask] & (self.coverage > 0)

    def to_arrays(self) -> dict[str, Array]:
        return dict(vars(self))

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Self:
        return cls(**arrays)
