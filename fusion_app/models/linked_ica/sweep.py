"""One pass over the voxels: update the maps, and collect their sufficient statistics."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import digamma

from fusion_app.compute.arrays import Array
from fusion_app.compute.blocks import BlockRunner, ByPart, Sums
from fusion_app.models.linked_ica.blocks import Members, VoxelBlock
from fusion_app.models.linked_ica.design import Design
from fusion_app.models.linked_ica.kernel import extrapolate_maps, sweep_maps
from fusion_app.models.linked_ica.posterior import (
    Mixtures,
    Posterior,
    Statistics,
    centred_courses,
    course_moments,
    noise_precision,
    weight_moments,
)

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
    """

    blocks: BlockRunner[VoxelBlock]
    kinds: Sequence[Members]
    energy: Array


@dataclass(frozen=True)
class Plan:
    """All that the blocks of one kind need for a sweep; see `sweep_maps`.

    Attributes
    ----------
    components, labels : (components,) arrays
        The positions and labels of those with a map here.
    projection : (components, members × subjects) float32 array
    coupling, gaussians : float32 arrays
    variance : (components, gaussians) array
        Of X given its label.
    centring : (members, subjects) float32 array or None
        The weights of the voxels' means, unless the blocks are already centred so.
    """

    components: Array
    labels: Array
    projection: Array
    coupling: Array
    gaussians: Array
    variance: Array
    centring: Array | None


def label_log_prior(mixtures: Mixtures) -> Array:
    """⟨log π⟩ + ½ ⟨log β⟩ − ½ ⟨β⟩ Var μ: the part of a label's log odds that no voxel affects."""
    concentration = mixtures.concentration
    log_proportion = digamma(concentration) - digamma(concentration.sum(axis=2, keepdims=True))
    log_precision = digamma(mixtures.precision_shape) - np.log(mixtures.precision_rate)
    uncertainty = mixtures.precision * mixtures.mean_variance
    return np.asarray(log_proportion + (log_precision - uncertainty) / 2)


def centring_weights(noise: Array) -> Array:
    """The best estimate of a voxel's mean weighs each scan by its precision."""
    return np.asarray(noise / noise.sum(axis=1, keepdims=True))


def make_plans(
    design: Design, posterior: Posterior, kinds: Sequence[Members]
) -> ByPart[Members, Plan]:
    noise = noise_precision(design, posterior)
    centring = centring_weights(noise)
    centred = centred_courses(posterior, centring)
    couplings = weight_moments(design, posterior) * course_moments(
        design, posterior, centred, noise
    )
    drives = centred * noise[:, :, None] * posterior.weights[design.weights.index, None]
    active = posterior.active[design.weights.index]
    mixtures = posterior.mixtures
    log_prior, prior_precision = label_log_prior(mixtures), mixtures.precision
    plans: ByPart[Members, Plan] = ByPart()
    for members in kinds:
        rows = list(members)
        components = np.flatnonzero(active[rows].any(axis=0))
        part = (design.mixtures.index[members[0]], components)
        coupling = couplings[rows].sum(axis=0)[components[:, None], components]
        precision = np.maximum(coupling.diagonal()[:, None], MIN_PRECISION)
        np.fill_diagonal(coupling, 0)
        drive = np.concatenate(drives[rows]).T[components]
        variance = 1 / (precision + prior_precision[part])
        gaussians = np.empty((*variance.shape, 4), dtype=np.float32)
        gaussians[:, :, 0] = mixtures.mean[part]
        gaussians[:, :, 1] = precision * variance * prior_precision[part] / 2
        gaussians[:, :, 2] = log_prior[part] + np.log(variance) / 2
        gaussians[:, :, 3] = precision * variance
        plans[members] = Plan(
            components=components,
            labels=posterior.labels[components],
            projection=np.ascontiguousarray(drive / precision, dtype=np.float32),
            coupling=np.ascontiguousarray(coupling / precision, dtype=np.float32),
            gaussians=gaussians,
            variance=variance,
            centring=centring[rows].astype(np.float32) if design.subject_noise else None,
        )
    return plans


def ready_maps(block: VoxelBlock, plan: Plan, accepted: bool) -> None:
    """Take over the latest sweep's maps if they were accepted, and drop eliminated ones."""
    if accepted:
        block.maps, block.trial = block.trial, block.maps
    if len(block.labels) != len(plan.labels):
        keep = np.searchsorted(block.labels, plan.labels)
        block.hold_maps(plan.labels, block.maps[keep], block.trial[keep])


def sweep_block(
    block: VoxelBlock, plans: Mapping[Members, Plan], accepted: bool, momentum: float
) -> Sums[Members]:
    plan = plans[block.members]
    ready_maps(block, plan, accepted)
    maps, data = block.trial, block.stacked
    extrapolate_maps(block.maps, maps, np.float32(momentum))
    sums, entropy = sweep_maps(plan.projection @ data, maps, plan.coupling, plan.gaussians)
    terms = [data @ maps.T, maps @ maps.T, sums, entropy]
    if plan.centring is not None:
        terms.append(block.data @ (plan.centring[:, None] @ block.data).mT)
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
    plans = make_plans(design, posterior, voxels.kinds)
    totals = voxels.blocks.sum(sweep_block, plans, accepted, momentum)
    n_modalities, n_subjects = design.present.shape
    n_components = len(posterior.labels)
    shape = posterior.mixtures.mean.shape
    statistics = Statistics(
        centring=centring_weights(noise_precision(design, posterior)),
        energy=voxels.energy * design.dof_per_voxel[:, None],
        cross=np.zeros((n_modalities, n_subjects, n_components)),
        gram=np.zeros((n_modalities, n_components, n_components)),
        count=np.zeros(shape),
        first=np.zeros(shape),
        second=np.zeros(shape),
        entropy=np.zeros(shape[:2]),
    )
    for members, terms in totals.items():
        dof_per_voxel = design.dof_per_voxel[members[0]]
        _add(statistics, design, members, plans[members], [dof_per_voxel * term for term in terms])
    return statistics


def _add(
    statistics: Statistics, design: Design, members: Members, plan: Plan, terms: list[Array]
) -> None:
    """Add the sums of one kind of block, turning moments of errors into moments of X."""
    cross, gram, sums, label_entropy = terms[:4]
    count, error, squared_error = sums[:, :, 0], sums[:, :, 1], sums[:, :, 2]
    mean, gain = (plan.gaussians[:, :, column].astype(np.float64) for column in (0, 3))
    second = count * (mean**2 + plan.variance) + 2 * mean * gain * error + gain**2 * squared_error
    components = plan.components
    part = (design.mixtures.index[members[0]], components)
    statistics.count[part] += count
    statistics.first[part] += count * mean + gain * error
    statistics.second[part] += second
    statistics.entropy[part] += label_entropy + np.vecdot(count, 1 + np.log(plan.variance)) / 2
    np.fill_diagonal(gram, second.sum(axis=1))
    cross = cross.reshape(len(members), design.n_subjects, len(components))
    for index, t in enumerate(members):
        centring = statistics.centring[t]
        statistics.gram[t][components[:, None], components] += gram
        statistics.cross[t][:, components] += cross[index] - centring @ cross[index]
        if plan.centring is not None:
            with_mean = terms[4][index, :, 0]
            statistics.energy[t] += centring @ with_mean - 2 * with_mean
