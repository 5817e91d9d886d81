"""Cut the input into blocks of voxels, leaving out constant columns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from fusion_app.compute.arrays import Array, Mask
from fusion_app.compute.disk import Shelf, Shelvable, release
from fusion_app.compute.records import also_as_released
from fusion_app.models.linked_ica.design import Tie
from fusion_app.models.linked_ica.holes import unpack
from fusion_app.models.linked_ica.inputs import Modality

Members: TypeAlias = tuple[int, ...]
"""The modalities that a block holds."""

BLOCK_VALUES = 2**20
BLOCK_WIDTHS = (1024, 4096)


@dataclass(frozen=True)
class Slab:
    """Where to read a block: the same columns of one or more modalities."""

    members: Members
    modalities: tuple[Modality, ...]
    columns: Array

    @property
    def n_values(self) -> int:
        return len(self.members) * len(self.columns)

    @property
    def parts(self) -> tuple[Members | int, ...]:
        """Arguments are split by kind of block, or by modality."""
        return (self.members, *self.members)

    @property
    def can_travel(self) -> bool:
        return all(modality.can_travel for modality in self.modalities)


@also_as_released
@dataclass(kw_only=True)
class VoxelBlock(Shelvable):
    """Some voxels of modalities that share their maps, with all that a fit keeps about them.

    Attributes
    ----------
    members : tuple of int
    columns : (voxels,) array
    data : (members, subjects, voxels) float32 array
        (input − baseline) / scale. It is zero for a missing scan, and a first guess in a hole.
    baseline, scale : (members, terms, voxels), (members, voxels) arrays
    holes : array or None
        As `pack` gives them.
    labels : (components,) array
        The components that have a map here.
    maps, trial : (components, voxels) float32 arrays
        ⟨X⟩ before and after the latest sweep.
    reduced : (members, width, voxels) float32 array
        See `reduction`.
    """

    members: Members
    columns: Array
    data: Array
    baseline: Array
    scale: Array
    holes: Array | None
    labels: Array = field(default_factory=lambda: np.empty(0, dtype=int))
    maps: Array = field(default_factory=lambda: np.empty(0))
    trial: Array = field(default_factory=lambda: np.empty(0))
    reduced: Array = field(default_factory=lambda: np.empty(0))
    _shelf: Shelf | None = None
    _room: Array = field(default_factory=lambda: np.empty((2, 0, 0)))

    @property
    def mean(self) -> Array:
        return self.baseline[:, 0]

    @property
    def stacked(self) -> Array:
        """The data as a (members × subjects, voxels) view."""
        return self.data.reshape(-1, len(self.columns))

    def samples(
        self, shares: Array | None, is_reduced: bool = False
    ) -> Iterator[tuple[int, Array | slice, Array]]:
        """Each member, with the columns that make up its share and their values."""
        for t, data in zip(self.members, self.scans(is_reduced), strict=True):
            if shares is not None and shares[t] < 1:
                # Multiples of the golden ratio spread evenly, and follow no period of the grid.
                chosen = np.flatnonzero(self.columns * 0.6180339887498949 % 1 < shares[t])
                yield t, chosen, data.take(chosen, axis=1)
            else:
                yield t, slice(None), data

    def scans(self, is_reduced: bool) -> Array:
        return self.reduced if is_reduced else self.data

    def hold_reduced(self, values: Array) -> None:
        self.reduced = values if self._shelf is None else self._shelf.put(values)

    def each_hole(self) -> Iterator[tuple[int, Array, Mask]]:
        return unpack(self.holes, len(self.columns))

    def hold_maps(self, labels: Array, maps: Array, trial: Array) -> None:
        """Keep these maps, on the shelf if the block has one."""
        if self._shelf is not None and len(labels):
            if len(labels) > self._room.shape[1]:
                self._room = self._shelf.put(np.stack([maps, trial]))
            else:
                self._room[0, : len(labels)], self._room[1, : len(labels)] = maps, trial
            maps, trial = self._room[:, : len(labels)]
        self.labels, self.maps, self.trial = labels, maps, trial

    def shelve(self, shelf: Shelf, *, data_only: bool = False) -> None:
        self._shelf, self.data = None if data_only else shelf, shelf.put(self.data)

    def release(self) -> None:
        for array in (self.data, self._room, self.reduced):
            release(array)


def slab_width(n_rows: int) -> int:
    return int(np.clip(BLOCK_VALUES // n_rows, *BLOCK_WIDTHS))


def cut(modalities: Sequence[Modality], members: Members, columns: Array) -> Iterator[Slab]:
    """Slabs of near-equal width. Their bounds depend on the data's shape alone."""
    n_slabs = -(-len(columns) // slab_width(len(members) * len(modalities[0].rows)))
    width = -(-len(columns) // (64 * n_slabs)) * 64  # Whole vectors, for the compiled sweep.
    for start in range(0, len(columns), width):
        yield Slab(members, tuple(modalities[t] for t in members), columns[start : start + width])


def cut_each(modalities: Sequence[Modality]) -> Iterator[Slab]:
    for t, modality in enumerate(modalities):
        yield from cut(modalities, (t,), np.arange(modality.n_columns))


def plan_slabs(modalities: Sequence[Modality], varying: Sequence[Mask], maps: Tie) -> list[Slab]:
    """Slabs in which every column varies in every member, so that no kernel needs a mask."""
    slabs: list[Slab] = []
    for index in range(len(maps.sizes)):
        sharing = np.flatnonzero(maps.index == index)
        varies = np.array([varying[t] for t in sharing.tolist()])
        order = np.lexsort(varies)
        changes = np.flatnonzero(np.diff(varies[:, order], axis=1).any(axis=0)) + 1
        for columns in np.split(order, changes):
            if members := tuple(sharing[varies[:, columns[0]]].tolist()):
                slabs += cut(modalities, members, columns)
    # The largest go first, so that threads finish together.
    return sorted(slabs, key=lambda slab: -slab.n_values)
