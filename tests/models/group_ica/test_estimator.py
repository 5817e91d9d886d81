import pickle
import tracemalloc

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from fusion_app import GroupICA
from fusion_app.models.group_ica import UnequalRunsError
from fusion_app.simulate import group_ica as simulate
from fusion_app.stats.checks import InvalidDataError, InvalidOptionError
from fusion_app.stats.components import correlate_rows, match_components, recovery


@pytest.fixture(scope="module")
def study():
    return simulate.cohort((3, 3))


@pytest.fixture(scope="module")
def model(study):
    return GroupICA().fit(study.runs)


def rank_one_misfit(courses):
    values = np.linalg.svd(courses, compute_uv=False)
    return values[1] / values[0]


@pytest.mark.parametrize(
    ("simulation", "case", "structure"),
    [
        (simulate.single_group, 0, "tensor"),
        (simulate.single_group, 1, "full"),
        (simulate.single_group, 2, "full"),
        (simulate.single_group, 3, "full"),
        (simulate.two_groups, 1, "tensor"),
        (simulate.two_groups, 2, "group-tensor"),
    ],
)
def test_recovers_the_papers_simulations(simulation, case, structure):
    truth = simulation(case)
    model = GroupICA(3, structure).fit(truth.runs, truth.labels)
    assert model.converged_
    assert recovery(truth.maps, model.maps_).min() >= 0.99
    for true, found in zip(truth.time_courses, model.time_courses_, strict=True):
        assert recovery(true.T, found.T).min() >= 0.98


def test_maps_mean_what_they_say(study, model):
    assert model.n_components_ == 3
    _, order, correlation = match_components(study.maps, model.maps_)
    assert (correlation > 0.99).all()
    assert np.mean((model.probability_maps_[order] > 0.5) == study.active) > 0.99
    background = model.z_maps_[order][~study.active]
    assert (background.mean(), background.std()) == pytest.approx((0, 1), abs=0.1)
    errors = model.maps_[order] - study.maps / study.maps.std(axis=1, keepdims=True)
    ratio = errors[~study.active].var() / model.map_variances_[order][~study.active].mean()
    assert 0.8 < ratio < 1.3
    assert (np.diff(model.variance_explained_) <= 0).all()
    signal = np.vstack(study.time_courses @ study.maps).var()
    assert model.variance_explained_.sum() == pytest.approx(signal / (signal + 1), abs=0.03)


def test_courses_and_maps_rebuild_each_run(study, model):
    for run, courses, std in zip(study.runs, model.time_courses_, model.noise_std_, strict=True):
        residual = (run - run.mean(axis=0)) / model.voxel_scale_ - courses @ model.maps_
        assert (residual - residual.mean(axis=1)[:, None]).std() == pytest.approx(std, rel=0.05)


def test_group_tensor_gives_each_groups_courses_and_the_loadings():
    truth = simulate.two_groups(2)
    labels = np.array(["zen", "control"])[truth.labels]
    model = GroupICA(3, "group-tensor").fit(truth.runs, labels)
    assert list(model.group_time_courses_) == ["control", "zen"]
    for label, courses, loadings in zip(labels, model.time_courses_, model.loadings_, strict=True):
        np.testing.assert_allclose(model.group_time_courses_[label] * loadings, courses, atol=1e-8)
    order = match_components(truth.maps, model.maps_).estimate
    np.testing.assert_allclose(model.loadings_[:, order], simulate.TWO_GROUP_LOADINGS, atol=0.06)


def test_each_component_takes_its_own_structure():
    truth = simulate.cohort((3, 3), jitter=0.2)
    full = GroupICA(3).fit(truth.runs)
    model = GroupICA(3, ["group-tensor", "tensor"]).fit(truth.runs, truth.labels)
    assert model.structures_ == ["group-tensor", "tensor", "full"]
    assert np.diag(correlate_rows(full.maps_, model.maps_)).min() > 0.99
    grouped, shared, free = np.transpose(model.time_courses_, (2, 0, 1))
    assert max(map(rank_one_misfit, (grouped[:3], grouped[3:], shared))) < 1e-8
    assert min(map(rank_one_misfit, (grouped, free[:3]))) > 0.02


def test_tensor_course_survives_different_confounds_in_each_run():
    truth = simulate.cohort(jitter=0, autocorrelation=0.4)
    model = GroupICA(3, "tensor").fit(simulate.clean(truth.runs, 6))
    filtered = simulate.clean([truth.time_courses[0]], 0)[0]
    assert recovery(filtered.T, model.group_time_courses_["all"].T).min() > 0.995
    assert model.autocorrelation_ == pytest.approx(0.4, abs=0.04)


@pytest.mark.parametrize(("amplitude", "expected"), [(0, 0), (1, 3)])
def test_order_of_smooth_autocorrelated_cleaned_runs(amplitude, expected):
    truth = simulate.cohort(
        (3, 3), shape=(50, 50), fwhm=2, autocorrelation=0.4, amplitude=amplitude
    )
    model = GroupICA().fit(simulate.clean(truth.runs, 4))
    assert model.n_components_ == expected
    assert model.dof_per_voxel_ == pytest.approx((0.939 / 2) ** 2, rel=0.2)


def test_order_of_nearly_noiseless_runs():
    assert GroupICA().fit(simulate.cohort((3, 3), amplitude=100).runs).n_components_ == 3


def test_noise_gives_no_components():
    truth = simulate.cohort((2, 2), amplitude=0)
    model = GroupICA(structure="group-tensor").fit(truth.runs, truth.labels)
    assert (model.maps_.shape, model.loadings_.shape) == ((0, 900), (4, 0))
    assert model.time_courses_[0].shape == model.group_time_courses_[1].shape == (40, 0)
    assert model.test_groups(truth.runs, truth.labels).p_permutation.isna().all()
    assert list(model.test_tensor(truth.runs).index) == ["global"]
    assert model.to_arrays()["z_maps"].shape == (0, 900)


def test_units_do_not_matter(study, model):
    rescaled = [1e-6 * (run.astype(float) + 1000) for run in study.runs]
    other = clone(model).fit(rescaled)
    np.testing.assert_allclose(other.maps_, model.maps_, atol=1e-3)
    np.testing.assert_allclose(other.time_courses_, model.time_courses_, atol=1e-3)
    assert other.log_likelihood_ == pytest.approx(model.log_likelihood_, abs=0.1)
    gains = GroupICA().fit([run * 10.0**index for index, run in enumerate(study.runs)])
    np.testing.assert_allclose(gains.maps_, model.maps_, atol=1e-2)


def test_memory_maps_are_read_in_blocks(tmp_path):
    truth = simulate.cohort((6,), n_components=2, n_volumes=80, shape=(150, 150))
    np.save(tmp_path / "runs.npy", truth.runs)
    runs = np.load(tmp_path / "runs.npy", mmap_mode="r")
    GroupICA(2).fit([run[:10, :500] for run in runs])  # Imports allocate too.
    tracemalloc.start()
    model = GroupICA(2).fit(runs)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < runs.nbytes / 2
    assert recovery(truth.maps, model.maps_).min() > 0.99


def test_unequal_runs_need_the_full_structure(study):
    runs = [run[:n] for run, n in zip(study.runs, [40, 31, 40, 40, 35, 40], strict=True)]
    model = GroupICA(3).fit(runs)
    assert recovery(study.maps, model.maps_).min() > 0.98
    assert [len(courses) for courses in model.time_courses_] == [len(run) for run in runs]
    assert model.group_time_courses_ == {}
    for refuses in (GroupICA(3, "tensor").fit, GroupICA(3, ["tensor"]).fit, model.test_tensor):
        with pytest.raises(UnequalRunsError, match=r"runs\[1\] has 31") as caught:
            refuses(runs)
        assert pickle.loads(pickle.dumps(caught.value)).runs == [1, 4]


def test_voxels_constant_in_a_run_are_left_out(study):
    runs = [run.copy() for run in study.runs]
    runs[2][:, :5] = 0.1
    with pytest.warns(UserWarning, match="5 of 900 voxels"):
        model = GroupICA(3).fit(runs)
    assert not model.z_maps_[:, :5].any()
    assert recovery(study.maps[:, 5:], model.maps_[:, 5:]).min() > 0.99


def test_warns_of_low_pass_filtered_runs(study):
    spectra = np.fft.rfft(study.runs, axis=1) * np.geomspace(1, 1e-3, 21)[:, None]
    with pytest.warns(UserWarning, match="far from white"):
        GroupICA(3).fit(np.fft.irfft(spectra, axis=1))


def test_warns_without_convergence(study):
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        assert not GroupICA(3, max_iter=2, tol=1e-12).fit(study.runs).converged_


def test_state_is_stored_without_pickle(model, tmp_path):
    np.savez(tmp_path / "model.npz", **model.to_arrays())
    stored = dict(np.load(tmp_path / "model.npz", allow_pickle=False))
    np.testing.assert_array_equal(stored["time_courses"][40:80], model.time_courses_[1])


@pytest.mark.parametrize(
    "options",
    [
        {"n_components": 0},
        {"n_components": "many"},
        {"structure": "parafac"},
        {"structure": None},
        {"structure": ["tensor"] * 3, "n_components": 2},
        {"n_gaussians": 4},
        {"e_step": "exact", "n_components": 20},
        {"tol": -1},
    ],
)
def test_bad_options_are_refused_without_data(options):
    with pytest.raises(InvalidOptionError, match=next(iter(options))):
        GroupICA(**options).check_options()


def test_bad_data_are_refused(study):
    first, second = study.runs[:2]
    for runs, labels, message in [
        (first, None, "not a list of runs"),
        ([], None, "empty"),
        ([first, second[:, 1:]], None, "899 voxels"),
        ([first, second * np.nan], None, r"runs\[1\] holds nan"),
        ([first, second * 0], None, r"runs\[1\] does not change"),
        ([first, second], ["a"], "each of the 2 runs"),
        ([first, second], ["a", None], r"no value for the runs \[1\]"),
        (study.time_courses @ study.maps, None, "no noise"),
    ]:
        with pytest.raises(InvalidDataError, match=message):
            GroupICA().fit(runs, labels)
    with pytest.raises(InvalidDataError, match="needs labels"):
        GroupICA(3, "group-tensor").fit(study.runs)
    with pytest.raises(InvalidOptionError, match="at most 76"):
        GroupICA(100).fit([first, second])


@pytest.fixture(scope="module")
def haxby(real_data):
    folder = real_data("haxby_1slice")
    mask = np.asarray(nib.load(folder / "mask.nii.gz").dataobj) > 0
    paths = sorted(folder.glob("run*/bold_1slice.nii.gz"))
    onsets = pd.read_csv(folder / "run001" / "bold_events.tsv", sep="\t").onset.to_numpy()
    since = 2.5 * np.arange(121)[:, None] - onsets
    blocks = ((since >= 2.5) & (since < 25)).any(axis=1).astype(float)
    return [np.asarray(nib.load(path).dataobj)[mask].T for path in paths], blocks


def test_haxby_runs_as_subjects(haxby):
    runs, blocks = haxby
    model = GroupICA().fit(runs)
    assert model.converged_
    assert np.diff(model.log_likelihood_trace_).min() > 0
    assert np.abs(correlate_rows(blocks[None], model.group_time_courses_["all"].T)).max() > 0.7
    # The order of the blocks differs between runs, and odd and even runs are alike.
    assert model.test_tensor(runs).p_fwe.min() < 1e-6
    assert model.test_groups(runs, np.arange(12) % 2).p_permutation["global"] > 0.05


@pytest.mark.filterwarnings("ignore:GroupICA did not converge")
def test_warns_where_tensor_components_cancel(haxby):
    with pytest.warns(UserWarning, match="cancel each other"):
        model = GroupICA(8, "tensor", tol=1e-3).fit(haxby[0])
    assert model.variance_explained_.sum() < 0.45


def test_shared_variance_allows_for_what_cleaning_took_from_each_run():
    truth = simulate.cohort(n_components=2, jitter=(0, 1.0))
    model = GroupICA(2).fit(simulate.clean(truth.runs, 6))
    alike, unlike = model.shared_variance_[match_components(truth.maps, model.maps_).estimate]
    assert alike > 0.98
    assert 0.35 < unlike < 0.65  # Half of each run's course is its own.
