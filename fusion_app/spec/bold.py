"""What the specs of the models of BOLD runs share."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from fusion_app.spec.common import Pattern, Query, Section, Spec, Text


class Bold(Section):
    """Where the runs are, and how to clean them."""

    query: Query | None = None
    """BIDS entities, as pybids names them."""
    pattern: Pattern | None = None
    """A path or glob in which {subject} is the label without sub-."""
    table: Pattern | None = None
    """For avica: a pattern of regional time series, as tables or .npy arrays."""
    mask: Text | None = None
    """Non-zero where runs are analysed."""
    t_r: Annotated[float, Field(gt=0)] | None = None
    """The repetition time in seconds."""
    dummy_scans: Annotated[int, Field(ge=0)] | None = None
    """Volumes to drop from the start of each run."""
    smoothing_fwhm: Annotated[float, Field(ge=0, le=100)] | None = None
    """Gaussian smoothing, in mm."""
    high_pass: Annotated[float, Field(ge=0)] | None = None
    """The high-pass cut-off in Hz."""
    confounds: list[Text] = Field(default_factory=list)
    """Columns of each run's confounds table to regress out."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if len(sources := self.given("query", "pattern", "table")) > 1:
            raise ValueError(f"it has {' and '.join(sources)}. Give one of them.")
        return self


class BoldSpec(Spec):
    """An analysis of BOLD runs."""

    bold: Bold = Field(default_factory=Bold)
