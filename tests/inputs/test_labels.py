import pytest

from fusion_app.errors import BadDataError
from fusion_app.inputs.labels import bare_label, label_order, match_labels, unify_labels


def test_the_prefix_goes_and_the_rest_stays():
    texts = ["sub-01", " SUB-01/", "01", "subject1"]
    assert list(map(bare_label, texts)) == ["01", "01", "01", "subject1"]


def test_numbers_sort_by_value():
    assert sorted(["P10", "10", "P2", "02"], key=label_order) == ["02", "10", "P2", "P10"]


def test_padding_and_spreadsheets_decimals_are_ignored():
    unified = unify_labels({"maps": ["007", "010", "000"], "table": ["7", "10.0", "0"]})
    assert [unified[label] for label in ("7", "10.0", "0")] == ["007", "010", "000"]


def test_different_people_are_never_matched():
    assert match_labels(["1", "10", "a"], ["1,000", "100", "A"], "table") == {}


def test_a_source_that_tells_padded_labels_apart_is_believed():
    assert match_labels(["01", "1"], ["1", "01"], "table") == {"01": "01", "1": "1"}
    with pytest.raises(BadDataError, match='"1" could be any of 001, 01'):
        match_labels(["01", "001"], ["1"], "table")
