"""Small BOLD runs, and the steps of a workflow up to their selection."""

import json

import nibabel as nib
import numpy as np

from fusion_app.compute.resources import Resources
from fusion_app.inputs.dataset import Dataset, Filters
from fusion_app.spec.loading import parse_spec
from fusion_app.workflows.bold import select_runs
from fusion_app.workflows.run import Run

AFFINE = np.diag([3.0, 3.0, 3.0, 1.0])
MNI = "space-MNI152NLin2009cAsym"


def noise(shape=(6, 5, 4, 40), seed=0):
    return np.random.default_rng(seed).normal(1000, 10, shape).astype(np.float32)


def save_run(path, values=None, t_r=2.0, unit="sec", affine=AFFINE):
    image = nib.Nifti1Image(noise() if values is None else values, affine)
    image.header.set_xyzt_units("mm", unit)
    image.header["pixdim"][4] = t_r
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(image, path)
    return path


def save_text(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(content if isinstance(content, str) else json.dumps(content))
    return path


def preprocessed(root, subject="01", entities=f"task-a_{MNI}"):
    name = f"sub-{subject}_{entities}_desc-preproc_bold.nii"
    return root / "derivatives" / "fmriprep" / f"sub-{subject}" / "func" / name


def start(root, output=None, model="avica", filters=None, **bold):
    """A run and a spec, as a workflow is given them."""
    output = output or root / "derivatives" / "out"
    dataset = Dataset(root, filters=filters or Filters(), excluded=[output])
    spec = parse_spec({"model": model, "name": "x", "bold": bold}, "the spec")
    return Run(dataset, output, Resources(n_threads=1)), spec


def selected(root, **settings):
    run, spec = start(root, **settings)
    return select_runs(run, spec), run.notices


def only_run(root, **settings):
    (bold,) = selected(root, **settings)[0].runs
    return bold
