"""A tiny study of volumes, and the matrices that the app makes of it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fusion_app.inputs.dataset import Dataset
from fusion_app.inputs.maps.assembly import Assembler
from fusion_app.inputs.maps.cohort import find_cohort
from fusion_app.notices import Notices
from fusion_app.spec.loading import parse_spec
from fusion_app.stats.progress import no_progress
from tests.app import save_image

SHAPE = (10, 12, 8)
AFFINE = np.array([[2.0, 0, 0, -9], [0, 2.5, 0, -14], [0, 0, 3, -10], [0, 0, 0, 1]])
BRAIN = np.zeros(SHAPE, bool)
BRAIN[1:8, 2:11, 1:7] = True
SPACE = "MNI152NLin6Asym"


@dataclass
class Study:
    root: Path
    labels: list
    courses: np.ndarray
    volumes: dict

    def path(self, label, measure="fa"):
        name = f"sub-{label}_space-{SPACE}_param-{measure}_dwimap.nii.gz"
        return self.root / "derivatives" / "dti" / f"sub-{label}" / "dwi" / name

    def rows(self, measure="fa"):
        return self.volumes[measure][:, BRAIN]


def write_study(root, n_participants=12, seed=0):
    """Two diffusion measures that share two sparse sources."""
    rng = np.random.default_rng(seed)
    courses = rng.standard_normal((n_participants, 2))
    maps = rng.gamma(3, 1, (2, *SHAPE)) * (rng.random((2, *SHAPE)) < 0.25)
    labels = [f"{number:02d}" for number in range(1, n_participants + 1)]
    study = Study(root, labels, courses, {})
    for measure, weight in (("fa", 1.0), ("md", -0.7)):
        noise = rng.standard_normal((n_participants, *SHAPE))
        volumes = (40 + weight * np.tensordot(courses, maps, 1) + noise) * BRAIN
        study.volumes[measure] = volumes.astype(np.float32)
        for label, volume in zip(labels, study.volumes[measure], strict=True):
            save_image(study.path(label, measure), volume, AFFINE)
    ages = [
        f"sub-{label}\t{50 + 10 * age:.1f}\n"
        for label, age in zip(labels, courses[:, 0], strict=True)
    ]
    (root / "participants.tsv").write_text("participant_id\tage\n" + "".join(reversed(ages)))
    return study


def query(measure):
    return {"name": measure, "query": {"suffix": "dwimap", "param": measure}}


def spec_of(*modalities, group=(), **keys):
    members = list(modalities) or [query("fa"), query("md")]
    groups = [{"name": "wm", "modalities": members, **dict(group)}]
    return {"name": "tiny", "groups": groups, "split_half": False, **keys}


@dataclass
class Assembled:
    cohort: object
    groups: list
    notices: Notices

    @property
    def first(self):
        return self.groups[0].modalities[0]

    @property
    def said(self):
        return "\n".join(self.notices.warnings + self.notices.notes)


def assemble(root, spec=None):
    parsed, notices = parse_spec(spec or spec_of(), "the spec"), Notices()
    cohort = find_cohort(parsed.groups, Dataset(root), notices).applying(parsed.missing)
    assembler = Assembler(root / ".cache", 2, no_progress, notices)
    return Assembled(*assembler.assemble(cohort, parsed.missing), notices)
