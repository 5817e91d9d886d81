"""Columns of a table or an array, which have no neighbours."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Self

from fusion_app.compute.arrays import Array
from fusion_app.errors import listing
from fusion_app.inputs.spaces.base import Space
from fusion_app.inputs.writers import Rows, column_runs
from fusion_app.tsv import write_tsv


def region_names(columns: Sequence[str]) -> list[str]:
    """The names without a measure that all of them begin or end with: lh_insula_area → insula."""
    words = [re.split(r"(?<=[_.\s-])", column) for column in columns]
    for end in (0, -1):
        while len(words) > 1 and min(map(len, words)) > 1 and len({w[end] for w in words}) == 1:
            for name in words:
                del name[end]
    return ["".join(name).rstrip("_.- ") for name in words]


@dataclass(frozen=True, eq=False)
class ColumnSpace(Space):
    """A table's named columns, or an array's unnamed ones.

    In the columns that `never_zero` names, a zero stands for a missing value.
    """

    kind = "columns"
    element = ("column", "columns")

    n_columns: int
    names: tuple[str, ...] = ()
    never_zero: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        return self.n_columns

    @property
    def extensions(self) -> tuple[str, ...]:
        return (".tsv",)

    def describe(self) -> str:
        return f"{self.n_columns:,} {'named' if self.names else 'unnamed'} columns"

    def mention(self, columns: Array) -> str:
        names = f" ({listing(self.names[index] for index in columns)})" if self.names else ""
        return super().mention(columns) + names

    def matches(self, other: Space) -> bool:
        return (
            isinstance(other, ColumnSpace)
            and other.n_columns == self.n_columns
            and (other.names == self.names or region_names(other.names) == region_names(self.names))
        )

    def save(self, path: Path, rows: Rows, names: Sequence[str] | None) -> None:
        def cells(index: int) -> Iterator[float]:
            runs = column_runs(len(rows), self.n_columns)
            return chain.from_iterable(
                rows[index : index + 1, run][0].astype(float).tolist() for run in runs
            )

        pairs = zip(names or ["value"], range(len(rows)), strict=True)
        maps = {name: cells(index) for name, index in pairs}
        write_tsv(path, {**dict(self._identity()), **maps})

    def _identity(self) -> Iterator[tuple[str, Sequence[object]]]:
        """The columns of a saved table that say what each of its rows stands for."""
        yield "feature", self.names or range(self.n_columns)

    def _state(self) -> Mapping[str, object]:
        return vars(self)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Self:
        never_zero = tuple(arrays["never_zero"].tolist()) if "never_zero" in arrays else ()
        return cls(int(arrays["n_columns"]), tuple(arrays["names"].tolist()), never_zero)
