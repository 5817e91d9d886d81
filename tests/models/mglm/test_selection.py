import numpy as np
import pytest

from fusion_app import MixtureOfGLMs
from fusion_app.simulate import mglm as simulate

MASK = simulate.ellipsoid_mask((26, 24, 16))
COORDS = simulate.grid_coords(MASK)
REGRESSOR = simulate.block_regressor(100)
THREE = np.array([[-20.0, 10.0, 0.0], [20.0, 13.0, 5.0], [0.0, -20.0, -5.0]])


def fit(effects, kind="white", seed=0, **options):
    data = simulate.noise(kind, MASK, 100, np.random.default_rng(seed))
    return MixtureOfGLMs(**options).fit(data + np.outer(REGRESSOR, effects), REGRESSOR, COORDS)


def errors(model, centers):
    return np.linalg.norm(model.centers_[:, None] - centers, axis=2).min(axis=0)


@pytest.mark.parametrize(
    ("kind", "height", "fwhm"),
    [("white", 1.2, 10), ("white", 6, 16), ("coloured", 2, 10), ("smooth", 4, 10)],
)
def test_three_blobs_are_counted_and_placed(kind, height, fwhm):
    model = fit(simulate.blob_map(COORDS, THREE, fwhm, height), kind, alpha=0.01)
    assert model.n_clusters_ == 3
    assert errors(model, THREE).max() < 3


def test_a_plateau_with_many_maxima_is_one_cluster():
    inside = np.linalg.norm(COORDS / [27, 12, 9], axis=1) < 1
    model = fit(1.0 * inside, alpha=0.01)
    assert model.n_clusters_ == 1
    assert abs(model.sizes_[0] / inside.sum() - 1) < 0.15
    assert inside[model.labels_ > 0].all()


def test_a_single_voxel_is_found():
    effects = np.zeros(len(COORDS))
    effects[2000] = 3.0
    model = fit(effects, alpha=0.01)
    assert np.flatnonzero(model.labels_).tolist() == [2000]


def test_an_activation_and_a_deactivation_side_by_side():
    centers = np.array([[-7.0, 0, 0], [7.0, 0, 0]])
    model = fit(simulate.blob_map(COORDS, centers, 10, [3.0, -2.0]), alpha=0.01)
    order = np.argsort(model.centers_[:, 0])
    assert model.signs_[order].tolist() == [1, -1]
    assert np.linalg.norm(model.centers_[order] - centers, axis=1).max() < 3


@pytest.mark.parametrize("count", [0, 2, 4])
def test_a_given_number_of_clusters_has_honest_p_values(count):
    model = fit(simulate.blob_map(COORDS, THREE, 10, [2.5, 2.0, 1.2]), n_clusters=count)
    assert model.n_clusters_ == count
    assert count == 0 or errors(model, THREE[:count]).max() < 3
    assert (model.p_values_[:3] < 1e-6).all()
    assert (model.p_values_[3:] > 0.005).all()


def test_the_papers_rule_finds_clusters_in_noise():
    model = fit(np.zeros(len(COORDS)), n_clusters="paper", max_clusters=5)
    assert (model.p_values_ > 0.05).any()


def test_reaching_max_clusters_warns():
    with pytest.warns(UserWarning, match="max_clusters=2"):
        model = fit(simulate.blob_map(COORDS, THREE, 10, 2.0), max_clusters=2)
    assert model.n_clusters_ == 2
