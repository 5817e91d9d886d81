"""Maps as figures, whatever their space."""

from fusion_app.compute.arrays import Array
from fusion_app.inputs.spaces import MaskedSpace, VolumeSpace
from fusion_app.reports.painters.base import ColourScale, Painter
from fusion_app.reports.painters.columns import ColumnPainter
from fusion_app.reports.painters.surface import SurfacePainter
from fusion_app.reports.painters.volume import VolumePainter

__all__ = ["ColourScale", "Painter", "VolumePainter", "painter_for"]


def painter_for(
    masked: MaskedSpace,
    mean: Array | None = None,
    template: str | None = None,
    *,
    show_mask: bool = False,
) -> Painter:
    """The painter of rows over `masked`.

    Volumes lie on the MNI152 brain where they are in its space, and else on the (masked.size,)
    `mean` map. `template` is the inputs' `space` entity, and `show_mask` tints the mask.
    """
    if isinstance(masked.space, VolumeSpace):
        return VolumePainter(masked, mean, template, show_mask=show_mask)
    return SurfacePainter(masked) if masked.surfaces else ColumnPainter(masked)
