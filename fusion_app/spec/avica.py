"""The spec of `avica`."""

from typing import Literal

from fusion_app.spec.bold import BoldSpec


class AvicaSpec(BoldSpec):
    """AVICA of BOLD runs."""

    model: Literal["avica"] = "avica"
