"""Which modalities share which parameters: all that sets the three structures apart."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fusion_app.compute.arrays import Array, Mask
from fusion_app.models.linked_ica.inputs import Modality

STRUCTURES = ("tensor", "flat", "concatenated")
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
    def _membership(self) -> Array:
        return np.asarray(np.arange(len(self.sizes))[:, None] == self.index, dtype=np.float64)

    def pool(self, values: Array) -> Array:
        """Sum the members' values, along the first axis, for each parameter."""
        pooled = self._membership @ values.reshape(len(values), -1)
        return np.asarray(pooled.reshape(len(pooled), *values.shape[1:]))


@dataclass(frozen=True)
class Design:
    """The fixed facts of a fit.

    Attributes
    ----------
    present : (modalities, subjects) bool array
    dof_per_voxel : (modalities,) array
        ν/N.
    n_voxels : (modalities,) array
        N, without constant columns.
    n_removed : (modalities,) array
        Dimensions that confound regression took from the noise.
    maps, mixtures, weights, noise : Tie
        From each modality to its maps X, its source mixtures, its row of W and its λ.
    relevance : Tie
        From each row of W to its ARD precisions ω.
    subject_noise : bool
        Whether each participant has their own λ.
    """

    present: Mask
    dof_per_voxel: Array
    n_voxels: Array
    n_removed: Array
    maps: Tie
    mixtures: Tie
    weights: Tie
    noise: Tie
    relevance: Tie
    subject_noise: bool

    @property
    def n_subjects(self) -> int:
        return int(self.present.shape[1])

    @cached_property
    def dof(self) -> Array:
        """ν for each modality."""
        return np.asarray(self.dof_per_voxel * self.n_voxels)

    @cached_property
    def weight_mixtures(self) -> Tie:
        """From each row of W to the mixtures of the maps that it scales."""
        return Tie(self.mixtures.index[np.unique(self.weights.index, return_index=True)[1]])

    @cached_property
    def patterns(self) -> "Patterns":
        return Patterns.of(self.present, subject_noise=self.subject_noise)


@dataclass(frozen=True)
class Patterns:
    """Participants with the same scans and noise levels share their courses' covariance."""

    index: Array
    examples: Array
    sizes: Array

    @cached_property
    def members(self) -> list[Array]:
        return np.split(np.argsort(self.index, kind="stable"), np.cumsum(self.sizes)[:-1])

    @classmethod
    def of(cls, present: Mask, *, subject_noise: bool) -> "Patterns":
        if subject_noise:
            everyone = np.arange(present.shape[1])
            return cls(everyone, everyone, np.ones_like(everyone))
        _, examples, index, sizes = np.unique(
            present, axis=1, return_index=True, return_inverse=True, return_counts=True
        )
        return cls(index.ravel(), examples, sizes)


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
) -> Design:
    groups = np.array([modality.group for modality in modalities])
    separate = Tie(np.arange(len(groups)))
    levels = noise_levels(groups, structure, repeated_groups)
    if structure == "tensor":
        maps, mixtures, weights, relevance = Tie(groups), Tie(groups), separate, levels
    elif structure == "flat":
        # Separate maps each have a free scale, so their weights cannot share a prior.
        maps = mixtures = weights = relevance = separate
    else:
        maps, mixtures, weights, relevance = separate, levels, levels, Tie(np.zeros(1, dtype=int))
    return Design(
        present=np.array([modality.present for modality in modalities]),
        dof_per_voxel=dof_per_voxel,
        n_voxels=n_voxels,
        n_removed=np.array([modality.n_removed for modality in modalities]),
        maps=maps,
        mixtures=mixtures,
        weights=weights,
        noise=levels,
        relevance=relevance,
        subject_noise=noise == "subject",
    )
