import logging
import os
import pty
import subprocess
import sys

import pytest

from fusion_app.cli.arguments import app_parser
from fusion_app.cli.progress import showing_progress
from fusion_app.compute import resources
from tests.conftest import REPOSITORY


def python(*words, **options):
    return subprocess.run([sys.executable, *map(str, words)], text=True, check=False, **options)


def test_run_py_gives_the_version_of_the_version_file():
    printed = python(REPOSITORY / "run.py", "--version", capture_output=True).stdout
    assert printed == f"fusion-app {(REPOSITORY / 'version').read_text()}"


@pytest.mark.parametrize("words", [["--help"], ["a", "b", "group", "--spec", "pyproject.toml"]])
def test_help_and_spec_errors_import_nothing_heavy(words):
    result = python("-X", "importtime", "run.py", *words, capture_output=True, cwd=REPOSITORY)
    assert result.returncode in (0, 64)
    imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "argparse" in imported
    assert not imported & {"numpy", "scipy", "nibabel", "bids"}


def test_long_options_take_both_spellings():
    words = "a b group --participant_label 1 --participant-label 2 --n_cpus=3 --skip_bids_validator"
    parsed = app_parser().parse_args([*words.split(), "--work_dir=my_work", "--random_seed", "4"])
    assert (parsed.participant_label, parsed.nprocs, parsed.seed) == (["1", "2"], 3, 4)
    assert (str(parsed.work_dir), parsed.skip_bids_validation) == ("my_work", True)


def test_a_terminal_gets_bars(monkeypatch):
    reader, writer = pty.openpty()
    with os.fdopen(reader, encoding="utf-8") as screen, os.fdopen(writer, "w") as terminal:
        monkeypatch.setenv("TERM", "xterm")
        monkeypatch.setattr(sys, "stderr", terminal)
        with showing_progress(0, quiet=False) as progress:
            progress("Reading [fa]", 3, 12)
        # A terminal passes its output on in pieces, so one read may come too early for the rest.
        print("\nThe end", file=terminal, flush=True)
        shown = "".join(iter(screen.readline, "The end\n"))
    assert "Reading [fa]" in shown
    assert "━" in shown


def test_a_log_gets_one_plain_line_for_each_stage(capsys):
    with showing_progress(0, quiet=False) as progress:
        for done in range(50):
            progress("Reading fa", done, 50)
        logging.getLogger("fusion_app").warning("Look")
    lines = [line[9:] for line in capsys.readouterr().err.splitlines()]
    assert lines == ["Reading fa", "warning: Look"]


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/step",
            {
                "job/cpu.max": "100000 100000",
                "job/step/memory.max": "524288000",
                "job/memory.max": "max",
            },
        ),
        (
            "3:cpu,cpuacct:/job\n2:memory:/job",
            {
                "cpu,cpuacct/job/cpu.cfs_quota_us": "50000",
                "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
                "memory/memory.limit_in_bytes": "524288000",
            },
        ),
    ],
    ids=["cgroup v2", "cgroup v1"],
)
def test_defaults_come_from_the_jobs_cgroup(tmp_path, monkeypatch, membership, files):
    for name, content in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content + "\n")
    monkeypatch.setattr(resources, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(resources, "CGROUP_MEMBERSHIP", tmp_path / "membership")
    assert resources.Resources() == resources.Resources(n_threads=1, mem_mb=500)
