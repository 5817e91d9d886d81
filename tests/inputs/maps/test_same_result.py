"""Ordinary files saved another way give the matrix that clean ones give."""

import nibabel as nib
import numpy as np
import pytest

from tests.app import save_image
from tests.study import AFFINE, BRAIN, SHAPE, assemble, query, spec_of


def reoriented(orientation):
    return lambda image: image.as_reoriented(np.array(orientation))


def big_endian(image):
    header = nib.Nifti1Header(endianness=">")
    return nib.Nifti1Image(image.get_fdata(dtype="f4"), image.affine, header, dtype=">f4")


def rebuilt(change=lambda values: values, kind=nib.Nifti1Image, shift=0.0):
    return lambda image: kind(
        change(image.get_fdata(dtype="f4")),
        image.affine + shift * np.eye(4)[:, ::-1] * [[1], [0], [0], [0]],
    )


RESAVED = {
    "flipped": (reoriented([[0, -1], [1, 1], [2, 1]]), ".nii.gz"),
    "reordered": (reoriented([[2, 1], [0, -1], [1, -1]]), ".nii.gz"),
    "trailing axis": (rebuilt(lambda values: values[..., None]), ".nii.gz"),
    "NaN outside": (rebuilt(lambda values: np.where(BRAIN, values, np.nan)), ".nii.gz"),
    "rounded affine": (rebuilt(shift=0.004), ".nii.gz"),
    "big-endian": (big_endian, ".nii"),
    "float64": (rebuilt(lambda values: values.astype("f8")), ".nii"),
    "NIfTI-2": (rebuilt(kind=nib.Nifti2Image), ".nii.gz"),
    "NIfTI pair": (rebuilt(kind=nib.Nifti1Pair), ".img"),
    "Analyze with SPM's matrix": (rebuilt(kind=nib.Spm2AnalyzeImage), ".img"),
    "MGH": (rebuilt(kind=nib.MGHImage), ".mgh"),
    "MGZ": (rebuilt(kind=nib.MGHImage), ".mgz"),
}


def resave(study, labels, change, extension=".nii.gz"):
    for label in labels:
        path = study.path(label)
        image = change(nib.load(path))
        image = type(image)(np.asanyarray(image.dataobj), image.affine, image.header)
        path.unlink()
        nib.save(image, str(path).replace(".nii.gz", extension))


@pytest.mark.parametrize("who", [slice(0, 3), slice(None)], ids=["some", "all"])
@pytest.mark.parametrize("way", RESAVED)
def test_a_volume_saved_another_way(study, way, who):
    resave(study, study.labels[who], *RESAVED[way])
    first = assemble(study.root).first
    np.testing.assert_array_equal(first.masked.mask, BRAIN.ravel())
    np.testing.assert_array_equal(first.values, study.rows())


@pytest.mark.parametrize("way", ["flipped", "reordered", "NaN outside", "rounded affine"])
def test_smoothing_and_resampling_do_not_depend_on_how_it_was_saved(study, way):
    spec = spec_of(group={"smoothing_fwhm": 5, "resolution": 4})
    clean = assemble(study.root, spec).first.values
    resave(study, study.labels[:3], *RESAVED[way])
    np.testing.assert_allclose(assemble(study.root, spec).first.values, clean, rtol=3e-3)


def test_scaled_integers_keep_their_background_at_zero(study):
    signed = (study.volumes["fa"] - 37) * BRAIN
    for label, volume in zip(study.labels, signed, strict=True):
        nib.save(nib.Nifti1Image(volume, AFFINE, dtype=np.int16), study.path(label))
    assert nib.load(study.path("01")).get_fdata()[0, 0, 0] != 0
    first = assemble(study.root, spec_of(query("fa"))).first
    np.testing.assert_array_equal(first.masked.mask, BRAIN.ravel())
    is_quantised_to_zero = np.abs(signed[:, BRAIN]) < 1e-3
    assert np.all((np.abs(first.values - signed[:, BRAIN]) < 1e-3) | is_quantised_to_zero)


@pytest.mark.parametrize("way", ["integer", "finer grid", "flipped and padded", "NaN outside"])
def test_a_mask_saved_another_way(study, way):
    mask = BRAIN.copy()
    mask[:4] = False
    values, affine = mask.astype(np.int16) * 7, AFFINE
    if way == "finer grid":
        values = values.repeat(2, 0).repeat(2, 1).repeat(2, 2)
        affine = AFFINE @ nib.affines.from_matvec(np.eye(3) / 2, [-0.25] * 3)
    elif way == "flipped and padded":
        values = np.pad(values, 2)[::-1]
        affine = AFFINE @ nib.affines.from_matvec(np.diag([-1, 1, 1]), [SHAPE[0] + 1, -2, -2])
    elif way == "NaN outside":
        values = np.where(mask, 1, np.nan).astype("f4")
    save_image(study.root / "mask.nii.gz", values, affine)
    first = assemble(study.root, spec_of(group={"mask": "mask.nii.gz"})).first
    np.testing.assert_array_equal(first.values, study.volumes["fa"][:, mask])


ORDER_FILES = {
    "lines": lambda labels: "\r\n".join(labels) + "\r\n\r\n",
    "unpadded": lambda labels: " ".join(str(int(label)) for label in labels),
    "table": lambda labels: "age;participant_id\n" + "".join(f"1,5;sub-{x}\n" for x in labels),
    "table with a total": lambda labels: "id,age\n" + ",3\n".join([*labels, "Total", ""]),
    "file names": lambda labels: "".join(f"FA/sub-{x}_FA.nii.gz\n" for x in labels),
}


@pytest.mark.parametrize("order", ORDER_FILES)
def test_a_shuffled_stack_is_joined_by_label(study, order):
    shuffle = np.random.default_rng(0).permutation(len(study.labels))
    stacked = np.moveaxis(study.volumes["md"][shuffle], 0, -1)
    save_image(study.root / "all.nii.gz", stacked, AFFINE)
    text = ORDER_FILES[order]([study.labels[row] for row in shuffle])
    (study.root / "order.txt").write_text(text, encoding="utf-16")
    stack = {"name": "md", "stack": "all.nii.gz", "subjects": "order.txt"}
    for _ in ("reading", "from the cache"):
        assembled = assemble(study.root, spec_of(query("fa"), stack))
        assert assembled.cohort.labels == study.labels
        np.testing.assert_array_equal(assembled.groups[0].modalities[1].values, study.rows("md"))


@pytest.mark.parametrize(
    ("name", "pattern"),
    [
        ("{label}_MD.nii.gz", "flat/{subject}_MD.nii.gz"),
        ("sub-{label}_MD.nii.gz", "flat/{subject}_MD.nii.gz"),
        ("s{number}.hdr", "flat/s{subject}.*"),
        ("sub-{label}/x/md_{label}.nii", "flat/sub-{subject}/**/md_{subject}.nii*"),
    ],
)
def test_patterns_find_labels_however_they_are_spelt(study, name, pattern):
    for label, volume in zip(study.labels, study.volumes["md"], strict=True):
        save_image(
            study.root / "flat" / name.format(label=label, number=int(label)), volume, AFFINE
        )
    assembled = assemble(study.root, spec_of(query("fa"), {"name": "md", "pattern": pattern}))
    assert assembled.cohort.labels == study.labels
    np.testing.assert_array_equal(assembled.groups[0].modalities[1].values, study.rows("md"))


def test_tables_in_one_group_are_matched_by_region_and_label(tmp_path):
    values = np.random.default_rng(0).integers(1, 99, (2, 5, 3))
    lines = ["lh.aparc.area\tlh_a_area\tlh_b_area\tlh_c_area"]
    lines += ["\t".join([f"sub-0{row}", *map(str, values[0, row])]) for row in range(5)]
    (tmp_path / "area.tsv").write_text("\n".join(lines))
    lines = ["Exported today", "", "id;lh_c_volume;lh_b_volume;lh_a_volume"]
    lines += [
        ";".join([str(row), *(f"{v},5" for v in values[1, row, ::-1])]) for row in (4, 2, 0, 1, 3)
    ]
    (tmp_path / "volume.csv").write_text("\r\n".join(lines), encoding="utf-8-sig")
    tables = ({"name": "area", "table": "area.tsv"}, {"name": "volume", "table": "volume.csv"})
    area, volume = assemble(tmp_path, spec_of(*tables)).groups[0].modalities
    np.testing.assert_array_equal(area.values, values[0])
    np.testing.assert_array_equal(volume.values, values[1] + 0.5)
    assert volume.masked.space.names == ("lh_a_volume", "lh_b_volume", "lh_c_volume")
