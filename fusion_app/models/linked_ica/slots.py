"""Which maps some modalities hold. A component has one for each set that shares a map."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from fusion_app.compute.arrays import Array, Mask
from fusion_app.models.linked_ica.design import Design


@dataclass(frozen=True)
class Slots:
    """Maps in the order of their components.

    Attributes
    ----------
    components, owners : (maps,) arrays
        Each map's component, and its set of mixtures.
    users : (modalities, maps) bool array
    """

    components: Array
    owners: Array
    users: Mask

    @classmethod
    def of(cls, owners: Array, active: Mask) -> "Slots":
        """From the (modalities, components) owners of the weights, and which are left."""
        return _slots(owners.astype(int, copy=False).tobytes(), active.tobytes(), owners.shape)

    def labels(self, of_components: Array, design: Design) -> Array:
        """Ascending numbers that identify the maps through eliminations."""
        own = of_components[self.components]
        return np.asarray(own * len(design.present) + self.owners if design.adaptive else own)

    def spread(self, values: Array) -> Array:
        """(modalities, maps) from (modalities, components), with zero for the others' maps."""
        return np.asarray(values.take(self.components, 1) * self.users)

    def used_by(self, modality: int) -> Array | slice:
        own = self.users[modality]
        return slice(len(own)) if own.all() else np.flatnonzero(own)


@lru_cache(256)
def _slots(owner_bytes: bytes, active_bytes: bytes, shape: tuple[int, int]) -> Slots:
    """Kept, since most iterations eliminate nothing."""
    owners = np.frombuffer(owner_bytes, int).reshape(shape)
    active = np.frombuffer(active_bytes, bool).reshape(shape)
    is_used = np.zeros((shape[1], owners.max(initial=0) + 1), dtype=bool)
    is_used[np.nonzero(active)[1], owners[active]] = True
    components, sets = np.divmod(np.flatnonzero(is_used), is_used.shape[1])
    return Slots(components, sets, owners.take(components, 1) == sets)


def pool_by_owner(values: Array, owners: Array, n_sets: int) -> Array:
    """Sum (rows, components) values over the rows that share each component's mixtures."""
    size = owners.shape[1]
    places = owners * size + np.arange(size)
    return np.bincount(places.ravel(), values.ravel(), n_sets * size).reshape(n_sets, size)
