"""The courses' shared basis, held to an inverse for each person."""

import numpy as np
import pytest

from fusion_app.models.linked_ica.courses import course_posterior, exact_courses
from fusion_app.models.linked_ica.design import scan_patterns


@pytest.fixture
def problem():
    """Unequal scans, a crowd and a few people without a modality, and a ruined scan."""
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(3, 40, 8)) * rng.lognormal(0, 1, (3, 1, 8))
    noise = rng.lognormal(0, 0.3, (3, 100))
    noise[0, :30] = noise[1, 30:33] = 0
    noise[2, 50] = 1e-6
    information = factors.mT @ factors
    precision = np.eye(8) + np.einsum("tr,tij->rij", noise, information)
    return noise, information, rng.normal(size=(100, 8)) * 50, precision


def infer(noise, information, drive, guess):
    return course_posterior(scan_patterns(noise > 0), noise, information, drive, guess)


def test_a_few_steps_give_the_exact_means(problem):
    *arguments, precision = problem
    exact, courses = np.linalg.solve(precision, arguments[2][:, :, None])[:, :, 0], 0 * arguments[2]
    for _ in range(12):
        courses, _ = infer(*arguments, courses)
    np.testing.assert_allclose(courses, exact, atol=1e-4)
    means, variances = exact_courses(*arguments)
    np.testing.assert_allclose(means, exact)
    np.testing.assert_allclose(variances, np.linalg.inv(precision).diagonal(0, 1, 2))


def test_the_shared_covariance_is_near_the_exact_one_and_its_sums_are_its_own(problem):
    noise, information, drive, precision = problem
    covariance = infer(noise, information, drive, drive)[1].scaled(factors := np.arange(1.0, 9))
    assert (len(covariance.bases), len(covariance.matrices)) == (2, 4)
    whole = covariance.weighted_sum(np.eye(100))
    np.testing.assert_allclose(covariance.diagonals, whole.diagonal(0, 1, 2))
    np.testing.assert_allclose(covariance.totals, whole.sum(axis=0).diagonal())
    np.testing.assert_allclose(
        covariance.traces(information), np.einsum("tij,rji->tr", information, whole)
    )
    assert covariance.log_volume == pytest.approx(np.linalg.slogdet(whole)[1].sum())
    relative = precision @ (whole / np.outer(factors, factors))
    divergence = (np.trace(relative, axis1=1, axis2=2) - 8 - np.linalg.slogdet(relative)[1]) / 2
    assert -1e-9 < divergence.min() < divergence.mean() < 0.02


def test_a_recent_basis_serves_as_well_as_a_new_one(problem):
    noise, information, drive, precision = problem
    turn = np.eye(8) + np.random.default_rng(1).normal(0, 0.005, (8, 8))
    recent = infer(noise, turn @ information @ turn.T, drive, drive)[1].bases
    terms, courses = (scan_patterns(noise > 0), noise, information, drive), 0 * drive
    for _ in range(12):
        courses, covariance = course_posterior(*terms, courses, known=recent)
    exact = np.linalg.solve(precision, drive[:, :, None])[:, :, 0]
    np.testing.assert_allclose(courses, exact, atol=1e-4)
    assert not np.allclose(covariance.bases, infer(noise, information, drive, drive)[1].bases)
    whole = covariance.weighted_sum(np.eye(100))
    assert covariance.log_volume == pytest.approx(np.linalg.slogdet(whole)[1].sum())
    relative = precision @ whole
    divergence = (np.trace(relative, axis1=1, axis2=2) - 8 - np.linalg.slogdet(relative)[1]) / 2
    assert -1e-9 < divergence.min() < divergence.mean() < 0.02
