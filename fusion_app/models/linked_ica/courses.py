"""q(H): each participant's courses, and their covariance without an inverse for each person."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import scipy

from fusion_app.compute.arrays import Array
from fusion_app.models.linked_ica.slices import ONE_THREAD, Slicer

MIN_CROWD, CROWD_FOR_A_MODALITY = 8, 2
"""A shared basis costs about as much as so many inverses."""
MAX_IMBALANCE = 30.0
"""Between a person's precisions, each over the crowd's. A ruined scan is far beyond it."""
INVERSES_AT_ONCE = 64


def diagonals(matrices: Array) -> Array:
    return matrices.diagonal(0, -2, -1)


def _flat(matrices: Array) -> Array:
    return matrices.reshape(len(matrices), matrices.shape[1] * matrices.shape[2])


@dataclass(frozen=True)
class CourseCovariance:
    """Everyone's covariance: a whole matrix, or B diag(d) Bᵀ with a basis B that a crowd shares.

    Attributes
    ----------
    slots : (subjects,) array
        Each one's place in `matrices`, counting on through `bases`.
    matrices, bases : (count, components, components) arrays
    variances : (subjects, components) array
        d, for those in a crowd.
    log_volume : float
        The sum of everyone's log determinants.
    """

    slots: Array
    matrices: Array
    bases: Array
    variances: Array
    log_volume: float

    @classmethod
    def zero(cls, n_subjects: int, n_components: int) -> "CourseCovariance":
        matrix = np.zeros((1, n_components, n_components))
        slots, variances = np.zeros(n_subjects, dtype=int), np.zeros((n_subjects, n_components))
        return cls(slots, matrix, matrix[:0], variances, -np.inf)

    @cached_property
    def _whole(self) -> Array:
        return np.flatnonzero(self.slots < len(self.matrices))

    @cached_property
    def _crowds(self) -> list[tuple[Array, Array, Array]]:
        """Each crowd's rows, basis and variances."""
        rows = (
            np.flatnonzero(self.slots == len(self.matrices) + n) for n in range(len(self.bases))
        )
        return [(own, B, self.variances[own]) for own, B in zip(rows, self.bases, strict=True)]

    def weighted_sum(self, weights: Array) -> Array:
        """Σ weight × covariance, for each row of (k, subjects) weights."""
        slots, size = self.slots[self._whole], self.variances.shape[1]
        pooled = [np.bincount(slots, row, len(self.matrices)) for row in weights[:, self._whole]]
        total = (np.array(pooled) @ _flat(self.matrices)).reshape(len(weights), size, size)
        for rows, basis, variances in self._crowds:
            total += (basis * (weights[:, rows] @ variances)[:, None]) @ basis.T
        return np.asarray(total)

    def traces(self, matrices: Array) -> Array:
        """The (k, subjects) traces of k symmetric matrices times each one's covariance."""
        traces = np.empty((len(matrices), len(self.slots)))
        by_slot = _flat(matrices) @ _flat(self.matrices).T
        traces[:, self._whole] = by_slot[:, self.slots[self._whole]]
        for rows, basis, variances in self._crowds:
            traces[:, rows] = np.sum(matrices @ basis * basis, axis=1) @ variances.T
        return traces

    @cached_property
    def diagonals(self) -> Array:
        """Each one's variances, as (subjects, components)."""
        result = np.empty_like(self.variances)
        result[self._whole] = diagonals(self.matrices)[self.slots[self._whole]]
        for rows, basis, variances in self._crowds:
            result[rows] = variances @ (basis**2).T
        return result

    @cached_property
    def totals(self) -> Array:
        """The sum of everyone's `diagonals`, at a fraction of their cost."""
        counts = np.bincount(self.slots[self._whole], minlength=len(self.matrices))
        crowds = (basis**2 @ variances.sum(axis=0) for _, basis, variances in self._crowds)
        return np.asarray(sum(crowds, counts @ diagonals(self.matrices)))

    def scaled(self, factors: Array) -> "CourseCovariance":
        """That of the courses times these factors."""
        return replace(
            self,
            matrices=self.matrices * np.outer(factors, factors),
            bases=self.bases * factors[:, None],
            log_volume=self.log_volume + 2 * len(self.slots) * np.log(factors).sum(),
        )


def precisions(noise: Array, information: Array) -> Array:
    """Of the courses (eq. D.4), for each column of (modalities, people) noise precisions."""
    size = information.shape[1]
    flat = noise.T @ _flat(information)
    flat[:, :: size + 1] += 1
    return np.asarray(flat.reshape(len(flat), size, size))


def infer_courses(
    patterns: Sequence[Array],
    noise: Array,
    information: Array,
    drive: Array,
    guess: Array,
    slicer: Slicer = ONE_THREAD,
    known: Array | None = None,
) -> tuple[Array, CourseCovariance]:
    """The mean and covariance of q(H) (eqs. D.4 and D.5).

    Any covariance gives a valid bound, so people with the same scans but their own noise levels
    can share a basis. Their means take one step towards the exact ones.

    Parameters
    ----------
    patterns : sequence of arrays
        The rows of those who have the same scans.
    noise : (modalities, subjects) array
    information : (modalities, components, components) array
        ⟨XᵀX⟩ ∘ ⟨W Wᵀ⟩.
    drive, guess : (subjects, components) arrays
        The precision times the mean, and the means so far.
    known : (crowds, components, components) array or None
        Recent bases, which still nearly diagonalise what they did.
    """
    alike, loners, crowds = _divide(patterns, noise)
    examples = np.array([*(rows[0] for rows in alike), *loners], dtype=int)
    matrices, log_precisions = (
        np.empty((len(examples), *information.shape[1:])),
        np.empty(len(examples)),
    )

    def invert(own: slice) -> None:
        matrices[own], log_precisions[own] = inverses(
            precisions(noise[:, examples[own]], information)
        )

    slicer.map(invert, len(examples), information[0].size)
    log_volume = -np.array([*map(len, alike), *np.ones(len(loners))]) @ log_precisions
    courses, variances = np.empty_like(drive), np.zeros_like(drive)
    slots = np.empty(len(drive), dtype=int)
    for slot, rows in enumerate(alike):
        slots[rows], courses[rows] = slot, drive[rows] @ matrices[slot]
    slots[loners] = np.arange(len(alike), len(matrices))
    courses[loners] = (matrices[len(alike) :] @ drive[loners, :, None])[:, :, 0]
    bases = np.empty((len(crowds), *information.shape[1:]))
    for n, rows in enumerate(crowds):
        recent = known[n] if known is not None and len(known) == len(crowds) else None
        crowd = _Crowd(noise[:, rows], information, recent)
        slots[rows], bases[n], variances[rows] = len(matrices) + n, crowd.basis, crowd.variances
        courses[rows] = slicer.joined(
            partial(crowd.means, drive[rows], guess[rows]), len(rows), len(noise) * drive.shape[1]
        )
        log_volume += crowd.log_volume
    return courses, CourseCovariance(slots, matrices, bases, variances, float(log_volume))


def inverses(matrices: Array) -> tuple[Array, Array]:
    """And the log determinants, of positive definite matrices."""
    roots = np.linalg.cholesky(matrices)
    log_determinants = 2 * np.log(diagonals(roots)).sum(axis=1)
    for root in roots if roots.size else ():
        root[:] = scipy.linalg.lapack.dtrtri(root.T)[0].T
    return roots.mT @ roots, log_determinants


def exact_courses(
    noise: Array, information: Array, drive: Array, slicer: Slicer = ONE_THREAD
) -> tuple[Array, Array]:
    """Everyone's exact means and variances, which is worth its cost once.

    Several drives may lie along a third axis.
    """
    drives = np.atleast_3d(drive)
    courses, variances = np.empty(drives.shape), np.empty(drives.shape[:2])

    def solve(rows: slice) -> None:
        distinct, index = np.unique(noise[:, rows], axis=1, return_inverse=True)
        covariance = inverses(precisions(distinct, information))[0][index.ravel()]
        courses[rows] = covariance @ drives[rows]
        variances[rows] = diagonals(covariance)

    slicer.map(solve, len(drive), 4 * information[0].size)  # Each has four matrices on the way.
    return courses.reshape(drive.shape), variances


def _smallest_crowd(n_modalities: int) -> int:
    return MIN_CROWD + CROWD_FOR_A_MODALITY * n_modalities


def count_matrices(sizes: Sequence[int], n_modalities: int) -> int:
    """About how many are held with subject noise, for patterns of scans of these sizes."""
    return sum(min(size, _smallest_crowd(n_modalities) + size // 20) for size in sizes)


def _divide(patterns: Sequence[Array], noise: Array) -> tuple[list[Array], Array, list[Array]]:
    """Those with one and the same covariance, those with their own, and the crowds."""
    alike, loners, crowds = [], [np.empty(0, dtype=int)], []
    for rows in patterns:
        own = noise[:, rows]
        if np.all(own == own[:, :1]):
            alike.append(rows)
            continue
        own = own[own[:, 0] > 0]
        relative = own / own.mean(axis=1, keepdims=True)
        # The prior's precision is the same for all, and so is 1 here.
        usual = relative.max(axis=0, initial=1) < MAX_IMBALANCE * relative.min(axis=0, initial=1)
        if usual.sum() < _smallest_crowd(len(noise)):
            loners.append(rows)
        else:
            loners.append(rows[~usual])
            crowds.append(rows[usual])
    return alike, np.concatenate(loners), crowds


class _Crowd:
    """A basis that whitens the mean precision, and diagonalises the main departure from it."""

    def __init__(self, noise: Array, information: Array, recent: Array | None) -> None:
        mean = noise.mean(axis=1, keepdims=True)
        self._departures = noise - mean
        self._precision = precisions(mean, information)[0]
        if recent is None or not recent.size:
            main = self._main_departure(diagonals(information) / diagonals(self._precision))
            departure = (main @ _flat(information)).reshape(self._precision.shape)
            self.basis = scipy.linalg.eigh(departure, self._precision, check_finite=False)[1]
        else:
            root = np.linalg.cholesky(recent.T @ self._precision @ recent)
            self.basis = recent @ scipy.linalg.lapack.dtrtri(root.T)[0]
        self._to_basis = self._precision @ self.basis
        halves = information @ self.basis
        shares = np.einsum("ij,tij->tj", self.basis, halves)
        self.variances = 1 / (1 + self._departures.T @ shares)
        self._parts = self.basis.T.astype(np.float32) @ halves.astype(np.float32)
        whitening = noise.shape[1] * np.linalg.slogdet(self._precision)[1]
        self.log_volume = np.log(self.variances).sum() - whitening

    def _main_departure(self, shares: Array) -> Array:
        """The mixture of modalities along which people's precisions differ most.

        A change to all components alike is diagonal in any basis, so it does not count.
        """
        shares = shares - shares.sum(axis=1, keepdims=True) / max(shares.shape[1], 1)
        values, vectors = np.linalg.eig(self._departures @ self._departures.T @ (shares @ shares.T))
        return np.asarray(vectors[:, values.real.argmax()].real)

    def _departure_times(self, vectors: Array, rows: slice) -> Array:
        """The small part of the precision, for which float32 will do."""
        products = vectors.astype(np.float32) @ self._parts
        departures = self._departures[:, rows].astype(np.float32)
        return np.asarray(np.einsum("tr,tri->ri", departures, products))

    def means(self, drive: Array, guess: Array, rows: slice) -> Array:
        """One preconditioned step with an exact line search, so the free energy rises."""
        means = guess[rows] @ self._to_basis
        residual = drive[rows] @ self.basis - means - self._departure_times(means, rows)
        direction = residual * self.variances[rows]
        curvature = np.vecdot(direction, direction + self._departure_times(direction, rows))
        length = np.vecdot(residual, direction) / (curvature + 1e-100)
        step = (length[:, None] * direction).astype(np.float32)
        return np.asarray(guess[rows] + step @ self.basis.T.astype(np.float32))
