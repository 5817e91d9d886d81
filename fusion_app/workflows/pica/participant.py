"""The participant level: a decomposition of each run."""

from typing import TYPE_CHECKING

from fusion_app.inputs.bold import BoldRun, CleanRun, load_run, task_regressors
from fusion_app.inputs.bold.motion import Motion
from fusion_app.inputs.spaces import VolumeSpace
from fusion_app.outputs.batch import Batch
from fusion_app.outputs.names import output_name, run_stem, subject_name
from fusion_app.outputs.pica import Decomposition, write_components
from fusion_app.outputs.pica.melodic import (
    write_melodic,
    write_melodic_inputs,
    write_suggested_labels,
)
from fusion_app.outputs.provenance import decomposition_record
from fusion_app.outputs.tasks import task_correlations
from fusion_app.reports.pica import RunCourses, Section, participant_page, section_for
from fusion_app.spec.pica import PicaSpec
from fusion_app.workflows.bold import finish
from fusion_app.workflows.bold_jobs import Job, Participant, analyse_participants
from fusion_app.workflows.bold_outputs import (
    noise_record,
    note_noise,
    runs_record,
    write_run_courses,
    write_run_maps,
)
from fusion_app.workflows.pica.features import features_of
from fusion_app.workflows.pica.planning import motion_of, plan, read_weights, weights_file
from fusion_app.workflows.run import Run

if TYPE_CHECKING:
    from fusion_app.models.pica import ProbabilisticICA


def participant(run: Run, spec: PicaSpec) -> list[str]:
    if spec.template:
        run.notices.warn(
            '"template" is used at the group level. This level gives each run its own components.'
        )
    selection = plan(run, spec)
    people = analyse_participants(run, spec, selection, _analyse, _page)
    return finish(selection, [person.report for person in people])


def _analyse(run: Run, spec: PicaSpec, job: Job, batch: Batch) -> Section:
    (bold,) = job.runs
    clean, motion = load_run(bold, run.cache_dir), motion_of(run, spec, bold)
    result, courses = _decompose(run, spec, bold, clean, motion)
    _write_melodic(run, spec, bold, result, clean, motion, batch)
    _write(run, spec, bold, result, batch)
    return section_for(result, [courses], bold.label)


def _decompose(
    run: Run, spec: PicaSpec, bold: BoldRun, clean: CleanRun, motion: Motion
) -> tuple["Decomposition[ProbabilisticICA]", RunCourses]:
    for text in clean.warnings:
        run.notices.warn(text)
    task, weights = task_regressors(bold, run.notices), read_weights(run, spec, bold)
    with run.fitting(bold.path):
        model = run.estimator(spec).fit(
            clean.data,
            dof_per_voxel=clean.dof_per_voxel,
            voxel_weights=None if weights is None else weights[clean.masked.mask],
            time_axis=bold.time_axis(),
        )
    note_noise(run.notices, model.low_passed_, len(model.spikes_))
    correlations = task_correlations([(model.time_courses_, task)])
    features = features_of(
        bold, clean.masked, model.time_courses_, model.thresholded_maps_, motion, run.notices
    )
    result = Decomposition(
        model, clean.masked, clean.mean, bold.template, correlations, features, run.atlas
    )
    return result, RunCourses.of(bold, model.time_courses_, task)


def _write_melodic(
    run: Run,
    spec: PicaSpec,
    bold: BoldRun,
    result: "Decomposition[ProbabilisticICA]",
    clean: CleanRun,
    motion: Motion,
    batch: Batch,
) -> None:
    folder = output_name("melodic", run=run_stem(bold.entities), name=spec.name)
    if not isinstance(result.masked.space, VolumeSpace):
        run.notices.note("MELODIC's folder holds volumes, so none is written for surface data.")
    elif result.names and result.features:
        write_melodic(batch, folder, result.model, result.masked, result.mean, bold.time_axis())
        write_melodic_inputs(batch, folder, bold, clean, motion)
        write_suggested_labels(batch, folder, result.features.labels())


def _write(
    run: Run, spec: PicaSpec, bold: BoldRun, result: "Decomposition[ProbabilisticICA]", batch: Batch
) -> None:
    model, fields = result.model, {"run": run_stem(bold.entities), "name": spec.name}
    maps = {"z": model.z_maps_, "prob": model.probability_maps_}
    write_run_maps(batch, spec, bold, result.masked, maps)
    write_run_courses(batch, spec, bold, model.time_courses_)
    write_components(batch, output_name("run_components", **fields), result)
    record = decomposition_record(
        "Probabilistic ICA",
        model,
        spec.as_json(),
        run.dataset,
        filter(None, [*bold.sources, weights_file(run, spec)]),
        **result.record(),
        AutoregressiveCoefficients=model.ar_coefficients_,
        **noise_record(model.low_passed_, len(model.spikes_)),
        Runs=runs_record(run, [bold]),
        Warnings=[*bold.warnings, *run.notices.warnings],
    )
    batch.json(output_name("run_decomposition", **fields), record)


def _page(spec: PicaSpec, person: Participant[Section]) -> str:
    title = f"{subject_name(person.subject)}: probabilistic ICA, {spec.name}"
    sections = [section for _, section in person.results]
    return participant_page(title, spec, sections, person.selection, person.notices)
