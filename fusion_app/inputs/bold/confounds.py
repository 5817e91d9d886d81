"""A run's confounds table: the volumes that it marks as unsteady, and the columns asked for."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.errors import BadDataError
from fusion_app.inputs.bold.series import read_series_table
from fusion_app.inputs.tables import Table

UNSTEADY = re.compile(r"non.?steady.?state.?outlier.*", re.IGNORECASE)


def read_confounds(path: Path, n_volumes: int) -> Table:
    table = read_series_table(path)
    if len(table) != n_volumes:
        raise BadDataError(
            path,
            f"it has {len(table)} rows, and its run has {n_volumes} volumes.",
            "Give a row for every volume of the file, those that are dropped included.",
        )
    return table


def count_unsteady(table: Table) -> int:
    """How many volumes at the start fMRIPrep marked as not yet in the steady state."""
    marked = np.zeros(len(table) + 1, dtype=bool)
    for name in filter(UNSTEADY.fullmatch, table.columns):
        marked[:-1] |= table.numbers(name) > 0
    return int(np.argmin(marked))


def confound_columns(
    table: Table, wanted: Sequence[str], n_dropped: int, warnings: list[str]
) -> dict[str, Array]:
    """The wanted columns over the volumes kept, without those that are constant there."""
    names: list[str] = []
    for name in wanted:
        if name in table.columns or not {"*", "?"} & set(name):
            names.append(table.column_name(name))
        elif matches := [column for column in table.columns if fnmatchcase(column, name)]:
            names += matches
        else:
            warnings.append(f'no column of the confounds table matches "{name}".')
    columns = {name: _filled(table, name, n_dropped) for name in names}
    return {name: values for name, values in columns.items() if np.ptp(values) > 0}


def _filled(table: Table, name: str, n_dropped: int) -> Array:
    values = table.numbers(name)
    if np.isnan(values[0]):  # A difference between volumes has no first value.
        values[0] = values[1]
    for row in np.flatnonzero(np.isnan(values[n_dropped:]))[:1]:
        raise BadDataError(
            f"{table.path}, line {table.lines[row + n_dropped]}",
            f'the confound "{name}" has no value. Only the first row may be n/a.',
            "Fill it in, or take the column out of bold.confounds.",
        )
    return values[n_dropped:]
