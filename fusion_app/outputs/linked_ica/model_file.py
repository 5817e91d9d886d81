"""What a Linked ICA model file holds, so that new participants are treated as the first were."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from pydantic import TypeAdapter

from fusion_app.compute.arrays import Array
from fusion_app.compute.records import WithExtras
from fusion_app.errors import BadDataError, UsageError
from fusion_app.inputs.maps.holes import HoleFiller
from fusion_app.inputs.spaces import MaskedSpace, space_from_arrays
from fusion_app.outputs.linked_ica.result import Fusion
from fusion_app.outputs.model_file import nested, read_model, under, write_model
from fusion_app.spec.linked_ica import LinkedIcaSpec
from fusion_app.stats.confounds import ConfoundRemoval
from fusion_app.stats.prediction.predictor import Predictor


class StoredModality(NamedTuple):
    """It has a `removal` if its confounds were regressed out before the fit, as in format 1."""

    masked: MaskedSpace
    filler: HoleFiller
    removal: ConfoundRemoval | None
    entities: Mapping[str, str]


class StoredPredictor(NamedTuple):
    variable: str
    predictor: Predictor
    confounds: ConfoundRemoval | None


class _StoredFit(NamedTuple):
    spec: LinkedIcaSpec
    estimator_arrays: Mapping[str, Array]
    modalities: Mapping[str, StoredModality]


class StoredFusion(WithExtras, _StoredFit):
    """`spec.options` and `estimator_arrays` are what `LinkedICA.from_arrays` takes."""

    confounds: ConfoundRemoval | None = None
    predictors: Sequence[StoredPredictor] = ()


def store_fusion(path: Path, fusion: Fusion) -> None:
    inputs = fusion.inputs
    arrays = nested("estimator", fusion.model.to_arrays())
    for modality in inputs.modalities:
        own = {
            "mask": modality.masked.mask,
            **nested("space", modality.masked.space.to_arrays()),
            **nested("filler", modality.filler.to_arrays()),
        }
        if removal := inputs.removed.get(modality.name):
            own |= nested("removal", removal.to_arrays())
        arrays |= nested(f"modalities/{modality.name}", own)
    if inputs.removal:
        arrays |= nested("confounds", inputs.removal.to_arrays())
    for number, prediction in enumerate(fusion.predictions):
        arrays |= nested(f"predictors/{number}", prediction.predictor.to_arrays())
        if design := prediction.target.design:
            arrays |= nested(f"predictors/{number}/confounds", design.to_arrays())
    metadata = {
        "spec": inputs.spec.as_json() | {"options": fusion.model.get_params()},
        "participants": list(inputs.cohort.labels),
        "entities": {modality.name: modality.source.entities for modality in inputs.modalities},
    }
    write_model(path, inputs.spec.model, arrays, metadata)


def load_fusion(path: Path) -> StoredFusion:
    metadata, arrays = read_model(path)
    if metadata.get("model") != "linked-ica":
        raise UsageError(
            path,
            f"it holds a {metadata.get('model')} model, which cannot score new participants.",
            "Give the model file of a Linked ICA analysis.",
        )

    def modality(name: str, entities: Mapping[str, str]) -> StoredModality:
        own = under(f"modalities/{name}", arrays)
        removal = under("removal", own)
        return StoredModality(
            MaskedSpace(space_from_arrays(under("space", own)), own["mask"]),
            HoleFiller.from_arrays(under("filler", own)),
            ConfoundRemoval.from_arrays(removal) if removal else None,
            entities,
        )

    def predictor(number: int, variable: str) -> StoredPredictor:
        design = under("confounds", own := under(f"predictors/{number}", arrays))
        confounds = ConfoundRemoval.from_arrays(design) if design else None
        return StoredPredictor(variable, Predictor.from_arrays(own), confounds)

    confounds = under("confounds", arrays)
    try:
        entities_of = TypeAdapter(dict[str, dict[str, str]]).validate_python(metadata["entities"])
        spec = LinkedIcaSpec.model_validate(metadata["spec"])
        predicted = spec.predicted.variables if spec.predicted else []
        loaded = StoredFusion(
            spec,
            under("estimator", arrays),
            {name: modality(name, entities) for name, entities in entities_of.items()},
        )
        loaded.confounds = ConfoundRemoval.from_arrays(confounds) if confounds else None
        loaded.predictors = [predictor(number, name) for number, name in enumerate(predicted)]
        return loaded
    except (LookupError, TypeError, ValueError) as error:
        remedy = "Copy it again, or fit the model again."
        raise BadDataError(path, f"the model file is incomplete ({error}).", remedy) from error
