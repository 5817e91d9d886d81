"""What the blocks are told for a sweep: how to read their scans, and the maps' priors."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np

from fusion_app.compute.arrays import Array, Mask
from fusion_app.compute.blocks import BlockRunner, ByPart
from fusion_app.compute.kernels import compiled
from fusion_app.models.linked_ica.baseline import Baseline
from fusion_app.models.linked_ica.blocks import Members, VoxelBlock
from fusion_app.models.linked_ica.design import Design
from fusion_app.models.linked_ica.mixtures import label_log_prior
from fusion_app.models.linked_ica.posterior import (
    Posterior,
    noise_precision,
    times_weight_moments,
    weighted_moments,
)
from fusion_app.models.linked_ica.slots import Slots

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
        if self.loadings is None:
            return sums
        return np.asarray(self.loadings[t] @ sums.astype(np.float32), np.float64)


@dataclass(frozen=True)
class BlockPlan:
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


class Plans(NamedTuple):
    """A `BlockPlan` for each kind of block, with the `Statistics` that were needed to make them."""

    by_kind: ByPart[Members, BlockPlan]
    baseline: Baseline
    moments: Array


def plan_sweep(design: Design, posterior: Posterior, voxels: Voxels) -> Plans:
    noise = noise_precision(design, posterior)
    baseline = design.baseline(noise)
    moments = weighted_moments(design, posterior, baseline, noise)
    couplings = times_weight_moments(design, posterior, moments)
    weights = design.weights.spread(posterior.weights)
    active = design.weights.spread(posterior.active)
    noise_variance, mixtures = 1 / np.where(design.present, noise, np.inf), posterior.mixtures
    priors = (mixtures.mean, mixtures.precision, label_log_prior(mixtures))

    def plan(members: Members) -> BlockPlan:
        rows = _rows(members)
        slots = Slots.of(posterior.owners[rows], active[rows])
        own_weights, own_noise = slots.spread(weights[rows]), noise[rows]
        precisions, coupling = _coupling(couplings[rows], slots.components, slots.users)
        gaussians, variance = _gaussians(*priors, slots.owners, slots.components, precisions)
        centred = baseline.removed_from(posterior.courses, rows)
        gains = own_weights / precisions
        readers = _readers(centred, own_noise, gains, slots.components, baseline.weights[rows])
        if voxels.is_reduced:
            pairs = zip(members, readers, strict=True)
            projection = np.hstack([voxels.reading(t, own.T) for t, own in pairs])
        else:
            projection = readers.reshape(-1, readers.shape[2]).T
        predictors = None
        if not voxels.is_reduced and not design.holed.isdisjoint(members):
            loadings = centred[:, :, slots.components] * own_weights[:, None]
            predictors = np.array(
                [np.hstack([baseline.columns, own]) for own in loadings], np.float32
            )
        return BlockPlan(
            slots=slots,
            labels=slots.labels(posterior.labels, design),
            projection=projection,
            coupling=coupling,
            gaussians=gaussians,
            variance=variance,
            noise_variance=noise_variance[rows],
            predictors=predictors,
            is_reduced=voxels.is_reduced,
        )

    kinds, size = voxels.kinds, posterior.courses.size
    plans = design.slicer.map(lambda own: list(map(plan, kinds[own])), len(kinds), size)
    return Plans(ByPart(zip(kinds, chain(*plans), strict=True)), baseline, moments)


def _rows(members: Members) -> slice | list[int]:
    """A slice where they are neighbours, since that copies nothing."""
    is_run = members[-1] - members[0] == len(members) - 1
    return slice(members[0], members[-1] + 1) if is_run else list(members)


@compiled
def _coupling(couplings: Array, components: Array, users: Mask) -> tuple[Array, Array]:
    """Each map's precision, and its coupling with the others in the modalities that use both."""
    n_maps = len(components)
    precisions, total = np.empty(n_maps), np.zeros((n_maps, n_maps))
    coupling = np.empty((n_maps, n_maps), np.float32)
    for m, i in enumerate(components):
        for t in range(len(users)):
            if users[t, m]:
                for n, j in enumerate(components):
                    total[m, n] += couplings[t, i, j] * users[t, n]
        precisions[m], total[m, m] = max(total[m, m], MIN_PRECISION), 0
        for n in range(n_maps):
            coupling[m, n] = total[m, n] / precisions[m]
    return precisions, coupling


@compiled
def _gaussians(
    mean: Array, prior: Array, log_prior: Array, owners: Array, components: Array, precisions: Array
) -> tuple[Array, Array]:
    """A plan's `gaussians` and `variance`, from the mixtures' means and `prior` precisions."""
    variance = np.empty((len(components), mean.shape[2]))
    gaussians = np.empty((len(components), mean.shape[2], 4), np.float32)
    for m, g in np.ndindex(variance.shape):
        own = owners[m], components[m], g
        variance[m, g] = 1 / (precisions[m] + prior[own])
        gaussians[m, g, 0] = mean[own]
        gaussians[m, g, 1] = precisions[m] * variance[m, g] * prior[own] / 2
        gaussians[m, g, 2] = log_prior[own] + np.log(variance[m, g]) / 2
        gaussians[m, g, 3] = precisions[m] * variance[m, g]
    return gaussians, variance


@compiled
def _readers(centred: Array, noise: Array, gains: Array, components: Array, terms: Array) -> Array:
    """What each scan counts for in a `BlockPlan`'s projection, as (members, subjects, its rows)."""
    n_members, n_terms, n_subjects = terms.shape
    readers = np.zeros((n_members, n_subjects, len(components) + n_members * n_terms), np.float32)
    for t, r in np.ndindex(n_members, n_subjects):
        courses, own, precision = centred[t, r], readers[t, r], noise[t, r]
        for m, i in enumerate(components):
            own[m] = courses[np.uintp(i)] * precision * gains[t, m]
        for k in range(n_terms):
            own[len(components) + t * n_terms + k] = terms[t, k, r]
    return readers
