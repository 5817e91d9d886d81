"""Bad input is refused with its place, cause and remedy, before anything is written."""

import gzip
import os

import nibabel as nib
import numpy as np
import pytest

from tests.app import run_app, save_image, visible_files
from tests.study import AFFINE, SHAPE, SPACE, query, spec_of


@pytest.fixture
def refusal(study, tmp_path):
    def run(code, *options, spec=None, level="group"):
        outcome = run_app(
            study.root,
            tmp_path / "out",
            level,
            "--quiet",
            *options,
            spec=spec or spec_of(),
            expect=code,
        )
        assert not (tmp_path / "out").exists()
        assert 2 <= len(outcome.err.splitlines()) <= 8 or code == 64
        return outcome.err

    return run


@pytest.mark.parametrize("extension", [".nii.gz", ".nii", ".mgz"])
@pytest.mark.parametrize("kept", [0, 0.02, 0.7])
def test_a_truncated_file(study, refusal, extension, kept):
    path = study.path("07")
    image = nib.load(path)
    other = path.with_name(path.name.replace(".nii.gz", extension))
    nib.save(nib.Nifti1Image(image.get_fdata(dtype="f4"), AFFINE), other)
    content = other.read_bytes()
    path.unlink()
    other.write_bytes(content[: int(kept * len(content))])
    message = refusal(65)
    assert other.name in message
    assert "truncated" in message or "empty" in message


def test_a_damaged_byte_is_caught_by_the_checksum(study, tmp_path):
    path = study.path("07")
    content = bytearray(gzip.compress(gzip.decompress(path.read_bytes()) + bytes(9000), 0))
    content[2000] ^= 1
    path.write_bytes(content)
    outcome = run_app(study.root, tmp_path / "out", spec=spec_of(), expect=65)
    assert path.name in outcome.err
    assert not (tmp_path / "out").exists() or visible_files(tmp_path / "out") == []


@pytest.mark.parametrize(("side", "words"), [(300, "header claims 108,000,352"), (32000, "memory")])
def test_a_header_that_claims_too_much(study, refusal, side, words):
    path = study.path("07")
    content = bytearray(gzip.decompress(path.read_bytes()))
    content[42:48] = np.full(3, side, "<i2").tobytes()
    path.write_bytes(gzip.compress(content))
    assert words in refusal(65)


@pytest.mark.parametrize("source", ["query", "pattern"])
def test_a_git_annex_link_that_is_not_fetched(study, refusal, source):
    study.path("04").unlink()
    study.path("04").symlink_to("../../.git/annex/objects/Xx/MD5E-s1--abc.nii.gz")
    pattern = {"name": "fa", "pattern": "derivatives/dti/sub-{subject}/dwi/*-fa_dwimap.nii.gz"}
    message = refusal(66, spec=spec_of(pattern) if source == "pattern" else None)
    assert f'datalad get "{study.path("04")}"' in message


def test_several_matches_list_the_entities_that_differ(refusal):
    message = refusal(65, spec=spec_of({"name": "a", "query": {"suffix": "dwimap"}}))
    assert "sub-01 has 2 matching files" in message
    assert "param (fa, md)" in message


def test_a_query_without_matches_lists_the_values_that_exist(refusal):
    assert "param that exist are: fa, md" in refusal(18, spec=spec_of(query("FA")))
    misspelt = {"name": "a", "query": {"parm": "fa"}}
    assert 'Did you mean "param"' in refusal(18, spec=spec_of(misspelt))


def test_participants_whose_files_measure_different_things(study, refusal):
    study.path("01", "md").unlink()
    for label in study.labels[1:]:
        study.path(label, "fa").unlink()
    spec = spec_of({"name": "a", "query": {"suffix": "dwimap"}})
    assert "differ between participants in param (fa, md)" in refusal(65, spec=spec)


def test_a_4d_file_where_one_map_is_expected(study, refusal):
    save_image(study.path("02"), np.ones((*SHAPE, 3), "f4"), AFFINE)
    assert "holds 3 maps" in refusal(65)


def test_stacks(study, refusal):
    save_image(study.root / "all.nii", np.moveaxis(study.volumes["fa"], 0, -1), AFFINE)
    stack = {"name": "a", "stack": "all.nii"}
    assert "never guessed" in refusal(64, spec=spec_of(stack))
    message = refusal(65, spec=spec_of(stack | {"subjects": study.labels[1:]}))
    assert "holds 12 maps" in message
    assert "11 participants" in message
    assert "more than once" in refusal(65, spec=spec_of(stack | {"subjects": ["01"] * 12}))
    assert "no file" in refusal(66, spec=spec_of(stack | {"subjects": "absent.txt"}))


def test_a_pickle_is_never_loaded(study, refusal, tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "loaded"),)

    np.save(study.root / "a.npy", np.array([[MakesAFolder()]]), allow_pickle=True)
    assert "pickle" in refusal(65, spec=spec_of({"name": "a", "stack": "a.npy", "subjects": ["1"]}))
    assert not (tmp_path / "loaded").exists()


def test_a_duplicated_id_with_conflicting_rows(study, refusal):
    (study.root / "t.csv").write_text("participant_id,a,b\n01,1,2\n02,2,3\nsub-01,1,5\n")
    assert "lines 2 and 4" in refusal(65, spec=spec_of({"name": "t", "table": "t.csv"}))


def test_another_grid_without_a_target(study, refusal):
    save_image(study.path("01"), study.volumes["fa"][0], AFFINE + np.eye(4, k=3))
    message = refusal(65)
    assert study.path("01").name in message
    assert '"resolution"' in message


@pytest.mark.parametrize("evidence", ["entity", "twin", "grids"])
def test_maps_in_each_persons_own_space(study, refusal, evidence):
    for number, label in enumerate(study.labels):
        name = study.path(label).name.replace(
            f"_space-{SPACE}", "_space-T1w" * (evidence == "entity")
        )
        affine = AFFINE + number * np.eye(4, k=3) * (evidence == "grids")
        save_image(study.path(label).with_name(name), study.volumes["fa"][number], affine)
        if evidence == "grids":
            study.path(label).unlink()
    native = {"name": "fa", "query": {"param": "fa", "space": ["T1w", None]}}
    assert "own space" in refusal(65, spec=spec_of(native, group={"resolution": 4}))


def test_modalities_that_share_nobody(study, refusal):
    (study.root / "t.csv").write_text("id,a,b\nP01,1,2\nP02,2,3\nP03,1,5\n")
    spec = spec_of()
    spec["groups"].append({"name": "t", "modalities": [{"name": "t", "table": "t.csv"}]})
    assert "shares no participant" in refusal(65, spec=spec)


def test_the_rule_for_missing_scans(study, refusal):
    study.path("09", "md").unlink()
    assert "sub-09 (md)" in refusal(65, spec=spec_of(missing="error"))


def test_specs_and_options(refusal, tmp_path):
    assert 'Did you mean "smoothing_fwhm"' in refusal(64, spec=spec_of(group={"smoothing_fhwm": 4}))
    assert 'Did you mean "n_components"' in refusal(64, spec=spec_of(options={"ncomponents": 4}))
    assert "at most 10" in refusal(64, spec=spec_of(options={"n_components": 11}))
    assert "'tensor'" in refusal(64, spec=spec_of(options={"structure": "cube"}))
    assert 'Did you mean "age"' in refusal(64, spec=spec_of(associations={"variables": ["agee"]}))
    (tmp_path / "broken.json").write_text('{\n"name": "a"\n"model": "pica"}')
    assert "line 3" in refusal(64, spec=tmp_path / "broken.json")


def test_the_command_line(study, refusal, tmp_path):
    assert 'Did you mean "group"' in refusal(17, level="groups")
    assert "sub-77" in refusal(18, "--participant-label", "01", "77")
    assert "--nprocs" in refusal(64, "--nprocs", "0")
    assert "session" in refusal(18, "--session-label", "pre")
    run_app(tmp_path / "absent", tmp_path / "out", expect=66)
    (tmp_path / "plain").mkdir()
    assert "--skip-bids-validation" in run_app(tmp_path / "plain", tmp_path / "out", expect=16).err


def test_a_file_in_another_participants_folder(study, refusal):
    study.path("03").rename(study.path("04").with_name(study.path("03").name))
    assert "lies in sub-04" in refusal(16)


def test_output_folders_that_cannot_or_must_not_be_written(study, tmp_path):
    (tmp_path / "file").touch()
    spec = tmp_path / "spec.json"
    spec.write_text("{}")
    assert (
        "cannot write" in run_app(study.root, tmp_path / "file" / "out", spec=spec, expect=73).err
    )
    run_app(study.root, study.root, spec=spec, expect=73)
    description = study.root / "derivatives" / "dti" / "dataset_description.json"
    description.write_text('{"Name": "dti"}')
    run_app(study.root, description.parent, spec=spec, expect=73)
    assert description.read_text() == '{"Name": "dti"}'


def test_a_misspelt_query_is_explained_for_chosen_participants_too(study, refusal):
    spec = spec_of()
    spec["groups"].append({"name": "more", "modalities": [query("rd")]})
    assert "fa, md" in refusal(18, "--participant-label", *study.labels[:6], spec=spec)


def test_the_derivatives_folder_itself_is_no_output_folder(study):
    assert "of its own" in run_app(study.root, study.root / "derivatives", expect=73).err
