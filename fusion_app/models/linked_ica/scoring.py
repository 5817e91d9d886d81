"""Apply a fitted model: courses from new scans, and scans from courses."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.compute.blocks import BlockRunner, Sums
from fusion_app.compute.disk import fetched
from fusion_app.models.linked_ica.blocks import Slab, cut_each
from fusion_app.models.linked_ica.courses import INVERSES_AT_ONCE
from fusion_app.models.linked_ica.covariance import diagonals, precisions
from fusion_app.models.linked_ica.design import Tie
from fusion_app.models.linked_ica.guides import view_information
from fusion_app.models.linked_ica.inputs import Modality
from fusion_app.models.linked_ica.posterior import NOISE_PRIOR
from fusion_app.models.linked_ica.solution import Solution, mixed
from fusion_app.models.linked_ica.uncertainty import course_std, without_doubt
from fusion_app.models.linked_ica.updates import RESIDUAL_FLOOR

NOISE_ITERATIONS = 30


class Scores(NamedTuple):
    """The posterior mean and standard deviation of courses, each (subjects, components)."""

    courses: Array
    std: Array


@dataclass(frozen=True)
class _ScoringBlock(Slab):
    baseline: Array
    scale: Array
    stored_maps: Array
    filters: Array

    @property
    def maps(self) -> Array:
        return fetched(self.stored_maps)


def _scoring_block(solution: Solution, slab: Slab) -> _ScoringBlock:
    t, run = slab.members[0], slice(slab.columns[0], slab.columns[-1] + 1)
    baseline = np.vstack([solution.voxel_means[t][run], solution.voxel_slopes[t][:, run]])
    maps = solution.maps[solution.map_sets[t]]
    filters = solution.guide_filters[t][:, run]
    return _ScoringBlock(
        slab.members,
        slab.modalities,
        slab.columns,
        baseline,
        solution.voxel_scales[t][run],
        maps[:, run],
        filters,
    )


def _project(block: _ScoringBlock, regressors: Array) -> Sums[int]:
    modality = block.modalities[0]
    values = modality.read(modality.present, block.columns)
    values = values - regressors[modality.present] @ block.baseline
    values /= np.where(block.scale > 0, block.scale, np.inf)
    holes = np.isnan(values)
    values[holes] = 0
    n_holes = np.count_nonzero(holes & (block.scale > 0), axis=1)
    sums = [values @ block.maps.T, values @ block.filters.T, np.vecdot(values, values), n_holes]
    return {block.members[0]: sums}


def _map_products(block: _ScoringBlock) -> Sums[int]:
    maps = block.maps * (block.scale > 0).astype(np.float64)
    return {block.members[0]: [maps @ maps.T]}


def _products_in_holes(block: _ScoringBlock, people: Array) -> Sums[tuple[int, int]]:
    """By modality, and place among `people`."""
    modality, sums = block.modalities[0], {}
    if len(places := np.flatnonzero((modality.present & ~modality.whole)[people])):
        holes = np.isnan(modality.read(people[places], block.columns)) & (block.scale > 0)
        every = block.maps
        for place, own in zip(places.tolist(), holes, strict=True):
            maps = every[:, own].astype(np.float64)
            sums[block.members[0], place] = [maps @ maps.T]
    return sums


@dataclass(frozen=True)
class _People:
    """Some participants' scans, as (modalities, people, …) arrays that are weighted by ν/N.

    A scan's information is its `share` of the modality's, plus any entry in `corrections`.
    """

    evidence: Array
    energy: Array
    share: Array
    information: Array
    corrections: dict[tuple[int, int], Array]

    def informed(self, vectors: Array) -> Array:
        product = vectors @ self.information * self.share[:, :, None]
        for scan, correction in self.corrections.items():
            product[scan] += correction @ vectors[scan]
        return np.asarray(product)

    def covariance(self, noise: Array, view: Array | float = 0.0) -> Array:
        precision = precisions(noise * self.share, self.information) + view
        for scan, correction in self.corrections.items():
            precision[scan[1]] += noise[scan] * correction
        return np.linalg.inv(precision)

    def residuals(self, centred: Array, covariance: Array) -> Array:
        squares = self.energy + np.vecdot(self.informed(centred) - 2 * self.evidence, centred)
        spread = self.share * np.tensordot(self.information, covariance, ((1, 2), (1, 2)))
        for scan, correction in self.corrections.items():
            spread[scan] += np.vdot(correction, covariance[scan[1]])
        return np.asarray(np.maximum(squares, RESIDUAL_FLOOR * self.energy) + spread)


def _infer(
    people: _People, solution: Solution, levels: Tie | None, estimates: Array
) -> tuple[Array, Array]:
    """The courses' means and variances, given the maps and the guides' `estimates`."""
    view = view_information(solution.guided, solution.weights.shape[1])
    present, dof = people.share > 0, people.share * solution.dof[:, None]
    centres = np.broadcast_to(solution.centres[:, None], people.evidence.shape)
    drives = people.evidence + people.informed(centres)
    noise: Array = present * solution.usual_noise[:, None]
    for _ in range(NOISE_ITERATIONS):
        covariance = people.covariance(noise, view)
        drive = np.einsum("tr,tri->ri", noise, drives) + estimates @ view[solution.guided]
        courses = (covariance @ drive[:, :, None])[:, :, 0]
        if levels is None:
            break
        shape = NOISE_PRIOR[0] + levels.pool(dof) / 2
        rate = NOISE_PRIOR[1] + levels.pool(people.residuals(courses - centres, covariance)) / 2
        before, noise = noise, present * (shape / rate)[levels.index]
        if np.allclose(noise, before, rtol=1e-6, atol=0):
            break
    certain = replace(people, information=without_doubt(people.information, solution.map_doubt))
    return courses, diagonals(certain.covariance(noise))


def score(
    runner: BlockRunner[None],
    solution: Solution,
    modalities: Sequence[Modality],
    subject_noise: Tie | None,
    regressors: Array | None = None,
    *,
    are_new: bool = True,
) -> Scores:
    """Infer participants' courses, each on their own, with the maps held fixed.

    With `subject_noise`, which says which modalities share a level, their noise is inferred too.
    The deviations of those who `are_new` include the `Solution.shrinkage`.
    """
    present = np.array([modality.present for modality in modalities])
    regressors = np.ones((present.shape[1], 1)) if regressors is None else regressors
    evidence = np.zeros((*present.shape, solution.weights.shape[1]))
    energy, share = np.zeros((2, *present.shape))
    blocks = runner.over(_scoring_block(solution, slab) for slab in cut_each(modalities))
    estimates = np.zeros((present.shape[1], len(solution.guided)))
    for t, (cross, filtered, squares, n_holes) in blocks.sum(_project, regressors).items():
        estimates[present[t]] += filtered
        evidence[t, present[t]] = solution.dof_per_voxel[t] * cross * solution.weights[t]
        energy[t, present[t]] = solution.dof_per_voxel[t] * squares
        share[t, present[t]] = 1 - n_holes * solution.dof_per_voxel[t] / solution.dof[t]
    weights = solution.weights * np.sqrt(solution.dof_per_voxel)[:, None]
    totals = blocks.sum(_map_products) if (present & (share < 1)).any() else {}
    courses, variance = np.empty((2, *evidence.shape[1:]))
    for rows in np.array_split(np.arange(len(courses)), -(-len(courses) // INVERSES_AT_ONCE)):
        people = _People(
            evidence[:, rows], energy[:, rows], share[:, rows], solution.information, {}
        )
        if totals:  # Holes take away the maps' means where they lie, and a share of their variance.
            for (t, place), (lost,) in blocks.sum(_products_in_holes, rows).items():
                excess = (1 - people.share[t, place]) * totals[t][0] - lost
                people.corrections[t, place] = excess * np.outer(weights[t], weights[t])
        courses[rows], variance[rows] = _infer(people, solution, subject_noise, estimates[rows])
    std = course_std(courses, variance, solution.mixing_variance)
    if are_new:
        std = np.sqrt(std**2 + np.maximum(1 - std**2, 0) * np.minimum(solution.shrinkage, 1) ** 2)
    return Scores(courses, std)


def rescored(
    runner: BlockRunner[None],
    solution: Solution,
    modalities: Sequence[Modality],
    regressors: Array,
    subject_noise: Tie | None,
) -> Solution:
    """The iterations count a hole as information about the courses. This takes that back.

    With guides everyone is scored, since their filters now meet the fitted baseline.
    """
    has_holes = np.any([m.present & ~m.whole for m in modalities], axis=0)
    rows = np.flatnonzero(has_holes | bool(len(solution.guided)))
    if not len(rows):
        return solution
    holed = [modality.subset(rows) for modality in modalities]
    courses, std = solution.subject_courses.copy(), solution.subject_courses_std.copy()
    courses[rows], std[rows] = score(
        runner, solution, holed, subject_noise, regressors[rows], are_new=False
    )
    unseen = solution.unseen_courses + courses - solution.subject_courses
    return replace(
        solution, subject_courses=courses, subject_courses_std=std, unseen_courses=unseen
    )


def predict(solution: Solution, courses: Array, modality: int) -> Array:
    """The scans, in the data's own units, that the model expects for these courses."""
    loadings = (courses - solution.centres[modality]) * solution.weights[modality]
    predicted = mixed(loadings, solution.maps[solution.map_sets[modality]])
    predicted *= solution.voxel_scales[modality]
    predicted += solution.voxel_means[modality]
    return np.asarray(predicted)
