"""A whole fit: read, normalise, iterate from each start, and keep the best."""

import logging
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from fusion_app.compute.arrays import Array, Mask
from fusion_app.compute.blocks import BlockRunner
from fusion_app.compute.cluster import WorkerLostError
from fusion_app.compute.resources import ClusterError
from fusion_app.models.linked_ica.blocks import (
    load_block,
    ordinary_scans,
    plan_slabs,
    survey_columns,
)
from fusion_app.models.linked_ica.checkpoints import Checkpoints, fit_key
from fusion_app.models.linked_ica.design import Design, Patterns, make_design
from fusion_app.models.linked_ica.footprint import Footprint
from fusion_app.models.linked_ica.inputs import Modality
from fusion_app.models.linked_ica.iterate import FitState, step
from fusion_app.models.linked_ica.normalise import normalise, recentre
from fusion_app.models.linked_ica.placing import Machinery, Place, in_memory
from fusion_app.models.linked_ica.principal import principal_space
from fusion_app.models.linked_ica.results import Solution, summarise
from fusion_app.models.linked_ica.spectrum import by_modality, energy
from fusion_app.models.linked_ica.start import starting_posterior
from fusion_app.models.linked_ica.sweep import Voxels
from fusion_app.stats.checks import InvalidDataError, InvalidOptionError
from fusion_app.stats.progress import Progress

DEFAULT_CEILING = 100
MAX_LOSSES = 5
"""Of workers, with no checkpoint between them."""

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Settings:
    """The estimator's options, checked."""

    n_components: int | None
    structure: str
    max_iter: int
    tol: float
    n_init: int
    noise: str
    n_gaussians: int
    repeated_groups: Collection[int]
    seed: int | None


def choose_ceiling(asked: int | None, n_subjects: int, n_columns: int) -> int:
    """The number of components to start with; it must leave a residual to measure the noise."""
    most = min(n_subjects - 2, n_columns - 1)
    if most < 1:
        raise InvalidDataError("The data have only one column that varies. Give at least two.")
    if asked is not None and asked > most:
        cause = (
            f"{n_subjects} participants (less any removed confounds)"
            if most == n_subjects - 2
            else f"{n_columns} columns"
        )
        raise InvalidOptionError(
            f"n_components is {asked}, but {cause} allow at most {most}. Use {most} or fewer."
        )
    return min(most, DEFAULT_CEILING) if asked is None else asked


def footprint(settings: Any, groups: Sequence[tuple[int, int]], present: Mask) -> Footprint:
    """For `Settings` or an estimator, groups of (modalities, columns), and who has which scans."""
    n_subjects, n_values = present.shape[1], sum(size * columns for size, columns in groups)
    if settings.structure != "tensor":
        groups = [(1, columns) for size, columns in groups for _ in range(size)]
    n_components = min(settings.n_components or DEFAULT_CEILING, n_subjects, n_values)
    patterns = Patterns.of(present, subject_noise=settings.noise == "subject")
    return Footprint(n_subjects, groups, n_components, len(patterns.sizes), settings.n_init)


def _footprint_of(modalities: Sequence[Modality], settings: Settings) -> Footprint:
    sizes = Counter((modality.group, modality.n_columns) for modality in modalities)
    groups = [(size, columns) for (_, columns), size in sizes.items()]
    return footprint(settings, groups, np.array([modality.present for modality in modalities]))


def prepare(
    runner: BlockRunner[Any],
    modalities: Sequence[Modality],
    dof: Array,
    settings: Settings,
    place: Place = in_memory,
) -> tuple[Voxels, Design, list[Array]]:
    """The normalised blocks, the design, and the values that constant columns hold."""
    ordinary = np.array(runner.over(modalities).map(ordinary_scans))
    constants, varying = survey_columns(runner, modalities, ordinary)
    n_voxels = np.array([varies.sum() for varies in varying])
    design = make_design(
        modalities, dof, n_voxels, settings.structure, settings.noise, settings.repeated_groups
    )
    slabs = plan_slabs(modalities, varying, design.maps)
    blocks = place(runner, slabs, partial(load_block, ordinary=ordinary))
    normalise(blocks, design, ordinary)
    if not design.subject_noise and not np.array_equal(ordinary, design.present):
        blocks.map(recentre, design.present)
    kinds = sorted({slab.members for slab in slabs})
    return Voxels(blocks, kinds, np.array(by_modality(blocks.sum(energy)))), design, constants


def fit_model(
    machinery: Machinery,
    modalities: Sequence[Modality],
    dof: Array,
    settings: Settings,
    progress: Progress,
) -> Solution:
    """Go on from any checkpoint of the same fit, and again whenever a worker is lost."""
    _ceiling(modalities, settings, sum(modality.n_columns for modality in modalities))
    key = partial(fit_key, machinery.runner, modalities, dof.tolist(), settings)
    checkpoints = Checkpoints(machinery.resources.checkpoint_dir, key)
    losses: list[int] = []
    while True:
        try:
            return _fit_starts(machinery, modalities, dof, settings, checkpoints, progress)
        except WorkerLostError as error:
            losses.append(checkpoints.n_saved)
            if losses.count(checkpoints.n_saved) > MAX_LOSSES:
                raise ClusterError(f"workers keep dying. Last, {error}") from error
            logger.warning(f"The blocks are spread again, since {error}")


def _ceiling(modalities: Sequence[Modality], settings: Settings, n_columns: int) -> int:
    n_subjects = len(modalities[0].rows) - min(modality.n_removed for modality in modalities)
    return choose_ceiling(settings.n_components, n_subjects, n_columns)


def _fit_starts(
    machinery: Machinery,
    modalities: Sequence[Modality],
    dof: Array,
    settings: Settings,
    checkpoints: Checkpoints,
    progress: Progress,
) -> Solution:
    best = checkpoints.best()
    energies = [] if best is None else best.start_free_energies.tolist()
    if best is not None and len(energies) == settings.n_init:
        logger.info("Resuming from a checkpoint: this fit had finished.")
        return best
    if energies:
        logger.info(f"Resuming from a checkpoint, after start {len(energies)}.")
    progress("Normalising", 0, 1)
    place = machinery.place_for(_footprint_of(modalities, settings))
    voxels, design, constants = prepare(machinery.runner, modalities, dof, settings, place)
    ceiling = _ceiling(modalities, settings, int(design.n_voxels.sum()))
    space = cache(partial(principal_space, voxels.blocks, design, ceiling))
    groups = np.array([modality.group for modality in modalities])
    generators = np.random.default_rng(settings.seed).spawn(settings.n_init)
    for attempt in range(len(energies), settings.n_init):
        if state := checkpoints.resume(attempt, voxels.blocks):
            logger.info(f"Resuming from a checkpoint, at iteration {state.n_iter}.")
        else:
            options = (settings.n_gaussians, generators[attempt], attempt)
            state = FitState.starting_at(starting_posterior(voxels, design, space(), *options))
        if attempt == 0:
            progress("Normalising", 1, 1)
        stage = "Fitting" if settings.n_init == 1 else f"Start {attempt + 1} of {settings.n_init}"
        while state.n_iter < settings.max_iter and state.change >= settings.tol:
            step(voxels, design, state)
            checkpoints.after_iteration(attempt, state, voxels.blocks)
            progress(stage, state.n_iter, None)
        progress(stage, state.n_iter, state.n_iter)
        if best is None or state.free_energies[-1] > max(energies):
            best = summarise(voxels, design, state, groups, constants, ceiling)
        energies.append(state.free_energies[-1])
        checkpoints.after_start(best := replace(best, start_free_energies=np.array(energies)))
    assert best is not None
    return best
