"""Writing tab-separated tables in which text stays text."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from numbers import Integral, Real
from pathlib import Path

import numpy as np

FORMULA_STARTS = ("=", "+", "-", "@")
CELLS_AT_ONCE = 2**16


def tsv_cell(value: object) -> str:
    """A value as BIDS spells it. Text that a spreadsheet would run gets a leading apostrophe."""
    if isinstance(value, bool | np.bool_):
        return str(bool(value)).lower()
    if isinstance(value, Integral):
        return str(value)
    if isinstance(value, Real):
        return "n/a" if math.isnan(value) else f"{float(value) + 0.0:.8g}"
    text = re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]+", " ", "" if value is None else str(value))
    text = text.strip() or "n/a"
    # A spreadsheet strips enclosing quotes before it looks for a formula.
    return f"'{text}" if text.startswith((*FORMULA_STARTS, '"')) else text


def _cells(values: Sequence[object]) -> Iterable[str]:
    """Maps have millions of plain numbers."""
    kinds = set(map(type, values))
    if kinds == {float}:
        return ("\t%.8g" * len(values) % tuple(values)).replace("nan", "n/a").split()
    return map(str if kinds == {int} else tsv_cell, values)


def write_tsv(path: Path, columns: Mapping[str, Iterable[object]]) -> None:
    remaining, height = list(map(iter, columns.values())), CELLS_AT_ONCE // (len(columns) or 1) + 1
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.write("\t".join(map(tsv_cell, columns)) + "\n")
        while any(band := [list(islice(column, height)) for column in remaining]):
            rows = zip(*map(_cells, band), strict=True)
            file.write("\n".join(map("\t".join, rows)) + "\n")
