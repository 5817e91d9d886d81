"""The spec of `pica`."""

from typing import Literal

from fusion_app.spec.bold import BoldSpec
from fusion_app.spec.common import Text


class PicaSpec(BoldSpec):
    """Probabilistic ICA of BOLD runs."""

    model: Literal["pica"] = "pica"
    voxel_weights: Text | None = None
    """A map of each voxel's weight in the fit, such as the probability of grey matter."""
