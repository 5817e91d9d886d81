"""What users stored with any format opens whole. Never make tests/stored/ anew: add to it."""

import subprocess
import sys
from importlib import import_module

import numpy as np
import pytest

from fusion_app.cli import tools
from fusion_app.files import read_json
from fusion_app.spec.loading import load_spec
from tests.app import call, read_tsv, save_image
from tests.conftest import REPOSITORY
from tests.study import AFFINE, BRAIN, Study

STORED = REPOSITORY / "tests" / "stored"


def write_inputs(root):
    """The data of the stored model. Unlike Generator's, RandomState's numbers never change."""
    rng = np.random.RandomState(0)
    labels = [f"{number:02d}" for number in range(1, 25)]
    courses, site = rng.randn(24, 2), np.arange(24) % 3
    maps = 3 * rng.rand(2, *BRAIN.shape) * (rng.rand(2, *BRAIN.shape) < 0.15)
    study = Study(root, labels, courses, {})
    for measure in ("fa", "md"):
        volumes = 40 + np.tensordot(courses, maps, 1) + rng.randn(24, *BRAIN.shape)
        for label, volume, offset in zip(labels, volumes, site, strict=True):
            save_image(study.path(label, measure), (volume + offset) * BRAIN, AFFINE)
    study.path("07", "md").unlink()
    for name, header, columns in (
        ("participants", "participant_id\tage\tsite", [50 + 9 * courses[:, 0], site]),
        ("regions", "id\ta\tb\tc\td", list(courses[:, 1] + 0.5 * rng.randn(4, 24))),
    ):
        rows = ["\t".join(map(str, row)) for row in zip(labels, *columns, strict=True)]
        (root / f"{name}.tsv").write_text("\n".join([header, *rows]))


def test_released_names_of_results_and_reports_still_import():
    for line in (STORED / "names-1.txt").read_text().splitlines():
        module, *names = line.split()
        assert set(names) <= set(dir(import_module(module))), module


@pytest.mark.parametrize("names", ["names-2.txt", "names-3.txt"])
def test_every_kept_name_imports_from_its_released_module(names):
    lines = [line.split() for line in (STORED / names).read_text().splitlines()]
    lost = [
        f"{module}.{name}"
        for module, *names in lines
        for name in names
        if not hasattr(import_module(module), name)
    ]
    assert lost == []


def test_a_moved_name_loads_on_first_use_and_no_other_is_made_up():
    program = """
import sys
from fusion_app.inputs.bold import confounds
assert not hasattr(confounds, "read_confound")
assert "fusion_app.released" not in sys.modules
from fusion_app.inputs.bold.confounds import *
read_confounds, count_unsteady
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=REPOSITORY)


def test_a_stored_spec_keeps_every_key():
    def kept(stored, loaded):
        if isinstance(stored, dict):
            return all(kept(value, loaded[key]) for key, value in stored.items())
        if isinstance(stored, list):
            return all(kept(*pair) for pair in zip(stored, loaded, strict=True))
        return stored == loaded

    assert kept(read_json(STORED / "spec-1.json"), load_spec(STORED / "spec-1.json").model_dump())


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_model_gives_its_participants_the_courses_of_its_fit(tmp_path, version):
    write_inputs(tmp_path / "bids")
    outcome = call(
        tools.main, "apply", STORED / f"model-{version}.npz", tmp_path / "bids", tmp_path / "out"
    )
    assert outcome.code == 0, outcome.err
    scored = read_tsv(tmp_path / "out/group/desc-stored_mixing.tsv", index_col=0)
    fitted = read_tsv(STORED / f"mixing-{version}.tsv", index_col=0)
    assert scored.index.equals(fitted.index)
    np.testing.assert_allclose(scored, fitted, atol=0.05)
