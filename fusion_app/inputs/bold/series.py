"""Time series in tables and arrays, with a row for each volume."""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.errors import BadDataError
from fusion_app.files import read_text
from fusion_app.inputs.map_files import MapFile, open_maps
from fusion_app.inputs.numbers import is_missing, readings
from fusion_app.inputs.spaces import ColumnSpace
from fusion_app.inputs.tables import Table, read_table

CLOCK_COLUMNS = re.compile(r"time|time.?points?|t|tr|volume|frame|index|scan", re.IGNORECASE)


def read_series_table(path: Path) -> Table:
    """As `read_table`. Bare numbers, as FSL and SPM write them, get the columns "1", "2", ..."""
    numbered = [
        (line, text)
        for line, text in enumerate(read_text(path).split("\n"), 1)
        if text.strip(" \t;,") and not text.startswith("#")
    ]
    first = numbered[0][1].strip() if numbered else ""
    has_commas = ", " in first or ("," in first and " " not in first)
    delimiter = next((mark for mark in "\t;" if mark in first), "," if has_commas else " ")
    rows = [_cells(text, delimiter) for _, text in numbered]
    if not rows or _is_header(rows):
        return read_table(path)
    for (line, _), row in zip(numbered, rows, strict=True):
        if len(row) != len(rows[0]):
            raise BadDataError(
                f"{path}, line {line}",
                f"this row has {len(row)} values, and the first has {len(rows[0])}.",
                "Give every row one value for each column. The file may be cut short.",
            )
    columns = {str(k): list(cells) for k, cells in enumerate(zip(*rows, strict=True), 1)}
    return Table(path, columns, [line for line, _ in numbered], delimiter)


def _cells(text: str, delimiter: str) -> list[str]:
    cells = text.split() if delimiter == " " else text.rstrip(f" {delimiter}").split(delimiter)
    return [cell.strip().strip('"') for cell in cells]


def _is_header(rows: Sequence[Sequence[str]]) -> bool:
    """Words are a header, and so are an atlas's rising numbers above values that are not whole."""
    if not all(readings(cell) or is_missing(cell) for cell in rows[0]):
        return True
    labels = [cell.removesuffix(".0") for cell in rows[0] if cell]
    if len(labels) < 2 or not all(map(str.isdecimal, labels)):
        return False
    is_rising = all(int(low) < int(high) for low, high in pairwise(labels))
    return is_rising and any(re.search(r"[.,]\d*[1-9]", cell) for row in rows[1:] for cell in row)


def open_series(path: Path) -> MapFile:
    """Regional time series, with a row for each volume and a column for each region."""
    if path.suffix == ".npy":
        return open_maps(path, stacked=True)
    table = read_series_table(path)
    names = [name for name in table.columns if not CLOCK_COLUMNS.fullmatch(name)]
    if not names or not len(table):
        raise BadDataError(
            path,
            "it holds no time series.",
            "Give a row for each volume, a column for each region.",
        )

    def rows(indices: Sequence[int]) -> Iterator[Array]:
        values = np.column_stack([table.numbers(name) for name in names])
        return iter(values[list(indices)].astype(np.float32))

    return MapFile(path, ColumnSpace(len(names), tuple(names)), len(table), rows)
