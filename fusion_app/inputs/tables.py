"""The one reader of delimited text: regional tables, participants, confounds and events."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from pathlib import Path

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.errors import BadDataError, UsageError, listing, suggestion
from fusion_app.files import read_text
from fusion_app.inputs.labels import bare_label
from fusion_app.inputs.numbers import is_missing, proven_marks, readings

DELIMITERS = "\t;,| "
ID_NAMES = re.compile(
    r"(participant|subject|subj|sub|src.subject)(.?(id|label))?|e?id|[lr]h\.\S+|measure:\S+",
    re.IGNORECASE,
)
SUMMARY_ROWS = frozenset({"total", "totals", "sum", "mean", "average", "median", "sd", "std"})
HEADER_SEARCH_ROWS = 30

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Table:
    """Trimmed cells as text, by column, with each row's line in the file."""

    path: Path
    columns: dict[str, list[str]]
    lines: list[int]
    delimiter: str

    def __len__(self) -> int:
        return len(self.lines)

    def column_name(self, name: str) -> str:
        """The column that a user means by `name`, whatever its case and spacing."""
        if name in self.columns:
            return name
        alike = [column for column in self.columns if folded_name(column) == folded_name(name)]
        if len(alike) != 1:
            raise UsageError(
                self.path, f'there is no column "{name}".', suggestion(name, self.columns)
            )
        return alike[0]

    def text(self, name: str) -> list[str | None]:
        """The column's cells, with None for a missing value."""
        cells = self.columns[self.column_name(name)]
        return [None if is_missing(cell) else cell for cell in cells]

    def is_numeric(self, name: str) -> bool:
        """Whether most values are numbers. `numbers` then refuses the others by line."""
        cells = [cell for cell in self.text(name) if cell is not None]
        return 2 * sum(bool(readings(cell)) for cell in cells) > len(cells)

    def numbers(self, name: str) -> Array:
        """The column as float64, with NaN for a missing value."""
        cells = self.text(name)
        values = np.full(len(cells), np.nan)
        mark = None
        for row, cell in enumerate(cells):
            if cell is None:
                continue
            options = readings(cell)
            if len(set(options.values())) > 1:
                mark = mark or self._decimal_mark(name, row)
                values[row] = options[mark]
            elif options and np.isfinite(value := next(iter(options.values()))):
                values[row] = value
            else:
                raise BadDataError(
                    f"{self.path}, line {self.lines[row]}",
                    f'"{cell}" in the column "{name}" is not a number.',
                    "Correct it, or write n/a for a missing value.",
                )
        return values

    @cached_property
    def _marks(self) -> set[str]:
        return proven_marks(chain.from_iterable(self.columns.values()))

    def _decimal_mark(self, name: str, row: int) -> str:
        """Settle a cell like "1,234" by its column, else by the whole table."""
        cells = [cell or "" for cell in self.text(name)]
        for marks in (proven_marks(cells), self._marks):
            if len(marks) == 1:
                return next(iter(marks))
        mark = "," if "," in cells[row] else "."
        if (mark, self.delimiter) in {(".", "\t"), (".", ","), (".", " "), (",", ";")}:
            return mark
        # Where every value has it, the other reading would only change the column's unit.
        if all(mark in cell for cell in cells if cell):
            return mark
        raise BadDataError(
            f"{self.path}, line {self.lines[row]}",
            f'in "{cells[row]}" of the column "{name}", "{mark}" could mark decimals or thousands.',
            "Save the table with decimal points and without thousands separators.",
        )

    def id_column(self, name: str | None = None) -> str:
        """The column of participants' labels: the one named, else the one that looks like it."""
        if name is not None:
            return self.column_name(name)
        named = [column for column in self.columns if ID_NAMES.fullmatch(column)]
        standard = [column for column in named if folded_name(column) == "participantid"]
        prefixed = [
            column
            for column, cells in self.columns.items()
            if 2 * sum(cell.startswith("sub-") for cell in cells) > len(cells)
        ]
        first = next(iter(self.columns))
        distinct_text = not self.is_numeric(first) and len(set(self.columns[first])) == len(self)
        candidates = standard or prefixed or named or ([first] if distinct_text else [])
        if not candidates:
            raise BadDataError(
                self.path,
                f"no column holds participants' labels. It has {listing(self.columns)}.",
                'Add a participant_id column, or name the column with "id_column" in the spec.',
            )
        return candidates[0]

    def labelled_rows(self, id_column: str | None = None) -> dict[str, list[int]]:
        """All the rows of each participant. Rows of totals and means are nobody's."""
        column = self.id_column(id_column)
        rows: dict[str, list[int]] = {}
        for row, cell in enumerate(self.columns[column]):
            if cell.lower().rstrip(":") in SUMMARY_ROWS:
                continue
            if is_missing(cell):
                raise BadDataError(
                    f"{self.path}, line {self.lines[row]}",
                    f'this row has values but no label in the column "{column}".',
                    "Add the label, or remove the row.",
                )
            rows.setdefault(bare_label(cell), []).append(row)
        return rows

    def rows_by_label(self, id_column: str | None = None) -> dict[str, int]:
        """Each participant's row. A row given twice counts once; conflicting rows are refused."""
        column = self.id_column(id_column)
        others = [name for name in self.columns if name != column]
        labelled = self.labelled_rows(column)
        for label, rows in labelled.items():
            self.check_agreement(rows, others, label, "Keep one row for each participant.")
        return {label: rows[0] for label, rows in labelled.items()}

    def check_agreement(
        self, rows: Sequence[int], names: Sequence[str], label: str, remedy: str
    ) -> None:
        """Refuse rows of one participant that differ in the named columns."""
        for row in rows[1:]:
            differing = [
                name
                for name in names
                if not _same_value(self.columns[name][rows[0]], self.columns[name][row])
            ]
            if differing:
                raise BadDataError(
                    f"{self.path}, lines {self.lines[rows[0]]} and {self.lines[row]}",
                    f"sub-{label} has two rows, which differ in {listing(differing, 4)}.",
                    remedy,
                )

    def take(self, rows: Sequence[int | None]) -> "Table":
        """These rows, in this order. None gives a row of missing values."""
        columns = {
            name: ["" if row is None else cells[row] for row in rows]
            for name, cells in self.columns.items()
        }
        lines = [0 if row is None else self.lines[row] for row in rows]
        return Table(self.path, columns, lines, self.delimiter)


def _same_value(first: str, second: str) -> bool:
    if first == second or (is_missing(first) and is_missing(second)):
        return True
    return bool(readings(first).items() & readings(second).items())


def folded_name(name: str) -> str:
    """The same for names that differ only by case, spaces, hyphens and underscores."""
    return re.sub(r"[\s_-]+", "", unicodedata.normalize("NFC", name)).casefold()


def _trimmed(cell: str) -> str:
    cell = cell.replace("\u200b", "").strip()
    kept_as_text = re.fullmatch(r'="(.*)"', cell)  # How spreadsheets protect leading zeros.
    return unicodedata.normalize("NFC", kept_as_text[1] if kept_as_text else cell)


def _split(text: str, delimiter: str) -> list[Row]:
    """The rows that hold anything. A quote that is never closed is taken as plain text."""

    def rows(quoted: bool) -> list[Row]:
        reader = csv.reader(
            io.StringIO(text),
            delimiter=delimiter,
            skipinitialspace=True,
            strict=delimiter != " " and quoted,
            quoting=csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE,
        )
        return [(reader.line_num, [_trimmed(cell) for cell in cells]) for cells in reader]

    try:
        found = rows(quoted=True)
    except csv.Error:
        found = rows(quoted=False)
    return [(line, cells) for line, cells in found if any(cells)]


def _usual_width(rows: Sequence[Row]) -> tuple[int, int]:
    """The commonest number of cells above one, and how many rows have it."""
    widths = Counter(len(cells) for _, cells in rows if len(cells) > 1)
    return max(widths.items(), key=lambda item: (item[1], item[0]), default=(1, 0))


def _delimiter(text: str) -> str:
    """The first delimiter that splits most lines alike."""
    sample = "\n".join(line[:100_000] for line in text.split("\n", 200)[:200])
    counts = {mark: _usual_width(_split(sample, mark))[1] for mark in DELIMITERS if mark in sample}
    most = max(counts.values(), default=0)
    if 2 * most <= len(_split(sample, "\t")):
        return next((mark for mark in "\t;" if counts.get(mark, 0) > 1), "\t")
    return next(mark for mark, count in counts.items() if 2 * count > most)


def _header_index(rows: Sequence[Row]) -> int:
    """Titles, comments and headings that span columns may stand above the header."""
    width, _ = _usual_width(rows)
    filled = [sum(map(bool, cells)) for _, cells in rows[:HEADER_SEARCH_ROWS]]
    for index, (_, cells) in enumerate(rows[:HEADER_SEARCH_ROWS]):
        if len(cells) >= width - 1 and filled[index] >= min(2, width):
            if any(map(ID_NAMES.fullmatch, cells)):
                return index
            if any(map(readings, cells)) and filled[index] == max(filled):
                break
    needed = max(min(2, max(filled)), max(filled) - 1)
    wide = [i for i, count in enumerate(filled) if count >= needed and len(rows[i][1]) >= width - 1]
    uncommented = [index for index in wide if not rows[index][1][0].startswith("# ")]
    return (uncommented or wide or [0])[0]


def _body(path: Path, header: list[str], rows: Sequence[Row]) -> list[Row]:
    named = max(index for index, name in enumerate(header) if name) + 1
    body = []
    for line, cells in rows:
        is_note = named > 1 and not any(cells[1:]) and bool(re.search(r"^#|\s", cells[0]))
        if is_note or cells == header:
            continue
        if len(cells) < named or any(cells[len(header) :]):
            raise BadDataError(
                f"{path}, line {line}",
                f"this row has {len(cells)} cells, and the header has {named}.",
                "Give every row one cell for each column, with n/a for a missing value. "
                "If this is the last row, the file may be cut short.",
            )
        body.append((line, cells + [""] * (len(header) - len(cells))))
    return body


def read_table(path: Path) -> Table:
    """Read a table with a header, whatever its delimiter, encoding and decimal mark."""
    text = read_text(path)
    if declared := re.match(r'"?sep=(.)"?\n', text):
        delimiter, text = declared[1], text[declared.end() - 1 :]
    else:
        delimiter = _delimiter(text)
    try:
        rows = _split(text, delimiter)
    except csv.Error as error:
        raise BadDataError(path, f"this is not a table ({error}).", "Check the file.") from error
    if not rows:
        raise BadDataError(path, "the table is blank.", "Give it a header and rows.")
    start = _header_index(rows)
    header_line, header = rows[start]
    body = _body(path, header, rows[start + 1 :])
    columns: dict[str, list[str]] = {}
    for index, name in enumerate(header):
        cells = [row[index] for _, row in body]
        if not name and (not any(cells) or _counts_rows(cells)):
            continue
        if columns.setdefault(name or f"column {index + 1}", cells) != cells:
            raise BadDataError(
                f"{path}, line {header_line}",
                f'two different columns are both named "{name}".',
                "Rename or remove one.",
            )
    return Table(path, columns, [line for line, _ in body], delimiter)


def _counts_rows(cells: Sequence[str]) -> bool:
    """pandas and R save their row numbers in a column without a name."""
    return all(cell.isdigit() for cell in cells)
