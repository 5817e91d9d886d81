"""q(H): each participant's courses, and their covariance without an inverse for each person."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import scipy

from fusion_app.compute.arrays import Array
from fusion_app.compute.kernels import compiled
from fusion_app.compute.unlocked import triangular_inverses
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
    def _crowds(self) -> list[tuple[Array, Array, Array]]:
        """Each crowd's rows, basis and variances."""
        rows = (
            np.flatnonzero(self.slots == len(self.matrices) + n) for n in range(len(self.bases))
        )
        return [(own, B, self.variances[own]) for own, B in zip(rows, self.bases, strict=True)]

    def _by_person(self, values: Array) -> Array:
        """From a row for each of the `matrices`. Those of people in a crowd are still to be set."""
        if not len(values):
            return np.empty((len(self.slots), values.shape[1]))
        return values.take(self.slots, axis=0, mode="clip")

    def weighted_sum(self, weights: Array) -> Array:
        """Σ weight × covariance, for each row of (k, subjects) weights."""
        count, size = self.matrices.shape[:2]
        pooled = [np.bincount(self.slots, row, count)[:count] for row in weights]
        total = (np.array(pooled) @ _flat(self.matrices)).reshape(len(weights), size, size)
        for rows, basis, variances in self._crowds:
            total += (basis * np.dot(weights[:, rows], variances)[:, None]) @ basis.T
        return np.asarray(total)

    def traces(self, matrices: Array) -> Array:
        """The (k, subjects) traces of k symmetric matrices times each one's covariance."""
        traces = self._by_person(np.dot(_flat(self.matrices), _flat(matrices).T)).T
        for rows, basis, variances in self._crowds:
            traces[:, rows] = np.sum(matrices @ basis * basis, axis=1) @ variances.T
        return traces

    @cached_property
    def diagonals(self) -> Array:
        """Each one's variances, as (subjects, components)."""
        result = self._by_person(diagonals(self.matrices))
        for rows, basis, variances in self._crowds:
            result[rows] = variances @ (basis**2).T
        return result

    @cached_property
    def totals(self) -> Array:
        """The sum of everyone's `diagonals`, at a fraction of their cost."""
        counts = np.bincount(self.slots, minlength=len(self.matrices))[: len(self.matrices)]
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


def course_posterior(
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
    courses, variances = np.empty(drive.shape), np.zeros(drive.shape)
    slots = np.empty(len(drive), dtype=int)
    log_volume = 0.0
    for slot, rows in enumerate(alike):
        slots[rows], courses[rows] = slot, drive[rows] @ matrices[slot]
        log_volume -= len(rows) * log_precisions[slot]
    if len(loners):
        slots[loners] = np.arange(len(alike), len(matrices))
        courses[loners] = (matrices[len(alike) :] @ drive[loners, :, None])[:, :, 0]
        log_volume -= log_precisions[len(alike) :].sum()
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


def _doubled_logs(roots: Array) -> Array:
    return np.asarray(2 * np.add.reduce(np.log(diagonals(roots)), axis=-1))


def log_determinants(matrices: Array) -> Array:
    """Of positive definite matrices."""
    return _doubled_logs(np.linalg.cholesky(matrices))


def inverses(matrices: Array) -> tuple[Array, Array]:
    """And the log determinants, of positive definite matrices."""
    roots = np.linalg.cholesky(matrices)
    inverted = triangular_inverses(roots)
    return inverted.mT @ inverted, _doubled_logs(roots)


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
        if (own == own[:, :1]).all():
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
            self.basis = recent @ triangular_inverses(root[None])[0].T
        # On real data a modality has no part in most components, and those rows are zero.
        self._parts = np.divmod(np.flatnonzero(diagonals(information)), information.shape[1])
        rows = information[self._parts]
        shares = rows @ self.basis * self.basis[self._parts[1]]
        by_modality = np.arange(len(noise))[:, None] == self._parts[0]
        self.variances = 1 / (1 + self._departures.T @ (by_modality @ shares))
        self._rows, self._rough_basis = rows.astype(np.float32), self.basis.astype(np.float32)
        whitening = noise.shape[1] * log_determinants(self._precision)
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
        products = vectors.astype(np.float32, copy=False) @ self._rows.T
        departures = np.ascontiguousarray(self._departures[:, rows])
        return _summed(products, departures, *self._parts, vectors.shape[1])

    def means(self, drive: Array, guess: Array, rows: slice) -> Array:
        """One preconditioned step with an exact line search, so the free energy rises."""
        means = guess[rows]
        residual = drive[rows] - means @ self._precision - self._departure_times(means, rows)
        whitened = residual.astype(np.float32) @ self._rough_basis
        direction = whitened * self.variances[rows]
        step = direction.astype(np.float32) @ self._rough_basis.T
        curvature = np.vecdot(direction, direction)
        curvature += np.vecdot(step, self._departure_times(step, rows))
        length = np.vecdot(whitened, direction) / (curvature + 1e-100)
        return np.asarray(means + length[:, None] * step)


@compiled
def _summed(
    products: Array, weights: Array, modalities: Array, components: Array, n_components: int
) -> Array:
    """(people, parts) products, summed for each component with (modalities, people) weights."""
    sums = np.zeros((len(products), n_components))
    for r in range(len(products)):
        for n in range(len(components)):
            sums[r, np.uintp(components[n])] += weights[np.uintp(modalities[n]), r] * products[r, n]
    return sums
