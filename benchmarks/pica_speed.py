"""Time and memory of probabilistic ICA, beside scikit-learn's FastICA and nilearn's CanICA.

Each method runs in a process of its own, on one run of 60,000 voxels by 200 volumes. The peers
are told the order, and make no inference. Peak memory includes the interpreter and the data.
"""

import tempfile
import warnings
from pathlib import Path

import numpy as np

from benchmarks.harness import Scoreboard, in_fresh_process, timed
from fusion_app.models.pica import ConcatenatedICA, ProbabilisticICA
from fusion_app.simulate.pica import simulate_run, sparse_maps
from fusion_app.stats.components import recovery

SHAPE, N_TIME, N_SOURCES = (40, 50, 30), 200, 30


def pica(path):
    data = np.load(path)
    model, seconds = timed(lambda: ProbabilisticICA().fit(data))
    return model.maps_, seconds


def fast_ica(path):
    from sklearn.decomposition import FastICA

    data = np.load(path)

    def fit():
        standard = (data - data.mean(axis=0)) / data.std(axis=0)
        return FastICA(N_SOURCES, random_state=0).fit_transform(standard.T).T * data.std(axis=0)

    return timed(fit)


def can_ica(path):
    from nibabel import Nifti1Image
    from nilearn.decomposition import CanICA

    data = np.load(path)
    image = Nifti1Image(data.T.reshape(*SHAPE, N_TIME), np.eye(4))
    mask = Nifti1Image(np.ones(SHAPE, np.uint8), np.eye(4))
    model = CanICA(mask, N_SOURCES, smoothing_fwhm=None, threshold=None, random_state=0)
    with warnings.catch_warnings(action="ignore"):
        _, seconds = timed(lambda: model.fit(image))
    return model.components_ * data.std(axis=0), seconds


def group(n_runs):
    maps = sparse_maps(10, 20_000, np.random.default_rng(0))
    runs = (
        simulate_run(n_time=N_TIME, shape=(20_000,), maps=maps, random_state=seed).data
        for seed in range(n_runs)
    )
    return ConcatenatedICA().fit(runs, dof_per_voxel=1.0).n_components_


def main():
    board = Scoreboard(f"60,000 voxels by {N_TIME} volumes, {N_SOURCES} sources in AR(4) noise")
    run = simulate_run(N_SOURCES, N_TIME, SHAPE, noise="ar4")
    seconds = {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "run.npy"
        np.save(path, run.data)
        for name, method in {"PICA": pica, "FastICA": fast_ica, "CanICA": can_ica}.items():
            (maps, seconds[name]), peak = in_fresh_process(method, path)
            ours = method is pica
            board.add(f"{name}: time", seconds[name], "s", at_most=10 if ours else None)
            board.add(f"{name}: peak memory", peak, "MiB", at_most=1e9 / 2**20 if ours else None)
            board.add(f"{name}: components", len(maps))
            board.add(f"{name}: mean |r| with the true maps", recovery(run.maps, maps).mean())
            if not ours:
                board.add(f"{name}: time over PICA's", seconds[name] / seconds["PICA"], "×")
    peaks = [in_fresh_process(group, n_runs)[1] for n_runs in (4, 16)]
    board.add("Group: peak memory for 16 runs over 4", peaks[1] / peaks[0], "×", at_most=1.1)
    board.finish()


if __name__ == "__main__":
    main()
