"""Each voxel's mean and its slopes on any confounds, integrated out under a flat prior."""

from dataclasses import dataclass

import numpy as np

from fusion_app.compute.arrays import Array, Mask
from fusion_app.compute.kernels import compiled, inlined
from fusion_app.compute.matrices import factorise, invert, multiply

ALL = slice(None)
RANK_TOLERANCE = 1e-10
"""Of an eigenvalue of the regressors' products, over the number of participants."""


def regressor_columns(confounds: Array, centre: Array, mixing: Array) -> Array:
    return np.column_stack([np.ones(len(confounds)), (confounds - centre) @ mixing])


@dataclass(frozen=True)
class Regressors:
    """What is integrated out of every voxel.

    Attributes
    ----------
    columns : (subjects, terms) array
        Ones, then the confounds: centred, uncorrelated and of unit variance.
    centre, mixing : (confounds,), (confounds, terms − 1) arrays
        What makes those columns from the caller's confounds.
    gaps : (confounds, k) array
        The combinations of confounds that did not vary, so that their effect is unknown.
    """

    columns: Array
    centre: Array
    mixing: Array
    gaps: Array

    @classmethod
    def of(cls, confounds: Array) -> "Regressors":
        """From (subjects, confounds) values, which may repeat each other or be constant."""
        centre = confounds[0] + (confounds - confounds[0]).mean(axis=0)
        spread = np.std(confounds - centre, axis=0)
        spread[spread == 0] = 1
        standard = (confounds - centre) / spread
        variances, axes = np.linalg.eigh(standard.T @ standard / len(standard))
        kept = variances > RANK_TOLERANCE
        mixing = axes[:, kept] / np.sqrt(variances[kept]) / spread[:, None]
        return cls(
            regressor_columns(confounds, centre, mixing),
            centre,
            mixing,
            axes[:, ~kept] / spread[:, None],
        )

    @classmethod
    def none(cls, n_subjects: int) -> "Regressors":
        """The mean alone."""
        return cls.of(np.empty((n_subjects, 0)))

    @property
    def n_terms(self) -> int:
        return int(self.columns.shape[1])

    def removed_from(self, values: Array) -> Array:
        """What an unweighted regression leaves of (subjects, k) values."""
        return np.asarray(values - self.columns @ (self.columns.T @ values) / len(values))

    def erased(self, scans: Mask) -> Mask:
        """The scans that the terms fit exactly, such as the only one of a site."""
        leverage = Baseline.of(self.columns, self.unseen(scans), scans * 1.0).variance
        return np.asarray(scans & (leverage > 1 - 1e-6))

    def ranks(self, scans: Mask) -> Array:
        """For each row of scans, the dimensions that the terms take from them."""
        n_unseen = np.trace(self.unseen(scans), axis1=1, axis2=2).round().astype(int)
        return np.asarray(self.n_terms - n_unseen)

    def unseen(self, scans: Mask) -> Array:
        """For each row of scans, the projection on the combinations of terms that are zero there.

        A site without any scan of a modality is one.
        """
        products = (self.columns.T * scans[:, None]) @ self.columns / len(self.columns)
        values, vectors = np.linalg.eigh(products)
        return np.asarray((vectors * (values < RANK_TOLERANCE)[:, None]) @ vectors.mT)


@inlined
def _coefficient_precision(columns: Array, unseen: Array, noise: Array) -> Array:
    """Of a voxel's baseline in one modality."""
    weighted, precision = np.empty(columns.shape), np.empty(unseen.shape)
    for r in range(len(columns)):
        for k in range(columns.shape[1]):
            weighted[r, k] = noise[r] * columns[r, k]
    multiply(weighted.T, columns, precision)
    for k in range(len(precision)):
        for m in range(len(precision)):
            precision[k, m] += unseen[k, m]
    return precision


@compiled
def coefficient_volumes(columns: Array, unseen: Array, noise: Array) -> Array:
    """For each modality, the log determinant of the precision of a voxel's baseline."""
    volumes = np.empty(len(noise))
    for t in range(len(noise)):
        volumes[t] = factorise(_coefficient_precision(columns, unseen[t], noise[t]))
    return volumes


@compiled
def _regression(columns: Array, unseen: Array, noise: Array) -> tuple[Array, Array]:
    """A `Baseline`'s weights and variance."""
    weights = np.empty((len(noise), columns.shape[1], len(columns)))
    variance, solved = np.zeros(noise.shape), np.empty(columns.shape)
    for t in range(len(noise)):
        covariance = _coefficient_precision(columns, unseen[t], noise[t])
        invert(covariance)
        multiply(columns, covariance, solved)
        for r in range(len(columns)):
            for k in range(columns.shape[1]):
                weights[t, k, r] = solved[r, k] * noise[t, r]
                variance[t, r] += solved[r, k] * columns[r, k]
    return weights, variance


@compiled
def _residuals(values: Array, columns: Array, weights: Array) -> Array:
    """`values` has a matrix for each of the modalities in `weights`, or one for them all."""
    residuals = np.empty((len(weights), values.shape[1], values.shape[2]))
    coefficients = np.empty((columns.shape[1], values.shape[2]))
    for t in range(len(weights)):
        own, left = values[t % len(values)], residuals[t]
        multiply(weights[t], own, coefficients)
        multiply(columns, coefficients, left)
        for r in range(len(own)):
            for i in range(own.shape[1]):
                left[r, i] = own[r, i] - left[r, i]
    return residuals


@dataclass(frozen=True)
class Baseline:
    """The regression on `columns` that weighs each scan by its precision.

    Attributes
    ----------
    columns : (subjects, terms) array
    weights : (modalities, terms, subjects) array
        From a voxel's values to its coefficients.
    variance : (modalities, subjects) array
        Of the fitted value.
    """

    columns: Array
    weights: Array
    variance: Array

    @classmethod
    def of(cls, columns: Array, unseen: Array, noise: Array) -> "Baseline":
        return cls(columns, *_regression(*map(np.ascontiguousarray, (columns, unseen, noise))))

    def removed_from(self, values: Array, rows: slice | list[int] = ALL) -> Array:
        """(modalities, subjects, k), for values of that shape or without its first axis."""
        stack = np.ascontiguousarray(values if values.ndim == 3 else values[None], np.float64)
        return _residuals(stack, self.columns, self.weights[rows])
