"""Numbers as people and spreadsheets spell them."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from fusion_app.compute.arrays import Array

MISSING_CELLS = frozenset({"", "n/a", "na", "nan", "#n/a", "n.a.", "null", "<na>", ".", "-"})
SPACE_BETWEEN_THOUSANDS = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'’](?=\d{3}(?!\d))")


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    point, group = re.escape(decimal), re.escape(thousands)
    whole = rf"(?:[1-9]\d{{0,2}}(?:{group}\d{{3}})+|\d+)"
    return re.compile(rf"[+-]?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][+-]?\d+)?", re.ASCII)


PLAIN = re.compile(r"-?\d+(?:\.\d+)?(?:[eE][+-]?\d+)?", re.ASCII)
OTHER_MARK = {".": ",", ",": "."}
PATTERNS = {mark: _number_pattern(mark, other) for mark, other in OTHER_MARK.items()}


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING_CELLS


def readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that makes it a number: "1,234" has two."""
    cell = SPACE_BETWEEN_THOUSANDS.sub("", cell.replace("\u2212", "-"))
    return {
        mark: float(cell.replace(OTHER_MARK[mark], "").replace(mark, "."))
        for mark, pattern in PATTERNS.items()
        if pattern.fullmatch(cell)
    }


def proven_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks without which some cell would not be a number."""
    marks: set[str] = set()
    for cell in cells:
        if any(mark in cell for mark in PATTERNS.keys() - marks):
            values = readings(cell)
            if len(values) == 1:
                marks |= values.keys()
    return marks


def plain_numbers(cells: Sequence[str | None]) -> Array | None:
    """A quick reading of a column that is beyond doubt in digits and decimal points, or None."""
    given = [cell for cell in cells if cell is not None]
    if not all(map(PLAIN.fullmatch, given)):
        return None
    pointed = [cell for cell in given if "." in cell]
    if pointed and not any(len(readings(cell)) == 1 for cell in pointed):
        return None
    values = np.array([np.nan if cell is None else float(cell) for cell in cells])
    return None if np.isinf(values).any() else values
