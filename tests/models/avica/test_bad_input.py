import pickle

import numpy as np
import pytest
from scipy.signal import butter, sosfiltfilt

from fusion_app import AVICA
from fusion_app.models.avica import DuplicateViewsError, UnequalLengthError, ViewError
from fusion_app.simulate.avica import simulate_views
from fusion_app.stats.checks import InvalidDataError, InvalidOptionError

NAMES = ["sub-a", "sub-b", "sub-c", "sub-d", "sub-e"]


def make_views(width=3):
    return simulate_views(4, 3, 200, -1.0, widths=[width] * 4, sensor_noise=0.3).views


COPIES = {
    "same": lambda view, rng: view,
    "rescaled": lambda view, rng: (view * rng.uniform(1, 9, view.shape[1]) + 40).astype(np.float32),
    "shuffled": lambda view, rng: rng.permutation(view, axis=1),
    "remixed": lambda view, rng: view @ rng.normal(size=(view.shape[1],) * 2),
}


@pytest.mark.parametrize("reduction", ["pca", "srm"])
@pytest.mark.parametrize(
    ("width", "kind"),
    [
        (width, kind)
        for width in (3, 40, 300)
        for kind in COPIES
        if (width, kind) != (300, "remixed")
    ],
)
def test_a_copied_view_is_named(width, kind, reduction):
    views = make_views(width)
    copy = COPIES[kind](views[1], np.random.default_rng(0))
    model = AVICA(3, reduction=reduction)
    with pytest.raises(DuplicateViewsError, match=r"views\[1\] and views\[4\]") as caught:
        model.fit([*views, copy])
    assert caught.value.describe(NAMES).startswith("sub-b and sub-e hold the same data")
    with pytest.raises(DuplicateViewsError) as caught:
        model.fit(views).add_view(copy)
    assert caught.value.views == (1, 4)
    assert len(model.noise_std_) == 4


def test_a_copied_channel_is_named():
    views = make_views()
    views[3][:, 0] = views[2][:, 1]
    with pytest.raises(DuplicateViewsError, match="exactly in common") as caught:
        AVICA().fit(views)
    assert caught.value.views == (2, 3)


def test_views_that_fill_one_band_are_not_copies():
    band = butter(5, [0.02, 0.15], "bandpass", output="sos")
    views = [sosfiltfilt(band, view, axis=0) for view in make_views(80)]
    assert AVICA(3).fit(views).converged_


def test_the_view_of_unusual_length_is_named():
    views = make_views()
    model = AVICA().fit(views)
    views[0] = views[0][:150]
    for method in AVICA().fit, model.transform:
        with pytest.raises(UnequalLengthError) as caught:
            method(views)
        error = pickle.loads(pickle.dumps(caught.value))
        assert error.views == (0,)
        assert "sub-a has 150 samples, where the usual length is 200" in error.describe(NAMES)
    with pytest.raises(UnequalLengthError, match=r"views\[4\] has 150"):
        model.add_view(views[0])


@pytest.mark.parametrize(
    ("view", "message"),
    [
        (np.full((200, 3), np.nan), "holds nan"),
        (np.full((200, 3), 0.1), "constant"),
        (np.ones(200), "shape"),
        (np.ones((200, 3), complex), "complex"),
        (np.full((200, 3), "a"), "not real numbers"),
    ],
)
def test_an_unusable_view_is_named(view, message):
    with pytest.raises(ViewError, match=message) as caught:
        AVICA().fit([*make_views(), view])
    assert caught.value.describe(NAMES).startswith("sub-e ")


def test_the_view_whose_rank_is_too_low_is_named():
    views = make_views()
    views[2][:, 0] = views[2][:, 1]
    with pytest.raises(ViewError) as caught:
        AVICA(3).fit(views)
    assert caught.value.describe(NAMES).startswith("sub-c has rank 2, too low for 3")


def test_views_must_be_a_list_of_several():
    views = make_views()
    for given, message in [
        (views[0], "list"),
        (views[:1], "at least 2"),
        ([view.T for view in views], "transposed"),
    ]:
        with pytest.raises(InvalidDataError, match=message):
            AVICA().fit(given)


def test_transform_needs_the_fitted_views():
    views = make_views()
    model = AVICA().fit(views)
    with pytest.raises(InvalidDataError, match="has 4 views"):
        model.transform(views[:3])
    with pytest.raises(ViewError, match="has 2 features, but was fitted with 3"):
        model.transform([*views[:3], views[3][:, :2]])


@pytest.mark.parametrize(
    "options",
    [
        {"n_components": 0},
        {"n_components": 2.5},
        {"n_components": "laplace"},
        {"solver": "newton"},
        {"noise": 1.0},
        {"reduction": None},
        {"weight_floor": 1.0},
        {"max_iter": 0},
        {"tol": -1},
        {"random_state": -1},
    ],
)
def test_bad_options_are_refused_without_data(options):
    with pytest.raises(InvalidOptionError, match=next(iter(options))):
        AVICA(**options).check_options()


@pytest.mark.parametrize(("width", "most"), [(3, 3), (300, 99)])
def test_too_many_components_give_the_maximum(width, most):
    with pytest.raises(InvalidOptionError, match=f"at most {most}"):
        AVICA(most + 1).fit(make_views(width))
