"""What a fit's starts and members share: the covariances, the principal space and its reduction."""

from collections.abc import Callable
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.models.linked_ica.consensus import Member
from fusion_app.models.linked_ica.design import Design
from fusion_app.models.linked_ica.plans import Voxels
from fusion_app.models.linked_ica.preparing import ceiling_after
from fusion_app.models.linked_ica.principal import PrincipalSpace, space_from
from fusion_app.models.linked_ica.reduction import reduced, reduced_width, spanning, width_for
from fusion_app.models.linked_ica.spectrum import Covariances


class Task(NamedTuple):
    """What the starts of one member share.

    Attributes
    ----------
    space, n_started, voxels : callables
        They compute on first use. A start takes `n_started` of the space's vectors, and the voxels
        may be reduced.
    first : Member or None
        The ensemble's first, for those after it.
    is_final : bool
        Whether results are taken from it, so that it must end on the whole data.
    """

    design: Design
    space: Callable[[], PrincipalSpace]
    n_started: Callable[[], int]
    voxels: Callable[[], Voxels]
    tol: float
    first: Member | None = None
    is_final: bool = False


class SharedWork:
    """Each part is made on first use, so a resumed fit repeats only what it still needs."""

    def __init__(self, voxels: Voxels, design: Design, ceiling: int) -> None:
        self._voxels, self._design, self._ceiling = voxels, design, ceiling
        self.width = reduced_width(design.n_subjects, float(design.n_voxels.mean()), ceiling)
        self._reduction: tuple[Array, Voxels] | None = None

    @cached_property
    def covariances(self) -> Covariances:
        return Covariances(self._voxels.blocks, self._design)

    def _space(self, design: Design, ceiling: int, width: int = 0) -> PrincipalSpace:
        most = design.present.any(axis=0).sum() - design.n_lost.min() - 1
        count = min(ceiling, int(most))
        return space_from(self.covariances, design, count, width)

    @cached_property
    def _whole_space(self) -> PrincipalSpace:
        return self._space(self._design, self._ceiling, self.width)

    def _reduced(self, first: Member | None, count: int) -> Voxels:
        """The first member may have found a course outside the principal space."""
        courses = first.courses if first else self._design.guides.courses
        vectors = spanning(self._whole_space.vectors[:, : width_for(count)], courses)
        if self._reduction is None or not np.array_equal(self._reduction[0], vectors):
            readers = self._whole_space.readers(vectors.T)
            voxels = reduced(self._voxels, self.covariances, self._design, readers)
            self._reduction = vectors, voxels
        return self._reduction[1]

    def task(self, design: Design, tol: float, first: Member | None = None) -> Task:
        ceiling = ceiling_after(self._ceiling, first.courses.shape[1]) if first else self._ceiling

        def space() -> PrincipalSpace:
            if self.width or first is None:
                return self._whole_space.leading(ceiling)
            return self._space(design, ceiling)

        def n_started() -> int:
            """Among so many people, a start far down in the noise would only be eliminated."""
            if not self.width or first:
                return ceiling
            return ceiling_after(ceiling, self._whole_space.n_signal + len(design.guides))

        def voxels() -> Voxels:
            return self._reduced(first, n_started()) if self.width else self._voxels

        return Task(design, cache(space), n_started, cache(voxels), tol, first)
