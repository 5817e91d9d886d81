"""The runs as the model sees them, read a block of voxels at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.compute.threads import blas_for_gram
from fusion_app.models.group_ica.products import (
    STRETCH,
    add_scores,
    centred_block,
    cross_product,
    readable,
)
from fusion_app.stats.components import remove_span
from fusion_app.stats.run_noise import RunNoise
from fusion_app.stats.time_axis import TimeAxis, complement

# A block of one run stays in the processor's cache while it is converted and multiplied.
BLOCK_VOXELS = 256
WIDE_BLOCK_VOXELS = 1024


def voxel_blocks(n_voxels: int, size: int = BLOCK_VOXELS) -> Iterator[slice]:
    return (slice(start, start + size) for start in range(0, n_voxels, size))


@dataclass(frozen=True)
class WhitenedRuns:
    """Runs whose noise is white in time and equal over voxels, without a copy of them.

    Whitened run i is the weighted raw run, less its mean over voxels, filtered in time, with
    its lost directions projected out.

    Attributes
    ----------
    raw : list of (time, voxels) arrays
    weights : (voxels,) array
        Zero for a voxel that is left out. Maps hold only the others.
    removed : list of (time, k) arrays
        For each raw run, the orthonormal directions of its grid that cannot be used.
    autocorrelation : float
        The noise's correlation between neighbouring volumes, on average over the runs.
    fitted : list of RunNoise
        What `of` was given. Without it, the noise is AR(1) and no volume is censored.
        A whitened run has a row for each place of its grid, the censored ones included.
    """

    raw: Sequence[Array]
    weights: Array
    removed: Sequence[Array]
    autocorrelation: float = 0.0
    fitted: Sequence[RunNoise] = ()

    @classmethod
    def of(cls, raw: Sequence[Array], weights: Array, noises: Sequence[RunNoise]) -> Self:
        removed = [noise.axis.unseen(noise.lost) for noise in noises]
        autocorrelation = float(np.mean([noise.autocorrelation for noise in noises]))
        return cls(raw, weights, removed, autocorrelation, noises)

    @cached_property
    def noises(self) -> Sequence[RunNoise]:
        colour = np.array([self.autocorrelation])
        return self.fitted or [
            RunNoise(TimeAxis.of(len(basis)), complement(basis), colour) for basis in self.removed
        ]

    @cached_property
    def n_voxels(self) -> int:
        return int(np.count_nonzero(self.weights))

    @cached_property
    def ranks(self) -> Array:
        return np.array([noise.rank for noise in self.noises])

    @cached_property
    def unseen(self) -> list[Array]:
        """For each whitened run, the orthonormal directions in which it holds nothing."""
        pairs = zip(self._filters, self.removed, strict=True)
        return [np.linalg.qr(whiten @ basis)[0] for whiten, basis in pairs]

    @cached_property
    def _filters(self) -> list[Array]:
        made: dict[tuple[int, int, int], Array] = {}
        keys = [(n.axis.length, id(n.reflections), id(n.spectrum)) for n in self.noises]
        # `grid_filter` is for noise of unit variance. The plain AR(1) filter is x[t] − a·x[t−1].
        gain = 1.0 if self.fitted else np.sqrt(1 - self.autocorrelation**2)
        for key, noise in zip(keys, self.noises, strict=True):
            if key not in made:  # Runs of one colour share their matrix.
                made[key] = gain * noise.grid_filter()
        return [made[key] for key in keys]

    def whiten(self, index: int, courses: Array) -> Array:
        """Take (rows, k) courses of a raw run to the whitened run."""
        on_grid = self.noises[index].axis.spread(courses - courses.mean(axis=0))
        return remove_span(self.unseen[index], self._filters[index] @ on_grid)

    def unwhiten(self, index: int, courses: Array) -> Array:
        """The inverse of `whiten` on what the raw run can hold, with zeros at its gaps."""
        return remove_span(self.removed[index], np.linalg.solve(self._filters[index], courses))

    def whiten_gram(self, index: int, gram: Array) -> Array:
        return self.whiten(index, self.whiten(index, gram).T)

    def _readers(self, index: int, directions: Array) -> Array:
        """(k, time) rows that give, from a raw run, its whitened scores on `directions`."""
        rows = remove_span(self.unseen[index], directions).T @ self._filters[index]
        rows = rows[:, self.noises[index].axis.ticks]
        return np.ascontiguousarray(rows - rows.mean(axis=1, keepdims=True))

    def project(self, directions: Sequence[Array]) -> Array:
        """Σ Yᵢᵀ Dᵢ, (used voxels, k), for (time, k) directions Dᵢ in each whitened run Yᵢ."""
        scores = self.project_with_mean(directions)
        return np.asarray(scores - scores.mean(axis=0))

    def project_with_mean(self, directions: Sequence[Array]) -> Array:
        """The same, of runs that keep their mean over voxels."""
        scores = np.zeros((directions[0].shape[1], len(self.weights)))
        for index, (run, of_run) in enumerate(zip(self.raw, directions, strict=True)):
            add_scores(readable(run), self._readers(index, of_run), scores)
        return np.ascontiguousarray((scores * self.weights).T[self.weights > 0])

    def cross_products(self, maps: Array) -> list[Array]:
        """Yᵢ S, (time, k), of each whitened run with (used voxels, k) maps S."""
        return self.cross_products_with_mean(maps - maps.mean(axis=0))

    def cross_products_with_mean(self, maps: Array) -> list[Array]:
        """The same, of runs that keep their mean over voxels."""
        weighted = np.zeros((maps.shape[1], len(self.weights)))
        weighted[:, self.weights > 0] = maps.T
        weighted *= self.weights
        products = (cross_product(readable(run), weighted) for run in self.raw)
        return [self.whiten(index, product) for index, product in enumerate(products)]

    def joint_gram(self, directions: Sequence[Array]) -> Array:
        """The Gram matrix, over voxels, of all the runs' scores on their own directions."""
        readers = [self._readers(index, of_run) for index, of_run in enumerate(directions)]
        lengths = [len(rows) for rows in readers]
        size = sum(lengths)
        gram, total = np.zeros((size, size)), np.zeros(size)
        with blas_for_gram(size):
            for voxels in voxel_blocks(len(self.weights), STRETCH):
                scores = np.zeros((size, len(self.weights[voxels])))
                parts = split_runs(scores, lengths)
                for run, own, part in zip(self.raw, readers, parts, strict=True):
                    add_scores(readable(run[:, voxels]), own, part)
                scores *= self.weights[voxels]
                gram += scores @ scores.T
                total += scores.sum(axis=1)
        return np.asarray(gram - np.outer(total, total) / self.n_voxels)


def temporal_gram(run: Array, weights: Array) -> Array:
    """The (time, time) Gram matrix of a weighted run, demeaned over time and over voxels."""
    gram, total = np.zeros((len(run), len(run))), np.zeros(len(run))
    run = readable(run)
    with blas_for_gram(len(run)):
        for voxels in voxel_blocks(len(weights), WIDE_BLOCK_VOXELS):
            block = centred_block(run, voxels.start, weights[voxels], total)
            gram += block @ block.T
    return np.asarray(gram - np.outer(total, total) / np.count_nonzero(weights))


def split_runs(stacked: Array, lengths: Sequence[int]) -> list[Array]:
    return np.split(stacked, np.cumsum(lengths)[:-1])
