"""The caller's arrays: checked, and read by columns."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fusion_app.compute.arrays import Array, Mask
from fusion_app.compute.disk import PANEL_WIDTH, DiskMatrix, is_shared
from fusion_app.compute.threads import map_in_order
from fusion_app.models.linked_ica.baseline import Baseline, Regressors
from fusion_app.stats.checks import InvalidDataError, as_matrix, unread_matrix

Groups: TypeAlias = Sequence[Sequence[ArrayLike | None]]

MIN_SCANS = 3
SAMPLED_COLUMNS = 256
LAYOUT = "Give a list of groups, each a list of 2D arrays, such as [[fa, md], [gm]]."


@dataclass(frozen=True)
class Modality:
    """One input array, which is never copied whole.

    Attributes
    ----------
    name : str
        Where it stands in the input, for messages.
    group : int
    values : (rows, voxels) array
    rows : (subjects,) array
        The row of `values` for each participant.
    present : (subjects,) bool array
        Who has a scan.
    n_removed : int
        Dimensions, besides the mean, that the caller has regressed out.
    whole : (subjects,) bool array
        Whose scan has no holes. By default none has any.
    """

    name: str
    group: int
    values: Array | DiskMatrix
    rows: Array
    present: Mask
    n_removed: int = 0
    whole: Mask = field(default_factory=lambda: np.empty(0, dtype=bool))
    parts: ClassVar[tuple[()]] = ()

    def __post_init__(self) -> None:
        if not self.whole.size:
            object.__setattr__(self, "whole", self.present)

    @property
    def n_columns(self) -> int:
        return int(self.values.shape[1])

    @property
    def n_values(self) -> int:
        return self.n_columns

    @property
    def can_travel(self) -> bool:
        return is_shared(self.values)

    def read(self, subjects: Mask | Array, columns: Array) -> Array:
        """A floating-point copy of these ascending columns, for these participants."""
        rows = self.rows[subjects]
        if columns[-1] - columns[0] == len(columns) - 1:
            slab = self.values[rows, columns[0] : columns[-1] + 1]
        else:
            slab = self.values[np.ix_(rows, columns)]
        return np.asarray(slab, dtype=np.result_type(slab.dtype, np.float32))

    def sample(self, subjects: Mask, most: int) -> Array:
        """Up to so many columns, evenly spaced."""
        return self.read(subjects, np.arange(0, self.n_columns, -(-self.n_columns // most)))

    def subset(self, subjects: Array) -> "Modality":
        """These participants alone, who bear their share of the removed dimensions."""
        present = self.present[subjects]
        n_removed = int(np.ceil(self.n_removed * present.sum() / max(self.present.sum(), 1)))
        rows, whole = self.rows[subjects], self.whole[subjects]
        return replace(self, rows=rows, present=present, whole=whole, n_removed=n_removed)


def _as_modality(name: str, group: int, given: ArrayLike | DiskMatrix) -> Modality:
    values = given if isinstance(given, DiskMatrix) else unread_matrix(name, given)
    if isinstance(values, DiskMatrix) and (counts := values.n_missing) is not None:
        rows = np.arange(len(values))
        return Modality(name, group, values, rows, counts < values.shape[1], whole=counts == 0)
    if isinstance(values, np.ndarray) and np.isfinite(values.min()) and np.isfinite(values.max()):
        return Modality(name, group, values, np.arange(len(values)), np.ones(len(values), bool))
    present, whole = np.zeros(len(values), dtype=bool), np.ones(len(values), dtype=bool)
    for start in range(0, values.shape[1], PANEL_WIDTH):  # As a matrix on disk is stored.
        panel = values[:, start : start + PANEL_WIDTH]
        if (finite := np.isfinite(panel)).all():
            present[:] = True
            continue
        for row, column in np.argwhere(np.isinf(panel)):
            raise InvalidDataError(
                f"{name} holds {panel[row, column]} in row {row}, column {start + column}. Make it "
                "NaN if the value is missing."
            )
        present |= finite.any(axis=1)
        whole &= finite.all(axis=1)
    return Modality(name, group, values, np.arange(len(values)), present, whole=whole)


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple) and len(value) > 0


def as_modalities(
    groups: Groups, widths: Sequence[Sequence[int]] | None = None, n_threads: int = 1
) -> list[Modality]:
    """Check the groups, and flatten them.

    With the `widths` of a fitted model, the groups must match those, and None may stand for a
    modality that nobody has.
    """
    if not _is_list(groups):
        raise InvalidDataError(f"groups is empty or not a list. {LAYOUT}")
    for index, group in enumerate(groups):
        if not _is_list(group):
            raise InvalidDataError(f"groups[{index}] is empty or not a list. {LAYOUT}")
    sizes = [len(group) for group in groups]
    if widths is not None and sizes != [len(group) for group in widths]:
        raise InvalidDataError(
            f"The groups hold {sizes} modalities, but the model's hold "
            f"{[len(group) for group in widths]}. Give None for a modality that nobody has."
        )
    places = [(k, t) for k, size in enumerate(sizes) for t in range(size)]
    arguments = {
        (k, t): (f"groups[{k}][{t}]", k, values)
        for k, t in places
        if (values := groups[k][t]) is not None
    }
    checked = map_in_order(lambda own: _as_modality(*own), arguments.values(), n_threads)
    given = dict(zip(arguments, checked, strict=True))
    if not given or (widths is None and len(given) < len(places)):
        k, t = next(place for place in places if place not in given)
        raise InvalidDataError(f"groups[{k}][{t}] is None. {LAYOUT}")
    first = next(iter(given.values()))
    modalities = []
    for k, t in places:
        width = widths[k][t] if widths is not None else given[k, 0].n_columns
        modality = given.get((k, t)) or _absent(f"groups[{k}][{t}]", k, len(first.rows), width)
        _check_shape(modality, first, width, fitted=widths is not None)
        modalities.append(modality)
    unscanned = np.flatnonzero(~np.any([modality.present for modality in modalities], axis=0))
    if len(unscanned):
        raise InvalidDataError(
            f"The participants in rows {unscanned.tolist()} have no scan in any modality. "
            "Leave them out."
        )
    return modalities


def _absent(name: str, group: int, n_subjects: int, width: int) -> Modality:
    values = np.broadcast_to(np.float32(np.nan), (n_subjects, width))
    nobody = np.zeros(n_subjects, dtype=bool)
    return Modality(name, group, values, np.arange(n_subjects), nobody)


def _check_shape(modality: Modality, first: Modality, width: int, *, fitted: bool) -> None:
    if len(modality.rows) != len(first.rows):
        raise InvalidDataError(
            f"{modality.name} has {len(modality.rows)} rows, but {first.name} has "
            f"{len(first.rows)}. Give every modality a row for each participant, in one order, "
            "with NaN for a missing scan."
        )
    if modality.n_columns != width:
        cause = (
            f"the model was fitted to {width}. Use the mask of the fit."
            if fitted
            else f"groups[{modality.group}][0] has {width}. The modalities of a group share "
            "their voxels: use one mask, or separate groups."
        )
        raise InvalidDataError(f"{modality.name} has {modality.n_columns} columns, but {cause}")


def check_enough_scans(modalities: Sequence[Modality]) -> None:
    for modality in modalities:
        if modality.present.sum() < MIN_SCANS:
            raise InvalidDataError(
                f"{modality.name} has {modality.present.sum()} scans, and a modality needs at "
                f"least {MIN_SCANS}. Add participants, or leave the modality out."
            )


def with_removed(modalities: Sequence[Modality], n_removed: int | Sequence[int]) -> list[Modality]:
    counts = np.asarray(n_removed)
    if (
        counts.dtype.kind not in "iu"
        or counts.shape not in ((), (len(modalities),))
        or counts.min() < 0
    ):
        raise InvalidDataError(
            f"n_removed is {n_removed!r}. Give a whole number of at least 0, or one for each of "
            f"the {len(modalities)} modalities."
        )
    pairs = list(zip(modalities, np.broadcast_to(counts, len(modalities)).tolist(), strict=True))
    return [replace(modality, n_removed=count) for modality, count in pairs]


def as_confounds(confounds: ArrayLike | None, n_subjects: int) -> Array:
    """As (subjects, k) floats, where k may be 0."""
    if confounds is None or np.shape(confounds) == (n_subjects, 0):
        return np.empty((n_subjects, 0))
    columns = np.reshape(confounds, (-1, 1)) if np.ndim(confounds) == 1 else confounds
    matrix = as_matrix("confounds", columns).astype(np.float64)
    if len(matrix) != n_subjects:
        raise InvalidDataError(
            f"confounds has {len(matrix)} rows, and the groups have {n_subjects}. Give a row for "
            "each participant, in the same order."
        )
    return matrix


def check_not_erased(modalities: Sequence[Modality], confounds: Array) -> None:
    if not confounds.size:  # The mean alone erases nothing, and the kernels can load later.
        return
    erased = Regressors.of(confounds).erased(np.array([m.present for m in modalities]))
    for modality, own in zip(modalities, erased, strict=True):
        if own.any():
            raise InvalidDataError(
                f"The confounds would erase the scans of {modality.name} in rows "
                f"{np.flatnonzero(own).tolist()}: too few others share their values. Merge "
                "their site with another, or leave those scans out."
            )


def warn_of_unknown_noise(modalities: Sequence[Modality], confounds: Array) -> None:
    """A site's two scans leave one difference, which cannot say whose noise it is."""
    regressors = Regressors.of(confounds)
    for modality in modalities if regressors.n_terms > 1 else ():
        shares = modality.present[None] * 1.0
        if (holed := modality.present & ~modality.whole).any():
            observed = np.isfinite(modality.sample(holed, SAMPLED_COLUMNS)).mean(axis=1)
            shares[0, holed] = np.maximum(observed, 1 / SAMPLED_COLUMNS)
        (taken,) = Baseline.of(regressors.columns, regressors.unseen(shares > 0), shares).variance
        if len(rows := np.flatnonzero(modality.present & (taken > 0.5 - 1e-6))):
            warnings.warn(
                f"The confounds take half or more of the values of {modality.name} in rows "
                f"{rows.tolist()}, as at a site with two scans, so those scans' noise levels "
                'may be far off. Merge their site with another, or set noise to "modality".',
                stacklevel=3,
            )


def as_dof(dof_per_voxel: ArrayLike | None, modalities: Sequence[Modality]) -> Array:
    """ν/N for each modality, from one number for each group."""
    n_groups = modalities[-1].group + 1
    try:
        dof = np.ones(n_groups) if dof_per_voxel is None else np.asarray(dof_per_voxel, float)
    except (TypeError, ValueError):
        dof = np.empty(0)
    if dof.shape != (n_groups,) or not np.all((dof > 0) & (dof <= 1)):
        raise InvalidDataError(
            f"dof_per_voxel is {dof_per_voxel!r}. Give a list with one number above 0 and at "
            f"most 1 for each of the {n_groups} groups."
        )
    return dof[[modality.group for modality in modalities]]
