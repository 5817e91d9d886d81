import numpy as np
import pytest
from sklearn.decomposition._pca import _assess_dimension

from fusion_app.stats.model_order import CRITERIA, estimate_order, expected_spectrum


def spectrum(rank, n_samples, n_sources=0, seed=0, strength=4.0):
    data = np.random.default_rng(seed).normal(size=(rank, n_samples))
    data[:n_sources] *= strength
    return np.linalg.eigvalsh(data @ data.T / n_samples)[::-1]


@pytest.mark.parametrize("n_sources", [0, 1, 20])
def test_every_criterion_finds_the_order(n_sources):
    estimate = estimate_order(spectrum(60, 2000, n_sources), 2000)
    assert estimate.orders == dict.fromkeys(CRITERIA, n_sources)
    assert all(len(curve) == 60 and curve[0] == 0 for curve in estimate.criteria.values())


@pytest.mark.parametrize(("rank", "n_samples"), [(8, 50), (40, 40), (60, 100), (60, 600)])
def test_few_samples_give_neither_false_nor_missed_components(rank, n_samples):
    for n_sources in (0, 3):
        spectra = [spectrum(rank, n_samples, n_sources, seed, 5.0) for seed in range(10)]
        orders = [estimate_order(values, n_samples).orders["laplace"] for values in spectra]
        assert orders == [n_sources] * 10


@pytest.mark.parametrize("n_samples", [100, 1000])
def test_expected_spectrum_matches_sampled_noise(n_samples):
    sampled = np.mean([spectrum(200, n_samples, seed=seed) for seed in range(3)], axis=0)
    np.testing.assert_allclose(expected_spectrum(200, n_samples), sampled, rtol=0.04, atol=0.02)


def test_laplace_evidence_agrees_with_scikit_learn_on_distinct_eigenvalues():
    eigenvalues, n_samples = np.array([20.0, 11, 6, 3.5, 2, 1]), 100_000
    ours = estimate_order(eigenvalues, n_samples, adjust=False).criteria["laplace"][1:]
    theirs = [_assess_dimension(eigenvalues, order, n_samples) for order in range(1, 6)]
    np.testing.assert_allclose(np.diff(ours), np.diff(theirs), atol=0.01)


def test_tied_eigenvalues_score_as_those_that_are_a_hair_apart():
    tied = np.repeat([9.0, 4, 1.2, 1, 0.9], [1, 3, 10, 1, 25])
    apart = tied * np.linspace(1 + 1e-11, 1, len(tied))
    one, other = (estimate_order(x, 5000, adjust=False).criteria["laplace"] for x in (tied, apart))
    np.testing.assert_allclose(one, other, atol=1e-3)


def test_units_order_and_removed_dimensions_do_not_matter():
    eigenvalues = spectrum(30, 500, 4)
    plain = estimate_order(eigenvalues, 500)
    altered = estimate_order(np.append([0, -1e-25, 1e-24], eigenvalues[::-1] * 1e-9), 500)
    np.testing.assert_allclose(altered.criteria["laplace"], plain.criteria["laplace"], atol=1e-6)


@pytest.mark.parametrize("eigenvalues", [[], [0.0, 0.0], [2.0], [1.0] * 20])
def test_degenerate_spectra_hold_nothing(eigenvalues):
    assert estimate_order(np.array(eigenvalues), 1000).orders == dict.fromkeys(CRITERIA, 0)
