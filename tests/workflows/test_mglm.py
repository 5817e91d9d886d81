import json
import shutil

import nibabel as nib
import numpy as np
import pytest

from fusion_app import MixtureOfGLMs
from fusion_app.reports.mglm.figures import outline
from fusion_app.reports.painters.volume import Slice
from fusion_app.simulate.bold import NETWORKS, SPACE
from fusion_app.workflows.mglm import demo
from tests.app import assert_valid_bids, read_tsv, run_app, visible_files
from tests.bold import noise, preprocessed, save_run, save_text
from tests.browser import opened

HEADER = "onset\tduration\ttrial_type\n"
RUN = f"sub-01/func/sub-01_task-blocks_space-{SPACE}"
XYZ = ["x", "y", "z"]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mglm")
    spec = demo(folder / "bids", 0) | {"options": {"alpha": 0.01}}
    spec["contrasts"] = {"difference": spec["contrasts"]["auditoryMinusVisual"]}
    words = folder / "bids", folder / "out", "group", "--participant-label", "01", "02"
    run_app(*words, spec=spec)
    return folder / "out"


def small_run(root, events, subject="01"):
    save_run(preprocessed(root, subject), noise((6, 5, 4, 60)))
    save_text(root / f"sub-{subject}/func/sub-{subject}_task-a_events.tsv", events)


def run_small(root, *options, expect=0, **spec):
    words = "group", "--skip-bids-validation", "--model", "mglm", *options
    return run_app(root, root / "derivatives" / "out", *words, spec=spec or None, expect=expect)


def values(folder, pattern):
    (path,) = folder.glob(pattern)
    return nib.load(path).get_fdata()


def test_the_files(study):
    stem = f"{RUN}_contrast-difference_desc-demo"
    maps = [f"stat-{stat}_statmap.nii.gz" for stat in ("label", "prob", "z")]
    expected = [f"{stem}_{end}" for end in ("clusters.tsv", *maps, "timeseries.tsv")]
    files = [name for name in visible_files(study) if not name.endswith(".json")]
    assert [name for name in files if name.startswith("sub-01/")] == [
        *expected,
        f"{RUN}_desc-demo_design.tsv",
    ]
    assert_valid_bids(study)


def test_the_planted_clusters_are_found_with_their_signs(study):
    table = read_tsv(study / "group/desc-demo_clusters.tsv")
    assert table.participant_id.tolist() == ["sub-01"] * 4 + ["sub-02"] * 4
    for name, sign in (("auditory", 1), ("visual", -1)):
        found = table[table.sign == sign]
        errors = np.linalg.norm(found[XYZ].to_numpy()[:, None] - NETWORKS[name], axis=2)
        assert errors.min(axis=1).max() < 4
        assert (np.sign(found.effect) == sign).all()


def test_the_overlap_counts_the_labelled_voxels(study):
    for stat, sign in (("overlap", 1), ("negoverlap", -1)):
        expected = 0
        for folder in study.glob("sub-*/func"):
            table = read_tsv(next(folder.glob("*_clusters.tsv")))
            labels = values(folder, "*stat-label*.nii.gz")
            expected += np.isin(labels, table.cluster[table.sign == sign])
        assert expected.max() == 2
        np.testing.assert_array_equal(values(study, f"group/*stat-{stat}_*.nii.gz"), expected)


@pytest.mark.parametrize(("page", "width"), [("sub-01_", 420), ("group/", 1400)])
def test_the_pages(study, page, width):
    with opened(study / f"{page}desc-demo_report.html", width) as shown:
        assert shown.inner_text(".summary").startswith("4 clusters" if "sub" in page else "8 clu")
        assert "auditory − visual" in shown.inner_text("#methods")


def test_noise_without_a_spec_and_the_cache(tmp_path, monkeypatch):
    small_run(tmp_path, HEADER + "10\t10\t<b>left hand\n50\t10\t<b>left hand\n")
    out = tmp_path / "derivatives" / "out"
    assert "Memory needed" in run_small(tmp_path, "--dry-run").out
    assert not out.exists()
    run_small(tmp_path)
    assert read_tsv(out / "group/desc-mglm_clusters.tsv").empty
    for name in ("group/desc-mglm_report.html", "sub-01_desc-mglm_report.html"):
        assert "No clusters were found" in (out / name).read_text()
        assert "<b>left" not in (out / name).read_text()

    fits, fit = [], MixtureOfGLMs.fit
    monkeypatch.setattr(MixtureOfGLMs, "fit", lambda *a, **k: fits.append(1) or fit(*a, **k))
    run_small(tmp_path)
    assert not fits
    run_small(tmp_path, hrf_model="glover")
    assert fits == [1]


@pytest.mark.parametrize(
    ("events", "contrast", "code", "words"),
    [
        ("10\t9\tface\n", "fase", 64, ['"fase"', 'Did you mean "face"']),
        ("10\t9\tface\n10\t9\tcue\n", "face", 65, ["rank deficient", "'cue', 'face'"]),
    ],
)
def test_refusals_come_before_any_output(tmp_path, events, contrast, code, words):
    small_run(tmp_path, HEADER + events)
    error = run_small(tmp_path, contrasts={"c": contrast}, expect=code).err
    assert all(word in error for word in words)
    assert not (tmp_path / "derivatives" / "out").exists()


def test_a_run_that_lacks_a_trial_type_keeps_its_other_contrasts(tmp_path):
    small_run(tmp_path, HEADER + "10\t9\thit\n50\t0\tmiss\n")
    small_run(tmp_path, HEADER + "10\t9\thit\n", "02")
    run_small(tmp_path, contrasts={"hit": "hit", "error": "miss - hit"})
    out = tmp_path / "derivatives" / "out"
    assert len(list(out.glob("sub-*/func/*_clusters.tsv"))) == 3
    page = (out / "group/desc-mglm_report.html").read_text()
    assert "there is no event of miss" in page
    assert "mixes events that last with impulses" in page


def test_real_events_as_they_are(tmp_path, real_data):
    small_run(tmp_path, "")
    name = "ds000117_old/sub-01_ses-mri_task-facerecognition_run-01_events.tsv"
    shutil.copyfile(real_data("bids_tsv") / name, next(tmp_path.rglob("*_events.tsv")))
    bold = {"trial_type_column": "stim_type", "t_r": 7}
    run_small(tmp_path, bold=bold, contrasts={"c": "FAMOUS - SCRAMBLED"})
    design = read_tsv(next(tmp_path.rglob("*_design.tsv")))
    assert list(design)[:3] == ["FAMOUS", "SCRAMBLED", "UNFAMILIAR"]


def test_an_ellipse_lies_on_the_clusters_outline():
    center, covariance = np.array([3.0, -2, 5]), np.array([[9.0, 3, 2], [3, 6, -2], [2, -2, 5]])
    offsets = outline(center, covariance, 3, Slice(1, 2.0, center, center, 1)) - center
    np.testing.assert_allclose(np.sum(offsets @ np.linalg.inv(covariance) * offsets, axis=1), 9)
    assert outline(center, covariance, 3, Slice(1, 6.0, center, center, 1)) is None


def test_haxby_runs_together(tmp_path, real_data):
    files = {"pattern": "1slice.nii.gz", "events": "events.tsv", "confounds_table": "moest.txt"}
    bold = {key: f"run*/bold_{end}" for key, end in files.items()}
    spec = {
        "model": "mglm",
        "bold": bold | {"confounds": ["*"], "mask": "mask.nii.gz"},
        "contrasts": {"houses": "house - face"},
        "combine_runs": True,
    }
    out = tmp_path / "out"
    run_app(real_data("haxby_1slice"), out, "participant", "--skip-bids-validation", spec=spec)
    record = json.loads(next(out.rglob("*_decomposition.json")).read_text())
    assert len(record["Runs"]) == 12
    label = values(out, "sub-01/func/*stat-label*.nii.gz")[14, 15, 0]  # An ordinary GLM's peak.
    cluster = read_tsv(next(out.rglob("*_clusters.tsv"))).set_index("cluster").loc[label]
    assert cluster.sign == 1
    assert np.linalg.norm(cluster[XYZ] - [17.05, 20.625, 0]) < 4


def test_audiovisual(tmp_path, real_data):
    blocks = [f"{onset - 3}\t30\tvisual\n" for onset in range(0, 192, 60)]
    blocks += [f"{onset - 3}\t45\tauditory\n" for onset in range(0, 192, 90)]
    events = save_text(tmp_path / "events.tsv", HEADER + "".join(blocks))
    bold = {"pattern": "filtered_func_data.nii.gz", "t_r": 3, "voxel_size": [4, 4, 6]}
    spec = {"model": "mglm", "bold": bold | {"events": str(events)}}
    out = tmp_path / "out"
    run_app(real_data("fsl_audiovisual"), out, "participant", "--skip-bids-validation", spec=spec)

    def activations(name):
        maps = f"sub-01/func/*contrast-{name}_*stat-"
        return (values(out, maps + "prob*.nii.gz") > 0.5) & (values(out, maps + "z*.nii.gz") > 3)

    assert activations("visual")[35, 9, 7]
    assert activations("auditory")[47, 27, 8]
    centers = read_tsv(next(out.rglob("*auditory*clusters.tsv"))).query("sign == 1")[XYZ]
    one_side, other_side = centers.query("x < -35").iloc[0], centers.query("x > 35").iloc[0]
    np.testing.assert_allclose(one_side[1:], other_side[1:], atol=15)
