"""Linked ICA's speed and memory at the size of the real study of Groves et al. (2011).

The unit is a pass: H·Y and X·Yᵀ over all modalities, in float32 with 25 components, on one thread.
Run it on idle cores.
"""

import time
import warnings
from functools import partial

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


def agreement(long, quick):
    """The worst |r| of a course and of a map, over the components of the long run."""
    pairs = match_components(long.subject_courses_.T, quick.subject_courses_.T)
    if long.n_components_ != quick.n_components_:
        return 0.0, 0.0

    def signal(model):
        pairs = zip(model.maps_, model.modality_weights_, strict=True)
        return np.hstack([row[:, None] * maps for maps, weights in pairs for row in weights])

    return np.abs(pairs.correlation).min(), recovery(signal(long), signal(quick)).min()


def vector_exponentials():
    """Packed roundings in the machine code of the exponentials' loop; none if it is scalar."""
    # A cached function does not keep its assembly, so compile the loop again.
    options = {**kernel._exponentiate.targetoptions, "nopython": True}
    loop = numba.jit(**options)(kernel._exponentiate.py_func)
    loop(*np.zeros((4, 64), dtype=np.float32))
    code = loop.inspect_asm(loop.signatures[0])
    return sum(map(code.count, ("roundps", "rndscaleps", "frintm\tv", "frintm.4s")))


def whole_fit_seconds():
    groups = study_simulation().groups
    return timed(partial(fit, groups, min(2, available_threads())))[1]


def speed_up(groups):
    """By turns, since a machine's speed drifts."""
    pairs = [[timed(partial(fit, groups, count))[1] for count in (1, 2)] for _ in range(15)]
    return np.median([one / two for one, two in pairs])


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
    board.add("a steady iteration", steady_iteration_seconds(groups) / unit, "passes", at_most=1.5)
    subject = steady_iteration_seconds(groups, noise="subject")
    board.add("a steady iteration with subject noise", subject / unit, "passes")
    board.add("vector instructions in the exponential", vector_exponentials(), at_least=1)
    if available_threads() > 1:
        board.add("two threads against one", speed_up(groups), "times", at_least=1.7)

    courses, maps = agreement(fit(groups, available_threads(), tol=0, max_iter=LONG_RUN), quick)
    board.add(f"worst |r| of a course with a run of {LONG_RUN} iterations", courses, at_least=0.999)
    board.add("worst |r| of a map with that run", maps, at_least=0.99)
    board.finish()


if __name__ == "__main__":
    main()
