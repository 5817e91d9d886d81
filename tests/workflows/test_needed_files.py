"""--list-files on a clone whose every file is a git-annex link that has not been fetched."""

import nibabel as nib
import numpy as np
import pytest

from fusion_app.simulate.bold import write_bold_dataset
from tests.app import run_app, save_image
from tests.study import AFFINE, BRAIN, query, spec_of


class Clone:
    def __init__(self, root):
        self.root, self.remote = root, root.with_name("remote")
        self.output = root.with_name("output")
        root.rename(self.remote)
        for number, file in enumerate(filter(lambda p: p.is_file(), self.remote.rglob("*"))):
            link = root / file.relative_to(self.remote)
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(root / ".git" / "annex" / "objects" / f"{number}{file.suffix}")

    def listed(self, *options, spec=None):
        words = ("group", "--dry-run", "--list-files", *options)
        names = run_app(self.root, self.output, *words, spec=spec).out.splitlines()
        assert not self.output.exists()
        return names

    def get(self, names):
        for name in names:
            content = (self.root / name).readlink()
            content.parent.mkdir(parents=True, exist_ok=True)
            content.write_bytes((self.remote / name).read_bytes())

    def drop(self, name):
        (self.root / name).readlink().unlink()

    def run(self, *options, spec=None, expect=0):
        return run_app(self.root, self.output, "group", *options, spec=spec, expect=expect)


def test_without_a_spec_the_maps_that_would_be_chosen_are_listed(study):
    save_image(study.root / "sub-01/anat/sub-01_T1w.nii.gz", study.volumes["fa"][0], AFFINE)
    clone = Clone(study.root)
    clone.run("--dry-run", expect=66)
    names = clone.listed()
    maps = [study.path(label, measure) for label in study.labels for measure in ("fa", "md")]
    assert names == [*(str(path.relative_to(study.root)) for path in maps), "participants.tsv"]
    assert len(clone.listed("--participant-label", "03")) == 3
    clone.get(names)
    assert clone.listed() == names
    assert "12 participants and 2 modalities" in clone.run("--dry-run").out


def test_what_cannot_be_judged_by_name_is_listed(study):
    for path in study.root.rglob("*_dwimap.nii.gz"):
        path.rename(path.with_name(path.name.replace("_space-MNI152NLin6Asym", "")))
    rows = [f"sub-{label}\t{i}\t{i * i}\t{i % 5}\n" for i, label in enumerate(study.labels)]
    header = "lh.aparc.thickness\tlh_a_thickness\tlh_b_thickness\tlh_c_thickness\n"
    (study.root / "derivatives/lh.thickness.tsv").write_text(header + "".join(rows))
    clone = Clone(study.root)
    clone.get(clone.listed())
    assert "12 participants and 3 modalities" in clone.run("--dry-run").out


def test_every_kind_of_source_is_listed_and_each_file_is_needed(study):
    root, md = study.root, study.volumes["md"]
    save_image(root / "stack.nii.gz", np.moveaxis(md, 0, -1), AFFINE)
    (root / "order.txt").write_text("\n".join(study.labels))
    nib.save(nib.Spm2AnalyzeImage(BRAIN.astype(np.uint8), AFFINE), root / "mask.img")
    rows = [
        f"sub-{who}\t{a}\t{b}\n" for who, (a, b) in zip(study.labels, md[:, 3, 3, 2:4], strict=True)
    ]
    (root / "regions.tsv").write_text("participant_id\ta\tb\n" + "".join(rows))
    stack = {"name": "md", "stack": "stack.nii.gz", "subjects": "order.txt"}
    spec = spec_of(query("fa"), stack, group={"mask": "mask.img"})
    spec["groups"].append({"name": "roi", "modalities": [{"name": "roi", "table": "regions.tsv"}]})
    spec["associations"] = {"variables": ["age"], "n_permutations": 99}
    (root / "participants.json").write_text("{}")

    clone = Clone(root)
    names = clone.listed(spec=spec)
    others = ["mask.hdr", "mask.img", "mask.mat", "order.txt", "regions.tsv", "stack.nii.gz"]
    assert sorted(names[12:]) == sorted([*others, "participants.json", "participants.tsv"])
    assert all("param-fa" in name for name in names[:12])
    clone.get(names)
    for name in [names[0], *others]:
        clone.drop(name)
        assert "datalad get" in clone.run("--dry-run", spec=spec, expect=66).err
        clone.get([name])
    assert "fetched" not in clone.run(spec=spec).err


def test_a_query_without_matches_is_refused(study):
    spec = spec_of(query("fa"), query("mo"))
    Clone(study.root).run("--list-files", spec=spec, expect=18)


@pytest.fixture
def bold_clone(tmp_path):
    write_bold_dataset(tmp_path / "bids", 2, n_volumes=30, resolution=16)
    return Clone(tmp_path / "bids")


def test_a_bold_model_lists_runs_masks_tables_and_sidecars(bold_clone):
    spec = {"model": "pica", "bold": {"confounds": ["trans_x"]}, "options": {"n_components": 1}}
    names = bold_clone.listed("--participant-label", "02", spec=spec)
    for ending in ("_bold.nii.gz", "_mask.nii.gz", "_timeseries.tsv", "_events.tsv"):
        assert sum(name.endswith(ending) for name in names) == 1
    assert any(name.endswith("_bold.json") for name in names)
    assert not any("sub-01" in name or "participants" in name for name in names)
    bold_clone.get(names)
    words = (bold_clone.root, bold_clone.output, "participant", "--participant-label", "02")
    assert "fetched" not in run_app(*words, spec=spec).err


@pytest.mark.parametrize(
    ("keys", "more"),
    [
        ({"model": "pica", "voxel_weights": "map.nii.gz"}, "map.nii.gz"),
        ({"model": "group-ica", "tests": {"template": "map.nii.gz"}}, "map.nii.gz"),
        ({"model": "group-ica", "group_by": "group"}, "participants.tsv"),
    ],
)
def test_a_models_own_keys_add_their_files(bold_clone, keys, more):
    (bold_clone.root / "map.nii.gz").symlink_to(".git/annex/objects/map")
    plain = bold_clone.listed("--model", keys["model"])
    assert more in set(bold_clone.listed(spec=keys)) - set(plain)
