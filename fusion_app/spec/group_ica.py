"""The spec of `group-ica`."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from fusion_app.spec.bold import BoldSpec
from fusion_app.spec.common import Section, Text


class StructureTests(Section):
    """The tests of the tensor structure, and of the groups."""

    n_permutations: Annotated[int, Field(ge=99, le=100_000)] = 999
    """Of the groups' labels. The smallest p-value is 1 / (n_permutations + 1)."""
    components: Annotated[list[Annotated[int, Field(ge=1)]], Field(min_length=1)] | None = None
    """Test only these components, by their numbers from 1."""
    template: Text | None = None
    """A file of one or more maps. Only the component most like each is tested."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.components and self.template:
            raise ValueError("it has components and template. Give one of them.")
        return self


class GroupIcaSpec(BoldSpec):
    """Group ICA of BOLD runs."""

    model: Literal["group-ica"] = "group-ica"
    group_by: Text | None = None
    """The column of participants.tsv or phenotype/*.tsv that names each participant's group."""
    tests: StructureTests = Field(default_factory=StructureTests)
