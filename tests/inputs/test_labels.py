import pytest

from fusion_app.errors import BadDataError
from fusion_app.inputs.labels import bare_label, label_order, labels_in, match_labels, unify_labels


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


@pytest.mark.parametrize(
    ("words", "labels"),
    [
        (["sub-01_T1w"], ["01"]),
        (["sub-01_FA.nii", "x/sub-02_run-1_dti_FA.nii.gz"], ["01", "02"]),
        (["sub-002_S_0295", "003_S_0413.nii", "A_b"], ["002_S_0295", "003_S_0413", "A_b"]),
        (["sub-01_ses-1", "sub-01_ses-2"], ["01_ses-1", "01_ses-2"]),
    ],
)
def test_labels_in_names_of_files(words, labels):
    assert list(labels_in(words).values()) == labels
