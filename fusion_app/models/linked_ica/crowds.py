"""People with the same scans but their own noise levels, who share one basis for q(H)."""

from collections.abc import Sequence

import numpy as np
import scipy

from fusion_app.compute.arrays import Array, Mask
from fusion_app.compute.kernels import compiled, inlined
from fusion_app.compute.matrices import factorise, multiply, whiten
from fusion_app.models.linked_ica.covariance import diagonals

MIN_CROWD, CROWD_FOR_A_MODALITY = 8, 2
"""A shared basis costs about as much as so many inverses."""
MAX_IMBALANCE = 30.0
"""Between a person's precisions, each over the crowd's. A ruined scan is far beyond it."""
PRODUCT_RUN = 64
"""So many variances, each within MAX_IMBALANCE of 1, multiply without overflow."""


def _smallest_crowd(n_modalities: int) -> int:
    return MIN_CROWD + CROWD_FOR_A_MODALITY * n_modalities


def count_matrices(sizes: Sequence[int], n_modalities: int) -> int:
    """About how many are held with subject noise, for patterns of scans of these sizes."""
    return sum(min(size, _smallest_crowd(n_modalities) + size // 20) for size in sizes)


def divide(patterns: Sequence[Array], noise: Array) -> tuple[list[Array], Array, list[Array]]:
    """Those with one and the same covariance, those with their own, and the crowds."""
    alike, loners, crowds = [], [np.empty(0, dtype=int)], []
    for rows in patterns:
        differ, usual = _usual(rows, noise)
        if not differ:
            alike.append(rows)
        elif len(crowd := rows[usual]) < _smallest_crowd(len(noise)):
            loners.append(rows)
        else:
            loners.append(rows[~usual])
            crowds.append(crowd)
    return alike, np.concatenate(loners), crowds


@inlined
def _means(rows: Array, noise: Array) -> Array:
    means = np.zeros(len(noise))
    for t in range(len(noise)):
        for r in rows:
            means[t] += noise[t, r] / len(rows)
    return means


@compiled
def _usual(rows: Array, noise: Array) -> tuple[bool, Mask]:
    """Whether any two of these people differ, and whose precisions are in balance."""
    differ, usual, means = False, np.empty(len(rows), np.bool_), _means(rows, noise)
    for n in range(len(rows)):
        least = most = 1.0  # The prior's precision is the same for all.
        for t in range(len(noise)):
            own = noise[t, rows[n]]
            differ |= own != noise[t, rows[0]]
            if own > 0:
                least, most = min(least, own / means[t]), max(most, own / means[t])
        usual[n] = most < MAX_IMBALANCE * least
    return differ, usual


class Crowd:
    """A basis that whitens the mean precision, and diagonalises the main departure from it."""

    def __init__(self, rows: Array, noise: Array, information: Array, recent: Array | None) -> None:
        self._rows = rows
        self._precision, self._departures = _centred(rows, noise, information)
        if recent is None or not recent.size:
            recent = self._new_basis(information)
        self.basis, whitening = _whitened(recent, self._precision)
        # On real data a modality has no part in most components, and those rows are zero.
        parts = np.nonzero(diagonals(information))
        rows_of_parts, self._parts = information[parts], np.array(parts, np.uintp)
        self.variances, log_volume = _variances(
            self.basis, self._departures, rows_of_parts, self._parts
        )
        self.log_volume = log_volume - len(rows) * whitening
        self._rough = self.basis.astype(np.float32), rows_of_parts.astype(np.float32)

    def _new_basis(self, information: Array) -> Array:
        """For the mixture of modalities along which people's precisions differ most.

        A change to all components alike is diagonal in any basis, so it does not count.
        """
        shares = diagonals(information) / diagonals(self._precision)
        shares -= shares.sum(axis=1, keepdims=True) / max(shares.shape[1], 1)
        values, vectors = np.linalg.eig(self._departures.T @ self._departures @ (shares @ shares.T))
        departure = np.tensordot(vectors[:, values.real.argmax()].real, information, 1)
        basis = scipy.linalg.eigh(departure, self._precision, check_finite=False)[1]
        return np.ascontiguousarray(basis)

    def step(self, drive: Array, guess: Array, courses: Array, some: slice) -> None:
        """Set some of the crowd's `courses`, by one preconditioned step from the `guess`.

        Its line search is exact, so the free energy rises.
        """
        own = (self._rows[some], self._departures[some], self.variances[some])
        shared = (self._precision, *self._rough, self._parts)
        _step(drive, np.ascontiguousarray(guess), courses, *own, *shared)


@compiled
def _centred(rows: Array, noise: Array, information: Array) -> tuple[Array, Array]:
    """The courses' mean precision, and (people, modalities) departures from the mean noise."""
    means, size = _means(rows, noise), information.shape[1]
    precision, departures = np.zeros((size, size)), np.empty((len(rows), len(noise)))
    for t in range(len(noise)):
        for n in range(len(rows)):
            departures[n, t] = noise[t, rows[n]] - means[t]
        for i in range(size):
            for j in range(size):
                precision[i, j] += means[t] * information[t, i, j]
    for i in range(size):
        precision[i, i] += 1
    return precision, departures


@compiled
def _whitened(recent: Array, precision: Array) -> tuple[Array, float]:
    """A basis near the `recent` one that whitens the precision, and that one's log determinant."""
    basis, correction = np.empty(recent.shape), np.empty(recent.shape)
    multiply(precision, recent, basis)
    multiply(recent.T, basis, correction)
    whiten(correction)
    multiply(recent, correction.T, basis)
    return basis, factorise(precision.copy())


@compiled
def _variances(
    basis: Array, departures: Array, information: Array, parts: Array
) -> tuple[Array, float]:
    """And the sum of their logs. `parts` has each row of `information`'s modality and component."""
    size = len(basis)
    products, shares = np.empty(information.shape), np.zeros((departures.shape[1], size))
    multiply(information, basis, products)
    for n in range(len(products)):
        for j in range(size):
            shares[parts[0, n], j] += products[n, j] * basis[parts[1, n], j]
    variances, log_volume = np.empty((len(departures), size)), 0.0
    multiply(departures, shares, variances)
    for r in range(len(variances)):
        for first in range(0, size, PRODUCT_RUN):
            run, product = variances[r, first : first + PRODUCT_RUN], 1.0
            for i in range(len(run)):
                run[i] = 1 / (1 + run[i])
                product *= run[i]
            log_volume += np.log(product)
    return variances, log_volume


@inlined
def _departure_times(vectors: Array, departures: Array, information: Array, parts: Array) -> Array:
    """The small part of each one's precision, for which float32 will do, times their vector."""
    products = np.empty((len(vectors), len(information)), np.float32)
    multiply(vectors, information.T, products)
    sums = np.zeros(vectors.shape)
    for r in range(len(vectors)):
        for n in range(len(information)):
            sums[r, parts[1, n]] += departures[r, parts[0, n]] * products[r, n]
    return sums


@compiled
def _step(
    drive: Array,
    guess: Array,
    courses: Array,
    rows: Array,
    departures: Array,
    variances: Array,
    precision: Array,
    basis: Array,
    information: Array,
    parts: Array,
) -> None:
    count, size = shape = variances.shape
    means, common = np.empty(shape), np.empty(shape)
    step, whitened = np.empty(shape, np.float32), np.empty(shape, np.float32)
    direction = np.empty(shape, np.float32)
    for r in range(count):
        for i in range(size):
            step[r, i] = means[r, i] = guess[rows[r], i]
    multiply(means, precision, common)
    own = _departure_times(step, departures, information, parts)
    for r in range(count):
        for i in range(size):
            step[r, i] = drive[rows[r], i] - common[r, i] - own[r, i]
    multiply(step, basis, whitened)
    for r in range(count):
        for i in range(size):
            direction[r, i] = whitened[r, i] * variances[r, i]
    multiply(direction, basis.T, step)
    own = _departure_times(step, departures, information, parts)
    for r in range(count):
        slope = curvature = 0.0
        for i in range(size):
            along = np.float64(direction[r, i])
            slope += whitened[r, i] * along
            curvature += along * along + step[r, i] * own[r, i]
        length = slope / (curvature + 1e-100)
        for i in range(size):
            courses[rows[r], i] = means[r, i] + length * step[r, i]
