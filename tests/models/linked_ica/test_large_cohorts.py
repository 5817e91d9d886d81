"""What only a large cohort gets: the reduced scans, sampled voxels and sliced updates."""

from dataclasses import replace

import numpy as np
import pytest

from fusion_app.compute.blocks import BlockRunner
from fusion_app.compute.resources import Resources
from fusion_app.models.linked_ica import (
    LinkedICA,
    fitting,
    normalise,
    reduction,
    slices,
    spectrum,
    sweep,
)
from fusion_app.models.linked_ica.inputs import as_modalities
from fusion_app.models.linked_ica.preparing import prepare
from fusion_app.simulate.linked_ica import study_simulation, with_holes
from fusion_app.simulate.prediction import mixed_structure_simulation, weak_source_simulation
from fusion_app.stats.components import recovery
from tests.models.linked_ica.helpers import ONE_THREAD, fit, noise_like, recovered
from tests.scale import assert_same_fit, saving_always

OPTIONS = {"n_components": 8, "noise": "subject"}
pytestmark = pytest.mark.filterwarnings("ignore:Linked ICA")


@pytest.fixture(scope="module")
def cohort():
    """With unequal noise, missing scans, holes and a site effect."""
    truth = study_simulation(n_subjects=150, shapes=[(2, 1500), (1, 600)], n_sources=4)
    rng, site = np.random.default_rng(0), np.arange(150) % 2
    for data in truth.groups[0]:
        data += np.outer(site, rng.normal(size=1500))
        data += rng.uniform(0, 1.5, (150, 1)) * rng.normal(size=data.shape)
    groups = with_holes(truth.groups, 0.01)
    groups[1][0][:20] = np.nan
    return groups, site, truth.courses


@pytest.fixture
def reducing(monkeypatch):
    """Small cohorts count as large. Gives, for each iteration, whether it was reduced."""
    for name, value in {"MIN_SIDE": 0, "MIN_SAVING": 2, "MIN_WIDTH": 20}.items():
        monkeypatch.setattr(reduction, name, value)
    taken, step = [], fitting.step
    monkeypatch.setattr(fitting, "step", lambda *c: taken.append(c[0].is_reduced) or step(*c))
    return taken


@pytest.mark.parametrize("exact_up_to", [600, 10])
@pytest.mark.parametrize("n_consensus", [1, 3])
def test_a_reduced_start_ends_where_a_whole_one_does(
    cohort, request, monkeypatch, n_consensus, exact_up_to
):
    monkeypatch.setattr(spectrum, "MAX_EXACT_SUBJECTS", exact_up_to)
    groups, site, truth = cohort
    whole = fit(groups, confounds=site, n_consensus=n_consensus, **OPTIONS)
    taken = request.getfixturevalue("reducing")
    model = fit(groups, confounds=site, n_consensus=n_consensus, **OPTIONS)
    assert taken[0]
    assert not any(taken[-10 if n_consensus == 1 else -4 :])
    for ours, theirs in ((model.maps_, whole.maps_), (model.z_maps_, whole.z_maps_)):
        assert recovery(np.hstack(theirs), np.hstack(ours)).min() > 0.999
    assert model.n_components_ == whole.n_components_ == 4
    assert recovered(whole.subject_courses_, model).min() > 0.9995
    assert recovered(truth, model).min() > 0.97
    np.testing.assert_allclose(model.noise_std_, whole.noise_std_, rtol=0.01)


def test_a_fit_that_runs_out_of_iterations_still_ends_on_the_whole_data(cohort, reducing):
    fit(cohort[0], max_iter=14, **OPTIONS)
    assert reducing == [True] * 4 + [False] * 10


def test_reduced_noise_gives_no_reliable_component(cohort, reducing):
    for seed in range(3):
        assert not fit(noise_like(cohort[0], seed), n_consensus=3, **OPTIONS).reliable_.any()


def test_guides_and_structures_survive_the_reduction(reducing):
    truth, target = weak_source_simulation()
    model = fit(truth.groups, guides=target, n_consensus=2, **OPTIONS)
    assert recovered(truth.courses[:, -1:], model)[0] > 0.8
    truth, kinds = mixed_structure_simulation()
    model = fit(truth.groups, n_components=10, structure="auto")
    assert sorted(model.structures_[:, 0]) == sorted(kinds)
    assert any(reducing)


@pytest.mark.parametrize("stage", ["Fit 1 of 3", "Fit 3 of 3"])
def test_a_reduced_ensemble_resumes_to_the_same_model(
    cohort, reducing, tmp_path, monkeypatch, stage
):
    def progress(*place):
        if place[:2] == (stage, 4):
            raise InterruptedError

    options = OPTIONS | {"n_consensus": 3, "max_iter": 14}
    expected = fit(cohort[0], **options)
    saving_always(monkeypatch.setattr)
    resources = replace(ONE_THREAD, checkpoint_dir=tmp_path)
    with pytest.raises(InterruptedError):
        LinkedICA(**options).fit(cohort[0], resources=resources, progress=progress)
    assert_same_fit(fit(cohort[0], resources=replace(resources, mem_mb=1), **options), expected)


def test_slices_change_only_the_rounding_and_threads_no_bit(cohort, monkeypatch):
    groups, site, _ = cohort
    whole = fit(groups, confounds=site, max_iter=8, **OPTIONS)
    monkeypatch.setattr(slices, "VALUES_IN_A_SLICE", 300)
    alone, threaded = (
        fit(groups, confounds=site, resources=Resources(n), max_iter=8, **OPTIONS) for n in (1, 3)
    )
    assert_same_fit(threaded, alone)
    np.testing.assert_allclose(alone.subject_courses_, whole.subject_courses_, atol=1e-3)


def test_a_column_counts_as_varying_though_only_the_last_scans_differ():
    data = study_simulation(n_subjects=40, shapes=[(1, 300)], n_sources=2).groups[0][0]
    data[:30, 5], data[:, 9] = 2, 3
    model = fit([[data]], n_components=4)
    assert np.flatnonzero(model.voxel_scales_[0] == 0).tolist() == [9]


def test_a_sample_of_the_voxels_gives_their_scales(monkeypatch):
    groups = study_simulation(n_subjects=100, shapes=[(1, 9000)], n_sources=4).groups
    (whole,) = fit(groups, n_components=2, max_iter=1).voxel_scales_
    monkeypatch.setattr(normalise, "ENOUGH_DOF", 2000)
    (sampled,) = fit(groups, n_components=2, max_iter=1).voxel_scales_
    assert 0 < np.sqrt(np.mean((sampled / whole - 1) ** 2)) < 0.01  # Their own error is 0.07.


@pytest.mark.parametrize("strength", [0.3, 30])
def test_a_large_cohorts_scales_and_covariance_are_those_of_plain_sums(strength):
    """Among strong sources, the noise of a voxel that has none could pass for another source."""
    rng = np.random.default_rng(0)
    courses, std = rng.standard_normal((1010, 3)), rng.uniform(0.5, 2, 13_000)
    noise = rng.standard_normal((1010, 13_000))
    data = (strength * courses @ rng.laplace(size=(3, 13_000)) + noise) * std
    settings = LinkedICA(3)._settings(1)
    voxels, design, _ = prepare(BlockRunner([]), as_modalities([[data]]), np.ones(1), settings)
    blocks = sorted(voxels.blocks.map(lambda block: block), key=lambda block: block.columns[0])
    scales = np.concatenate([block.scale[0] for block in blocks])
    known = np.column_stack([np.ones(1010), courses])
    expected = np.sqrt(np.linalg.lstsq(known, data)[1] / 1006)
    unfloored = data.var(axis=0) * normalise.MIN_NOISE_VARIANCE * 0.01 < 0.9 * expected**2
    assert unfloored.mean() > 0.3
    np.testing.assert_allclose(scales[unfloored], expected[unfloored], rtol=0.01)
    normalised = (data - data.mean(axis=0)) / scales
    (found,), exact = (
        spectrum.Covariances(voxels.blocks, design).matrices,
        normalised @ normalised.T,
    )
    np.testing.assert_allclose(found * 13_000, exact, atol=1e-5 * exact.max())


def test_a_reduced_start_leaves_out_what_lies_far_down_in_the_noise(request):
    truth = study_simulation(n_subjects=150, shapes=[(1, 2000)], n_sources=4)
    whole = fit(truth.groups, n_components=30)
    request.getfixturevalue("reducing")
    model = fit(truth.groups, n_components=30)
    assert model.n_components_trace_[0] < 20 < whole.n_components_trace_[0]
    assert (model.n_components_, model.max_components_) == (whole.n_components_, 30)
    assert recovered(whole.subject_courses_, model).min() > 0.9995


def test_a_tall_block_in_bands_gives_the_fit_of_a_whole_one(cohort, monkeypatch):
    groups, site, _ = cohort
    options = {"confounds": site, "max_iter": 5, **OPTIONS}
    whole = fit(groups, **options)
    monkeypatch.setattr(sweep, "TALL_BLOCK", 100)
    monkeypatch.setattr(sweep, "BAND", 64)
    banded = fit(groups, **options)
    np.testing.assert_allclose(banded.subject_courses_, whole.subject_courses_, atol=1e-3)
