"""The spec of `group-ica`."""

from typing import Literal

from fusion_app.spec.bold import BoldSpec


class GroupIcaSpec(BoldSpec):
    """Group ICA of BOLD runs."""

    model: Literal["group-ica"] = "group-ica"
