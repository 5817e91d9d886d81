import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import fusion_app
from fusion_app.compute import caches, kernels

NAME = f"fusion-app-{os.geteuid()}"


@pytest.fixture
def homeless(tmp_path, monkeypatch):
    """No home, and a temporary folder that everyone shares."""
    shared = tmp_path / "shared"
    shared.mkdir()
    shared.chmod(0o1777)
    monkeypatch.setenv("HOME", str(tmp_path / "absent"))
    monkeypatch.setenv("TMPDIR", str(shared))
    for name in ("XDG_CACHE_HOME", "XDG_CONFIG_HOME", "MPLCONFIGDIR", "NUMBA_CACHE_DIR"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(tempfile, "tempdir", None)
    monkeypatch.setattr(caches, "SHARED_MEMORY", tmp_path / "absent")
    return shared.resolve()


def test_without_a_home_the_folder_is_private_and_found_again(homeless):
    folder = caches.lasting_folder()
    assert folder == homeless / NAME == caches.lasting_folder()
    assert folder.stat().st_mode & 0o777 == 0o700
    assert not Path.home().exists()


def test_the_users_own_choice_comes_first(homeless, tmp_path):
    assert caches.lasting_folder(str(tmp_path / "mine")) == tmp_path.resolve() / "mine" / NAME


@pytest.mark.parametrize("fault", ["group", "world", "parent", "link", "owner"])
def test_a_folder_that_others_could_fill_is_not_used(homeless, tmp_path, fault):
    folder = homeless / NAME
    if fault == "link":
        folder.symlink_to(tmp_path)
    else:
        folder.mkdir()
        folder.chmod({"group": 0o770, "world": 0o1777}.get(fault, 0o700))
    if fault == "parent":
        homeless.chmod(0o777)
    if fault == "owner":
        if os.geteuid():
            pytest.skip("Only root can give a folder away.")
        os.chown(folder, 54321, 54321)
    assert caches.lasting_folder() is None


def test_a_kernel_runs_with_no_folder_at_all(monkeypatch):
    monkeypatch.setattr(kernels, "kernel_folder", lambda: None)
    double = kernels.compiled(lambda x: 2 * x)
    assert double(21) == 42
    assert double.stats.cache_path is None


def test_a_homeless_user_gets_both_caches_and_no_warning(homeless):
    code = (
        "import numba, fusion_app, matplotlib\n"
        "from fusion_app.models.linked_ica.kernel import sweep_maps\n"
        "print(sweep_maps.stats.cache_path, matplotlib.get_cachedir(), sep='\\n')\n"
        "assert not numba.config.CACHE_DIR"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stderr == ""
    inside = [Path(line).is_relative_to(homeless / NAME) for line in result.stdout.splitlines()]
    assert inside == [True, True]


@pytest.mark.parametrize(
    ("machine", "features", "expected"),
    [
        ("x86_64", kernels.V4 | {"sha"}, "x86-64-v4"),
        ("x86_64", kernels.V3 | {"avx512f", "avx512cd"}, "x86-64-v3"),
        ("x86_64", kernels.V4 - {"fma"}, "x86-64-v2"),
        ("x86_64", kernels.V2 | {"avx"}, "x86-64-v2"),
        ("x86_64", [], None),
        ("aarch64", [], "generic"),
        ("ppc64le", kernels.V4, None),
    ],
)
def test_prebuilt_code_needs_every_feature_of_its_class(machine, features, expected):
    target = kernels.best_target(machine, features)
    assert (target and target.name) == expected


def test_no_kernel_chooses_its_own_cache():
    package = Path(fusion_app.__file__).parent
    own = [path for path in package.rglob("*.py") if re.search(r"\bcache=True", path.read_text())]
    assert own == [], "Decorate kernels with fusion_app.compute.kernels.compiled."


def test_the_images_kernels_serve_every_kind_of_fit():
    """Arrays in another layout would compile a kernel again, in each run of the image."""
    program = """
import sys
import numpy as np
from numba.core.dispatcher import Dispatcher
from container.prebuild import fit_small_models
from fusion_app import LinkedICA
from fusion_app.simulate.linked_ica import study_simulation

def signatures():
    modules = [module for name, module in sys.modules.items() if name.startswith("fusion_app.")]
    values = [value for module in modules for value in vars(module).values()]
    return {(k.__name__, s) for k in values if isinstance(k, Dispatcher) for s in k.signatures}

fit_small_models()
built = signatures()
groups = study_simulation(n_subjects=40, shapes=[(3, 300), (1, 200)], n_sources=3).groups
groups[0][0][3], groups[0][1][:, :9], groups[1][0][5, :20] = np.nan, 1, np.nan
ages = np.linspace(20, 80, 40)
for structure in ("tensor", "flat", "concatenated", "auto"):
    LinkedICA(8, structure=structure, tol=0, max_iter=65).fit(groups, confounds=ages)
LinkedICA(8, noise="subject", n_consensus=3).fit(groups, guides=ages[:, None])
LinkedICA(4).fit(study_simulation(n_subjects=1000, shapes=[(2, 1000)], n_sources=3).groups)
LinkedICA(3).fit([[np.random.default_rng(0).standard_normal((30, 200))]])
assert len(built) > 10
assert signatures() == built, signatures() - built
"""
    root = Path(fusion_app.__file__).parents[1]
    subprocess.run([sys.executable, "-W", "ignore", "-c", program], check=True, cwd=root)
