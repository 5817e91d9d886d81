"""The spec of `mglm`."""

from typing import Literal

from pydantic import Field

from fusion_app.spec.bold import BoldSpec
from fusion_app.spec.common import Text


class MglmSpec(BoldSpec):
    """Mixtures of GLMs of BOLD runs."""

    model: Literal["mglm"] = "mglm"
    contrasts: dict[Text, Text] = Field(default_factory=dict)
    """Expressions in trial types, by name. The default is each trial type against baseline."""
    hrf_model: Literal[
        "spm",
        "spm + derivative",
        "spm + derivative + dispersion",
        "glover",
        "glover + derivative",
        "glover + derivative + dispersion",
    ] = "spm"
    """The haemodynamic response and its derivatives, as nilearn names them."""
    combine_runs: bool = False
    """Fit together the runs of a participant that differ only in their run number."""
