"""Apply a fitted model: courses from new scans, and scans from courses."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.compute.blocks import BlockRunner, Sums
from fusion_app.models.linked_ica.blocks import Slab, cut_each
from fusion_app.models.linked_ica.design import Patterns, Tie
from fusion_app.models.linked_ica.inputs import Modality
from fusion_app.models.linked_ica.posterior import NOISE_PRIOR, diagonals
from fusion_app.models.linked_ica.results import Solution
from fusion_app.models.linked_ica.updates import infer_courses, squared_residuals

NOISE_ITERATIONS = 30
COLUMNS_AT_ONCE = 4096


class Scores(NamedTuple):
    """The posterior mean and standard deviation of courses, each (subjects, components)."""

    courses: Array
    std: Array


@dataclass(frozen=True)
class _ScoringBlock:
    slab: Slab
    mean: Array
    scale: Array
    maps: Array


def _project(block: _ScoringBlock) -> Sums[int]:
    modality = block.slab.modalities[0]
    values = modality.read(modality.present, block.slab.columns) - block.mean
    values /= np.where(block.scale > 0, block.scale, np.inf)
    return {block.slab.members[0]: [values @ block.maps.T, np.vecdot(values, values)]}


def _scoring_block(solution: Solution, slab: Slab) -> _ScoringBlock:
    t, run = slab.members[0], slice(slab.columns[0], slab.columns[-1] + 1)
    maps = solution.maps[solution.map_sets[t]]
    return _ScoringBlock(
        slab, solution.voxel_means[t][run], solution.voxel_scales[t][run], maps[:, run]
    )


def score(
    runner: BlockRunner[Any],
    solution: Solution,
    modalities: Sequence[Modality],
    subject_noise: Tie | None,
) -> Scores:
    """Infer new participants' courses, each on their own, with the maps held fixed.

    With `subject_noise`, which says which modalities share a level, their noise is inferred too.
    """
    present = np.array([modality.present for modality in modalities])
    evidence = np.zeros((*present.shape, solution.weights.shape[1]))
    energy = np.zeros(present.shape)
    blocks = runner.over(_scoring_block(solution, slab) for slab in cut_each(modalities))
    for t, (cross, squares) in blocks.sum(_project).items():
        evidence[t, present[t]] = solution.dof_per_voxel[t] * cross * solution.weights[t]
        energy[t, present[t]] = solution.dof_per_voxel[t] * squares
    dof = solution.dof_per_voxel * [np.count_nonzero(scale) for scale in solution.voxel_scales]
    noise = present * np.nanmedian(solution.noise_std, axis=0)[:, None] ** -2.0
    patterns = Patterns.of(present, subject_noise=subject_noise is not None)
    information, centres = solution.information, solution.centres
    courses, covariance = infer_courses(patterns, noise, information, evidence, centres)
    for _ in range(NOISE_ITERATIONS):
        if subject_noise is None:
            break
        residual, spread = squared_residuals(
            energy, information, evidence, courses - centres[:, None], covariance
        )
        shape = NOISE_PRIOR[0] + subject_noise.pool(present * dof[:, None]) / 2
        rate = NOISE_PRIOR[1] + subject_noise.pool(present * (residual + spread)) / 2
        before, noise = noise, present * (shape / rate)[subject_noise.index]
        courses, covariance = infer_courses(patterns, noise, information, evidence, centres)
        if np.allclose(noise, before, rtol=1e-6, atol=0):
            break
    return Scores(courses, np.sqrt(diagonals(covariance))[patterns.index])


def predict(solution: Solution, courses: Array, modality: int) -> Array:
    """The scans, in the data's own units, that the model expects for these courses."""
    loadings = (courses - solution.centres[modality]) * solution.weights[modality]
    maps = solution.maps[solution.map_sets[modality]]
    predicted = np.empty((len(courses), maps.shape[1]))
    for start in range(0, maps.shape[1], COLUMNS_AT_ONCE):  # The product copies to float64.
        columns = slice(start, start + COLUMNS_AT_ONCE)
        predicted[:, columns] = loadings @ maps[:, columns]
    predicted *= solution.voxel_scales[modality]
    predicted += solution.voxel_means[modality]
    return np.asarray(predicted)
