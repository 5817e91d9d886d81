"""Speed and memory of GroupICA, beside nilearn's CanICA.

24 subjects, 200 volumes, 30,000 voxels and 14 components. Memory includes the runs (550 MiB).
Times are CPU times on one thread, and medians of three turns, since a machine's speed drifts.
"""

import nibabel as nib
import numpy as np

from benchmarks.harness import Scoreboard, cpu_seconds, in_fresh_process
from fusion_app import GroupICA
from fusion_app.simulate.group_ica import cohort
from fusion_app.stats.components import recovery

N_COMPONENTS = 14


def simulate():
    return cohort(
        (12, 12), n_components=N_COMPONENTS, n_volumes=200, shape=(30, 40, 25), amplitude=0.2
    )


def run_group_ica(structure, n_components):
    GroupICA(2, e_step="factorised").fit(cohort().runs)  # Compiles the kernels, once an install.
    study = simulate()
    model = GroupICA(n_components, structure)
    _, fitting = cpu_seconds(lambda: model.fit(study.runs, study.labels))
    _, testing = cpu_seconds(
        lambda: model.test_groups(study.runs, study.labels, n_permutations=999)
    )
    return fitting, testing, recovery(study.maps, model.maps_).min(), model.n_components_


def run_canica():
    from nilearn.decomposition import CanICA

    study = simulate()
    images = [nib.Nifti1Image(run.T.reshape(*study.shape, -1), np.eye(4)) for run in study.runs]
    mask = nib.Nifti1Image(np.ones(study.shape, dtype=np.uint8), np.eye(4))
    model = CanICA(
        mask=mask, n_components=N_COMPONENTS, smoothing_fwhm=None, threshold=None, random_state=0
    )
    _, fitting = cpu_seconds(lambda: model.fit(images))
    return fitting, recovery(study.maps, model.components_).min()


def main():
    board = Scoreboard("Group ICA: 24 subjects, 200 volumes, 30,000 voxels, 14 components")
    orders = {"full": "laplace", "group-tensor": N_COMPONENTS}
    calls = [(run_canica,), *((run_group_ica, *pair) for pair in orders.items())]
    turns = [[in_fresh_process(*call) for call in calls] for _ in range(3)]
    peer, *ours = (
        np.median([(*figures, peak) for figures, peak in own], axis=0)
        for own in zip(*turns, strict=True)
    )
    peer_time, peer_r, peer_memory = peer
    board.add("CanICA: fit", peer_time, "s")
    board.add("CanICA: peak memory", peer_memory, "MiB")
    board.add("CanICA: worst map |r|", peer_r)
    for (structure, order), figures in zip(orders.items(), ours, strict=True):
        fitting, testing, worst, found, memory = figures
        name = f"{structure}, n_components={order!r}"
        board.add(f"{name}: fit", fitting, "s")
        board.add(f"{name}: fit / CanICA's", fitting / peer_time, at_most=2)
        board.add(f"{name}: 999 permutations", testing, "s")
        board.add(f"{name}: 999 permutations / CanICA's fit", testing / peer_time, at_most=2)
        board.add(f"{name}: peak memory", memory, "MiB", at_most=2e9 / 2**20)
        board.add(f"{name}: components", found, at_least=N_COMPONENTS, at_most=N_COMPONENTS)
        board.add(f"{name}: worst map |r|", worst, at_least=round(peer_r, 3))
    board.finish()


if __name__ == "__main__":
    main()
