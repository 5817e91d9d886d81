"""--scheduler, on worker processes that these tests start on loopback."""

import json
import os
import shutil
import signal
import socket
import sys
import time
from collections import Counter
from dataclasses import replace
from functools import partial
from operator import attrgetter
from pathlib import Path
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from fusion_app.compute import cluster as clusters
from fusion_app.compute import stores
from fusion_app.compute.cluster import connect
from fusion_app.compute.disk import DiskMatrix, _Band
from fusion_app.compute.remote_blocks import RemoteBlocks
from fusion_app.compute.resources import Resources, SchedulerError
from fusion_app.inputs.maps.preparing import Preparer
from fusion_app.models.linked_ica import LinkedICA, placing, preparing
from fusion_app.models.linked_ica.blocks import cut_each
from fusion_app.models.linked_ica.inputs import as_modalities
from fusion_app.models.linked_ica.loading import load_block
from fusion_app.simulate.bold import write_bold_dataset
from fusion_app.simulate.linked_ica import study_simulation
from fusion_app.workflows import bold, bold_jobs
from tests.app import read_tsv, run_app, save_image, visible_files
from tests.bold import start
from tests.models.linked_ica.helpers import fit
from tests.scale import assert_same_fit, saving_always
from tests.study import AFFINE, SHAPE, query, spec_of, write_study

pytest.importorskip("distributed")

OPTIONS = {"n_components": 6, "noise": "subject", "max_iter": 12}
pytestmark = pytest.mark.filterwarnings("ignore:Linked ICA did not converge")


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    resources = Resources(2, work_dir=folder, scheduler="local")
    with connect(resources) as cluster:
        address = cluster.client.scheduler.address
        assert all(name.startswith("tcp://127.0.0.1:") for name in [address, *cluster.workers()])
        (file := folder / "scheduler.json").write_text(json.dumps({"address": address}))
        yield SimpleNamespace(resources=resources, cluster=cluster, address=address, file=file)


@pytest.fixture(scope="module")
def groups():
    groups = study_simulation(n_subjects=24, shapes=[(2, 9000), (1, 5000)], n_sources=3).groups
    groups[0][1][5] = np.nan
    return groups


@pytest.mark.parametrize("streams", [False, True])
def test_blocks_stay_on_the_workers_and_give_the_same_fit(local, groups, monkeypatch, streams):
    cluster, traffic, held = local.cluster, [], []
    monkeypatch.setattr(cluster, "worker_mb", 1 if streams else 1000)
    monkeypatch.setattr("fusion_app.models.linked_ica.checkpoints.MIN_SECONDS", 1e6)

    def progress(stage, done, total):
        traffic.append(cluster.bytes_sent + cluster.bytes_received)
        if done == 5:
            held.extend(cluster.client.run(remote_blocks_held).values())

    # Defined here, so that it is sent by value to workers that cannot import the tests.
    def remote_blocks_held():
        from fusion_app.compute.stores import _stores

        return [(len(store.blocks), store.shelf is not None) for store in _stores.values()]

    model = LinkedICA(**OPTIONS).fit(groups, resources=local.resources, progress=progress)
    assert_same_fit(model, fit(groups, **OPTIONS), 1e-5)
    assert held == [[(2, streams)], [(3, streams)]]
    assert np.diff(traffic)[1:].max() < 0.01 * sum(data.nbytes for g in groups for data in g)
    deadline = time.monotonic() + 20
    while any(cluster.client.run(remote_blocks_held).values()):
        assert time.monotonic() < deadline, "The workers still hold the blocks."
        time.sleep(0.05)


def test_the_command_takes_a_scheduler_file(local, study, tmp_path, monkeypatch):
    monkeypatch.setattr("fusion_app.reports.linked_ica.fusion_report", lambda *_: "report")
    spread, calls = placing.spread, []
    monkeypatch.setattr(
        "fusion_app.models.linked_ica.placing.spread", lambda *c: calls.append(1) or spread(*c)
    )
    run_app(study.root, tmp_path / "here", spec=spec_of())
    run_app(study.root, tmp_path / "there", "group", "--scheduler", local.file, spec=spec_of())
    here, there = (
        read_tsv(tmp_path / name / "group/desc-tiny_mixing.tsv", index_col=0)
        for name in ("here", "there")
    )
    assert calls == [1]
    assert not here.empty
    np.testing.assert_allclose(there, here, atol=1e-5)


SPEC = spec_of(
    split_half=True,
    weighting="equal",
    prediction={"variables": ["age"], "folds": 2},
    options={"n_components": 3, "max_iter": 4, "n_consensus": 2},
)
SPEC["groups"].append(
    {"name": "b", "modalities": [{"name": "b", "stack": "b.npy", "subjects": "participants.tsv"}]}
)


@pytest.fixture(scope="module")
def untidy(tmp_path_factory):
    """Volumes with an absent, a blank, a hollow and a holed scan, and a stack in another order."""
    folder = tmp_path_factory.mktemp("untidy")
    study, across = write_study(folder / "bids", 36), np.indices(SHAPE)[0]
    study.path("07", "md").unlink()
    for row, kept in ((2, across < 0), (20, across < 3), (30, across > 1)):
        save_image(study.path(study.labels[row]), study.volumes["fa"][row] * kept, AFFINE)
    noise = np.random.default_rng(1).standard_normal((36, 1500))
    np.save(study.root / "b.npy", noise + study.courses[::-1, :1] * (np.arange(1500) < 200))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("fusion_app.reports.linked_ica.fusion_report", lambda *_: "report")
        run_app(study.root, folder / "here", "group", "--nprocs", 1, spec=SPEC)
        yield SimpleNamespace(root=study.root, out=folder / "here")


def assert_same_outputs(folder, expected):
    assert visible_files(folder) == visible_files(expected)
    for name in visible_files(folder):
        if name.endswith(".nii.gz"):
            ours, theirs = (nib.load(each / name).get_fdata() for each in (folder, expected))
            np.testing.assert_allclose(ours, theirs, atol=1e-3, err_msg=name)
        elif name.endswith(".tsv"):
            ours, theirs = (read_tsv(each / name) for each in (folder, expected))
            pd.testing.assert_frame_equal(ours, theirs, rtol=1e-4, atol=1e-4, obj=name)
    ours, theirs = (
        json.loads((each / "group/desc-tiny_decomposition.json").read_text())["Warnings"]
        for each in (folder, expected)
    )
    assert [text for text in ours if "made again" not in text] == theirs


@pytest.fixture
def read_here(monkeypatch):
    """The scans that this process prepares, and the parts of matrices that it reads or writes."""
    calls = Counter()

    def counting(owner, name):
        usual = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *call: calls.update([name]) or usual(*call))

    counting(Preparer, "prepare")
    counting(DiskMatrix, "__getitem__")
    counting(DiskMatrix, "__setitem__")
    counting(_Band, "write")
    return calls


def test_workers_read_the_data_for_every_fit(local, untidy, tmp_path, read_here):
    said = run_app(untidy.root, tmp_path / "out", "group", "--scheduler", "local", spec=SPEC).err
    assert "Half 2" in said
    assert "Fold 2" in said
    assert read_here == {"prepare": 1}  # For the estimate of the memory.
    assert_same_outputs(tmp_path / "out", untidy.out)
    assert [path.name for path in (tmp_path / "out/.work").iterdir()] == ["cache"]


@pytest.mark.skipif(sys.platform != "linux", reason="uses /proc")
@pytest.mark.parametrize("hidden", ["work", "data"])
def test_what_workers_cannot_see_is_read_here(local, untidy, tmp_path, monkeypatch, hidden):
    monkeypatch.chdir(tmp_path)
    private = Path("/proc/self/cwd")  # It leads elsewhere in each worker.
    shutil.copytree(untidy.root, tmp_path / "bids")
    root, work = (private if hidden == name else tmp_path for name in ("data", "work"))
    words = ["group", "--scheduler", "local", "--work-dir", work / "work"]
    said = run_app(root / "bids", tmp_path / "out", *words, spec=SPEC).err
    assert ("so this process reads the maps" in said) == (hidden == "work")
    assert ("fa: not every worker sees its files" in said) == (hidden == "data")
    assert_same_outputs(tmp_path / "out", untidy.out)


def test_a_damaged_file_is_named_by_the_worker_that_reads_it(local, study, tmp_path):
    content = bytearray(study.path("09").read_bytes())
    content[-6] ^= 1
    study.path("09").write_bytes(content)
    words = ("group", "--scheduler", "local")
    said = run_app(study.root, tmp_path / "out", *words, spec=spec_of(query("fa")), expect=65).err
    assert f"{study.path('09')}: the file is truncated, damaged" in said


def test_runs_are_cleaned_and_analysed_on_the_workers(local, tmp_path, monkeypatch):
    write_bold_dataset(tmp_path, 2, n_volumes=40, resolution=14)
    run, spec = start(tmp_path, model="pica")
    run.resources = replace(run.resources, scheduler=local.address)
    selection = bold.select_runs(run, spec)
    monkeypatch.setattr(bold, "summarise_run", None)  # Not in this process.
    monkeypatch.setattr(bold_jobs, "censor_and_run", None)
    bold.clean_runs(run, selection)
    assert selection.failures == []
    assert any(run.cache_dir.rglob("*.npz"))
    pages = bold_jobs.cache_participants(run, spec, selection)
    assert len(pages) == 2
    assert all("<img" in Path(page).read_text() for page in pages)


def test_another_version_on_the_workers_is_refused(local, monkeypatch):
    monkeypatch.setattr("fusion_app.__version__", "0")
    with pytest.raises(SchedulerError, match="has version"):
        local.cluster.check_versions()


def kill_a_worker(cluster):
    """Returns the others."""
    cluster.client.wait_for_workers(2, timeout=60)
    (_, victim), *others = sorted(cluster.client.run(os.getpid).items())
    os.kill(victim, signal.SIGKILL)
    return [worker for worker, _ in others]


def test_a_worker_dies_in_mid_fit(local, groups, monkeypatch, caplog):
    saving_always(monkeypatch.setattr)
    loaded, load, iterations = [], preparing.load_block, []
    monkeypatch.setattr(preparing, "load_block", lambda *c, **k: loaded.append(1) or load(*c, **k))

    def progress(stage, done, total):
        if stage == "Fitting" and total is None:
            iterations.append(done)
            if iterations == [1, 2, 3, 4, 5]:
                kill_a_worker(local.cluster)

    model = LinkedICA(**OPTIONS).fit(groups, resources=local.resources, progress=progress)
    assert "was lost" in caplog.text
    assert len(loaded) == 5 + 2  # The other worker's three stay.
    assert iterations == list(range(1, model.n_iter_ + 1))
    assert_same_fit(model, fit(groups, **OPTIONS), 1e-5)


def test_workers_die_while_they_read_normalise_and_fit(
    local, untidy, tmp_path, monkeypatch, read_here
):
    places, send = ["_run_if_seen", "_rescale", "block_sums"], RemoteBlocks._each_share
    calls = Counter()

    def after_a_kill(blocks, step, first, call, results):
        calls.update([name := call.function.__name__])
        if name in places and calls[name] == (1 if name == "_run_if_seen" else 2):
            places.remove(name)
            kill_a_worker(local.cluster)
        return send(blocks, step, first, call, results)

    monkeypatch.setattr(RemoteBlocks, "_each_share", after_a_kill)
    monkeypatch.setattr(clusters.Cluster, "workers", whole_cluster)
    said = run_app(untidy.root, tmp_path / "out", "group", "--scheduler", "local", spec=SPEC).err
    assert said.count("of the blocks are made again") >= 3
    assert read_here == {"prepare": 1}
    assert_same_outputs(tmp_path / "out", untidy.out)


def whole_cluster(cluster, usual=clusters.Cluster.workers):
    """A killed worker's successor has joined, so that each has blocks to lose."""
    cluster.client.wait_for_workers(2, timeout=60)
    return usual(cluster)


def test_the_released_spread_puts_blocks_on_the_workers(local, groups):
    from fusion_app.compute.blocks import BlockRunner
    from fusion_app.compute.remote_blocks import spread
    from fusion_app.models.linked_ica.blocks import load_block

    slabs = list(cut_each(as_modalities(groups[1:])))
    load = partial(load_block, ordinary=np.ones((1, 24), bool))
    scales = spread(local.cluster, 1.0, BlockRunner([]), slabs, load).map(attrgetter("scale"))
    np.testing.assert_allclose(np.hstack(scales)[0], groups[1][0].std(axis=0, ddof=1), rtol=1e-4)


def test_the_released_spread_takes_any_source_with_a_size_and_parts(local):
    from fusion_app.compute.blocks import BlockRunner
    from fusion_app.compute.remote_blocks import spread

    sources = [SimpleNamespace(n_values=n, parts=()) for n in (1, 2, 3)]
    blocks = spread(local.cluster, 1.0, BlockRunner([]), sources, lambda own: [0] * own.n_values)
    assert blocks.map(len) == [1, 2, 3]


def test_results_that_a_lost_worker_has_delivered_come_once(local):
    matrix = DiskMatrix((300, 40_000), local.resources.work_dir, is_shared=True)
    matrix[:] = values = np.random.default_rng(0).random(matrix.shape, np.float32)
    slabs = list(cut_each(as_modalities([[matrix]])))
    local.cluster.client.wait_for_workers(2, timeout=60)
    load = partial(load_block, ordinary=np.ones((1, 300), bool), regressors=np.ones((300, 1)))
    blocks = RemoteBlocks(local.cluster, None, slabs).stream(load)
    first = next(blocks)
    assert first.data.nbytes > stores.PARCEL_BYTES / 2
    kill_a_worker(local.cluster)
    means = np.concatenate([block.baseline[0, 0] for block in (first, *blocks)])
    np.testing.assert_allclose(means, values.mean(axis=0), atol=1e-5)


def test_a_scheduler_that_cannot_be_used_is_said_at_once(study, tmp_path, monkeypatch):
    def refusal(scheduler):
        words = ("group", "--scheduler", scheduler)
        said = run_app(study.root, tmp_path / "out", *words, spec=spec_of(), expect=64).err
        assert not (tmp_path / "out").exists()
        return said

    monkeypatch.setattr(clusters, "CONNECT_SECONDS", 0.3)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        assert f"no Dask scheduler answers at {address}" in refusal(address)
    assert "neither an address" in refusal(tmp_path / "absent.json")
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert 'pip install ".[dask]"' in refusal(address)
