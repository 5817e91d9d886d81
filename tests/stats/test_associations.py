import threading
from itertools import permutations

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

from fusion_app.stats import resampling
from fusion_app.stats.associations import association_tests, check_design
from fusion_app.stats.checks import InvalidDataError, InvalidOptionError
from fusion_app.stats.omnibus import omnibus_tests
from fusion_app.stats.variables import Variable

N = 60


def groups(name, codes):
    codes = np.asarray(codes, dtype=float)
    return Variable(name, codes, tuple(f"{name}{i}" for i in range(int(np.nanmax(codes)) + 1)))


def with_gaps(values, rng, count):
    values = np.array(values, dtype=float)
    values[rng.choice(len(values), count, replace=False)] = np.nan
    return values


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def robust_f(design, count, courses):
    """For the first `count` columns of the design, from statsmodels' HC2 covariances."""
    effects, corrections = [], []
    for course in courses.T:
        fit = sm.OLS(course, design).fit()
        weights, tested = (
            np.linalg.inv(fit.normalized_cov_params[:count, :count]),
            fit.params[:count],
        )
        effects.append(tested @ weights @ tested / count / fit.scale)
        corrections.append(np.trace(weights @ fit.cov_HC2[:count, :count]) / count / fit.scale)
    return effects / np.sqrt(np.multiply(corrections, np.mean(corrections)))


@pytest.mark.parametrize("site_as", ["confound", "blocks", "removed"])
def test_statistics_agree_with_statsmodels(rng, site_as):
    age = Variable("age", with_gaps(rng.normal(50, 10, N), rng, 3))
    site = groups("site", with_gaps(np.arange(N) % 3, rng, 2))
    variables = [
        Variable("score", with_gaps(rng.normal(size=N), rng, 5)),
        groups("sex", with_gaps(rng.integers(2, size=N), rng, 4)),
        groups("diagnosis", rng.integers(4, size=N)),
    ]
    courses = rng.normal(size=(N, 2)) + np.nan_to_num(site.values)[:, None]
    arguments = {
        "confound": {"confounds": [age, site]},
        "blocks": {"confounds": [age], "blocks": site},
        "removed": {"confounds": [age, site], "removed": [site]},
    }[site_as]
    table = association_tests(courses, variables, n_permutations=4999, **arguments)
    assert " ".join(table.columns[:7]) == "component variable n effect statistic p p_fwe"
    assert list(table.component) == ["ic001"] * 3 + ["ic002"] * 3
    for index, row in table.iterrows():
        variable = variables[index % 3]
        rows = variable.known & age.known & site.known
        values = variable.values[rows, None]
        tested = values == np.arange(1, len(variable.levels)) if variable.levels else values
        nuisance = np.column_stack([age.values[rows], site.values[rows, None] == np.arange(3)])
        course = courses[rows, index // 3]
        full = sm.OLS(course, np.hstack([tested, nuisance])).fit()
        reduced = sm.OLS(course, nuisance).fit()
        f, _, df = full.compare_f_test(reduced)
        share = 1 - full.ssr / reduced.ssr
        expected = {
            "score": (full.tvalues[0], np.sign(full.params[0]) * np.sqrt(share)),
            "sex": (full.tvalues[0], full.params[0] / np.sqrt(full.scale)),
            "diagnosis": (f, share),
        }[row.variable]
        assert (row.statistic, row.effect) == pytest.approx(expected)
        assert (row.n, row.df_effect, row.df_residual) == (rows.sum(), df, full.df_resid)
        robust = robust_f(full.model.exog, int(df), courses[rows])[index // 3]
        assert row.robust_statistic ** (1 + (df == 1)) == pytest.approx(robust, rel=1e-4)
        assert row.p == pytest.approx(stats.f.sf(robust, df, full.df_resid), abs=0.04)
        assert row.p <= row.p_fwe
    assert table.contrast[1] == "sex1 minus sex0"


def test_p_values_agree_with_every_freedman_lane_permutation(rng):
    x, z, courses = rng.normal(size=6), rng.normal(size=6), rng.exponential(size=(6, 2))
    reduced, full = np.column_stack([z, np.ones(6)]), np.column_stack([x, z, np.ones(6)])
    fitted = reduced @ np.linalg.lstsq(reduced, courses)[0]

    shuffled = [fitted + (courses - fitted)[list(order)] for order in permutations(range(6))]
    ratios = np.array([robust_f(full, 1, y) for y in shuffled])
    table = association_tests(courses, [Variable("x", x)], [Variable("z", z)])
    assert list(table.p) == pytest.approx((ratios >= ratios[0]).mean(axis=0), abs=0.02)
    exceeded = ratios.max(axis=1, keepdims=True) >= ratios[0]
    assert list(table.p_fwe) == pytest.approx(exceeded.mean(axis=0), abs=0.02)


def test_ties_count_against_the_result():
    courses = np.array([[0.1], [0.2], [0.3], [5.1], [5.2], [5.7]])
    table = association_tests(courses, [groups("g", [0, 0, 0, 1, 1, 1])])
    assert table.p[0] == pytest.approx(2 / 20, abs=0.015)


@pytest.mark.parametrize("structure", ["none", "blocks", "families"])
def test_p_values_are_uniform_on_null_data(rng, structure):
    """Each of many independent components is a null run of the same design."""
    unit = np.repeat(np.arange(48), np.tile([2, 3, 4], 16)) if structure == "families" else None
    unit = np.arange(144) % 4 if unit is None else unit
    shared = 0.0 if structure == "none" else 2.0
    age = rng.normal(size=144)

    def draw(count):
        own = rng.exponential(size=(144, count))
        return own + age[:, None] + shared * rng.normal(size=(48, count))[unit]

    x = draw(3)
    variables = [
        Variable("score", with_gaps(x[:, 0], rng, 20)),
        groups("two", x[:, 1] > np.median(x[:, 1])),
        groups("three", np.digitize(x[:, 2], np.quantile(x[:, 2], [0.3, 0.7]))),
    ]
    arguments = {} if structure == "none" else {structure: groups("unit", unit)}
    confounds = [Variable("age", age)]
    table = association_tests(draw(1500), variables, confounds, n_permutations=499, **arguments)
    for _, p in table.groupby("variable").p:
        assert 0.025 < (p <= 0.05).mean() < 0.08
        assert p.mean() == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("skewed", [False, True])
@pytest.mark.parametrize("kind", ["patients", "score", "three groups"])
def test_unequal_variances_do_not_pass_for_an_effect(rng, kind, skewed):
    """Permuting the ordinary t rejects about 40% of the patients' studies."""
    variable, spread = {
        "patients": (groups("x", np.arange(100) < 20), np.where(np.arange(100) < 20, 2, 1)),
        "score": (Variable("x", np.linspace(0, 1, 100)), np.geomspace(1, 4, 100)),
        "three groups": (
            groups("x", np.repeat([0, 1, 2], [15, 25, 60])),
            np.repeat([2.5, 1.5, 1], [15, 25, 60]),
        ),
    }[kind]
    rejected = []
    for _ in range(200):
        errors = rng.exponential(size=(100, 10)) - 1 if skewed else rng.normal(size=(100, 10))
        keys = {"variables": [variable], "n_permutations": 99, "random_state": rng}
        tables = (
            test(errors * spread[:, None], **keys) for test in (association_tests, omnibus_tests)
        )
        rejected.append([table.p_fwe.min() <= 0.05 for table in tables])
    # Three standard errors above 5%. The benchmark has the runs to hold it to 7%.
    assert 0 < np.min(np.mean(rejected, axis=0)) <= np.max(np.mean(rejected, axis=0)) < 0.1


def test_the_omnibus_test_finds_what_is_spread_thinly_in_any_rotation(rng):
    x, z = Variable("x", rng.normal(size=150)), Variable("z", rng.normal(size=150))
    scores = (rng.normal(size=(150, 40)) + 0.11 * x.values[:, None]) * np.linspace(1, 2, 40)
    table = omnibus_tests(scores, [x, z, Variable("flat", np.ones(150))], n_permutations=999)
    assert list(table.columns[:5]) == ["variable", "n", "effect", "p", "p_fwe"]
    assert table.p_fwe[0] <= 0.002 < table.p[1] <= table.p_fwe[1]
    assert table.p.isna()[2]
    assert "does not vary" in table.note[2]
    r = np.corrcoef(x.values, scores.T)[0, 1:]
    assert table.effect[0] == pytest.approx(np.average(r**2, weights=scores.var(axis=0)))
    turned = scores @ stats.ortho_group.rvs(40, random_state=0)
    again = omnibus_tests(turned, [x, z], n_permutations=999)
    np.testing.assert_allclose(again[["effect", "p", "p_fwe"]], table[["effect", "p", "p_fwe"]][:2])


def test_the_omnibus_test_adjusts_for_confounds_and_blocks(rng):
    site, age = groups("site", np.arange(120) % 3), rng.normal(size=120)
    x = Variable("x", rng.normal(size=120) + age + site.values)
    scores = rng.normal(size=(120, 5)) + (age + site.values)[:, None]
    adjusted = omnibus_tests(scores, [x], [Variable("age", age)], blocks=site, n_permutations=999)
    assert omnibus_tests(scores, [x], blocks=site, n_permutations=999).p[0] == 0.001
    assert adjusted.p[0] > 0.01
    assert omnibus_tests(np.empty((120, 0)), [x]).empty


def test_a_level_of_one_costs_the_other_variables_nothing(rng):
    x, courses = rng.normal(size=100), rng.normal(size=(100, 4))
    courses[:, 0] += 0.7 * x
    table = association_tests(courses, [Variable("x", x), groups("lone", np.arange(100) == 0)])
    assert table.p_fwe[0] < 0.001
    np.testing.assert_allclose(table.robust_statistic[1::2], table.statistic[1::2], rtol=0.05)


def test_correction_is_sidaks_for_independent_tests_of_any_kind(rng):
    variables = [Variable("x", rng.normal(size=300)), groups("g", rng.integers(8, size=300))]
    table = association_tests(rng.normal(size=(300, 3)), variables)
    assert list(table.p_fwe) == pytest.approx(list(1 - (1 - table.p) ** 6), abs=0.06)


def test_a_near_copy_with_other_gaps_costs_little(rng):
    x = rng.normal(size=200)
    copies = [Variable(f"x{i}", with_gaps(x, rng, 2)) for i in range(5)]
    table = association_tests(rng.normal(size=(200, 1)), copies, n_permutations=1999)
    assert (table.p_fwe - table.p).max() < 0.15


def test_a_real_effect_is_found_whatever_the_units(rng):
    x, courses = rng.normal(size=N), rng.normal(size=(N, 3))
    courses[:, 1] -= 2 * x
    plain = association_tests(courses, [Variable("x", x)], n_permutations=999)
    scaled = association_tests(courses * 1e-12, [Variable("x", 1e9 + 1e3 * x)], n_permutations=999)
    assert (plain.p_fwe[1], np.sign(plain.effect[1])) == (0.001, -1)
    assert list(scaled.p_fwe) == list(plain.p_fwe)
    assert list(scaled.effect) == pytest.approx(list(plain.effect))


def test_a_variable_is_not_its_own_confound(rng):
    x, z = Variable("x", rng.normal(size=N)), Variable("z", rng.normal(size=N))
    courses = rng.normal(size=(N, 1))
    both = association_tests(courses, [x, z], [x, z], n_permutations=99)
    alone = association_tests(courses, [z], [x], n_permutations=99)
    assert both.statistic[1] == pytest.approx(alone.statistic[0])


AGE = Variable("age", np.arange(N) * 0.1)
SITE = groups("site", np.arange(N) % 4)
ODD = groups("x", np.arange(N) % 2)


@pytest.mark.parametrize(
    ("variable", "arguments", "reason"),
    [
        (Variable("x", 12 * AGE.values + 3), {"confounds": [AGE]}, 'determined by "age"'),
        (AGE, {"removed": [AGE]}, 'determined by "age"'),
        (ODD, {"confounds": [SITE]}, 'determined by "site"'),
        (ODD, {"blocks": SITE}, 'constant within each block of "site"'),
        (Variable("x", np.full(N, 0.1)), {}, "does not vary"),
        (Variable("x", np.full(N, np.nan)), {}, "the 0 participants"),
        (Variable("x", np.r_[1, 2, 4, 3, [np.nan] * 56]), {"confounds": [AGE]}, "too few"),
        (
            groups("x", np.arange(N) < 20),
            {"families": groups("family", np.r_[np.arange(20) // 2, [np.nan] * 40])},
            "only those can trade places",
        ),
    ],
)
def test_an_untestable_variable_gets_a_reason_and_no_number(rng, variable, arguments, reason):
    with pytest.raises(InvalidDataError, match=reason):
        check_design([variable], **arguments)
    other = Variable("other", rng.normal(size=N))
    check_design([other], **arguments)
    courses = rng.normal(size=(N, 1))
    table = association_tests(courses, [variable, other], n_permutations=99, **arguments)
    assert table.loc[0, ["effect", "statistic", "p", "p_fwe"]].isna().all()
    assert reason in table.note[0]
    assert table.p_fwe[1] == table.p[1]


def test_a_component_that_is_a_confound_is_not_tested(rng):
    courses = np.column_stack([AGE.values, np.ones(N), rng.normal(size=N)])
    table = association_tests(courses, [ODD], [AGE], n_permutations=99)
    assert list(table.p_fwe.isna()) == list(table.note != "") == [True, True, False]


def test_no_components_give_an_empty_table(rng):
    empty = association_tests(np.empty((N, 0)), [AGE])
    assert empty.empty
    assert empty.dtypes.equals(association_tests(rng.normal(size=(N, 1)), [AGE]).dtypes)


def test_bad_arguments_are_refused(rng):
    with pytest.raises(InvalidDataError, match="several blocks"):
        check_design([AGE], blocks=SITE, families=groups("family", np.arange(N) // 2))
    with pytest.raises(InvalidDataError, match="each of the 10 participants"):
        association_tests(rng.normal(size=(10, 1)), [AGE])


@pytest.mark.parametrize("test", [association_tests, omnibus_tests])
def test_permutations_keep_to_one_blas_thread(rng, test):
    """Each draw is a small product. On a busy machine, two threads took 30 times as long."""
    seen = set()

    def progress(*_):
        seen.update(own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas")

    courses, variables = rng.normal(size=(N, 3)), [Variable("x", rng.normal(size=N))]
    with threadpool_limits(2):
        test(courses, variables, n_permutations=9, progress=progress)
    assert seen == {1}


@pytest.mark.parametrize("test", [association_tests, omnibus_tests])
@pytest.mark.parametrize("n_people", [N, 600])
def test_threads_share_the_permutations_and_change_no_bit(rng, monkeypatch, test, n_people):
    courses = rng.exponential(size=(n_people, 7))
    variables = [
        Variable("score", with_gaps(rng.normal(size=n_people), rng, 5)),
        groups("group", np.arange(n_people) % 3),
    ]
    keys = {"blocks": groups("site", rng.integers(4, size=n_people)), "n_permutations": 252}
    monkeypatch.setattr(resampling, "VALUES_AT_ONCE", 20_000)
    alone = test(courses, variables, **keys)
    squares, threads = resampling.Resampler.squares, set()

    def recorded(*given):
        threads.add(threading.current_thread())
        return squares(*given)

    monkeypatch.setattr(resampling, "VALUES_FOR_A_THREAD", 1)
    monkeypatch.setattr(resampling.Resampler, "squares", recorded)
    assert test(courses, variables, n_threads=3, **keys).equals(alone)
    assert len(threads) > 1


@pytest.mark.parametrize("test", [association_tests, omnibus_tests])
@pytest.mark.parametrize("count", [0, -1])
def test_a_count_of_threads_must_be_positive(rng, test, count):
    with pytest.raises(InvalidOptionError, match="n_threads"):
        test(rng.normal(size=(N, 3)), [Variable("x", rng.normal(size=N))], n_threads=count)
