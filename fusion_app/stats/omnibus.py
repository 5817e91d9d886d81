"""One test of each variable against all the components at once."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fusion_app.compute.arrays import Array
from fusion_app.compute.threads import one_blas_thread
from fusion_app.stats.association_design import StudyDesign, UntestableError
from fusion_app.stats.checks import as_matrix, check_integer
from fusion_app.stats.progress import Progress, no_progress
from fusion_app.stats.resampling import Resampler, resample, tie_bar
from fusion_app.stats.variables import RANK_TOLERANCE, Variable

COLUMNS = {"variable": str, "n": int, "effect": float, "p": float, "p_fwe": float, "note": str}


@one_blas_thread()
def omnibus_tests(
    scores: Array,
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
    """Test whether each variable explains any of the scores' total variance.

    Parameters
    ----------
    scores : ndarray of shape (participants, components)
        Each counts by its variance, and no rotation of them changes the result. The other
        arguments are those of `association_tests`, and one seed gives both the same permutations.

    Returns
    -------
    DataFrame
        A row for each variable, with `COLUMNS`. `effect` is its share of the variance that the
        confounds leave, and `p_fwe` is corrected over the variables.
    """
    check_integer("n_permutations", n_permutations)
    check_integer("n_threads", n_threads)
    if np.ndim(scores) == 2 and (np.shape(scores)[1] == 0 or not variables):
        return pd.DataFrame(columns=list(COLUMNS)).astype(COLUMNS)
    scores = as_matrix("scores", scores).astype(np.float64)
    design = StudyDesign(len(scores), confounds, removed, blocks, families)
    table = pd.DataFrame({"variable": [each.name for each in variables], "note": ""})
    table = table.reindex(columns=list(COLUMNS))
    resamplers, weights = {}, []
    for row, variable in enumerate(variables):
        try:
            model = design.model(variable)
            own = scores[model.rows] - scores[model.rows[0]]
            axes, lengths, _ = np.linalg.svd(model.adjusted(own), full_matrices=False)
            if not (kept := lengths > RANK_TOLERANCE * np.linalg.norm(own)).any():
                raise UntestableError(len(own), "the components do not vary beyond the confounds")
        except UntestableError as error:
            table.loc[row, ["n", "note"]] = error.n_participants, f"Not tested: {error.reason}."
            continue
        resamplers[row] = Resampler(model, axes[:, kept])
        weights.append(lengths[kept] ** 2 / np.sum(lengths**2))
        effect = np.sum((model.effect.T @ axes[:, kept]) ** 2 @ weights[-1])
        table.loc[row, ["n", "effect"]] = len(own), effect
    if resamplers:
        draws = (n_permutations, np.random.default_rng(random_state), progress, "Omnibus tests")
        parts = [
            [own.effect @ w / (own.robust @ w) for own, w in zip(part, weights, strict=True)]
            for part in resample(list(resamplers.values()), design, *draws, n_threads)
        ]
        table.loc[list(resamplers), ["p", "p_fwe"]] = _p_values(np.hstack(parts))
    return table.astype(COLUMNS)


def _p_values(statistics: Array) -> Array:
    """Own and corrected, from (variables, 1 + permutations) ratios of sums of squares.

    Their cube roots are near normal, so standardising those puts the variables on one scale.
    """
    bar, roots = tie_bar(statistics[:, :1]), np.cbrt(statistics)
    mean, std = roots.mean(axis=1, keepdims=True), roots.std(axis=1, keepdims=True) + 1e-12
    largest = ((roots - mean) / std).max(axis=0)
    own = (statistics >= bar).mean(axis=1)
    corrected = (largest >= (np.cbrt(bar) - mean) / std).mean(axis=1)
    return np.column_stack([own, np.maximum(own, corrected)])
