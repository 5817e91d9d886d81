"""The group level: ICA of the runs concatenated in time, then dual regression."""

from pathlib import Path
from typing import TYPE_CHECKING

from fusion_app.inputs.bold import BoldGroup
from fusion_app.outputs import pica as outputs
from fusion_app.outputs.names import output_name
from fusion_app.outputs.tasks import task_correlations
from fusion_app.reports.explorer import write_report
from fusion_app.reports.pica import group_page, section_for
from fusion_app.reports.pica.study import study_view
from fusion_app.spec.pica import PicaSpec
from fusion_app.workflows.bold import finish
from fusion_app.workflows.bold_outputs import (
    noise_record,
    note_noise,
    write_group_maps,
    write_group_record,
)
from fusion_app.workflows.pica.given import on_template
from fusion_app.workflows.pica.planning import plan, read_weights
from fusion_app.workflows.pica.regressing import for_new_runs, pool_runs, regress
from fusion_app.workflows.run import Run

if TYPE_CHECKING:
    from fusion_app.models.pica import ConcatenatedICA

METHOD = "Probabilistic ICA of concatenated runs, with dual regression"


def group(run: Run, spec: PicaSpec) -> list[str]:
    if spec.template:
        return on_template(run, spec)
    selection = plan(run, spec)
    pooled = pool_runs(run, spec, selection)
    model = _fit(run, spec, pooled)
    note_noise(run.notices, model.low_passed_, model.n_spikes_)
    report = output_name("group_report", name=spec.name)
    with run.publishing(f"group_desc-{spec.name}") as batch:
        courses, networks, findings = regress(run, spec, pooled, model, batch)
        correlations = task_correlations(own.kept() for own in courses)
        result = outputs.Decomposition(
            model, pooled.masked, pooled.mean, pooled.template, correlations, atlas=run.atlas
        )
        write_group_maps(batch, spec, pooled, {"z": model.z_maps_, "prob": model.probability_maps_})
        outputs.write_components(batch, output_name("components", name=spec.name), result)
        details: dict[str, object] = {**result.record(), "Warnings": run.notices.warnings}
        details["ScalingFactors"] = [pooled.gains.get(bold.path, 1.0) for bold in pooled.runs]
        details |= noise_record(model.low_passed_, model.n_spikes_)
        write_group_record(
            batch,
            run,
            spec,
            selection,
            METHOD,
            model,
            pooled.masked,
            for_new_runs(pooled, model),
            **details,
        )
        section = section_for(result, courses, "the group", run.progress)
        view = study_view(networks, findings, section.cards[0].picture.layer) if networks else None
        scaled = bool(pooled.gains)
        write_report(
            batch,
            report,
            group_page(spec, section, selection, run.notices, scaled=scaled, study=view),
        )
    return finish(selection, [str(run.output_dir / report)])


def demo(bids_dir: Path, seed: int) -> dict[str, object]:
    """Simulate a data set, and return its spec."""
    from fusion_app.simulate.resting import write_resting_study

    write_resting_study(bids_dir, seed=seed)
    tests = {"variables": ["group"], "confounds": ["age", "runs:motion"], "n_permutations": 999}
    bold = {"confounds": ["trans_?", "rot_?"]}
    return {"name": "demo", "model": "pica", "bold": bold, "associations": tests}


def _fit(run: Run, spec: PicaSpec, pooled: BoldGroup) -> "ConcatenatedICA":
    from fusion_app.models.pica import ConcatenatedICA

    weights = read_weights(run, spec, pooled.runs[0])
    estimator = ConcatenatedICA().set_params(**run.estimator(spec).get_params())
    with run.fitting("the runs"):
        return estimator.fit(
            pooled,
            dof_per_voxel=pooled.dof_per_voxel,
            voxel_weights=None if weights is None else weights[pooled.masked.mask],
            names=[bold.label for bold in pooled.runs],
            time_axes=pooled.time_axes(),
            neighbours=pooled.neighbours(),
            progress=run.progress,
        )
