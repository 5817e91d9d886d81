"""A built wheel is whole and runs by itself, and the files beside it are in step with it."""

import os
import re
import subprocess
import sys
import tomllib
import zipfile

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from fusion_app import __version__
from tests.conftest import REPOSITORY

RUN_INSTALLED = """
import sys, fusion_app
from importlib.metadata import distribution
from jinja2 import Environment, PackageLoader
assert fusion_app.__file__.startswith(sys.argv[1])
Environment(loader=PackageLoader("fusion_app.reports")).get_template("base.html")
commands = distribution("fusion-app").entry_points
assert commands["fusion-tools"].load()(["no-such-tool"]) == 64
commands["fusion-app"].load()(["--version"])
"""


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Built from the source archive, so that archive is tested too."""
    folder = tmp_path_factory.mktemp("dist")
    build = [sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, REPOSITORY]
    subprocess.run(build, check=True, capture_output=True)
    return folder / f"fusion_app-{__version__}-py3-none-any.whl"


def test_the_wheel_holds_every_file_of_the_package(wheel):
    files = [path for path in (REPOSITORY / "fusion_app").rglob("*") if path.is_file()]
    names = {p.relative_to(REPOSITORY).as_posix() for p in files if "__pycache__" not in p.parts}
    held = {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name}
    assert "fusion_app/reports/templates/report.css" in held
    assert held == names | {"fusion_app/version"}


def test_the_wheel_runs_outside_the_checkout(wheel, tmp_path):
    site = tmp_path / "site"
    install = ["install", "--no-deps", "--no-index", "--no-compile", "--target", site, wheel]
    subprocess.run([sys.executable, "-m", "pip", *install], check=True, capture_output=True)
    result = subprocess.run(
        [sys.executable, "-c", RUN_INSTALLED, site],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(site)},
        capture_output=True,
        text=True,
    )
    assert result.stdout.endswith(f"fusion-app {__version__}\n"), result.stderr


def test_the_images_lock_meets_the_requirements():
    project = tomllib.loads((REPOSITORY / "pyproject.toml").read_text())["project"]
    lock = (REPOSITORY / "container" / "requirements.txt").read_text()
    pins = dict(re.findall(r"^([\w-]+)==(\S+)", lock, re.MULTILINE))
    for text in [*project["dependencies"], *project["optional-dependencies"]["dask"]]:
        needed = Requirement(text)
        pinned = pins.get(canonicalize_name(needed.name), "0")
        assert pinned != "0", f"{text} is not locked. Run: make lock"
        assert pinned in needed.specifier, f"{text} is locked at {pinned}. Run: make lock"
    assert "/" not in lock, "The lock must name no index and no path."


def test_the_citation_has_this_version():
    assert yaml.safe_load((REPOSITORY / "CITATION.cff").read_text())["version"] == __version__
