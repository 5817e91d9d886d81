"""One pass over the voxels: update the maps, and collect their sufficient statistics."""

from collections.abc import Mapping

import numpy as np

from fusion_app.compute.arrays import Array, Mask
from fusion_app.compute.blocks import Sums
from fusion_app.compute.kernels import compiled
from fusion_app.compute.records import completing
from fusion_app.models.linked_ica.blocks import Members, VoxelBlock
from fusion_app.models.linked_ica.design import Design
from fusion_app.models.linked_ica.holes import BASELINE_ROUNDS, fill_from_regression
from fusion_app.models.linked_ica.kernel import extrapolate_maps, sweep_maps
from fusion_app.models.linked_ica.plans import BlockPlan, Voxels, plan_sweep
from fusion_app.models.linked_ica.posterior import Posterior, Statistics

TALL_BLOCK, BAND = 1200, 384
"""BLAS repacks all of a block's rows at once, and so many outgrow a core's own cache."""


def ready_maps(block: VoxelBlock, plan: BlockPlan, accepted: bool) -> None:
    """Take over the latest sweep's maps if they were accepted, and drop eliminated ones."""
    if accepted:
        block.maps, block.trial = block.trial, block.maps
    if len(block.labels) != len(plan.labels):
        keep = np.searchsorted(block.labels, plan.labels)
        block.hold_maps(plan.labels, block.maps[keep], block.trial[keep])


def completed(block: VoxelBlock, plan: BlockPlan, maps: Array) -> Array:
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


def scan_products(data: Array, rows: Array) -> Array:
    """`data @ rows.T`, in bands where that is quicker."""
    if len(data) < TALL_BLOCK:
        return np.asarray(data @ rows.T)
    return np.vstack([data[start : start + BAND] @ rows.T for start in range(0, len(data), BAND)])


def block_sums(
    block: VoxelBlock, plans: Mapping[Members, BlockPlan], accepted: bool, momentum: float
) -> Sums[Members]:
    plan = plans[block.members]
    ready_maps(block, plan, accepted)
    maps = block.trial
    extrapolate_maps(block.maps, maps, np.float32(momentum))
    data = completed(block, plan, maps)
    rows = plan.projection @ data
    sums, entropy = sweep_maps(rows[: len(maps)], maps, plan.coupling, plan.gaussians)
    rows[: len(maps)] = maps
    terms = [scan_products(data, rows), np.dot(maps, maps.T), sums, entropy]
    if plan.predictors is not None:  # What the filling adds to each scan's sum of squares.
        terms.append(np.vecdot(data - block.stacked, data + block.stacked))
    return {block.members: terms}


@completing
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
    plans, baseline, moments = plan_sweep(design, posterior, voxels)
    totals = voxels.blocks.sum(block_sums, plans, accepted, momentum)
    n_modalities, n_subjects = design.present.shape
    n_components, n_terms = len(posterior.labels), baseline.columns.shape[1]
    shape, dof = posterior.mixtures.mean.shape, design.dof_per_voxel
    by_label, entropy, squares = np.zeros((3, *shape)), np.zeros(shape[:2]), {}
    for members, (_, _, sums, of_labels, *_) in totals.items():
        plan = plans[members]
        own = (plan.gaussians, plan.variance, plan.slots.owners, plan.slots.components)
        squares[members] = _add_moments(by_label, entropy, dof[members[0]], sums, of_labels, *own)
    energy = voxels.energy * dof[:, None]
    cross = np.zeros((n_modalities, n_subjects, n_components))
    gram = np.zeros((n_modalities, n_components, n_components))
    spread = np.zeros((n_modalities, n_components))

    def add(rows: slice) -> None:
        of_baseline = np.zeros((rows.stop - rows.start, n_subjects, n_terms))
        for t, coefficients in enumerate(of_baseline, rows.start):
            for members in (own for own in totals if t in own):
                products, of_maps, _, _, *filling = totals[members]
                index, slots = members.index(t), plans[members].slots
                scans = slice(index * voxels.n_rows, (index + 1) * voxels.n_rows)
                used = (dof[t], slots.components, slots.users[index])
                _add_gram(gram[t], spread[t], of_maps, squares[members], *used)
                of_scans = voxels.by_subject(t, products[scans])
                _add_cross(cross[t], coefficients, of_scans, index, *used)
                for added_squares in filling:
                    energy[t] += dof[t] * added_squares[scans]
        cross[rows] = baseline.removed_from(cross[rows], rows)
        explained = of_baseline + baseline.removed_from(of_baseline, rows)
        energy[rows] -= np.vecdot(explained, baseline.columns)

    design.slicer.map(add, n_modalities, posterior.courses.size)
    count, first, second = by_label
    return Statistics(
        baseline=baseline,
        moments=moments,
        energy=energy,
        cross=cross,
        gram=gram,
        spread=spread,
        count=count,
        first=first,
        second=second,
        entropy=entropy,
    )


@compiled
def _add_moments(
    by_label: Array,
    entropy: Array,
    dof: float,
    sums: Array,
    label_entropy: Array,
    gaussians: Array,
    variance: Array,
    owners: Array,
    components: Array,
) -> Array:
    """The moments of errors that `sweep_maps` gave become moments of X. Returns each Σ ⟨X²⟩."""
    squares = np.zeros(len(components))
    for m, i in enumerate(components):
        entropy[owners[m], i] += dof * label_entropy[m]
        for g in range(variance.shape[1]):
            count, error, squared = dof * sums[m, g, 0], dof * sums[m, g, 1], dof * sums[m, g, 2]
            mean, gain = np.float64(gaussians[m, g, 0]), np.float64(gaussians[m, g, 3])
            second = count * (mean**2 + variance[m, g]) + gain * (2 * mean * error + gain * squared)
            by_label[0, owners[m], i, g] += count
            by_label[1, owners[m], i, g] += count * mean + gain * error
            by_label[2, owners[m], i, g] += second
            entropy[owners[m], i] += count * (1 + np.log(variance[m, g])) / 2
            squares[m] += second
    return squares


@compiled
def _add_gram(
    gram: Array,
    spread: Array,
    products: Array,
    squares: Array,
    dof: float,
    components: Array,
    used: Mask,
) -> None:
    """Add the products of the maps that a modality has `used` in one kind of block."""
    for m, i in enumerate(components):
        if used[m]:
            for n, j in enumerate(components):
                gram[i, j] += squares[m] if m == n else dof * products[m, n] * used[n]
            spread[i] += squares[m] - dof * products[m, m]


@compiled
def _add_cross(
    cross: Array,
    of_baseline: Array,
    products: Array,
    member: int,
    dof: float,
    components: Array,
    used: Mask,
) -> None:
    """And its scans' products with those maps, and with its own baseline's coefficients."""
    n_terms = of_baseline.shape[1]
    for r in range(len(cross)):
        total, own = cross[r], products[r]
        for m, i in enumerate(components):
            total[np.uintp(i)] += dof * own[m] * used[m]
        for k in range(n_terms):
            of_baseline[r, k] += dof * own[len(components) + member * n_terms + k]
