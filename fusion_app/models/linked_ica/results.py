"""Turn a finished fit into maps, and into the numbers that describe each component."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.compute.disk import Shelf, bands, release, zeros_on
from fusion_app.compute.records import completing
from fusion_app.models.linked_ica.blocks import Members, VoxelBlock
from fusion_app.models.linked_ica.courses import exact_courses
from fusion_app.models.linked_ica.covariance import diagonals
from fusion_app.models.linked_ica.design import Design
from fusion_app.models.linked_ica.elimination import precision_contributions
from fusion_app.models.linked_ica.guidance import guide_filters
from fusion_app.models.linked_ica.iterate import FitState
from fusion_app.models.linked_ica.kernel import sweep_maps
from fusion_app.models.linked_ica.plans import BlockPlan, Voxels, plan_sweep
from fusion_app.models.linked_ica.posterior import noise_precision, weight_moments
from fusion_app.models.linked_ica.solution import Solution, mixed
from fusion_app.models.linked_ica.sweep import completed, ready_maps, sweep
from fusion_app.models.linked_ica.uncertainty import course_std, mixing_variance, without_doubt
from fusion_app.models.linked_ica.updates import course_drive, course_evidence, course_information


class _Piece(NamedTuple):
    members: Members
    columns: Array
    maps: Array
    z_maps: Array
    baseline: Array
    scale: Array
    squares: Array
    cubes: Array


def _finish_block(block: VoxelBlock, plans: Mapping[Members, BlockPlan]) -> _Piece:
    """Repeat the latest sweep, to keep the unshrunk estimates that it discarded."""
    plan = plans[block.members]
    ready_maps(block, plan, accepted=False)
    maps = block.maps.copy()
    rows = plan.projection @ completed(block, plan, maps)
    estimates, coefficients = rows[: len(maps)], rows[len(maps) :].reshape(block.baseline.shape)
    sweep_maps(estimates, maps, plan.coupling, plan.gaussians)
    baseline = block.baseline + block.scale[:, None] * coefficients
    scores = _z_scores(block, plan, maps, estimates)
    sums = np.dot(maps, maps.T), np.vecdot(maps**2, maps)
    return _Piece(block.members, block.columns, maps, scores, baseline, block.scale, *sums)


def _z_scores(block: VoxelBlock, plan: BlockPlan, maps: Array, estimates: Array) -> Array:
    """The unshrunk estimates over their standard errors, both from the observed cells alone."""
    terms = plan.projection[: len(maps)].astype(np.float64) ** 2 * plan.noise_variance.ravel()
    whole = np.maximum(terms.sum(axis=1, keepdims=True), 1e-30)
    if block.holes is not None:
        shares = np.split(terms / whole, len(block.members), axis=1)
        lost = sum(shares[index][:, rows] @ holes for index, rows, holes in block.each_hole())
        observed = np.maximum(1 - lost, 1e-6)
        estimates = (estimates - lost * maps) / np.sqrt(observed)
    return np.asarray(estimates / np.sqrt(whole).astype(np.float32))


def _put(whole: Array, rows: Array, columns: Array, values: Array) -> None:
    is_run = columns[-1] - columns[0] == len(columns) - 1
    for band in bands(whole):
        own = (band.start <= rows) & (rows < band.stop)
        run = slice(columns[0], columns[-1] + 1)
        whole[(rows[own], run) if is_run else np.ix_(rows[own], columns)] = values[own]


class _Images:
    """Whole maps, filled in block by block, with the components in their final order."""

    def __init__(
        self, design: Design, constants: Sequence[Array], order: Array, shelf: Shelf | None
    ) -> None:
        self._design = design
        self._rank = np.argsort(order)
        examples = np.unique(design.stored_maps.index, return_index=True)[1]
        shapes = [(len(order), len(constants[t])) for t in examples]
        self.maps = [zeros_on(shelf, shape) for shape in shapes]
        self.z_maps = [zeros_on(shelf, shape) for shape in shapes]
        self.means = [values.astype(np.float64) for values in constants]
        n_slopes = design.regressors.n_terms - 1
        self.slopes = [np.zeros((n_slopes, len(values))) for values in constants]
        self.scales = [np.zeros(len(values)) for values in constants]
        self.squares = np.zeros((len(constants), len(order), len(order)))
        self.cubes = np.zeros((len(constants), len(order)))

    def add(self, piece: _Piece, plan: BlockPlan) -> None:
        columns, sets = piece.columns, self._design.stored_maps.index[list(piece.members)]
        for index, first in zip(*np.unique(sets, return_index=True), strict=True):
            used = plan.slots.used_by(first)
            rows = self._rank[plan.slots.components[used]]
            _put(self.maps[index], rows, columns, piece.maps[used])
            _put(self.z_maps[index], rows, columns, piece.z_maps[used])
            sharing = np.array(piece.members)[sets == index]
            self.squares[np.ix_(sharing, rows, rows)] += piece.squares[used][:, used]
            self.cubes[np.ix_(sharing, rows)] += piece.cubes[used]
        for t, baseline, scale in zip(piece.members, piece.baseline, piece.scale, strict=True):
            self.means[t][columns], self.scales[t][columns] = baseline[0], scale
            self.slopes[t][:, columns] = baseline[1:]


def _variance_explained(
    design: Design, noise: Array, products: Array, energy: Array
) -> tuple[Array, Array]:
    """Each component's share of the normalised data's sum of squares: in all, and by modality.

    Correlated components split what they explain together, so the shares sum to less than 1.
    """
    weights = design.present * 1.0
    if design.subject_noise:  # A ruined scan must not swamp the total.
        weights = noise / (noise.sum(axis=1) / design.present.sum(axis=1))[:, None]
    # What fills a hole has no noise, and would pass for wholly explained.
    energy = energy + (design.dof[:, None] - design.scan_dof) / np.where(noise > 0, noise, np.inf)
    explained, totals = np.einsum("tr,tri->it", weights, products), np.vecdot(weights, energy)
    return np.maximum(explained.sum(axis=1), 0) / totals.sum(), np.maximum(explained, 0) / totals


@completing
def summarise(
    voxels: Voxels,
    design: Design,
    state: FitState,
    groups: Array,
    constants: Sequence[Array],
    ceiling: int,
    agreement: Array | None = None,
    shelf: Shelf | None = None,
) -> Solution:
    """Order the components by variance, and sign them so that their heavier tail is positive.

    `agreement` is the ensemble's, for each label. The maps go on the `shelf`, if there is one.
    """
    posterior = state.posterior
    statistics = sweep(voxels, design, posterior, state.accepted)
    plans = plan_sweep(design, posterior, voxels).by_kind
    noise = noise_precision(design, posterior)
    information = course_information(design, posterior, statistics)
    evidence = course_evidence(design, posterior, statistics)
    drive = course_drive(design, posterior, statistics, noise, information)
    doubt = statistics.spread * diagonals(weight_moments(design, posterior))
    # To first order, this is what each person's own scans have put into the maps.
    trace = (noise.T @ doubt) * posterior.courses
    levels, ties, pull = design.guides.joined(noise, information, drive)
    unseen_pull = pull - trace - design.guides.optimism @ ties[-1, : len(design.guides)]
    both = np.stack([pull, unseen_pull], axis=2)
    courses, unseen_courses = exact_courses(levels, ties, both, design.slicer)[0].transpose(2, 0, 1)
    certain = without_doubt(information, doubt)
    course_variance = exact_courses(noise, certain, drive, design.slicer)[1]
    centred = courses - posterior.courses + statistics.baseline.removed_from(posterior.courses)
    variance, by_modality = _variance_explained(
        design, noise, centred * evidence, statistics.energy
    )
    order = np.argsort(-variance, kind="stable")
    images = _Images(design, constants, order, shelf)
    voxels.blocks.fold(lambda piece: images.add(piece, plans[piece.members]), _finish_block, plans)

    weights = posterior.weights[design.weights.index][:, order]
    centres = (statistics.baseline.weights @ posterior.courses)[:, :, order]
    for t, slopes in enumerate(images.slopes):  # What the courses explain of them is not theirs.
        loadings = (centres[t, 1:] * weights[t]).astype(np.float32)
        slopes -= mixed(loadings, images.maps[design.stored_maps.index[t]]) * images.scales[t]
        # Where a site has no scans, the mean is free: make it that of the scans that there are.
        if (unseen := design.unseen[t, 0])[0] > 1e-6:
            shift = design.regressors.columns[design.present[t], 1:].mean(axis=0) @ slopes
            images.means[t] += shift
            slopes += np.outer(unseen[1:] / unseen[0], shift)
    signs = np.where(design.dof_per_voxel @ (weights**3 * images.cubes) < 0, -1.0, 1.0)
    fitted = centred[:, :, order] * weights[:, None]
    residual = statistics.energy - 2 * np.vecdot(centred, evidence)
    residual += design.dof_per_voxel[:, None] * np.vecdot(fitted @ images.squares, fitted)
    contributions = precision_contributions(information, noise).T[order]
    mixing = mixing_variance(design, posterior, statistics)
    owners = (
        posterior.owners if design.adaptive else np.tile(design.maps.index[:, None], len(order))
    )
    guided = np.argsort(order)[: len(design.guides)]
    filters = guide_filters(voxels.blocks, design, list(map(len, constants)))
    missing = np.where(design.present, 1.0, np.nan)
    return Solution(
        groups=groups,
        map_sets=design.stored_maps.index,
        owners=owners[:, order],
        unseen_courses=unseen_courses[:, order] * signs,
        guide_weights=np.empty(0),
        guided=guided,
        guide_filters=[own * signs[guided, None].astype(np.float32) for own in filters],
        dof_per_voxel=design.dof_per_voxel,
        voxel_means=images.means,
        voxel_scales=images.scales,
        maps=images.maps,
        z_maps=images.z_maps,
        weights=_settle_signs(design, images, weights * signs),
        centres=centres[:, 0] * signs,
        information=information[:, order[:, None], order] * np.outer(signs, signs),
        subject_courses=courses[:, order] * signs,
        subject_courses_std=course_std(courses, course_variance, mixing)[:, order],
        contributions=contributions / (1 + contributions.sum(axis=1, keepdims=True)),
        variance_explained=variance[order],
        noise_std=(noise * missing).T ** -0.5,
        residual_std=np.sqrt(np.maximum(residual, 0) / (design.scan_dof * missing)).T,
        free_energy=np.array(state.free_energies),
        n_components_trace=np.array(state.component_counts),
        start_free_energies=np.array(state.free_energies[-1:]),
        max_components=np.array(ceiling),
        change=np.array(state.change),
        voxel_slopes=images.slopes,
        confound_centre=design.regressors.centre,
        confound_mixing=design.regressors.mixing,
        confound_gaps=design.regressors.gaps,
        unseen=design.unseen,
        map_doubt=doubt[:, order],
        mixing_variance=mixing[order[:, None], order],
        consensus=np.empty(0) if agreement is None else agreement[posterior.labels[order]],
        modality_variance=by_modality[order],
    )


def _settle_signs(design: Design, images: _Images, weights: Array) -> Array:
    """Flip maps in place so that each one's largest weight is positive; return those weights."""
    weights = weights.copy()
    for index, (maps, z_maps) in enumerate(zip(images.maps, images.z_maps, strict=True)):
        sharing = design.stored_maps.index == index
        own = weights[sharing]
        flip = own.max(axis=0) < -own.min(axis=0)
        weights[sharing] = np.where(flip, -own, own)
        for row in np.flatnonzero(flip):
            for values in (maps[row], z_maps[row]):
                values *= -1
                release(values)
    return weights
