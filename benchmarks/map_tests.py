"""The voxelwise tests: family-wise error on awkward null maps, and speed beside nilearn."""

import argparse
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from benchmarks.harness import Scoreboard, cpu_seconds, in_fresh_process
from fusion_app.compute.arrays import Array
from fusion_app.compute.resources import Resources, resident_mb
from fusion_app.stats.association_design import Change
from fusion_app.stats.enhancement import Graph
from fusion_app.stats.map_tests import MapTest, map_tests
from fusion_app.stats.smoothness import grid_neighbours
from fusion_app.stats.variables import Variable

ONE_THREAD = Resources(n_threads=1)
NULL_SHAPE = (10, 10, 8)


class Null(NamedTuple):
    """The first group's SD is `spread` times the other's: everywhere, or in a network's core.

    If `adjusted`, people differ in their noise too, and a measure of it is a confound.
    """

    sizes: tuple[int, int]
    spread: float = 1.0
    only_in_core: bool = False
    paired: bool = False
    adjusted: bool = False


NULLS = {
    "15 and 15": Null((15, 15)),
    "8 and 24, the 8 twice as noisy": Null((8, 24), 2.0),
    "8 and 24, the 8 half as noisy": Null((8, 24), 0.5),
    "8 and 24, the 8 twice as variable in one network": Null((8, 24), 2.0, only_in_core=True),
    "8 and 24, the 8 noisier, with noise as a confound": Null((8, 24), 1.7, adjusted=True),
    "Paired, 16 people, 4 of them thrice as noisy": Null((4, 12), 3.0, paired=True),
}


def smooth_noise(rng: np.random.Generator, count: int, mask: Array, fwhm: float = 2.5) -> Array:
    noise = rng.standard_normal((count, *mask.shape), dtype=np.float32)
    noise = gaussian_filter(noise, fwhm / 2.355, mode="wrap", axes=(1, 2, 3))[:, mask]
    return np.asarray(noise / noise.std())


def graph_of(mask: Array) -> Graph:
    return Graph.of(np.arange(mask.sum()), np.concatenate(grid_neighbours(mask)))


def groups_of(sizes: tuple[int, int]) -> Variable:
    return Variable("group", np.repeat([0.0, 1.0], sizes), ("a", "b"))


def run(
    maps: Array,
    mask: Array,
    variable: Variable,
    count: int,
    seed: int = 0,
    confounds: Sequence[Variable] = (),
) -> MapTest:
    """`maps` is (components, participants, places)."""
    keys = {"n_permutations": count, "random_state": seed, "resources": ONE_THREAD}
    graphs = [graph_of(mask)]
    return map_tests(
        lambda k, places: maps[k, :, places], len(maps), graphs, [variable], confounds, **keys
    )[0]


def error_rate(null: Null, n_studies: int, first_seed: int = 0) -> float:
    mask, count = np.ones(NULL_SHAPE, dtype=bool), sum(null.sizes)
    offsets = np.argwhere(mask) - np.array(NULL_SHAPE) / 2
    core = np.exp(-np.sum(offsets**2, axis=1) / 8) if null.only_in_core else np.ones(mask.size)
    variable = Change("change", np.ones(count)) if null.paired else groups_of(null.sizes)
    rejected = 0
    for seed in range(first_seed, first_seed + n_studies):
        rng, confounds = np.random.default_rng(seed), []
        maps = smooth_noise(rng, 2 * count, mask).reshape(2, count, -1)
        if null.adjusted:
            levels = rng.lognormal(0, 0.13, count)
            maps *= (levels * rng.lognormal(0, 0.09, count))[:, None]
            confounds = [Variable("noise", levels * np.repeat([null.spread, 1], null.sizes))]
        maps[: 1 if null.only_in_core else 2, : null.sizes[0]] *= 1 + (null.spread - 1) * core
        rejected += run(maps, mask, variable, 99, seed, confounds).p_fwe.min() < 0.0501
    return rejected / n_studies


def beside_nilearn(board: Scoreboard, resolution: int, count: int) -> None:
    from nilearn.datasets import load_mni152_brain_mask
    from nilearn.maskers import NiftiMasker
    from nilearn.mass_univariate import permuted_ols

    image = load_mni152_brain_mask(resolution)
    mask, variable = image.get_fdata() > 0, groups_of((20, 20))
    maps = smooth_noise(np.random.default_rng(0), 40, mask)
    offsets = np.argwhere(mask) - np.array(mask.shape) / 2
    maps[20:] += 2.5 * np.exp(-np.sum(offsets**2, axis=1) / 32)
    ours, our_time = cpu_seconds(lambda: run(maps[None], mask, variable, count))
    keys = {"masker": NiftiMasker(image).fit(), "tfce": True, "n_perm": count, "random_state": 0}
    with warnings.catch_warnings(action="ignore"):
        theirs, their_time = cpu_seconds(
            lambda: permuted_ols(variable.values[:, None], maps, verbose=0, **keys)
        )
    board.add(f"{mask.sum():,} voxels, 40 people: one permutation", 1e3 * our_time / count, "ms")
    board.add("Speed, over that of permuted_ols", their_time / our_time, "times", at_least=5)
    board.add("Largest difference in t", np.abs(ours.statistic - theirs["t"]).max(), at_most=1e-3)
    found, as_given = ours.p_fwe[0] < 0.0501, 10 ** -theirs["logp_max_tfce"][0] < 0.0501
    shared = 100 * found[as_given].mean()
    board.add(f"Of its {as_given.sum()} significant voxels, found here", shared, "%", at_least=95)
    board.add(f"Dice with the {found.sum()} found here", dice(found, as_given))
    board.add("Dice, with its sums times their step", dice(found, with_step(theirs)), at_least=0.85)


def dice(first: Array, second: Array) -> float:
    return float(2 * np.sum(first & second) / (first.sum() + second.sum()))


def with_step(result: dict[str, Array]) -> Array:
    """The significant voxels of `permuted_ols`, had it taken Smith and Nichols's integral.

    It sums over 100 thresholds up to each map's own peak, and leaves out the step between them.
    That shrinks a map with a high peak beside the permuted ones.
    """
    null = result["h0_max_tfce"][0] * result["h0_max_t"][0]
    observed = np.abs(result["tfce"][0]) * np.abs(result["t"]).max()
    return (1 + np.sum(null >= observed[:, None], axis=1)) / (1 + len(null)) < 0.0501


def within(megabytes: int) -> int:
    """Test 400 MB of maps with this much memory to spare, and give the ceiling."""
    mask, variable = np.ones((50, 50, 40), dtype=bool), groups_of((500, 500))
    graphs = [graph_of(mask)]

    def read(_: int, places: slice) -> Array:
        return np.random.default_rng(places.start).normal(size=(1000, places.stop - places.start))

    resources = Resources(n_threads=1, mem_mb=int(resident_mb()) + megabytes)
    map_tests(read, 1, graphs, [variable], n_permutations=25, resources=resources)
    return resources.mem_mb


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=1000)
    parser.add_argument("--resolution", type=int, default=4)
    arguments = parser.parse_args()
    board = Scoreboard("Voxelwise tests")
    for name, null in NULLS.items() if arguments.studies else ():
        board.add(name, 100 * error_rate(null, arguments.studies), "%", at_least=3, at_most=7)
    beside_nilearn(board, arguments.resolution, 199)
    ceiling, peak = in_fresh_process(within, 150)
    board.add("1,000 people by 100,000 voxels: peak over the ceiling", peak / ceiling, at_most=1)
    board.finish()


if __name__ == "__main__":
    main()
