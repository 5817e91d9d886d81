"""Finding variables in participants.tsv and phenotype/*.tsv, and joining them by label."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from os.path import lexists
from pathlib import Path

import numpy as np

from fusion_app.errors import (
    BadDataError,
    FusionError,
    NoInputError,
    UsageError,
    counted,
    listing,
    suggestion,
)
from fusion_app.files import read_json
from fusion_app.inputs.coding import Reading, code_variable
from fusion_app.inputs.dataset import Dataset
from fusion_app.inputs.labels import (
    bare_label,
    label_order,
    loose_key,
    match_labels,
    participant_ids,
)
from fusion_app.inputs.tables import Table, folded_name, read_table
from fusion_app.notices import Notices
from fusion_app.stats.variables import Variable


def participants_in_table(dataset: Dataset) -> list[str]:
    """The labels in participants.tsv, in order. Empty where there is no such file."""
    path = participants_file(dataset)
    return sorted(read_table(path).labelled_rows(), key=label_order) if path else []


def participants_file(dataset: Dataset) -> Path | None:
    paths = (folder / "participants.tsv" for folder in _folders(dataset))
    return next(filter(lexists, paths), None)


def variable_files(dataset: Dataset) -> list[Path]:
    """Every table in which a variable may be looked for, and its sidecar."""
    tables = [path for folder in _folders(dataset) for path in _tables_in(folder)]
    return [*tables, *filter(lexists, (table.with_suffix(".json") for table in tables))]


def _tables_in(folder: Path) -> list[Path]:
    paths = (folder / "participants.tsv", *sorted(folder.glob("phenotype/[!.]*.tsv")))
    return list(filter(lexists, paths))


def read_variables(
    dataset: Dataset,
    names: Sequence[str],
    labels: Sequence[str],
    notices: Notices,
    *,
    categorical: Collection[str] = (),
    continuous: Collection[str] = (),
    must_vary: bool = True,
) -> dict[str, Variable]:
    """Each named column, with a value for each of `labels`.

    A name is a column, or "table:column". `categorical` and `continuous` say how to read those
    that they list. Without `must_vary`, as for new participants, a column may be constant.
    """
    tables = _Tables(dataset, labels, notices)
    declared: dict[tuple[Path, str], Reading] = {}
    readings: dict[Reading, Collection[str]] = {
        "categorical": categorical,
        "continuous": continuous,
    }
    for reading, listed in readings.items():
        for name in listed:
            table, column = tables.find(name)
            if declared.setdefault((table.path, column), reading) != reading:
                raise UsageError(name, "it is declared categorical and continuous.", "Keep one.")
    variables = {}
    for name in dict.fromkeys(names):
        table, column = tables.find(name)
        variable = code_variable(
            name,
            tables.aligned(table, column),
            column,
            _sidecar_levels(table.path, column, notices),
            declared.get((table.path, column)),
            notices,
        )
        if must_vary:
            _check_varies(variable, table.path)
        if lacking := [label for label, has in zip(labels, variable.known, strict=True) if not has]:
            notices.note(
                f'"{name}" is missing for {counted(len(lacking), "participant")}: '
                f"{listing(participant_ids(lacking))}."
            )
        description = f"{variable.description}; from {dataset.shown(table.path)}"
        variables[name] = replace(variable, description=description)
    return variables


def _folders(dataset: Dataset) -> list[Path]:
    inside = sorted(path for path in dataset.root.glob("derivatives/*/") if path.name[0] != ".")
    seen = {folder.resolve() for folder in dataset.excluded}
    others = [
        path for path in (*dataset.derivatives.values(), *inside) if path.resolve() not in seen
    ]
    return list(dict.fromkeys([dataset.root, *others]))


class _Tables:
    """The data set's tables of participants, each read once and only if it is needed."""

    def __init__(self, dataset: Dataset, labels: Sequence[str], notices: Notices) -> None:
        self._dataset, self._labels, self._notices = dataset, labels, notices
        self._by_folder: dict[Path, list[Table]] = {}
        self._unreadable: list[FusionError] = []

    def _read(self, folder: Path) -> Iterator[Table]:
        for path in _tables_in(folder):
            try:
                yield read_table(path)
            except FusionError as error:
                if path == self._dataset.root / "participants.tsv":
                    raise
                self._unreadable.append(error)
                self._notices.warn(f"{error.where} was not searched for variables: {error.cause}")

    def find(self, name: str) -> tuple[Table, str]:
        """The table and column that `name` means, in the first data set that has it."""
        for folder in _folders(self._dataset):
            if folder not in self._by_folder:
                self._by_folder[folder] = list(self._read(folder))
            if holders := _holders(self._by_folder[folder], name):
                cells = [self.aligned(table, column).text(column) for table, column in holders]
                if any(other != cells[0] for other in cells[1:]):
                    choices = [f'"{table.path.stem}:{column}"' for table, column in holders]
                    raise UsageError(
                        name,
                        f"{len(holders)} columns have this name, with different values.",
                        f"Write {' or '.join(choices)}.",
                    )
                return holders[0]
        raise self._not_found(name)

    def _not_found(self, name: str) -> FusionError:
        tables = [table for tables in self._by_folder.values() for table in tables]
        if not tables:
            return next(iter(self._unreadable), None) or NoInputError(
                self._dataset.root / "participants.tsv",
                f'there is no such file, and no phenotype/*.tsv, to read "{name}" from.',
                f"Make one with the columns participant_id and {name}.",
            )
        columns = [
            f"{table.path.stem}:{column}" if ":" in name else column
            for table in tables
            for column in table.columns
        ]
        longer = [column for column in columns if folded_name(column).startswith(folded_name(name))]
        unread = [f"\nIt may be in {error}" for error in self._unreadable[:1]]
        return UsageError(
            listing((self._dataset.shown(table.path) for table in tables), 4),
            f'there is no column "{name}".',
            (f'Did you mean "{longer[0]}"?' if longer else suggestion(name, columns))
            + "".join(unread),
        )

    def aligned(self, table: Table, column: str) -> Table:
        """The table with a row for each participant, in which only `column` was compared."""
        known = table.labelled_rows()
        spelling = match_labels(self._labels, known, str(table.path))
        if self._labels and not spelling:
            raise BadDataError(
                table.path,
                f"it has none of the participants. It lists {listing(known, 3) or 'nobody'}, and "
                f"the data are of {listing(self._labels, 3)}.",
                "Use the same labels as in the file names.",
            )
        shown = self._dataset.shown(table.path)
        if absent := [label for label in self._labels if label not in spelling]:
            self._notices.warn(f"{shown} has no row for {listing(participant_ids(absent))}.")
        cells, wanted = table.text(column), self._in_sessions(table)
        chosen: list[int | None] = []
        for label in self._labels:
            own = known[spelling[label]] if label in spelling else []
            rows = [row for row in own if wanted[row]]
            filled = [row for row in rows if cells[row] is not None]
            if 0 < len(filled) < len(rows):
                self._notices.note(
                    f'Some participants have several rows in {shown}. "{column}" was taken from '
                    "the rows that have it."
                )
            remedy = "Keep one row for each participant, or choose one with --session-label."
            table.check_agreement(filled, [column], label, remedy)
            chosen.append(filled[0] if filled else None)
        return table.take(chosen)

    def _in_sessions(self, table: Table) -> list[bool]:
        """Whether --session-label keeps each row."""

        def key(label: str) -> str:
            return loose_key(bare_label(label).removeprefix("ses-"))

        sessions = set(map(key, self._dataset.filters.sessions))
        if not sessions or "session_id" not in table.columns:
            return [True] * len(table)
        return [cell is None or key(cell) in sessions for cell in table.text("session_id")]


def _holders(tables: Sequence[Table], name: str) -> list[tuple[Table, str]]:
    """The columns spelt exactly as `name`, or failing that, alike."""
    for spelt in (str, folded_name):
        found = [
            (table, column)
            for table in tables
            for column in table.columns
            if spelt(name) in (spelt(column), spelt(f"{table.path.stem}:{column}"))
        ]
        if found:
            return found
    return []


def _sidecar_levels(table: Path, column: str, notices: Notices) -> Mapping[str, str]:
    """What the table's JSON sidecar calls each code of the column."""
    path = table.with_suffix(".json")
    try:
        entries = read_json(path) if lexists(path) else {}
    except FusionError as error:
        notices.warn(f"{error.where}: {error.cause} Its Levels were not used.")
        return {}
    entry = entries.get(
        column, {folded_name(k): v for k, v in entries.items()}.get(folded_name(column))
    )
    levels = entry.get("Levels") if isinstance(entry, dict) else None
    if not isinstance(levels, dict):
        return {}
    names = {
        code: level.get("Description") if isinstance(level, dict) else level
        for code, level in levels.items()
    }
    return {code: name.strip() if isinstance(name, str) else "" for code, name in names.items()}


def _check_varies(variable: Variable, path: Path) -> None:
    values = variable.values[variable.known]
    n_distinct = len(np.unique(values))
    remedy = "Leave it out of the spec."
    if n_distinct == 0:
        cause = "has no value for any of these participants"
    elif n_distinct == 1:
        only = variable.levels[0] if variable.levels else f"{values[0]:g}"
        cause = f'is "{only}" for all {len(values)} participants who have it'
    elif variable.levels and n_distinct == len(values) > 2:
        cause = f"has a different level for each of {len(values)} participants"
        remedy = "Leave it out of the spec, or write it as plain numbers if it is a quantity."
    else:
        return
    raise BadDataError(path, f'the column "{variable.name}" {cause}.', remedy)
