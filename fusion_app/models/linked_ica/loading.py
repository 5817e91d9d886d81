"""Read the input: which scans are ordinary, which columns vary, and each block's values."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fusion_app.compute.arrays import Array, Mask
from fusion_app.compute.blocks import BlockRunner
from fusion_app.models.linked_ica.blocks import Slab, VoxelBlock, cut_each
from fusion_app.models.linked_ica.holes import SUBSPACE_ROUNDS, fill_from_regression, pack
from fusion_app.models.linked_ica.inputs import MIN_SCANS, Modality
from fusion_app.stats.checks import InvalidDataError
from fusion_app.stats.residuals import column_medians

GROSS_SPREAD, REGRESSION_ROUNDS = 3.0, 4
SPREAD_COLUMNS = (50, 256)
GLANCE = 8
"""Columns that vary among so many scans need no look at the rest."""
MIN_SPREAD = 1e-4
"""Of a column's range. If the confounds leave less, it is rounding, and the column is constant."""


def ordinary_scans(modality: Modality, regressors: Array) -> Mask:
    """The scans that are not grossly far from the rest, and so may set the voxels' scales."""
    sample = modality.sample(modality.present, SPREAD_COLUMNS[1])
    sample = sample - column_medians(sample)
    spread, regressors = _spreads(sample), regressors[modality.present]
    # A site's own effect makes no scan gross. A ruined scan fades from the regression in turn.
    for _ in range(REGRESSION_ROUNDS if regressors.shape[1] > 1 else 0):
        roots = 1 / np.maximum(spread, 1)
        weights = np.linalg.pinv(regressors * roots[:, None]) * roots
        filled, holes = np.nan_to_num(sample), np.isnan(sample)
        fill_from_regression(
            filled, np.arange(len(sample)), holes, regressors, weights, SUBSPACE_ROUNDS
        )
        spread = _spreads(sample - regressors @ (weights @ filled))
    ordinary = modality.present.copy()
    ordinary[modality.present] = spread <= GROSS_SPREAD
    return ordinary


def _spreads(deviations: Array) -> Array:
    """Each scan's typical deviation over the median scan's, or 1 with too little to go by."""
    sizes = np.abs(deviations)
    counts = np.count_nonzero(~np.isnan(sizes), axis=0, keepdims=True)  # NaN sorts last.
    (usual,) = np.take_along_axis(np.sort(sizes, axis=0), 3 * counts // 4, axis=0)
    if np.sum(usual > 0) >= SPREAD_COLUMNS[0] and len(sizes) >= 8:
        spread = np.nan_to_num(column_medians((sizes[:, usual > 0] / usual[usual > 0]).T))
        if np.median(spread) > 0:
            return np.asarray(spread / np.median(spread))
    return np.ones(len(sizes))


def _least_and_varying(values: Array) -> tuple[Array, Mask]:
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    return low, high - low > 4 * np.finfo(values.dtype).eps * np.maximum(np.abs(low), np.abs(high))


def _survey(slab: Slab, ordinary: Mask, regressors: Array) -> tuple[int, Array, Mask, Array]:
    modality, usable = slab.modalities[0], ordinary[slab.members[0]]
    holed = modality.present & ~modality.whole
    may_glance = not holed.any() and regressors.shape[1] == 1
    first = np.flatnonzero(usable)[: GLANCE if may_glance else None]
    low, varies = _least_and_varying(modality.read(first, slab.columns))
    if may_glance and not varies.all():
        low, varies = _least_and_varying(modality.read(usable, slab.columns))
    holes = np.zeros((0, len(low)), dtype=bool)
    if holed.any():
        holes = np.isnan(modality.read(holed, slab.columns))
        varies &= usable.sum() - holes[usable[holed]].sum(axis=0) >= MIN_SCANS
    if regressors.shape[1] > 1 and varies.any():
        varies[varies] = (
            _regressed(modality, slab.columns[varies], usable, regressors).std > MIN_SPREAD
        )
    return slab.members[0], low, varies, np.count_nonzero(holes & varies, axis=1).astype(np.int32)


def survey_columns(
    runner: BlockRunner[None], modalities: Sequence[Modality], ordinary: Mask, regressors: Array
) -> tuple[list[Array], list[Mask], Array]:
    """For each modality: a value of each column, whether it varies, and each scan's holes."""
    pieces: list[list[tuple[Array, Mask]]] = [[] for _ in modalities]
    n_holes = np.zeros(ordinary.shape, dtype=int)

    def add(piece: tuple[int, Array, Mask, Array]) -> None:
        t, low, varies, counts = piece
        pieces[t].append((low, varies))
        n_holes[t, modalities[t].present & ~modalities[t].whole] += counts

    runner.over(cut_each(modalities)).fold(add, _survey, ordinary, regressors)
    least = [np.concatenate([low for low, _ in own]) for own in pieces]
    varying = [np.concatenate([varies for _, varies in own]) for own in pieces]
    for t, modality in enumerate(modalities):
        if not varying[t].any():
            raise InvalidDataError(
                f"{modality.name} is the same for every participant. Check the files and the "
                "mask, or leave the modality out."
            )
        for row in np.flatnonzero(n_holes[t] == varying[t].sum()):
            raise InvalidDataError(
                f"In row {row}, {modality.name} has values only in columns that are the same for "
                "everyone. Make the whole row NaN to mark a missing scan."
            )
    return least, varying, n_holes


class _Regressed(NamedTuple):
    """The scans that are present, less their baseline. All but that are in units of the `span`."""

    values: Array
    holes: Mask
    std: Array
    span: Array
    baseline: Array


def _regressed(modality: Modality, columns: Array, ordinary: Mask, regressors: Array) -> _Regressed:
    values, usable = modality.read(modality.present, columns), ordinary[modality.present]
    rows = slice(None) if usable.all() else usable
    holed = np.flatnonzero(~modality.whole[modality.present])
    holes = np.zeros(values.shape, dtype=bool)
    holes[holed] = np.isnan(values[holed])
    # Going through the range first keeps large offsets and tiny units out of the sums.
    low = np.fmin.reduce(values[rows])
    span = np.fmax.reduce(values[rows]) - low
    values -= low
    values /= span
    terms = regressors[modality.present].astype(values.dtype)
    weights = _regression_weights(regressors[modality.present], usable).astype(values.dtype)
    if len(holed := holed[holes[holed].any(axis=1)]):
        np.copyto(values, np.nanmean(values[rows], axis=0), where=holes)
        fill_from_regression(values, holed, holes[holed], terms, weights, SUBSPACE_ROUNDS)
    coefficients = weights @ values
    values -= coefficients if len(coefficients) == 1 else terms @ coefficients
    std = np.sqrt(np.einsum("ij,ij->j", values[rows], values[rows]) / (usable.sum() - 1))
    baseline = span * coefficients.astype(np.float64)
    baseline[0] += low
    return _Regressed(values, holes, std, span, baseline)


def load_block(slab: Slab, ordinary: Mask, regressors: Array) -> VoxelBlock:
    """Read a slab, and take from each column the baseline and scale of its ordinary scans."""
    shape = (len(slab.members), len(slab.columns))
    data = np.zeros((shape[0], ordinary.shape[1], shape[1]), dtype=np.float32)
    holes = np.zeros(data.shape, dtype=bool)
    baseline, scale = np.empty((shape[0], regressors.shape[1], shape[1])), np.empty(shape)
    for index, (t, modality) in enumerate(zip(slab.members, slab.modalities, strict=True)):
        own = _regressed(modality, slab.columns, ordinary[t], regressors)
        if modality.present.all():
            np.divide(own.values, own.std, out=data[index])
        else:
            data[index, modality.present] = np.divide(own.values, own.std, out=own.values)
        if not modality.whole[modality.present].all():
            holes[index, modality.present] = own.holes
        baseline[index], scale[index] = own.baseline, own.span * own.std.astype(np.float64)
    return VoxelBlock(
        members=slab.members,
        columns=slab.columns,
        data=data,
        baseline=baseline,
        scale=scale,
        holes=pack(holes),
    )


def _regression_weights(columns: Array, usable: Mask) -> Array:
    """Least squares on the usable scans. The others count only for a site that has no such scan."""
    roots = np.where(usable, 1, 1e-5)
    return np.asarray(np.linalg.pinv(columns * roots[:, None], 1e-9) * roots)
