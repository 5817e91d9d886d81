"""Tables of regional or behavioural measures, as a stack of maps."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from fusion_app.compute.arrays import Array, Mask
from fusion_app.errors import BadDataError, counted, listing
from fusion_app.inputs.labels import labels_in
from fusion_app.inputs.map_files import MapFile
from fusion_app.inputs.spaces import ColumnSpace
from fusion_app.inputs.spaces.columns import region_names
from fusion_app.inputs.tables import Table, read_table
from fusion_app.notices import Notices

# FreeSurfer's and CAT12's summaries of the whole head, which its tables put among the regions.
TOTALS = re.compile(
    r"(?:^|[_.\s-])(?:e?TIV|ICV|EstimatedTotalIntraCranialVol|IntraCranialVol|BrainSegVol\w*"
    r"|MaskVol|MeanThickness|WhiteSurfArea|PialSurfArea|SubCortGrayVol|TotalGrayVol"
    r"|SupraTentorialVol\w*|(?:[lr]h)?(?:CortexVol|C(?:erebr|ortic)alWhiteMatterVol|SurfaceHoles))"
    r"(?:$|[_.\s-])",
    re.IGNORECASE,
)
MIN_COLUMNS_FOR_BLANK = 3


def open_table(
    path: Path,
    id_column: str | None,
    columns: Sequence[str] | None,
    like: ColumnSpace | None,
    notices: Notices,
) -> tuple[MapFile, dict[str, int]]:
    """The table as a file of maps, and each participant's row.

    Columns that stand for the same regions as `like` are put in its order.
    """
    table = read_table(path)
    rows = _rows(table, id_column)
    if columns:
        names = list(dict.fromkeys(map(table.column_name, columns)))
    else:
        names = _measures(table, table.id_column(id_column), notices)
    regions = dict(zip(region_names(names), names, strict=True))
    if like and len(regions) == len(names) and regions.keys() == set(region_names(like.names)):
        names = [regions[region] for region in region_names(like.names)]
    values = np.column_stack([table.numbers(name) for name in names]).astype(np.float32)
    values[_failed_rows(values)] = np.nan

    def read(indices: Sequence[int]) -> Iterator[Array]:
        return iter(values[list(indices)])

    return MapFile(path, ColumnSpace(len(names), tuple(names)), len(values), read), rows


def _rows(table: Table, id_column: str | None) -> dict[str, int]:
    """FreeSurfer labels each row with its folder, which may be sub-01_ses-1 or a path."""
    cells, rows = table.columns[table.id_column(id_column)], table.rows_by_label(id_column)
    labels = labels_in(cells[row] for row in rows.values())
    relabelled = {labels[cells[row]]: row for row in rows.values()}
    return relabelled if len(relabelled) == len(rows) else rows


def _failed_rows(values: Array) -> Mask:
    """Rows of zeros mark a failure where nobody else has zeros, and are scores otherwise."""
    empty = np.asarray(~np.nan_to_num(values).any(axis=1))
    never_zero = (values[~empty] != 0).all(axis=0)
    return np.asarray(
        empty & (values.shape[1] >= MIN_COLUMNS_FOR_BLANK and never_zero.mean() > 0.5)
    )


def _measures(table: Table, id_column: str, notices: Notices) -> list[str]:
    others = [name for name in table.columns if name != id_column]
    numeric = [name for name in others if table.is_numeric(name)]
    totals = [name for name in numeric if TOTALS.search(name)]
    text = [name for name in others if name not in numeric]
    for names, reason in ((totals, "as totals of the whole head"), (text, "for lack of numbers")):
        if names:
            left_out = counted(len(names), "column")
            notices.note(f"{table.path.name}: left out {left_out} {reason} ({listing(names, 25)}).")
    if len(totals) == len(numeric):
        raise BadDataError(
            table.path,
            "it has no column of numbers" + (" but totals." if totals else "."),
            'Check the file, or name the columns to use with "columns".',
        )
    return [name for name in numeric if name not in totals]
