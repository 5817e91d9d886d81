"""The likelihood and its E-steps, against brute force, finite differences and each other."""

import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, norm

from fusion_app import GroupICA
from fusion_app.models.group_ica import posterior
from fusion_app.models.group_ica.em import Solver
from fusion_app.models.group_ica.posterior import Mixtures, exact_posterior, factorised_posterior
from fusion_app.models.group_ica.reduction import reduce_runs
from fusion_app.models.group_ica.sources import Sources, SourceSearch
from fusion_app.simulate import group_ica as simulate
from fusion_app.stats.components import recovery
from fusion_app.stats.progress import no_progress

E_STEPS = [exact_posterior, factorised_posterior]


def draw(size, noise, correlation, n_voxels=300):
    rng = np.random.default_rng(0)
    mixtures = Mixtures(
        np.tile([0.8, 0.15, 0.05], (size, 1)),
        np.tile([0.0, 3.0, -2.0], (size, 1)),
        np.full(size, 0.2),
        np.tile([0.0, 1.0, 0.5], (size, 1)),
    )
    classes = rng.choice(3, (n_voxels, size), p=mixtures.weights[0])
    sources = rng.normal(mixtures.means[0, classes], np.sqrt(0.2 + mixtures.excess[0, classes]))
    covariance = noise * (correlation + (1 - correlation) * np.eye(size))
    errors = rng.multivariate_normal(np.zeros(size), covariance, n_voxels)
    return sources + errors, covariance, mixtures


def grid_prior(mixtures, extent):
    """Points of a grid over two sources, and the log of the prior mass of each."""
    axis, step = np.linspace(-extent, extent, 161, retstep=True)
    deviations = np.sqrt(mixtures.base[:, None] + mixtures.excess)
    classes = mixtures.weights * norm.pdf(axis[:, None, None], mixtures.means, deviations)
    first, second = np.log(classes.sum(axis=2) * step + 1e-300).T
    points = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)
    return points, (first[:, None] + second).ravel()


def test_exact_posterior_agrees_with_integration():
    estimates, covariance, mixtures = draw(2, 0.5, 0.6, n_voxels=8)
    points, log_prior = grid_prior(mixtures, 10)
    joint = np.array([multivariate_normal.logpdf(points, z, covariance) for z in estimates])
    evidence = logsumexp(joint + log_prior, axis=1)
    mass = np.exp(joint + log_prior - evidence[:, None])
    means = mass @ points
    found = exact_posterior(estimates, covariance, mixtures)
    sources = Sources(estimates, covariance, mixtures, found)
    assert found.log_density == pytest.approx(evidence.sum(), abs=1e-6)
    np.testing.assert_allclose(sources.means, means, atol=1e-6)
    variances = posterior.source_variances(*sources)
    np.testing.assert_allclose(variances, mass @ points**2 - means**2, atol=1e-6)
    summed = (points.T * mass.sum(axis=0)) @ points - means.T @ means
    np.testing.assert_allclose(posterior.summed_covariance(found, covariance), summed, atol=1e-5)


def test_likelihood_of_the_runs_agrees_with_integration():
    rng = np.random.default_rng(0)
    maps = rng.laplace(size=(2, 40))
    raw = [rng.normal(size=(n, 2)) @ maps / 2 + rng.normal(size=(n, 40)) for n in (7, 9)]
    reduction = reduce_runs(raw, 2, 1.0, no_progress)
    solver = Solver(reduction, exact_posterior, 1, 1e-4, no_progress)
    fit, runs = solver.fit_full(2, rng), reduction.runs
    # A floor on the variances lets a coarse grid integrate the prior.
    mixtures = fit.sources.mixtures._replace(base=fit.sources.mixtures.base + 0.05)
    sources = solver._expect(
        fit.courses, fit.noise_variances, fit.sources._replace(mixtures=mixtures)
    )
    points, log_joint = grid_prior(mixtures, 12)
    for index, run in enumerate(raw):
        seen = null_space(runs.unseen[index].T).T
        data = seen @ runs.whiten(index, run * runs.weights)
        data -= data.mean(axis=1, keepdims=True)
        for row, course in zip(data, seen @ fit.courses[index], strict=True):
            deviation = np.sqrt(fit.noise_variances[index])
            log_joint = log_joint + norm.logpdf(row[:, None], points @ course, deviation)
    expected = logsumexp(log_joint, axis=1).sum()
    assert solver._log_likelihood(fit.noise_variances, sources) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("e_step", E_STEPS)
def test_gradient_agrees_with_finite_differences(e_step):
    problem = draw(3, 0.3, 0.4)
    search = SourceSearch(Sources(*problem, e_step(*problem)), np.ones(3, dtype=bool), e_step)
    point = search.initial() + np.random.default_rng(0).uniform(0, 0.05, len(search.initial()))
    steps = 1e-3 * np.eye(len(point))
    numeric = [(search.gain(point + s)[0] - search.gain(point - s)[0]) / 2e-3 for s in steps]
    np.testing.assert_allclose(search.gain(point)[1], numeric, atol=1e-3)


@pytest.mark.parametrize(
    ("noise", "correlation", "gap", "error"),
    [(0.5, 0.0, 1e-9, 1e-9), (0.01, 0.8, 0.003, 0.002), (0.3, 0.4, 0.1, 0.06)],
)
def test_factorised_posterior_is_a_close_lower_bound(noise, correlation, gap, error):
    problem = draw(4, noise, correlation)
    exact, bound = (Sources(*problem, e_step(*problem)) for e_step in E_STEPS)
    shortfall = (exact.posterior.log_density - bound.posterior.log_density) / len(problem[0])
    assert -1e-9 < shortfall < gap
    assert np.abs(exact.means - bound.means).mean() < error
    variances = [posterior.source_variances(*sources) for sources in (exact, bound)]
    assert np.abs(np.subtract(*variances)).mean() < error
    shares = [sources.posterior.responsibilities for sources in (exact, bound)]
    assert np.abs(np.subtract(*shares)).mean() < 3 * error


def test_a_voxels_factors_do_not_depend_on_the_voxels_swept_beside_it():
    estimates, *prior = draw(6, 0.5, 0.7, n_voxels=150)
    estimates[::7] *= 50  # So far out that the other classes' odds are zero.
    together = factorised_posterior(estimates, *prior)
    alone = [factorised_posterior(row[None], *prior) for row in estimates]
    assert together.log_density == pytest.approx(sum(own.log_density for own in alone), rel=1e-12)
    for name in ("pull", "offsets", "responsibilities"):
        stacked = np.concatenate([getattr(own, name) for own in alone])
        np.testing.assert_allclose(getattr(together, name), stacked, atol=1e-10)


def test_both_e_steps_unmix_correlated_courses():
    rng = np.random.default_rng(0)
    maps = rng.laplace(size=(4, 2000))
    courses = rng.normal(size=(4, 30, 4)) + 1.2 * rng.normal(size=(4, 30, 1))
    runs = [of_run @ maps + rng.normal(size=(30, 2000)) for of_run in courses]
    exact, bound = (GroupICA(4, e_step=name).fit(runs) for name in ("exact", "factorised"))
    assert recovery(maps, bound.maps_).min() > 0.98
    assert recovery(exact.maps_, bound.maps_).min() > 0.999


@pytest.mark.filterwarnings("ignore:GroupICA did not converge")
@pytest.mark.parametrize("e_step", ["exact", "factorised"])
@pytest.mark.parametrize("structure", ["full", "tensor", "group-tensor", ["tensor", "full"]])
def test_em_never_lowers_the_likelihood(structure, e_step):
    study = simulate.cohort((2, 2), shape=(20, 20), jitter=0.7, amplitude=0.3, autocorrelation=0.3)
    model = GroupICA(3, structure, e_step=e_step, tol=0, max_iter=6)
    trace = model.fit(simulate.clean(study.runs, 3), study.labels).log_likelihood_trace_
    assert np.diff(trace).min() > -1e-4
    assert trace[-1] > trace[0]
