"""Reading, writing and the workers: what each costs for a value, and what the command holds.

Name parts to run only those: compression reading results workers finding scans.
"""

import gc
import gzip
import json
import os
import re
import shutil
import signal
import time
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import replace
from functools import partial
from io import StringIO
from itertools import pairwise

import numpy as np
import pandas as pd

from benchmarks.harness import Scoreboard, cpu_seconds, in_fresh_process, run_parts
from fusion_app.compute.disk import DiskMatrix
from fusion_app.compute.resources import Resources
from fusion_app.inputs.compression import open_unpacked, writing_packed
from fusion_app.inputs.dataset import Dataset
from fusion_app.inputs.maps.assembly import Assembler, Storage
from fusion_app.inputs.maps.cohort import find_cohort
from fusion_app.inputs.resampling import smooth
from fusion_app.inputs.spaces import VolumeSpace
from fusion_app.notices import Notices
from fusion_app.spec.linked_ica import Group
from fusion_app.spec.loading import load_spec

N_SOURCES = 5
MNI = np.array([[2.0, 0, 0, -90], [0, 2, 0, -126], [0, 0, 2, -72], [0, 0, 0, 1]])
GRID = VolumeSpace((91, 109, 91), MNI, np.array([[0.0, 1], [1, 1], [2, 1]]))
BRAIN = (
    np.sum(((np.indices(GRID.shape).T - (45, 54, 42)) / (35, 43, 33)) ** 2, axis=3).T.ravel() < 1
)
N_VOXELS = int(BRAIN.sum())


def write_cohort(folder, n_subjects, n_modalities=1, **keys):
    """Compressed float32 volumes on the 2 mm MNI grid. Returns the command's first arguments."""
    rng, row = np.random.default_rng(0), np.zeros((1, GRID.size), np.float32)
    courses = rng.standard_normal((n_subjects, N_SOURCES))
    (data := folder / "data").mkdir()
    for t in range(n_modalities):
        maps = (rng.random((N_SOURCES, N_VOXELS)) < 0.1) * rng.gamma(3, 0.3, (N_SOURCES, N_VOXELS))
        for number, course in enumerate(courses):
            row[0, BRAIN] = 20 + course @ maps + rng.standard_normal(N_VOXELS)
            GRID.save(data / f"m{t}-{number:04d}.nii.gz", row, None)
    groups = [
        {"name": f"m{t}", "modalities": [{"name": f"m{t}", "pattern": f"m{t}-{{subject}}.nii.gz"}]}
        for t in range(n_modalities)
    ]
    (spec := folder / "spec.json").write_text(json.dumps({"name": "a", "groups": groups, **keys}))
    return [data, folder / "out", "group", "--spec", spec, "--skip-bids-validation"]


def run_command(words):
    """The exit code, what it said, and the main thread's CPU seconds in each stage.

    A local cluster's scheduler runs on other threads of the process.
    """
    from fusion_app.cli import app, progress

    stamps, advance = {}, progress.LineProgress.__call__

    def stamped(self, stage, *rest):
        stamps.setdefault(stage, time.thread_time())
        advance(self, stage, *rest)

    progress.LineProgress.__call__ = stamped
    with redirect_stderr(said := StringIO()), redirect_stdout(said):
        code = app.main(list(map(str, words)))
    progress.LineProgress.__call__ = advance
    seconds = np.diff([*stamps.values(), time.thread_time()])
    return code, said.getvalue(), dict(zip(stamps, seconds, strict=True))


def seconds_in(stages, *verbs):
    return sum(seconds for stage, seconds in stages.items() if stage.startswith(verbs))


def compression(folder):
    board = Scoreboard("gzip: ten volumes, CPU time")
    write_cohort(folder, 10)
    volumes = [gzip.decompress(path.read_bytes()) for path in folder.glob("data/*")]
    paths = [folder / f"{number}.gz" for number in range(len(volumes))]

    def write(opener):
        for path, volume in zip(paths, volumes, strict=True):
            with opener(path) as file:
                file.write(volume)
        return sum(path.stat().st_size for path in paths)

    def read(opener):
        for path, volume in zip(paths, volumes, strict=True):
            with opener(path) as file:
                assert file.read(len(volume)) == volume

    size, writing = cpu_seconds(lambda: write(writing_packed))
    usual_size, usual = cpu_seconds(lambda: write(partial(gzip.open, mode="wb", compresslevel=1)))
    board.add("writing, against zlib", usual / writing, "times", at_least=3)
    board.add("the size, against zlib's", size / usual_size, "times", at_most=1.05)
    usual, ours = (
        min(cpu_seconds(partial(read, o))[1] for _ in "123") for o in (gzip.open, open_unpacked)
    )
    board.add("reading, against zlib", usual / ours, "times", at_least=1.3)
    return board.missed


def reading(folder, n_subjects=60):
    board = Scoreboard(f"Reading {n_subjects} volumes of {N_VOXELS:,} values: one thread, CPU time")
    words = write_cohort(folder, n_subjects)

    def passes(fwhm, *, streaming):
        spec = load_spec(words[4])
        groups = [group.model_copy(update={"smoothing_fwhm": fwhm}) for group in spec.groups]
        cohort, stamps = find_cohort(groups, Dataset(words[0], validate=False), Notices()), {}
        storage = Storage()
        if streaming:
            storage.allocate = lambda shape: DiskMatrix(shape, folder)

        def stamp(stage, *_):
            stamps.setdefault(stage, time.process_time())

        Assembler(folder / "cache", 1, stamp, Notices(), storage).assemble(cohort, "model")
        return np.diff([*stamps.values(), time.process_time()]) * 1e9 / (n_subjects * N_VOXELS)

    smooth(np.zeros(GRID.size, np.float32), GRID, 6)  # Loads nilearn.
    first, held = passes(None, streaming=False)
    cached, streamed = passes(None, streaming=True)
    board.add("the first pass, for a value", first, "ns")
    board.add("  from the cache", cached, "ns")
    board.add("  with smoothing by 6 mm", passes(6, streaming=False)[0], "ns")
    board.add("the second pass, into memory", held, "ns")
    board.add("  onto disk", streamed, "ns")
    return board.missed


def results(folder, n_subjects=104, n_modalities=2):
    """Nothing is eliminated in two iterations."""
    board = Scoreboard(f"The least --mem-mb for {n_subjects} × {n_modalities} volumes")
    words = write_cohort(folder, n_subjects, n_modalities)
    spec = json.loads(words[4].read_text())
    for count in (10, 100):
        options = {"n_components": count, "max_iter": 2, "n_consensus": 1}
        words[4].write_text(json.dumps(spec | {"options": options}))
        refusal = run_command([*words, "--mem-mb", 1])[1]
        while found := re.search(r"needs about ([\d,]+) MB", refusal):
            limit = int(found[1].replace(",", ""))
            given = [*words, "--nprocs", 1, "--mem-mb", limit]
            (code, refusal, stages), peak = in_fresh_process(run_command, given)
        board.add(f"{count} components: exit code", code, at_most=0)
        board.add(f"{count} components: peak resident memory", peak, "MiB", at_most=limit)
    n_values = count * n_modalities * N_VOXELS
    for verb in ("Writing", "Drawing"):
        each = 1e9 * seconds_in(stages, verb) / n_values
        board.add(f"{verb.lower()}, for a value of a map", each, "ns")
    return board.missed


def on_workers(words, kill_at=None):
    """As `run_command` on two local workers, and the bytes that passed to and from them."""
    from fusion_app.cli import progress
    from fusion_app.compute.cluster import connect

    advance, victims = progress.LineProgress.__call__, []

    def killing(self, stage, done, total):
        if (stage, done) == kill_at and victims:
            os.kill(victims.pop(), signal.SIGKILL)
        advance(self, stage, done, total)

    progress.LineProgress.__call__ = killing
    with connect(Resources(2, work_dir=words[1].parent, scheduler="local")) as cluster:
        victims.append(min(cluster.client.run(os.getpid).values()))
        outcome = run_command([*words, "--scheduler", "local"])
        return *outcome, cluster.bytes_sent + cluster.bytes_received


def workers(folder, n_subjects=80):
    board = Scoreboard(f"{n_subjects} volumes: two fits, their consensus and the halves")
    options = {"n_components": 6, "max_iter": 12, "n_consensus": 2}
    words = write_cohort(folder, n_subjects, options=options)
    verbs, courses = ("Reading", "Assembling", "Estimating"), []

    def outcome(function, *arguments):
        shutil.rmtree(words[1], ignore_errors=True)
        (code, *rest), _ = in_fresh_process(function, *arguments)
        assert code == 0, rest[0]
        courses.append(pd.read_csv(words[1] / "group/desc-a_mixing.tsv", sep="\t", index_col=0))
        return *rest, np.abs(courses[-1] - courses[0]).max(axis=None)

    alone = outcome(run_command, [*words, "--nprocs", 1])[1]
    difference = outcome(run_command, [*words, "--nprocs", 2])[2]
    board.add("two threads: the largest difference of a course", difference, at_most=0)
    _, stages, traffic, difference = outcome(on_workers, words)
    board.add("two workers: the same", difference, at_most=1e-4)
    share = seconds_in(stages, *verbs) / seconds_in(alone, *verbs)
    board.add("  the command's CPU time before the fit, against one process's", share, at_most=0.2)
    board.add("  all traffic, for a voxel", traffic / N_VOXELS, "bytes")
    said, _, _, difference = outcome(on_workers, words, ("Fit 2 of 2", 5))
    board.add("a worker killed in the second fit: the same", difference, at_most=1e-4)
    made_again = sum(map(int, re.findall(r"(\d+)% of the blocks are made again", said)))
    board.add("  blocks made again", made_again, "%", at_least=40, at_most=60)
    return board.missed


def found_and_named(root, n_modalities, key):
    """CPU ms for each file: to find it and check its header, and to name it in the outputs."""
    Dataset(root / "sub-00000").search({})  # Loads pybids.
    groups, dataset = [], Dataset(root)
    for name in (f"p{t}" for t in range(n_modalities)):
        query = {"space": "MNI152NLin6Asym", "param": name, "suffix": "map"}
        ways = {"query": query, "pattern": f"sub-{{subject}}/anat/*_param-{name}_map.nii.gz"}
        groups.append(Group(name=name, modalities=[{"name": name, key: ways[key]}]))
    cohort, found = cpu_seconds(lambda: find_cohort(groups, dataset, Notices()).applying("model"))
    found += cpu_seconds(gc.collect)[1]  # Finding puts this off.
    paths = [scan.file.path for _, source in cohort.sources() for scan in source.scans.values()]
    _, named = cpu_seconds(lambda: [(dataset.uri(path), dataset.shown(path)) for path in paths])
    return 1e3 * found / len(paths), 1e3 * named / len(paths)


def finding(folder, sizes=(400, 4000), n_modalities=47):
    """Only a file's first 8 kB are read for its header, so these are no larger."""
    board = Scoreboard(f"Finding {n_modalities} files for each participant: CPU time for a file")
    grid, costs = replace(GRID, shape=(13, 13, 13)), {}
    grid.save(one := folder / "one.nii.gz", np.random.default_rng(0).random((1, grid.size)), None)
    for first, size in pairwise((0, *sizes)):
        for subject in (f"sub-{number:05d}" for number in range(first, size)):
            (anat := folder / subject / "anat").mkdir(parents=True)
            own = shutil.copy(one, anat / ".linked")
            for t in range(n_modalities):
                (anat / f"{subject}_space-MNI152NLin6Asym_param-p{t}_map.nii.gz").hardlink_to(own)
        for key in ("query", "pattern"):
            (found, named), peak = in_fresh_process(found_and_named, folder, n_modalities, key)
            most = 0.2 if size == sizes[-1] else None
            board.add(f"{size:,} participants, by {key}", found, "ms", at_most=most)
            if key in costs:
                board.add("  against the fewest participants", found / costs[key][0], "times")
                growth = 1024 * (peak - costs[key][1]) / ((size - sizes[0]) * n_modalities)
                board.add("  peak memory, for each further file", growth, "KiB")
            costs.setdefault(key, (found, peak))
    board.add("naming it in the outputs", named, "ms")
    return board.missed


def scans(folder, n_scans=4000):
    """What stays in the command for each file that it has found, whatever its size."""
    board = Scoreboard(f"The command's own CPU time for each of {n_scans:,} files, with workers")
    options = {"n_components": 2, "max_iter": 2, "n_consensus": 1}
    words = write_cohort(folder, 0, options=options, split_half=False)
    grid, rng = replace(GRID, shape=(5, 5, 4)), np.random.default_rng(0)
    for number in range(n_scans):
        grid.save(words[0] / f"m0-{number:04d}.nii.gz", rng.normal(20, 1, (1, grid.size)), None)
    (code, _, stages, _), _ = in_fresh_process(on_workers, words)
    board.add("exit code", code, at_most=0)
    seconds = seconds_in(stages, "Reading", "Assembling")
    board.add("reading and assembling", 1e3 * seconds / n_scans, "ms")
    return board.missed


if __name__ == "__main__":
    run_parts(compression, reading, results, workers, finding, scans)
