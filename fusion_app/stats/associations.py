"""Permutation tests of components against variables, with family-wise correction."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from fusion_app.compute.arrays import Array
from fusion_app.compute.threads import one_blas_thread
from fusion_app.stats.association_design import Change, LinearModel, StudyDesign, UntestableError
from fusion_app.stats.checks import InvalidDataError, as_matrix, check_integer
from fusion_app.stats.components import component_names
from fusion_app.stats.progress import Progress, no_progress
from fusion_app.stats.resampling import NEGLIGIBLE, resample, resampler_for, tie_bar
from fusion_app.stats.variables import RANK_TOLERANCE, Variable

COLUMNS = {
    "component": str,
    "variable": str,
    "n": int,
    "effect": float,
    "statistic": float,
    "p": float,
    "p_fwe": float,
    "effect_kind": str,
    "contrast": str,
    "statistic_kind": str,
    "df_effect": float,
    "df_residual": float,
    "note": str,
    "robust_statistic": float,
}
MOST_STATISTICS_HELD = 2**24


def check_design(
    variables: Sequence[Variable],
    confounds: Sequence[Variable] = (),
    *,
    removed: Sequence[Variable] = (),
    blocks: Variable | None = None,
    families: Variable | None = None,
) -> None:
    """Raise `InvalidDataError` unless `association_tests` could test every variable."""
    if not variables:
        return
    design = StudyDesign(len(variables[0].values), confounds, removed, blocks, families)
    problems = []
    for variable in variables:
        try:
            design.model(variable)
        except UntestableError as error:
            problems.append(f'"{variable.name}" cannot be tested: {error.reason}.')
    if problems:
        remedy = "Leave it out of the variables, or adjust for less."
        raise InvalidDataError("\n".join([*problems, remedy]))


@one_blas_thread()
def association_tests(
    courses: Array,
    variables: Sequence[Variable],
    confounds: Sequence[Variable] = (),
    *,
    removed: Sequence[Variable] = (),
    blocks: Variable | None = None,
    families: Variable | None = None,
    n_permutations: int = 9999,
    random_state: int | np.random.Generator = 0,
    progress: Progress = no_progress,
    n_threads: int = 1,
) -> pd.DataFrame:
    """Test each component against each variable, two-sided, by permutation.

    The tests allow for a variance that goes with the variable; see `resampling`.

    Parameters
    ----------
    courses : ndarray of shape (participants, components)
    variables : sequence of Variable
        Each is tested in its own linear model, among those who have it and every confound.
    confounds : sequence of Variable
        One that is also among `variables` is left out of its own test.
    removed : sequence of Variable
        Confounds that were regressed out of the data. Every test adjusts for them.
    blocks : Variable, optional
        Sites. Each gets its own mean, and participants are permuted only within it.
    families : Variable, optional
        Families of one size trade places whole, and their members are shuffled within them.
    n_threads : int
        They share the permutations, and change no result.

    Returns
    -------
    DataFrame
        A row for each component and variable, with `COLUMNS`. `effect` is the partial
        correlation, Cohen's d or partial eta squared, and `statistic` is the ordinary t or F.
        `p` is that of `robust_statistic`, and `p_fwe` is corrected over all rows.
        A row that cannot be tested has NaN, and its reason in `note`.
    """
    check_integer("n_permutations", n_permutations)
    check_integer("n_threads", n_threads)
    if np.ndim(courses) == 2 and (np.shape(courses)[1] == 0 or not variables):
        return pd.DataFrame(columns=list(COLUMNS)).astype(COLUMNS)
    courses = as_matrix("courses", courses).astype(np.float64)
    design = StudyDesign(len(courses), confounds, removed, blocks, families)
    tests: list[_Test] = []
    results: list[dict[str, Any]] = []
    for variable in variables:
        try:
            tests.append(_Test(design.model(variable), courses))
            results.append(tests[-1].result)
        except UntestableError as error:
            note = f"Not tested: {error.reason}."
            results.append({"variable": variable.name, "n": error.n_participants, "note": note})
    if tests:
        rng = np.random.default_rng(random_state)
        is_small = len(tests) * n_permutations * courses.shape[1] <= MOST_STATISTICS_HELD

        def statistics() -> Iterator[Array]:
            draws = (
                n_permutations,
                rng if is_small else deepcopy(rng),
                progress,
                "Testing associations",
            )
            for part in resample([test.resampler for test in tests], design, *draws, n_threads):
                pairs = zip(tests, part, strict=True)
                yield np.array([test.widened(squares.studentised()) for test, squares in pairs])

        parts = list(statistics()).copy if is_small else statistics
        _add_p_values(tests, parts, recalibrate=families is not None)
    blank: dict[str, Any] = {name: "" if kind is str else np.nan for name, kind in COLUMNS.items()}
    blank["component"] = component_names(courses.shape[1])
    table = pd.concat([pd.DataFrame(blank | result) for result in results])
    return table.sort_index(kind="stable").reset_index(drop=True).astype(COLUMNS)


class _Test:
    """One variable against every component. `result` holds its part of the table."""

    def __init__(self, model: LinearModel, courses: Array) -> None:
        self.model = model
        self._residuals = model.residuals(courses[model.rows])
        self.varies = np.asarray(self._residuals.any(axis=0))
        if not self.varies.any():
            raise UntestableError(len(model.rows), "no component varies beyond the confounds")
        self.resampler = resampler_for(model, self._residuals[:, self.varies])
        self.result = self._describe()

    def widened(self, statistics: Array) -> Array:
        """With a 0 for each component that does not vary."""
        whole = np.zeros((len(statistics), len(self.varies)))
        whole[:, self.varies] = statistics
        return whole

    def _describe(self) -> dict[str, Any]:
        model, variable = self.model, self.model.variable
        columns = variable.columns(model.rows)
        effect = np.sum((model.effect.T @ self._residuals) ** 2, axis=0)
        unexplained = np.maximum(1 - effect, RANK_TOLERANCE**2)
        statistic = effect / unexplained * model.df_residual / model.df_effect
        robust = self.widened(self.resampler.observed().studentised())[0]
        kind, contrast = "partial eta squared", ""
        if columns.shape[1] == 1:
            adjusted = model.regressor()
            sign = np.sign(adjusted @ self._residuals)
            effect, statistic, kind = sign * np.sqrt(effect), sign * np.sqrt(statistic), "partial r"
            robust = sign * np.sqrt(robust)
            if isinstance(variable, Change):
                effect, kind = statistic / np.linalg.norm(adjusted), "Cohen's dz"
                contrast = variable.description
            elif variable.levels:
                first, second = np.unique(variable.values[model.rows]).astype(int)
                effect, kind = statistic / np.linalg.norm(adjusted), "Cohen's d"
                contrast = f"{variable.levels[second]} minus {variable.levels[first]}"
        note = "Not tested: the component does not vary beyond the confounds."
        return {
            "variable": variable.name,
            "n": len(model.rows),
            "effect": np.where(self.varies, effect, np.nan),
            "statistic": np.where(self.varies, statistic, np.nan),
            "robust_statistic": np.where(self.varies, robust, np.nan),
            "effect_kind": kind,
            "contrast": contrast,
            "statistic_kind": "t" if columns.shape[1] == 1 else "F",
            "df_effect": model.df_effect,
            "df_residual": model.df_residual,
            "note": np.where(self.varies, "", note),
        }


def _add_p_values(
    tests: Sequence[_Test], parts: Callable[[], Iterable[Array]], *, recalibrate: bool
) -> None:
    """Compare each F with its own permutations, and with the most extreme of all tests.

    Tests with different degrees of freedom meet on the scale of their parametric p-values.
    Relatives inflate F more in some tests than in others, so `recalibrate` first divides each
    by its mean over the permutations. `parts` gives the (tests, draws, components) statistics
    in pieces, the observed ones first, since those of a network matrix may not fit in memory.
    """
    scale = np.ones(1)
    if recalibrate:
        total, count = np.zeros(1), 0
        for part in parts():
            total, count = total + part.sum(axis=1, keepdims=True), count + part.shape[1]
        scale = np.maximum(total / count, NEGLIGIBLE)
    df = np.array([(test.model.df_effect, test.resampler.df_robust) for test in tests]).T[..., None]
    bar, reached = np.empty(0), np.zeros(1)
    tails: list[Array] = []
    for part in (part / scale for part in parts()):
        bar = bar if tails else tie_bar(part)
        reached = reached + (part >= bar).sum(axis=1)
        tails.append(fdtrc(*df, part.max(axis=2)).min(axis=0))
    smallest = np.sort(np.concatenate(tails))
    for test, own, observed in zip(tests, reached, fdtrc(*df, bar[:, 0]), strict=True):
        test.result["p"] = np.where(test.varies, own / len(smallest), np.nan)
        corrected = np.searchsorted(smallest, observed, "right") / len(smallest)
        test.result["p_fwe"] = np.maximum(corrected, test.result["p"])
