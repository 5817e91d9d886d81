import pytest

from fusion_app.errors import BadDataError, CannotWriteError, NoInputError
from fusion_app.files import make_writable_folder, read_json, read_text, replacing, require_file


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file"


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_text_is_read_in_any_usual_encoding(path, encoding):
    path.write_bytes("Größe – 5 €\r\nnäääh\r\n".encode(encoding))
    assert read_text(path) == "Größe – 5 €\nnäääh\n"


def test_a_line_added_in_another_encoding_spoils_no_other(path):
    path.write_bytes("Köln\n".encode() + "Köln\n".encode("cp1252"))
    assert read_text(path) == "Köln\nKöln\n"


@pytest.mark.parametrize(
    "content",
    [b"PK\x03\x04\x14\x00\x06\x00x", "контроль".encode("cp1251"), "text".encode("utf-16")[:-1]],
)
def test_other_content_is_not_guessed_at(path, content):
    path.write_bytes(content)
    with pytest.raises(BadDataError, match="Save it as UTF-8"):
        read_text(path)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda path: None, "no such file"),
        (lambda path: path.mkdir(), "is a folder"),
        (lambda path: path.symlink_to(".git/annex/objects/key"), "datalad get"),
        (lambda path: path.write_text("/annex/objects/key"), "datalad get"),
        (lambda path: path.write_text("version https://git-lfs"), "git lfs pull"),
        (lambda path: path.symlink_to("gone"), "links to gone"),
    ],
)
def test_absent_content_is_explained(path, make, message):
    make(path)
    with pytest.raises(NoInputError, match=message):
        require_file(path)


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        ('"b": 2,}', "Remove the comma"),
        ('"b": [1, ]}', "Remove the comma"),
        ('"b": 2 "c": 3}', "comma or a closing bracket is missing"),
        ('// why\n"b": 2}', "no comments"),
        ("“b”: 2}", "straight double quotes"),
        ("'b': 2}", "straight double quotes"),
        ('"b": True}', "lower case"),
        ('"b": "C:\\Users\\me"}', "Write paths with /"),
        ('"b": "open\n}', "Close the text"),
        ('"b": [2', "ends too early"),
        ('"b": 2}}', "one bracket too many"),
        ("b: 2}", "keys and text in double quotes"),
    ],
)
def test_broken_json_gets_its_line_and_its_own_remedy(path, line, remedy):
    path.write_text('{\n"a": 1,\n' + line, encoding="utf-8")
    with pytest.raises(BadDataError, match=f"line 3, column .*\n.*{remedy}"):
        read_json(path)


def test_a_repeated_key_is_refused_only_if_a_value_would_be_lost(path):
    path.write_text('{"a": [1], "a": [1]}')
    assert read_json(path) == {"a": [1]}
    path.write_text('{"b": {"a": 1, "a": 2}}')
    with pytest.raises(BadDataError, match='"a" is given 2 times'):
        read_json(path)


def test_a_file_is_replaced_whole_or_not_at_all(path):
    def fail_midway():
        with replacing(path) as draft:
            draft.write_text("half")
            raise OSError(28, "No space left on device")

    with replacing(path) as draft:
        draft.write_text("whole")
    with pytest.raises(CannotWriteError, match="No space left"):
        fail_midway()
    assert [file.read_text() for file in path.parent.iterdir()] == ["whole"]


def test_a_folder_that_cannot_be_made_is_refused(path):
    path.touch()
    with pytest.raises(CannotWriteError, match="cannot write here"):
        make_writable_folder(path / "out")
