import numpy as np
import pytest
from scipy import signal
from scipy.linalg import toeplitz

from fusion_app.simulate.noise import Flaws, band_pass, flawed_run
from fusion_app.stats.checks import InvalidDataError
from fusion_app.stats.run_noise import RunNoise, survey_noise
from fusion_app.stats.time_axis import TimeAxis, checked_axes, complement

MASK = np.ones((20, 20, 15), dtype=bool)
FILTERS = {
    "constant padding": band_pass,
    "odd padding": lambda x: signal.sosfiltfilt(
        signal.butter(4, [0.04, 0.4], "band", output="sos"), x, 0
    ),
    "brick wall": lambda x: np.fft.irfft(np.fft.rfft(x, axis=0)[:30], len(x), axis=0),
}


def modelled(data, axis):
    data = data - axis.removed @ (axis.removed.T @ data)
    covariance, n = data @ data.T / data.shape[1], data.shape[1]
    return survey_noise(covariance, axis, n).roughly_fitted(covariance).refit_beside_sources(
        covariance, n
    ), covariance


def assert_white(noise, covariance):
    eigenvalues = noise.principal_axes(covariance)[0]
    # Sampling alone spreads them from 0.75 to 1.28.
    assert 0.6 < eigenvalues[-1] / eigenvalues.mean() < eigenvalues[0] / eigenvalues.mean() < 1.45


def test_censored_volumes_do_not_bias_the_autoregression():
    flaws = Flaws(fwhm=0, autocorrelation=0.6, censored=0.4)
    data, axis = flawed_run(MASK, 120, flaws, np.random.default_rng(0))
    noise, covariance = modelled(data.astype(float), axis)
    assert (noise.spectrum, len(noise.spikes), noise.rank) == (None, 0, len(data) - 1)
    assert noise.autocorrelation == pytest.approx(0.6, abs=0.005)  # Joined up, the rows give 0.587.
    assert_white(noise, covariance)


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("n_confounds", [0, 10])
def test_a_filtered_and_censored_run_is_white_within_its_band(name, n_confounds):
    rng = np.random.default_rng(0)
    axis = TimeAxis.of(160, censored=[20, 21, 22, 70, 100, 101])
    data, confounds = (FILTERS[name](rng.normal(size=(160, n)))[axis.ticks] for n in (6000, 10))
    # A pipeline's own confounds, of which the model is not told.
    basis = np.linalg.qr(confounds)[0][:, :n_confounds]
    noise, covariance = modelled(data - basis @ (basis.T @ data), axis)
    assert noise.spectrum is not None
    assert 38 - n_confounds < noise.rank < 66 - n_confounds
    assert_white(noise, covariance)
    whiten = noise.serial_filter()[0]
    np.testing.assert_allclose(noise.covariance(whiten.T), np.eye(noise.rank), atol=1e-8)


def test_slow_noise_and_strong_slow_sources_are_no_filter():
    rng = np.random.default_rng(0)
    slow, axis = flawed_run(MASK, 120, Flaws(fwhm=0, autocorrelation=0.9), rng)
    sources = band_pass(rng.normal(size=(120, 3))) @ rng.normal(size=(3, 6000))
    for data in (slow.astype(float), 100 * sources + rng.normal(size=(120, 6000))):
        assert modelled(data, axis)[0].spectrum is None


def test_spikes_are_set_aside_and_a_sparse_source_is_not():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(100, 6000))
    data[[7, 50, 51]] *= 2
    data[[20, 40, 60, 80]] += 3 * rng.normal(size=6000)
    assert modelled(data, TimeAxis.of(100))[0].spikes.tolist() == [7, 50, 51]


def test_whitening_and_filling_agree_with_the_explicit_covariance():
    axis = TimeAxis.of(12, censored=[0, 5, 6])
    noise = RunNoise(axis, complement(axis.removed), np.array([0.5]))
    whole = toeplitz(0.5 ** np.arange(12))
    seen, whiten = whole[np.ix_(axis.ticks, axis.ticks)], noise.serial_filter()[0]
    np.testing.assert_allclose(whiten @ seen @ whiten.T, np.eye(9), atol=1e-12)
    np.testing.assert_allclose(
        noise.filling(), whole[:, axis.ticks] @ np.linalg.inv(seen), atol=1e-12
    )


def test_pauses_between_volumes_are_gaps():
    axis = TimeAxis.of(6, censored=[1], times=[0, 2, 4, 10, 12, 14])
    assert (axis.ticks.tolist(), axis.gaps.tolist()) == ([0, 2, 5, 6, 7], [1, 3, 4])


@pytest.mark.parametrize(
    "wrong", [{"censored": [6]}, {"censored": [0.5]}, {"times": [0, 1]}, {"removed": np.ones(6)}]
)
def test_bad_axes_are_refused(wrong):
    with pytest.raises(InvalidDataError, match=next(iter(wrong))):
        TimeAxis.of(6, **wrong)
    with pytest.raises(InvalidDataError, match="does not fit its 5 rows"):
        checked_axes([TimeAxis.of(6)], [5])


@pytest.mark.parametrize("autocorrelation", [0.0, 0.15, 0.45, 0.8])
def test_the_rough_colour_is_the_true_one_and_its_whitening_whitens(autocorrelation):
    covariance, axis = toeplitz(autocorrelation ** np.arange(60)), TimeAxis.of(60)
    noise = RunNoise(axis, complement(axis.removed)).roughly_fitted(covariance)
    assert noise.reflections.tolist() == [autocorrelation]
    readers, courses = noise.whitening()
    for product in (readers.T @ covariance @ readers, readers.T @ courses):
        np.testing.assert_allclose(product, np.eye(noise.rank), atol=1e-10)
