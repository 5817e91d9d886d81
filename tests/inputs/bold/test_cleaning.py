import nibabel as nib
import numpy as np
import pytest
from nilearn import image, signal

from fusion_app.errors import BadDataError, UsageError
from fusion_app.inputs.bold import cleaning, load_run
from fusion_app.tsv import write_tsv
from tests.bold import AFFINE, MNI, noise, only_run, preprocessed, save_run, save_text, selected


def with_confounds(root, **columns):
    path = save_run(preprocessed(root))
    write_tsv(path.with_name("sub-01_task-a_desc-confounds_timeseries.tsv"), columns)


def test_cleaning_agrees_with_nilearn_and_counts_what_it_removes(tmp_path):
    motion = np.random.default_rng(1).normal(size=(40, 2)).round(4)
    unsteady = {f"non_steady_state_outlier0{k}": np.eye(40)[row] for k, row in enumerate((0, 1, 9))}
    with_confounds(tmp_path, a1=motion[:, 0], a2=motion[:, 1], a3=motion.sum(1), **unsteady)
    bold = only_run(tmp_path, confounds=["a?", "non_steady_state_outlier00"], high_pass=0.03)
    kept = noise().reshape(-1, 40).T[2:].astype(float)
    expected = signal.clean(
        kept - kept.mean(axis=0),
        detrend=False,
        standardize=None,
        confounds=motion[2:],
        filter="cosine",
        high_pass=0.03,
        t_r=2.0,
    )
    clean = load_run(bold)
    np.testing.assert_allclose(clean.data, expected, atol=1e-4)
    assert (bold.n_dropped, bold.n_removed) == (2, 1 + 4 + 2)
    assert np.linalg.matrix_rank(clean.data, tol=1e-3) == 38 - bold.n_removed
    np.testing.assert_allclose(clean.mean, kept.mean(axis=0), rtol=1e-6)
    np.testing.assert_array_equal(load_run(bold, regress=False).data, kept)
    assert only_run(tmp_path, dummy_scans=0).n_volumes == 40


def test_only_a_confounds_first_row_may_be_missing(tmp_path):
    values = np.arange(40.0) ** 2
    with_confounds(tmp_path, first=[None, *values[1:]], later=[*values[:-1], None])
    assert only_run(tmp_path, confounds=["first"]).confounds["first"][:3].tolist() == [1, 1, 4]
    with pytest.raises(BadDataError, match=r'line 41: the confound "later"'):
        selected(tmp_path, confounds=["later"])
    with pytest.raises(UsageError, match='Did you mean "first"'):
        selected(tmp_path, confounds=["frist"])
    with_confounds(tmp_path, first=values[1:], later=values[1:])
    with pytest.raises(BadDataError, match="39 rows, and its run has 40"):
        selected(tmp_path, confounds=["first"])


def test_an_unmasked_run_loses_background_flat_and_broken_voxels(tmp_path):
    values = noise()
    values[..., 0] *= 1.3
    values[0] /= 50
    values[1, 0, 0], values[1, 0, 1, 7] = 1000, np.nan
    save_run(preprocessed(tmp_path), values)
    clean = load_run(only_run(tmp_path, smoothing_fwhm=5))
    assert np.flatnonzero(~clean.masked.mask).tolist() == list(range(22))
    assert np.isfinite(clean.data).all()
    assert "steady state" in clean.warnings[0]
    save_run(preprocessed(tmp_path), noise() - 1000)
    assert load_run(only_run(tmp_path)).masked.size == 120


def test_a_blank_volume_is_refused(tmp_path):
    save_run(preprocessed(tmp_path), noise() * (np.arange(40) != 30))
    with pytest.raises(BadDataError, match="number 31"):
        load_run(only_run(tmp_path))


def test_smoothing_is_nilearns_and_lowers_the_degrees_of_freedom(tmp_path):
    path = save_run(preprocessed(tmp_path), noise((12, 12, 12, 40)))
    bold = only_run(tmp_path, smoothing_fwhm=8)
    expected = image.smooth_img(path, 8).get_fdata().reshape(-1, 40).T
    unfiltered = load_run(bold, regress=False)
    np.testing.assert_allclose(unfiltered.data, expected, atol=1e-2)
    assert load_run(only_run(tmp_path)).dof_per_voxel > 0.9
    assert unfiltered.dof_per_voxel == pytest.approx(load_run(bold).dof_per_voxel, rel=0.01)
    assert unfiltered.dof_per_voxel == pytest.approx((0.939 * 3 / 8) ** 3, rel=0.35)


def test_the_cache_serves_until_a_file_or_a_setting_changes(tmp_path, monkeypatch):
    calls, original = [], cleaning._clean
    monkeypatch.setattr(cleaning, "_clean", lambda *given: calls.append(1) or original(*given))

    def loaded(**settings):
        return load_run(only_run(tmp_path, **settings), tmp_path / ".cache").data, len(calls)

    path = save_run(preprocessed(tmp_path))
    first, second = loaded(), loaded()
    np.testing.assert_array_equal(first[0], second[0])
    assert second[1] == 1
    changes = [{"high_pass": 0.05}, {"t_r": 4}, {"dummy_scans": 1}, {"smoothing_fwhm": 4}]
    assert [loaded(**change)[1] for change in changes] == [2, 3, 4, 5]
    save_run(path, noise(seed=1))
    assert loaded()[1] == 6
    mask = np.arange(120, dtype=np.int16).reshape(6, 5, 4)
    nib.save(
        nib.Nifti1Image(mask, AFFINE), path.with_name(f"sub-01_task-a_{MNI}_desc-brain_mask.nii")
    )
    assert loaded()[0].shape == (40, 119)


def test_cifti_series(tmp_path):
    places = nib.cifti2.BrainModelAxis.from_mask(np.ones(120), "cortex_left")
    values = noise().reshape(-1, 40).T
    series = nib.Cifti2Image(values, (nib.cifti2.SeriesAxis(0, 0.8, 40), places))
    nib.save(series, tmp_path / "sub-01_task-a_space-fsLR_den-91k_bold.dtseries.nii")
    bold = only_run(tmp_path, high_pass=0)
    assert (bold.t_r, bold.space.kind) == (0.8, "cifti")
    np.testing.assert_allclose(load_run(bold).data, values - values.mean(axis=0), atol=1e-3)
    with pytest.raises(UsageError, match="applies to volumes"):
        selected(tmp_path, smoothing_fwhm=4)


@pytest.mark.parametrize(
    ("header", "delimiter"),
    [("", " "), ("", ","), ("", "\t"), ("a,b,c\n", ","), ("1\t2\t17\n", "\t"), (None, None)],
)
def test_regional_series_with_and_without_a_header(tmp_path, header, delimiter):
    values = noise((40, 3))
    if header is None:
        np.save(tmp_path / "p1.npy", values)
    else:
        rows = (delimiter.join(f"{value:.5f}" for value in row) for row in values)
        save_text(tmp_path / "p1.txt", header + "\n".join(rows))
    bold = only_run(tmp_path, table="p{subject}.*")
    assert (bold.t_r, bold.n_removed) == (None, 1)
    np.testing.assert_allclose(load_run(bold).data, values - values.mean(axis=0), atol=1e-3)
