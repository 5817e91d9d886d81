"""The maps and time courses of each run and of the group, from a fitted model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.errors import FusionError
from fusion_app.inputs.bold import BoldGroup, task_regressors
from fusion_app.inputs.bold.group import require_common_space
from fusion_app.inputs.spaces import ColumnSpace
from fusion_app.models.avica import AVICA
from fusion_app.notices import Notices
from fusion_app.outputs.avica import Maps, TaskMatch
from fusion_app.outputs.batch import Batch
from fusion_app.outputs.tasks import task_correlations
from fusion_app.spec.avica import AvicaSpec
from fusion_app.stats.mixtures import fit_mixture
from fusion_app.stats.z_scores import t_to_z
from fusion_app.workflows.avica.views import by_run
from fusion_app.workflows.bold import attempt
from fusion_app.workflows.bold_outputs import write_run_courses, write_run_maps
from fusion_app.workflows.run import Run

MIN_RESIDUAL_VARIANCE = 1e-6


def regress(data: Array, courses: Array, n_removed: int) -> tuple[Array, Array]:
    """The least-squares effects of (time, k) courses on series of unit variance, and their Z.

    The Z values take the noise for white. `with_inference` rescales them to their background.
    """
    centred = courses - courses.mean(axis=0)
    inverse = np.linalg.pinv(centred)
    effects = inverse.astype(np.float32) @ data
    explained = np.sum(effects * (centred.T @ centred @ effects), axis=0) / len(data)
    dof = max(len(data) - n_removed - courses.shape[1], 1)
    variance = np.maximum(1 - explained, MIN_RESIDUAL_VARIANCE) * len(data) / dof
    errors = np.sqrt(np.outer(np.sum(inverse**2, axis=1), variance))
    return effects, t_to_z(effects / errors, dof)


def with_inference(place: BoldGroup, effects: Array, scores: Array) -> Maps:
    """The effects, with the Z and probability maps that a mixture model makes of the scores.

    A table gets neither, since its few regions have no background to judge by.
    """
    if isinstance(place.masked.space, ColumnSpace):
        return Maps(place, {"effect": effects})
    z_maps, probabilities = np.empty((2, *scores.shape), dtype=np.float32)
    for index, row in enumerate(scores):
        mixture = fit_mixture(row, place.dof_per_voxel)
        z_maps[index], probabilities[index] = mixture.standardise(row), mixture.probability(row)
    return Maps(place, {"effect": effects, "z": z_maps, "prob": probabilities})


def own_signals(model: AVICA, position: int, view: Array) -> Array:
    """One (samples, features) view's noisy copy of the sources."""
    unmixing = model.unmixing_[position].T
    return np.asarray(view @ unmixing.astype(np.float32) - model.means_[position] @ unmixing)


def shared_maps(model: AVICA, views: Sequence[BoldGroup], data: Sequence[Array]) -> Maps:
    """The sources of spatial views. Z comes from the weighted average, whose noise is Gaussian."""
    average = sum(model.weights_[i] * own_signals(model, i, rows.T) for i, rows in enumerate(data))
    everyone = replace(views[0], runs=[bold for view in views for bold in view.runs])
    return with_inference(everyone, model.sources_.T, np.transpose(average))


def mean_maps(
    model: AVICA, views: Sequence[BoldGroup], data: Sequence[Array], notices: Notices
) -> Maps | None:
    """The mean of temporal views' maps where all have data, if they share a space."""
    runs = [bold for view in views for bold in view.runs]
    common = None
    if not isinstance(attempt("the runs", require_common_space, runs, notices), FusionError):
        common = np.all([view.masked.mask for view in views], axis=0)
    if common is None or not common.any():
        notices.note("The participants share no space, so there are no group maps.")
        return None
    totals = np.zeros((2, model.n_components_, int(common.sum())))
    for view, rows in zip(views, data, strict=True):
        fitted = regress(rows, model.sources_, sum(bold.n_removed for bold in view.runs))
        totals += np.array(fitted)[..., common[view.masked.mask]]
    everyone = replace(
        views[0],
        runs=runs,
        masked=replace(views[0].masked, mask=common),
        mean=np.mean([view.mean[common[view.masked.mask]] for view in views], axis=0),
        dof_per_voxel=float(np.median([view.dof_per_voxel for view in views])),
    )
    return with_inference(everyone, *(totals / len(views)))


def write_view(
    batch: Batch, spec: AvicaSpec, model: AVICA, position: int, view: BoldGroup, data: Array
) -> Maps:
    """Write the maps and the time courses of each of a view's runs, and give the first's maps."""
    if spec.is_temporal:
        regressors, own = model.sources_, own_signals(model, position, data)
    else:
        regressors = own = model.mixing_[position]
    first = None
    parts = (by_run(view, rows) for rows in (data, regressors, own))
    for bold, rows, design, courses in zip(view.runs, *parts, strict=True):
        maps = with_inference(replace(view, runs=[bold]), *regress(rows, design, bold.n_removed))
        write_run_maps(batch, spec, bold, view.masked, maps.by_stat)
        write_run_courses(batch, spec, bold, courses)
        first = first or maps
    assert first is not None
    return first


def match_tasks(run: Run, views: Sequence[BoldGroup], courses: Sequence[Array]) -> list[TaskMatch]:
    """For each component, the trial type that its courses follow best, on average over the runs."""
    means = task_correlations(
        (part, task_regressors(bold, run.notices))
        for view, rows in zip(views, courses, strict=True)
        for bold, part in zip(view.runs, by_run(view, rows), strict=True)
    )
    if means.empty:
        return []
    closest = [row.abs().idxmax() for _, row in means.iterrows()]
    return [TaskMatch(str(name), float(means[name].iloc[row])) for row, name in enumerate(closest)]
