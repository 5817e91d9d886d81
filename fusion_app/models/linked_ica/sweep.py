"""One pass over the voxels: update the maps, and collect their sufficient statistics."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.special import digamma

from fusion_app.compute.arrays import Array
from fusion_app.compute.blocks import BlockRunner, ByPart, Sums
from fusion_app.models.linked_ica.baseline import Baseline
from fusion_app.models.linked_ica.blocks import Members, VoxelBlock
from fusion_app.models.linked_ica.courses import diagonals
from fusion_app.models.linked_ica.design import Design
from fusion_app.models.linked_ica.holes import BASELINE_ROUNDS, fill_from_regression
from fusion_app.models.linked_ica.kernel import extrapolate_maps, sweep_maps
from fusion_app.models.linked_ica.posterior import (
    Mixtures,
    Posterior,
    Statistics,
    course_moments,
    noise_precision,
    weight_moments,
)
from fusion_app.models.linked_ica.slots import Layout, Slots

MIN_PRECISION = 1e-10
"""A course may be flat over a modality's scans, and its map's estimate would then overflow."""


@dataclass(frozen=True)
class Voxels:
    """The normalised data.

    Attributes
    ----------
    blocks : BlockRunner
    kinds : sequence of tuples
        The distinct `members` of the blocks.
    energy : (modalities, subjects) array
        Each scan's sum of squares.
    loadings : list of (subjects, width) float32 arrays, or None
        If the blocks are to be read reduced, what turns their rows into scans.
    """

    blocks: BlockRunner[VoxelBlock]
    kinds: Sequence[Members]
    energy: Array
    loadings: Sequence[Array] | None = None

    @property
    def is_reduced(self) -> bool:
        return self.loadings is not None

    @property
    def n_rows(self) -> int:
        """Of a modality in a block."""
        return int((self.energy if self.loadings is None else self.loadings[0]).shape[-1])

    def reading(self, t: int, weights: Array) -> Array:
        """A modality's (k, subjects) weights of its scans, as weights of its blocks' rows."""
        weights = weights.astype(np.float32, copy=False)
        return weights if self.loadings is None else weights @ self.loadings[t]

    def by_subject(self, t: int, sums: Array) -> Array:
        """A modality's (blocks' rows, k) sums, with a row for each subject."""
        return sums if self.loadings is None else self.loadings[t] @ sums.astype(np.float32)


@dataclass(frozen=True)
class Plan:
    """All that the blocks of one kind need for a sweep; see `sweep_maps`.

    Attributes
    ----------
    slots, labels : Slots, (components,) array
        The maps that are here. Each counts as a component of its own.
    projection : (components + members × terms, members × subjects) float32 array
        To the maps' estimates, and then to each member's baseline, which so costs no further pass.
    coupling, gaussians : float32 arrays
    variance : (components, gaussians) array
        Of X given its label.
    noise_variance : (members, subjects) array
    predictors : (members, subjects, terms + components) float32 array or None
        The baseline's columns, then what the maps are multiplied by. Only holes need them.
    is_reduced : bool
        Whether the `projection` is of the reduced rows, in place of the subjects.
    """

    slots: Slots
    labels: Array
    projection: Array
    coupling: Array
    gaussians: Array
    variance: Array
    noise_variance: Array
    predictors: Array | None
    is_reduced: bool = False


def label_log_prior(mixtures: Mixtures) -> Array:
    """⟨log π⟩ + ½ ⟨log β⟩ − ½ ⟨β⟩ Var μ: the part of a label's log odds that no voxel affects."""
    concentration = mixtures.concentration
    log_proportion = digamma(concentration) - digamma(concentration.sum(axis=2, keepdims=True))
    log_precision = digamma(mixtures.precision_shape) - np.log(mixtures.precision_rate)
    uncertainty = mixtures.precision * mixtures.mean_variance
    return np.asarray(log_proportion + (log_precision - uncertainty) / 2)


class Plans(NamedTuple):
    """A `Plan` for each kind of block, with the `Statistics` that were needed to make them."""

    by_kind: ByPart[Members, Plan]
    baseline: Baseline
    moments: Array


def make_plans(design: Design, posterior: Posterior, voxels: Voxels) -> Plans:
    noise = noise_precision(design, posterior)
    baseline = design.baseline(noise)
    moments = course_moments(design, posterior, baseline, noise)
    couplings = weight_moments(design, posterior) * moments
    weights = design.weights.spread(posterior.weights)
    active = design.weights.spread(posterior.active)
    noise_variance = np.divide(1, noise, out=np.zeros_like(noise), where=noise > 0)
    n_terms, kinds = baseline.columns.shape[1], list(map(list, voxels.kinds))
    layout = Layout.of([Slots.of(posterior.owners[rows], active[rows]) for rows in kinds])
    precisions = np.maximum(layout.pooled(diagonals(couplings), kinds), MIN_PRECISION)[:, None]
    gaussians, variances = _gaussians(posterior.mixtures, layout, precisions)

    def plan(number: int) -> Plan:
        rows, slots, run = kinds[number], layout.slots[number], layout.runs[number]
        centred = baseline.removed_from(posterior.courses, rows)
        own_weights, n_maps = slots.spread(weights[rows]), len(slots.components)
        gains = (own_weights[:, :, None] / precisions[run]).astype(np.float32)
        projection = np.zeros((n_maps + len(rows) * n_terms, len(rows), voxels.n_rows), np.float32)
        for index, t in enumerate(rows):
            own = centred[index].astype(np.float32).T[slots.components] * np.float32(noise[t])
            np.multiply(voxels.reading(t, own), gains[index], out=projection[:n_maps, index])
            terms = voxels.reading(t, baseline.weights[t])
            projection[n_maps + index * n_terms :][:n_terms, index] = terms
        predictors = None
        if design.is_holed[rows].any() and not voxels.is_reduced:
            loadings = centred[:, :, slots.components] * own_weights[:, None]
            predictors = np.array(
                [np.hstack([baseline.columns, own]) for own in loadings], np.float32
            )
        return Plan(
            slots=slots,
            labels=slots.labels(posterior.labels, len(noise)),
            projection=projection.reshape(len(projection), -1),
            coupling=(_coupling(couplings, rows, slots) / precisions[run]).astype(np.float32),
            gaussians=gaussians[run],
            variance=variances[run],
            noise_variance=noise_variance[rows],
            predictors=predictors,
            is_reduced=voxels.is_reduced,
        )

    numbers, size = range(len(kinds)), posterior.courses.size
    plans = design.slicer.map(lambda own: list(map(plan, numbers[own])), len(kinds), size)
    return Plans(ByPart(zip(voxels.kinds, chain(*plans), strict=True)), baseline, moments)


def _gaussians(mixtures: Mixtures, layout: Layout, precisions: Array) -> tuple[Array, Array]:
    """A `Plan`'s `gaussians` and `variance`, for all the kinds' maps at once."""
    prior_precision = mixtures.precision[layout.parts]
    variance = 1 / (precisions + prior_precision)
    gaussians = np.empty((*variance.shape, 4), dtype=np.float32)
    gaussians[:, :, 0] = mixtures.mean[layout.parts]
    gaussians[:, :, 1] = precisions * variance * prior_precision / 2
    gaussians[:, :, 2] = label_log_prior(mixtures)[layout.parts] + np.log(variance) / 2
    gaussians[:, :, 3] = precisions * variance
    return gaussians, variance


def _coupling(couplings: Array, rows: list[int], slots: Slots) -> Array:
    """Two maps meet in the modalities that use both. A map's coupling with itself is left out."""
    coupling = np.zeros((len(slots.components),) * 2)
    for t, used in zip(rows, slots.users, strict=True):
        own = couplings[t].take(slots.components, 0).take(slots.components, 1)
        coupling += own if slots.are_common else own * np.outer(used, used)
    np.fill_diagonal(coupling, 0)
    return coupling


def ready_maps(block: VoxelBlock, plan: Plan, accepted: bool) -> None:
    """Take over the latest sweep's maps if they were accepted, and drop eliminated ones."""
    if accepted:
        block.maps, block.trial = block.trial, block.maps
    if len(block.labels) != len(plan.labels):
        keep = np.searchsorted(block.labels, plan.labels)
        block.hold_maps(plan.labels, block.maps[keep], block.trial[keep])


def completed(block: VoxelBlock, plan: Plan, maps: Array) -> Array:
    """The block's stacked data, in a copy if there are holes to fill with their predictions."""
    if block.holes is None or plan.predictors is None:
        return block.scans(plan.is_reduced).reshape(-1, len(block.columns))
    data, (n_members, n_terms, _) = block.data.copy(), block.baseline.shape
    weights = plan.projection[len(maps) :].reshape(n_members, n_terms, n_members, -1)
    for index, rows, holes in block.each_hole():
        columns, loadings = np.split(plan.predictors[index], [n_terms], axis=1)
        predicted = loadings[rows] @ maps
        data[index, rows] = np.where(holes, predicted, data[index, rows])
        regression = (columns, weights[index, :, index])
        fill_from_regression(data[index], rows, holes, *regression, BASELINE_ROUNDS, predicted)
    return np.asarray(data.reshape(block.stacked.shape))


def sweep_block(
    block: VoxelBlock, plans: Mapping[Members, Plan], accepted: bool, momentum: float
) -> Sums[Members]:
    plan = plans[block.members]
    ready_maps(block, plan, accepted)
    maps = block.trial
    extrapolate_maps(block.maps, maps, np.float32(momentum))
    data = completed(block, plan, maps)
    rows = plan.projection @ data
    sums, entropy = sweep_maps(rows[: len(maps)], maps, plan.coupling, plan.gaussians)
    rows[: len(maps)] = maps
    terms = [data @ rows.T, maps @ maps.T, sums, entropy]
    if plan.predictors is not None:  # What the filling adds to each scan's sum of squares.
        terms.append(np.vecdot(data - block.stacked, data + block.stacked))
    return {block.members: terms}


def sweep(
    voxels: Voxels, design: Design, posterior: Posterior, accepted: bool, momentum: float = 0.0
) -> Statistics:
    """Update q(X, q) in every block.

    Parameters
    ----------
    accepted : bool
        Whether to start from the latest sweep's maps, or again from the ones before.
    momentum : float
        How much of the maps' latest step to repeat first.
    """
    plans, baseline, moments = make_plans(design, posterior, voxels)
    totals = voxels.blocks.sum(sweep_block, plans, accepted, momentum)
    n_modalities, n_subjects = design.present.shape
    n_components = len(posterior.labels)
    count, first, second, entropy, squares = _mixture_sums(design, posterior, plans, totals)
    statistics = Statistics(
        baseline=baseline,
        moments=moments,
        energy=voxels.energy * design.dof_per_voxel[:, None],
        cross=np.zeros((n_modalities, n_subjects, n_components)),
        gram=np.zeros((n_modalities, n_components, n_components)),
        spread=np.zeros((n_modalities, n_components)),
        count=count,
        first=first,
        second=second,
        entropy=entropy,
    )

    def add(rows: slice) -> None:
        for t in range(n_modalities)[rows]:
            for members in (own for own in totals if t in own):
                given = (plans[members], totals[members], squares[members])
                _add(statistics, design.dof_per_voxel[t], voxels, t, members, *given)
        statistics.cross[rows] -= baseline.fitted(statistics.cross[rows], rows)
        own = np.arange(n_components)
        statistics.gram[rows, own, own] += statistics.spread[rows]

    design.slicer.map(add, n_modalities, posterior.courses.size)
    return statistics


def _mixture_sums(
    design: Design, posterior: Posterior, plans: Mapping[Members, Plan], totals: Sums[Members]
) -> tuple[Array, Array, Array, Array, dict[Members, Array]]:
    """Moments of errors become moments of X: the `Statistics`, and each kind's maps' Σ ⟨X²⟩."""
    layout = Layout.of([plans[members].slots for members in totals])
    dof = np.repeat(design.dof_per_voxel[[members[0] for members in totals]], layout.sizes)
    sums, entropy = (np.concatenate([terms[n] for terms in totals.values()]) for n in (2, 3))
    gaussians = np.concatenate([plans[members].gaussians for members in totals], dtype=np.float64)
    variance = np.concatenate([plans[members].variance for members in totals])
    count, error, squared_error = sums.transpose(2, 0, 1) * dof[:, None]
    mean, gain = gaussians[:, :, 0], gaussians[:, :, 3]
    second = count * (mean**2 + variance) + 2 * mean * gain * error + gain**2 * squared_error
    entropy = dof * entropy + np.vecdot(count, 1 + np.log(variance)) / 2
    squares, shape = second.sum(axis=1), posterior.mixtures.mean.shape
    return (
        layout.by_part(count, shape),
        layout.by_part(count * mean + gain * error, shape),
        layout.by_part(second, shape),
        layout.by_part(entropy[:, None], (*shape[:2], 1))[:, :, 0],
        {members: squares[run] for members, run in zip(totals, layout.runs, strict=True)},
    )


def _add(
    statistics: Statistics,
    dof: float,
    voxels: Voxels,
    t: int,
    members: Members,
    plan: Plan,
    terms: Sequence[Array],
    squares: Array,
) -> None:
    """Add what one kind of block has of a modality. The maps' variances go to `spread` alone."""
    index, n_maps = members.index(t), len(plan.labels)
    for filling in terms[4:]:
        statistics.energy[t] += dof * filling.reshape(len(members), -1)[index]
    cross = voxels.by_subject(t, terms[0].reshape(len(members), voxels.n_rows, -1)[index])
    if n_maps:
        places, has_map = plan.slots.places[index], plan.slots.has_map[index]
        factors = dof * has_map
        gram = terms[1].take(places, 0).take(places, 1) * factors * has_map[:, None]
        statistics.gram[t] += gram
        statistics.spread[t] += squares[places] * has_map - gram.diagonal()
        statistics.cross[t] += cross.take(places, 1) * factors
    columns, weights = statistics.baseline.columns, statistics.baseline.weights[t]
    own = dof * cross[:, n_maps + index * len(weights) :][:, : len(weights)]
    statistics.energy[t] += np.vecdot(columns @ (weights @ own) - 2 * own, columns)
