"""A fitted model made again from scratch on some of its participants, with no ensemble."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from fusion_app.compute.arrays import Array
from fusion_app.models.linked_ica.baseline import Regressors
from fusion_app.models.linked_ica.checkpoints import fit_key
from fusion_app.models.linked_ica.estimator import LinkedICA
from fusion_app.models.linked_ica.fitting import fit_model
from fusion_app.models.linked_ica.guidance import Guidance
from fusion_app.models.linked_ica.inputs import (
    Groups,
    Modality,
    as_confounds,
    as_dof,
    as_modalities,
    with_removed,
)
from fusion_app.models.linked_ica.placing import Machinery
from fusion_app.models.linked_ica.preparing import Settings
from fusion_app.models.linked_ica.solution import Solution
from fusion_app.stats.checks import InvalidDataError
from fusion_app.stats.progress import Progress


@dataclass(frozen=True)
class Refitter:
    modalities: Sequence[Modality]
    dof: Array
    confounds: Array
    guidance: Guidance
    settings: Settings
    ceiling: int
    _keys: list[str] = field(default_factory=list)
    """Everyone's data's, once it is needed, so that they are read for it only once."""

    @classmethod
    def of(
        cls,
        fitted: LinkedICA,
        groups: Groups,
        dof_per_voxel: ArrayLike | None,
        confounds: ArrayLike | None,
        guides: ArrayLike | None,
        families: ArrayLike | None,
        n_removed: int | Sequence[int],
    ) -> "Refitter":
        """From the arguments of its `fit`. Without `dof_per_voxel`, it keeps its own."""
        check_is_fitted(fitted)
        full = fitted._solution
        modalities = with_removed(as_modalities(groups, full.widths), n_removed)
        if not np.array_equal([m.present for m in modalities], np.isfinite(full.noise_std.T)):
            raise InvalidDataError(
                "These are not the scans that the model was fitted to. Give those."
            )
        dof = full.dof_per_voxel if dof_per_voxel is None else as_dof(dof_per_voxel, modalities)
        columns = as_confounds(confounds, len(full.subject_courses))
        if columns.shape[1] != len(full.confound_centre):
            raise InvalidDataError("These are not the confounds that the model had. Give those.")
        guidance = Guidance.of(guides, families, len(columns))
        if guidance.values.shape[1] != len(full.guide_weights):
            raise InvalidDataError("These are not the guides that the model had. Give those.")
        settings = replace(fitted._settings(len(groups)), n_consensus=1)
        return cls(modalities, dof, columns, guidance, settings, fitted.max_components_)

    def _lost(self, rows: Array) -> tuple[list[Modality], Array]:
        subset = [modality.subset(rows) for modality in self.modalities]
        ranks = Regressors.of(self.confounds[rows]).ranks(np.array([m.present for m in subset]))
        return subset, ranks - 1 + [modality.n_removed for modality in subset]

    def fewest_scans(self, rows: Array) -> int:
        """In any modality, less the dimensions that confounds take."""
        subset, lost = self._lost(rows)
        return int(np.min([modality.present.sum() for modality in subset] - lost))

    def fit(self, opened: Machinery, rows: Array, progress: Progress) -> Solution:
        """Its Z maps are dropped, to spare the memory."""
        subset, lost = self._lost(rows)
        ceiling = min(self.ceiling, len(rows) - 2 - int(lost.min()))
        settings = replace(self.settings, n_components=ceiling)

        def key_for(*options: object) -> str:
            if not self._keys:
                self._keys.append(fit_key(opened.runner, self.modalities))
            return fit_key(opened.runner, [], self._keys[0], rows.tobytes(), *options)

        given = (self.dof, settings, progress, self.confounds[rows], self.guidance.subset(rows))
        return replace(fit_model(opened, subset, *given, key_for), z_maps=[])
