"""Split-half reproducibility of the components' maps."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment

from fusion_app.compute.arrays import Array
from fusion_app.compute.disk import fetched
from fusion_app.compute.resources import Resources
from fusion_app.compute.threads import one_blas_thread
from fusion_app.models.linked_ica.consensus import lots
from fusion_app.models.linked_ica.design import scan_patterns
from fusion_app.models.linked_ica.estimator import LinkedICA
from fusion_app.models.linked_ica.inputs import (
    Groups,
    Modality,
)
from fusion_app.models.linked_ica.placing import machinery
from fusion_app.models.linked_ica.preparing import ceiling_after
from fusion_app.models.linked_ica.refitting import Refitter
from fusion_app.models.linked_ica.solution import COLUMNS_AT_ONCE, Solution
from fusion_app.stats.checks import InvalidDataError, InvalidOptionError
from fusion_app.stats.progress import Progress, no_progress, prefixed

MIN_SCANS_IN_HALF = 5


def split_half_reproducibility(
    fitted: LinkedICA,
    groups: Groups,
    dof_per_voxel: ArrayLike | None = None,
    *,
    confounds: ArrayLike | None = None,
    guides: ArrayLike | None = None,
    families: ArrayLike | None = None,
    n_removed: int | Sequence[int] = 0,
    resources: Resources | None = None,
    progress: Progress = no_progress,
) -> Array:
    """How well each component's maps agree between fits to two halves of the participants.

    Each half is normalised and fitted from scratch, with no ensemble, and its components are paired
    with the full fit's. The figure is the uncentred correlation of the halves' maps, over all
    modalities.

    Parameters
    ----------
    fitted : LinkedICA
    groups, dof_per_voxel, confounds, guides, families, n_removed
        What it was fitted to. Without `dof_per_voxel`, the fit's own values are used.

    Returns
    -------
    (components,) array
        0 where a half has no counterpart; all NaN if a half has under 5 scans of a modality.
    """
    refitter = Refitter.of(fitted, groups, dof_per_voxel, confounds, guides, families, n_removed)
    if fitted.n_components_ == 0:
        return np.empty(0)
    ceiling = ceiling_after(refitter.ceiling, fitted.n_components_)
    refitter = replace(
        refitter, ceiling=ceiling, settings=replace(refitter.settings, is_rough=True)
    )
    solutions, unknown = [fitted._solution], np.full(fitted.n_components_, np.nan)
    halves = split_participants(refitter.modalities, fitted.subject_courses_, fitted.random_state)
    if min(map(refitter.fewest_scans, halves)) < MIN_SCANS_IN_HALF:
        return unknown
    with machinery(resources) as opened:
        for number, rows in enumerate(halves, 1):
            try:
                solutions.append(refitter.fit(opened, rows, prefixed(progress, f"Half {number}")))
            except (InvalidDataError, InvalidOptionError):  # Too few columns vary in this half.
                return unknown
    return _agreement(solutions)


def split_participants(
    modalities: Sequence[Modality], courses: Array, seed: int | None
) -> tuple[Array, Array]:
    """Random halves, balanced in who has which scans, that do not depend on the rows' order."""
    lot = lots(courses, np.random.default_rng(seed))
    first_lot = np.empty(len(courses), dtype=int)
    for rows in scan_patterns(np.array([m.present for m in modalities])):
        first_lot[rows] = lot[rows].min()
    order = np.lexsort((lot, first_lot))
    return order[::2], order[1::2]


def _fingerprints(solution: Solution, modality: int) -> Iterator[Array]:
    """Each component's map in this modality, weighted by ν/N, some columns at a time.

    They keep their means, since a source such as head size is little else.
    """
    maps, varying = solution.maps[solution.map_sets[modality]], solution.voxel_scales[modality] > 0
    weights = solution.weights[modality][:, None] * np.sqrt(solution.dof_per_voxel[modality])
    for start in range(0, len(varying), COLUMNS_AT_ONCE):
        columns = slice(start, start + COLUMNS_AT_ONCE)
        yield (fetched(maps[:, columns]) * weights * varying[columns]).astype(np.float32)


def _correlations(solutions: Sequence[Solution]) -> Array:
    """Among the components of all the solutions, with every modality's maps side by side."""
    count = sum(solution.weights.shape[1] for solution in solutions)
    products = np.zeros((count, count))
    with one_blas_thread():  # Its rounding would otherwise depend on the number of threads.
        for modality in range(len(solutions[0].groups)):
            for parts in zip(*(_fingerprints(each, modality) for each in solutions), strict=True):
                joined = np.concatenate(parts)
                products += joined @ joined.T
    norms = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), 1))
    return np.asarray(np.clip(products / np.outer(norms, norms), -1, 1))


def _agreement(solutions: Sequence[Solution]) -> Array:
    """For each component of the first solution, the r between its matches in the other two."""
    correlation = _correlations(solutions)
    ends = np.cumsum([solution.weights.shape[1] for solution in solutions])
    matches, signs = np.zeros((2, ends[0]), dtype=int), np.zeros((2, ends[0]))
    for half, (start, stop) in enumerate(pairwise(ends)):
        rows, columns = linear_sum_assignment(-np.abs(correlation[: ends[0], start:stop]))
        matches[half, rows] = start + columns
        signs[half, rows] = np.sign(correlation[rows, start + columns])
    return np.asarray(correlation[matches[0], matches[1]] * signs.prod(axis=0) + 0.0)
