"""Linked ICA beyond memory and beyond one process: time, peak memory, growth and traffic.

It needs about 14 GB in the temporary folder, and 35 GB for `largest`. Name parts to run only those:
command largest growth cluster.
"""

import json
import logging
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from benchmarks.harness import Scoreboard, in_fresh_process, peak_memory_mb, run_parts
from fusion_app.compute.resources import Resources, resident_mb, return_free_memory

N_SOURCES = 10
N_SUBJECTS, SHAPES = 93, ((3, 28_997), (1, 23_402))
N_ITERATIONS, N_COMPONENTS = 20, 30
REPOSITORY = Path(__file__).parents[1]
COMMAND = """
import sys, time
from fusion_app.cli.app import main
code = main(sys.argv[1:])
print(time.process_time(), open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
sys.exit(code)
"""


def write_stack(folder, n_subjects, n_voxels):
    """Sparse sources in unit noise, a row at a time. Returns the true courses."""
    rng = np.random.default_rng(0)
    shape = (N_SOURCES, n_voxels)
    maps = ((rng.random(shape) < 0.1) * rng.gamma(3, 0.2, shape)).astype(np.float32)
    courses = rng.standard_normal((n_subjects, N_SOURCES), dtype=np.float32)
    folder.mkdir()
    with (folder / "maps.npy").open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (n_subjects, n_voxels)}
        np.lib.format.write_array_header_1_0(file, header)
        for course in courses:
            file.write(course @ maps + rng.standard_normal(n_voxels, dtype=np.float32))
    labels = [f"{number:05d}" for number in range(n_subjects)]
    modality = {"name": "maps", "stack": "maps.npy", "subjects": labels}
    spec = {"name": "large", "groups": [{"name": "all", "modalities": [modality]}]}
    (folder / "spec.json").write_text(json.dumps(spec))
    return courses


def run_command(package, folder, output, limit_mb):
    """With the defaults on two threads: wall seconds, CPU seconds and the peak MiB."""
    words = [folder / "data", folder / output, "group", "--spec", folder / "data/spec.json", "-v"]
    words += ["--skip-bids-validation", "--mem-mb", limit_mb, "--nprocs", 2]
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "2")
    began = time.perf_counter()
    printed = subprocess.check_output(
        [sys.executable, "-P", "-c", COMMAND, *map(str, words)],
        env=os.environ | threads | {"PYTHONPATH": str(package)},
    )
    cpu, peak = map(float, printed.split()[-2:])
    return time.perf_counter() - began, cpu, peak / 1024


def whole_command(folder, shape, limit_mb):
    from fusion_app.stats.components import recovery

    board = Scoreboard(f"The command: {shape[0]:,} × {shape[1]:,} values, --mem-mb {limit_mb}")
    truth, output = write_stack(folder / "data", *shape), folder / "output"
    seconds, cpu, peak = run_command(REPOSITORY, folder, "output", limit_mb)
    board.add("peak resident memory", peak, "MiB", at_most=limit_mb)
    board.add("with the ensemble, the halves and the report", seconds, "s")
    board.add("its CPU time", cpu, "s")
    courses = pd.read_csv(output / "group/desc-large_mixing.tsv", sep="\t", index_col=0).to_numpy()
    board.add("components", courses.shape[1], at_least=N_SOURCES, at_most=N_SOURCES)
    board.add("worst |r| with a true course", recovery(truth.T, courses.T).min(), at_least=0.99)
    left = [path for path in (output / ".work").rglob("*") if path.is_file()]
    board.add("files left in the work folder", len(left), at_most=0)
    return board, seconds, cpu


def command(folder):
    from benchmarks.linked_ica_cohorts import RELEASE, install_release

    board, seconds, cpu = whole_command(folder, (2000, 400_000), 1500)
    old_seconds, old_cpu, _ = run_command(install_release(folder), folder, "old", 1500)
    board.add(f"{RELEASE}, which fits no ensemble", old_seconds, "s")
    board.add("CPU time, over that one's", cpu / old_cpu)
    board.add("wall time, over that one's", seconds / old_seconds, at_most=1 / 3)
    return board.missed


def largest(folder):
    return whole_command(folder, (10_000, 200_000), 4000)[0].missed


def study(subjects=1, voxels=1):
    from fusion_app.simulate.linked_ica import study_simulation

    shapes = [(members, voxels * columns) for members, columns in SHAPES]
    return study_simulation(n_subjects=subjects * N_SUBJECTS, shapes=shapes).groups


def fit(groups, resources, progress=lambda *_: None):
    from fusion_app.models.linked_ica import LinkedICA

    with warnings.catch_warnings(action="ignore"):
        model = LinkedICA(N_COMPONENTS, max_iter=N_ITERATIONS, tol=0, noise="subject")
        return model.fit(groups, resources=resources, progress=progress)


def costs(subjects, voxels, resources):
    """CPU seconds before the iterations, for each and in all, and the MiB that the fit adds."""
    fit([[data[:40, :500] for data in group] for group in study()], resources)  # Loads the kernels.
    groups, stamps = study(subjects, voxels), []
    return_free_memory()
    # A virtual machine's host takes back pages that lie free for seconds, and they then cost up to
    # 40 times as much to touch. Only a small fit would live on what the simulation just freed.
    np.ones(2 * sum(data.nbytes for group in groups for data in group), np.uint8)
    Path("/proc/self/clear_refs").write_text("5")  # Forgets the simulation's peak.
    before, start = resident_mb(), time.process_time()
    fit(groups, resources, lambda stage, *_: stamps.append(time.process_time()))
    seconds = stamps[1] - start, np.median(np.diff(stamps)[-12:-1]), time.process_time() - start
    return np.array([*seconds, peak_memory_mb() - before])


def growth(folder):
    board = Scoreboard("Growth from 93 × 110,393 values: 30 components, one thread, CPU time")
    held, streamed = Resources(1), Resources(1, 1, folder)
    sizes = {"participants": (10, 1), "voxels": (1, 10)}
    # By turns, since a machine's speed drifts.
    order = [each for factors in sizes.values() for each in ((1, 1), factors)]
    turns = np.array([[in_fresh_process(costs, *f, held)[0] for f in order] for _ in range(5)])
    usual = np.median(turns[:, ::2], axis=(0, 1))
    board.add("the usual size: the whole fit", usual[2], "s")
    board.add("the usual size: memory beyond the input", usual[3], "MiB")
    for (name, factors), large in zip(sizes.items(), np.median(turns[:, 1::2], 0), strict=True):
        start, iteration, whole, memory = large / usual
        board.add(f"ten times the {name}: before the iterations", start, "times")
        board.add(f"ten times the {name}: an iteration", iteration, "times", at_most=11)
        board.add(f"ten times the {name}: the whole fit", whole, "times", at_most=11)
        board.add(f"ten times the {name}: memory", memory, "times", at_most=11)
        if name == "participants":
            on_disk = in_fresh_process(costs, *factors, streamed)[0]
            board.add("  streamed: an iteration, against memory", on_disk[1] / large[1], "times")
            board.add("  streamed: memory beyond the input", on_disk[3], "MiB")
    return board.missed


def serial_shares(folder):
    """The command's and the scheduler's CPU time, over an iteration in which each has a core.

    The scheduler is a process of its own, as on a cluster. The slowest worker sets the pace.
    """
    from distributed import SubprocessCluster

    from fusion_app.compute.cluster import LOOPBACK, connect
    from fusion_app.models.linked_ica import LinkedICA
    from fusion_app.simulate.linked_ica import study_simulation

    groups = study_simulation(n_subjects=1000, shapes=[(1, 100_000)] * 4, n_sources=100).groups
    options = {"n_workers": 4, "threads_per_worker": 1, "dashboard_address": f"{LOOPBACK}:0"}
    with SubprocessCluster(LOOPBACK, **options, silence_logs=logging.CRITICAL) as apart:
        resources, stamps = Resources(4, work_dir=folder, scheduler=apart.scheduler_address), []
        with connect(resources) as opened, warnings.catch_warnings(action="ignore"):
            client = opened.client
            numbers = [client.run_on_scheduler(os.getpid), *client.run(os.getpid).values()]
            others = list(map(psutil.Process, numbers))

            def stamp(*_):
                stamps.append([time.process_time(), *(sum(p.cpu_times()[:2]) for p in others)])

            model = LinkedICA(100, max_iter=8, noise="subject")
            model.fit(groups, resources=resources, progress=stamp)
    own, scheduler, *workers = np.median(np.diff(stamps, axis=0)[-6:-1], axis=0)
    return np.array([own, scheduler]) / (own + max(workers))


def cluster(folder):
    from fusion_app.compute.cluster import connect

    board = Scoreboard("Two local workers, at the usual size")
    groups, resources, counts = study(), Resources(2, work_dir=folder, scheduler="local"), []
    alone = fit(groups, Resources(1))
    with connect(resources) as opened:

        def count(*_):
            counts.append((opened.bytes_sent, opened.bytes_received, time.perf_counter()))

        spread = fit(groups, resources, count)
    sent, received, seconds = np.median(np.diff(counts, axis=0)[-12:-1], axis=0)
    size = sum(data.nbytes for group in groups for data in group)
    board.add("sent before the iterations, against the data", counts[1][0] / size, "times")
    board.add("sent in an iteration", sent / 1e3, "kB")
    board.add("received in an iteration", received / 1e3, "kB")
    board.add("both, against the data", (sent + received) / size, at_most=0.01)
    board.add("an iteration", 1000 * seconds, "ms")
    difference = np.abs(spread.subject_courses_ - alone.subject_courses_).max()
    board.add("largest difference of a course from one process's", difference, at_most=1e-4)
    name = "four workers, 1,000 × 4 × 100,000: the command's part of an iteration"
    own, scheduler = 100 * serial_shares(folder)
    board.add(name, own, "%", at_most=10)
    board.add("  the scheduler's CPU time beside it", scheduler, "%")
    return board.missed


if __name__ == "__main__":
    run_parts(command, largest, growth, cluster)
