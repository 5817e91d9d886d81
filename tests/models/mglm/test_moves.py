import numpy as np

from fusion_app.models.mglm.criteria import Criteria
from fusion_app.models.mglm.design import make_design
from fusion_app.models.mglm.geometry import make_geometry
from fusion_app.models.mglm.mixture import Mixture
from fusion_app.models.mglm.search import peaks, run_search
from fusion_app.models.mglm.selection import Selector
from fusion_app.models.mglm.series import standardise
from fusion_app.simulate import mglm as simulate
from fusion_app.stats.progress import no_progress

MASK = np.ones((26, 14, 12), bool)
COORDS = simulate.grid_coords(MASK)
ENDS = np.array([[-11.0, 0, 0], [11.0, 0, 0]])


def make_selector(effects):
    rng, regressor = np.random.default_rng(0), simulate.block_regressor(80)
    data = simulate.noise("white", MASK, 80, rng) + np.outer(regressor, effects)
    design, geometry = make_design(regressor, None, None, 80), make_geometry(COORDS)
    series = standardise(data, design).series
    search = run_search(series, design, geometry, 0.05, rng, no_progress)
    mixture = Mixture(series, design.regressor, geometry)
    criteria = Criteria(mixture, search, search.threshold(0.05), 15.0)
    return Selector(mixture, search, criteria, 6.0, no_progress)


def test_one_cluster_over_two_blobs_is_split_and_stays_so():
    selector = make_selector(simulate.blob_map(COORDS, ENDS, 12, 2.0))
    both = selector.mixture.cluster(np.zeros(3), np.diag([30.0, 6, 6]), 0.8, 0.8)
    split = selector.split([both], set(), limit=5)
    centers = sorted(cluster.center.tolist() for cluster in split)
    np.testing.assert_allclose(centers, ENDS, atol=2)
    assert selector.merged(split, set()) == split


def test_two_clusters_on_one_plateau_are_merged_and_stay_so():
    selector = make_selector(1.0 * (np.linalg.norm(COORDS / [24, 9, 9], axis=1) < 1))
    halves = [selector.mixture.cluster(end, np.diag([12.0, 6, 6]), 0.8, 0.8) for end in ENDS]
    (merged,) = selector.merged(halves, set())
    assert np.linalg.norm(merged.center) < 2
    assert selector.split([merged], set(), limit=5) == [merged]


def test_seeds_are_strongest_first_and_apart():
    selector = make_selector(np.zeros(len(COORDS)))
    search = selector.search
    seeds = np.array(list(peaks(search, selector.mixture.geometry, 0.0, 15.0)))
    assert seeds[0] == np.argmax(np.abs(search.z))
    assert (np.diff(np.abs(search.z[seeds])) <= 0).all()
    places = COORDS[search.voxels[seeds[search.z[seeds] > 0]]]
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    assert len(places) > 5
    assert distances[np.triu_indices(len(places), 1)].min() >= 15
