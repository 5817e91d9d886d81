"""Leading eigenvectors of the participants' covariance, without forming it for large cohorts."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fusion_app.compute.arrays import Array, Mask
from fusion_app.compute.blocks import BlockRunner, ByPart, Sums
from fusion_app.compute.unlocked import leading_eigenpairs, orthonormalised
from fusion_app.models.linked_ica.blocks import VoxelBlock
from fusion_app.models.linked_ica.design import Design
from fusion_app.models.linked_ica.slices import ONE_THREAD, Slicer

MAX_EXACT_SUBJECTS = 2500
"""Up to here, forming the covariance costs less than the passes of the iteration."""
SMALL_COHORT, MAX_EXACT_VALUES = 1000, 10**7
"""Above that many people, all the covariances together may hold only so many values."""
OVERSAMPLING, GRAM_BAND, SINGLE_FROM = 20, 256, 200
NARROW_SAMPLE = 8
"""Columns for a participant. So few are gathered, since a block's products would outweigh them."""
POWER_ITERATIONS, KRYLOV_STEPS = 6, 10
MAX_SIGNAL_RANK = 80
EDGE_MARGIN = 1.05


class Spectrum(NamedTuple):
    """Descending eigenvalues, and their eigenvectors as columns."""

    values: Array
    vectors: Array

    def leading(self, count: int) -> "Spectrum":
        return Spectrum(self.values[:count], self.vectors[:, :count])


def eigen(matrix: Array, count: int | None = None) -> Spectrum:
    """With a `count`, at least so many leading pairs."""
    if count is None or len(matrix) < 4 * count:
        values, vectors = np.linalg.eigh(matrix)
    else:
        values, vectors = leading_eigenpairs(matrix, count)
    return Spectrum(np.maximum(values[::-1], 0), vectors[:, ::-1])


def is_exact(n_subjects: int, n_modalities: int) -> bool:
    """Whether each modality's covariance is formed."""
    is_small = n_subjects <= SMALL_COHORT or n_modalities * n_subjects**2 <= MAX_EXACT_VALUES
    return n_subjects <= MAX_EXACT_SUBJECTS and is_small


def principal_scores(kernel: Array, regressors: Array, training: Mask) -> Array:
    """Everyone's scores on all the axes of the training scans, less what the regressors explain.

    `kernel` holds the (subjects, training) products of the scans.
    """
    solve = np.linalg.pinv(regressors[training], 1e-9)
    kernel = kernel - (kernel @ solve.T) @ regressors[training].T
    kernel -= regressors @ (solve @ kernel[training])
    values, vectors = eigen(kernel[training])
    kept = values > 1e-6 * values[0]
    return np.asarray(kernel @ (vectors[:, kept] / np.sqrt(values[kept])))


def _sampled(block: VoxelBlock, shares: Array) -> dict[int, Array]:
    return {t: data for t, _, data in block.samples(shares)}


def _gram(block: VoxelBlock, shares: Array) -> Sums[int]:
    """The lower triangle alone, in bands of rows, to halve what is added up and sent."""
    sums = {}
    for t, _, data in block.samples(shares):
        pairs = [(rows, own) for rows in _bands(len(data)) for own in (slice(rows.start), rows)]
        sums[t] = [np.array(data.shape[1]), *(data[rows] @ data[own].T for rows, own in pairs)]
    return sums


def _bands(n_rows: int) -> list[slice]:
    size = n_rows if n_rows <= SMALL_COHORT else GRAM_BAND
    return [slice(start, min(start + size, n_rows)) for start in range(0, n_rows, size)]


def _symmetric(n_columns: Array, *parts: Array) -> Array:
    """From each band's part before the diagonal, and its part on it."""
    matrix = np.empty((sum(map(len, parts[::2])),) * 2)
    for rows, before, on in zip(_bands(len(matrix)), parts[::2], parts[1::2], strict=True):
        matrix[rows, : rows.start], matrix[: rows.start, rows] = before, before.T
        matrix[rows, rows] = on
    matrix /= n_columns
    return matrix


def energy(block: VoxelBlock, shares: Array | None = None) -> Sums[int]:
    """Each scan's sum of squares, and the number of columns."""
    return {t: [np.vecdot(data, data), data.shape[1]] for t, _, data in block.samples(shares)}


def _times(block: VoxelBlock, shares: Array, vectors: Mapping[int, Array]) -> Sums[int]:
    parts = block.samples(shares)
    return {t: [data @ (vectors[t].T @ data).T, data.shape[1]] for t, _, data in parts}


def _sketch(block: VoxelBlock, shares: Array, width: int) -> Sums[int]:
    """Random mixtures of voxels, hashed from the column so that no ordering affects them."""
    bits = block.columns.astype(np.uint64)[:, None] * np.uint64(width)
    bits = bits + np.arange(1, width + 1, dtype=np.uint64)
    for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        bits = (bits ^ (bits >> np.uint64(29))) * np.uint64(multiplier)
    mixing = (bits >> np.uint64(40)).astype(np.float32) / 2**23 - 1
    return {t: [data @ mixing[own], data.shape[1]] for t, own, data in block.samples(shares)}


def by_modality(sums: Sums[int]) -> list[Array]:
    return [sums[t][0] for t in range(len(sums))]


class Covariances:
    """Y Yᵀ / N for each modality, as the blocks hold them now.

    What fills a hole has no noise, so the whole scans would stand out as if they were signal. Unit
    noise is therefore added to the diagonal, for each scan's share of holes: its `padding`.

    With `most_dof`, an even sample of a wider modality's voxels stands for it.
    """

    def __init__(
        self, blocks: BlockRunner[VoxelBlock], design: Design, most_dof: float = np.inf
    ) -> None:
        self._blocks, self._slicer = blocks, design.slicer
        self.shares = np.where(design.dof > 2 * most_dof, most_dof / design.dof, 1)
        self.dof = design.dof * self.shares
        self.padding = design.n_holes / design.n_voxels[:, None]
        self.matrices: list[Array] | None = None
        if is_exact(design.n_subjects, len(design.dof)):
            self.matrices = self._formed(self.shares * design.n_voxels / design.n_subjects)
            for matrix, padding in zip(self.matrices, self.padding, strict=True):
                matrix[np.diag_indices_from(matrix)] += padding
            self.diagonals = np.array([np.diag(matrix) for matrix in self.matrices])
        else:
            self.diagonals = np.array(self._mean(energy)) + self.padding

    def _formed(self, aspects: Array) -> list[Array]:
        """Given each modality's columns for a participant."""
        if self.shares.max() < 1 and aspects.max() <= NARROW_SAMPLE:
            pieces: list[dict[int, Array]] = []
            self._blocks.fold(pieces.append, _sampled, self.shares)

            def product(t: int) -> Array:
                data = np.hstack([own.pop(t) for own in pieces if t in own])
                return np.asarray(data @ data.T, np.float64) / int(data.shape[1])

            return self._slicer.each(product, range(len(aspects)))
        sums = self._blocks.sum(_gram, self.shares)
        return [_symmetric(*sums.pop(t)) for t in range(len(sums))]

    def _mean(self, function: Callable[..., Sums[int]], *arguments: object) -> list[Array]:
        sums = self._blocks.sum(function, self.shares, *arguments)
        return self._slicer.each(lambda t: np.divide(sums[t][0], sums[t][1]), range(len(sums)))

    def times(self, vectors: Sequence[Array]) -> list[Array]:
        """Each modality's covariance times its own (subjects, k) vectors."""
        if self.matrices is not None:
            return [matrix @ own for matrix, own in zip(self.matrices, vectors, strict=True)]
        singles = ByPart(enumerate(self._slicer.each(np.float32, vectors)))
        products = self._mean(_times, singles)
        for product, padding, own in zip(products, self.padding, vectors, strict=True):
            rows = np.flatnonzero(padding)
            product[rows] += padding[rows, None] * own[rows]
        return products

    def sketch(self, rank: int) -> list[Array]:
        """For each modality, vectors from which to iterate towards `rank` eigenvectors."""
        return self._mean(_sketch, rank + OVERSAMPLING)


def subspace_iteration(
    multiply: Callable[[list[Array]], list[Array]],
    guesses: list[Array],
    slicer: Slicer = ONE_THREAD,
    n_steps: int = POWER_ITERATIONS,
) -> list[Spectrum]:
    """The leading eigenpairs of several symmetric operators that are applied together."""
    products = guesses
    for _ in range(n_steps):
        bases = slicer.each(_fresh_basis, products)
        products = multiply(bases)
    return slicer.each(_within, bases, products)


def krylov_iteration(
    slicer: Slicer,
    multiply: Callable[[list[Array]], list[Array]],
    guesses: list[Array],
) -> list[Spectrum]:
    """The same, keeping every step's vectors, which resolves eigenvalues that lie close."""
    bases = images = [guess[:, :0] for guess in guesses]
    latest, width = guesses, guesses[0].shape[1]
    for _ in range(max(min(KRYLOV_STEPS, len(guesses[0]) // width), 1)):
        fresh = slicer.each(_fresh_basis, latest, bases)
        latest = multiply(fresh)
        bases = list(map(np.hstack, zip(bases, fresh, strict=True)))
        images = list(map(np.hstack, zip(images, latest, strict=True)))
    spectra = slicer.each(_within, bases, images)
    return [spectrum.leading(width) for spectrum in spectra]


def _fresh_basis(vectors: Array, known: Array | None = None) -> Array:
    """Orthonormal, and clear of the `known` columns."""
    if known is None:
        return orthonormalised(vectors)
    return orthonormalised(np.hstack([known, vectors]), known.shape[1])


def _within(basis: Array, product: Array) -> Spectrum:
    """An operator's eigenpairs within a subspace, from its basis and its product with that."""
    values, vectors = eigen(basis.T @ product)
    return Spectrum(values, basis @ vectors)


def signal_rank(values: Array, total: float, dimensions: int, dof: float, limit: int) -> int:
    """How many eigenvalues clearly exceed the Marchenko-Pastur edge of those that remain."""
    edge = EDGE_MARGIN * (1 + np.sqrt(dimensions / dof)) ** 2
    rank = 0
    while rank < limit:
        noise = max(total - values[:rank].sum(), 1e-6 * total) / (dimensions - rank)
        above = min(int(np.sum(values > edge * noise)), limit)
        if above <= rank:
            break
        rank = above
    return rank


def centred(vectors: Array, rows: Mask) -> Array:
    """Zero the other rows, and demean these."""
    result = vectors - np.dot(rows / np.count_nonzero(rows), vectors)
    result[~rows] = 0
    return np.asarray(result)


def clear_spectra(
    covariances: Covariances,
    design: Design,
    scans: Mask,
    voxels_per_dimension: int,
) -> list[Spectrum]:
    """For each modality, the eigenpairs among its `scans` that stand clear of the noise."""

    each = design.slicer.each
    dimensions = np.maximum(scans.sum(axis=1) - design.n_lost, 1)
    # The residual must keep enough freedom to measure each voxel's noise.
    most = np.minimum(dimensions // 3, design.n_voxels // voxels_per_dimension)
    limits = np.minimum(most, MAX_SIGNAL_RANK).tolist()

    def multiply(vectors: list[Array]) -> list[Array]:
        return each(centred, covariances.times(each(centred, vectors, scans)), scans)

    def exact(matrix: Array, rows: Mask, limit: int) -> Spectrum:
        matrix = centred(centred(matrix, rows).T, rows)
        # Its products were float32 anyway, and for a large one that halves the cost.
        kind = np.float32 if len(matrix) > SINGLE_FROM else np.float64
        values, vectors = eigen(matrix.astype(kind, copy=False), max(limit, 1))
        return Spectrum(values.astype(np.float64), vectors.astype(np.float64))

    if covariances.matrices is not None:
        spectra = each(exact, covariances.matrices, scans, limits)
    else:
        guesses = each(centred, covariances.sketch(MAX_SIGNAL_RANK), scans)
        spectra = subspace_iteration(multiply, guesses, design.slicer)
    signals = []
    for t, spectrum in enumerate(spectra):
        total = covariances.diagonals[t, scans[t]].sum()
        rank = signal_rank(spectrum.values, total, dimensions[t], covariances.dof[t], limits[t])
        signals.append(spectrum.leading(rank))
    return signals
