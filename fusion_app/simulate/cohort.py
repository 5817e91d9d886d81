"""The demo cohort: grey matter, three diffusion measures and a task contrast in MNI space."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from fusion_app.compute.arrays import Array, Mask
from fusion_app.inputs.resampling import mni_template, resample
from fusion_app.inputs.spaces import VolumeSpace
from fusion_app.outputs.provenance import BIDS_VERSION
from fusion_app.tsv import write_tsv

SPACE = "MNI152NLin2009aSym"
SOURCES = ("ageing", "illness", "cerebellum", "motor", "tracts")

Blob = tuple[float, float, float, float]
"""x, y, z and width in mm. Each is mirrored across the midline."""

GREY_MATTER_BLOBS: dict[str, list[Blob]] = {
    "ageing": [(38, 14, 0, 11), (26, 46, 24, 12), (54, -20, 12, 9)],
    "illness": [(26, -20, -16, 8), (8, -56, 30, 10)],
    "cerebellum": [(28, -64, -36, 13)],
}
SKELETON_BLOBS: dict[str, list[Blob]] = {
    "ageing": [(18, 32, 10, 14)],
    "illness": [(24, -46, 18, 12)],
    "tracts": [(22, -16, 24, 12)],
}
CONTRAST_BLOBS: dict[str, list[Blob]] = {
    "illness": [(42, 26, 30, 10), (38, -54, 46, 9)],
    "motor": [(38, -22, 56, 11), (4, -4, 56, 8)],
}
# Each measure's mean, its noise, and how it follows the skeleton's sources.
DIFFUSION = {"fa": (0.55, 0.03, -0.04), "md": (7.5e-4, 3e-5, 4e-5), "mo": (0.5, 0.08, -0.06)}


class Planted(NamedTuple):
    """The true (participants, sources) courses, and a spec that analyses the cohort."""

    courses: Array
    spec: dict[str, Any]


def _tissue(name: str, grid: VolumeSpace) -> Array:
    from nilearn import datasets

    image = getattr(datasets, f"load_mni152_{name}_template")(resolution=1)
    space = VolumeSpace.of_image(image)
    return resample(space.row_of(image.get_fdata(dtype=np.float32)), space, grid)


def _skeleton(white: Array, grid: VolumeSpace) -> Mask:
    """The sheets along which white matter is deepest."""
    depth = ndimage.gaussian_filter(
        ndimage.distance_transform_edt(white.reshape(grid.shape) > 0.6), 0.6
    )
    ridges = [depth == ndimage.maximum_filter1d(depth, 5, axis) for axis in range(3)]
    return np.asarray((np.sum(ridges, axis=0) >= 1).ravel() & (white > 0.7))


def _source_maps(blobs: dict[str, list[Blob]], grid: VolumeSpace) -> Array:
    positions = grid.coordinates(np.arange(grid.size))
    positions[:, 0] = np.abs(positions[:, 0])
    maps = np.zeros((len(SOURCES), grid.size), np.float32)
    for source, centres in blobs.items():
        for *centre, width in centres:
            distances = ((positions - centre) ** 2).sum(axis=1)
            maps[SOURCES.index(source)] += np.exp(-distances / (2 * width**2))
    return maps


def _noise(grid: VolumeSpace, sigma: float, rng: np.random.Generator) -> Array:
    noise = ndimage.gaussian_filter(rng.standard_normal(grid.shape, dtype=np.float32), sigma)
    return np.asarray(noise.ravel() / noise.std())


def _participants(root: Path, labels: Sequence[str], rng: np.random.Generator) -> Array:
    """Write participants.tsv, and return the courses that follow its age and group."""
    count = len(labels)
    age = rng.uniform(20, 80, count).round(1)
    is_patient = rng.permutation(count) % 2 == 1
    courses = rng.standard_normal((count, len(SOURCES)))
    courses[:, 0] = 0.85 * (age - 50) / 17.3 + 0.53 * courses[:, 0]
    courses[:, 1] = 0.75 * (2 * is_patient - 1) + 0.66 * courses[:, 1]
    columns: dict[str, Any] = {
        "participant_id": labels,
        "age": age,
        "sex": rng.choice(["F", "M"], count),
        "group": np.where(is_patient, "patient", "control"),
    }
    write_tsv(root / "participants.tsv", columns)
    return courses


def _describe(folder: Path, name: str, **fields: Any) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    description = {"Name": name, "BIDSVersion": BIDS_VERSION, **fields}
    (folder / "dataset_description.json").write_text(json.dumps(description, indent=2))


def write_cohort(root: Path, n_participants: int = 60, seed: int = 0) -> Planted:
    """Write a simulated BIDS data set, in which the last participant lacks the task."""
    rng = np.random.default_rng(seed)
    _describe(root, "A simulated cohort")
    for pipeline in ("vbm", "tbss", "glm"):
        generated = {"DatasetType": "derivative", "GeneratedBy": [{"Name": "fusion-app"}]}
        _describe(root / "derivatives" / pipeline, f"Simulated {pipeline} maps", **generated)
    labels = [f"sub-{number:02d}" for number in range(1, n_participants + 1)]
    courses = _participants(root, labels, rng)

    fine, coarse = (mni_template()[0].at_resolution(size) for size in (3, 4))
    grey, skeleton = _tissue("gm", fine), _skeleton(_tissue("wm", fine), fine)
    brain = _tissue("gm", coarse) + _tissue("wm", coarse) > 0.3
    grey_maps, skeleton_maps = (_source_maps(b, fine) for b in (GREY_MATTER_BLOBS, SKELETON_BLOBS))
    contrast_maps = _source_maps(CONTRAST_BLOBS, coarse)

    def save(pipeline: str, datatype: str, name: str, grid: VolumeSpace, row: Array) -> None:
        folder = root / "derivatives" / pipeline / name.split("_")[0] / datatype
        folder.mkdir(parents=True, exist_ok=True)
        grid.save(folder / f"{name}.nii.gz", row[None], None)

    for label, course in zip(labels, courses, strict=True):
        change = -0.09 * course @ grey_maps + 0.06 * _noise(fine, 0.8, rng)
        name = f"{label}_space-{SPACE}_label-GM_probseg"
        save("vbm", "anat", name, fine, np.maximum(0.75 * grey * (1 + change), 0))
        for measure, (mean, noise, effect) in DIFFUSION.items():
            row = mean + effect * course @ skeleton_maps + noise * _noise(fine, 0.6, rng)
            name = f"{label}_space-{SPACE}_model-tensor_param-{measure}_desc-skeleton_dwimap"
            save("tbss", "dwi", name, fine, row * skeleton)
        if label != labels[-1]:
            row = (1 + 1.2 * course * [0, -1, 0, 1, 0]) @ contrast_maps + _noise(coarse, 0.8, rng)
            name = f"{label}_task-nback_space-{SPACE}_contrast-load_stat-effect_statmap"
            save("glm", "func", name, coarse, row * brain)
    return Planted(courses, _spec())


def _spec() -> dict[str, Any]:
    def modality(name: str, **query: str) -> dict[str, Any]:
        return {"name": name, "query": query}

    diffusion = [modality(measure, suffix="dwimap", param=measure) for measure in DIFFUSION]
    return {
        "name": "demo",
        "model": "linked-ica",
        "groups": [
            {"name": "gm", "modalities": [modality("vbm", suffix="probseg", label="GM")]},
            {"name": "wm", "modalities": diffusion},
            {"name": "task", "modalities": [modality("nback", suffix="statmap", contrast="load")]},
        ],
        "options": {"n_components": 20},
        "associations": {"variables": ["age", "group"], "confounds": ["sex"]},
    }
