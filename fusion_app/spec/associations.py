"""The spec's `associations` section."""

from typing import Annotated

from pydantic import Field

from fusion_app.spec.common import Section, Text


class Associations(Section):
    """Tests of each component against columns of participants.tsv or phenotype/*.tsv."""

    variables: Annotated[list[Text], Field(min_length=1)]
    """The columns to test."""
    confounds: list[Text] = Field(default_factory=list)
    """The columns to adjust each test for."""
