"""From the spec to the matrices that are fitted. Whatever can be refused early is."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypedDict

import numpy as np

from fusion_app.errors import BadDataError, FusionError, UsageError, counted, listing
from fusion_app.inputs.labels import match_labels, participant_ids
from fusion_app.inputs.maps.assembly import Assembler, Storage, estimate_dof
from fusion_app.inputs.maps.cohort import Cohort, find_cohort, require_linked
from fusion_app.inputs.maps.copies import without_copies
from fusion_app.inputs.maps.features import TableRules
from fusion_app.inputs.maps.weights import group_weights
from fusion_app.inputs.spaces import ColumnSpace
from fusion_app.inputs.tables import names_column
from fusion_app.inputs.variables import participants_in_table, read_variables, unknown_columns
from fusion_app.outputs.linked_ica.result import FusionInputs
from fusion_app.spec.linked_ica import LinkedIcaSpec
from fusion_app.stats.confounds import check_confounds, confound_design
from fusion_app.stats.prediction.folds import Target
from fusion_app.stats.variables import Variable
from fusion_app.workflows.linked_ica.budget import Budget, Needs, likely_width
from fusion_app.workflows.linked_ica.discovery import with_groups
from fusion_app.workflows.linked_ica.prediction import (
    guides_as_confounds,
    plan_study,
    targets_of,
    without_tests_of_guides,
)
from fusion_app.workflows.run import Run

if TYPE_CHECKING:
    from fusion_app.models.linked_ica import LinkedICA

MIN_PARTICIPANTS = 3
N_CONSENSUS = 8


@dataclass(frozen=True)
class Plan:
    """An analysis whose options, files and variables have been checked, with no map read yet."""

    spec: LinkedIcaSpec
    estimator: "LinkedICA"
    cohort: Cohort
    variables: Mapping[str, Variable]


class AssociationDesign(TypedDict):
    variables: list[Variable]
    confounds: list[Variable]
    removed: list[Variable]
    blocks: Variable | None
    families: Variable | None


def estimator_for(run: Run, spec: LinkedIcaSpec) -> "LinkedICA":
    """On real data, subject noise did better, and one fit is not repeatable."""
    return run.estimator(spec, noise="subject", n_consensus=N_CONSENSUS)


def plan(run: Run, spec: LinkedIcaSpec) -> Plan:
    estimator = estimator_for(run, spec)
    spec, groups = with_groups(run, spec)
    run.progress("Finding files", 0, None)
    cohort = find_cohort(groups, run.dataset, run.notices, TableRules.of(spec))
    cohort = cohort.applying(spec.missing)
    require_linked(cohort, groups)
    _check_size(cohort, estimator)
    spec, cohort, variables = with_variables(run, spec, cohort)
    plan_study(run, spec, cohort, variables, estimator.random_state)
    return Plan(spec, estimator, _with_absentees(run, cohort), variables)


def with_variables(
    run: Run, spec: LinkedIcaSpec, cohort: Cohort
) -> tuple[LinkedIcaSpec, Cohort, dict[str, Variable]]:
    """The checked variables, and the spec and cohort less any feature that copies a tested one."""
    spec = without_tests_of_guides(run, spec)
    variables = _variables(run, spec, cohort)
    _check_missing_values(run, spec, cohort)
    tested = [variables[name] for name in spec.tested_columns]
    groups = without_copies(spec.groups or [], cohort, tested, run.notices)
    if groups != spec.groups:
        spec = spec.model_copy(update={"groups": groups})
        cohort = find_cohort(groups, run.dataset, run.notices, TableRules.of(spec))
        cohort = cohort.applying(spec.missing)
    return spec, cohort, variables


def _check_missing_values(run: Run, spec: LinkedIcaSpec, cohort: Cohort) -> None:
    """A misspelt column would keep its codes."""
    spaces = [group.space_of(source) for group, source in cohort.sources()]
    features = [name for s in spaces if isinstance(s, ColumnSpace) for name in s.names]
    named = spec.missing_values if isinstance(spec.missing_values, dict) else {}
    others = [n for n in named if not any(names_column(n.split(":")[-1], f) for f in features)]
    if unknown := unknown_columns(run.dataset, others):
        run.notices.warn(
            f'"missing_values" names {listing(unknown)}, which is neither a variable nor a column '
            "that is fused. Check its spelling."
        )


def budget_for(run: Run, planned: Plan, estimator: "LinkedICA", *, halves: bool) -> Budget:
    run.open_folders()
    widths = [likely_width(group, run.cache_dir) for group in planned.cohort.groups]
    remote = run.resources.scheduler is not None
    folds = planned.spec.predicted is not None
    budget = Budget(run, Needs(planned.cohort, widths, estimator, halves, remote, folds))
    budget.share_with_workers()
    budget.check_early()
    return budget


def gather_inputs(run: Run, planned: Plan, storage: Storage) -> FusionInputs:
    spec = planned.spec
    cohort, groups = assembler(run, storage).assemble(planned.cohort, spec.missing)
    variables = planned.variables
    if cohort.labels != planned.cohort.labels:
        _check_size(cohort, planned.estimator)
        variables = _variables(run, spec, cohort)
    removal = None
    if removed := [variables[name] for name in spec.remove_confounds]:
        with run.fitting('"remove_confounds"'):
            removal = confound_design(removed, participant_ids(cohort.labels))
    reader = storage.reader(run.progress, run.resources.n_threads)
    unknown = [m.matrix for g in groups if not g.sources.spec.dof_per_voxel for m in g.modalities]
    found = iter(reader.map("Estimating smoothness", estimate_dof, unknown) if unknown else ())
    dof = [group.degrees_of_freedom(found) for group in groups]
    per_voxel = [own.per_voxel for own in dof]
    weights = group_weights(groups, per_voxel, reader, equal=spec.weighting == "equal")
    study = plan_study(run, spec, cohort, variables, planned.estimator.random_state)
    return FusionInputs(
        spec=spec,
        cohort=cohort,
        groups=groups,
        dof=dof,
        variables=variables,
        removal=removal,
        group_weights=weights,
        study=study,
    )


def assembler(run: Run, storage: Storage) -> Assembler:
    return Assembler(run.cache_dir, run.resources.n_threads, run.progress, run.notices, storage)


def association_design(
    spec: LinkedIcaSpec, variables: Mapping[str, Variable], guides: Sequence[Target] = ()
) -> AssociationDesign:
    """The arguments that `check_design` and `association_tests` share."""
    wanted = spec.associations
    assert wanted is not None
    return {
        "variables": [variables[name] for name in wanted.variables],
        "confounds": [variables[name] for name in wanted.confounds],
        "removed": [variables[name] for name in spec.remove_confounds]
        + guides_as_confounds(guides),
        "blocks": variables.get(wanted.blocks or ""),
        "families": variables.get(wanted.families or ""),
    }


def _check_size(cohort: Cohort, estimator: "LinkedICA") -> None:
    count = len(cohort.labels)
    if count < MIN_PARTICIPANTS:
        raise BadDataError(
            "the cohort",
            f"it has {counted(count, 'participant')}, and Linked ICA needs {MIN_PARTICIPANTS}.",
            'Check --participant-label and "missing". --dry-run shows who has which scans.',
        )
    if (estimator.n_components or 0) > count - 2:
        raise UsageError(
            "options.n_components",
            f"it is {estimator.n_components}, and {count} participants allow at most {count - 2}.",
            f"Use {count - 2} or fewer, or leave it out.",
        )


def spec_variables(
    run: Run, spec: LinkedIcaSpec, cohort: Cohort, *, must_vary: bool = True
) -> dict[str, Variable]:
    return read_variables(
        run.dataset,
        spec.variable_columns,
        cohort.labels,
        run.notices,
        categorical=spec.categorical_columns,
        continuous=spec.continuous,
        must_vary=must_vary,
        missing_values=spec.missing_values,
        sessions=cohort.sessions,
    )


def _variables(run: Run, spec: LinkedIcaSpec, cohort: Cohort) -> dict[str, Variable]:
    wanted = spec.associations
    if not spec.variable_columns:
        return {}
    variables = spec_variables(run, spec, cohort)
    if wanted:
        from fusion_app.stats.associations import check_design

        with run.fitting("guided_by"):
            guides = targets_of(spec, cohort, variables, spec.guided_by)
        with run.fitting("associations"):
            check_design(**association_design(spec, variables, guides))
    if removed := [variables[name] for name in spec.remove_confounds]:
        for _, source in cohort.sources():
            present = np.array([label in source.scans for label in cohort.labels])
            with run.fitting(f'"remove_confounds" of {source.key}'):
                check_confounds(removed, present, participant_ids(cohort.labels))
    return variables


def _with_absentees(run: Run, cohort: Cohort) -> Cohort:
    """Count those in participants.tsv who have no scan as left out."""
    if run.dataset.filters.participants:
        return cohort
    try:
        listed = participants_in_table(run.dataset)
        found = match_labels(
            listed, [*cohort.labels, *cohort.left_out], "the data", run.dataset.told_apart
        )
    except FusionError as error:
        run.notices.warn(f"{error.where}: {error.cause} It was not checked against the scans.")
        return cohort
    absent = {
        label: "in participants.tsv, but has no scan" for label in listed if label not in found
    }
    return replace(cohort, left_out={**cohort.left_out, **absent})
