"""Whether each component of a group shares one map or has one for each modality, by F.

With all else fixed, a modality sees its part of a component through unit noise. What a map adds
to F is then the evidence of those values under a mixture of Gaussians, less the mixture's priors.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.compute.blocks import ByPart, Sums
from fusion_app.models.linked_ica.blocks import Members, VoxelBlock
from fusion_app.models.linked_ica.covariance import diagonals
from fusion_app.models.linked_ica.design import Design
from fusion_app.models.linked_ica.elimination import CLEAR_GAIN
from fusion_app.models.linked_ica.mixtures import mixture_divergence
from fusion_app.models.linked_ica.plans import MIN_PRECISION, BlockPlan, Voxels, plan_sweep
from fusion_app.models.linked_ica.posterior import Posterior, active_parts, noise_precision
from fusion_app.models.linked_ica.sweep import completed

N_BINS, BINS_PER_UNIT = 128, 12.0
"""On the scale of arcsinh, which reaches a hundred times a map's root mean square."""
MIXTURE_ITERATIONS = 60


class _Reader(NamedTuple):
    """For each member: from its scans to its parts, and how much of each map shows in them."""

    plan: BlockPlan
    projection: Array
    others: Array


def _parts(block: VoxelBlock, reader: _Reader, accepted: bool) -> Array:
    """(members, components, voxels), without changing the block."""
    maps = (block.trial if accepted else block.maps)[
        np.searchsorted(block.labels, reader.plan.labels)
    ]
    data = completed(block, reader.plan, maps).reshape(len(block.members), -1, len(block.columns))
    return np.asarray(reader.projection @ data - reader.others @ maps)


def _products(
    block: VoxelBlock, readers: Mapping[Members, _Reader], accepted: bool
) -> Sums[Members]:
    parts = _parts(block, readers[block.members], accepted).astype(np.float64)
    return {block.members: [np.vecdot(parts[:, None], parts[None])]}


def _histograms(
    block: VoxelBlock,
    readers: Mapping[Members, _Reader],
    accepted: bool,
    directions: Array,
    scales: Array,
) -> Sums[Members]:
    """Of each member's part, and last of their blend: counts, sums and sums of squares by bin."""
    parts, rows = _parts(block, readers[block.members], accepted), list(block.members)
    blend = directions[rows] / np.maximum(np.linalg.norm(directions[rows], axis=0), 1e-12)
    values = np.concatenate([parts, np.einsum("ti,tin->in", blend, parts)[None]])
    units = np.vstack([scales[0, rows], scales[1, rows[0]]])[:, :, None]
    bins = np.clip(np.arcsinh(values / units) * BINS_PER_UNIT + N_BINS / 2, 0, N_BINS - 1)
    places = bins.astype(np.intp) + N_BINS * np.arange(units.size).reshape(units.shape)
    sums = (np.bincount(places.ravel(), values.ravel() ** n, units.size * N_BINS) for n in range(3))
    return {block.members: [np.array(list(sums)).reshape(3, *units.shape[:2], N_BINS)]}


def map_gains(sums: Array, n_gaussians: int) -> Array:
    """The log evidence of binned values under a mixture with unit noise, over that of noise alone.

    `sums` is (3, …, bins), as `_histograms` gives it.
    """
    count, first, second = sums[:, ..., None, :]
    total = np.maximum(count.sum(axis=-1, keepdims=True), 1e-12)
    power = second.sum(axis=-1, keepdims=True) / total
    mean = np.append(0, np.linspace(-1, 1, n_gaussians - 1))[:, None] * np.sqrt(power)
    variance = 1 + power * np.append(0.05, np.full(n_gaussians - 1, 2.0))[:, None]
    share = np.full_like(mean, 1 / n_gaussians)
    for _ in range(MIXTURE_ITERATIONS):
        squares = (second - 2 * mean * first + mean**2 * count) / np.maximum(count, 1e-12)
        log_odds = np.log(share) - (np.log(variance) + squares / variance) / 2
        peak = log_odds.max(axis=-2, keepdims=True)
        density = (odds := np.exp(log_odds - peak)).sum(axis=-2, keepdims=True)
        held, *moments = np.sum(sums[:, ..., None, :] * (odds / density), axis=-1, keepdims=True)
        held += 1e-12
        share, mean = held / total, moments[0] / held
        variance = np.maximum(moments[1] / held - mean**2, 1)
    return np.asarray(np.sum(count * (peak + np.log(density)) + second / 2, axis=(-2, -1)))


def _readers(voxels: Voxels, design: Design, posterior: Posterior) -> ByPart[Members, _Reader]:
    plans, baseline, moments = plan_sweep(design, posterior, voxels)
    roots = np.sqrt(np.maximum(diagonals(moments), MIN_PRECISION))[:, :, None]
    weighted = (
        baseline.removed_from(posterior.courses) * noise_precision(design, posterior)[..., None]
    )
    projection = np.array([voxels.reading(*own) for own in enumerate(weighted.mT / roots)])
    others = moments * (1 - np.eye(len(posterior.labels))) / roots
    readers: ByPart[Members, _Reader] = ByPart()
    for members, plan in plans.items():
        rows, weights = list(members), plan.slots.spread(posterior.weights[list(members)])
        shown = others[rows][:, :, plan.slots.components] * weights[:, None]
        readers[members] = _Reader(plan, projection[rows], shown.astype(np.float32))
    return readers


def best_owners(
    voxels: Voxels, design: Design, posterior: Posterior, accepted: bool, margin: float
) -> Array:
    """`Posterior.owners`, changed wherever the other kind raises F by over `margin`."""
    n_modalities, n_components = posterior.owners.shape
    groups = [np.flatnonzero(design.maps.index == k) for k in range(len(design.maps.sizes))]
    readers = _readers(voxels, design, posterior)
    products = np.zeros((n_modalities, n_modalities, n_components))
    for members, (total,) in voxels.blocks.sum(_products, readers, accepted).items():
        products[np.ix_(members, members)] += total
    directions, powers = np.empty((n_modalities, n_components)), np.empty((2, *products.shape[1:]))
    powers[0] = np.einsum("tti->ti", products)
    for rows in groups:
        values, vectors = np.linalg.eigh(products[np.ix_(rows, rows)].transpose(2, 0, 1))
        directions[rows], powers[1, rows] = vectors[:, :, -1].T, values[:, -1]
    scales = np.sqrt(np.maximum(powers / design.n_voxels[:, None], 1e-12))
    sums = np.zeros((3, n_modalities + len(groups), n_components, N_BINS))
    binned = voxels.blocks.sum(_histograms, readers, accepted, directions, scales)
    for members, (total,) in binned.items():
        places = [*members, n_modalities + design.maps.index[members[0]]]
        sums[:, places] += total * design.dof_per_voxel[members[0]]
    gains = map_gains(sums, posterior.mixtures.mean.shape[2])
    upkeep = np.median(mixture_divergence(posterior.mixtures)[active_parts(design, posterior)])
    owners = posterior.owners.copy()
    for rows, together in zip(groups, gains[n_modalities:], strict=True):
        kept = gains[rows] > CLEAR_GAIN
        extra_upkeep = upkeep * np.maximum(kept.sum(axis=0) - 1, 0)
        lead = together - np.sum(gains[rows] * kept, axis=0) + extra_upkeep
        owners[np.ix_(rows, lead >= margin)] = rows[0]
        owners[np.ix_(rows, lead < -margin)] = rows[:, None]
    return owners
