"""Which maps some modalities hold. A component has one for each set that shares a map."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import accumulate, pairwise

import numpy as np

from fusion_app.compute.arrays import Array, Mask


@dataclass(frozen=True)
class Slots:
    """Maps in the order of their components.

    Attributes
    ----------
    components, owners : (maps,) arrays
        Each map's component, and its set of mixtures.
    users : (modalities, maps) bool array
    places, has_map : (modalities, components) arrays
        Which map each modality uses for each component, and 1, or else 0 if it has none.
    """

    components: Array
    owners: Array
    users: Mask
    places: Array
    has_map: Array

    @classmethod
    def of(cls, owners: Array, active: Mask) -> "Slots":
        """From the (modalities, components) owners of the weights, and which are left."""
        return _slots(owners.astype(int, copy=False).tobytes(), active.tobytes(), owners.shape)

    def labels(self, of_components: Array, n_modalities: int) -> Array:
        """Ascending numbers that identify the maps through eliminations."""
        return np.asarray(of_components[self.components] * n_modalities + self.owners)

    def spread(self, values: Array) -> Array:
        """(modalities, maps) from (modalities, components), with zero for the others' maps."""
        return np.asarray(values.take(self.components, 1) * self.users)

    def used_by(self, modality: int) -> Array | slice:
        own = self.users[modality]
        return slice(len(own)) if self.are_common else np.flatnonzero(own)

    @cached_property
    def are_common(self) -> bool:
        """Whether every modality uses every map."""
        return bool(self.users.all())


@lru_cache(256)
def _slots(owner_bytes: bytes, active_bytes: bytes, shape: tuple[int, int]) -> Slots:
    """Kept, since most iterations eliminate nothing."""
    owners = np.frombuffer(owner_bytes, int).reshape(shape)
    active = np.frombuffer(active_bytes, bool).reshape(shape)
    is_used = np.zeros((shape[1], owners.max(initial=0) + 1), dtype=bool)
    is_used[np.nonzero(active)[1], owners[active]] = True
    components, sets = np.nonzero(is_used)
    rows, maps = np.nonzero(users := owners[:, components] == sets)
    places, has_map = np.zeros(shape, dtype=int), np.zeros(shape)
    places[rows, components[maps]], has_map[rows, components[maps]] = maps, 1
    return Slots(components, sets, users, places, has_map)


@dataclass(frozen=True)
class Layout:
    """The maps of several kinds of block end to end, since small arrays cost more than their size.

    Attributes
    ----------
    slots, sizes, runs : sequences
        For each kind: its maps, their number, and where they lie.
    parts : two (maps,) arrays
        The owners and the components.
    """

    slots: Sequence[Slots]
    sizes: Sequence[int]
    runs: Sequence[slice]
    parts: tuple[Array, Array]

    @classmethod
    def of(cls, slots: Sequence[Slots]) -> "Layout":
        sizes = [len(own.components) for own in slots]
        runs = [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
        owners = np.concatenate([own.owners for own in slots])
        return cls(slots, sizes, runs, (owners, np.concatenate([own.components for own in slots])))

    def pooled(self, values: Array, kinds: Sequence[list[int]]) -> Array:
        """For each map, the sum of (modalities, components) values over those that use it."""
        pairs = zip(self.slots, kinds, strict=True)
        return np.concatenate([own.spread(values[rows]).sum(axis=0) for own, rows in pairs])

    def by_part(self, values: Array, shape: tuple[int, ...]) -> Array:
        """Sum (maps, k) values into (mixture sets, components, k)."""
        first = (self.parts[0] * shape[1] + self.parts[1]) * shape[2]
        places = first[:, None] + np.arange(shape[2])
        sums = np.bincount(places.ravel(), values.ravel(), shape[0] * shape[1] * shape[2])
        return sums.reshape(shape).astype(np.float64, copy=False)


def pool_by_owner(values: Array, owners: Array, n_sets: int) -> Array:
    """Sum (rows, components) values over the rows that share each component's mixtures."""
    size = owners.shape[1]
    places = owners * size + np.arange(size)
    return np.bincount(places.ravel(), values.ravel(), n_sets * size).reshape(n_sets, size)
