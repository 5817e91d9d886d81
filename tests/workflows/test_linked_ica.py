"""Linked ICA through the command line, from files to outputs."""

import json
import shutil
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest

from fusion_app.cli import tools
from fusion_app.inputs import map_files
from fusion_app.stats.components import recovery
from tests.app import assert_valid_bids, call, read_tsv, run_app, save_image, visible_files
from tests.study import AFFINE, BRAIN, SPACE, query, spec_of, write_study


def courses(output, name="tiny"):
    return read_tsv(output / f"group/desc-{name}_mixing.tsv", index_col="participant_id")


def test_the_outputs_hold_the_planted_truth(study, tmp_path):
    output = tmp_path / "out"
    study.path("12", "md").unlink()
    before = visible_files(study.root)
    spec = spec_of(associations={"variables": ["age"]}, predict_missing=True, split_half=True)
    outcome = run_app(study.root, output, spec=spec)
    assert outcome.out == f"{output}/group/desc-tiny_report.html\n"
    assert "\x1b" not in outcome.err
    assert visible_files(study.root) == before

    tables = [
        "associations",
        "components",
        "mixing",
        "omnibus",
        "peaks",
        "scans",
        "stat-std_mixing",
    ]
    images = [
        f"space-{SPACE}_mod-{m}_desc-tiny_{s}"
        for m in ("fa", "md")
        for s in ("mask", "stat-z_components")
    ]
    images.append(f"predicted/sub-12_space-{SPACE}_mod-md_desc-tiny_prediction")
    expected = [f"desc-tiny_{name}{end}" for name in tables for end in (".tsv", ".json")]
    expected += [name + end for name in images for end in (".nii.gz", ".json")]
    expected += [
        f"desc-tiny_{n}" for n in ("decomposition.json", "model.npz", "report.html", "spec.json")
    ]
    assert visible_files(output / "group") == sorted(expected)

    mixing = courses(output)
    assert mixing.index.tolist() == [f"sub-{label}" for label in study.labels]
    assert recovery(study.courses.T, mixing.to_numpy().T).min() > 0.98
    tests = read_tsv(output / "group/desc-tiny_associations.tsv").set_index("component")
    of_age = np.abs(mixing.corrwith(mixing.iloc[:, 0] * 0 + study.courses[:, 0])).idxmax()
    assert tests["p_fwe"].idxmin() == of_age
    assert tests["p_fwe"].min() < 0.001
    components = read_tsv(output / "group/desc-tiny_components.tsv")
    assert components["consensus"].between(0.9, 1).all()
    assert components["reliable"].tolist() == tests["reliable"].tolist() == [True, True]
    assert 0.3 < components["explained_md"].sum() < components["explained_fa"].sum() < 1
    omnibus = read_tsv(output / "group/desc-tiny_omnibus.tsv")
    assert (omnibus["variable"][0], omnibus["n"][0], omnibus["p_fwe"][0] < 0.01) == (
        "age",
        12,
        True,
    )

    # A voxel's Z has the sign of its covariance with the course, in each modality.
    for measure in ("fa", "md"):
        image = nib.load(
            output / f"group/space-{SPACE}_mod-{measure}_desc-tiny_stat-z_components.nii.gz"
        )
        assert image.get_data_dtype() == np.float32
        np.testing.assert_allclose(image.affine, AFFINE)
        design = np.column_stack([mixing, np.ones(12)])
        slopes = np.linalg.lstsq(design, study.rows(measure))[0]
        assert np.corrcoef(image.get_fdata()[BRAIN, 0], slopes[0])[0, 1] > 0.8
    predicted = nib.load(output / f"group/{images[-1]}.nii.gz").get_fdata()[BRAIN]
    truth, mean = study.rows("md")[-1], study.rows("md")[:-1].mean(axis=0)
    assert np.std(predicted - truth) < np.std(mean - truth)

    record = json.loads((output / "group/desc-tiny_decomposition.json").read_text())
    assert (record["Method"], record["Converged"], len(record["Sources"])) == (
        "Linked ICA",
        True,
        23,
    )
    assert record["Spec"]["options"]["noise"] == "subject"
    assert record["Groups"]["wm"]["DegreesOfFreedomFrom"] == "neighbouring voxels"
    description = json.loads((output / "dataset_description.json").read_text())
    assert {"Name", "BIDSVersion", "GeneratedBy"} <= description.keys()
    run_app(study.root, output, "participant", "--participant_label", "sub-01", spec=spec)
    assert_valid_bids(output)


def test_the_group_level_reuses_concurrent_participant_jobs(study, tmp_path, monkeypatch):
    spec, output = tmp_path / "spec.json", tmp_path / "out"
    spec.write_text(json.dumps(spec_of(group={"smoothing_fwhm": 3})))
    command = [
        sys.executable,
        "-m",
        "fusion_app",
        study.root,
        output,
        "participant",
        "--spec",
        spec,
    ]
    shares = (study.labels[:7], study.labels[5:])
    jobs = [
        subprocess.Popen([*command, "--quiet", "--participant-label", *share]) for share in shares
    ]
    assert [job.wait() for job in jobs] == [0, 0]
    pages = [f"sub-{label}_desc-tiny_report.html" for label in study.labels]
    assert visible_files(output) == ["dataset_description.json", *pages]

    run_app(study.root, tmp_path / "alone", spec=spec)
    monkeypatch.delattr(map_files, "read_volumes")
    run_app(study.root, output, spec=spec)
    assert courses(output).equals(courses(tmp_path / "alone"))


def test_a_dry_run_lists_the_files_and_writes_nothing(study, tmp_path):
    study.path("02", "md").unlink()
    lines = run_app(study.root, tmp_path / "out", "group", "--dry-run", spec=spec_of()).out.split(
        "\n"
    )
    assert lines[0].split() == ["participant", "fa", "md"]
    assert lines[2].split() == ["sub-02", str(study.path("02").relative_to(study.root)), "missing"]
    assert any(line.startswith("Memory needed") for line in lines)
    assert not (tmp_path / "out").exists()


def test_noise_has_no_components_and_replaces_the_earlier_result(study, tmp_path):
    output = tmp_path / "out"
    run_app(study.root, output, spec=spec_of(query("fa")))
    (output / "group" / "desc-tiny_mixing_edited.tsv").write_text("mine")
    rng = np.random.default_rng(0)
    for label in study.labels:
        save_image(study.path(label), (9 + rng.standard_normal(BRAIN.shape)) * BRAIN, AFFINE)
    run_app(
        study.root,
        output,
        spec=spec_of(query("fa"), associations={"variables": ["age"]}, split_half=True),
    )
    assert courses(output).shape == (12, 0)
    assert "No components were found" in (output / "group/desc-tiny_report.html").read_text()
    assert not list(output.glob("group/*stat-z*"))
    assert (output / "group" / "desc-tiny_mixing_edited.tsv").exists()


def test_compare_ranks_the_true_structure_first(tmp_path):
    # With a dozen people, the error in each voxel's estimated noise can hide that maps are shared.
    study = write_study(tmp_path / "bids", 40)
    (tmp_path / "spec.json").write_text(json.dumps(spec_of()))
    outcome = call(
        tools.main, "compare", study.root, tmp_path / "out", "--spec", tmp_path / "spec.json"
    )
    assert outcome.code == 0, outcome.err
    table = read_tsv(tmp_path / "out/group/desc-tiny_comparison.tsv")
    assert table["structure"][0] == "tensor"
    assert table["difference"][0] == 0 > table["difference"][1] >= table["difference"][2]


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """A model of 24 people at two sites that differ, with site removed, and 16 people more."""
    folder = tmp_path_factory.mktemp("trained")
    study = write_study(folder / "bids", 40)
    offset = 3 * np.random.default_rng(1).gamma(1, 1, BRAIN.shape) * BRAIN
    for label, volume in list(zip(study.labels, study.volumes["fa"], strict=True))[::2]:
        save_image(study.path(label), volume + offset, AFFINE)
    sites = [f"sub-{label}\t{'AB'[row % 2]}\n" for row, label in enumerate(study.labels)]
    (study.root / "participants.tsv").write_text("participant_id\tsite\n" + "".join(sites))
    spec = spec_of(remove_confounds=["site"], group={"smoothing_fwhm": 1})
    run_app(
        study.root, folder / "out", "group", "--participant-label", *study.labels[:24], spec=spec
    )
    return study, folder / "out"


def apply(trained, root, output, *options):
    return call(
        tools.main, "apply", trained[1] / "group/desc-tiny_model.npz", root, output, *options
    )


def test_a_removed_site_leaves_no_trace_in_the_courses(trained):
    _, fitted = trained
    spec = json.loads((fitted / "group/desc-tiny_spec.json").read_text())
    assert spec["options"]["noise"] == "subject"
    by_site = courses(fitted).groupby(np.arange(24) % 2).mean()
    np.testing.assert_allclose(by_site, 0, atol=0.02)


def test_the_models_messages_name_the_modality_and_the_participants(tmp_path):
    study = write_study(tmp_path / "bids", 16)
    rare = ("03", "07", "16")
    sites = [f"sub-{label}\t{'AB'[label in rare]}\n" for label in study.labels]
    (study.root / "participants.tsv").write_text("participant_id\tsite\n" + "".join(sites))
    for label in rare[:2]:
        study.path(label, "md").unlink()
    chosen = ("--participant-label", *study.labels[1:-1])
    spec = spec_of(remove_confounds=["site"])
    fitted = run_app(study.root, tmp_path / "out", "group", *chosen, spec=spec)
    assert "half or more of the values of fa in sub-03, sub-07, as at" in fitted.err
    refused = apply((study, tmp_path / "out"), study.root, tmp_path / "applied")
    assert refused.code == 65
    assert "a scan of md with the confounds of sub-16, so" in " ".join(refused.err.split())


def test_a_warning_counts_all_the_participants_that_it_does_not_name(tmp_path):
    study = write_study(tmp_path / "bids", 24)
    sites = [f"sub-{label}\ts{min(row // 2, 6)}\n" for row, label in enumerate(study.labels)]
    (study.root / "participants.tsv").write_text("participant_id\tsite\n" + "".join(sites))
    fitted = run_app(study.root, tmp_path / "out", spec=spec_of(remove_confounds=["site"]))
    assert "sub-08 and 4 more, as at a site with two scans" in fitted.err


def test_apply_gives_the_fitted_their_own_courses_and_the_new_their_true_ones(trained, tmp_path):
    study, fitted = trained
    assert courses(fitted).shape == (24, 2)
    assert apply(trained, study.root, tmp_path).code == 0
    np.testing.assert_allclose(courses(tmp_path)[:24], courses(fitted), atol=0.05)
    site = np.column_stack([np.arange(40) % 2, np.ones(40)])
    truth = study.courses - site @ np.linalg.lstsq(site[:24], study.courses[:24])[0]
    assert recovery(truth[24:].T, courses(tmp_path)[24:].to_numpy().T).min() > 0.97


def test_apply_to_one_person_without_a_modality(trained, tmp_path):
    study, _ = trained
    shutil.copytree(study.path("30").parent, tmp_path / "new" / "sub-30")
    next((tmp_path / "new" / "sub-30").glob("*md*")).unlink()
    (tmp_path / "new" / "participants.tsv").write_text("participant_id\tsite\nsub-30\tB\n")
    outcome = apply(trained, tmp_path / "new", tmp_path / "alone")
    assert "scored without md" in outcome.err
    apply(trained, study.root, tmp_path / "whole", "--participant-label", "30")
    np.testing.assert_allclose(courses(tmp_path / "alone"), courses(tmp_path / "whole"), atol=0.2)
    alone, whole = (
        read_tsv(tmp_path / f"{n}/group/desc-tiny_stat-std_mixing.tsv") for n in ("alone", "whole")
    )
    assert alone["ic001"][0] > whole["ic001"][0]


def test_apply_refuses_other_grids_later_formats_and_overwriting(trained, tmp_path):
    study, fitted = trained
    assert apply(trained, study.root, fitted).code == 73
    save_image(tmp_path / "new/sub-01" / study.path("01").name, np.ones((5, 5, 5)), AFFINE)
    assert "5 × 5 × 5" in apply(trained, tmp_path / "new", tmp_path / "out").err
    with np.load(fitted / "group/desc-tiny_model.npz") as stored:
        np.savez(tmp_path / "later.npz", **{**stored, "format_version": 3})
    outcome = call(tools.main, "apply", tmp_path / "later.npz", study.root, tmp_path / "out")
    assert (outcome.code, "format version 3" in outcome.err) == (65, True)
    assert call(tools.main, "apply", study.path("01"), study.root, tmp_path / "out").code == 65


def test_apply_does_not_join_new_people_to_the_fitted_ones_files(study, tmp_path):
    elsewhere = {"name": "md", "pattern": str(study.path("{subject}", "md"))}
    run_app(
        study.root, tmp_path / "out", "group", "--nprocs", 1, spec=spec_of(query("fa"), elsewhere)
    )
    new = write_study(tmp_path / "new", 3, seed=1)
    outcome = apply((study, tmp_path / "out"), new.root, tmp_path / "scored")
    assert (outcome.code, "outside BIDS_DIR" in outcome.err) == (64, True)
    (tmp_path / "new.json").write_text(json.dumps(spec_of(query("md"))))
    located = ("--spec", tmp_path / "new.json")
    assert apply((study, tmp_path / "out"), new.root, tmp_path / "scored", *located).code == 0


def test_apply_points_out_another_measure(trained, tmp_path):
    swapped = spec_of(query("md") | {"name": "fa"}, query("fa") | {"name": "md"})
    (tmp_path / "new.json").write_text(json.dumps(swapped))
    outcome = apply(trained, trained[0].root, tmp_path / "out", "--spec", tmp_path / "new.json")
    assert "param-md, and the model's had param-fa" in outcome.err
