"""Linked ICA's speed and memory at the size of the real study of Groves et al. (2011).

The unit is a pass: H·Y and X·Yᵀ over all modalities, in float32 with 25 components, on one thread.
Run it on idle cores.
"""

import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import numba
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.harness import Scoreboard, in_fresh_process, timed
from fusion_app.compute.resources import Resources, available_threads
from fusion_app.models.linked_ica import LinkedICA, kernel
from fusion_app.simulate.linked_ica import study_simulation
from fusion_app.stats.components import match_components, recovery

N_SOURCES, N_ASKED, LONG_RUN = 25, 90, 2000


def pass_seconds(groups):
    modalities = [data for group in groups for data in group]
    courses = np.ones((N_SOURCES, len(modalities[0])), dtype=np.float32)
    maps = [np.ones((N_SOURCES, data.shape[1]), dtype=np.float32) for data in modalities]

    def one_pass():
        for own, data in zip(maps, modalities, strict=True):
            courses @ data
            own @ data.T

    seconds = []
    with threadpool_limits(1):
        for _ in range(21):
            seconds.append(timed(one_pass)[1])
    return np.median(seconds)


def fit(groups, n_threads, **options):
    return LinkedICA(N_ASKED, **options).fit(groups, resources=Resources(n_threads=n_threads))


def steady_iteration_seconds(groups, **options):
    stamps = []
    LinkedICA(N_ASKED, tol=0, max_iter=60, **options).fit(
        groups,
        resources=Resources(n_threads=1),
        progress=lambda *_: stamps.append(time.perf_counter()),
    )
    return np.median(np.diff(stamps)[-35:])


def steady_passes(groups, **options):
    """By turns, since a machine's speed drifts."""
    turns = (steady_iteration_seconds(groups, **options) / pass_seconds(groups) for _ in range(5))
    return np.median(list(turns))


def agreement(long, quick):
    """The worst |r| of a course and of a map, over the components of the long run."""
    pairs = match_components(long.subject_courses_.T, quick.subject_courses_.T)
    if long.n_components_ != quick.n_components_:
        return 0.0, 0.0

    def signal(model):
        pairs = zip(model.maps_, model.modality_weights_, strict=True)
        return np.hstack([row[:, None] * maps for maps, weights in pairs for row in weights])

    return np.abs(pairs.correlation).min(), recovery(signal(long), signal(quick)).min()


def machine_code(function, *shapes):
    """A cached function does not keep its assembly, so it is compiled again."""
    loop = numba.jit(**{**function.targetoptions, "nopython": True})(function.py_func)
    loop(*(np.zeros(shape, dtype=np.float32) for shape in shapes))
    return loop.inspect_asm(loop.signatures[0])


def masked_moves():
    return machine_code(kernel.sweep_maps, (1, 64), (1, 64), (1, 1), (1, 3, 4)).count("vmaskmov")


def vector_exponentials():
    """Packed roundings in the machine code of the exponentials' loop; none if it is scalar."""
    code = machine_code(kernel._exponentiate, 64, 64, 64, 64)
    return sum(map(code.count, ("roundps", "rndscaleps", "frintm\tv", "frintm.4s")))


def whole_fit_seconds():
    return fit_seconds(min(2, available_threads()))


@cache
def study():
    return study_simulation().groups


def fit_seconds(n_threads):
    return timed(partial(fit, study(), n_threads))[1]


def speed_ups():
    """Of two threads, and of two processes with a fit each, which wait for nothing but the machine.

    By turns, since a machine's speed drifts.
    """
    turns = []
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as other:
        other.submit(fit_seconds, 1).result()
        for _ in range(15):
            one, two = fit_seconds(1), fit_seconds(2)
            beside = other.submit(fit_seconds, 1)
            turns.append([one / two, one / fit_seconds(1) + one / beside.result()])
    return np.median(turns, axis=0)


def main():
    warnings.filterwarnings("ignore", "Linked ICA did not converge")
    board = Scoreboard("Linked ICA: 93 participants, 3 × 28,997 + 23,402 voxels, 90 asked")
    seconds, peak = in_fresh_process(whole_fit_seconds)
    board.add("a fit in a new process, two threads", seconds, "s", at_most=30)
    board.add("that process's peak memory, with the simulation", peak, "MiB", at_most=1024)

    truth = study_simulation()
    groups = truth.groups
    quick, one_thread = timed(partial(fit, groups, 1), repeats=4)
    unit = pass_seconds(groups)
    board.add("a pass", 1000 * unit, "ms")
    board.add("the default fit, one thread", one_thread, "s")
    board.add("the default fit, one thread", one_thread / unit, "passes", at_most=250)
    board.add("iterations", quick.n_iter_)
    board.add("components kept", quick.n_components_, at_least=N_SOURCES, at_most=N_SOURCES)
    worst = recovery(truth.courses.T, quick.subject_courses_.T).min()
    board.add("worst |r| with a true course", worst, at_least=0.99)
    board.add("a steady iteration", steady_passes(groups), "passes", at_most=1.5)
    subject = steady_passes(groups, noise="subject")
    board.add("a steady iteration with subject noise", subject, "passes")
    board.add("masked moves in the sweep", masked_moves(), at_most=0)
    board.add("vector instructions in the exponential", vector_exponentials(), at_least=1)
    if available_threads() > 1:
        threads, processes = speed_ups()
        board.add("two threads against one", threads, "times", at_least=1.7)
        board.add("  what this machine's two cores give to two separate fits", processes, "times")

    courses, maps = agreement(fit(groups, available_threads(), tol=0, max_iter=LONG_RUN), quick)
    board.add(f"worst |r| of a course with a run of {LONG_RUN} iterations", courses, at_least=0.999)
    board.add("worst |r| of a map with that run", maps, at_least=0.99)
    board.finish()


if __name__ == "__main__":
    main()
