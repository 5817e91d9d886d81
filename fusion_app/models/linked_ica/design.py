"""Which modalities share which parameters: all that sets the structures apart."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fusion_app.compute.arrays import Array, Mask
from fusion_app.compute.records import also_as_released
from fusion_app.models.linked_ica.baseline import Baseline, Regressors
from fusion_app.models.linked_ica.guides import Guides
from fusion_app.models.linked_ica.inputs import Modality
from fusion_app.models.linked_ica.slices import ONE_THREAD, Slicer

STRUCTURES = ("tensor", "flat", "concatenated", "auto")
NOISE_MODELS = ("modality", "subject")


@dataclass(frozen=True)
class Tie:
    """Several members that share fewer parameters; member `i` uses parameter `index[i]`."""

    index: Array

    @classmethod
    def by_label(cls, labels: Array) -> "Tie":
        return cls(np.unique(labels, return_inverse=True)[1])

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.index)

    @cached_property
    def _is_separate(self) -> bool:
        return np.array_equal(self.index, np.arange(len(self.index)))

    @cached_property
    def _membership(self) -> Array:
        return np.asarray(np.arange(len(self.sizes))[:, None] == self.index, dtype=np.float64)

    def spread(self, values: Array) -> Array:
        """Each member's parameter. It may be no copy."""
        return values if self._is_separate else values[self.index]

    def pool(self, values: Array) -> Array:
        """Sum the members' values, along the first axis, for each parameter."""
        if self._is_separate:
            return values.astype(np.float64)
        pooled = self._membership @ values.reshape(len(values), -1)
        return np.asarray(pooled.reshape(len(pooled), *values.shape[1:]))


@also_as_released
@dataclass(frozen=True, kw_only=True)
class Design:
    """The fixed facts of a fit.

    Attributes
    ----------
    present : (modalities, subjects) bool array
    dof_per_voxel : (modalities,) array
        ν/N.
    n_voxels : (modalities,) array
        N, without constant columns.
    n_holes : (modalities, subjects) array
        The cells among those that a scan lacks.
    n_removed : (modalities,) array
        Dimensions that the caller's own regression took from the noise.
    regressors : Regressors
    maps, mixtures, weights, noise : Tie
        From each modality to its maps X, its source mixtures, its row of W and its λ.
    relevance : Tie
        From each row of W to its ARD precisions ω.
    subject_noise : bool
        Whether each participant has their own λ.
    guides : Guides
    adaptive : bool
        Whether each component decides if the modalities that `maps` ties do share its map.
    slicer : Slicer
    """

    present: Mask
    dof_per_voxel: Array
    n_voxels: Array
    n_holes: Array
    n_removed: Array
    regressors: Regressors
    maps: Tie
    mixtures: Tie
    weights: Tie
    noise: Tie
    relevance: Tie
    subject_noise: bool
    guides: Guides
    adaptive: bool = False
    slicer: Slicer = ONE_THREAD

    @property
    def n_subjects(self) -> int:
        return int(self.present.shape[1])

    @cached_property
    def dof(self) -> Array:
        """ν for each modality."""
        return np.asarray(self.dof_per_voxel * self.n_voxels)

    @cached_property
    def scan_dof(self) -> Array:
        """ν for each scan, less its holes' share, but no less than the baseline takes from it.

        The baseline is charged for holes too. Without that floor, a site's only scan would owe
        more than it has, and F would rise without bound with that scan's noise.
        """
        observed = (self.n_voxels[:, None] - self.n_holes) * self.present
        if self.holed:
            shares = observed / self.n_voxels[:, None]
            observed = observed * np.maximum(self.baseline(shares).variance, 1)
        return np.asarray(self.dof_per_voxel[:, None] * observed)

    @cached_property
    def level_dof(self) -> Array:
        """ν for each noise level."""
        return self.pool_noise(self.scan_dof)

    def pool_noise(self, by_scan: Array) -> Array:
        """Sum a (modalities, subjects) array over the scans that share each noise level."""
        pooled = self.noise.pool(by_scan * self.present)
        return pooled if self.subject_noise else pooled.sum(axis=1, keepdims=True)

    @cached_property
    def holed(self) -> frozenset[int]:
        """The modalities that have holes."""
        return frozenset(np.flatnonzero(self.n_holes.any(axis=1)).tolist())

    @cached_property
    def weight_modalities(self) -> Array:
        """A modality for each row of W."""
        return np.asarray(np.unique(self.weights.index, return_index=True)[1])

    @property
    def weight_mixtures(self) -> Tie:
        """From each row of W to the mixtures of the maps that it scales, unless `adaptive`."""
        return Tie(self.mixtures.index[self.weight_modalities])

    @property
    def stored_maps(self) -> Tie:
        """From each modality to its maps in the solution."""
        return self.mixtures if self.adaptive else self.maps

    def first_owners(self, n_components: int, *, shared: bool = False) -> Array:
        """See `Posterior.owners`. Adaptive components begin with `shared` maps or separate ones."""
        owners = self.mixtures.index
        if shared and self.adaptive:
            owners = np.unique(self.maps.index, return_index=True)[1][self.maps.index]
        return np.repeat(owners[:, None], n_components, axis=1)

    @cached_property
    def with_same_scans(self) -> list[Array]:
        return scan_patterns(self.present)

    @cached_property
    def patterns(self) -> "Patterns":
        return Patterns.of(self.present, subject_noise=self.subject_noise)

    @cached_property
    def unseen(self) -> Array:
        return self.regressors.unseen(self.present)

    @cached_property
    def n_lost(self) -> Array:
        """For each modality, the dimensions that the mean and all confounds take from the noise."""
        return np.asarray(self.regressors.ranks(self.present) + self.n_removed)

    def by_modalities(self, function: Callable[[slice], Array], width: int) -> Array:
        """Joined over slices of them, where each has `width` values for a participant."""
        return self.slicer.joined(function, len(self.present), width * self.n_subjects)

    def baseline(self, noise: Array) -> Baseline:
        return Baseline.of(self.regressors.columns, self.unseen, noise)


@dataclass(frozen=True)
class Patterns:
    """Participants with the same scans: each one's pattern, and each pattern's first and count."""

    index: Array
    examples: Array
    sizes: Array

    @classmethod
    def of(cls, present: Mask, *, subject_noise: bool) -> "Patterns":
        """With `subject_noise` no two are alike."""
        keys = np.arange(present.shape[1])[None] if subject_noise else present
        _, examples, index, sizes = np.unique(keys, True, True, True, axis=1)
        return cls(index.ravel(), examples, sizes)

    @cached_property
    def members(self) -> list[Array]:
        return np.split(np.argsort(self.index, kind="stable"), np.cumsum(self.sizes)[:-1])


def scan_patterns(present: Mask) -> list[Array]:
    """The rows of the participants who have the same scans."""
    return Patterns.of(present, subject_noise=False).members


def noise_levels(groups: Array, structure: str, repeated_groups: Collection[int]) -> Tie:
    """The modalities that share a noise level, given each one's group."""
    if structure == "concatenated":
        return Tie(np.zeros_like(groups))
    repeated = np.isin(groups, list(repeated_groups))
    return Tie.by_label(np.where(repeated, -1 - groups, np.arange(len(groups))))


def make_design(
    modalities: Sequence[Modality],
    dof_per_voxel: Array,
    n_voxels: Array,
    structure: str,
    noise: str,
    repeated_groups: Collection[int],
    n_holes: Array | None = None,
    regressors: Regressors | None = None,
) -> Design:
    present = np.array([modality.present for modality in modalities])
    regressors = regressors or Regressors.none(present.shape[1])
    groups = np.array([modality.group for modality in modalities])
    separate = Tie(np.arange(len(groups)))
    levels = noise_levels(groups, structure, repeated_groups)
    if structure == "tensor":
        maps, mixtures, weights, relevance = Tie(groups), Tie(groups), separate, levels
    elif structure in ("flat", "auto"):
        # Separate maps each have a free scale, so their weights cannot share a prior.
        maps = mixtures = weights = relevance = separate
        maps = Tie(groups) if structure == "auto" else maps
    else:
        maps, mixtures, weights, relevance = separate, levels, levels, Tie(np.zeros(1, dtype=int))
    return Design(
        present=present,
        dof_per_voxel=dof_per_voxel,
        n_voxels=n_voxels,
        n_holes=np.zeros(present.shape, dtype=int) if n_holes is None else n_holes,
        n_removed=np.array([modality.n_removed for modality in modalities]),
        regressors=regressors,
        maps=maps,
        mixtures=mixtures,
        weights=weights,
        noise=levels,
        relevance=relevance,
        subject_noise=noise == "subject",
        guides=Guides.none(len(regressors.columns)),
        adaptive=structure == "auto" and len(maps.sizes) < len(groups),
    )
