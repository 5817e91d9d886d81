import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from fusion_app import AVICA
from fusion_app.models.avica import cross_validated_r2
from fusion_app.simulate.avica import simulate_views
from fusion_app.stats.components import match_components

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def paper():
    return simulate_views(mean_log_noise=-0.5)


@pytest.fixture(scope="module")
def fitted(paper):
    return AVICA().fit(paper.views)


def noise_ratio(truth, model):
    order = match_components(truth.sources.T, model.sources_.T).estimate
    return model.noise_std_[:, order] / truth.noise_std


@pytest.mark.parametrize("noise", ["adaptive", "fixed"])
@pytest.mark.parametrize("weight_floor", [0.01, 0.5])
@pytest.mark.parametrize("seed", range(2))
def test_solvers_descend_to_the_same_optimum(noise, weight_floor, seed):
    views = simulate_views(5, 3, 600, random_state=seed).views
    newton, em = (
        AVICA(3, solver, noise, weight_floor=weight_floor, tol=1e-5).fit(views)
        for solver in ("quasi-newton", "em")
    )
    for model in newton, em:
        assert model.converged_
        assert np.all(np.diff(model.loss_) < 0)
        assert model.weights_.min() >= weight_floor / 5 * (1 - 1e-9)
    assert em.loss_[-1] == pytest.approx(newton.loss_[-1], abs=1e-6)
    np.testing.assert_allclose(em.sources_, newton.sources_, atol=0.01)
    np.testing.assert_allclose(em.noise_std_, newton.noise_std_, rtol=0.01)


@pytest.mark.parametrize("level", [-1, 0])
def test_adaptive_noise_nears_the_truth_and_beats_fixed_noise(level):
    errors, ratios = [], []
    for seed in range(9):
        truth = simulate_views(mean_log_noise=level, random_state=seed)
        adaptive, fixed = (AVICA(5, noise=n).fit(truth.views) for n in ("adaptive", "fixed"))
        estimates = adaptive.sources_, fixed.sources_, truth.best_average()
        errors.append([truth.source_error(estimate) for estimate in estimates])
        ratios.append(noise_ratio(truth, adaptive))
    adaptive, fixed, best = np.median(errors, axis=0)
    assert adaptive < 0.85 * fixed
    assert adaptive < 1.1 * best
    assert np.median(np.abs(np.log(ratios))) < 0.08


def test_source_variance_is_the_squared_error():
    truth = simulate_views(6, 2, 20_000, 0.0)
    model = AVICA(2).fit(truth.views)
    matching = match_components(truth.sources.T, model.sources_.T)
    estimate = model.sources_[:, matching.estimate] * np.sign(matching.correlation)
    np.testing.assert_allclose(
        np.mean((estimate - truth.sources) ** 2, axis=0),
        model.source_variance_.mean(axis=0)[matching.estimate],
        rtol=0.15,
    )


def test_variance_explained_is_that_of_the_true_sources():
    truth = simulate_views(6, 3, 5000, -0.5, widths=[12] * 6, sensor_noise=0.3)
    model = AVICA(3).fit(truth.views)
    pairs = zip(truth.mixing, truth.views, strict=True)
    expected = np.mean([mix**2 / view.var(axis=0)[:, None] for mix, view in pairs], axis=(0, 1))
    np.testing.assert_allclose(model.variance_explained_, np.sort(expected)[::-1], rtol=0.1)


def test_units_and_offsets_do_not_matter(paper, fitted):
    units = np.array([1e-13, 1e-13, 1e-5, 1.0, 1e6])
    model = AVICA().fit([(view + 50) * units for view in paper.views])
    np.testing.assert_allclose(model.sources_, fitted.sources_, atol=5e-3)
    np.testing.assert_allclose(model.mixing_[2] / units[:, None], fitted.mixing_[2], atol=5e-3)


def test_transform_repeats_the_fit_and_allows_missing_views(paper, fitted):
    np.testing.assert_allclose(fitted.transform(paper.views), fitted.sources_, atol=1e-8)
    np.testing.assert_allclose(
        fitted.transform([view[:1] for view in paper.views]), fitted.sources_[:1], atol=1e-8
    )
    np.testing.assert_allclose(fitted.unmixing_[3] @ fitted.mixing_[3], np.eye(5), atol=1e-8)
    some = fitted.transform([None] * 5 + paper.views[5:])
    assert paper.source_error(fitted.sources_) < paper.source_error(some) < 0.15


@pytest.mark.parametrize("reduction", ["pca", "srm"])
@pytest.mark.parametrize("widths", [[8, 20, 35, 12, 60], [350, 400, 500, 90, 320]])
def test_views_of_different_widths(reduction, widths):
    truth = simulate_views(5, 3, 300, -1.0, widths=widths, sensor_noise=0.3)
    model = AVICA(reduction=reduction).fit(truth.views)
    assert model.n_components_ == 3
    assert truth.source_error(model.sources_) < 0.05
    np.testing.assert_allclose(model.transform(truth.views), model.sources_, atol=1e-8)
    matching = match_components(truth.sources.T, model.sources_.T)
    for estimate, mixing in zip(model.mixing_, truth.mixing, strict=True):
        matched = estimate[:, matching.estimate] * np.sign(matching.correlation)
        assert np.linalg.norm(matched - mixing) < 0.35 * np.linalg.norm(mixing)


def test_shared_response_model_looks_past_a_views_own_signal():
    truth = simulate_views(8, 2, 400, -2.0, widths=[40] * 8, sensor_noise=0.3)
    rng = np.random.default_rng(0)
    views = [v + 1.3 * rng.normal(size=(400, 2)) @ rng.normal(size=(2, 40)) for v in truth.views]
    pca, srm = (AVICA(2, reduction=name).fit(views).sources_ for name in ("pca", "srm"))
    assert truth.source_error(srm) < 0.1 < truth.source_error(pca)


@pytest.mark.parametrize("seed", range(3))
def test_shared_response_model_does_not_hide_a_wide_view_of_noise(seed):
    truth = simulate_views(6, 2, 100, -2.0, widths=[600] * 6, sensor_noise=2, random_state=seed)
    views = [*truth.views, np.random.default_rng(9).normal(size=(100, 600))]
    noise = np.median(AVICA(2, reduction="srm").fit(views).noise_std_, axis=1)
    assert noise[-1] > 4 * np.median(noise)


def test_choosing_the_best_features_does_not_flatter_noise():
    truth = simulate_views(5, 2, 500, -2.0, widths=[20] * 5, sensor_noise=0.5)
    rng = np.random.default_rng(9)
    views = [np.hstack([view, rng.normal(size=(500, 180))]) for view in truth.views]
    views.append(rng.normal(size=(500, 200)))
    best, whole = (cross_validated_r2(AVICA(2), views, best_fraction=f) for f in (0.05, 1.0))
    assert np.all(best[:-1] > 8 * np.abs(whole[:-1]))  # A tenth of the features have signal.
    assert best[-1] < 0.01


@pytest.mark.parametrize("options", [{}, {"noise": "fixed"}, {"reduction": "srm"}])
def test_an_added_view_gets_what_a_joint_fit_gives_it(options):
    truth = simulate_views(8, 3, 1000, -0.5, widths=[9] * 7 + [14], sensor_noise=0.1)
    joint = AVICA(3, **options).fit(truth.views)
    model = AVICA(3, **options).fit(truth.views[:-1])
    before = model.unmixing_[0].copy()
    model.add_view(truth.views[-1])
    matching = match_components(joint.sources_.T, model.sources_.T)
    assert np.abs(matching.correlation).min() > 0.995
    np.testing.assert_allclose(model.noise_std_[-1, matching.estimate], joint.noise_std_[-1], 0.1)
    np.testing.assert_array_equal(model.unmixing_[0], before)
    np.testing.assert_allclose(model.transform(truth.views), model.sources_, atol=1e-8)


def test_an_added_view_of_noise_gets_no_weight(paper):
    model = AVICA(5).fit(paper.views).add_view(np.random.default_rng(0).normal(size=(1000, 5)))
    assert model.weights_[-1].max() < 0.005


def test_left_out_r2_nears_what_the_true_model_allows():
    truth = simulate_views(6, 3, 4000, -1.0, widths=[10] * 6, sensor_noise=0.2)
    views = [*truth.views, np.random.default_rng(9).normal(size=(4000, 10))]
    scores = cross_validated_r2(AVICA(3), views)
    precision = truth.noise_std**-2
    others = precision.sum(axis=0) - precision
    expected = [
        np.mean(mix**2 @ (known / (1 + known)) / view.var(axis=0))
        for mix, known, view in zip(truth.mixing, others, truth.views, strict=True)
    ]
    np.testing.assert_allclose(scores, [*expected, 0], atol=0.05)


def test_the_floor_suits_more_than_a_thousand_views():
    truth = simulate_views(1100, 1, 60, 1.0)
    model = AVICA(1).fit(truth.views)
    assert truth.source_error(model.sources_) < 0.05
    assert model.weights_.min() >= 0.01 / 1100 * (1 - 1e-9)


def test_rank_deficient_read_only_float32_memmaps(tmp_path):
    truth = simulate_views(4, 3, 400, -1.0, widths=[50] * 4)
    views = []
    for number, view in enumerate(truth.views):
        view = (view + 1000).astype(np.float32)
        view[:, 7] = 0.1
        np.save(tmp_path / f"{number}.npy", view)
        views.append(np.load(tmp_path / f"{number}.npy", mmap_mode="r"))
    model = AVICA().fit(views)
    assert model.n_components_ == 3
    assert truth.source_error(model.sources_) < 0.08
    assert not model.unmixing_[0][:, 7].any()
    assert np.isnan(model.left_out_r2(views)[0][7])
    with pytest.raises(ValueError, match="at most 3"):
        AVICA(4).fit(views)


def test_integers_in_one_array(paper):
    model = AVICA().fit(np.round(300 * np.array(paper.views)).astype(np.int32))
    assert paper.source_error(model.sources_) < 0.05


def test_follows_scikit_learn(paper, fitted, tmp_path):
    np.testing.assert_array_equal(clone(fitted).fit(paper.views).sources_, fitted.sources_)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fitted)).weights_, fitted.weights_)
    np.savez(tmp_path / "model.npz", **fitted.to_arrays())
    with np.load(tmp_path / "model.npz") as stored:
        parts = np.split(stored["mixing"], np.cumsum(stored["widths"]))
        np.testing.assert_array_equal(parts[4], fitted.mixing_[4])
    with pytest.raises(NotFittedError):
        AVICA().transform(paper.views)


def test_too_few_iterations_are_warned_of(paper):
    with pytest.warns(ConvergenceWarning, match="above tol=0.0001. Raise max_iter"):
        model = AVICA(5, max_iter=1).fit(paper.views)
    assert (model.converged_, model.n_iter_) == (False, 1)
