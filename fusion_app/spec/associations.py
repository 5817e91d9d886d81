"""The spec's `associations` section."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from fusion_app.spec.common import Section, Text


class Associations(Section):
    """Tests of each component against columns of participants.tsv or phenotype/*.tsv."""

    variables: Annotated[list[Text], Field(min_length=1)]
    """The columns to test. Write "table:column" where two tables differ on one."""
    confounds: list[Text] = Field(default_factory=list)
    """The columns to adjust each test for."""
    categorical: list[Text] = Field(default_factory=list)
    """Columns whose numbers are codes for groups."""
    continuous: list[Text] = Field(default_factory=list)
    """Columns whose numbers are quantities, whatever their sidecar says."""
    blocks: Text | None = None
    """A column such as site: each level gets its own mean, and is permuted within itself."""
    families: Text | None = None
    """A column that relatives share: families are permuted as wholes."""
    n_permutations: Annotated[int, Field(ge=99, le=100_000)] = 9999
    """The smallest p-value is 1 / (n_permutations + 1)."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key, names in (("variables", self.variables), ("confounds", self.confounds)):
            for name in names:
                if names.count(name) > 1:
                    raise ValueError(f'"{key}" lists "{name}" more than once. Keep one.')
        for name in self.continuous:
            if name in self.categorical_columns:
                raise ValueError(
                    f'"{name}" is declared as both groups and a quantity. Keep one of the two.'
                )
        if self.blocks is not None and self.blocks == self.families:
            raise ValueError(f'"{self.blocks}" is both "blocks" and "families". Keep one.')
        return self

    @property
    def _structure(self) -> list[str]:
        return [name for name in (self.blocks, self.families) if name is not None]

    @property
    def columns(self) -> list[str]:
        """Every column that the tests need."""
        return list(dict.fromkeys([*self.variables, *self.confounds, *self._structure]))

    @property
    def categorical_columns(self) -> list[str]:
        """Those to read as groups, whatever they hold."""
        return [*self.categorical, *self._structure]
