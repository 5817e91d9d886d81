"""Linked ICA's inner steps, called as the first release took them. That release passes too."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest

from fusion_app.compute.blocks import BlockRunner
from fusion_app.models.linked_ica import LinkedICA, checkpoints
from fusion_app.models.linked_ica.design import Patterns
from fusion_app.models.linked_ica.elimination import surviving_weights
from fusion_app.models.linked_ica.fitting import fit_model, prepare
from fusion_app.models.linked_ica.free_energy import free_energy
from fusion_app.models.linked_ica.inputs import as_modalities
from fusion_app.models.linked_ica.iterate import FitState, step
from fusion_app.models.linked_ica.normalise import recentre
from fusion_app.models.linked_ica.placing import machinery
from fusion_app.models.linked_ica.posterior import (
    centred_courses,
    course_moments,
    noise_precision,
    pool_noise,
)
from fusion_app.models.linked_ica.principal import principal_space
from fusion_app.models.linked_ica.scoring import score
from fusion_app.models.linked_ica.spectrum import Covariances, signal_spectra
from fusion_app.models.linked_ica.start import starting_posterior
from fusion_app.models.linked_ica.sweep import (
    Plan,
    centring_weights,
    make_plans,
    sweep,
    sweep_block,
)
from fusion_app.models.linked_ica.updates import (
    course_terms,
    expected_residuals,
    infer_courses,
    scatter,
    squared_residuals,
    update,
    update_courses,
    update_noise,
    update_weights,
)
from fusion_app.stats.components import recovery
from fusion_app.stats.progress import no_progress

DOF, SETTINGS = np.ones(2), LinkedICA(3)._settings(2)


@pytest.fixture
def study():
    """Two sources in two modalities, of which the second lacks three scans."""
    rng = np.random.default_rng(0)
    courses = rng.standard_normal((40, 2))
    data = 7 + courses @ rng.laplace(size=(2, 2, 900)) + rng.standard_normal((2, 40, 900))
    data[1, :3] = np.nan
    return courses, data, as_modalities([[data[0]], [data[1]]])


@pytest.fixture
def stepped(study):
    voxels, design, _ = prepare(BlockRunner([]), study[2], DOF, SETTINGS)
    space, rng = principal_space(voxels.blocks, design, 3), np.random.default_rng(0)
    posterior, energies = starting_posterior(voxels, design, space, 3, rng, 0), []
    for _ in range(4):
        statistics = sweep(voxels, design, posterior, True)
        posterior = update(design, posterior, statistics)
        energies.append(free_energy(design, posterior, statistics))
    assert np.all(np.diff(energies) > 0)
    return voxels, design, posterior, statistics


def test_a_fit_scores_and_is_kept(study, tmp_path, monkeypatch):
    courses, _, modalities = study
    with machinery(None) as opened:
        solution = fit_model(opened, modalities, DOF, SETTINGS, no_progress)
        scores = score(opened.runner, solution, modalities, None)
    assert recovery(courses.T, scores.courses.T).min() > 0.98

    monkeypatch.setattr(checkpoints, "MIN_SECONDS", 0)
    kept = checkpoints.Checkpoints(tmp_path, lambda: "key")
    assert kept.best() is None
    kept.after_start(best=solution)
    np.testing.assert_array_equal(kept.best().maps[1], solution.maps[1])


def test_the_parts_of_an_update_add_up_to_it(stepped):
    _, design, posterior, statistics = stepped
    noise, patterns = noise_precision(design, posterior), design.patterns
    assert (patterns.sizes.tolist(), patterns.examples.tolist()) == ([3, 37], [0, 3])
    assert len(Patterns.of(design.present, subject_noise=True).members) == 40
    np.testing.assert_allclose(centring_weights(noise), statistics.centring, atol=1e-12)

    terms, centres = (
        course_terms(design, posterior, statistics),
        statistics.centring @ posterior.courses,
    )
    courses, covariance = infer_courses(patterns, noise, *terms, centres)
    updated = update_courses(design, posterior, statistics, noise)
    np.testing.assert_allclose(courses, updated.courses, atol=1e-9)

    centred = centred_courses(updated, statistics.centring)
    at_means, spread = squared_residuals(statistics.energy, *terms, centred, covariance)
    expected = expected_residuals(design, updated, statistics)
    np.testing.assert_allclose(at_means + spread[:, patterns.index], expected)

    each = centred[..., None] * centred[:, :, None] + covariance[patterns.index]
    expected = np.einsum("tr,trij->tij", noise, each)
    np.testing.assert_allclose(course_moments(design, updated, centred, noise), expected)
    assert pool_noise(design=design, by_scan=np.ones((2, 40))).tolist() == [[40], [37]]
    np.testing.assert_array_equal(scatter(statistics, 0), statistics.second)


def test_plans_and_spectra_take_their_first_arguments(stepped):
    voxels, design, posterior, _ = stepped
    plans = make_plans(design, posterior, kinds=voxels.kinds)
    assert [plans[own].components.tolist() for own in voxels.kinds] == [[0, 1, 2]] * 2
    assert design.weight_mixtures.index.tolist() == [0, 1]
    covariances = Covariances(voxels.blocks, design)
    spectra = signal_spectra(voxels.blocks, covariances, design, design.present, 3)
    assert [len(own.values) for own in spectra] == [2, 2]


def test_a_block_is_recentred_without_losing_its_scans(study, stepped):
    voxels, design, *_ = stepped
    (block,) = (own for own in voxels.blocks.map(lambda own: own) if own.members == (1,))
    block.data[0, 3:] += 2
    recentre(block, design.present)
    np.testing.assert_allclose(block.data[0].sum(axis=0), 0, atol=1e-3)
    restored = block.mean[0] + block.scale[0] * (block.data[0, 3:] - 2)
    np.testing.assert_allclose(restored, study[1][1, 3:], atol=1e-4)


def rebuilt(record, names, *, by_name):
    values = {name: getattr(record, name) for name in names.split()}
    return type(record)(**values) if by_name else type(record)(*values.values())


@pytest.mark.parametrize("by_name", [False, True])
def test_a_design_and_blocks_made_by_hand_sweep_alike(stepped, by_name):
    voxels, design, posterior, _ = stepped
    names = "members columns data mean scale labels maps trial"
    blocks = deepcopy(voxels.blocks.map(lambda own: rebuilt(own, names, by_name=by_name)))
    names = "present dof_per_voxel n_voxels n_removed maps mixtures weights noise relevance"
    by_hand = rebuilt(design, f"{names} subject_noise", by_name=by_name)
    theirs = sweep(replace(voxels, blocks=BlockRunner(blocks)), by_hand, posterior, True)
    ours = sweep(voxels, design, posterior, True)
    np.testing.assert_array_equal(theirs.cross, ours.cross)
    assert free_energy(by_hand, posterior, theirs) == free_energy(design, posterior, ours)
    np.testing.assert_array_equal(replace(blocks[0], mean=blocks[1].mean).mean, blocks[1].mean)


@pytest.mark.parametrize("by_name", [False, True])
def test_a_solution_made_by_hand_scores_alike(study, by_name):
    names = """groups map_sets dof_per_voxel voxel_means voxel_scales maps z_maps weights centres
        information subject_courses subject_courses_std contributions variance_explained noise_std
        residual_std free_energy n_components_trace start_free_energies max_components change"""
    with machinery(None) as opened:
        solution = fit_model(opened, study[2], DOF, SETTINGS, no_progress)
        by_hand = rebuilt(solution, names, by_name=by_name)
        ours, theirs = (score(opened.runner, own, study[2], None) for own in (solution, by_hand))
    np.testing.assert_array_equal(theirs.courses, ours.courses)


def test_a_record_refuses_arguments_of_neither_form(stepped):
    block = stepped[0].blocks.map(lambda own: own)[0]
    given = block.members, block.columns, block.data, block.mean, block.scale
    for arguments, named in ((given[:3], {}), (given, {"data": 0}), (given, {"colour": 0})):
        with pytest.raises(TypeError):
            type(block)(*arguments, **named)


def test_a_plan_weighs_each_scan_by_its_precision(stepped):
    _, design, posterior, _ = stepped
    design = replace(design, subject_noise=True)
    posterior = replace(posterior, noise_rate=np.tile(np.linspace(200.0, 900, 40), (2, 1)))
    posterior = replace(posterior, course_covariance=np.zeros((40, 3, 3)))
    expected = centring_weights(noise_precision(design, posterior))
    centring = make_plans(design, posterior, [(0, 1)])[0, 1].centring
    np.testing.assert_allclose(centring, expected, rtol=1e-6)


POSTERIOR = """labels courses course_covariance weights weight_covariance active relevance_rate
    noise_rate mixtures"""
STATISTICS = "centring energy cross gram count first second entropy"


def as_arrays(posterior, *, by_name=False):
    plain = replace(posterior, course_covariance=np.array(posterior.course_covariance))
    return rebuilt(plain, POSTERIOR, by_name=by_name)


@pytest.mark.parametrize("by_name", [False, True])
def test_a_posterior_and_statistics_made_by_hand_update_alike(stepped, by_name):
    voxels, design, posterior, _ = stepped
    by_hand = as_arrays(posterior, by_name=by_name)
    twins = BlockRunner(deepcopy(voxels.blocks.map(lambda own: own)))
    statistics = sweep(replace(voxels, blocks=twins), design, posterior, True)
    sums = rebuilt(sweep(voxels, design, by_hand, True), STATISTICS, by_name=by_name)
    assert free_energy(design, by_hand, sums) == pytest.approx(
        free_energy(design, posterior, statistics), abs=1e-6
    )
    ours, theirs = update(design, posterior, statistics), update(design, by_hand, sums)
    for name in ("courses", "course_covariance", "weights", "noise_rate"):
        np.testing.assert_allclose(getattr(theirs, name), getattr(ours, name), atol=1e-9)
    noise = noise_precision(design, posterior)
    for each in (update_weights, update_noise, update_courses):
        ours = each(design, posterior, statistics, noise)
        theirs = each(design=design, posterior=by_hand, statistics=sums, noise=noise)
        for name in ("courses", "weights", "noise_rate"):
            np.testing.assert_allclose(getattr(theirs, name), getattr(ours, name), atol=1e-9)
    assert surviving_weights(design, by_hand, sums, mature=True).any(axis=0).sum() == 2


def test_a_state_made_by_hand_iterates_through_an_elimination(study, stepped):
    voxels, design, posterior, _ = stepped
    state = FitState.starting_at(as_arrays(posterior))
    for _ in range(25):
        step(voxels, design, state)
    assert len(state.posterior.labels) == 2
    assert recovery(study[0].T, state.posterior.courses.T).min() > 0.98


@pytest.mark.parametrize("subject_noise", [False, True])
def test_the_courses_covariance_reads_as_an_array(study, subject_noise):
    settings = replace(SETTINGS, noise="subject" if subject_noise else "modality")
    voxels, design, _ = prepare(BlockRunner([]), study[2], DOF, settings)
    space, rng = principal_space(voxels.blocks, design, 3), np.random.default_rng(0)
    posterior = starting_posterior(voxels, design, space, 3, rng, 0)
    assert posterior.course_covariance.shape == (40 if subject_noise else 2, 3, 3)
    for _ in range(2):
        posterior = update(design, posterior, statistics := sweep(voxels, design, posterior, True))
    noise = noise_precision(design, posterior)
    posterior = update_courses(design, posterior, statistics, noise)
    information = course_terms(design, posterior, statistics)[0]
    exact = np.linalg.inv(np.eye(3) + np.tensordot(noise.T, information, 1))
    held = posterior.course_covariance
    np.testing.assert_allclose((2 * held)[design.patterns.index], 2 * exact, atol=1e-4, rtol=0.01)
    kept = posterior.restrict(posterior.active & [True, False, True]).course_covariance
    np.testing.assert_array_equal(kept, held[:, ::2, ::2])


@pytest.mark.parametrize("is_centred", [False, True])
def test_a_plan_made_by_hand_sweeps_a_block(stepped, is_centred):
    voxels, design, posterior, _ = stepped
    posterior = posterior.restrict(posterior.active & [True, False, True])
    made = make_plans(design, posterior, voxels.kinds)[1,]
    assert made.projection.shape == (2, 40)
    weights = np.linspace(0, 0.05, 40, dtype=np.float32)[None] if is_centred else None
    factors = made.projection, made.coupling, made.gaussians, made.variance
    plan = Plan(made.components, posterior.labels, *factors, weights)
    (block,) = (own for own in voxels.blocks.map(lambda own: own) if own.members == (1,))
    before = block.trial[::2].copy()
    cross, _, _, _, *with_mean = sweep_block(block, {(1,): plan}, True, 0.0)[1,]
    np.testing.assert_array_equal(block.maps, before)
    np.testing.assert_allclose(cross, block.data[0] @ block.trial.T, atol=1e-2)
    assert len(with_mean) == is_centred
    for own in with_mean:
        np.testing.assert_allclose(own[0], block.data[0] @ (weights @ block.data[0]).T, atol=1e-2)
