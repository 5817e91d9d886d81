"""The mixture of GLMs on a whole brain, beside nilearn's voxelwise GLM."""

import numpy as np
from nilearn.glm import compute_contrast
from nilearn.glm.first_level import run_glm

from benchmarks.harness import Scoreboard, in_fresh_process, timed
from fusion_app import MixtureOfGLMs
from fusion_app.simulate import mglm as simulate

GRID = (47, 56, 44)  # 60,000 voxels and a few more in the ellipsoid.
N_VOLUMES = 200
CENTERS = np.array(
    [[x, y, z] for x in (-32, 31) for y in (-35, 34) for z in (-20, 22)] + [[0, 62, 1], [2, -1, 3]]
)


def whole_brain() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    mask = simulate.ellipsoid_mask(GRID)
    coords = simulate.grid_coords(mask)
    regressor = simulate.block_regressor(N_VOLUMES)
    data = simulate.noise("ar1", mask, N_VOLUMES, np.random.default_rng(0))
    heights = np.linspace(1.5, 3.0, len(CENTERS)) * np.resize([1, 1, -1], len(CENTERS))
    data += np.outer(regressor, simulate.blob_map(coords, CENTERS, 14.0, heights))
    drifts = np.cos(np.pi * np.outer(np.arange(N_VOLUMES) + 0.5, np.arange(8)) / N_VOLUMES)
    return data, np.column_stack([regressor, drifts]), coords


def run_mixture() -> tuple[float, np.ndarray]:
    data, design, coords = whole_brain()
    model, seconds = timed(lambda: MixtureOfGLMs().fit(data, design, coords))
    return seconds, model.centers_


def run_nilearn() -> float:
    data, design, _ = whole_brain()
    contrast = np.eye(design.shape[1])[0]
    return timed(lambda: compute_contrast(*run_glm(data, design, "ar1"), contrast).z_score())[1]


def main() -> None:
    n_voxels = simulate.ellipsoid_mask(GRID).sum()
    board = Scoreboard(f"Mixture of GLMs: {n_voxels} voxels, {N_VOLUMES} volumes, 10 clusters")
    (seconds, centers), peak = in_fresh_process(run_mixture)
    peer_seconds, peer_peak = in_fresh_process(run_nilearn)
    errors = np.linalg.norm(centers[:, None] - CENTERS, axis=2).min(axis=0)
    board.add("clusters found", len(centers), at_least=10, at_most=10)
    board.add("largest error of a centre", errors.max(), "mm", at_most=3)
    board.add("time", seconds, "s", at_most=20)
    board.add("peak memory, with the data", peak, "MiB", at_most=1e9 / 2**20)
    board.add("nilearn's AR(1) GLM: time", peer_seconds, "s")
    board.add("nilearn's AR(1) GLM: peak memory, with the data", peer_peak, "MiB")
    board.add("time, relative to nilearn's", seconds / peer_seconds, "×")
    board.finish()


if __name__ == "__main__":
    main()
