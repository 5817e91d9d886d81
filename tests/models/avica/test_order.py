import numpy as np
import pytest
from scipy.fft import dct, idct
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

from fusion_app import AVICA
from fusion_app.models.avica import cross_validated_r2
from fusion_app.simulate.avica import simulate_views


def autocorrelated(rng, shape):
    return lfilter([1], [1, -0.5], rng.normal(size=shape), axis=0)


def high_passed(rng):
    waves = dct(autocorrelated(rng, (100, 1500)), axis=0)
    waves[:6] = 0
    return idct(waves, axis=0)


def smooth_maps(rng):
    inside = np.sum((np.indices((14, 14, 14)) - 6.5) ** 2, axis=0) < 49
    return gaussian_filter(rng.normal(size=(14, 14, 14, 32)), (1, 1, 1, 0))[inside]


NOISE = {
    "temporal": lambda rng: rng.normal(size=(80, 300)),
    "autocorrelated": lambda rng: autocorrelated(rng, (100, 500)),
    "high-passed": high_passed,
    "regions": lambda rng: autocorrelated(rng, (200, 40)),
    "spatial": lambda rng: rng.normal(size=(500, 40)),
    "smooth": smooth_maps,
}


@pytest.mark.parametrize("kind", NOISE)
def test_independent_views_share_nothing(kind):
    rng = np.random.default_rng(0)
    counts = [AVICA().fit([NOISE[kind](rng) for _ in range(5)]).n_components_ for _ in range(6)]
    assert np.count_nonzero(counts) <= 1


def test_no_components_is_a_whole_result():
    views = list(np.random.default_rng(0).normal(size=(4, 60, 200)))
    model = AVICA(reduction="srm").fit(views[:3]).add_view(views[3])
    assert (model.n_components_, model.converged_) == (0, True)
    assert model.sources_.shape == model.transform(views).shape == (60, 0)
    assert model.noise_std_.shape == (4, 0)
    assert model.mixing_[3].shape == model.unmixing_[3].T.shape == (200, 0)
    assert model.to_arrays()["variance_explained"].shape == (0,)
    assert np.all(cross_validated_r2(model, views) <= 0)


@pytest.mark.parametrize(("n_samples", "width"), [(200, 400), (1000, 60)])
@pytest.mark.parametrize("level", [-3, -1])
def test_shared_sources_are_counted_and_a_views_own_are_not(n_samples, width, level):
    truth = simulate_views(6, 4, n_samples, level, widths=[width] * 6, sensor_noise=1.0)
    rng = np.random.default_rng(1)
    own = [0.5 * rng.normal(size=(n_samples, 3)) @ rng.normal(size=(3, width)) for _ in range(6)]
    assert AVICA().fit(np.add(truth.views, own)).n_components_ == 4


def test_narrow_noise_keeps_its_dimensions_with_a_warning():
    views = np.random.default_rng(0).normal(size=(4, 300, 2))
    with pytest.warns(UserWarning, match="no more than chance"):
        assert AVICA().fit(views).n_components_ == 2
    assert AVICA("shared").fit(views).n_components_ == 0
