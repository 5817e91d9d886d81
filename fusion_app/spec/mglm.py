"""The spec of `mglm`."""

from typing import Literal

from fusion_app.spec.bold import BoldSpec


class MglmSpec(BoldSpec):
    """Mixtures of GLMs of BOLD runs."""

    model: Literal["mglm"] = "mglm"
