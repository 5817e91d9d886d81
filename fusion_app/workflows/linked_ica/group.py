"""The group level: the fusion."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.errors import listing
from fusion_app.outputs import linked_ica as outputs
from fusion_app.outputs.linked_ica.model_file import store_fusion
from fusion_app.outputs.linked_ica.prediction import write_prediction
from fusion_app.outputs.linked_ica.result import Fusion, FusionInputs
from fusion_app.outputs.names import output_name
from fusion_app.spec.linked_ica import LinkedIcaSpec
from fusion_app.workflows.linked_ica.gathering import (
    association_design,
    budget_for,
    gather_inputs,
    plan,
)
from fusion_app.workflows.linked_ica.naming import by_name
from fusion_app.workflows.linked_ica.prediction import predict
from fusion_app.workflows.run import Run

if TYPE_CHECKING:
    import pandas as pd

    from fusion_app.models.linked_ica import LinkedICA


def group(run: Run, spec: LinkedIcaSpec) -> list[str]:
    with run.resumable(f"group_desc-{spec.name}") as resumable:
        return _fuse(resumable, spec)


def _fuse(run: Run, spec: LinkedIcaSpec) -> list[str]:
    planned = plan(run, spec)
    budget = budget_for(run, planned, planned.estimator, halves=spec.split_half)
    inputs = gather_inputs(run, planned, budget)
    model = fit(run, inputs, planned.estimator)
    stability, (associations, omnibus) = _stability(run, inputs, model), _tests(run, inputs, model)
    predictions = predict(run, inputs, model)
    fusion = Fusion(inputs, model, stability, associations, omnibus, predictions, atlas=run.atlas)
    _warn_of_unreliable(run, fusion)
    _warn_of_outliers(run, fusion)
    return [str(_publish(budget.for_writing(), fusion))]


def demo(bids_dir: Path, seed: int) -> dict[str, object]:
    """Simulate a data set, and return its spec."""
    from fusion_app.simulate.cohort import write_cohort

    return write_cohort(bids_dir, seed=seed).spec


def fit(run: Run, inputs: FusionInputs, estimator: "LinkedICA") -> "LinkedICA":
    names = listing((modality.name for modality in inputs.modalities), 50)
    reword = by_name([group.modalities for group in inputs.groups], inputs.cohort.labels)
    with run.fitting(f"the modalities {names}", reword=reword):
        return estimator.fit(
            inputs.arrays,
            inputs.dof_per_voxel,
            confounds=inputs.confounds,
            guides=inputs.guides,
            families=inputs.families,
            n_removed=inputs.n_removed if inputs.removed else 0,
            resources=run.resources,
            progress=run.progress,
        )


def _stability(run: Run, inputs: FusionInputs, model: "LinkedICA") -> Array:
    from fusion_app.models.linked_ica import split_half_reproducibility

    if not inputs.spec.split_half:
        return np.full(model.n_components_, np.nan)
    with run.fitting("the halves of the cohort"):
        return split_half_reproducibility(
            model,
            inputs.arrays,
            confounds=inputs.confounds,
            guides=inputs.guides,
            families=inputs.families,
            n_removed=inputs.n_removed if inputs.removed else 0,
            resources=run.resources,
            progress=run.progress,
        )


def _tests(run: Run, inputs: FusionInputs, model: "LinkedICA") -> list["pd.DataFrame | None"]:
    """Of each component, and of all at once. The permutations are the same whatever the seed."""
    from fusion_app.stats.associations import association_tests
    from fusion_app.stats.omnibus import omnibus_tests

    if inputs.spec.associations is None:
        return [None, None]
    keys = association_design(
        inputs.spec, inputs.variables, inputs.study.guides if inputs.study else ()
    )
    count, n_threads = inputs.spec.associations.n_permutations, run.resources.n_threads
    tests = ((association_tests, model.subject_courses_), (omnibus_tests, model.signal_scores_))
    with run.fitting("associations"):
        return [
            test(values, n_permutations=count, progress=run.progress, n_threads=n_threads, **keys)
            for test, values in tests
        ]


def _warn_of_unreliable(run: Run, fusion: Fusion) -> None:
    if fusion.associations is None:
        return
    found = fusion.associations[fusion.associations["p_fwe"] <= 0.05]
    pairs = zip(found["variable"], found["component"], strict=True)
    if doubtful := [
        f"{what} with {name}" for what, name in pairs if fusion.reliable[name] is False
    ]:
        run.notices.warn(
            f"These associations are on unreliable components, which another seed may not give: "
            f"{listing(doubtful)}. The omnibus tests do not depend on the components."
        )


def _warn_of_outliers(run: Run, fusion: Fusion) -> None:
    labels, modalities = fusion.inputs.cohort.labels, fusion.inputs.modalities
    scans = [
        f"sub-{labels[row]} ({modalities[column].name})"
        for row, column in np.argwhere(fusion.outlying)
    ]
    if scans:
        run.notices.warn(f"The model fits these scans far worse than the rest: {listing(scans)}.")
    pairs = zip(fusion.names, fusion.dominated_by, strict=True)
    if dominated := [f"{name} (sub-{label})" for name, label in pairs if label]:
        run.notices.warn(
            f"One participant dominates {listing(dominated)}. Look at their scans before you "
            "interpret these components."
        )


def _publish(run: Run, fusion: Fusion) -> Path:
    from fusion_app.reports.explorer import write_report
    from fusion_app.reports.linked_ica import fusion_report

    inputs, model, name = fusion.inputs, fusion.model, fusion.inputs.spec.name
    report = output_name("group_report", name=name)
    with run.publishing(f"group_desc-{name}") as batch:
        maps = list(zip(inputs.modalities, model.z_maps_, strict=True))
        list(run.each("Writing maps", lambda pair: outputs.write_maps(batch, fusion, *pair), maps))
        outputs.write_tables(batch, fusion, run.dataset)
        if fusion.predictions:
            write_prediction(batch, fusion)
        if inputs.spec.predict_missing:
            courses, labels = model.subject_courses_, inputs.cohort.labels
            outputs.write_predictions(batch, name, model, labels, courses, inputs.modalities)
        store_fusion(batch.path(output_name("model", name=name)), fusion)
        outputs.write_records(batch, fusion, run.dataset, run.notices)
        write_report(batch, report, fusion_report(fusion, run.dataset, run.notices, run.each))
    return run.output_dir / report
