"""Each guide's estimate from the scans, with a weight from cross-validation within the fit.

The estimate is the posterior mean of a linear filter's output. The weight is the guide's precision
over the filter's prior, and so the inverse of a ridge penalty.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator, cg
from sklearn.model_selection import GroupKFold

from fusion_app.compute.arrays import Array, Mask
from fusion_app.compute.blocks import BlockRunner, Sums
from fusion_app.models.linked_ica.blocks import Members, VoxelBlock
from fusion_app.models.linked_ica.design import Design
from fusion_app.models.linked_ica.guides import Guides
from fusion_app.models.linked_ica.spectrum import by_modality, principal_scores
from fusion_app.stats.checks import InvalidDataError, as_matrix
from fusion_app.stats.components import remove_span

WEIGHTS = np.logspace(-2.5, 2.5, 16)
"""In units of the inverse of the scans' mean eigenvalue."""
N_FOLDS, MIN_PEOPLE = 10, 10
MAX_PEOPLE, MAX_PASSES = 2000, 100
"""A larger cohort chooses the weight on a sample, and solves for the filter in passes."""
MIN_NEW_SHARE = 1e-3
"""Of an estimate's variance, outside those of the guides before it."""


class Guidance(NamedTuple):
    """(subjects, guides) values with NaN, and a label shared by those who stay in one fold."""

    values: Array
    units: Array

    @classmethod
    def of(
        cls, guides: ArrayLike | None, families: ArrayLike | None, n_subjects: int
    ) -> "Guidance":
        if guides is None:
            return cls(np.empty((n_subjects, 0)), np.arange(n_subjects))
        columns = np.reshape(guides, (-1, 1)) if np.ndim(guides) == 1 else guides
        values = as_matrix("guides", columns, allow_nan=True).astype(np.float64)
        labels = np.arange(n_subjects) if families is None else np.asarray(families)
        if len(values) != n_subjects or labels.shape != (n_subjects,) or np.isinf(values).any():
            raise InvalidDataError(
                "guides needs a row of numbers or NaN, and families one label, for each of the "
                f"{n_subjects} participants."
            )
        return cls(values, np.unique(labels, return_inverse=True)[1])

    def subset(self, rows: Array) -> "Guidance":
        return Guidance(self.values[rows], self.units[rows])


def _gram(block: VoxelBlock, rows: Array) -> Sums[int]:
    pairs = zip(block.members, block.data[:, rows], strict=True)
    return {t: [data @ data.T] for t, data in pairs}


def _gram_times(block: VoxelBlock, vector: Array) -> Sums[int]:
    pairs = zip(block.members, block.data, strict=True)
    return {t: [data @ (vector.astype(np.float32) @ data)] for t, data in pairs}


def _pooled(design: Design, sums: Sums[int]) -> Array:
    return np.asarray(np.tensordot(design.dof_per_voxel, by_modality(sums), 1))


def choose_guides(
    blocks: BlockRunner[VoxelBlock], design: Design, guidance: Guidance, ceiling: int
) -> tuple[Array, Guides]:
    """The weights, and the guides that have one.

    A guide has none if the scans predict it no better than its mean does, or if it only repeats
    the guides before it.
    """
    weights, chosen = np.zeros(guidance.values.shape[1]), Guides.none(design.n_subjects)
    regressors = design.regressors.columns
    for k, guide in enumerate(guidance.values.T):
        known = np.flatnonzero(np.isfinite(guide))
        if len(known) < MIN_PEOPLE or len(chosen) + 1 >= ceiling:
            continue
        rows = known[
            np.linspace(0, len(known) - 1, min(len(known), MAX_PEOPLE)).round().astype(int)
        ]
        kernel = _pooled(design, blocks.sum(_gram, rows))
        unit = np.trace(kernel) / min(len(rows), design.n_voxels.sum())
        gains = sum(
            _gains(kernel, guide[rows], regressors[rows], training, unit / WEIGHTS)
            for training in _training_sets(guidance.units[rows])
        )
        if np.max(gains) <= 1e-9 * len(rows) * guide[rows].var() or not np.ptp(guide[rows]):
            continue
        weight, whole = WEIGHTS[np.argmax(gains)], kernel if len(rows) == len(known) else None
        own = _estimate(blocks, design, guide, whole, unit / weight)
        left = own.courses - chosen.courses @ np.linalg.lstsq(chosen.courses, own.courses)[0]
        if np.mean(left**2) > MIN_NEW_SHARE:
            pairs = zip(vars(chosen).values(), vars(own).values(), strict=True)
            weights[k], chosen = weight, Guides(*map(np.hstack, pairs))
    return weights, chosen


def _training_sets(units: Array) -> Iterator[Mask]:
    if len(np.unique(units)) < 2:  # One site: its people will do.
        units = np.arange(len(units))
    for training, _ in GroupKFold(min(N_FOLDS, len(np.unique(units)))).split(units, groups=units):
        yield np.isin(np.arange(len(units)), training)


def _gains(
    kernel: Array, guide: Array, regressors: Array, training: Mask, penalties: Array
) -> Array:
    """For each penalty, the held-out squared error that the scans save."""
    scores = principal_scores(kernel[:, training], regressors, training)
    guide = guide - regressors @ np.linalg.lstsq(regressors[training], guide[training])[0]
    strengths = np.sum(scores[training] ** 2, axis=0)[:, None]
    slopes = (guide[training] @ scores[training])[:, None] / (strengths + penalties)
    guesses = scores[~training] @ slopes
    return np.asarray(2 * guide[~training] @ guesses - np.sum(guesses**2, axis=0))


def _estimate(
    blocks: BlockRunner[VoxelBlock],
    design: Design,
    guide: Array,
    kernel: Array | None,
    penalty: float,
) -> Guides:
    """From the `kernel` among those who have the guide, or else by conjugate gradients."""
    known = np.isfinite(guide)
    left, singular, _ = np.linalg.svd(design.regressors.columns[known], full_matrices=False)
    basis = left[:, singular > 1e-7 * singular[0]]

    def clear(values: Array) -> Array:
        return remove_span(basis, values)

    def estimates(of_known: Array) -> Array:
        whole = np.zeros(len(guide))
        whole[known] = of_known
        return _pooled(design, blocks.sum(_gram_times, whole))

    duals, optimism, n = np.zeros(len(guide)), np.zeros(len(guide)), len(basis)
    if kernel is not None:
        inverse = clear(np.linalg.inv(clear(clear(kernel).T) + penalty * np.eye(n)))
        duals[known], diagonal = inverse @ guide[known], inverse.diagonal()
    else:
        operator = LinearOperator(
            (n, n), lambda v: clear(estimates(v)[known]) + penalty * v, dtype=float
        )
        probe = np.random.default_rng(0).choice([-1.0, 1.0], n)
        duals[known], solved = (
            cg(operator, clear(own), rtol=1e-3, maxiter=MAX_PASSES)[0]
            for own in (guide[known], probe)
        )
        diagonal = np.full(n, probe @ solved / n)  # Hutchinson's estimate of its mean.
    # The error of a left-out prediction is the dual over the inverse's diagonal.
    free = 1 - np.sum(basis**2, axis=1)
    optimism[known] = duals[known] * (free / np.maximum(diagonal, 1e-9 / penalty) - penalty)
    courses = design.regressors.removed_from(estimates(duals[known]))
    return Guides(*(own[:, None] / courses.std() for own in (courses, duals, optimism)))


def _filters(block: VoxelBlock, duals: Array) -> tuple[Members, Array, Array]:
    return block.members, block.columns, duals.T.astype(np.float32) @ block.data


def guide_filters(
    blocks: BlockRunner[VoxelBlock], design: Design, widths: Sequence[int]
) -> list[Array]:
    """For each modality, (guides, voxels) weights from normalised scans to the guides' courses."""
    filters = [np.zeros((len(design.guides), width), np.float32) for width in widths]
    for members, columns, own in blocks.map(_filters, design.guides.duals) if design.guides else ():
        for t, weights in zip(members, own, strict=True):
            filters[t][:, columns] = weights * design.dof_per_voxel[t]
    return filters
