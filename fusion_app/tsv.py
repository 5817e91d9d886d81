"""Writing tab-separated tables in which text stays text."""

import math
import re
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from pathlib import Path

import numpy as np

FORMULA_STARTS = ("=", "+", "-", "@")


def tsv_cell(value: object) -> str:
    """A value as BIDS spells it. Text that a spreadsheet would run gets a leading apostrophe."""
    if type(value) is float and not math.isnan(value):  # Maps have millions of these.
        return f"{value:.8g}"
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


def write_tsv(path: Path, columns: Mapping[str, Iterable[object]]) -> None:
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.write("\t".join(map(tsv_cell, columns)) + "\n")
        for row in zip(*columns.values(), strict=True):
            file.write("\t".join(map(tsv_cell, row)) + "\n")
