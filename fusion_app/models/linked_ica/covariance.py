"""The covariance of everyone's courses, and the sums over people that the updates need of it."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.compute.kernels import compiled, inlined
from fusion_app.compute.matrices import multiply
from fusion_app.compute.records import OnceAnArray


def diagonals(matrices: Array) -> Array:
    return matrices.diagonal(0, -2, -1)


def _flat(matrices: Array) -> Array:
    return matrices.reshape(len(matrices), matrices.shape[1] * matrices.shape[2])


@dataclass(frozen=True)
class CourseCovariance(OnceAnArray):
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
    examples : (patterns,) array
        The people whose matrices it holds when it is read as an array.
    """

    slots: Array
    matrices: Array
    bases: Array
    variances: Array
    log_volume: float
    examples: Array = field(default_factory=lambda: np.zeros(0, dtype=int))

    @classmethod
    def zero(cls, n_subjects: int, n_components: int) -> "CourseCovariance":
        matrix = np.zeros((1, n_components, n_components))
        slots, variances = np.zeros(n_subjects, dtype=int), np.zeros((n_subjects, n_components))
        return cls(slots, matrix, matrix[:0], variances, -np.inf)

    def __array__(self, dtype: np.dtype[np.generic] | None = None, copy: bool = False) -> Array:
        result = np.empty((len(self.examples), *self.matrices.shape[1:]), dtype)
        for matrix, row in zip(result, self.examples, strict=True):
            if (crowd := self.slots[row] - len(self.matrices)) < 0:
                matrix[:] = self.matrices[crowd]
            else:
                matrix[:] = self.bases[crowd] * self.variances[row] @ self.bases[crowd].T
        result.flags.writeable = bool(copy)  # A change to what is taken for a view would be lost.
        return result

    def shown_for(self, examples: Array) -> "CourseCovariance":
        return replace(self, examples=examples)

    def _pooled(self, weights: Array) -> tuple[Array, Array]:
        return _pooled(self.slots, self.variances, weights, len(self.matrices), len(self.bases))

    def weighted_sum(self, weights: Array) -> Array:
        """Σ weight × covariance, for each row of (k, subjects) weights."""
        by_matrix, by_basis = self._pooled(weights)
        total = (by_matrix @ _flat(self.matrices)).reshape(len(weights), *self.matrices.shape[1:])
        _add_crowds(total, self.bases, by_basis)
        return np.asarray(total)

    def traces(self, matrices: Array) -> Array:
        """The (k, subjects) traces of k symmetric matrices times each one's covariance."""
        whole = np.dot(_flat(self.matrices), _flat(matrices).T)
        return _traces(self.slots, whole, self.bases, self.variances, matrices)

    @cached_property
    def diagonals(self) -> Array:
        """Each one's variances, as (subjects, components)."""
        result, is_whole = np.empty(self.variances.shape), self.slots < len(self.matrices)
        result[is_whole] = diagonals(self.matrices)[self.slots[is_whole]]
        for slot, basis in enumerate(self.bases, len(self.matrices)):
            result[self.slots == slot] = self.variances[self.slots == slot] @ (basis**2).T
        return result

    @cached_property
    def totals(self) -> Array:
        """The sum of everyone's `diagonals`, at a fraction of their cost."""
        return _totals(self.slots, self.matrices, self.bases, self.variances)

    def scaled(self, factors: Array) -> "CourseCovariance":
        """That of the courses times these factors."""
        matrices, bases = self.matrices * factors * factors[:, None], self.bases * factors[:, None]
        log_volume = self.log_volume + 2 * len(self.slots) * np.add.reduce(np.log(factors))
        return replace(self, matrices=matrices, bases=bases, log_volume=log_volume)


def precisions(noise: Array, information: Array) -> Array:
    """Of the courses (eq. D.4), for each column of (modalities, people) noise precisions."""
    size = information.shape[1]
    flat = noise.T @ _flat(information)
    flat[:, :: size + 1] += 1
    return np.asarray(flat.reshape(len(flat), size, size))


@inlined
def _pooled(
    slots: Array, variances: Array, weights: Array, n_matrices: int, n_bases: int
) -> tuple[Array, Array]:
    """For each row of weights: its sum for each whole matrix, and Σ weight × d for each basis."""
    by_matrix = np.zeros((len(weights), n_matrices))
    by_basis = np.zeros((len(weights), n_bases, variances.shape[1]))
    for r in range(len(slots)):
        for k in range(len(weights)):
            weight = weights[k, r]
            if slots[r] < n_matrices:
                by_matrix[k, slots[r]] += weight
            else:
                total, own = by_basis[k, slots[r] - n_matrices], variances[r]
                for i in range(len(own)):
                    total[i] += weight * own[i]
    return by_matrix, by_basis


@compiled
def _totals(slots: Array, matrices: Array, bases: Array, variances: Array) -> Array:
    ones = np.ones((1, len(slots)))
    counts, sums = _pooled(slots, variances, ones, len(matrices), len(bases))
    totals = np.zeros(variances.shape[1])
    for i in range(len(totals)):
        for n in range(len(matrices)):
            totals[i] += counts[0, n] * matrices[n, i, i]
        for n in range(len(bases)):
            for j in range(len(totals)):
                totals[i] += sums[0, n, j] * bases[n, i, j] ** 2
    return totals


@compiled
def _add_crowds(totals: Array, bases: Array, variances: Array) -> None:
    """Add B diag(d) Bᵀ to each total, for (totals, bases, components) variances."""
    size = bases.shape[1]
    scaled, product = np.empty((size, size)), np.empty((size, size))
    for k in range(len(totals)):
        for n in range(len(bases)):
            for i in range(size):
                for j in range(size):
                    scaled[i, j] = bases[n, j, i] * variances[k, n, i]
            multiply(bases[n], scaled, product)
            for i in range(size):
                for j in range(size):
                    totals[k, i, j] += product[i, j]


@compiled
def _traces(slots: Array, whole: Array, bases: Array, variances: Array, matrices: Array) -> Array:
    """`whole` holds them for the whole covariances, as (those, matrices)."""
    size = bases.shape[1]
    in_bases, product = np.zeros((len(bases), len(matrices), size)), np.empty((size, size))
    for n in range(len(bases)):
        for k in range(len(matrices)):
            multiply(matrices[k], bases[n], product)
            for i in range(size):
                for j in range(size):
                    in_bases[n, k, j] += product[i, j] * bases[n, i, j]
    traces = np.empty((len(matrices), len(slots)))
    for r in range(len(slots)):
        for k in range(len(matrices)):
            if slots[r] < len(whole):
                trace = whole[slots[r], k]
            else:
                trace, shares, own = 0.0, in_bases[slots[r] - len(whole), k], variances[r]
                for i in range(len(own)):
                    trace += shares[i] * own[i]
            traces[k, r] = trace
    return traces
