"""The matrices of a fusion, with its confounds regressed out before any fit."""

from dataclasses import replace

import numpy as np

from fusion_app.inputs.labels import participant_ids
from fusion_app.inputs.maps.assembly import ModalityData, Storage
from fusion_app.outputs.linked_ica.result import FusionInputs
from fusion_app.stats.confounds import remove_confounds
from fusion_app.workflows.linked_ica.gathering import Plan, gather_inputs
from fusion_app.workflows.run import Run


def gather(run: Run, planned: Plan, storage: Storage) -> FusionInputs:
    """With folds the confounds stay in, since a regression on everyone would leak between them."""
    inputs = gather_inputs(run, planned, storage)
    if inputs.removal is None or inputs.study is not None:
        return inputs
    if planned.estimator.noise == "subject":
        run.notices.warn(
            'With confounds removed before the fit, "noise": "subject" can keep components that '
            'are only noise. Use gather_inputs, which leaves them to the fit, or "modality" noise.'
        )
    confounds = [inputs.variables[name] for name in inputs.spec.remove_confounds]
    who, removed = participant_ids(inputs.cohort.labels), {}
    for modality in inputs.modalities:
        _fill_holes(modality)
        with run.fitting(f'"remove_confounds" of {modality.source.key}'):
            removed[modality.name] = remove_confounds(modality.values, confounds, who)
    return replace(inputs, removal=None, removed=removed)


def _fill_holes(modality: ModalityData) -> None:
    for row in range(len(modality.values)):
        holes = np.isnan(scan := modality.values[row])
        if holes.any() and not holes.all():
            modality.values[row] = np.where(holes, modality.filler.mean, scan)
