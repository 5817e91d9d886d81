"""The starting point: principal components, with the clearly non-noise ones rotated by ICA."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.compute.blocks import ByPart, Sums
from fusion_app.models.linked_ica.blocks import Members, VoxelBlock
from fusion_app.models.linked_ica.covariance import CourseCovariance
from fusion_app.models.linked_ica.design import Design
from fusion_app.models.linked_ica.mixtures import MEAN_PRIOR_VARIANCE, Mixtures
from fusion_app.models.linked_ica.plans import Voxels
from fusion_app.models.linked_ica.posterior import Posterior, noise_shape
from fusion_app.models.linked_ica.principal import PrincipalSpace
from fusion_app.models.linked_ica.rotation import independent_rotation
from fusion_app.models.linked_ica.slots import Slots
from fusion_app.models.linked_ica.updates import update_relevance

SAMPLES_PER_COMPONENT = 600
MIN_SAMPLES = 12_000
MIN_SIGNAL_TO_NOISE = 0.1
NARROW_SHARE, NARROW_VARIANCE = 0.7, 0.25


@dataclass(frozen=True)
class _Seed:
    labels: Array
    projection: Array


def starting_posterior(
    voxels: Voxels,
    design: Design,
    space: PrincipalSpace,
    n_gaussians: int,
    rng: np.random.Generator,
    attempt: int,
) -> Posterior:
    """A first posterior, with the blocks' maps set to match.

    Courses adapt to the kind of map that they begin with, so adaptive starts take each in turn.
    """
    attempt, shared = divmod(attempt, 2) if design.adaptive else (attempt, 0)
    courses = _starting_courses(voxels, design, space, rng, attempt)
    courses = design.guides.leading(courses)
    owners = design.first_owners(courses.shape[1], shared=bool(shared))
    return posterior_around(voxels, design, space, n_gaussians, courses, owners)


def posterior_around(
    voxels: Voxels,
    design: Design,
    space: PrincipalSpace,
    n_gaussians: int,
    courses: Array,
    owners: Array | None = None,
) -> Posterior:
    """A posterior with these courses and `owners`, and the blocks' maps set to match."""
    courses = courses / np.sqrt(np.mean(courses**2, axis=0))
    n_components = courses.shape[1]
    readers = space.readers(np.linalg.pinv(courses))
    noise_variance = np.maximum([np.vecdot(own, own) for own in readers], 1e-12)
    read = _by_modality(voxels, design, readers)
    owners = design.first_owners(n_components) if owners is None else owners
    weights = _starting_weights(voxels, design, read, noise_variance, owners)
    _seed_maps(voxels, design, read, weights[design.weights.index], noise_variance, owners)
    shape = noise_shape(design)
    n_scans = np.maximum(design.pool_noise(np.ones(design.present.shape)), 1)
    noise_variances = np.maximum(design.pool_noise(space.noise_variance) / n_scans, 1e-3)
    posterior = Posterior(
        labels=np.arange(n_components),
        courses=courses,
        course_covariance=CourseCovariance.zero(*courses.shape).shown_for(design.patterns.examples),
        weights=weights,
        weight_covariance=np.zeros((len(weights), n_components, n_components)),
        active=np.ones(weights.shape, dtype=bool),
        relevance_rate=np.empty(0),
        noise_rate=shape * noise_variances,
        mixtures=_starting_mixtures(design, n_components, n_gaussians),
        owners=owners,
    )
    return update_relevance(design, posterior)


def _by_modality(voxels: Voxels, design: Design, readers: Sequence[Array]) -> ByPart[int, Array]:
    return ByPart(enumerate(design.slicer.each(voxels.reading, range(len(readers)), readers)))


def _sample_scores(
    block: VoxelBlock, readers: Mapping[int, Array], shares: Array, is_reduced: bool
) -> Array:
    return np.hstack([readers[t] @ data for t, _, data in block.samples(shares, is_reduced)])


def _starting_courses(
    voxels: Voxels,
    design: Design,
    space: PrincipalSpace,
    rng: np.random.Generator,
    attempt: int,
) -> Array:
    courses, blocks = space.vectors.copy(), voxels.blocks
    rank = space.n_signal
    if attempt > 0:  # ICA of one subspace nearly always ends alike, so later starts vary it.
        rank = int(min(rng.integers(rank * 3 // 4, rank * 3 // 2 + 2), courses.shape[1]))
    if rank > 1:
        wanted = max(MIN_SAMPLES, SAMPLES_PER_COMPONENT * rank) / design.dof.sum()
        shares = design.dof_per_voxel * min(wanted, 1 / design.dof_per_voxel.max())
        readers = _by_modality(voxels, design, space.readers(courses[:, :rank].T))
        scores = np.hstack(blocks.map(_sample_scores, readers, shares, voxels.is_reduced))
        courses[:, :rank] = courses[:, :rank] @ independent_rotation(blocks, scores, rng)
    return courses


def _score_products(
    block: VoxelBlock, readers: Mapping[int, Array], is_reduced: bool
) -> Sums[Members]:
    scores = np.array([readers[t] for t in block.members]) @ block.scans(is_reduced)
    return {block.members: [np.vecdot(scores[:, None], scores[None])]}


def _starting_weights(
    voxels: Voxels,
    design: Design,
    readers: Mapping[int, Array],
    noise_variance: Array,
    owners: Array,
) -> Array:
    """For maps of unit variance, given the noise variance of each modality's scores."""
    n_modalities, n_components = noise_variance.shape
    products = np.zeros((n_modalities, n_modalities, n_components))
    sums = voxels.blocks.sum(_score_products, readers, voxels.is_reduced)
    for members, (total,) in sums.items():
        products[np.ix_(members, members)] += total
    scale = np.sqrt(design.n_voxels[:, None] * noise_variance)
    whitened = (products / (scale[:, None] * scale[None])).transpose(2, 0, 1)
    weights = np.empty((n_modalities, n_components))
    for index in range(len(design.maps.sizes)):
        sharing = np.flatnonzero(design.maps.index == index)
        values, vectors = np.linalg.eigh(whitened[:, sharing[:, None], sharing])
        signal = np.sqrt(np.maximum(values[:, -1] - 1, MIN_SIGNAL_TO_NOISE))
        weights[sharing] = vectors[:, :, -1].T * signal * np.sqrt(noise_variance[sharing])
        if design.adaptive:
            alone = np.maximum(whitened[:, sharing, sharing].T - 1, MIN_SIGNAL_TO_NOISE)
            is_shared = owners[sharing[-1]] == sharing[0]
            separate = np.sqrt(alone * noise_variance[sharing])
            weights[sharing] = np.where(is_shared, weights[sharing], separate)
    if len(design.weights.sizes) < n_modalities:
        weights = np.sqrt(np.average(weights**2, axis=0, weights=design.dof, keepdims=True))
    return weights


def _seed_block(block: VoxelBlock, seeds: Mapping[Members, _Seed], is_reduced: bool) -> None:
    seed = seeds[block.members]
    maps = seed.projection @ block.scans(is_reduced).reshape(-1, len(block.columns))
    block.hold_maps(seed.labels, maps, maps.copy())


def _seed_maps(
    voxels: Voxels,
    design: Design,
    readers: Mapping[int, Array],
    weights: Array,
    noise_variance: Array,
    owners: Array,
) -> None:
    """Start each map at its posterior mean under a standard normal prior."""
    seeds: ByPart[Members, _Seed] = ByPart()
    for members in voxels.kinds:
        rows = list(members)
        slots = Slots.of(owners[rows], np.ones(owners[rows].shape, dtype=bool))
        gains = slots.spread(weights[rows] / noise_variance[rows])
        gains /= 1 + np.sum(gains * slots.spread(weights[rows]), axis=0)
        pairs = zip(rows, gains[:, :, None].astype(np.float32), strict=True)
        projection = np.hstack([readers[t][slots.components] * gain for t, gain in pairs])
        labels = slots.labels(np.arange(owners.shape[1]), design)
        seeds[members] = _Seed(labels, projection)
    voxels.blocks.map(_seed_block, seeds, voxels.is_reduced)


def _starting_mixtures(design: Design, n_components: int, n_gaussians: int) -> Mixtures:
    """A narrow Gaussian at zero and wide ones around it, of unit variance in all.

    It is symmetric, so that the arbitrary signs of the start do not matter.
    """
    n_wide = n_gaussians - 1
    wide_means = np.linspace(-1, 1, n_wide) if n_wide > 1 else np.zeros(1)
    wide_power = (1 - NARROW_SHARE * NARROW_VARIANCE) / (1 - NARROW_SHARE)
    wide_variance = wide_power - np.mean(wide_means**2)
    variance = np.array([NARROW_VARIANCE, *[wide_variance] * n_wide])
    shares = np.array([NARROW_SHARE, *[(1 - NARROW_SHARE) / n_wide] * n_wide])
    ones = np.ones((len(design.mixtures.sizes), n_components, 1))
    count = 1000 * shares * ones
    return Mixtures(
        mean=np.array([0, *wide_means]) * ones,
        mean_variance=variance / count,
        precision_shape=count / 2,
        precision_rate=count / 2 * variance,
        concentration=count,
        stretch=MEAN_PRIOR_VARIANCE * ones,
    )
