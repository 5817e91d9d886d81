"""--scheduler, on worker processes that these tests start on loopback."""

import json
import os
import signal
import socket
import sys
import time
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from fusion_app.compute import cluster as clusters
from fusion_app.compute import remote_blocks
from fusion_app.compute.cluster import connect
from fusion_app.compute.resources import Resources, SchedulerError
from fusion_app.models.linked_ica import LinkedICA
from fusion_app.simulate.bold import write_bold_dataset
from fusion_app.simulate.linked_ica import study_simulation
from fusion_app.workflows import bold, bold_jobs
from tests.app import read_tsv, run_app
from tests.bold import start
from tests.models.linked_ica.helpers import fit
from tests.scale import assert_same_fit, saving_always
from tests.study import spec_of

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
        from fusion_app.compute.remote_blocks import _stores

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
    monkeypatch.setattr("fusion_app.reports.linked_ica.group_report", lambda *_: "report")
    spread, calls = remote_blocks.spread, []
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


def test_runs_are_cleaned_and_analysed_on_the_workers(local, tmp_path, monkeypatch):
    write_bold_dataset(tmp_path, 2, n_volumes=40, resolution=14)
    run, spec = start(tmp_path, model="pica")
    run.resources = replace(run.resources, scheduler=local.address)
    selection = bold.select_runs(run, spec)
    monkeypatch.setattr(bold, "summarise_run", None)  # Not in this process.
    monkeypatch.setattr(bold_jobs, "run_job", None)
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


def test_a_worker_dies_in_mid_fit(local, groups, monkeypatch, caplog):
    saving_always(monkeypatch.setattr)
    victims, iterations = [min(local.cluster.client.run(os.getpid).values())], []

    def progress(stage, done, total):
        if stage == "Fitting" and total is None:
            iterations.append(done)
            if done == 5 and victims:
                os.kill(victims.pop(), signal.SIGKILL)

    model = LinkedICA(**OPTIONS).fit(groups, resources=local.resources, progress=progress)
    assert "was lost" in caplog.text
    assert iterations == list(range(1, model.n_iter_ + 1))
    assert_same_fit(model, fit(groups, **OPTIONS), 1e-5)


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
