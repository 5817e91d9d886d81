"""Before the iterations: the options, the ceiling, the memory needed, and the normalised blocks."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from fusion_app.compute.arrays import Array, Mask
from fusion_app.compute.blocks import BlockRunner
from fusion_app.models.linked_ica.baseline import Regressors
from fusion_app.models.linked_ica.blocks import plan_slabs
from fusion_app.models.linked_ica.crowds import count_matrices
from fusion_app.models.linked_ica.design import Design, make_design, scan_patterns
from fusion_app.models.linked_ica.footprint import Footprint
from fusion_app.models.linked_ica.inputs import MIN_SCANS, Modality
from fusion_app.models.linked_ica.loading import load_block, ordinary_scans, survey_columns
from fusion_app.models.linked_ica.normalise import normalise
from fusion_app.models.linked_ica.placing import Place, in_memory
from fusion_app.models.linked_ica.plans import Voxels
from fusion_app.models.linked_ica.slices import Slicer
from fusion_app.models.linked_ica.spectrum import by_modality, energy
from fusion_app.stats.checks import InvalidDataError, InvalidOptionError

DEFAULT_CEILING = 100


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
    n_consensus: int = 1
    is_rough: bool = False
    """Whether a reduced fit may end after a single sweep over the whole data."""


class Options(Protocol):
    """What `Settings` and an estimator both have."""

    @property
    def n_components(self) -> int | None: ...
    @property
    def structure(self) -> str: ...
    @property
    def noise(self) -> str: ...
    @property
    def n_init(self) -> int: ...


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


def ceiling_after(ceiling: int, n_found: int) -> int:
    """For a fit to fewer of the same people, which would only eliminate the rest again."""
    return min(ceiling, 2 * n_found + 5)


def ceiling_for(
    settings: Settings, modalities: Sequence[Modality], regressors: Regressors, n_columns: int
) -> int:
    present = np.array([modality.present for modality in modalities])
    n_removed = regressors.ranks(present) - 1 + [modality.n_removed for modality in modalities]
    for modality, count in zip(modalities, n_removed, strict=True):
        if modality.present.sum() - count < MIN_SCANS:
            raise InvalidDataError(
                f"{modality.name} has {modality.present.sum()} scans, too few to lose {count} "
                "dimensions. Remove fewer confounds."
            )
    return choose_ceiling(settings.n_components, int(present.shape[1] - n_removed.min()), n_columns)


def footprint(
    settings: Options, groups: Sequence[tuple[int, int]], present: Mask, n_terms: int = 1
) -> Footprint:
    """For groups of (modalities, columns), and who has which scans."""
    n_subjects, n_values = present.shape[1], sum(size * columns for size, columns in groups)
    if settings.structure not in ("tensor", "auto"):
        groups = [(1, columns) for size, columns in groups for _ in range(size)]
    n_components = min(settings.n_components or DEFAULT_CEILING, n_subjects, n_values)
    sizes = [len(rows) for rows in scan_patterns(present)]
    n_matrices = count_matrices(sizes, len(present)) if settings.noise == "subject" else len(sizes)
    counts = (n_components, n_matrices, settings.n_init, n_terms)
    return Footprint(n_subjects, groups, *counts, adaptive=settings.structure == "auto")


def footprint_of(
    modalities: Sequence[Modality], regressors: Regressors, settings: Settings
) -> Footprint:
    sizes = Counter((modality.group, modality.n_columns) for modality in modalities)
    groups = [(size, columns) for (_, columns), size in sizes.items()]
    return footprint(
        settings,
        groups,
        np.array([modality.present for modality in modalities]),
        regressors.n_terms,
    )


def prepare(
    runner: BlockRunner[None],
    modalities: Sequence[Modality],
    dof: Array,
    settings: Settings,
    place: Place = in_memory,
    regressors: Regressors | None = None,
) -> tuple[Voxels, Design, list[Array]]:
    """The normalised blocks, the design, and the values that constant columns hold."""
    regressors = regressors or Regressors.none(len(modalities[0].rows))
    ordinary = np.array(runner.over(modalities).map(ordinary_scans, regressors.columns))
    constants, varying, n_holes = survey_columns(runner, modalities, ordinary, regressors.columns)
    n_voxels = np.array([varies.sum() for varies in varying])
    design = make_design(
        modalities,
        dof,
        n_voxels,
        settings.structure,
        settings.noise,
        settings.repeated_groups,
        n_holes,
        regressors,
    )
    design = replace(design, slicer=Slicer(runner))
    slabs = plan_slabs(modalities, varying, design.maps)
    blocks = place(
        runner, slabs, partial(load_block, ordinary=ordinary, regressors=regressors.columns)
    )
    with blocks.preparing():
        normalise(blocks, design, ordinary)
        energies = np.array(by_modality(blocks.sum(energy)))
    kinds = sorted({slab.members for slab in slabs})
    return Voxels(blocks, kinds, energies), design, constants
