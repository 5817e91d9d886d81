import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from fusion_app.stats import smoothness
from fusion_app.stats.residuals import ScanNoise


def smooth_noise(rng, rows, shape, fwhm):
    sigma = fwhm / np.sqrt(8 * np.log(2))
    noise = rng.standard_normal((rows, *shape))
    return gaussian_filter(noise, (0, *[sigma] * len(shape)), mode="wrap")


def exact_dof(shape, fwhm):
    """Eq. A.1, from the eigenvalues of the circular kernel."""
    impulse = np.zeros(shape)
    impulse.flat[0] = 1
    kernel = gaussian_filter(impulse, fwhm / np.sqrt(8 * np.log(2)), mode="wrap")
    power = np.abs(np.fft.fftn(kernel)) ** 2
    return power.sum() ** 2 / (power**2).sum() / power.size


@pytest.mark.parametrize(("shape", "fwhm"), [((50, 60), 2), ((50, 60), 4), ((16, 18, 20), 2.5)])
def test_both_estimates_agree_with_the_exact_trace_formula(shape, fwhm):
    data = smooth_noise(np.random.default_rng(0), 60, shape, fwhm).reshape(60, -1)
    neighbours = smoothness.grid_neighbours(np.ones(shape, bool))
    exact = exact_dof(shape, fwhm)
    assert smoothness.dof_from_neighbours(data, neighbours) == pytest.approx(exact, rel=0.1)
    assert smoothness.dof_from_spectrum(data) == pytest.approx(exact, rel=0.25)


def test_a_sparse_mask_pairs_only_true_neighbours():
    rng = np.random.default_rng(0)
    volumes = smooth_noise(rng, 60, (20, 20, 20), 3)
    mask = rng.random((20, 20, 20)) < 0.3
    estimate = smoothness.dof_from_neighbours(volumes[:, mask], smoothness.grid_neighbours(mask))
    assert estimate == pytest.approx(exact_dof(mask.shape, 3), rel=0.1)


def test_white_noise_keeps_its_degrees_of_freedom_and_missing_rows_are_skipped():
    data = np.random.default_rng(0).standard_normal((80, 900))
    data[3] = np.nan
    neighbours = smoothness.grid_neighbours(np.ones((30, 30, 1), bool))
    assert len(neighbours) == 2
    assert smoothness.dof_from_neighbours(data, neighbours) == 1
    assert smoothness.dof_from_spectrum(data) > 0.85


def test_strong_sources_do_not_pass_for_smoothness():
    rng = np.random.default_rng(0)
    noise = np.repeat(rng.standard_normal((90, 1000)), 4, axis=1)
    signal = 0.3 * rng.standard_normal((90, 25)) @ rng.laplace(size=(25, 4000))
    assert smoothness.dof_from_spectrum(noise + signal) == pytest.approx(0.25, rel=0.3)


def test_a_narrow_table_of_independent_columns_keeps_them_all():
    assert smoothness.dof_from_spectrum(np.random.default_rng(0).normal(size=(220, 34))) > 0.9


def awkward(kind, noise, rng):
    """Scans on a 48 by 48 grid, whose noise is this."""
    rows = len(noise)
    noise = noise.reshape(rows, -1) / noise.std()
    if kind == "gain":
        return (17 + noise) * rng.lognormal(0, 0.25, (rows, 1))
    if kind == "unequal":
        return noise * np.resize([0.7, 1, 1.5], rows)[:, None] * rng.lognormal(0, 0.2, (rows, 1))
    if kind == "ruined":
        return noise * np.where(np.arange(rows) == 3, 1e5, 1)[:, None]
    sources = smooth_noise(rng, 8, (48, 48), 14).reshape(8, -1)
    strengths = np.geomspace(3, 0.2, 8) / sources.std()
    data = noise + (kind != "plain") * (rng.standard_normal((rows, 8)) * strengths) @ sources
    return np.where(rng.random(data.shape) < 0.1 * (kind == "holes"), np.nan, data)


@pytest.mark.parametrize("fwhm", [0.01, 3])
@pytest.mark.parametrize("kind", ["gain", "unequal", "ruined", "broad sources", "holes"])
def test_the_estimates_are_those_of_the_noise(kind, fwhm):
    rng = np.random.default_rng(0)
    data = awkward(kind, smooth_noise(rng, 40, (48, 48), fwhm), rng)
    neighbours = smoothness.grid_neighbours(np.ones((48, 48), bool))
    estimates = smoothness.dof_from_neighbours(data, neighbours), smoothness.dof_from_spectrum(data)
    np.testing.assert_allclose(
        np.log(estimates), np.log(exact_dof((48, 48), fwhm)), atol=np.log(1.5)
    )


def test_noise_with_fewer_degrees_of_freedom_than_scans_is_not_taken_for_signal():
    rng = np.random.default_rng(0)
    data = awkward("plain", smooth_noise(rng, 100, (48, 48), 8), rng)
    estimate = smoothness.dof_from_neighbours(
        data, smoothness.grid_neighbours(np.ones((48, 48), bool))
    )
    assert estimate == pytest.approx(exact_dof((48, 48), 8), rel=0.15)


def test_columns_are_standardised_alike_with_and_without_their_residuals():
    rng = np.random.default_rng(0)
    data = 5 * rng.standard_normal((60, 2)) @ rng.laplace(size=(2, 400))
    data += 100 + rng.standard_normal(data.shape) * rng.uniform(0.5, 2, (60, 1))
    data[:, 7] = 3.3
    noise = ScanNoise.of(data)
    assert noise.basis.shape[1] == 3
    expected = noise.columns(data, np.arange(400)).values
    np.testing.assert_allclose(noise.standardised(data)[0], expected, atol=1e-9)


@pytest.mark.parametrize(("n_rows", "copies"), [(100, 1), (100, 4), (420, 2)])
def test_a_very_wide_matrix_has_the_freedom_of_its_distinct_columns(n_rows, copies):
    """The scans' levels come from a sample of columns, whose error here exceeds the spread."""
    rng = np.random.default_rng(0)
    data = np.repeat(rng.standard_normal((n_rows, 120_000 // copies), np.float32), copies, axis=1)
    data *= rng.uniform(0.7, 1.5, (n_rows, 1))
    assert smoothness.dof_from_spectrum(data) == pytest.approx(1 / copies, rel=0.08)


def test_threads_change_no_bit_of_a_spectrums_degrees_of_freedom():
    data = np.repeat(np.random.default_rng(0).standard_normal((40, 2500)), 2, axis=1)
    data[::7, ::11] = np.nan
    assert smoothness.dof_from_spectrum(data, n_threads=3) == smoothness.dof_from_spectrum(data)
