"""A whole fit: read, normalise, iterate from each start, and keep the best."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from fusion_app.compute.arrays import Array, Mask
from fusion_app.compute.blocks import BlockRunner
from fusion_app.compute.disk import Shelf
from fusion_app.compute.resources import Resources
from fusion_app.models.linked_ica.blocks import (
    Slab,
    VoxelBlock,
    load_block,
    ordinary_scans,
    plan_slabs,
    survey_columns,
)
from fusion_app.models.linked_ica.design import Design, Patterns, make_design
from fusion_app.models.linked_ica.footprint import Footprint
from fusion_app.models.linked_ica.inputs import Modality
from fusion_app.models.linked_ica.iterate import FitState, step
from fusion_app.models.linked_ica.normalise import normalise, recentre
from fusion_app.models.linked_ica.principal import principal_space
from fusion_app.models.linked_ica.results import Solution, summarise
from fusion_app.models.linked_ica.spectrum import by_modality, energy
from fusion_app.models.linked_ica.start import starting_posterior
from fusion_app.models.linked_ica.sweep import Voxels
from fusion_app.stats.checks import InvalidDataError, InvalidOptionError
from fusion_app.stats.estimator import Progress

DEFAULT_CEILING = 100

Load: TypeAlias = Callable[[Slab], VoxelBlock]
Place: TypeAlias = Callable[[BlockRunner[Any], Sequence[Slab], Load], BlockRunner[VoxelBlock]]
"""Loads the slabs, and puts the blocks where they stay during the fit."""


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


def in_memory(
    runner: BlockRunner[Any], slabs: Sequence[Slab], load: Load
) -> BlockRunner[VoxelBlock]:
    return runner.over(slabs).derive(load)


def _on_disk(
    folder: Path | None, runner: BlockRunner[Any], slabs: Sequence[Slab], load: Load
) -> BlockRunner[VoxelBlock]:
    shelf = Shelf(folder)

    def shelved(slab: Slab) -> VoxelBlock:
        block = load(slab)
        block.shelve(shelf)
        return block

    return runner.over(slabs).derive(shelved)


def _choose_place(
    resources: Resources, modalities: Sequence[Modality], settings: Settings
) -> Place:
    sizes = Counter((modality.group, modality.n_columns) for modality in modalities)
    groups = [(size, columns) for (_, columns), size in sizes.items()]
    needs = footprint(settings, groups, np.array([modality.present for modality in modalities]))
    if resources.has_room_for(needs.blocks_mb + needs.working_mb(resources.n_threads)):
        return in_memory
    return partial(_on_disk, resources.work_dir)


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
    resources: Resources,
    runner: BlockRunner[Any],
    modalities: Sequence[Modality],
    dof: Array,
    settings: Settings,
    progress: Progress,
) -> Solution:
    n_subjects = len(modalities[0].rows) - min(modality.n_removed for modality in modalities)
    choose_ceiling(settings.n_components, n_subjects, sum(m.n_columns for m in modalities))
    progress("Normalising", 0, 1)
    place = _choose_place(resources, modalities, settings)
    voxels, design, constants = prepare(runner, modalities, dof, settings, place)
    ceiling = choose_ceiling(settings.n_components, n_subjects, int(design.n_voxels.sum()))
    space = principal_space(voxels.blocks, design, ceiling)
    progress("Normalising", 1, 1)
    groups = np.array([modality.group for modality in modalities])
    energies: list[float] = []
    for attempt, rng in enumerate(np.random.default_rng(settings.seed).spawn(settings.n_init)):
        stage = "Fitting" if settings.n_init == 1 else f"Start {attempt + 1} of {settings.n_init}"
        state = FitState.starting_at(
            starting_posterior(voxels, design, space, settings.n_gaussians, rng, attempt)
        )
        while state.n_iter < settings.max_iter and state.change >= settings.tol:
            step(voxels, design, state)
            progress(stage, state.n_iter, None)
        progress(stage, state.n_iter, state.n_iter)
        if not energies or state.free_energies[-1] > max(energies):
            best = summarise(voxels, design, state, groups, constants, ceiling)
        energies.append(state.free_energies[-1])
    return replace(best, start_free_energies=np.array(energies))
