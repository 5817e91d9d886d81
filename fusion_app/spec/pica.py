"""The spec of `pica`."""

from typing import Literal

from fusion_app.spec.bold import BoldSpec


class PicaSpec(BoldSpec):
    """Probabilistic ICA of BOLD runs."""

    model: Literal["pica"] = "pica"
