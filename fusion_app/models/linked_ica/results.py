"""Turn a finished fit into maps, and into the numbers that describe each component."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.models.linked_ica.blocks import Members, VoxelBlock
from fusion_app.models.linked_ica.design import Design
from fusion_app.models.linked_ica.elimination import precision_contributions
from fusion_app.models.linked_ica.iterate import FitState
from fusion_app.models.linked_ica.kernel import sweep_maps
from fusion_app.models.linked_ica.posterior import (
    Posterior,
    Statistics,
    centred_courses,
    diagonals,
    noise_precision,
)
from fusion_app.models.linked_ica.sweep import Plan, Voxels, make_plans, ready_maps, sweep
from fusion_app.models.linked_ica.updates import course_terms, update_courses
from fusion_app.stats.checks import InvalidDataError


@dataclass(frozen=True)
class Solution:
    """A fitted model as plain arrays. The names are those of the stored format.

    Lists hold one array for each modality, except `maps` and `z_maps`, which hold one for each
    set of modalities that share their maps. The estimator documents most of the rest.

    Attributes
    ----------
    groups, map_sets : (modalities,) arrays
        Each modality's input group, and its entry in `maps`.
    weights, centres : (modalities, components) arrays
        ⟨W⟩, and the course that goes with `voxel_means`.
    information : (modalities, components, components) array
        (ν/N) ⟨XᵀX⟩ ∘ ⟨W Wᵀ⟩.
    voxel_means, voxel_scales : lists of (voxels,) arrays
        In the data's units. A constant column has a scale of zero.
    change : () array
        The figure that the stopping rule last compared with its tolerance.
    """

    groups: Array
    map_sets: Array
    dof_per_voxel: Array
    voxel_means: list[Array]
    voxel_scales: list[Array]
    maps: list[Array]
    z_maps: list[Array]
    weights: Array
    centres: Array
    information: Array
    subject_courses: Array
    subject_courses_std: Array
    contributions: Array
    variance_explained: Array
    noise_std: Array
    residual_std: Array
    free_energy: Array
    n_components_trace: Array
    start_free_energies: Array
    max_components: Array
    change: Array

    @property
    def widths(self) -> list[list[int]]:
        """The number of columns of each modality, by input group."""
        columns = np.array([len(mean) for mean in self.voxel_means])
        return [columns[self.groups == group].tolist() for group in np.unique(self.groups)]

    @property
    def z_gains(self) -> Array:
        """From a set's Z maps to each modality's: the signed root of its share of the precision."""
        own = self.contributions.T
        pooled = (self.map_sets[:, None] == self.map_sets) @ own
        return np.asarray(np.sign(self.weights) * np.sqrt(own / np.where(pooled > 0, pooled, 1)))

    def to_arrays(self) -> dict[str, Array]:
        arrays = {}
        for name, value in vars(self).items():
            if isinstance(value, list):
                arrays.update({f"{name}_{index}": item for index, item in enumerate(value)})
            else:
                arrays[name] = value
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "Solution":
        def read(name: str) -> Array:
            if name not in arrays:
                raise InvalidDataError(
                    f"The stored model has no array {name!r}. Give a whole Linked ICA model."
                )
            return np.asarray(arrays[name])

        n_modalities, n_sets = len(read("map_sets")), int(read("map_sets").max()) + 1
        lengths = {"maps": n_sets, "z_maps": n_sets}
        lengths |= {"voxel_means": n_modalities, "voxel_scales": n_modalities}
        lists = {name: [read(f"{name}_{i}") for i in range(n)] for name, n in lengths.items()}
        plain = {field.name: read(field.name) for field in fields(cls) if field.name not in lists}
        return cls(**lists, **plain)  # type: ignore[arg-type]


class _Piece(NamedTuple):
    members: Members
    columns: Array
    maps: Array
    estimates: Array
    mean: Array
    scale: Array


def _finish_block(block: VoxelBlock, plans: Mapping[Members, Plan]) -> _Piece:
    """Repeat the latest sweep, to keep the unshrunk estimates that it discarded."""
    plan = plans[block.members]
    ready_maps(block, plan, accepted=False)
    maps, estimates = block.maps.copy(), plan.projection @ block.stacked
    sweep_maps(estimates, maps, plan.coupling, plan.gaussians)
    mean = block.mean
    if plan.centring is not None:
        mean = mean + block.scale * (plan.centring[:, None] @ block.data)[:, 0]
    return _Piece(block.members, block.columns, maps, estimates, mean, block.scale)


class _Images:
    """Whole maps, filled in block by block, with the components in their final order."""

    def __init__(
        self, design: Design, posterior: Posterior, constants: Sequence[Array], order: Array
    ) -> None:
        self._design = design
        self._noise = noise_precision(design, posterior)
        self._rank = np.argsort(order)
        examples = np.unique(design.maps.index, return_index=True)[1]
        shapes = [(len(order), len(constants[t])) for t in examples]
        self.maps = [np.zeros(shape, dtype=np.float32) for shape in shapes]
        self.z_maps = [np.zeros(shape, dtype=np.float32) for shape in shapes]
        self.means = [values.astype(np.float64) for values in constants]
        self.scales = [np.zeros(len(values)) for values in constants]
        self.squares = np.zeros((len(constants), len(order), len(order)))
        self.cubes = np.zeros((len(constants), len(order)))

    def add(self, piece: _Piece, plan: Plan) -> None:
        noise = self._noise[list(piece.members)].ravel()
        variance = np.divide(1, noise, out=np.zeros_like(noise), where=noise > 0)
        error = np.sqrt(np.maximum(plan.projection.astype(np.float64) ** 2 @ variance, 1e-30))
        rows, columns = self._rank[plan.components], piece.columns
        is_run = columns[-1] - columns[0] == len(columns) - 1
        place = (rows, slice(columns[0], columns[-1] + 1)) if is_run else np.ix_(rows, columns)
        index = self._design.maps.index[piece.members[0]]
        self.maps[index][place] = piece.maps
        self.z_maps[index][place] = piece.estimates / error[:, None].astype(np.float32)
        squares, cubes = piece.maps @ piece.maps.T, np.vecdot(piece.maps**2, piece.maps)
        for t, mean, scale in zip(piece.members, piece.mean, piece.scale, strict=True):
            self.means[t][columns], self.scales[t][columns] = mean, scale
            self.squares[t][np.ix_(rows, rows)] += squares
            self.cubes[t, rows] += cubes


def _variance_explained(design: Design, posterior: Posterior, statistics: Statistics) -> Array:
    """Each component's share of the normalised data's sum of squares, weighted by ν/N.

    Correlated components split what they explain together, so the shares sum to less than 1.
    """
    centred = centred_courses(posterior, statistics.centring)
    evidence = course_terms(design, posterior, statistics)[1]
    weights = design.present * 1.0
    if design.subject_noise:  # A ruined scan must not swamp the total.
        noise = noise_precision(design, posterior)
        weights = noise / (noise.sum(axis=1) / design.present.sum(axis=1))[:, None]
    explained = np.einsum("tr,tri,tri->i", weights, centred, evidence)
    return np.asarray(np.maximum(explained, 0) / np.sum(weights * statistics.energy))


def summarise(
    voxels: Voxels,
    design: Design,
    state: FitState,
    groups: Array,
    constants: Sequence[Array],
    ceiling: int,
) -> Solution:
    """Order the components by variance, and sign them so that their heavier tail is positive."""
    statistics = sweep(voxels, design, state.posterior, state.accepted)
    plans = make_plans(design, state.posterior, voxels.kinds)
    noise = noise_precision(design, state.posterior)
    posterior = update_courses(design, state.posterior, statistics, noise)
    variance = _variance_explained(design, posterior, statistics)
    order = np.argsort(-variance, kind="stable")
    images = _Images(design, posterior, constants, order)
    voxels.blocks.fold(lambda piece: images.add(piece, plans[piece.members]), _finish_block, plans)

    weights = posterior.weights[design.weights.index][:, order]
    signs = np.where(design.dof_per_voxel @ (weights**3 * images.cubes) < 0, -1.0, 1.0)
    information, evidence = course_terms(design, posterior, statistics)
    centred = centred_courses(posterior, statistics.centring)
    fitted = centred[:, :, order] * weights[:, None]
    residual = statistics.energy - 2 * np.vecdot(centred, evidence)
    residual += design.dof_per_voxel[:, None] * np.vecdot(fitted @ images.squares, fitted)
    contributions = precision_contributions(information, noise).T[order]
    missing = np.where(design.present, 1.0, np.nan)
    return Solution(
        groups=groups,
        map_sets=design.maps.index,
        dof_per_voxel=design.dof_per_voxel,
        voxel_means=images.means,
        voxel_scales=images.scales,
        maps=images.maps,
        z_maps=images.z_maps,
        weights=_settle_signs(design, images, weights * signs),
        centres=(statistics.centring @ posterior.courses)[:, order] * signs,
        information=information[:, order[:, None], order] * np.outer(signs, signs),
        subject_courses=posterior.courses[:, order] * signs,
        subject_courses_std=np.sqrt(diagonals(posterior.course_covariance))[
            design.patterns.index[:, None], order
        ],
        contributions=contributions / (1 + contributions.sum(axis=1, keepdims=True)),
        variance_explained=variance[order],
        noise_std=(noise * missing).T ** -0.5,
        residual_std=np.sqrt(np.maximum(residual, 0) / design.dof[:, None] * missing).T,
        free_energy=np.array(state.free_energies),
        n_components_trace=np.array(state.component_counts),
        start_free_energies=np.array(state.free_energies[-1:]),
        max_components=np.array(ceiling),
        change=np.array(state.change),
    )


def _settle_signs(design: Design, images: _Images, weights: Array) -> Array:
    """Flip maps in place so that each one's largest weight is positive; return those weights."""
    weights = weights.copy()
    for index, (maps, z_maps) in enumerate(zip(images.maps, images.z_maps, strict=True)):
        sharing = design.maps.index == index
        own = weights[sharing]
        flip = own.max(axis=0) < -own.min(axis=0)
        weights[sharing] = np.where(flip, -own, own)
        for row in np.flatnonzero(flip):
            maps[row] *= -1
            z_maps[row] *= -1
    return weights
