import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fusion_app.errors import BadDataError, FusionError, UsageError
from fusion_app.inputs.tables import read_table

CLEAN = "participant_id\tage\tsite\nsub-01\t25.5\tKöln\nsub-02\tn/a\tOslo\nsub-03\t61\tOslo\n"
COMMAS = CLEAN.replace("\t", ",")
HEADER, *ROWS = CLEAN.splitlines(keepends=True)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.tsv"

    def read_content(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path)

    return read_content


SAME_TABLE = {
    "clean": CLEAN,
    "commas": COMMAS,
    "spaced commas": CLEAN.replace("\t", ", "),
    "semicolons and decimal commas": CLEAN.replace("\t", ";").replace(".", ","),
    "tabs and decimal commas": CLEAN.replace(".", ","),
    "quoted decimal commas": COMMAS.replace("25.5", '"25,5"'),
    "aligned with spaces": CLEAN.replace("\t", "   ").replace("\n", " \n"),
    "declared separator": "sep=;\n" + CLEAN.replace("\t", ";"),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "CR, then an appended row": CLEAN.replace("\n", "\r", 3),
    "stray CRs": CLEAN.replace("\t", "\r\t"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\t\t\n\n"),
    "title": "Study one, all sites\n\n" + COMMAS,
    "padded title": "Study one\t\t\n" + CLEAN,
    "many lines of title": "The first study\n" * 12 + COMMAS,
    "facts above": "Subject\tageing\t\nYear\t2020\t\n" + CLEAN,
    "comments": "# by, a, script\n" + COMMAS + "# checked, twice, today\n",
    "footnote": CLEAN + "Source: the clinic\n",
    "units": HEADER + "\tyears\t\n" + "".join(ROWS),
    "a row of nothing but missing values": CLEAN + "n/a\t-\t\n",
    "summary rows": CLEAN + "Mean\t43.25\t\nSD\t25.1\t\n",
    "NA": CLEAN.replace("n/a", "NA"),
    "empty cell": CLEAN.replace("n/a", ""),
    "trailing delimiters": CLEAN.replace("\n", "\t\n"),
    "trailing delimiters in rows": HEADER + "".join(ROWS).replace("\n", "\t\n"),
    "rows reversed": HEADER + "".join(reversed(ROWS)),
    "pasted twice": CLEAN + CLEAN,
    "no prefix": CLEAN.replace("sub-", ""),
    "protected zeros": CLEAN.replace("sub-01", '="01"'),
    "FreeSurfer cortex": CLEAN.replace("participant_id", "lh.aparc.area").replace("sub-", ""),
    "FreeSurfer aseg": CLEAN.replace("participant_id", "Measure:volume").replace("sub-", ""),
    "pandas' index": "\t" + HEADER + "".join(f"{i}\t{row}" for i, row in enumerate(ROWS)),
    "R's row numbers": HEADER + "".join(f'"{i}"\t{row}' for i, row in enumerate(ROWS, 1)),
    "R's row names": CLEAN.removeprefix("participant_id\t"),
    "space after a quote": CLEAN.replace("sub-01", '"sub-01" '),
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_every_form_gives_the_same_table(read, form):
    table = read(SAME_TABLE[form])
    by_label = table.rows_by_label()
    assert sorted(by_label) == ["01", "02", "03"]
    assert len(table.columns) == 3
    ordered = table.take([by_label[label] for label in sorted(by_label)])
    np.testing.assert_array_equal(ordered.numbers("age"), [25.5, np.nan, 61])
    assert ordered.text("site") == ["Köln", "Oslo", "Oslo"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "sub-01\t26\tKöln\n", "lines 2 and 5: sub-01 has two rows, which differ in age"),
        (CLEAN + "sub-04\t3", "line 5: this row has 2 cells.*\n.*cut short"),
        (CLEAN + "sub-04 30 Oslo\n", "line 5: this row has 1 cell"),
        (CLEAN + "04, 30, Oslo\n", "line 5: this row has 1 cell"),
        (CLEAN + "\t30\tOslo\n", "line 5: this row has values but no label"),
        ("id,age\n1,25,5\n2,30,5\n", "line 2: this row has 3 cells"),
        ("id\tage\n1\t25\t0\n2\t30\t1\n", "line 2: this row has 3 cells"),
        ("".join(ROWS), "line 1: .* has no header"),
        ("P1,2.5,3.5\nP2,2.25,1.5\n", "has no header"),
        (CLEAN.replace("site", "age"), 'two different columns are both named "age"'),
        (CLEAN.replace("61", "#DIV/0!"), 'line 4: "#DIV/0!" in the column "age" is not a number'),
        (CLEAN.replace("61", "1e999"), "is not a number"),
        ('id,age\na,"1,234"\nb,987\n', "could mark decimals or thousands"),
        ("age\tbmi\n25\t20\n30\t21\n", "no column holds participants' labels"),
        ("\n\t\n", "blank"),
    ],
)
def test_bad_tables_are_refused_with_their_line(read, content, message):
    def use():
        table = read(content)
        return table.rows_by_label(), table.numbers("age")

    with pytest.raises(BadDataError, match=message):
        use()


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("id\tx\na\t1.234\nb\t2\n", [1.234, 2]),
        ("id\tx\na\t1,234.5\nb\t2,000\n", [1234.5, 2000]),
        ("id;x;y\na;1.234;0,5\nb;987;1\n", [1234, 987]),
        ("id;x\na;1,234\nb;2\n", [1.234, 2]),
        ("id\tx\na\t1 234,5\nb\t−.5E1\n", [1234.5, -5]),
    ],
)
def test_decimal_marks_are_told_from_thousands(read, content, values):
    assert list(read(content).numbers("x")) == values


@pytest.mark.parametrize(
    ("content", "column"),
    [
        ("Name,lh.cuneus\nP1,2.5\nP2,2.4\n", "Name"),
        ("lh.cuneus,lh.aparc.area\n2.5,01\n2.4,02\n", "lh.aparc.area"),
        ("ID,Subject,x\n1,101,5\n2,102,6\n", "Subject"),
        ("twin,subject\nsub-2,sub-1\nsub-1,sub-2\n", "subject"),
        ("subject,17,53\nSD,1,2\nAB,3,4\n", "subject"),
        ("id,tasks,x\na,rest;wm,1\nb,rest;faces,2\n", "id"),
    ],
)
def test_the_column_of_labels_is_recognised(read, content, column):
    table = read(content)
    assert (table.id_column(), len(table.rows_by_label())) == (column, 2)


def test_stray_quotes_lose_no_row(read):
    table = read('id\tnote\n"a"\t"tall\nb\tnone\nc\t6 ft 2"\n')
    assert table.columns == {"id": ["a", "b", "c"], "note": ['"tall', "none", '6 ft 2"']}


def test_a_header_with_unnamed_columns_is_still_the_header(read):
    table = read("onset\t\t\tduration\n1\ta\tb\t2\n3\tc\td\t4\n")
    assert list(table.numbers("onset")) == [1, 3]


def test_a_value_that_looks_like_a_name_makes_no_header(read):
    table = read("onset\ttrial_type\n1\tsubject\n3\tobject\n")
    assert list(table.numbers("onset")) == [1, 3]


def test_a_dash_is_missing_unless_it_is_a_sign(read):
    table = read("id,amyloid,hand\na,+,left\nb,-,-\n")
    assert (table.text("amyloid"), table.text("hand")) == (["+", "-"], ["left", None])


def test_a_very_wide_table_keeps_its_delimiter(read):
    values = np.random.default_rng(0).normal(size=(3, 8000))
    table = read(pd.DataFrame(values, index=list("abc")).add_prefix("edge").to_csv())
    assert list(table.rows_by_label()) == ["a", "b", "c"]
    assert list(table.numbers("edge7999")) == list(values[:, -1])


def test_columns_are_found_whatever_their_case(read):
    assert read(CLEAN).column_name("Participant ID") == "participant_id"
    with pytest.raises(UsageError, match='Did you mean "site"'):
        read(CLEAN).text("sites")


WORDS = st.text("abé \"',;\t\n", max_size=5).map(lambda text: f"x{text}y")
NUMBERS = st.none() | st.floats(-1e7, 1e7).map(lambda value: round(value, 4))


@settings(derandomize=True, database=None, deadline=None, max_examples=150)
@given(
    rows=st.lists(st.tuples(NUMBERS, NUMBERS, WORDS), min_size=1, max_size=6),
    delimiter=st.sampled_from("\t,;"),
    mark=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    missing=st.sampled_from(["", "n/a", "NA"]),
    title=st.sampled_from(["", "My study\n", "Volumes, 2020; draft\n\n"]),
)
def test_what_is_written_is_read(
    read, rows, delimiter, mark, encoding, newline, quoting, missing, title
):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator=newline, quoting=quoting)
    writer.writerow(["subject", "a", "b", "note"])
    for index, (*numbers, word) in enumerate(rows):
        cells = [missing if x is None else f"{x:.4f}".replace(".", mark) for x in numbers]
        writer.writerow([f"{index:03d}", *cells, word])
    table = read((title + text.getvalue()).encode(encoding))
    first, second, words = zip(*rows, strict=True)
    assert table.rows_by_label() == {f"{index:03d}": index for index in range(len(rows))}
    np.testing.assert_array_equal(table.numbers("a"), np.array(first, dtype=float))
    np.testing.assert_array_equal(table.numbers("b"), np.array(second, dtype=float))
    assert table.text("note") == list(words)


PIECES = st.sampled_from([*'\t\t\n\n\r,;" #.-1', "id", "sub-1", "2.5", "1,234", "a", "sep="])


@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(st.lists(PIECES, max_size=25).map("".join) | st.binary(max_size=20))
def test_any_content_is_a_rectangle_or_a_clear_refusal(read, content):
    try:
        table = read(content)
        assert {len(cells) for cells in table.columns.values()} == {len(table)}
        table.rows_by_label()
        for name in table.columns:
            assert len(table.numbers(name)) == len(table)
    except FusionError:
        pass


def test_real_bids_tables_keep_every_row(real_data):
    paths = sorted(real_data("bids_tsv").glob("*/*.tsv"))
    assert len(paths) == 12
    for path in paths:
        content = path.read_bytes().replace(b"\r", b"")
        expected = pd.read_csv(io.BytesIO(content), sep="\t", dtype=str, keep_default_na=False)
        stripped = {name.strip(): list(cells.str.strip()) for name, cells in expected.items()}
        assert read_table(path).columns == stripped


def test_real_freesurfer_tables_agree_with_pandas(real_data):
    paths = sorted(real_data("aomic_piop2_tables").glob("data-*.tsv"))
    assert len(paths) == 20
    for path in paths:
        table, expected = read_table(path), pd.read_csv(path, sep="\t", index_col=0)
        assert [f"sub-{label}" for label in table.rows_by_label()] == list(expected.index)
        values = np.column_stack([table.numbers(name) for name in expected.columns])
        np.testing.assert_allclose(values, expected, rtol=1e-12)
