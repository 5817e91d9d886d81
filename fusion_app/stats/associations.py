"""Permutation tests of components against variables, with family-wise correction."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from fusion_app.compute.arrays import Array
from fusion_app.stats.association_design import LinearModel, StudyDesign, UntestableError
from fusion_app.stats.checks import InvalidDataError, as_matrix, check_integer
from fusion_app.stats.components import component_names, unit_columns
from fusion_app.stats.permutation import Shuffler
from fusion_app.stats.progress import Progress, no_progress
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
}
# Statistics this close count as tied, so that rounding cannot make a p-value smaller.
TIE_TOLERANCE = 1e-9
DRAWS_AT_ONCE = 250
GATHERED_AT_ONCE = 2**20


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
) -> pd.DataFrame:
    """Test each component against each variable, two-sided, by Freedman and Lane's permutations.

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

    Returns
    -------
    DataFrame
        A row for each component and variable, with `COLUMNS`. `effect` is the partial
        correlation, Cohen's d or partial eta squared, and `statistic` is t or F. `p_fwe` is
        corrected over all rows. A row that cannot be tested has NaN, and its reason in `note`.
    """
    check_integer("n_permutations", n_permutations)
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
        statistics = _permuted_statistics(tests, design, n_permutations, rng, progress)
        _add_p_values(tests, statistics, recalibrate=families is not None)
    blank: dict[str, Any] = {name: "" if kind is str else np.nan for name, kind in COLUMNS.items()}
    blank["component"] = component_names(courses.shape[1])
    table = pd.concat([pd.DataFrame(blank | result) for result in results])
    return table.sort_index(kind="stable").reset_index(drop=True).astype(COLUMNS)


class _Test:
    """One variable against every component. `result` holds its part of the table."""

    def __init__(self, model: LinearModel, courses: Array) -> None:
        self.model = model
        residuals = model.adjusted(unit_columns(courses[model.rows]))
        lengths = np.linalg.norm(residuals, axis=0)
        self.varies = lengths > RANK_TOLERANCE
        self._residuals = residuals / np.where(self.varies, lengths, np.inf)
        self._basis = np.vstack([model.effect.T, model.nuisance.T])
        self.observed = self.f_statistics(np.arange(len(model.rows))[None])[0]
        self.result = self._describe()

    def f_statistics(self, permutations: Array) -> Array:
        """(permutations, components). Moving the model's rows is cheaper than moving the data's."""
        step = max(1, GATHERED_AT_ONCE // self._basis.size)
        df_effect, df_residual = self.model.df_effect, self.model.df_residual
        parts = []
        for start in range(0, len(permutations), step):
            moved = np.take(self._basis, permutations[start : start + step], axis=1)
            products = moved.reshape(-1, moved.shape[2]) @ self._residuals
            squares = products.reshape(*moved.shape[:2], -1) ** 2
            unexplained = np.maximum(1 - squares.sum(axis=0), RANK_TOLERANCE**2)
            parts.append(squares[:df_effect].sum(axis=0) / unexplained * (df_residual / df_effect))
        return np.concatenate(parts)

    def _describe(self) -> dict[str, Any]:
        model, variable = self.model, self.model.variable
        columns = variable.columns(model.rows)
        explained = self.observed * model.df_effect
        effect, statistic = explained / (explained + model.df_residual), self.observed
        kind, contrast = "partial eta squared", ""
        if columns.shape[1] == 1:
            adjusted = model.adjusted(columns - columns[0])[:, 0]
            sign = np.sign(adjusted @ self._residuals)
            effect, statistic, kind = sign * np.sqrt(effect), sign * np.sqrt(statistic), "partial r"
            if variable.levels:
                first, second = np.unique(variable.values[model.rows]).astype(int)
                effect, kind = statistic / np.linalg.norm(adjusted), "Cohen's d"
                contrast = f"{variable.levels[second]} minus {variable.levels[first]}"
        note = "Not tested: the component does not vary beyond the confounds."
        return {
            "variable": variable.name,
            "n": len(model.rows),
            "effect": np.where(self.varies, effect, np.nan),
            "statistic": np.where(self.varies, statistic, np.nan),
            "effect_kind": kind,
            "contrast": contrast,
            "statistic_kind": "t" if columns.shape[1] == 1 else "F",
            "df_effect": model.df_effect,
            "df_residual": model.df_residual,
            "note": np.where(self.varies, "", note),
        }


def _permuted_statistics(
    tests: Sequence[_Test],
    design: StudyDesign,
    n_permutations: int,
    rng: np.random.Generator,
    progress: Progress,
) -> Array:
    """F as (tests, 1 + permutations, components), the observed one first."""
    samples = {test.model.rows.tobytes(): test.model.rows for test in tests}
    shuffler = Shuffler(list(samples.values()), design.block_codes, design.family_codes)
    statistics = np.empty((len(tests), 1 + n_permutations, len(tests[0].observed)))
    statistics[:, 0] = [test.observed for test in tests]
    for done in range(0, n_permutations, DRAWS_AT_ONCE):
        count = min(DRAWS_AT_ONCE, n_permutations - done)
        drawn = dict(zip(samples, shuffler.draw(count, rng), strict=True))
        for test, own in zip(tests, statistics, strict=True):
            own[1 + done : 1 + done + count] = test.f_statistics(drawn[test.model.rows.tobytes()])
        progress("Testing associations", done + count, n_permutations)
    return statistics


def _add_p_values(tests: Sequence[_Test], statistics: Array, *, recalibrate: bool) -> None:
    """Compare each F with its own permutations, and with the most extreme of all tests.

    Tests with different degrees of freedom meet on the scale of their parametric p-values.
    Relatives inflate F more in some tests than in others, so `recalibrate` first divides each
    by its mean over the permutations.
    """
    smallest = np.ones(statistics.shape[1])
    observed = []
    for test, own in zip(tests, statistics, strict=True):
        if recalibrate:
            own /= np.maximum(own.mean(axis=0), TIE_TOLERANCE)
        bar = np.maximum(own[0] - TIE_TOLERANCE * (1 + own[0]), 0)
        df = (test.model.df_effect, test.model.df_residual)
        test.result["p"] = np.where(test.varies, (own >= bar).mean(axis=0), np.nan)
        smallest = np.minimum(smallest, fdtrc(*df, own.max(axis=1)))
        observed.append(fdtrc(*df, bar))
    for test, tails in zip(tests, observed, strict=True):
        corrected = (smallest[:, None] <= tails).mean(axis=0)
        test.result["p_fwe"] = np.maximum(corrected, test.result["p"])
