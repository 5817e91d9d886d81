"""Running the commands as a user does, and making small inputs for them."""

import contextlib
import io
import json
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import pandas as pd

from fusion_app.cli import app


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


def call(main, *words):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        code = main([str(word) for word in words])
    return Outcome(code, out.getvalue(), err.getvalue())


def run_app(bids_dir, output_dir, level="group", *options, spec=None, expect=0):
    """Run fusion-app in this process. A `spec` given as a dict is saved beside the output."""
    if isinstance(spec, dict):
        path = Path(output_dir).with_name(Path(output_dir).name + "-spec.json")
        path.write_text(json.dumps(spec))
        spec = path
    outcome = call(
        app.main, bids_dir, output_dir, level, *options, *(["--spec", spec] * bool(spec))
    )
    assert outcome.code == expect, outcome.err
    return outcome


def save_image(path, values, affine):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(values, affine), path)
    return path


def read_tsv(path, **options):
    return pd.read_csv(path, sep="\t", **options)


def visible_files(folder):
    names = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    return sorted(name.as_posix() for name in names if not name.parts[0].startswith("."))


def assert_valid_bids(folder):
    validator = shutil.which("bids-validator-deno", path=Path(sys.executable).parent)
    result = subprocess.run([validator, "--json", folder], capture_output=True, text=True)
    issues = json.loads(result.stdout)["issues"]["issues"]
    assert [issue for issue in issues if issue["severity"] == "error"] == []
    assert result.returncode == 0
