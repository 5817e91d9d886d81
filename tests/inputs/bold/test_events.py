import numpy as np
import pytest

from fusion_app.errors import BadDataError
from fusion_app.inputs.bold import read_events, task_regressors
from fusion_app.inputs.bold.events import read_events_table
from fusion_app.notices import Notices
from tests.bold import only_run, preprocessed, save_run, save_text

HEADER = "onset\tduration\ttrial_type\n"
FACES = "task-facerecognition_run-01_events.tsv"


def run_with(root, rows, **settings):
    save_run(preprocessed(root))
    save_text(root / "task-a_events.tsv", HEADER + rows)
    return only_run(root, **settings)


@pytest.mark.parametrize(
    ("name", "column", "count", "first"),
    [
        ("ds000201/sub-9001_ses-1_task-PVT_events.tsv", None, 46, [12.7, 0, "event"]),
        ("ds000030/sub-10159_task-stopsignal_events.tsv", None, 256, [0, 2.25, "NULL"]),
        (f"ds000117/sub-01_ses-meg_{FACES}", "stim_type", 146, [24.2073, 0, "Unfamiliar"]),
        (f"ds000117_old/sub-01_ses-mri_{FACES}", "stim_type", 93, [0, 0.908, "FAMOUS"]),
    ],
)
def test_real_tables(real_data, name, column, count, first):
    events = read_events_table(real_data("bids_tsv") / name, column, Notices())
    assert (len(events), events.iloc[0].tolist()) == (count, first)
    assert not events.isna().any().any()


def test_onsets_shift_with_the_dropped_volumes(tmp_path):
    rows = "50\r\tn/a\tleft  hand \nn/a\t1\tx\n0\t45\tlong\n1\t0\tgone\n9\t1\tn/a\n90\t1\tlate\n"
    notices = Notices()
    events = read_events(run_with(tmp_path, rows, dummy_scans=15), notices)
    assert events.to_numpy().tolist() == [[-24, 39, "long"], [20, 0, "left hand"]]
    assert len(notices.notes) == 3
    assert "1 event after the run's end" in notices.warnings[0]


def test_regressors_keep_their_place_when_volumes_are_dropped(tmp_path):
    def response(**settings):
        bold = run_with(tmp_path, "30\t0\tflash\n", high_pass=0, **settings)
        return task_regressors(bold, Notices())["flash"].to_numpy()

    whole = response()
    assert whole.argmax() in (17, 18)  # 5 s after the onset.
    assert np.corrcoef(whole[4:], response(dummy_scans=4))[0, 1] > 0.9999
    save_text(tmp_path / "task-a_bold.json", {"StartTime": 2.0})
    assert np.corrcoef(whole[1:], response()[:-1])[0, 1] > 0.9999


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1000\t500\ta\n9000\t500\ta\n", "onsets are in seconds"),
        ("1\t-2\ta\n", "line 2: the duration is negative"),
        ("n/a\tn/a\ta\n", "no event with an onset"),
        ("1\t1\ta\nsoon\t1\ta\n", '"soon"'),
    ],
)
def test_bad_events_are_an_error_or_else_a_warning(tmp_path, rows, message):
    bold, notices = run_with(tmp_path, rows), Notices()
    with pytest.raises(BadDataError, match=message):
        read_events(bold, notices)
    assert task_regressors(bold, notices).shape == (40, 0)
    assert message in notices.warnings[0]


def test_trial_types_that_differ_in_case_are_pointed_out(tmp_path):
    notices = Notices()
    read_events(run_with(tmp_path, "1\t1\tFace\n9\t1\tface\n20\t1\thouse\n"), notices)
    assert "Face, face differ only in case" in notices.warnings[0]
