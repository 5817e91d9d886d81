import numpy as np
import pytest
import statsmodels.api as sm

from fusion_app.stats import confounds as module
from fusion_app.stats.checks import InvalidDataError
from fusion_app.stats.confounds import ConfoundRemoval, check_confounds, remove_confounds
from fusion_app.stats.variables import Variable

SITE = Variable("site", np.arange(30.0) % 3, ("Oslo", "Rome", "York"))
AGE = Variable("age", np.random.default_rng(1).uniform(20, 80, 30))


@pytest.fixture
def data():
    noise = np.random.default_rng(0).normal(size=(30, 11))
    return (100 + noise + SITE.values[:, None] ** 2 + AGE.values[:, None] / 9).astype(np.float32)


def test_a_memmap_is_left_with_statsmodels_residuals_and_its_mean(data, tmp_path, monkeypatch):
    monkeypatch.setattr(module, "VALUES_AT_ONCE", 120)
    data[:, 3] = 0.1
    data[[0, 7]] = np.nan
    np.save(tmp_path / "maps.npy", data)
    mapped = np.load(tmp_path / "maps.npy", mmap_mode="r+")
    removal = remove_confounds(mapped, [SITE, AGE])
    rows = ~np.isnan(data[:, 0])
    design = np.column_stack([SITE.values[:, None] == np.arange(3), AGE.values])[rows]
    for before, after in zip(data[rows].T.astype(float), mapped[rows].T, strict=True):
        assert after == pytest.approx(sm.OLS(before, design).fit().resid + before.mean(), abs=1e-4)
    assert np.isnan(mapped[~rows]).all()
    assert np.ptp(mapped[rows, 3]) == 0
    assert (removal.rank, removal.categorical, removal.continuous) == (3, ["site"], ["age"])


def test_stored_coefficients_serve_new_participants_by_level_name(data, tmp_path):
    new = data[[2, 1]].copy()
    np.savez(tmp_path / "model.npz", **remove_confounds(data, [SITE, AGE]).to_arrays())
    with np.load(tmp_path / "model.npz", allow_pickle=False) as arrays:
        removal = ConfoundRemoval.from_arrays(arrays)
    site = Variable("site", np.array([0.0, 1.0]), ("york", "ROME"))
    removal.apply(new, [Variable("age", AGE.values[[2, 1]]), site])
    assert new == pytest.approx(data[[2, 1]], abs=1e-5)


@pytest.mark.parametrize(
    ("site", "message"),
    [
        (Variable("site", np.zeros(1), ("Bonn",)), '"Bonn" for sub-9, but the model knows only'),
        (Variable("site", np.full(1, np.nan)), "sub-9, for whom it is missing"),
        (Variable("site", np.zeros(1)), "as a categorical variable"),
        (Variable("place", np.zeros(1), ("Oslo",)), 'The model removes "site"'),
    ],
)
def test_new_participants_whose_effect_is_unknown_are_refused(data, site, message):
    with pytest.raises(InvalidDataError, match=message):
        remove_confounds(data, [SITE]).apply(data[:1], [site], ["sub-9"])


def test_a_site_without_scans_is_not_learnt(data):
    new = data.copy()
    data[SITE.values == 2] = np.nan
    with pytest.raises(InvalidDataError, match=r"knows only Oslo, Rome\."):
        remove_confounds(data, [SITE]).apply(new, [SITE])


def test_nested_confounds_count_once_and_new_combinations_are_refused(data):
    maker = Variable("maker", (SITE.values == 0).astype(float), ("a", "b"))
    removal = remove_confounds(data, [SITE, maker])
    assert removal.rank == 2
    with pytest.raises(InvalidDataError, match="combination of site, maker"):
        removal.apply(data, [SITE, Variable("maker", 1 - maker.values, maker.levels)])


@pytest.mark.parametrize(
    ("codes", "message"),
    [
        ([0] * 29 + [1], "erase the scan of row 29"),
        ([0, 1] * 14 + [0, np.nan], "row 29, for whom it is missing"),
        ([*range(28), 0, 1], "takes 27 dimensions"),
    ],
)
def test_a_bad_design_is_refused_without_the_data(codes, message):
    site = Variable("site", np.array(codes, dtype=float), tuple(map(str, range(30))))
    with pytest.raises(InvalidDataError, match=message):
        check_confounds([site], np.ones(30, dtype=bool))


@pytest.mark.parametrize("column", [0, 5])
def test_a_hole_is_refused_before_anything_changes(data, column):
    data[4, column] = np.nan
    before = data.copy()
    with pytest.raises(InvalidDataError, match="only some voxels"):
        remove_confounds(data, [SITE])
    np.testing.assert_array_equal(data, before)
