"""The tables, maps and records of a Linked ICA analysis."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from fusion_app.anatomy import REGION
from fusion_app.compute.arrays import Array
from fusion_app.inputs.dataset import Dataset
from fusion_app.inputs.labels import participant_ids
from fusion_app.inputs.maps.assembly import ModalityData
from fusion_app.inputs.spaces import ColumnSpace
from fusion_app.notices import Notices
from fusion_app.outputs.batch import Batch
from fusion_app.outputs.linked_ica.result import Z_THRESHOLD, Fusion, Peak
from fusion_app.outputs.names import entity_prefix, output_name, subject_name
from fusion_app.outputs.provenance import decomposition_record, resolved_spec
from fusion_app.stats.components import RELIABLE_FROM, component_names

if TYPE_CHECKING:
    from fusion_app.models.linked_ica import LinkedICA

DESCRIPTIONS = {
    "component": "The component. They are numbered by the variance that they explain.",
    "variance_explained": "The fraction of the normalised data's variance, over all modalities.",
    "prior_contribution": "The prior's share of the course's precision. With the shares of the "
    "modalities it sums to 1.",
    "stability": "The correlation of the component's maps between fits to two halves of the "
    "participants; 0 if a half lacks the component.",
    "consensus": "The mean |r| of the ensemble's courses with their consensus; n/a for one fit.",
    "reliable": f"Whether the component's consensus is at least {RELIABLE_FROM}, so that another "
    "seed should give it again.",
    "robust_statistic": "The same, allowing for a variance that goes with the variable. It is what "
    "the p-values rest on.",
    "structure": "tensor if the group's modalities share the component's map, flat if each has its "
    "own; n/a if fewer than two of them have the component.",
    "dominance": "The largest share of the course's sum of squares that one participant holds.",
    "dominated_by": "That participant, where the share is too large for chance.",
    "variable": "The column of participants.tsv or phenotype/ that was tested.",
    "n": "The participants who have the variable and every confound.",
    "effect": "The size of the association, of the kind in effect_kind.",
    "statistic": "t or F, as statistic_kind says.",
    "p": "Two-sided, by permutation, uncorrected.",
    "p_fwe": "Corrected for the family-wise error over all components and variables.",
    "x": "In mm, positive to the right.",
    "y": "In mm, positive to the front.",
    "z": "In mm, positive to the top.",
    "value": f"The Z map's value at a local maximum of |Z| above {Z_THRESHOLD:g}.",
    "region": REGION,
    "source": "The file that the scan came from; n/a if it is missing.",
    "filled": "Places in the mask where the scan had no data. The fit leaves them out.",
    "noise_std": "The model's noise level for the scan, in normalised units.",
    "residual_std": "The root mean square of what the model leaves of the scan, in those units.",
    "outlier": "Whether that residual is far above the modality's others.",
}
OMNIBUS_DESCRIPTIONS = DESCRIPTIONS | {
    "effect": "The variable's share of the variance that all components explain together, after "
    "any confounds.",
    "p": "By permutation, uncorrected.",
    "p_fwe": "Corrected for the family-wise error over the variables.",
}


def write_courses(
    batch: Batch, name: str, labels: Sequence[str], courses: Array, std: Array
) -> None:
    components = component_names(courses.shape[1])
    for kind, values, text in (
        ("mixing", courses, "The subject course: how strongly each participant shows {}."),
        ("mixing_std", std, "The posterior standard deviation of the course of {}."),
    ):
        columns = {"participant_id": participant_ids(labels)} | dict(
            zip(components, values.T, strict=True)
        )
        descriptions = {component: text.format(component) for component in components}
        batch.table(output_name(kind, name=name), columns, descriptions)


def write_tables(batch: Batch, fusion: Fusion, dataset: Dataset) -> None:
    inputs, model, name = fusion.inputs, fusion.model, fusion.inputs.spec.name
    labels = inputs.cohort.labels
    write_courses(batch, name, labels, model.subject_courses_, model.subject_courses_std_)
    shares = [f"share_{modality.name}" for modality in inputs.modalities]
    explained = [f"explained_{modality.name}" for modality in inputs.modalities]
    components = {
        "component": fusion.names,
        "variance_explained": model.variance_explained_,
        **dict(zip(shares, model.contributions_.T, strict=True)),
        "prior_contribution": model.prior_contribution_,
        "stability": fusion.stability,
        "dominance": model.dominance_,
        "dominated_by": [label and f"sub-{label}" for label in fusion.dominated_by],
        "consensus": model.consensus_,
        "reliable": list(fusion.reliable.values()),
        **dict(zip(explained, model.modality_variance_explained_.T, strict=True)),
    }
    kinds = {f"structure_{group}": own for group, own in fusion.structures.items()}
    share_texts = dict.fromkeys(shares, "The modality's share of the course's precision.")
    share_texts |= dict.fromkeys(explained, "The fraction of this modality's variance.")
    share_texts |= dict.fromkeys(kinds, DESCRIPTIONS["structure"])
    batch.table(
        output_name("components", name=name), components | kinds, DESCRIPTIONS | share_texts
    )
    batch.table(output_name("scans", name=name), _scans(fusion, dataset), DESCRIPTIONS)
    if fusion.peaks:
        rows = [(*peak, region) for peak, region in fusion.placed_peaks]
        peaks = dict(zip((*Peak._fields, "region"), zip(*rows, strict=True), strict=True))
        batch.table(output_name("peaks", name=name), peaks, DESCRIPTIONS)
    if fusion.associations is not None:
        associations = fusion.associations.to_dict("list")
        associations["reliable"] = [fusion.reliable[each] for each in associations["component"]]
        batch.table(output_name("associations", name=name), associations, DESCRIPTIONS)
    if fusion.omnibus is not None:
        omnibus = fusion.omnibus.to_dict("list")
        batch.table(output_name("omnibus", name=name), omnibus, OMNIBUS_DESCRIPTIONS)


def _scans(fusion: Fusion, dataset: Dataset) -> dict[str, Iterable[object]]:
    labels, modalities = fusion.inputs.cohort.labels, fusion.inputs.modalities
    pairs = [(label, modality) for label in labels for modality in modalities]
    scans = [modality.source.scans.get(label) for label, modality in pairs]
    return {
        "participant_id": participant_ids(label for label, _ in pairs),
        "modality": [modality.name for _, modality in pairs],
        "source": [scan and dataset.shown(scan.file.path) for scan in scans],
        "filled": [modality.n_filled.get(label) for label, modality in pairs],
        "noise_std": fusion.model.noise_std_.ravel(),
        "residual_std": fusion.model.residual_std_.ravel(),
        "outlier": fusion.outlying.ravel(),
    }


def _stem(kind: str, name: str, modality: ModalityData, **fields: str) -> str:
    entities = entity_prefix(modality.source.entities)
    return output_name(kind, name=name, modality=modality.name, entities=entities, **fields)


def write_maps(batch: Batch, fusion: Fusion, modality: ModalityData, z_maps: Array) -> None:
    name = fusion.inputs.spec.name
    sidecar = {
        "Description": "Each component's map over its standard error in this modality. Positive "
        "means more in participants whose course is high. All zero for a component without it.",
        "Components": fusion.names,
        "SourceEntities": modality.source.entities,
    }
    stem = _stem("modality_maps", name, modality)
    batch.maps(stem, modality.masked, z_maps, fusion.names, sidecar)
    if not isinstance(modality.masked.space, ColumnSpace):
        inside = np.ones((1, modality.masked.size))
        sidecar = {"Description": "Where the modality was analysed.", "Type": "ROI"}
        batch.maps(_stem("modality_mask", name, modality), modality.masked, inside, None, sidecar)


def write_predictions(
    batch: Batch,
    name: str,
    model: "LinkedICA",
    labels: Sequence[str],
    courses: Array,
    modalities: Sequence[ModalityData],
) -> None:
    sidecar = {
        "Description": "Not a measurement: the scan that the model expects from the participant's "
        "other modalities, in the input's units, after any smoothing and scaling, at the "
        "cohort's mean of any removed confounds."
    }
    for row, label in enumerate(labels):
        if all(label in modality.n_filled for modality in modalities):
            continue
        predictions = model.predict_maps(courses[row : row + 1])
        for modality, prediction in zip(modalities, predictions, strict=True):
            if label not in modality.n_filled:
                stem = _stem("predicted_map", name, modality, subject=subject_name(label))
                batch.maps(stem, modality.masked, prediction, None, sidecar)


def write_records(batch: Batch, fusion: Fusion, dataset: Dataset, notices: Notices) -> None:
    inputs, model, spec = fusion.inputs, fusion.model, fusion.inputs.spec
    groups = {
        group.sources.spec.name: {
            "Kind": group.chosen.kind,
            "Mask": group.chosen.method,
            "Voxels": group.modalities[0].masked.size,
            "DegreesOfFreedomPerVoxel": dof.per_voxel,
            "DegreesOfFreedomFrom": dof.method,
            "Weight": weight,
        }
        for group, dof, weight in zip(inputs.groups, inputs.dof, inputs.group_weights, strict=True)
    }
    record = decomposition_record(
        "Linked ICA",
        model,
        spec.as_json(),
        dataset,
        (scan.file.path for each in inputs.modalities for scan in each.source.scans.values()),
        FreeEnergy=model.free_energy_[-1],
        FreeEnergyOfStarts=model.start_free_energies_,
        Components=model.n_components_,
        ReliableComponents=int(model.reliable_.sum()) if model.n_consensus > 1 else None,
        GuideWeights=inputs.guide_weights(model) or None,
        MaxComponents=model.max_components_,
        CeilingReached=model.ceiling_reached_,
        Participants=len(inputs.cohort.labels),
        LeftOut={f"sub-{label}": reason for label, reason in inputs.cohort.left_out.items()},
        Groups=groups,
        Warnings=notices.warnings,
        Notes=notices.notes,
    )
    batch.json(output_name("decomposition", name=spec.name), record)
    batch.json(output_name("spec", name=spec.name), resolved_spec(spec.as_json(), model))
