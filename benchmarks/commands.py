"""Each model's whole command, stage by stage."""

import json
import re
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

from benchmarks.harness import Scoreboard, timed
from fusion_app.inputs.resampling import mni_template, resample
from fusion_app.simulate.bold import write_bold_dataset
from fusion_app.simulate.linked_ica import study_simulation

BOLD_JOBS = {
    "pica": ("participant", {}),
    "group-ica": ("group", {"group_by": "group"}),
    "avica": ("group", {}),
    "mglm": ("participant", {}),
}


def write_study(root, n_subjects, n_sources):
    """The real study's size as compressed NIfTI files: 2 mm for diffusion, 4 mm for grey matter."""
    simulation = study_simulation(n_subjects=n_subjects, n_sources=n_sources)
    template, intensities = mni_template()
    groups = []
    for name, size, modalities in zip(("wm", "gm"), (2, 4), simulation.groups, strict=True):
        grid = template.at_resolution(size)
        voxels = np.argsort(-resample(intensities, template, grid))[: modalities[0].shape[1]]
        groups.append({"name": name, "modalities": []})
        for number, data in enumerate(modalities):
            pattern = f"sub-{{subject}}_space-MNI152NLin2009aSym_{name}{number}.nii.gz"
            groups[-1]["modalities"].append({"name": f"{name}{number}", "pattern": pattern})
            for subject, values in enumerate(data):
                row = np.zeros((1, grid.size), np.float32)
                row[0, voxels] = values
                grid.save(root / pattern.format(subject=subject), row, None)
    rows = [f"sub-{n}\t{age:.2f}\t{'ab'[n % 2]}" for n, age in enumerate(simulation.courses[:, 0])]
    (root / "participants.tsv").write_text("\n".join(["participant_id\tage\tgroup", *rows]))
    return {"name": "a", "groups": groups, "associations": {"variables": ["age", "group"]}}


def run(root, level, spec):
    """The command's seconds in all, and by the first word of each stage."""
    (root / "spec.json").write_text(json.dumps(spec))
    command = [sys.executable, "-m", "fusion_app", root, root / "derivatives" / "out", level]
    command += ["--spec", root / "spec.json", "--skip-bids-validation", "-v"]
    result, seconds = timed(lambda: subprocess.run(command, check=True, capture_output=True))
    stages = Counter()
    for stage, took in re.findall(r"^\S+ (\w+).*: took ([\d.]+) s$", result.stderr.decode(), re.M):
        stages[stage] += float(took)
    return seconds, stages


def show(board, name, seconds, stages):
    board.add(name, seconds, "s")
    for stage, took in stages.most_common(5):
        board.add(f"  {stage}", 100 * took / seconds, "%")


def main():
    board = Scoreboard("The whole command, with an empty cache")
    for _ in range(2):  # The first run may compile the kernels.
        with tempfile.TemporaryDirectory() as folder:
            seconds, stages = run(Path(folder), "group", write_study(Path(folder), 93, 25))
    show(board, "linked-ica: 93 participants, 4 modalities, 25 components", seconds, stages)

    with tempfile.TemporaryDirectory() as folder:
        write_bold_dataset(Path(folder), 8, n_volumes=150, resolution=4)
        for model, (level, keys) in BOLD_JOBS.items():
            shutil.rmtree(Path(folder) / "derivatives" / "out", ignore_errors=True)
            bold = {"confounds": ["trans_x"]}
            timing = run(Path(folder), level, {"model": model, "bold": bold, **keys})
            show(board, f"{model}, {level} level: 8 runs of 150 volumes at 4 mm", *timing)
    board.finish()


if __name__ == "__main__":
    main()
