"""The fast iteration and its free energy, held to the slow reference."""

from dataclasses import replace

import numpy as np
import pytest

from fusion_app.compute.blocks import BlockRunner
from fusion_app.models.linked_ica import LinkedICA, blocks, crowds, posterior
from fusion_app.models.linked_ica.free_energy import free_energy
from fusion_app.models.linked_ica.inputs import as_dof, as_modalities
from fusion_app.models.linked_ica.kernel import LOWEST_EXPONENT, exp_negative
from fusion_app.models.linked_ica.preparing import prepare
from fusion_app.models.linked_ica.principal import principal_space
from fusion_app.models.linked_ica.start import starting_posterior
from fusion_app.models.linked_ica.sweep import sweep
from fusion_app.models.linked_ica.updates import update_all
from tests.models.linked_ica import reference

OWN, GROUPED, JOINED = [0, 1, 2], [0, 0, 1], [0, 0, 0]
# The options, then who shares maps, mixtures, weights, ARD priors and noise levels.
CASES = {
    "tensor": ({}, GROUPED, GROUPED, OWN, OWN, OWN),
    "flat": ({"structure": "flat", "n_gaussians": 2}, OWN, OWN, OWN, OWN, OWN),
    "concatenated": ({"structure": "concatenated"}, OWN, JOINED, JOINED, JOINED, JOINED),
    "subject": ({"noise": "subject", "n_gaussians": 4}, GROUPED, GROUPED, OWN, OWN, OWN),
    "repeated": ({"repeated_measures": [0]}, GROUPED, GROUPED, OWN, GROUPED, GROUPED),
}


def awkward_groups(n_subjects, widths, n_sources):
    """Small data with missing scans and constant columns."""
    rng = np.random.default_rng(0)
    courses = rng.standard_normal((n_subjects, n_sources))
    maps = [rng.laplace(size=(n_sources, width)) for width in widths]
    first, second, third = (
        5 + courses @ own + rng.standard_normal((n_subjects, own.shape[1]))
        for own in (maps[0], -0.7 * maps[0], maps[1])
    )
    first[[1, 4]] = third[[4, 6, 7]] = np.nan
    second[:, [3, 9]] = 2.0
    first[:, [9, 11]] *= 0
    return [[first, second], [third]]


def gather(voxels, design, widths, n_components):
    data = [np.zeros((design.n_subjects, width)) for width in widths]
    maps = {k: np.zeros((n_components, widths[t])) for t, k in enumerate(design.maps.index)}
    for block in voxels.blocks.map(lambda block: block):
        maps[design.maps.index[block.members[0]]][:, block.columns] = block.trial
        for t, values in zip(block.members, block.data, strict=True):
            data[t][:, block.columns] = values
    return data, list(maps.values())


def in_paper_symbols(design, fitted, maps):
    mixtures = fitted.mixtures
    return reference.State(
        H=fitted.courses,
        H_cov=fitted.course_covariance.weighted_sum(np.eye(design.n_subjects)),
        W=fitted.weights,
        W_cov=fitted.weight_covariance,
        omega=(posterior.relevance_shape(design), fitted.relevance_rate),
        lam=(posterior.noise_shape(design), fitted.noise_rate),
        X=maps,
        mu=mixtures.mean,
        mu_var=mixtures.mean_variance,
        beta=(mixtures.precision_shape, mixtures.precision_rate),
        pi=mixtures.concentration,
        stretch=mixtures.stretch,
    )


def third_iteration(case, n_subjects, widths, n_components):
    """The fast code's third iteration, and the reference's from the same state."""
    options, *owners = CASES[case]
    modalities = as_modalities(awkward_groups(n_subjects, widths, n_components))
    settings, dof = LinkedICA(**options)._settings(2), as_dof([0.8, 0.5], modalities)
    voxels, design, _ = prepare(BlockRunner([]), modalities, dof, settings)
    space = principal_space(voxels.blocks, design, n_components)
    rng = np.random.default_rng(0)
    fitted = starting_posterior(voxels, design, space, settings.n_gaussians, rng, 0)
    states = []
    for _ in range(3):
        statistics = sweep(voxels, design, fitted, accepted=True)
        fitted, residuals = update_all(design, fitted, statistics)
        data, maps = gather(voxels, design, [m.n_columns for m in modalities], n_components)
        states.append(in_paper_symbols(design, fitted, maps))
    present = np.array([~np.isnan(m.values[:, 0]) for m in modalities])
    valid = [np.nanstd(m.values, axis=0) > 0 for m in modalities]
    problem = reference.Problem(data, present, valid, dof, *owners, case == "subject")
    slow = reference.iterate(problem, states[1])
    return problem, slow, states[2], (design, fitted, statistics, residuals)


@pytest.mark.parametrize("case", CASES)
def test_fast_iteration_matches_the_reference(case, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_WIDTHS", (320, 320))
    monkeypatch.setattr(crowds, "MIN_CROWD", 100)
    _, slow, fast, _ = third_iteration(case, 24, (701, 333), 5)
    for name in ("H", "H_cov", "W", "W_cov", "mu", "mu_var", "pi"):
        expected = getattr(slow, name)
        tolerance = 2e-5 * np.abs(expected).max()
        np.testing.assert_allclose(getattr(fast, name), expected, atol=tolerance, err_msg=name)
    for name in ("omega", "lam", "beta"):
        for got, expected in zip(getattr(fast, name), getattr(slow, name), strict=True):
            np.testing.assert_allclose(got, expected, rtol=1e-4, err_msg=name)
    for got, expected in zip(fast.X, slow.X, strict=True):
        np.testing.assert_allclose(got, expected, atol=1e-4)


@pytest.mark.parametrize("case", CASES)
def test_free_energy_matches_a_monte_carlo_estimate(case, monkeypatch):
    monkeypatch.setattr(crowds, "_smallest_crowd", lambda _: 3)
    problem, slow, fast, arguments = third_iteration(case, 12, (30, 20), 2)
    slow.stretch = fast.stretch
    if case == "subject":  # A shared basis is not the best posterior, but F must be its bound.
        assert len(arguments[1].course_covariance.bases)
        for name in ("H", "H_cov", "W", "W_cov", "omega", "lam"):
            setattr(slow, name, getattr(fast, name))
    draws = reference.sampled_log_ratios(problem, slow, np.random.default_rng(0), 4000)
    error = draws.std() / np.sqrt(len(draws))
    assert error < 0.2
    assert free_energy(*arguments) == pytest.approx(draws.mean(), abs=4 * error)


@pytest.mark.parametrize("factor", [0.9, 1.1])
def test_the_stretch_maximises_the_free_energy(factor):
    *_, (design, fitted, *sums) = third_iteration("tensor", 12, (30, 20), 2)
    mixtures = replace(fitted.mixtures, stretch=factor * fitted.mixtures.stretch)
    moved = free_energy(design, replace(fitted, mixtures=mixtures), *sums)
    assert moved < free_energy(design, fitted, *sums)


def test_the_vectorised_exponential_is_accurate():
    points = np.linspace(LOWEST_EXPONENT, 0, 2001, dtype=np.float32)
    values = [exp_negative(point) for point in points]
    np.testing.assert_allclose(values, np.exp(points.astype(float)), rtol=3e-6)
