"""Scanners as confounds, missing cells, and the courses' intervals."""

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from fusion_app.models.linked_ica import LinkedICA, split_half_reproducibility, stability
from fusion_app.simulate.linked_ica import (
    paper_simulation,
    scanner_simulation,
    study_simulation,
    with_holes,
)
from fusion_app.stats.checks import InvalidDataError
from fusion_app.stats.components import match_components
from tests.models.linked_ica.helpers import ONE_THREAD, each, errors, fit, recovered

OPTIONS = {"n_components": 12, "noise": "subject"}


@pytest.fixture(scope="module")
def scanners():
    """The last scanner has no scan of the second modality, and nor have some others."""
    truth, scanner = scanner_simulation(n_voxels=2000)
    truth.groups[1][0][(scanner == 2) | (np.arange(90) < 6)] = np.nan
    sites = np.eye(3)[scanner]
    return truth, sites, fit(truth.groups, confounds=sites, **OPTIONS)


def within(sites, values):
    return values - sites @ np.linalg.lstsq(sites, values)[0]


@pytest.mark.parametrize("options", [{}, {"n_consensus": 3}], ids=str)
def test_unequal_scanners_leave_the_true_sources_and_no_trace(options):
    truth, scanner = scanner_simulation(1)
    sites = np.eye(3)[scanner]
    model = fit(truth.groups, confounds=sites, **OPTIONS, **options)
    assert model.n_components_ <= 5
    assert recovered(truth.courses, model).min() > 0.95
    assert recovered(within(sites, truth.courses), model).min() > 0.995
    np.testing.assert_allclose(sites.T @ model.subject_courses_ / 30, 0, atol=0.01)
    levels = sites.T @ model.noise_std_ / 30
    np.testing.assert_allclose(levels[2] / levels[0], 2, rtol=0.1)


def test_neither_the_confounds_effect_nor_their_coding_matters(scanners):
    truth, sites, model = scanners
    rng = np.random.default_rng(0)
    groups = each(lambda data: data + 30 * sites @ rng.normal(size=(3, 2000)), truth.groups)
    other = fit(groups, confounds=1e4 + sites @ [[1, 0], [0, 1e-3], [5, 0]], **OPTIONS)
    np.testing.assert_allclose(other.subject_courses_, model.subject_courses_, atol=5e-3)
    assert other.max_components_ == 12


def test_a_stored_model_with_confounds_scores_people_and_halves(scanners):
    truth, sites, model = scanners
    restored = LinkedICA.from_arrays(model.to_arrays(), model.get_params())
    some = each(lambda data: data[4:11], truth.groups)
    scored = restored.transform(some, confounds=sites[4:11])
    np.testing.assert_allclose(scored, model.subject_courses_[4:11], atol=0.01)
    halves = split_half_reproducibility(model, truth.groups, confounds=sites, resources=ONE_THREAD)
    assert halves.min() > 0.6


def test_blas_threads_change_no_bit_of_the_halves_agreement():
    groups = study_simulation(n_subjects=60, shapes=[(1, 3001)], n_sources=14).groups
    model, found = fit(groups, n_components=20), []
    for n_threads in (1, 2):
        with threadpool_limits(n_threads):
            # BLAS shares out a product only from about a real cohort's number of components.
            found.append(stability._correlations([model._solution] * 15))
    np.testing.assert_array_equal(*found)


def test_confounds_that_cannot_serve_are_refused(scanners):
    truth, sites, model = scanners
    with pytest.raises(InvalidDataError, match="fitted with 3"):
        model.transform(truth.groups)
    with pytest.raises(InvalidDataError, match="not the confounds"):
        split_half_reproducibility(model, truth.groups)
    with pytest.raises(
        InvalidDataError, match=r"groups\[1\]\[0\] with the confounds of rows \[0\]"
    ):
        model.transform(each(lambda data: data[6:7], truth.groups), confounds=sites[2:3])
    for bad, message in (
        (sites[1:], "89 rows"),
        (sites * np.nan, "nan in row 0"),
        (np.eye(90), "too few"),
    ):
        with pytest.raises(InvalidDataError, match=message):
            fit(truth.groups, confounds=bad)


def test_a_site_of_one_a_site_unknown_and_a_scan_of_constants_are_refused(scanners):
    truth, sites, _ = scanners
    with pytest.raises(
        InvalidDataError, match=r"erase the scans of groups\[0\]\[0\] in rows \[7\]"
    ):
        fit(truth.groups, confounds=np.arange(90) == 7)
    model = fit(
        each(lambda data: data[sites[:, 0] == 0], truth.groups),
        confounds=sites[sites[:, 0] == 0],
        max_iter=4,
    )
    with pytest.raises(InvalidDataError, match="effect on it is unknown"):
        model.transform(each(lambda data: data[:1], truth.groups), confounds=sites[:1])
    data = truth.groups[0][0].copy()
    data[:, 0], data[5, 1:] = 1, np.nan
    with pytest.raises(InvalidDataError, match="In row 5"):
        fit([[data]])


def with_a_small_site(n_scans, missing):
    """The last scanner has few scans of the second modality, which all lack the same cells."""
    truth, scanner = scanner_simulation(n_voxels=600)
    rows = np.flatnonzero(scanner == 2)
    truth.groups[1][0][rows[n_scans:]] = np.nan
    truth.groups[1][0][rows, : int(600 * missing)] = np.nan
    return truth, np.eye(3)[scanner]


def test_a_half_may_leave_a_site_with_one_scan_that_has_holes():
    def agreement(missing):
        truth, sites = with_a_small_site(3, missing)
        model = fit(truth.groups, confounds=sites, tol=0, max_iter=100, **OPTIONS)
        return split_half_reproducibility(
            model, truth.groups, confounds=sites, resources=ONE_THREAD
        )

    np.testing.assert_allclose(agreement(0.3), agreement(0), atol=0.05)


@pytest.mark.parametrize(("n_scans", "missing"), [(2, 0), (2, 0.7), (3, 0.45), (4, 0.8)])
def test_a_site_too_small_to_tell_its_scans_noise_gives_a_warning_and_settles(n_scans, missing):
    truth, sites = with_a_small_site(n_scans, missing)
    with pytest.warns(UserWarning, match=r"groups\[1\]\[0\] in rows \[2, 5"):
        model = fit(truth.groups, confounds=sites, tol=0, max_iter=100, **OPTIONS)
    assert np.ptp(model.free_energy_[-10:]) < 1
    assert recovered(truth.courses, model).min() > 0.9


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("n_scans", "noise"), [(3, "subject"), (2, "modality")])
def test_no_warning_where_the_noise_can_be_told(n_scans, noise):
    truth, sites = with_a_small_site(n_scans, 0.15)
    model = fit(truth.groups, confounds=sites, n_components=12, noise=noise)
    assert 0.5 < model.noise_std_[2, 1] / model.noise_std_[2, 0] < 2


def test_a_scan_is_predicted_at_the_right_level_for_a_site_that_has_none(scanners):
    truth, _, model = scanners
    predicted = model.predict_maps(np.zeros((1, model.n_components_)))[1]
    assert np.mean(predicted - np.nanmean(truth.groups[1][0], axis=0)) == pytest.approx(0, abs=0.05)


def test_a_column_that_is_a_confound_is_constant(scanners):
    truth, sites, model = scanners
    groups = [[np.hstack([truth.groups[0][0], sites.astype("f4")])], truth.groups[1]]
    other = fit(groups, confounds=sites, **OPTIONS)
    assert not other.z_maps_[0][:, -3:].any()
    groups[0][0][:, -1] += 0.5
    np.testing.assert_allclose(
        other.transform(groups, confounds=sites), model.subject_courses_, atol=0.02
    )


def test_holes_and_confounds_together(scanners):
    truth, sites, model = scanners
    groups = each(lambda data: data + 20 * sites[:, :1], with_holes(truth.groups, 0.1))
    holed = fit(groups, confounds=sites, **OPTIONS)
    assert holed.n_components_ == model.n_components_
    assert recovered(model.subject_courses_, holed).min() > 0.998
    assert np.nanmedian(holed.noise_std_ / model.noise_std_) == pytest.approx(1, abs=0.03)


@pytest.fixture(scope="module")
def study():
    truth = study_simulation(n_subjects=80, shapes=[(2, 1500), (1, 1000)], n_sources=4)
    return truth, fit(truth.groups, **OPTIONS)


def in_order_of(model, other):
    pairs = match_components(model.subject_courses_.T, other.subject_courses_.T)
    courses = other.subject_courses_[:, pairs.estimate] * np.sign(pairs.correlation)
    return courses, other.subject_courses_std_[:, pairs.estimate]


def test_scattered_holes_widen_the_intervals_and_leave_the_noise_as_it_is(study):
    truth, whole = study
    groups = with_holes(truth.groups, 0.1)
    groups[1][0][:, 0], groups[1][0][2:, 1] = np.nan, np.nan
    model = fit(groups, **OPTIONS)
    assert np.diff(model.free_energy_)[np.diff(model.n_components_trace_) == 0].min() > -0.5
    assert 1.03 < np.mean(in_order_of(whole, model)[1] / whole.subject_courses_std_) < 1.12
    assert (
        0.8 < errors(truth.courses, model.subject_courses_, model.subject_courses_std_).std() < 1.2
    )
    assert np.median(model.residual_std_ / whole.residual_std_) == pytest.approx(1, abs=0.02)
    assert not model.z_maps_[2][:, :2].any()
    assert model.variance_explained_.sum() == pytest.approx(
        whole.variance_explained_.sum(), rel=0.04
    )
    np.testing.assert_allclose(model.transform(groups), model.subject_courses_, atol=1e-4)


def test_a_large_hole_does_not_shrink_that_persons_courses(study):
    truth, whole = study
    groups, people = each(np.copy, truth.groups), np.arange(0, 80, 8)
    for data in (data for group in groups for data in group):
        data[people, : int(0.4 * data.shape[1])] = np.nan
    courses, std = (each[people] for each in in_order_of(whole, fit(groups, **OPTIONS)))
    complete = whole.subject_courses_[people]
    assert np.vdot(courses, complete) / np.vdot(complete, complete) == pytest.approx(1, abs=0.05)
    assert np.mean(std / whole.subject_courses_std_[people]) == pytest.approx(0.6**-0.5, rel=0.1)


def test_a_hole_over_a_whole_source_leaves_its_course_unknown():
    rng = np.random.default_rng(0)
    courses, maps = rng.standard_normal((60, 2)), np.zeros((2, 1000))
    maps[0, :100], maps[1, 500:600] = rng.gamma(3, 0.6, (2, 100))
    data = courses @ maps + rng.standard_normal((60, 1000))
    data[0, :400] = np.nan
    model = fit([[data]], **OPTIONS)
    hidden, seen = match_components(courses.T, model.subject_courses_.T).estimate
    assert model.subject_courses_std_[0, hidden] > 5 * model.subject_courses_std_[1:].max()
    assert model.subject_courses_std_[0, seen] < 0.1


def test_z_is_standard_normal_where_most_people_have_a_hole(study):
    truth, _ = study
    data = truth.groups[0][0].copy()
    data[:48, :700] = np.nan
    model = fit([[data], truth.groups[1]], **OPTIONS)
    pairs = match_components(truth.courses.T, model.subject_courses_.T)
    z_maps, inactive = model.z_maps_[0][pairs.estimate, :700], truth.maps[0][:, :700] == 0
    assert z_maps[inactive].std() == pytest.approx(1, abs=0.1)


def test_the_intervals_cover_95_per_cent_of_fitted_and_of_new_people():
    fitted, new = [], []
    for seed in range(4):
        truth = paper_simulation(seed, n_subjects=200)
        model = fit(each(lambda data: data[:100], truth.groups), **OPTIONS)
        fitted.append(
            errors(truth.courses[:100], model.subject_courses_, model.subject_courses_std_)
        )
        scores = model.score_participants(each(lambda data: data[100:], truth.groups))
        pairs = match_components(truth.courses[:100].T, model.subject_courses_.T)
        true = (truth.courses[100:] - truth.courses[:100].mean(axis=0)) / truth.courses[:100].std(0)
        found = scores.courses[:, pairs.estimate] * np.sign(pairs.correlation)
        new.append((found - true) / scores.std[:, pairs.estimate])
        slopes = np.sum(found * true, axis=0) / np.sum(true**2, axis=0)
        assert np.mean(1 - slopes) == pytest.approx(model.shrinkage_.mean(), abs=0.08)
    assert 0.93 < np.mean(np.abs(np.hstack(fitted)) < 1.96) < 0.97
    assert 0.92 < np.mean(np.abs(np.hstack(new)) < 1.96) < 0.97


@pytest.mark.parametrize("n_holed", [1, 48])
def test_large_holes_in_a_strong_signal_make_no_component(n_holed):
    truth = study_simulation(3, n_subjects=80, shapes=[(1, 1500), (1, 1000)], n_sources=4)
    for (data,), maps in zip(truth.groups, truth.maps, strict=True):
        data += 4 * truth.courses @ maps
        data[:n_holed, : int(0.45 * data.shape[1])] = np.nan
    assert fit(truth.groups, **OPTIONS).n_components_ == 4
