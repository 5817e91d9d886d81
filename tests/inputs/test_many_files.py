"""The short cuts for large cohorts give what the long ways give, and do less work."""

import gc
import glob
import gzip
import os
import resource
import sqlite3
import struct
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from bids.utils import natural_sort

from fusion_app.errors import BadDataError, FusionError
from fusion_app.inputs import map_files
from fusion_app.inputs.dataset import Dataset
from fusion_app.inputs.entities import entities_in
from fusion_app.inputs.images import sides_disagree
from fusion_app.inputs.layout import Layout
from fusion_app.inputs.map_files import open_maps
from fusion_app.inputs.patterns import Globber
from fusion_app.inputs.tree import Folder
from tests.app import run_app
from tests.bold import save_text
from tests.study import AFFINE, spec_of


def nifti(order="<", shape=(4, 5, 3)):
    values = np.arange(np.prod(shape), dtype=np.int16).reshape(shape)
    image = nib.Nifti1Image(values, AFFINE, nib.Nifti1Header(endianness=order), dtype=np.int16)
    image.set_qform(AFFINE, 1)
    return image.to_bytes()


def save(path, content):
    path.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)
    return path


def outcome(path):
    try:
        file = open_maps(path)
    except FusionError as error:
        return "refused", type(error), str(error)
    with np.errstate(all="ignore"):
        try:
            values = next(file.rows([0]))
        except FusionError as error:
            values = str(error)
    header = [file.header[name] for name in ("pixdim", "xyzt_units")]
    return file.path, file.space.to_arrays(), values, header, sides_disagree(file.header)


def assert_as_alone(sound, changed):
    map_files._checked.clear()
    alone = outcome(changed)
    map_files._checked.clear()
    open_maps(sound)
    np.testing.assert_equal(outcome(changed), alone)
    return alone


@pytest.fixture
def loaded(monkeypatch):
    """The paths that reach nibabel."""
    paths, load = [], nib.load
    monkeypatch.setattr(map_files, "_checked", {})
    monkeypatch.setattr(nib, "load", lambda path: paths.append(path) or load(path))
    return paths


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("order", "extension"), [("<", ".nii.gz"), (">", ".nii")])
def test_any_changed_byte_of_a_header_counts_as_it_would_alone(tmp_path, order, extension):
    content = nifti(order)
    sound, changed = save(tmp_path / f"a{extension}", content), tmp_path / f"b{extension}"
    n_refused = 0
    for at in range(352):
        save(changed, content[:at] + bytes([content[at] ^ 0xC1]) + content[at + 1 :])
        n_refused += assert_as_alone(sound, changed)[0] == "refused"
    assert 10 < n_refused < 100


@pytest.mark.parametrize("scaling", [(0, 3), (np.nan, 3), (2, -4), (2, np.inf), (np.inf, np.nan)])
def test_each_file_keeps_its_own_scaling(tmp_path, scaling):
    content = bytearray(nifti())
    struct.pack_into("<2f", content, 112, 7, 1)
    sound = save(tmp_path / "a.nii", content)
    struct.pack_into("<2f", content, 112, *scaling)
    assert_as_alone(sound, save(tmp_path / "b.nii", content))


@pytest.mark.parametrize("name", ["b.nii", "b.nii.gz"])
def test_a_like_header_does_not_vouch_for_the_rest(tmp_path, name):
    sound = save(tmp_path / "a.nii", nifti())
    assert "truncated" in assert_as_alone(sound, save(tmp_path / name, nifti()[:-1]))[2]
    packed = bytearray(gzip.compress(nifti()))
    packed[-6] ^= 1
    (tmp_path / name).write_bytes(packed)
    assert assert_as_alone(sound, tmp_path / name)[0] == "refused"


def test_like_surfaces_take_their_sides_from_their_names(tmp_path):
    paths = [save(tmp_path / f"{side}h.x.nii", nifti(shape=(642, 1, 1))) for side in "lr"]
    assert [open_maps(path).space.hemispheres()[0].side for path in paths] == ["L", "R"]


@pytest.mark.parametrize("extension", [".nii", ".nii.gz"])
def test_nibabel_parses_one_of_the_headers_that_differ_only_in_passing(tmp_path, loaded, extension):
    for number in (1, 2, 3):
        content = bytearray(nifti())
        struct.pack_into("<2f4x2f", content, 112, number, 0, number, -number)
        content[148:153] = b"run %d" % number
        file = open_maps(save(tmp_path / f"{number}{extension}", content))
        np.testing.assert_array_equal(file.single_row(), number * np.arange(60))
    assert len(loaded) == 1


def test_a_short_file_among_like_ones_stops_a_dry_run_too(study, tmp_path):
    save(study.path("07"), gzip.decompress(study.path("07").read_bytes())[:-4])
    said = run_app(study.root, tmp_path / "out", "group", "--dry-run", spec=spec_of(), expect=65)
    assert study.path("07").name in said.err
    assert "the file is truncated" in said.err


@pytest.mark.parametrize("dtype", ["<f4", ">f8", "u1", "?"])
@pytest.mark.parametrize("order", "CF")
def test_rows_of_an_array_however_it_is_stored(tmp_path, dtype, order):
    stack = np.asarray(np.random.default_rng(0).integers(0, 3, (5, 3, 4)), dtype, order=order)
    np.save(path := tmp_path / "stack.npy", stack)
    rows = list(open_maps(path, stacked=True).rows([1, 2, 4]))
    expected = stack[[1, 2, 4]].reshape(3, -1).astype(np.float32)
    np.testing.assert_array_equal(rows, expected, strict=True)


def test_an_array_that_is_cut_short_after_its_check(tmp_path):
    np.save(path := tmp_path / "stack.npy", np.ones((3, 4)))
    file = open_maps(path, stacked=True)
    os.truncate(path, path.stat().st_size - 1)
    with pytest.raises(BadDataError, match="truncated"):
        list(file.rows([0, 2]))


def test_shared_listings_match_as_glob_does(tmp_path):
    for name in ("a.nii", ".b.nii", "s1/a.nii", "s2/a.nii", "s2/b].nii", "s2/t/a.nii", ".s/a.nii"):
        save_text(tmp_path / name, "x")
    (tmp_path / "s1/b.nii").symlink_to("unfetched")
    globber = Globber()
    for folders in ("", "*/", "**/", "s2/", "*/t/../", f"{tmp_path}/s?/", "none/"):
        for last in ("*", "**", "*.nii", ".*", "a.nii", "[!a]*", "*[ab].nii", "*].nii", "*.ni?"):
            expected = glob.glob(folders + last, root_dir=tmp_path, recursive=True)  # noqa: PTH207
            assert sorted(globber.glob(folders + last, tmp_path)) == sorted(expected)


def write_names(root, n_modalities):
    for subject in (f"sub-{number}" for number in range(10)):
        for t in range(n_modalities):
            save_text(root / subject / f"{subject}_space-MNI_param-p{t}_map.nii", "x")
    return Dataset(root)


def test_names_that_share_parts_keep_their_own_entities():
    entities_in("sub-01/ses-a/anat/sub-01_param-fa_map.nii.gz").clear()
    ending = {"param": "fa", "suffix": "map", "extension": ".nii.gz"}
    for path, own in {
        "sub-01/ses-a/anat/sub-02_": {"subject": "02", "session": "a", "datatype": "anat"},
        "sub-03/ses-b+.feat/sub-01_": {"subject": "01", "session": "b"},
        "sub-04/": {"subject": "04"},
    }.items():
        assert entities_in(path + "param-fa_map.nii.gz") == own | ending
    dotted = {"suffix": "lh", "extension": ".area_fsaverage.mgh"}
    assert entities_in("lh.area_fsaverage.mgh") == dotted


def test_patterns_list_each_folder_once(tmp_path, monkeypatch):
    dataset, listed, scandir = write_names(tmp_path, 3), [], os.scandir
    monkeypatch.setattr(os, "scandir", lambda path: listed.append(path) or scandir(path))
    for t in range(3):
        assert len(dataset.glob(f"sub-{{subject}}/*-p{t}_map.nii", "key")) == 10
    assert len(listed) == 11


def test_a_query_s_work_does_not_grow_with_the_other_modalities(tmp_path):
    def n_steps(n_modalities):
        dataset, steps = write_names(tmp_path / str(n_modalities), n_modalities), []
        dataset.search({"suffix": "map", "space": "MNI", "param": "p0"})
        dataset._indexed._database.set_progress_handler(lambda: steps.append(1), 1)
        assert len(dataset.search({"suffix": "map", "space": "MNI", "param": "p1"})) == 10
        return len(steps)

    assert 0 < n_steps(40) < 1.2 * n_steps(2)
    assert gc.isenabled()


def test_indexing_needs_no_room_in_a_temporary_folder():
    names = [f"sub-{n}_desc-{'x' * 200}_map.nii" for n in range(20_000)]
    layout, limits = Layout(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        layout.index([Folder(Path("/data"), Path("/data"), "raw", names, 0)])
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert len(layout.get({"subject": "7"})) == 1


def mixed_folders():
    """Kinds of file that one participant has, that several have, and that belong to nobody."""
    root = Path("/data")
    folders = [Folder(root, root, "raw", ["desc-a_mask.nii", "desc-B_mask.nii"], 0)]
    for label in ("10", "2", "Ann", "bob", "A3"):
        ends = ["desc-a_map.nii", "run-10_map.nii", "run-9_map.nii", f"desc-{label}x_map.nii"]
        names = [f"sub-{label}_{end}" for end in ends[label == "bob" :]]
        folders.append(Folder(root / f"sub-{label}", root, "raw", names, 0))
    return folders


@pytest.mark.parametrize("subjects", [None, ["2"], ["bob", "10"], [None], [None, "Ann"], ["*"]])
@pytest.mark.parametrize("desc", ["a", "2x", "bobx", None, "*"])
def test_a_query_finds_each_file_of_a_kind_by_its_own_name(subjects, desc):
    def holds(value, wanted):
        return value in wanted or ("*" in wanted and value is not None)

    named = {
        str(folder.path / name): entities_in(name)
        for folder in mixed_folders()
        for name in folder.names
    }
    expected = [
        (path, named[path].get("subject"))
        for path in natural_sort(named)
        if holds(named[path].get("desc"), [desc])
        and holds(named[path].get("subject"), subjects or [None, "*"])
    ]
    (layout := Layout()).index(mixed_folders())
    found = layout.get({"desc": desc} | ({"subject": subjects} if subjects else {}))
    assert [(str(file.path), file.entities.get("subject")) for file in found] == expected


def test_a_query_may_name_more_participants_than_sqlite_takes_arguments():
    labels = [str(n) for n in range(3000)]
    names = ["mask.nii", *(f"sub-{label}_map.nii" for label in labels)]
    (layout := Layout()).index([Folder(Path("/data"), Path("/data"), "raw", names, 0)])
    layout._database.setlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER, 2000)
    assert [file.path.name for file in layout.get({"subject": labels[1:]})] == names[2:]
    assert [file.path.name for file in layout.get({"subject": [None, *labels]})] == names
