"""Split-half reproducibility of the components' maps."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from fusion_app.compute.arrays import Array
from fusion_app.compute.blocks import block_runner
from fusion_app.compute.resources import Resources
from fusion_app.models.linked_ica.estimator import LinkedICA
from fusion_app.models.linked_ica.fitting import fit_model
from fusion_app.models.linked_ica.inputs import (
    Groups,
    Modality,
    as_dof,
    as_modalities,
    with_removed,
)
from fusion_app.models.linked_ica.results import Solution
from fusion_app.stats.checks import InvalidDataError, InvalidOptionError
from fusion_app.stats.components import match_components
from fusion_app.stats.estimator import Progress, no_progress

MIN_SCANS_IN_HALF = 5


def split_half_reproducibility(
    fitted: LinkedICA,
    groups: Groups,
    dof_per_voxel: ArrayLike | None = None,
    *,
    n_removed: int | Sequence[int] = 0,
    resources: Resources | None = None,
    progress: Progress = no_progress,
) -> Array:
    """How well each component's maps agree between fits to two halves of the participants.

    Each half is normalised and fitted from scratch, and its components are paired with the full
    fit's. The figure is the correlation between the two halves' maps, over all modalities.

    Parameters
    ----------
    fitted : LinkedICA
    groups, dof_per_voxel, n_removed
        What it was fitted to. Without `dof_per_voxel`, the fit's own values are used.

    Returns
    -------
    (components,) array
        0 where a half has no counterpart; all NaN if a half has under 5 scans of a modality.
    """
    check_is_fitted(fitted)
    full = fitted._solution
    modalities = with_removed(as_modalities(groups, full.widths), n_removed)
    if not np.array_equal([m.present for m in modalities], np.isfinite(full.noise_std.T)):
        raise InvalidDataError("These are not the scans that the model was fitted to. Give those.")
    dof = full.dof_per_voxel if dof_per_voxel is None else as_dof(dof_per_voxel, modalities)
    if fitted.n_components_ == 0:
        return np.empty(0)
    halves = split_participants(modalities, full.subject_courses, fitted.random_state)
    subsets = [[modality.subset(half) for modality in modalities] for half in halves]
    if min(m.present.sum() - m.n_removed for subset in subsets for m in subset) < MIN_SCANS_IN_HALF:
        return np.full(fitted.n_components_, np.nan)
    reference = _fingerprints(full)
    counterparts = []
    with block_runner(resources or Resources()) as runner:
        for number, subset in enumerate(subsets, start=1):
            ceiling = min(
                fitted.max_components_, len(subset[0].rows) - 2 - min(m.n_removed for m in subset)
            )
            settings = replace(fitted._settings(len(groups)), n_components=ceiling)
            try:
                solution = fit_model(runner, subset, dof, settings, _renamed(progress, number))
            except (InvalidDataError, InvalidOptionError):  # Too few columns vary in this half.
                return np.full(fitted.n_components_, np.nan)
            counterparts.append(_counterparts(reference, _fingerprints(solution)))
    return np.asarray(np.clip(np.vecdot(*counterparts), -1, 1), dtype=np.float64)


def _renamed(progress: Progress, number: int) -> Progress:
    return lambda stage, done, total: progress(f"Half {number}: {stage.lower()}", done, total)


def split_participants(
    modalities: Sequence[Modality], courses: Array, seed: int | None
) -> tuple[Array, Array]:
    """Random halves, balanced in who has which scans, that do not depend on the rows' order."""
    rng = np.random.default_rng(seed)
    # The rank on the first course names a participant wherever their row stands.
    lot = rng.permutation(len(courses))[np.argsort(np.argsort(courses[:, 0]))]
    _, pattern = np.unique([m.present for m in modalities], axis=1, return_inverse=True)
    first_lot = np.full(len(courses), len(courses))
    np.minimum.at(first_lot, pattern.ravel(), lot)
    order = np.lexsort((lot, first_lot[pattern.ravel()]))
    return order[::2], order[1::2]


def _fingerprints(solution: Solution) -> Array:
    """Each component's demeaned maps side by side, weighted by ν/N, as a row of unit length."""
    parts = []
    for t, dof in enumerate(solution.dof_per_voxel):
        maps, varying = solution.signal_maps(t), solution.voxel_scales[t] > 0
        maps -= maps.sum(axis=1, keepdims=True) / varying.sum()
        parts.append(maps * varying * np.float32(np.sqrt(dof)))
    joined = np.concatenate(parts, axis=1)
    norms = np.linalg.norm(joined, axis=1, keepdims=True)
    return np.asarray(joined / np.where(norms > 0, norms, 1))


def _counterparts(reference: Array, half: Array) -> Array:
    """The half's row for each reference row, signed to agree with it; zero where there is none."""
    matching = match_components(reference, half)
    paired = np.zeros_like(reference)
    paired[matching.reference] = half[matching.estimate] * np.sign(matching.correlation)[:, None]
    return paired
