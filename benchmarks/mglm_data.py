"""The real data on which the mixture of GLMs is tested."""

from pathlib import Path
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn.glm.first_level import make_first_level_design_matrix

AUDIOVISUAL_VOXEL = np.array([4.0, 4.0, 6.0])  # The header's 1 mm is wrong.


class Task(NamedTuple):
    data: np.ndarray
    design: Any
    coords: np.ndarray
    run_lengths: list[int]
    t_r: float


def audiovisual(folder: Path) -> Task:
    """FSL's audio-visual run. Coordinates are voxel indices times the voxel size."""
    volumes = np.asarray(nib.load(folder / "filtered_func_data.nii.gz").dataobj)
    mask = volumes.min(axis=-1) > 0
    blocks = [(onset - 3, 30, "visual") for onset in range(0, 192, 60)]
    blocks += [(onset - 3, 45, "auditory") for onset in range(0, 192, 90)]
    events = pd.DataFrame(blocks, columns=["onset", "duration", "trial_type"])
    design = make_first_level_design_matrix(
        3.0 * np.arange(64), events, drift_model="polynomial", drift_order=1
    )
    return Task(volumes[mask].T, design, np.argwhere(mask) * AUDIOVISUAL_VOXEL, [64], 3.0)


def haxby(folder: Path, runs: range = range(1, 13)) -> Task:
    """Haxby's slice. Runs share their conditions, and each has its own drifts and motion."""
    mask_image = nib.load(folder / "mask.nii.gz")
    mask = mask_image.get_fdata() > 0
    data, designs = [], []
    for number in runs:
        run = folder / f"run{number:03d}"
        data.append(np.asarray(nib.load(run / "bold_1slice.nii.gz").dataobj)[mask].T)
        events = pd.read_csv(run / "bold_events.tsv", sep="\t")
        design = make_first_level_design_matrix(
            2.5 * np.arange(len(data[-1])),
            events,
            drift_model="cosine",
            add_regs=np.loadtxt(run / "bold_moest.txt"),
        )
        own = design.columns.difference(events.trial_type)
        designs.append(design.rename(columns={name: f"{name}_{number}" for name in own}))
    coords = nib.affines.apply_affine(mask_image.affine, np.argwhere(mask))
    design = pd.concat(designs, ignore_index=True).fillna(0.0)
    return Task(np.vstack(data), design, coords, [len(run) for run in data], 2.5)
