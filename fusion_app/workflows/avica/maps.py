"""The maps and time courses of each run and of the group, from a fitted model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from fusion_app.compute.arrays import Array
from fusion_app.errors import FusionError
from fusion_app.inputs.bold import BoldGroup, BoldRun, task_regressors
from fusion_app.inputs.bold.group import require_common_space
from fusion_app.inputs.spaces import ColumnSpace
from fusion_app.models.avica import AVICA
from fusion_app.notices import Notices
from fusion_app.outputs.avica import Maps, TaskMatch
from fusion_app.outputs.batch import Batch
from fusion_app.outputs.tasks import task_correlations
from fusion_app.spec.avica import AvicaSpec
from fusion_app.stats.components import remove_span
from fusion_app.stats.ica_maps import Choice, fit_chosen_maps
from fusion_app.stats.mixtures import fit_mixture
from fusion_app.stats.z_scores import t_to_z
from fusion_app.workflows.avica.views import by_run, kept_rows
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


def _effects_and_scores(
    runs: Sequence[BoldRun], data: Array, courses: Array, tested: Array
) -> tuple[Array, Array]:
    """The effects of `courses` on these runs end to end, and the Z of the `tested` courses."""
    basis = block_diag(*(bold.nuisance_basis() for bold in runs))
    effects, scores = (
        regress(data, remove_span(basis, each), basis.shape[1]) for each in (courses, tested)
    )
    return effects[0], scores[1]


def with_inference(
    place: BoldGroup, effects: Array, scores: Array, choice: Choice | None = None
) -> Maps:
    """The effects, with the Z and probability maps that a mixture model makes of the scores.

    A table gets neither, since its few regions have no background to judge by. `choice` is for
    maps that the fit made non-Gaussian.
    """
    if isinstance(place.masked.space, ColumnSpace):
        return Maps(place, {"effect": effects})
    z_maps, probabilities = np.empty((2, *scores.shape), dtype=np.float32)
    if choice:
        mixtures = fit_chosen_maps(scores, place.dof_per_voxel, choice)
    else:
        mixtures = [fit_mixture(row, place.dof_per_voxel) for row in scores]
    for index, (row, mixture) in enumerate(zip(scores, mixtures, strict=True)):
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
    choice = Choice(model.estimated_order_, sum(map(len, data)))
    return with_inference(everyone, model.sources_.T, np.transpose(average), choice)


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
    for position, (view, rows) in enumerate(zip(views, data, strict=True)):
        parts = (rows, model.sources_, model.sources_without(position, rows))
        fitted = _effects_and_scores(view.runs, *(kept_rows(view, part) for part in parts))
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
    regressors = tested = own = model.mixing_[position]
    if spec.is_temporal:
        # The view's own noise is in the sources, so it is tested against the others' alone.
        regressors, tested = model.sources_, model.sources_without(position, data)
        own = model.own_sources(position, data)
    first, choice = None, None if spec.is_temporal else Choice(model.estimated_order_, len(data))
    parts = (by_run(view, rows) for rows in (own, data, regressors, tested))
    for bold, courses, *fitted in zip(view.runs, *parts, strict=True):
        effects, scores = _effects_and_scores([bold], *fitted)
        maps = with_inference(replace(view, runs=[bold]), effects, scores, choice)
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
