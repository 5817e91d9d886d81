"""`fusion-tools apply`: new participants' courses under a stored model."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from fusion_app.errors import BadDataError, CannotWriteError, UsageError, listing
from fusion_app.inputs.labels import participant_ids
from fusion_app.inputs.maps.assembly import Assembler, ModalityData
from fusion_app.inputs.maps.cohort import GroupSources, find_sources, sessions_of
from fusion_app.inputs.maps.features import TableRules
from fusion_app.inputs.maps.grids import check_space
from fusion_app.inputs.maps.sources import DEFINING_ENTITIES, Source
from fusion_app.inputs.spaces import ColumnSpace
from fusion_app.inputs.variables import read_variables
from fusion_app.models.linked_ica import LinkedICA
from fusion_app.outputs.linked_ica import write_courses, write_predictions
from fusion_app.outputs.linked_ica.model_file import StoredFusion, StoredModality, load_fusion
from fusion_app.outputs.linked_ica.prediction import write_rows
from fusion_app.outputs.names import output_name
from fusion_app.outputs.provenance import versions
from fusion_app.spec.linked_ica import Group, LinkedIcaSpec, Modality
from fusion_app.stats.components import component_names
from fusion_app.stats.confounds import ConfoundRemoval
from fusion_app.stats.variables import Variable
from fusion_app.workflows.linked_ica.budget import ScoringBudget
from fusion_app.workflows.linked_ica.gathering import assembler
from fusion_app.workflows.linked_ica.naming import by_name
from fusion_app.workflows.linked_ica.predicting import predicted_rows
from fusion_app.workflows.run import Run

NOTABLE_SHRINKAGE = 0.1


def apply(run: Run, model_file: Path, given: LinkedIcaSpec | None) -> list[str]:
    """`given` may say where the new files are. Everything else comes from the model."""
    stored = load_fusion(model_file)
    name = stored.spec.name
    if (run.output_dir / output_name("model", name=name)).exists():
        cause = f'it holds the analysis "{name}", whose subject courses would be overwritten.'
        raise CannotWriteError(run.output_dir, cause, "Give another OUTPUT_DIR.")
    model = LinkedICA.from_arrays(stored.estimator_arrays, stored.spec.options)
    groups = _groups(stored, given)
    rules = _rules(stored, given)
    labels, sources = find_sources(groups, run.dataset, run.notices, optional=True, rules=rules)
    read_confounds = partial(
        read_variables,
        run.dataset,
        notices=run.notices,
        must_vary=False,
        missing_values=rules.missing_values,
        sessions=sessions_of([source for own in sources for source in own]),
    )
    for group, own in zip(groups, sources, strict=True):
        for source in own:
            _check(run, group, source, stored.modalities[source.name])
    _check_inherited_sources(run, groups, sources, given)
    widths = [modality.masked.size for modality in stored.modalities.values()]
    reader = assembler(run, ScoringBudget(run, len(labels), model, widths))
    run.open_folders()

    def assembled(who: Sequence[str]) -> list[list[ModalityData]]:
        return [
            [
                _assemble(run, reader, group, s, who, stored.modalities[s.name], read_confounds)
                for s in own
            ]
            for group, own in zip(groups, sources, strict=True)
        ]

    data = assembled(labels)
    scored = [label for label in labels if any(label in m.n_filled for g in data for m in g)]
    if not scored:
        raise BadDataError(run.dataset.root, "every scan is all zero or NaN.", "Check the files.")
    if len(scored) < len(labels):  # Read again, since a copy of the other rows may not fit.
        data.clear()
        data = assembled(scored)
    modalities = [modality for group in data for modality in group]
    confounds = None
    if design := stored.confounds:
        with run.fitting('"remove_confounds"'):
            variables, everyone = (
                _confounds(read_confounds, design, scored),
                np.ones(len(scored), bool),
            )
            confounds = design.columns(variables, everyone, participant_ids(scored))
    _warn_of_shrinkage(run, model)
    with run.fitting(model_file, reword=by_name(data, scored)):
        scores = model.score_participants(
            [[m.values if m.n_filled else None for m in group] for group in data],
            confounds=confounds,
            resources=run.resources,
        )
    read = partial(_confounds, read_confounds)
    predicted = [
        row
        for predictor in stored.predictors
        for row in predicted_rows(run, predictor, scored, scores.courses, read)
    ]
    with run.publishing(f"group_desc-{name}") as batch:
        write_courses(batch, name, scored, scores.courses, scores.std)
        write_rows(batch, "predicted_variables", name, predicted)
        if (given or stored.spec).predict_missing:
            write_predictions(batch, name, model, scored, scores.courses, modalities)
        record = {
            "Method": "Linked ICA: new participants scored with a stored model",
            "Model": model_file.absolute(),
            "Missing": {
                m.name: participant_ids(label for label in labels if label not in m.n_filled)
                for m in modalities
            },
            "Warnings": run.notices.warnings,
            "Notes": run.notices.notes,
            "Versions": versions(),
            "Sources": sorted(
                {run.dataset.uri(s.file.path) for m in modalities for s in m.source.scans.values()}
            ),
        }
        batch.json(output_name("decomposition", name=name), record)
    kinds = ["mixing", *["predicted_variables"] * bool(predicted)]
    return [str(run.output_dir / output_name(kind, name=name)) for kind in kinds]


def _confounds(
    read: Callable[..., dict[str, Variable]], design: ConfoundRemoval, labels: Sequence[str]
) -> list[Variable]:
    kinds = {"categorical": design.categorical, "continuous": design.continuous}
    return list(read([*design.categorical, *design.continuous], labels, **kinds).values())


def _warn_of_shrinkage(run: Run, model: LinkedICA) -> None:
    pairs = zip(component_names(model.n_components_), model.shrinkage_, strict=True)
    if shrunk := [f"{name} ({share:.0%})" for name, share in pairs if share > NOTABLE_SHRINKAGE]:
        run.notices.warn(
            "New participants' courses come out nearer to zero than those of the model's own, in "
            f"{listing(shrunk)}. The standard deviations allow for it. Compare new participants "
            "with each other, not with the fitted cohort."
        )


def _located(given: LinkedIcaSpec | None) -> dict[str, Modality]:
    return {m.name: m for g in (given.groups or [] if given else []) for m in g.modalities}


def _groups(stored: StoredFusion, given: LinkedIcaSpec | None) -> list[Group]:
    """The model's groups, with the given spec's sources where it has them."""
    elsewhere = _located(given)
    if unknown := elsewhere.keys() - stored.modalities.keys():
        raise UsageError(
            "--spec",
            f"the model has no modality {listing(sorted(unknown))}.",
            f"Use its names: {listing(stored.modalities, 50)}.",
        )

    def located(modality: Modality) -> Modality:
        new = elsewhere.get(modality.name, modality)
        kept = {key: getattr(new, key) or getattr(modality, key) for key in ("measure", "volumes")}
        return new.model_copy(update=kept)

    return [
        group.model_copy(update={"modalities": list(map(located, group.modalities))})
        for group in stored.spec.groups or []
    ]


def _rules(stored: StoredFusion, given: LinkedIcaSpec | None) -> TableRules:
    """The model's own columns, and its codes for missing values unless the given spec has some."""
    spaces = {name: modality.masked.space for name, modality in stored.modalities.items()}
    return TableRules(
        missing_values=(given and given.missing_values) or stored.spec.missing_values,
        fitted={name: space for name, space in spaces.items() if isinstance(space, ColumnSpace)},
    )


def _check(run: Run, group: Group, source: Source, stored: StoredModality) -> None:
    if source.absence:
        run.notices.warn(f"Everyone is scored without {source.name}: {source.absence.cause}")
    for entity in DEFINING_ENTITIES:
        new, old = source.entities.get(entity), stored.entities.get(entity)
        if new and old and new != old:
            cause = f"its maps have {entity}-{new}, and the model's had {entity}-{old}."
            if entity in ("space", "cohort", "hemi"):
                raise BadDataError(source.key, cause, f"Select maps with {entity}-{old}.")
            run.notices.warn(f"{source.name}: {cause} The scores hold only for the same measure.")
    may_resample = bool(group.resolution)
    check_space(source, stored.masked.space, may_resample=may_resample, notices=run.notices)


def _check_inherited_sources(
    run: Run,
    groups: Sequence[Group],
    sources: Sequence[Sequence[Source]],
    given: LinkedIcaSpec | None,
) -> None:
    """The model's absolute paths and lists of labels are those of the people it was fitted to."""
    found = {source.name for own in sources for source in own if source.scans}
    inherited = found - _located(given).keys()
    remedy = "Say with --spec where the new participants' files are, even if they are these."
    outside = []
    for modality in (m for group in groups for m in group.modalities if m.name in inherited):
        path = Path(modality.pattern or modality.stack or modality.table or "").expanduser()
        if path.is_absolute() and not path.resolve().is_relative_to(run.dataset.root.resolve()):
            outside.append(modality.name)
        elif isinstance(modality.subjects, list):
            run.notices.warn(
                f"{modality.name}: the stack is taken to be in the order that the model's spec "
                'lists. If it holds other people, give its "subjects" with --spec.'
            )
    cause = f"the model's spec finds {listing(outside)} outside BIDS_DIR, where it was fitted."
    if outside and len(outside) < len(found):
        raise UsageError("--spec", f"{cause} Two people with one label would be joined.", remedy)
    if outside:
        run.notices.warn(f"Nothing is read from BIDS_DIR: {cause} {remedy}")


def _assemble(
    run: Run,
    reader: Assembler,
    group: Group,
    source: Source,
    labels: Sequence[str],
    stored: StoredModality,
    read_confounds: Callable[..., dict[str, Variable]],
) -> ModalityData:
    placed = GroupSources(group, [source], stored.masked.space)
    data = reader.modality(placed, source, labels, stored.masked, stored.filler)
    if (removal := stored.removal) and data.n_filled:
        confounds = _confounds(read_confounds, removal, labels)
        with run.fitting(f'"remove_confounds" of {source.key}'):
            removal.apply(data.values, confounds, participant_ids(labels))
    return data
