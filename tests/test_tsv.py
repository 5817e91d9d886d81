import numpy as np
import pytest

from fusion_app.inputs.tables import read_table
from fusion_app.tsv import tsv_cell, write_tsv


@pytest.mark.parametrize(
    ("value", "cell"),
    [
        (np.float32(-0.5), "-0.5"),
        (np.int64(123456789012), "123456789012"),
        (np.True_, "true"),
        (np.nan, "n/a"),
        (None, "n/a"),
        ("", "n/a"),
        ("two\tlines\nof text", "two lines of text"),
        (" =1+1", "'=1+1"),
        ('"=1+1"', '\'"=1+1"'),
        ("-left", "'-left"),
    ],
)
def test_numbers_stay_numbers_and_text_stays_text(value, cell):
    assert tsv_cell(value) == cell


def test_a_written_table_reads_back(tmp_path):
    values = np.array([1.234, np.nan, -2e-12])
    write_tsv(tmp_path / "t.tsv", {"participant_id": ["sub-a", "sub-b", "sub-c"], "größe": values})
    np.testing.assert_array_equal(read_table(tmp_path / "t.tsv").numbers("größe"), values)


def test_long_columns_are_written_as_their_cells_are(tmp_path, monkeypatch):
    monkeypatch.setattr("fusion_app.tsv.CELLS_AT_ONCE", 7)
    columns = {
        "float": [1 / 3, np.nan, np.inf, -1e-30, 2.0, 1e22, 0.0],
        "int": range(7),
        "mixed": [1, 2.5, True, False, None, "=nan", "banana"],
    }
    write_tsv(path := tmp_path / "t.tsv", columns)
    rows = [columns, *zip(*columns.values(), strict=True)]
    assert path.read_text().splitlines() == ["\t".join(map(tsv_cell, row)) for row in rows]
    for length in (5, 6):
        with pytest.raises(ValueError, match="zip"):
            write_tsv(path, columns | {"int": range(length)})
