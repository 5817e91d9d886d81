"""The ensemble, and the one model that is fitted around it."""

import numpy as np
import pytest

from fusion_app.compute.resources import Resources
from fusion_app.models.linked_ica import split_half_reproducibility
from fusion_app.models.linked_ica.consensus import Member, consensus_courses
from fusion_app.simulate.linked_ica import damage, paper_simulation
from fusion_app.stats.components import match_components, recovery
from tests.models.linked_ica.helpers import ONE_THREAD, each, fit, noise_like, recovered
from tests.scale import assert_same_fit

OPTIONS = {"n_components": 10, "noise": "subject", "n_consensus": 4}


@pytest.fixture(scope="module")
def truth():
    return paper_simulation()


@pytest.fixture(scope="module")
def groups(truth):
    return damage(truth.groups)[0]


@pytest.fixture(scope="module")
def model(groups):
    return fit(groups, **OPTIONS)


def test_the_papers_sources_are_reliable_and_noise_has_none(truth, groups, model):
    assert model.reliable_.tolist() == [True] * 7
    assert model.converged_
    assert recovered(truth.courses[:, :3], model).min() > 0.97
    assert fit(noise_like(truth.groups, 0), **OPTIONS).consensus_.shape == (0,)


def test_the_published_courses_are_those_that_the_maps_give(groups, model):
    np.testing.assert_allclose(model.transform(groups), model.subject_courses_, atol=0.02)


def test_neither_the_rows_order_nor_the_threads_matter(groups, model):
    assert_same_fit(fit(groups, resources=Resources(n_threads=2), **OPTIONS), model)
    backwards = fit(each(lambda data: data[::-1], groups), **OPTIONS)
    np.testing.assert_allclose(backwards.subject_courses_[::-1], model.subject_courses_, atol=0.02)


def test_one_fit_claims_nothing_and_the_first_member_is_that_fit(groups):
    options = {"n_components": 10, "max_iter": 8, "n_init": 2}
    single, ensemble = fit(groups, **options), fit(groups, n_consensus=2, **options)
    assert np.isnan(single.consensus_).all()
    assert not single.reliable_.any()
    np.testing.assert_array_equal(ensemble.start_free_energies_, single.start_free_energies_)


def test_an_ensemble_has_not_converged_if_its_members_were_cut_short(groups, monkeypatch):
    assert fit(groups, max_iter=60, tol=0.02, **OPTIONS).converged_
    monkeypatch.setattr("fusion_app.models.linked_ica.fitting.MEMBER_PATIENCE", 1e-6)
    model = fit(groups, max_iter=60, tol=0.02, **OPTIONS)
    assert (model.n_iter_ < 60, model.converged_) == (True, False)


def test_agreement_is_the_correlation_with_what_the_members_share():
    rng = np.random.default_rng(0)
    shared, strengths = rng.standard_normal((2000, 4)), np.array([0.99, 0.9, 0.7, 0.99])
    members = []
    for number in range(8):
        own = shared * strengths + np.sqrt(1 - strengths**2) * rng.standard_normal(shared.shape)
        seen = rng.random(2000) > 0.05 * (number > 0)
        own = (own * seen[:, None] * rng.choice([-1, 1], 4))[:, : 4 - (number >= 6)]
        members.append(Member(rng.permutation(own, axis=1), seen, 0.0))
    courses, agreement = consensus_courses(members)
    pairs = match_components(shared.T, courses.T)
    assert np.all(np.abs(pairs.correlation) > [0.995, 0.98, 0.92, 0.995])
    np.testing.assert_allclose(agreement[pairs.estimate], strengths * [1, 1, 1, 0.75], atol=0.02)


def test_a_minority_with_another_component_hardly_moves_the_consensus():
    usual, other = np.random.default_rng(0).standard_normal((2, 2000, 1))
    courses = [usual] * 5 + [0.4 * usual + np.sqrt(1 - 0.4**2) * other] * 3
    found, _ = consensus_courses([Member(own, np.ones(2000, bool), 0.0) for own in courses])
    assert match_components(usual.T, found.T).correlation[0] > 0.995


def test_gaussian_sources_that_can_turn_freely_agree_less_than_a_sparse_one():
    rng = np.random.default_rng(0)
    courses = np.linalg.qr(rng.standard_normal((60, 9)))[0] * np.sqrt(60)
    maps = np.linalg.qr(rng.standard_normal((1000, 9)))[0].T * np.sqrt(1000) * 0.6
    maps[0] = 4 * (rng.random(1000) < 0.05)
    model = fit(
        [[courses @ maps + rng.standard_normal((60, 1000))]], n_components=12, n_consensus=6
    )
    (sparse,) = match_components(courses.T[:1], model.subject_courses_.T).estimate
    assert model.n_components_ == 9
    assert model.reliable_[sparse]
    assert model.consensus_.argmax() == sparse
    assert not model.reliable_.all()


@pytest.mark.parametrize("seed", range(6))
def test_broad_flat_patches_are_not_taken_for_their_sum_and_difference(seed):
    rng = np.random.default_rng(seed)
    courses, patches = rng.standard_normal((24, 2)), np.zeros((2, 5000))
    patches[0, :1000] = patches[1, 2500:3500] = 2.5
    data = courses @ patches + rng.standard_normal((24, 5000))
    model = fit([[data]], n_components=4, noise="subject", random_state=seed)
    assert recovery(courses.T, model.subject_courses_.T).min() > 0.99


def test_a_source_that_is_the_same_everywhere_is_stable():
    rng = np.random.default_rng(0)
    maps = np.vstack([np.ones(300), 3 * (rng.random((2, 300)) < 0.1)])
    groups = [[rng.normal(size=(80, 3)) @ maps + rng.normal(size=(80, 300))]]
    model = fit(groups, n_components=5)
    assert model.n_components_ == 3
    assert split_half_reproducibility(model, groups, resources=ONE_THREAD).min() > 0.9
