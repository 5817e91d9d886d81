"""A finished Linked ICA analysis, as its files and its report need it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fusion_app.anatomy import Anatomy, Atlas, Spot
from fusion_app.compute.arrays import Array, Mask
from fusion_app.compute.disk import fetched
from fusion_app.compute.records import also_as_released
from fusion_app.inputs.maps.assembly import GroupData, ModalityData
from fusion_app.inputs.maps.cohort import Cohort
from fusion_app.inputs.spaces import VolumeSpace
from fusion_app.inputs.spaces.masked import DegreesOfFreedom
from fusion_app.spec.linked_ica import LinkedIcaSpec
from fusion_app.stats.components import component_names
from fusion_app.stats.confounds import ConfoundRemoval
from fusion_app.stats.outliers import dominance_threshold, outlying_scans
from fusion_app.stats.prediction.folds import Study
from fusion_app.stats.prediction.results import Prediction
from fusion_app.stats.variables import Variable

if TYPE_CHECKING:
    import pandas as pd

    from fusion_app.models.linked_ica import LinkedICA

Z_THRESHOLD = 3.0
N_PEAKS = 5


class Peak(NamedTuple):
    component: str
    modality: str
    x: float
    y: float
    z: float
    value: float


@also_as_released
@dataclass(frozen=True, kw_only=True)
class FusionInputs:
    """What goes into the fit. `removal` is the design of the confounds that it integrates out.

    `removed` holds, by modality, any that were regressed out beforehand. The app removes none.
    """

    spec: LinkedIcaSpec
    cohort: Cohort
    groups: Sequence[GroupData]
    dof: Sequence[DegreesOfFreedom]
    variables: Mapping[str, Variable]
    removal: ConfoundRemoval | None
    group_weights: Array
    study: Study | None = None
    removed: Mapping[str, ConfoundRemoval] = field(default_factory=dict)

    @property
    def modalities(self) -> list[ModalityData]:
        return [modality for group in self.groups for modality in group.modalities]

    @property
    def arrays(self) -> list[list[Array]]:
        return [[modality.values for modality in group.modalities] for group in self.groups]

    @property
    def dof_per_voxel(self) -> list[float]:
        pairs = zip(self.dof, self.group_weights, strict=True)
        return [float(estimate.per_voxel * weight) for estimate, weight in pairs]

    @property
    def confounds(self) -> Array | None:
        if self.removal is None:
            return None
        removed = [self.variables[name] for name in self.spec.remove_confounds]
        return self.removal.columns(removed, np.ones(len(self.cohort.labels), dtype=bool))

    @property
    def removals(self) -> Mapping[str, ConfoundRemoval]:
        """Where a `removal` is still to come, an empty answer would leave confounds in a fit."""
        if self.removal:
            raise AttributeError(
                "The confounds are still in the data. Give `confounds` to LinkedICA.fit."
            )
        return self.removed

    @property
    def n_removed(self) -> list[int]:
        return [self.removals[own.name].rank if self.removals else 0 for own in self.modalities]

    @property
    def guides(self) -> Array | None:
        return self.study.guide_columns() if self.study else None

    @property
    def families(self) -> Array | None:
        """Labels of those who are held out together."""
        return self.study.folds.units if self.study else None

    def guide_weights(self, model: "LinkedICA") -> dict[str, list[float]]:
        """By variable, for each of its columns."""
        weights = iter(model.guide_weights_.tolist())
        guides = self.study.guides if self.study else ()
        return {own.variable.name: [next(weights) for _ in own.as_guide().T] for own in guides}


@dataclass(frozen=True)
class Fusion:
    """The inputs, the fitted `LinkedICA`, and what was measured of its components.

    `stability` is NaN where it was not measured, and the tests are DataFrames or None.
    """

    inputs: FusionInputs
    model: "LinkedICA"
    stability: Array
    associations: "pd.DataFrame | None"
    omnibus: "pd.DataFrame | None" = None
    predictions: Sequence[Prediction] = ()
    atlas: Atlas | None = field(default=None, kw_only=True)

    @property
    def names(self) -> list[str]:
        return component_names(self.model.n_components_)

    @property
    def reliable(self) -> dict[str, bool | None]:
        """By component. Without an ensemble it is not known."""
        verdicts = self.model.reliable_.tolist() if self.model.n_consensus > 1 else []
        return dict.fromkeys(self.names) | dict(zip(self.names, verdicts, strict=False))

    @cached_property
    def guided_by(self) -> list[str | None]:
        """For each component, the variable that it is tied to, if any."""
        weights = self.inputs.guide_weights(self.model)
        guides = [name for name, own in weights.items() for weight in own if weight]
        tied = dict(zip(self.model.guided_components_.tolist(), guides, strict=True))
        return [tied.get(index) for index in range(self.model.n_components_)]

    @cached_property
    def structures(self) -> dict[str, list[str | None]]:
        """By group, each component's kind, where the components chose it."""
        pairs = zip(self.inputs.groups, self.model.structures_.T.tolist(), strict=True)
        return {
            group.sources.spec.name: [kind or None for kind in kinds]
            for group, kinds in pairs
            if self.model.structure == "auto" and len(group.modalities) > 1
        }

    @cached_property
    def dominated_by(self) -> list[str | None]:
        """For each component, the label of the participant who dominates it, if one does."""
        labels = self.inputs.cohort.labels
        strongest = np.abs(self.model.subject_courses_).argmax(axis=0)
        dominated = self.model.dominance_ > dominance_threshold(len(labels))
        return [
            labels[row] if is_so else None for row, is_so in zip(strongest, dominated, strict=True)
        ]

    @cached_property
    def outlying(self) -> Mask:
        """(participants, modalities): the scans that the model fits far worse than the rest."""
        return outlying_scans(self.model.residual_std_)

    @cached_property
    def anatomies(self) -> list[Anatomy]:
        return [
            Anatomy(
                each.masked,
                group.sources.template,
                self.atlas,
                each.source.entities.get("hemi", ""),
            )
            for group in self.inputs.groups
            for each in group.modalities
        ]

    @cached_property
    def spots(self) -> list[list[list[Spot]]]:
        """The peaks of each modality's map of each component."""
        return [
            [anatomy.peaks(fetched(z_map), Z_THRESHOLD, N_PEAKS) for z_map in z_maps]
            for anatomy, z_maps in zip(self.anatomies, self.model.z_maps_, strict=True)
        ]

    @property
    def peaks(self) -> list[Peak]:
        return [peak for peak, _ in self.placed_peaks]

    @cached_property
    def placed_peaks(self) -> list[tuple[Peak, str | None]]:
        """Those in volumes, each with its region."""
        return [
            (Peak(name, modality.name, x, y, z, value), region)
            for index, name in enumerate(self.names)
            for modality, own in zip(self.inputs.modalities, self.spots, strict=True)
            if isinstance(modality.masked.space, VolumeSpace)
            for _, value, (x, y, z), region in own[index]
        ]
