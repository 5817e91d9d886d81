"""Untidy names and values that must not turn into plausible wrong numbers."""

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from tests.app import save_image
from tests.study import AFFINE, assemble, query, spec_of


def save_all(study, name, volumes=None):
    volumes = study.volumes["md"] if volumes is None else volumes
    for label, volume in zip(study.labels, volumes, strict=True):
        save_image(study.root / name.format(label), volume, AFFINE)


def write_table(path, labels, values):
    header = ["id", *(f"item{column}" for column in range(values.shape[1]))]
    rows = [[label, *map(str, row)] for label, row in zip(labels, values, strict=True)]
    path.write_text("\n".join(map("\t".join, [header, *rows])))
    return {"name": "t", "table": path.name}


def with_table(table):
    spec = spec_of()
    spec["groups"].append({"name": "t", "modalities": [table]})
    return spec


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("sub-CON{}_label-GM_probseg.nii", "tissue"),
        ("sub-CON{}_map.nii", "other"),
        ("sub-GM{}_map.nii", "other"),
        ("sub-{}_acq-precontrast_label-GM_probseg.nii", "tissue"),
    ],
)
def test_a_label_does_not_decide_the_kind(study, name, kind):
    save_all(study, f"x/{name}")
    spec = spec_of({"name": "x", "pattern": "x/sub-{subject}_*.nii"})
    assert assemble(study.root, spec).groups[0].chosen.kind == kind


def test_a_thin_ribbon_of_grey_matter_is_no_skeleton(tmp_path):
    ribbon = np.zeros((14, 14, 14))
    ribbon[6:8, 2:12, 2:12] = 1
    for number in range(6):
        noise = np.random.default_rng(number).random(ribbon.shape)
        save_image(tmp_path / f"mwp1sub-{number}.nii", ribbon * noise, AFFINE)
    spec = spec_of({"name": "x", "pattern": "mwp1sub-{subject}.nii"})
    assert assemble(tmp_path, spec).groups[0].chosen.kind == "tissue"


@pytest.mark.parametrize("resolution", [2, 4])
def test_a_skeleton_as_mask_survives_a_coarser_grid(tmp_path, resolution):
    radius = np.linalg.norm(np.indices((32, 32, 32)) - 15.3, axis=0)
    skeleton = np.abs(radius - 11) < 0.5
    save_image(tmp_path / "mask.nii", skeleton.astype("u1"), np.eye(4))
    for number in range(4):
        noise = 1 + np.random.default_rng(number).random(skeleton.shape)
        save_image(tmp_path / f"s{number}.nii", skeleton * noise, np.eye(4))
    modality, group = {"name": "x", "pattern": "s{subject}.nii"}, {"resolution": resolution}
    given = assemble(tmp_path, spec_of(modality, group=group | {"mask": "mask.nii"}))
    automatic = assemble(tmp_path, spec_of(modality, group=group))
    assert given.first.masked.size > 0.95 * automatic.first.masked.size


@pytest.mark.parametrize("seed", range(3))
def test_the_zeros_of_a_sharp_segmentation_are_anatomy(tmp_path, seed):
    rng = np.random.default_rng(seed)

    def field():
        smooth = ndimage.gaussian_filter(rng.standard_normal((48, 48, 48)), 1.5)
        return smooth / smooth.std()

    shared = field()
    grey = np.array([np.clip(0.5 + 2 * (shared + 0.7 * field()), 0, 1) for _ in range(20)], "f4")
    grey[3, :, :, 40:] = 0
    for number, volume in enumerate(grey):
        save_image(tmp_path / f"gm{number}.nii", volume, AFFINE)
    first = assemble(tmp_path, spec_of({"name": "gm", "pattern": "gm{subject}.nii"})).first
    assert {label for label, count in first.n_filled.items() if count} == {"3"}


@pytest.mark.parametrize(
    ("name", "pattern"),
    [
        ("x/mwp1sub-{}_T1w.nii", "x/mwp1sub-{subject}_T1w.nii"),
        ("x/md-{}.nii", "x/md-{subject}.nii"),
        ("x/sub-{}_dti_MD.nii", "x/{subject}*.nii"),
        ("x/sub-{}_dti_MD.nii", "x/{subject}_*MD.nii"),
        ("x [2024]/{}.nii", "x [2024]/{subject}.nii"),
    ],
)
def test_ordinary_patterns_need_no_warning(study, name, pattern):
    save_all(study, name)
    assembled = assemble(study.root, spec_of(query("fa"), {"name": "md", "pattern": pattern}))
    assert (assembled.cohort.labels, assembled.said) == (study.labels, "")


@pytest.mark.parametrize("stray", ["mean", "all", "mask", "template"])
def test_a_mean_image_beside_the_maps_is_no_participant(study, stray):
    save_all(study, "x/{}_MD.nii")
    save_image(study.root / f"x/{stray}_MD.nii", study.volumes["md"].mean(axis=0), AFFINE)
    assembled = assemble(study.root, spec_of({"name": "md", "pattern": "x/{subject}_MD.nii"}))
    assert assembled.cohort.labels == study.labels
    assert f"{stray}_MD.nii" in assembled.said


@pytest.mark.parametrize(
    "line",
    ["sub-{}_FA", "sub-{}_ses-1_dti_FA", "/my data/sub-{}/anat/mwp1.nii", "{}_FA.nii.gz", "x/{}/"],
)
def test_a_stacks_order_as_ls_and_imglob_write_it(study, line):
    save_image(study.root / "all.nii", np.moveaxis(study.volumes["md"][::-1], 0, -1), AFFINE)
    (study.root / "order.txt").write_text("\n".join(map(line.format, study.labels[::-1])))
    stack = {"name": "md", "stack": "all.nii", "subjects": "order.txt"}
    assembled = assemble(study.root, spec_of(query("fa"), stack))
    np.testing.assert_array_equal(assembled.groups[0].modalities[1].values, study.rows("md"))


@pytest.mark.parametrize("label", ["sub-{}_ses-1", "sub-{}_T1w", "/fs/sub-{}/"])
def test_freesurfers_folder_names_are_joined_by_label(study, label):
    values = np.arange(1, 37).reshape(12, 3)
    table = write_table(study.root / "t.tsv", map(label.format, study.labels), values)
    assembled = assemble(study.root, with_table(table))
    np.testing.assert_array_equal(assembled.groups[1].modalities[0].values, values)


@pytest.mark.parametrize("spelling", ["sub05", "SUB_5", "05_T1w", "05_ses-2"])
def test_one_person_under_two_spellings_is_pointed_out(study, spelling):
    labels = [spelling if label == "05" else label for label in study.labels]
    table = write_table(study.root / "t.tsv", labels, np.arange(1, 37).reshape(12, 3))
    (warning,) = assemble(study.root, with_table(table)).notices.warnings
    assert "may be one person" in warning
    assert "sub-05" in warning


def test_two_modalities_of_the_same_files_are_pointed_out(study):
    spec = spec_of(query("fa"), query("fa") | {"name": "md"})
    assert "fa and md read the same" in assemble(study.root, spec).notices.warnings[0]


@pytest.mark.parametrize(("lowest", "n_columns"), [(0, 21), (0, 2), (900, 21), (900, 4)])
def test_a_row_of_zeros_is_a_score_in_a_questionnaire_and_a_failure_in_volumes(
    tmp_path, lowest, n_columns
):
    values = lowest + np.random.default_rng(0).integers(0, 4, (12, n_columns))
    values[4] = 0
    table = write_table(tmp_path / "t.tsv", [f"s{row:02}" for row in range(12)], values)
    kept = np.delete(values, 4, axis=0) if lowest else values
    np.testing.assert_array_equal(assemble(tmp_path, spec_of(table)).first.values, kept)


def test_a_row_of_zeros_in_an_array_is_a_missing_scan(study):
    rows = study.rows("md") * (np.arange(12) != 2)[:, None]
    np.save(study.root / "md.npy", rows)
    assembled = assemble(
        study.root, with_table({"name": "t", "stack": "md.npy", "subjects": study.labels})
    )
    assert np.isnan(assembled.groups[1].modalities[0].values[2]).all()


@pytest.mark.parametrize(
    ("image", "name", "shape"),
    [(nib.Nifti1Image, "nii", (10242, 1, 1)), (nib.MGHImage, "mgh", (1707, 1, 6))],
)
def test_freesurfers_surfaces_in_volume_files(tmp_path, image, name, shape):
    values = np.random.default_rng(0).random((10242, 4), "f4") + 1
    nib.save(image(values.reshape(*shape, 4, order="F"), np.eye(4)), tmp_path / f"lh.y.{name}")
    stack = {"name": "x", "stack": f"lh.y.{name}", "subjects": [1, 2, 3, 4]}
    assembled = assemble(tmp_path, spec_of(stack))
    assert assembled.groups[0].degrees_of_freedom().method == "neighbouring vertices"
    np.testing.assert_array_equal(assembled.first.values, values.T)


def test_a_hole_that_two_tissue_maps_share_is_filled(study):
    volumes = study.volumes["md"].copy()
    volumes[:2, :, :, 1] = 0
    save_all(study, "x/{}.nii", volumes)
    first = assemble(study.root, spec_of({"name": "gm", "pattern": "x/{subject}.nii"})).first
    assert {label for label, count in first.n_filled.items() if count} == {"01", "02"}


def test_nobody_is_given_the_lesion_that_all_the_others_have(study):
    lesions = np.zeros_like(study.volumes["md"])
    lesions[1:, 2:4, 3:6, 2:5] = 1
    lesions[np.arange(12), 6, np.arange(12) // 2 + 3, np.arange(12) % 2 + 3] = 1
    save_all(study, "x/{}.nii", lesions)
    group = {"kind": "tissue", "mask": str(study.path("01"))}
    first = assemble(
        study.root, spec_of({"name": "x", "pattern": "x/{subject}.nii"}, group=group)
    ).first
    np.testing.assert_array_equal(first.values, lesions.reshape(12, -1)[:, first.masked.mask])
