"""`fusion-tools init`, and the app without a spec."""

import json

import numpy as np
import pytest

from fusion_app.cli import tools
from fusion_app.inputs.dataset import Dataset, Filters
from fusion_app.stats.components import recovery
from tests.app import call, read_tsv, run_app, save_image
from tests.study import AFFINE, BRAIN, SPACE, assemble


def init(root, *options, expect=0):
    path = root.parent / "found.json"
    outcome = call(tools.main, "init", root, "-o", path, "--force", *options)
    assert outcome.code == expect, outcome.err
    spec = json.loads(path.read_text()) if expect == 0 else {"groups": []}
    groups = [{m["name"]: m for m in group["modalities"]} for group in spec["groups"]]
    return outcome.out + outcome.err, groups, spec


@pytest.fixture
def laid_out(real_data, tmp_path):
    def lay_out(*listings):
        for listing in listings:
            for line in (real_data("layouts") / f"{listing}.txt").read_text().split("\n"):
                path = tmp_path / "bids" / "derivatives" / listing / line
                if line and not path.exists():
                    path.parent.mkdir(parents=True, exist_ok=True)
                    path.touch()
        return tmp_path / "bids"

    return lay_out


@pytest.mark.parametrize(
    "listing",
    ["fmriprep_21.0.1_ds000005", "bids_examples_ds000001-fmriprep", "aomic_piop2_fmriprep"],
)
def test_fmriprep_gives_grey_matter_in_its_standard_space(laid_out, listing):
    root = laid_out(listing)
    said, groups, _ = init(root)
    query = groups[0]["gm"]["query"]
    assert (query["label"], query["space"][:3]) == ("GM", "MNI")
    found = Dataset(root).search(query)
    assert len(found) == len({file.subject for file in found}) >= 3
    assert "own space" in said


def test_aomic_gives_its_vbm_and_not_its_native_fa(laid_out):
    said, groups, _ = init(laid_out("aomic_piop2_vbm", "aomic_piop2_dwipreproc"))
    assert groups == [{"gm": {"name": "gm", "query": {"suffix": "GMvolume", "desc": "VBM"}}}]
    assert any(line.startswith("fa") and "own space" in line for line in said.splitlines())
    assert any(line.startswith("gm") and "226" in line for line in said.splitlines())


def test_qsirecon_gives_one_tensor_group_and_asks_between_its_models(laid_out, tmp_path):
    root = laid_out("qsirecon_ci_scalar_mapper")
    said, groups, _ = init(root)
    assert len(groups) == 1
    assert {"fa", "md", "rd"} <= groups[0].keys()
    assert all(len(Dataset(root).search(each["query"])) == 1 for each in groups[0].values())
    assert "fa could be any of" in said
    assert "fusion-tools init" in run_app(root, tmp_path / "out", expect=64).err


@pytest.mark.parametrize("listing", ["qsirecon_ci_dipy_dki", "aomic_piop2_dwipreproc"])
def test_native_maps_alone_are_no_input(laid_out, listing):
    assert "own space" in init(laid_out(listing), expect=66)[0]


def test_contrasts_cat12_and_diffusion_are_grouped_and_found_again(study):
    derivatives = study.root / "derivatives"
    for label, volume in zip(study.labels, study.volumes["fa"], strict=True):
        sub = f"sub-{label}"
        save_image(derivatives / f"cat12/{sub}/mri/mwp1{sub}_T1w.nii", volume, AFFINE)
        save_image(derivatives / f"cat12/{sub}/mri/mwp2{sub}_T1w.nii", volume, AFFINE)
        for contrast in ("faces", "houses"):
            for run, stat in (("", "effect"), ("", "z"), ("", "variance"), ("_run-1", "effect")):
                name = f"{sub}_task-see{run}_space-{SPACE}_contrast-{contrast}_stat-{stat}_statmap"
                scale = 1 + (stat != "effect" or bool(run))
                save_image(derivatives / f"fitlins/{sub}/{name}.nii.gz", scale * volume, AFFINE)
    said, groups, spec = init(study.root)
    assert sorted(map(sorted, groups)) == [["fa", "md"], ["gm"], ["seeFaces"], ["seeHouses"]]
    assert "To decide" not in said
    for group in assemble(study.root, spec).groups:
        np.testing.assert_array_equal(group.modalities[0].values, study.volumes["fa"][:, BRAIN])


def test_the_order_of_fsl_stacks_is_never_guessed(tmp_path):
    root = tmp_path / "bids"
    for name in (
        "tbss/stats/all_FA_skeletonised",
        "tbss/stats/all_MD_skeletonised",
        "vbm/GM_mod_merg_s3",
    ):
        save_image(root / "derivatives" / f"{name}.nii.gz", np.ones((3, 3, 3, 7), "f4"), AFFINE)
    said, groups, spec = init(root)
    assert list(map(list, groups)) == [["fa", "md"], ["gm"]]
    assert "never guessed" in said
    assert "never guessed" in run_app(root, tmp_path / "out", expect=64).err
    assert "never guessed" in run_app(root, tmp_path / "out", spec=spec, expect=64).err


def test_init_keeps_an_edited_spec(study, tmp_path):
    (tmp_path / "spec.json").write_text("mine")
    assert call(tools.main, "init", study.root, "-o", tmp_path / "spec.json").code == 73
    assert (tmp_path / "spec.json").read_text() == "mine"


def test_without_a_spec_the_app_runs_and_writes_one_that_repeats_the_run(study, tmp_path):
    output = study.root / "derivatives" / "fusion"
    run_app(study.root, output)
    first = read_tsv(output / "group/desc-linkedica_mixing.tsv")
    run_app(study.root, tmp_path / "again", spec=output / "group/desc-linkedica_spec.json")
    assert read_tsv(tmp_path / "again/group/desc-linkedica_mixing.tsv").equals(first)
    assert recovery(study.courses.T, first.iloc[:, 1:].to_numpy().T).min() > 0.98


def test_queries_read_as_people_write_them(tmp_path):
    root = tmp_path / "sub-99_res-7" / "bids"
    for name in (
        "derivatives/a/sub-01/ses-pre/anat/sub-01_ses-pre_acq-x_res-02_probseg.nii.gz",
        "derivatives/a/sub-01/ses-post/anat/sub-01_ses-post_res-1_probseg.nii",
        "derivatives/features-b/sub-02/sub-02_probseg.nii",
        "sourcedata/sub-03/sub-03_probseg.nii",
    ):
        (root / name).parent.mkdir(parents=True)
        (root / name).touch()

    def found(query, **filters):
        files = Dataset(root, filters=Filters(**filters)).search(query, ["gm"])
        return sorted(file.entities.get("session", file.subject) for file in files)

    assert found({}) == ["02", "post", "pre"]
    assert found({"res": 2}) == found({"acq": "*"}) == found({"extension": "nii.gz"}) == ["pre"]
    assert found({"subject": "sub-02"}) == found({"subject": 2}) == found({"res": None}) == ["02"]
    assert found({"scope": "a"}) == found({}, participants=["1"]) == ["post", "pre"]
    assert found({"subject": []}) == []
    assert found({}, sessions=["ses-pre"]) == ["02", "pre"]
    assert found({}, by_name={"gm": {"session": "post"}, "t2w": {"run": 9}}) == ["post"]


def test_cat12_with_a_session_of_each_persons_own(study):
    for label, volume in zip(study.labels, study.volumes["fa"], strict=True):
        sub, ses = f"sub-{label}", f"ses-2021{label}x"
        name = f"derivatives/cat [12]/{sub}/{ses}/mri/mwp1{sub}_{ses}_T1w.nii"
        save_image(study.root / name, volume, AFFINE)
    said, _, spec = init(study.root)
    assert "To decide" not in said
    np.testing.assert_array_equal(
        assemble(study.root, spec).groups[1].modalities[0].values, study.rows()
    )


def test_fitlins_levels_are_one_contrast_though_only_the_run_names_its_task(study):
    for label, volume in zip(study.labels, study.volumes["fa"], strict=True):
        for node, entities in (("run", f"_task-see_run-1_space-{SPACE}"), ("subject", "")):
            name = f"sub-{label}/sub-{label}{entities}_contrast-faces_stat-effect_statmap.nii.gz"
            save_image(study.root / f"derivatives/fitlins/node-{node}" / name, volume, AFFINE)
    _, groups, _ = init(study.root)
    assert sorted(map(sorted, groups)) == [["fa", "md"], ["seeFaces"]]
    assert groups[1]["seeFaces"]["query"]["run"] is None


def test_maps_without_a_space_are_judged_by_most_grids_and_with_a_warning(study, tmp_path):
    root = tmp_path / "plain"
    for label, volume in zip(study.labels, study.volumes["fa"], strict=True):
        affine = AFFINE + np.eye(4, k=3) * (label == "01")
        save_image(root / f"sub-{label}/sub-{label}_FA.nii.gz", volume, affine)
    said, groups, _ = init(root)
    assert list(groups[0]) == ["fa"]
    assert "name no space" in said


def test_a_tbss_stack_is_preferred_to_its_unregistered_inputs(study, tmp_path):
    tbss = tmp_path / "plain/derivatives/tbss"
    for label, volume in zip(study.labels, study.volumes["fa"], strict=True):
        save_image(tbss / f"origdata/sub-{label}_FA.nii.gz", volume, AFFINE)
    save_image(tbss / "stats/all_FA_skeletonised.nii.gz", np.ones((3, 3, 3, 12), "f4"), AFFINE)
    assert "stack" in init(tmp_path / "plain")[1][0]["fa"]
