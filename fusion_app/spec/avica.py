"""The spec of `avica`."""

from typing import Literal

from fusion_app.spec.bold import BoldSpec


class AvicaSpec(BoldSpec):
    """AVICA of BOLD runs, in which each participant is a view."""

    model: Literal["avica"] = "avica"
    views: Literal["temporal", "spatial"] | None = None
    """Participants share time courses (temporal: the default for tables) or maps (spatial)."""
    left_out_r2: bool = False
    """Fit again, to score how well the other participants predict each one."""

    @property
    def is_temporal(self) -> bool:
        return self.views == "temporal" if self.views else self.bold.table is not None
