import errno

import pytest

from fusion_app.errors import CannotWriteError
from fusion_app.outputs.batch import publishing
from fusion_app.outputs.names import file_label


def contents(folder):
    return {
        p.relative_to(folder).as_posix(): p.read_text() for p in folder.rglob("*") if p.is_file()
    }


def test_a_failure_halfway_leaves_the_earlier_outputs_whole(tmp_path):
    def write(text, *, fails):
        with publishing(tmp_path, "job") as batch:
            batch.text("group/a.txt", text)
            if fails:
                raise OSError(errno.ENOSPC, "No space left on device")

    write("first", fails=False)
    before = contents(tmp_path)
    with pytest.raises(CannotWriteError, match="No space left"):
        write("second", fails=True)
    assert contents(tmp_path) == before


def test_a_rerun_removes_only_its_own_stale_files(tmp_path):
    for key, names in (("one", ["g/a", "g/b"]), ("two", ["g/c"]), ("one", ["g/a"])):
        with publishing(tmp_path, key) as batch:
            for name in names:
                batch.text(name, key)
    assert contents(tmp_path / "g") == {"a": "one", "c": "two"}


def test_labels_that_lose_characters_stay_apart():
    labels = [file_label(text) for text in ("a1", "a_1", "a-1", "../a1", "é", "x" * 300)]
    assert labels[0] == "a1"
    assert len(set(labels)) == 6
    assert all(label.isascii() and label.isalnum() and len(label) < 80 for label in labels)
