"""A biobank's default command, projected from measured parts. Nothing is run at that size."""

import time
import warnings
from collections import defaultdict
from functools import partial

import numpy as np

from benchmarks.harness import Scoreboard, cpu_seconds, in_fresh_process
from fusion_app.compute import blocks
from fusion_app.compute.resources import Resources
from fusion_app.models.linked_ica import LinkedICA, fitting, reduction
from fusion_app.models.linked_ica.blocks import Slab, VoxelBlock
from fusion_app.models.linked_ica.crowds import count_matrices
from fusion_app.models.linked_ica.footprint import Footprint
from fusion_app.stats.associations import association_tests
from fusion_app.stats.omnibus import omnibus_tests
from fusion_app.stats.resampling import DRAWS_AT_ONCE, Resampler
from fusion_app.stats.variables import Variable

N_SUBJECTS, N_MODALITIES, N_VOXELS, N_COMPONENTS = 40_000, 47, 100_000, 100
WORKER_THREADS, COMMAND_THREADS, LINK_BYTES_PER_SECOND = 256, 16, 1e9
N_VARIABLES, N_SITES, N_PERMUTATIONS = 5, 20, 9999
WIDE, TALL = (3000, 1, 20_000), (4000, N_MODALITIES, 200)
# The two halves together count as one more of each. The iterations are about ABIDE's.
COUNTS = {"all but the iterations": 2, "a reduced iteration": 900, "a whole iteration": 30}
# In units of a whole iteration's: 12 bytes for each scan and component.
TRAFFIC = {"all but the iterations": 40, "a reduced iteration": 0.005, "a whole iteration": 1}


def parts(n_subjects, n_modalities, n_voxels):
    """CPU seconds of each kind of work: on the blocks, on the command's threads, and on one."""
    reduction.MIN_SIDE, reduction.MIN_SAVING = 0, 1
    rng = np.random.default_rng(0)
    courses = rng.standard_normal((n_subjects, N_COMPONENTS), dtype=np.float32)

    def modality():
        maps = rng.laplace(0, 0.5, (N_COMPONENTS, n_voxels)).astype(np.float32)
        noise = rng.standard_normal((n_subjects, n_voxels), dtype=np.float32)
        return courses @ maps + noise * rng.uniform(0.8, 1.25, (n_subjects, 1)).astype(np.float32)

    groups, spent, steps = (
        [[modality()] for _ in range(n_modalities)],
        np.zeros(2),
        defaultdict(list),
    )
    LinkedICA(2, max_iter=2).fit([[groups[0][0][:20]]])  # Loads the kernels.
    fold, step = blocks.BlockRunner.fold, fitting.step

    def now():
        return np.array([*spent, time.process_time() - spent.sum()])

    def timed_fold(runner, *call):
        began, inner = time.process_time(), spent.sum()
        fold(runner, *call)
        is_local = not isinstance(runner._blocks[0], VoxelBlock | Slab)
        spent[int(is_local)] += time.process_time() - began - (spent.sum() - inner)

    def timed_step(voxels, *call):
        before = now()
        step(voxels, *call)
        steps[voxels.is_reduced].append(now() - before)

    blocks.BlockRunner.fold, fitting.step, before = timed_fold, timed_step, now()
    model = LinkedICA(N_COMPONENTS, noise="subject", n_consensus=8, max_iter=2)
    model.fit(groups, resources=Resources(1))
    rest = now() - before - np.sum([*steps[True], *steps[False]], axis=0)
    return rest, np.median(steps[True], axis=0), np.median(steps[False], axis=0)


def quiet_parts(*shape):
    with warnings.catch_warnings(action="ignore"):
        return parts(*shape)


def testing():
    """CPU seconds of one variable's two tests, on the command's threads and on one.

    The cohort has its full size here, and only the permutations are fewer.
    """
    rng, squares, spent = np.random.default_rng(0), Resampler.threaded_squares, []
    courses, age = rng.normal(size=(N_SUBJECTS, N_COMPONENTS)), rng.normal(size=N_SUBJECTS)
    codes = rng.integers(N_SITES, size=N_SUBJECTS).astype(float)
    site = Variable("site", codes, tuple(map(str, range(N_SITES))))

    def timed_squares(*call):
        found, seconds = cpu_seconds(partial(squares, *call))
        spent.append(seconds)
        return found

    def seconds(count):
        spent.clear()
        began = time.process_time()
        for test in (association_tests, omnibus_tests):
            test(courses, [Variable("age", age)], blocks=site, n_permutations=count)
        return np.array([sum(spent), time.process_time() - began - sum(spent)])

    Resampler.threaded_squares = timed_squares
    one, more = seconds(1), seconds(3 * DRAWS_AT_ONCE)
    return one + (more - one) * (N_PERMUTATIONS - 1) / (3 * DRAWS_AT_ONCE - 1)


def main():
    board = Scoreboard(f"A projection: {N_SUBJECTS:,} × {N_MODALITIES} × {N_VOXELS:,} values")
    wide, tall = (in_fresh_process(quiet_parts, *shape)[0] for shape in (WIDE, TALL))
    n_scans, total = N_SUBJECTS * N_MODALITIES, 0.0
    for (name, count), on_blocks, here in zip(COUNTS.items(), wide, tall, strict=True):
        people = 1 if "reduced" in name else N_SUBJECTS / WIDE[0]
        workers = on_blocks[0] * people * N_MODALITIES * N_VOXELS / WIDE[2] / WORKER_THREADS
        _, threaded, serial = here * N_SUBJECTS / TALL[0]
        traffic = TRAFFIC[name] * 12 * n_scans * N_COMPONENTS / LINK_BYTES_PER_SECOND
        board.add(f"{name}: the workers", workers, "s")
        board.add(f"{name}: the command's threads", threaded / COMMAND_THREADS, "s")
        board.add(f"{name}: one thread of the command", serial, "s")
        board.add(f"{name}: traffic", traffic, "s")
        total += count * (workers + threaded / COMMAND_THREADS + serial + traffic)
    board.add("all the fits", total / 60, "min")
    threaded, serial = N_VARIABLES * in_fresh_process(testing)[0]
    board.add(
        f"testing {N_VARIABLES} variables: the command's threads", threaded / COMMAND_THREADS, "s"
    )
    board.add(f"testing {N_VARIABLES} variables: one thread of the command", serial, "s")
    matrices = count_matrices([N_SUBJECTS], N_MODALITIES)
    sets = [(1, N_VOXELS)] * N_MODALITIES
    needs = Footprint(N_SUBJECTS, sets, N_COMPONENTS, matrices, maps_on_disk=True)
    board.add("blocks on the workers", needs.blocks_mb / 1024, "GiB")
    board.add("the fit's memory in the command", needs.working_mb(1) / 1024, "GiB")
    board.finish()


if __name__ == "__main__":
    main()
