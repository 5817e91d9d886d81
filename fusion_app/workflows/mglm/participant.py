"""The participant level: each run's clusters for each contrast."""

from collections.abc import Iterator
from functools import partial

from fusion_app.inputs.bold.contrasts import Weights
from fusion_app.outputs.batch import Batch
from fusion_app.outputs.mglm import ContrastFit, contrast_label, write_design, write_fit
from fusion_app.outputs.names import subject_name
from fusion_app.outputs.provenance import decomposition_record
from fusion_app.reports.mglm import JobView, participant_page, view_of_job
from fusion_app.spec.mglm import MglmSpec
from fusion_app.workflows.bold import dry_run_lines, finish
from fusion_app.workflows.bold_jobs import Job, Participant, analyse_participants, jobs_of
from fusion_app.workflows.bold_outputs import noise_record, note_noise, runs_record
from fusion_app.workflows.mglm.fitting import Fitter
from fusion_app.workflows.mglm.planning import Plan, design_of, plan
from fusion_app.workflows.run import Run

METHOD = "Mixture of GLMs"
# The data, their standardised series, and those smoothed for the search.
COPIES_WHILE_FITTING = 3


def dry_run(run: Run, spec: MglmSpec) -> list[str]:
    selection = plan(run, spec).selection
    jobs = jobs_of(selection.runs, together=spec.combine_runs)
    largest = max(sum(bold.megabytes for bold in job.runs) for job in jobs)
    return dry_run_lines(run, selection, COPIES_WHILE_FITTING * largest)


def participant(run: Run, spec: MglmSpec) -> list[str]:
    planned = plan(run, spec)
    return finish(planned.selection, [person.report for person in analysed(run, spec, planned)])


def analysed(run: Run, spec: MglmSpec, planned: Plan) -> Iterator[Participant[JobView]]:
    """Each participant, once their files and their page are written."""
    analyse = partial(_analyse, contrasts=planned.contrasts)
    return analyse_participants(
        run, spec, planned.selection, analyse, _page, together=spec.combine_runs
    )


def _analyse(
    run: Run, spec: MglmSpec, job: Job, batch: Batch, *, contrasts: dict[str, Weights]
) -> JobView:
    design, testable = design_of(spec, job, contrasts, run.notices)
    fitter = Fitter(run, spec, job, design)
    fits, lag = list(fitter.fits(testable)), fitter.lag()
    note_noise(run.notices, fits[0].model.low_passed_, fits[0].model.n_spikes_)
    write_design(batch, job.stem, spec.name, design)
    for fit in fits:
        label = contrast_label(fit.name, list(testable))
        record = _record(run, spec, job, fit) | {"ResponseLag": lag}
        write_fit(batch, fit, record, run=job.stem, contrast=label, name=spec.name)
    return view_of_job(job.label, job.runs[0].template, design, fits, run.notices.warnings)


def _record(run: Run, spec: MglmSpec, job: Job, fit: ContrastFit) -> dict[str, object]:
    return decomposition_record(
        METHOD,
        fit.model,
        spec.as_json(),
        run.dataset,
        [path for bold in job.runs for path in bold.sources],
        LogLikelihood=fit.model.log_likelihood_[-1],
        Contrast=fit.name,
        Weights=fit.weights,
        Clusters=fit.model.n_clusters_,
        ZThreshold=fit.model.z_threshold_,
        BrainScale=fit.model.brain_scale_,
        **noise_record(fit.model.low_passed_, fit.model.n_spikes_),
        UsableDimensions=fit.model.usable_dimensions_,
        Runs=runs_record(run, job.runs),
    )


def _page(spec: MglmSpec, person: Participant[JobView]) -> str:
    title = f"{subject_name(person.subject)}: mixture of GLMs, {spec.name}"
    views = [view for _, view in person.results]
    return participant_page(title, spec, person.selection, views, person.notices)
