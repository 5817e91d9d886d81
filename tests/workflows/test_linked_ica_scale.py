"""The command above --mem-mb, after a kill, and on a full disk."""

import errno
import json
import os
import pkgutil
import re
import resource
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest

from fusion_app.cli import tools
from fusion_app.compute.disk import is_shelved
from fusion_app.compute.resources import Resources
from fusion_app.outputs.batch import publishing
from fusion_app.reports import linked_ica as reports
from fusion_app.reports.linked_ica import fusion_report
from fusion_app.workflows.linked_ica import budget
from tests.app import call, run_app, visible_files
from tests.conftest import REPOSITORY
from tests.scale import results, saving_always
from tests.study import spec_of, write_study

SPEC = spec_of(
    remove_confounds=["site"], split_half=True, predict_missing=True, options={"max_iter": 14}
)
# The command, which waits for a signal where it would go on to the given stage and step.
PAUSING = """
import sys, time
from fusion_app.cli import app, progress
from tests.scale import saving_always

def pause(self, stage, done, total):
    if f"{stage} {done}" == sys.argv[1]:
        print("paused", flush=True)
        time.sleep(300)

saving_always()
progress.LineProgress.__call__ = pause
sys.exit(app.main(sys.argv[2:]))
"""


@pytest.fixture(scope="module", autouse=True)
def no_figures():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reports, "fusion_report", lambda *_: "report")
        yield


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scale")
    study = write_study(folder / "bids", 20)
    study.path("07", "md").unlink()
    rows = [f"sub-{label}\t{'AB'[int(label) % 2]}\n" for label in study.labels]
    (study.root / "participants.tsv").write_text("participant_id\tsite\n" + "".join(rows))
    run_app(study.root, folder / "out", spec=SPEC)
    spec = folder / "out-spec.json"
    return SimpleNamespace(root=study.root, out=folder / "out", spec=spec)


@pytest.fixture
def streaming(monkeypatch):
    """The data count as too large for any memory."""
    monkeypatch.setattr(budget.Budget, "_must_stream", lambda self: True)
    monkeypatch.setattr(Resources, "has_room_for", lambda self, megabytes: False)


def leftovers(output):
    """Hidden files other than the cache and the lists of outputs."""
    names = (path.relative_to(output).as_posix() for path in output.rglob("*") if path.is_file())
    return [name for name in names if re.match(r"\.(?!work/cache/\w+/\w|manifests|bids)", name)]


def test_streaming_gives_the_same_outputs(done, tmp_path, streaming):
    outcome = run_app(done.root, tmp_path, spec=done.spec)
    assert "stream from the work folder" in outcome.err
    assert results(tmp_path) == results(done.out)
    assert leftovers(tmp_path) == []


def test_a_report_of_maps_on_disk_is_the_same(done, tmp_path, monkeypatch):
    def report(name):
        spec = spec_of(options={"n_components": 3, "max_iter": 4, "n_consensus": 1})
        run_app(done.root, tmp_path / name, spec=spec)
        page = (tmp_path / name / "group/desc-tiny_report.html").read_text()
        model = np.load(tmp_path / name / "group/desc-tiny_model.npz")
        return re.search(r'"exhibits":.*', page)[0], {key: model[key] for key in model}

    on_disk = []

    def drawn(fusion, *rest):
        on_disk.append([is_shelved(maps) for maps in fusion.model.z_maps_])
        return fusion_report(fusion, *rest)

    monkeypatch.setattr(reports, "fusion_report", drawn)
    held = report("held")
    monkeypatch.setattr(budget.Budget, "_must_stream", lambda self: True)
    np.testing.assert_equal(report("streamed"), held)
    assert on_disk == [[False, False], [True, True]]


def test_apply_streams_to_the_same_courses(done, tmp_path, monkeypatch):
    words = ["apply", done.out / "group/desc-tiny_model.npz", done.root]
    assert "stream" not in call(tools.main, *words, tmp_path / "held").err
    monkeypatch.setattr("fusion_app.models.linked_ica.footprint.Footprint.data_mb", 500)
    assert "stream" in call(tools.main, *words, tmp_path / "streamed", "--mem-mb", 600).err
    assert results(tmp_path / "streamed") == results(tmp_path / "held")
    refused = call(tools.main, *words, tmp_path / "refused", "--mem-mb", 50)
    assert (refused.code, "needs about" in refused.err) == (64, True)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_memory_that_is_asked_for_is_enough_and_less_than_the_data_take(tmp_path):
    rng = np.random.default_rng(0)
    values = rng.standard_normal((200, 100_000), dtype=np.float32)
    values[:, :9000] += rng.standard_normal((200, 1))
    (bids := tmp_path / "bids").mkdir()
    np.save(bids / "all.npy", values)
    modality = {"name": "a", "stack": "all.npy", "subjects": [f"{n:03d}" for n in range(200)]}
    spec = spec_of(modality, options={"n_components": 2, "max_iter": 5})
    (tmp_path / "spec.json").write_text(json.dumps(spec))
    words = [bids, tmp_path / "out", "group", "--skip-bids-validation", "--nprocs", 1]
    words += ["--spec", tmp_path / "spec.json", "--mem-mb"]
    refusal = run_app(*words, 100, expect=64).err
    assert "Reading" not in refusal
    needed = int(re.search(r"needs about (\d+) MB", refusal)[1])
    script = (
        "import sys; from fusion_app.cli.app import main; assert main() == 0; "
        "print(open('/proc/self/status').read())"
    )
    command = [sys.executable, "-c", script, *map(str, [*words, needed])]
    status = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    peak = int(re.search(r"VmHWM:\s*(\d+)", status)[1]) / 1024
    assert peak <= needed < budget.LIBRARIES_MB + values.nbytes / 2**20


def test_too_little_disk_is_said_before_the_maps_are_read(done, tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=1000))
    said = run_app(done.root, tmp_path, spec=done.spec, expect=73).err
    assert "needs about 1 MB of disk, and 0 MB are free" in said
    assert "Reading" not in said


@pytest.mark.parametrize(
    ("number", "place", "said"),
    [
        (signal.SIGTERM, "Fit 2 of 8 6", ["after start 1", "at iteration 6"]),
        (signal.SIGKILL, "Half 2: fitting 4", ["had finished"] * 2 + ["at iteration 4"]),
    ],
)
def test_the_same_command_resumes_after_a_signal(done, tmp_path, number, place, said):
    words = [done.root, tmp_path, "group", "--spec", done.spec]
    command = [sys.executable, "-c", PAUSING, place, *map(str, words)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, **pipes, cwd=REPOSITORY, text=True) as process:
        try:
            assert process.stdout.readline() == "paused\n"
        finally:
            process.send_signal(number)
        assert ("Stopped by SIGTERM" in process.stderr.read()) == (number == signal.SIGTERM)
    assert process.returncode in (-number, 128 + number)
    assert visible_files(tmp_path) == []
    assert leftovers(tmp_path)
    (draft := next((tmp_path / ".work/cache").iterdir()) / ".left-by-a-kill.npz").touch()
    os.utime(draft, (0, 0))
    resumed = re.findall(r"Resuming from a checkpoint.*", run_app(*words).err)
    assert all(text in line for text, line in zip(said, resumed, strict=True))
    assert results(tmp_path) == results(done.out)
    assert leftovers(tmp_path) == []


def test_a_killed_job_s_drafts_go_and_a_living_one_s_stay(tmp_path):
    script = (
        "import os, sys, pathlib; from fusion_app.outputs.staging import staging_folder\n"
        "with staging_folder(pathlib.Path(sys.argv[1]), 'job') as folder:\n"
        "    (folder / 'draft').touch(); os.kill(os.getpid(), 9)"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path], check=False)
    assert any(name.endswith("draft") for name in leftovers(tmp_path))
    with publishing(tmp_path, "job") as slow:
        slow.text("slow.txt", "slow")
        with publishing(tmp_path, "job") as quick:
            quick.text("quick.txt", "quick")
    assert (visible_files(tmp_path), leftovers(tmp_path)) == (["slow.txt"], [])


@contextmanager
def files_limited_to(size):
    """The system itself then refuses writes, as it does on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize(
    "kind",
    [
        "fusion_app.inputs.cache.CacheEntry.store",
        "fusion_app.compute.disk.DiskMatrix.__init__",
        "fusion_app.compute.disk._Band.flush",
        "fusion_app.compute.disk.Shelf.zeros",
        "fusion_app.inputs.maps.survey.Survey.shelve",
        "fusion_app.models.linked_ica.blocks.VoxelBlock.shelve",
        "fusion_app.outputs.linked_ica.write_maps",
        "fusion_app.outputs.linked_ica.write_tables",
        "fusion_app.workflows.linked_ica.group.store_fusion",
    ],
)
def test_a_full_disk_leaves_the_earlier_outputs_whole(done, tmp_path, streaming, monkeypatch, kind):
    owner, _, name = kind.rpartition(".")
    owner = sys.modules.get(owner) or pkgutil.resolve_name(owner)
    write = getattr(owner, name)

    def failing(*arguments, **keywords):
        with files_limited_to(100):
            return write(*arguments, **keywords)

    monkeypatch.setattr(owner, name, failing)
    output = shutil.copytree(done.out, tmp_path / "out", ignore=shutil.ignore_patterns(".work"))
    spec = spec_of(options={"n_components": 3, "max_iter": 4})
    said = run_app(done.root, output, "group", "--nprocs", 1, spec=spec, expect=73).err
    assert os.strerror(errno.EFBIG) in said
    assert results(output) == results(done.out)
    assert leftovers(output) == []


def test_a_fit_outlives_outputs_that_cannot_be_written(done, tmp_path, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    saving_always(monkeypatch.setattr)
    spec = spec_of(options={"n_components": 3, "max_iter": 4})
    with monkeypatch.context() as patch:
        patch.setattr(reports, "fusion_report", full)
        run_app(done.root, tmp_path / "out", spec=spec, expect=73)
    assert "this fit had finished" in run_app(done.root, tmp_path / "out", spec=spec).err
