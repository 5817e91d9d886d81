"""False findings from runs to tests, where groups differ only in their noise or brightness.

The command analyses cohorts in which everyone has a run of each kind, and the studies are drawn
from the results. A person's runs share their noise too, and no study has anyone twice. Otherwise
the kinds' chance difference would be in every study, and could halve a cohort's rate.
"""

import argparse
import json
import tempfile
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

from benchmarks.harness import Scoreboard
from benchmarks.map_tests import groups_of, run
from fusion_app.cli.app import main as fusion_app
from fusion_app.compute.arrays import Array
from fusion_app.simulate.mglm import ellipsoid_mask
from fusion_app.simulate.noise import Flaws, flawed_run
from fusion_app.stats.associations import association_tests
from fusion_app.stats.connectomes import fisher_z
from fusion_app.stats.variables import Variable

MASK = ellipsoid_mask((16, 16, 12))
CENTRES = [[(4, 5, 5), (11, 5, 5)], [(4, 10, 6), (11, 10, 6)], [(7, 2, 6), (7, 13, 5)]]
N_VOLUMES, N_EACH, N_COHORTS, N_PERMUTATIONS = 120, 60, 3, 39
KINDS = {"ordinary": (1.0, 1.0), "noisier": (1.5, 1.0), "brighter": (1.0, 1.5)}
# The kind of the first group, the sizes, and whether the runs' noise is a confound.
STUDIES = [
    ("brighter", (8, 24), False),
    ("noisier", (12, 12), False),
    ("noisier", (8, 24), False),
    ("noisier", (8, 24), True),
]


class Results(NamedTuple):
    """Each has a row for each run."""

    maps: Array
    edges: Array
    amplitudes: Array
    noise: Array


def write_cohort(root: Path, amplitude: float, seed: int) -> None:
    """Three networks of this SD at their peaks, of which two correlate by 0.5."""
    rng, offsets = np.random.default_rng(seed), np.argwhere(MASK)[:, None, None] - CENTRES
    maps = np.exp(-np.sum(offsets**2, axis=-1) / (2 * 1.5**2)).sum(axis=-1).T
    for number in range(N_EACH):
        courses = gaussian_filter1d(rng.standard_normal((N_VOLUMES, 3)), 1, axis=0) / 0.53
        courses[:, 2] = 0.5 * courses[:, 1] + 0.87 * courses[:, 2]
        level = rng.lognormal(0, 0.1)
        own_seed = rng.integers(2**32)
        for kind, (noise, gain) in KINDS.items():
            own = noise * level
            signal = amplitude * courses @ maps / own
            data = np.zeros((*MASK.shape, N_VOLUMES), dtype=np.float32)
            rows = flawed_run(MASK, N_VOLUMES, Flaws(), np.random.default_rng(own_seed), signal)[0]
            data[MASK] = gain * (1000 + 10 * own * rows.T)
            image = nib.Nifti1Image(data, np.diag([3, 3, 3, 1]))
            image.header.set_xyzt_units("mm", "sec")
            image.header["pixdim"][4] = 2
            nib.save(image, root / f"{kind}{number:03d}_space-MNI152NLin6Asym.nii")


def analysed(amplitude: float, seed: int) -> dict[str, Results]:
    with tempfile.TemporaryDirectory() as folder:
        root, output = Path(folder, "runs"), Path(folder, "out")
        root.mkdir()
        write_cohort(root, amplitude, seed)
        spec = {"model": "pica", "bold": {"pattern": "{subject}_space-MNI152NLin6Asym.nii"}}
        (root / "spec.json").write_text(json.dumps(spec | {"options": {"n_components": 3}}))
        words = [root, output, "group", "--spec", root / "spec.json", "--skip-bids-validation"]
        assert fusion_app([*map(str, words), "--quiet"]) == 0
        runs = pd.read_csv(output / "group/desc-pica_runs.tsv", sep="\t", index_col=0)
        return {kind: results_of(output, runs.filter(like=kind, axis=0)) for kind in KINDS}


def results_of(output: Path, runs: pd.DataFrame) -> Results:
    maps, edges = [], []
    for folder in (output / label / "func" for label in runs.index):
        maps.append(nib.load(*folder.glob("*effect*.nii.gz")).get_fdata()[MASK].T)
        tables = [pd.read_csv(p, sep="\t", index_col=0) for p in sorted(folder.glob("*relmat.tsv"))]
        edges.append(np.ravel([table.to_numpy()[np.triu_indices(3, 1)] for table in tables]))
    amplitudes, noise = runs.filter(like="amplitude").to_numpy(), runs["noise"].to_numpy()
    return Results(np.array(maps), fisher_z(np.array(edges)), amplitudes, noise)


def error_rates(
    groups: tuple[Results, Results], sizes: tuple[int, int], adjusted: bool, count: int
) -> Array:
    variable, rejected = groups_of(sizes), np.zeros(3)
    for seed in range(count):
        people = np.random.default_rng(seed).permutation(N_EACH)
        first, second = people[: sizes[0]], people[-sizes[1] :]
        own = Results(
            *(np.concatenate([a[first], b[second]]) for a, b in zip(*groups, strict=True))
        )
        confounds = [Variable("noise", own.noise)] * adjusted
        test = run(own.maps.swapaxes(0, 1), MASK, variable, N_PERMUTATIONS, seed, confounds)
        least = [test.p_fwe.min()]
        for values in (own.edges, own.amplitudes):
            keys = {"n_permutations": N_PERMUTATIONS, "random_state": seed}
            least.append(association_tests(values, [variable], confounds, **keys)["p_fwe"].min())
        rejected += np.array(least) < 0.0501
    return rejected / count


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=300, help="for each cohort")
    parser.add_argument("--amplitude", type=float, default=2.0, help="in SDs of ordinary noise")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    board = Scoreboard("Null studies, from the runs")
    cohorts = [analysed(arguments.amplitude, arguments.seed + n) for n in range(N_COHORTS)]
    for kind, sizes, adjusted in STUDIES:
        pairs = [(results[kind], results["ordinary"]) for results in cohorts]
        rates = np.mean([error_rates(own, sizes, adjusted, arguments.studies) for own in pairs], 0)
        name = f"{sizes[0]} {kind} and {sizes[1]} ordinary" + ", with runs:noise" * adjusted
        # Adjusted studies all lean on a cohort's few people of extreme noise, and so are far from
        # independent. `map_tests` holds that design to 3% too, with new people for each study.
        board.add(f"{name}: maps", 100 * rates[0], "%", at_least=None if adjusted else 3, at_most=7)
        board.add(f"{name}: edges", 100 * rates[1], "%")
        board.add(f"{name}: amplitudes", 100 * rates[2], "%")
    board.finish()


if __name__ == "__main__":
    main()
