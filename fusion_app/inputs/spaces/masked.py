"""The part of a space that is analysed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fusion_app.compute.arrays import Array, Mask
from fusion_app.compute.disk import bands, fetched
from fusion_app.inputs.spaces.base import Hemisphere, Space
from fusion_app.inputs.spaces.surface import CiftiSpace
from fusion_app.inputs.spaces.volume import VolumeSpace
from fusion_app.stats import smoothness
from fusion_app.stats.residuals import ScanNoise, as_given

MIN_NEIGHBOUR_PAIRS = 20


class Mesh(NamedTuple):
    coordinates: Array
    faces: Array


class Surface(NamedTuple):
    """A hemisphere of a space, with the mesh that it lies on."""

    hemisphere: Hemisphere
    mesh: Mesh


class DegreesOfFreedom(NamedTuple):
    per_voxel: float
    method: str


@dataclass(frozen=True, eq=False)
class MaskedSpace:
    """A space, the (size,) mask of the places analysed, and any meshes at hand."""

    space: Space
    mask: Mask
    surfaces: Sequence[Surface] = ()

    @property
    def size(self) -> int:
        return int(np.count_nonzero(self.mask))

    def unmask(self, rows: Array, outside: float = 0.0) -> Array:
        """Rows over the mask, spread over the whole space as float32."""
        whole = np.full((*rows.shape[:-1], self.space.size), outside, dtype=np.float32)
        whole[..., self.mask] = rows
        return whole

    def estimate_dof(
        self, data: Array, noise: ScanNoise | None = None, n_threads: int = 1
    ) -> DegreesOfFreedom:
        """The degrees of freedom for each voxel of (rows, size) data, and how they were found.

        Without `noise`, the data are taken to be all noise.
        """
        noise = noise or as_given(data)
        column = np.where(self.mask, np.cumsum(self.mask) - 1, -1)
        grid, n_voxels = self._voxel_neighbours(column)
        edges, n_vertices = self._edges(column)
        n_pairs = len(edges) + sum(map(len, grid))
        if n_pairs < MIN_NEIGHBOUR_PAIRS or 2 * (n_voxels + n_vertices) < self.size:
            per_column = smoothness.dof_from_spectrum(data, noise, n_threads)
            return DegreesOfFreedom(per_column, "eigenspectrum")
        total = n_voxels * smoothness.dof_from_neighbours(data, grid, noise) if n_voxels else 0.0
        total += n_vertices * smoothness.dof_on_mesh(data, edges, noise) if n_vertices else 0.0
        method = f"neighbouring {self.space.element[1] if n_voxels else 'vertices'}"
        return DegreesOfFreedom(total / (n_voxels + n_vertices), method)

    def neighbours(self) -> tuple[Array, Array]:
        """The (pairs, 2) places of the mask that touch: as voxels, and on the meshes."""
        column = np.where(self.mask, np.cumsum(self.mask) - 1, -1)
        edges = self._edges(column)[0]
        return np.concatenate([edges[:0], *self._voxel_neighbours(column)[0]]), edges

    def _voxel_neighbours(self, column: Array) -> tuple[list[Array], int]:
        if isinstance(self.space, VolumeSpace):
            return smoothness.grid_neighbours(self.mask.reshape(self.space.shape)), self.size
        if not isinstance(self.space, CiftiSpace) or not (voxels := self.space.voxels(self.mask)):
            return [], 0
        grid, columns = voxels
        inside = column[columns[columns >= 0]]
        pairs = smoothness.grid_neighbours((columns >= 0).reshape(grid.shape))
        return [inside[along_axis] for along_axis in pairs], len(inside)

    def _edges(self, column: Array) -> tuple[Array, int]:
        edges, n_vertices = [np.empty((0, 2), dtype=int)], 0
        for hemisphere, mesh in self.surfaces:
            column_of_vertex = np.full(hemisphere.n_vertices, -1)
            column_of_vertex[hemisphere.vertices] = column[hemisphere.columns]
            ends = column_of_vertex[mesh.faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)]
            edges.append(ends[(ends >= 0).all(axis=1)])
            n_vertices += int((column_of_vertex >= 0).sum())
        return np.concatenate(edges), n_vertices


@dataclass(frozen=True, eq=False)
class Unmasked:
    """`masked.unmask(rows, outside)`, made a part at a time. The rows may be on a shelf."""

    masked: MaskedSpace
    rows: Array
    outside: float

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[Array]:
        return (self.masked.unmask(fetched(row), self.outside) for row in self.rows)

    @cached_property
    def _columns(self) -> Array:
        return np.cumsum(self.masked.mask) - 1

    def __getitem__(self, key: tuple[slice, Array | slice]) -> Array:
        rows, inside = self.rows[key[0]], self.masked.mask[key[1]]
        columns = self._columns[key[1]][inside]
        part = np.full((len(rows), len(inside)), self.outside, np.float32)
        for band in bands(rows):
            part[band, inside] = rows[band, columns]
        return part
