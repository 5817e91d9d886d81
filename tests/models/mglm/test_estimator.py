import io
import json

import numpy as np
import pandas as pd
import pytest
from scipy import linalg
from scipy.spatial.transform import Rotation
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from fusion_app import MixtureOfGLMs
from fusion_app.simulate import mglm as simulate
from fusion_app.stats.checks import InvalidDataError, InvalidOptionError

MASK = np.ones((22, 18, 1), bool)
COORDS = simulate.grid_coords(MASK)
CENTERS = np.array([[-15.0, 6.0, 0.0], [14.0, -8.0, 0.0]])
TASK = simulate.block_regressor(100)
OTHER = simulate.block_regressor(100, period=28)
DESIGN = pd.DataFrame({"task": TASK, "other": OTHER, "drift": np.linspace(-1, 1, 100), "one": 1.0})
DATA = simulate.noise("white", MASK, 100, np.random.default_rng(0)).astype(float)
DATA += np.outer(TASK, simulate.blob_map(COORDS, CENTERS, 12, [3.0, -2.0]))
DATA.flags.writeable = False


def fit(data=DATA, design=DESIGN, coords=COORDS, contrast=None, run_lengths=None, **options):
    model = MixtureOfGLMs(**{"alpha": 0.01, **options})
    return model.fit(data, design, coords, contrast, run_lengths=run_lengths)


@pytest.fixture(scope="module")
def model():
    return fit()


def assert_same(first, second, atol=0.01):
    for name in ("centers_", "fwhms_", "effects_", "statistics_"):
        np.testing.assert_allclose(getattr(first, name), getattr(second, name), atol=atol)


@pytest.mark.parametrize("shape", [(24, 20, 16), (44, 36, 1)])
def test_the_generative_model_is_recovered(shape):
    coords, size = simulate.grid_coords(np.ones(shape, bool)), 3 if shape[2] > 1 else 2
    centers = np.array([[-14.0, 5.0, 2.0], [15.0, -7.0, -3.0]])[:, :size]
    covariances = np.array([[[12, 4, 0], [4, 7, 1], [0, 1, 5]], np.diag([6, 10, 8])])[
        :, :size, :size
    ]
    regressor, effects = (TASK - TASK.mean()) / TASK.std(), np.array([0.8, -0.6])
    data = simulate.sample_mixture(
        coords[:, :size],
        3.0**size,
        centers,
        covariances,
        np.outer(regressor, effects),
        np.sqrt(1 - effects**2),
        np.random.default_rng(0),
    )
    found = fit(data, regressor, coords)
    np.testing.assert_allclose(found.centers_[:, :size], centers, atol=0.6)
    for covariance, truth in zip(found.covariances_, covariances, strict=True):
        np.testing.assert_allclose(linalg.eigvalsh(covariance[:size, :size], truth), 1, atol=0.25)
    np.testing.assert_allclose(found.betas_[:, 0], effects, atol=0.04)
    np.testing.assert_allclose(found.noise_variances_, 1 - effects**2, atol=0.05)
    assert found.converged_
    assert len(found.log_likelihood_) == found.n_iter_ + 1
    assert (np.diff(found.log_likelihood_) >= 0).all()


def test_maps_and_labels_agree(model):
    assert model.signs_.tolist() == np.sign(model.statistics_).tolist() == [1, -1]
    np.testing.assert_allclose(
        model.probability_map_, model.activation_map_ + model.deactivation_map_
    )
    np.testing.assert_array_equal(model.labels_ == 1, model.activation_map_ > 0.95)
    np.testing.assert_array_equal(model.labels_ == 2, model.deactivation_map_ > 0.95)
    np.testing.assert_array_equal(model.thresholded_map_ > 0.95, model.labels_ > 0)
    centroid = np.average(COORDS, axis=0, weights=model.activation_map_)
    np.testing.assert_allclose(model.centroids_[0], centroid, atol=1e-6)
    assert set(model.labels_) == {0, 1, 2}
    assert model.sizes_.sum() == pytest.approx(model.probability_map_.sum())
    assert (fit(threshold=0.5).labels_ > 0).sum() > (model.labels_ > 0).sum()


def test_the_outline_holds_the_likely_voxels(model):
    offsets = COORDS - model.centers_[0]
    squared = np.einsum("ij,jk,ik->i", offsets, np.linalg.pinv(model.covariances_[0]), offsets)
    inside = squared < model.outline_radii_[0] ** 2
    assert np.sum(inside != (model.activation_map_ > 0.5)) <= 0.15 * inside.sum()


def test_time_series_and_effects(model):
    np.testing.assert_allclose(model.betas_[:, 0], model.effects_)
    fitted = DESIGN.to_numpy() @ model.betas_.T
    np.testing.assert_allclose(model.fitted_time_series_, fitted - fitted.mean(axis=0), atol=1e-6)
    for mean, line in zip(model.mean_time_series_.T, model.fitted_time_series_.T, strict=True):
        assert np.corrcoef(mean, line)[0, 1] > 0.85
    voxelwise = np.linalg.lstsq(DESIGN, DATA)[0][0]
    assert model.raw_effects_[0] == pytest.approx(
        np.average(voxelwise, weights=model.activation_map_)
    )


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units_do_not_matter(model, unit):
    scaled = fit(((DATA + 100) * unit).astype(np.float32), DESIGN * [1, unit, 1 / unit, 1])
    assert_same(scaled, model)
    np.testing.assert_allclose(scaled.raw_effects_, model.raw_effects_ * unit, rtol=1e-3)


def test_integers_and_no_constant(model):
    assert_same(fit(np.round(DATA * 1000 + 9000).astype(np.int16), DESIGN.to_numpy()[:, :3]), model)


def test_nuisance_effects_make_no_cluster(model):
    weights = np.random.default_rng(1).normal(5, 5, (3, len(COORDS)))
    assert_same(fit(DATA + DESIGN.to_numpy()[:, 1:] @ weights), model)


def test_contrasts(model):
    assert_same(fit(design=DESIGN[["one", "other", "task", "drift"]], contrast="task"), model)
    flipped = fit(contrast=[-2, 0, 0, 0])
    np.testing.assert_allclose(flipped.effects_, -2 * model.effects_, rtol=1e-3)
    np.testing.assert_allclose(flipped.betas_, model.betas_, atol=1e-3)
    equal = DATA + np.outer(OTHER, simulate.blob_map(COORDS, CENTERS[0], 12, 3.0))
    difference = fit(equal, contrast=[1, -1, 0, 0])
    np.testing.assert_allclose(difference.centers_, CENTERS[1:], atol=3)


def test_runs_have_their_own_mean_and_scale():
    changed = np.vstack([DATA[:60], 50 * DATA[60:] + 4000])
    found = fit(changed, run_lengths=[60, 40])
    assert_same(found, fit(run_lengths=[60, 40]))
    np.testing.assert_allclose(found.centers_, CENTERS, atol=2)


def test_noise_models_do_not_cross_runs():
    order = np.r_[60:100, :60]
    swapped = fit(DATA[order], DESIGN.iloc[order], run_lengths=[40, 60])
    np.testing.assert_allclose(swapped.z_map_, fit(run_lengths=[60, 40]).z_map_, atol=1e-3)


def test_flat_voxels_are_harmless(model):
    flat = np.tile([0.0, 0.1, -7e5], (100, 30))
    found = fit(np.hstack([flat, DATA]), coords=np.vstack([COORDS[:90] + 3, COORDS]))
    assert_same(found, model, atol=1e-6)
    for name in ("probability_map_", "z_map_", "labels_"):
        np.testing.assert_allclose(getattr(found, name), np.r_[[0] * 90, getattr(model, name)])


def test_an_oblique_slice(model):
    rotation = Rotation.from_euler("xyz", [70, 25, -40], degrees=True).as_matrix()
    found = fit(coords=(COORDS @ rotation.T + 30).astype(np.float32))
    np.testing.assert_allclose(found.centers_, model.centers_ @ rotation.T + 30, atol=0.05)
    np.testing.assert_allclose(
        found.covariances_, rotation @ model.covariances_ @ rotation.T, atol=0.2
    )
    assert (found.fwhms_[:, 2] == 0).all()


def test_finding_nothing(model):
    empty = fit(np.random.default_rng(0).standard_normal(DATA.shape))
    assert empty.n_clusters_ == 0
    assert empty.converged_
    assert not empty.probability_map_.any()
    for name, full in model.to_arrays().items():
        if name not in ("voxel_size", "log_likelihood"):
            assert empty.to_arrays()[name].shape == tuple(0 if n == 2 else n for n in full.shape)


def test_storing_and_repeating(model):
    file = io.BytesIO()
    np.savez(file, **model.to_arrays())
    file.seek(0)
    stages = []
    again = clone(model).fit(DATA, DESIGN, COORDS, progress=lambda stage, *_: stages.append(stage))
    np.testing.assert_equal(dict(np.load(file, allow_pickle=False)), again.to_arrays())
    assert len(set(stages)) == 3
    assert json.loads(json.dumps(model.get_params())) == model.get_params()


def test_non_convergence_warns():
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        assert not fit(max_iter=1, tol=1e-12).converged_


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"design": DESIGN.assign(both=TASK + OTHER)}, "'task', 'other', 'both'"),
        ({"design": np.c_[TASK, OTHER, 0 * TASK]}, "other: 2\\."),
        ({"design": DESIGN.assign(motion=np.nan)}, "nan in row 0 of column 'motion'"),
        ({"design": DESIGN.assign(kind="face")}, "not real numbers"),
        ({"design": DESIGN[:90]}, "data has 100 rows"),
        ({"design": DESIGN[["one", "task"]]}, "'one' cannot be told apart"),
        ({"design": np.c_[TASK, 1 - TASK]}, "cannot be told apart"),
        ({"design": np.eye(100)[:, :95]}, "10 more volumes"),
        ({"contrast": "faces"}, "'faces'.*'task'"),
        ({"contrast": [1, -1]}, "4 columns"),
        ({"contrast": np.eye(4)[:2]}, "4 columns"),
        ({"contrast": [0, 0, 0, 0]}, "not all zero"),
        ({"run_lengths": [50, 40]}, "add up to the 100"),
        ({"run_lengths": [92, 8]}, "Run 2 has 8 volumes"),
        ({"coords": COORDS[:, :2]}, "x, y and z"),
        ({"coords": np.vstack([COORDS[:-1], COORDS[3]])}, "Rows 3 and 395"),
        ({"coords": COORDS * np.nan}, "row 0"),
        ({"data": DATA * np.nan}, "data holds nan"),
        ({"data": DATA * 0 + 5}, "flat"),
    ],
)
def test_bad_data_are_refused(arguments, message):
    with pytest.raises(InvalidDataError, match=message):
        fit(**arguments)


@pytest.mark.parametrize(
    "option",
    [{"n_clusters": "many"}, {"n_clusters": 2.5}, {"alpha": 0}, {"threshold": 95}, {"tol": -1}],
)
def test_bad_options_are_refused(option):
    with pytest.raises(InvalidOptionError, match=next(iter(option))):
        MixtureOfGLMs(**option).check_options()


def test_too_many_clusters_gives_the_maximum():
    with pytest.raises(InvalidOptionError, match=r"at most \d+\."):
        fit(n_clusters=200)
