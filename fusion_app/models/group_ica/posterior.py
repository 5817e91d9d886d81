"""The E-step, exact or factorised.

All that a voxel says about its sources s is in their least-squares estimate, z = s + n, where n
has the covariance Σ = (Mᵀ Ψ⁻¹ M)⁻¹. Each source is split as s = g + u: g is Gaussian with the
variance of the narrowest class, and u holds the class's mean and excess variance. So
z = u + (g + n), and g is integrated out exactly with the noise.
"""

from itertools import product
from typing import NamedTuple, Protocol

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.compute.kernels import compiled
from fusion_app.models.group_ica.factors import sweep_voxels
from fusion_app.models.group_ica.runs import WIDE_BLOCK_VOXELS, voxel_blocks

LOG_TWO_PI = float(np.log(2 * np.pi))


class Mixtures(NamedTuple):
    """The sources' Gaussian mixtures (eq. 6).

    Class j of source l has `weights[l, j]`, `means[l, j]` and the variance
    ``base[l] + excess[l, j]``. The excess of class 0 is zero.
    """

    weights: Array
    means: Array
    base: Array
    excess: Array


class Posterior(NamedTuple):
    """The log density of the estimates z, summed over voxels, with its gradients.

    Attributes
    ----------
    log_density : float
        A lower bound, after the factorised E-step.
    pull : (voxels, q) array
        Minus the gradient in z. The posterior mean is ``z - pull @ Σ`` (eq. 13).
    responsibilities : (voxels, q, m) array
        The probability of each class (eq. 15).
    covariance_gradient : (q, q) array
    mean_gradient, excess_gradient : (q, m) arrays
    offsets, offset_variances : (voxels, q) arrays or None
        The posterior mean and variance of u, after the factorised E-step.
    """

    log_density: float
    pull: Array
    responsibilities: Array
    covariance_gradient: Array
    mean_gradient: Array
    excess_gradient: Array
    offsets: Array | None = None
    offset_variances: Array | None = None


class EStep(Protocol):
    def __call__(
        self, estimates: Array, covariance: Array, mixtures: Mixtures, previous: Posterior | None
    ) -> Posterior: ...


class _Terms(NamedTuple):
    """The m^q Gaussians whose mixture is the density of z, one for each choice of classes."""

    membership: Array
    means: Array
    precisions: Array
    coefficients: Array

    @classmethod
    def of(cls, covariance: Array, mixtures: Mixtures) -> "_Terms":
        size, n_classes = mixtures.means.shape
        classes = np.array(list(product(range(n_classes), repeat=size)))
        chosen = (np.arange(size), classes)
        variances = mixtures.base + mixtures.excess[chosen]
        precisions = np.linalg.inv(covariance + variances[:, :, None] * np.eye(size))
        means = mixtures.means[chosen]
        linear = np.einsum("rij,rj->ri", precisions, means)
        constant = np.linalg.slogdet(precisions)[1] - size * LOG_TWO_PI - (linear * means).sum(1)
        constant = constant / 2 + np.log(mixtures.weights[chosen]).sum(axis=1)
        coefficients = np.column_stack([constant, linear, -precisions.reshape(len(means), -1) / 2])
        return cls(np.eye(n_classes)[classes], means, precisions, coefficients)

    def probabilities(self, estimates: Array) -> tuple[Array, Array, float]:
        """Each term's (terms, voxels) probability, the features 1, z and zzᵀ, and Σ log p(z)."""
        rows = np.ascontiguousarray(estimates.T)
        squares = (rows[:, None] * rows).reshape(-1, len(estimates))
        features = np.vstack([np.ones(len(estimates)), rows, squares])
        terms = self.coefficients @ features
        peak = terms.max(axis=0)
        terms -= peak
        # Denormal numbers are very slow, and add nothing.
        np.exp(np.maximum(terms, -60.0, out=terms), out=terms)
        total = terms.sum(axis=0)
        terms /= total
        return terms, features, float(np.sum(peak + np.log(total)))


def exact_posterior(
    estimates: Array, covariance: Array, mixtures: Mixtures, previous: Posterior | None = None
) -> Posterior:
    """Sum over all m^q choices of classes (eqs. 10 and 16)."""
    terms, (n_voxels, size) = _Terms.of(covariance, mixtures), estimates.shape
    log_density, moments = 0.0, np.zeros_like(terms.coefficients)
    pull, responsibilities = np.empty_like(estimates), np.empty((n_voxels, mixtures.means.size))
    for voxels in voxel_blocks(n_voxels, WIDE_BLOCK_VOXELS):
        probabilities, features, log_block = terms.probabilities(estimates[voxels])
        log_density += log_block
        moments += probabilities @ features.T
        expected = probabilities.T @ terms.coefficients
        quadratic = expected[:, size + 1 :].reshape(-1, size, size)
        pull[voxels] = -2 * np.einsum("vij,vj->vi", quadratic, estimates[voxels])
        pull[voxels] -= expected[:, 1 : size + 1]
        responsibilities[voxels] = probabilities.T @ terms.membership.reshape(len(moments), -1)
    counts, sums = moments[:, :1], moments[:, 1 : size + 1]
    deviations = sums - counts * terms.means
    scatter = moments[:, size + 1 :].reshape(-1, size, size)
    scatter = scatter - sums[:, :, None] * terms.means[:, None]
    scatter -= terms.means[:, :, None] * deviations[:, None]
    precisions = terms.precisions
    gradients = (precisions @ scatter @ precisions - counts[:, :, None] * precisions) / 2
    return Posterior(
        log_density,
        pull,
        responsibilities.reshape(n_voxels, size, -1),
        gradients.sum(axis=0),
        np.einsum("rik,rk,rij->ij", precisions, deviations, terms.membership),
        np.einsum("rii,rij->ij", gradients, terms.membership),
    )


@compiled
def _class_statistics(
    cavities: Array, responsibilities: Array, means: Array, inverse_spreads: Array
) -> tuple[Array, Array, Array]:
    """The gradients in the classes' means and variances, and each cavity's d² log p / dt²."""
    mean_gradient, excess_gradient = np.zeros_like(means), np.zeros_like(means)
    curvatures = np.empty_like(cavities)
    for voxel in range(len(cavities)):
        for source in range(len(means)):
            first, second = 0.0, 0.0
            for j in range(means.shape[1]):
                share, inverse = responsibilities[voxel, source, j], inverse_spreads[source, j]
                slope = (cavities[voxel, source] - means[source, j]) * inverse
                mean_gradient[source, j] += share * slope
                excess_gradient[source, j] += share * (slope * slope - inverse) / 2
                first += share * slope
                second += share * (slope * slope - inverse)
            curvatures[voxel, source] = second - first * first
    return mean_gradient, excess_gradient, curvatures


def factorised_posterior(
    estimates: Array, covariance: Array, mixtures: Mixtures, previous: Posterior | None = None
) -> Posterior:
    """Take the offsets u to be independent given the data, starting from `previous`.

    The sources stay correlated through g. So the bound is tight where Σ is diagonal, and also
    where Σ is small beside the narrowest classes, however much the time courses correlate.
    """
    n_voxels, size = estimates.shape
    precision = np.linalg.inv(covariance + np.diag(mixtures.base))
    variances = 1 / np.diag(precision)
    inverse_spreads = 1 / (mixtures.excess + variances[:, None])
    log_heights = np.log(mixtures.weights) + np.log(inverse_spreads * variances[:, None]) / 2
    offsets = np.array(
        estimates if previous is None or previous.offsets is None else previous.offsets, order="C"
    )
    pull, cavities = (estimates - offsets) @ precision, np.zeros(estimates.shape)
    responsibilities = np.empty((n_voxels, *mixtures.means.shape))
    means = np.ascontiguousarray(mixtures.means)
    log_density = sweep_voxels(
        precision, (log_heights, means, inverse_spreads), pull, offsets, cavities, responsibilities
    )
    mean_gradient, excess_gradient, curvatures = _class_statistics(
        cavities, responsibilities, means, inverse_spreads
    )
    cavities -= offsets
    log_density += np.einsum("vi,vi->i", cavities, cavities) @ np.diag(precision) / 2
    log_density -= np.vdot(pull, estimates - offsets) / 2
    log_density += n_voxels * (np.linalg.slogdet(precision)[1] - size * LOG_TWO_PI) / 2
    offset_variances = variances + curvatures * variances**2
    scatter = pull.T @ pull + (precision * offset_variances.sum(axis=0)) @ precision
    return Posterior(
        float(log_density),
        pull,
        responsibilities,
        (scatter - n_voxels * precision) / 2,
        mean_gradient,
        excess_gradient,
        offsets,
        offset_variances,
    )


def summed_covariance(posterior: Posterior, covariance: Array) -> Array:
    """The (q, q) posterior covariance of the sources, summed over voxels."""
    curvature = 2 * posterior.covariance_gradient - posterior.pull.T @ posterior.pull
    return np.asarray(len(posterior.pull) * covariance + covariance @ curvature @ covariance)


def source_variances(
    estimates: Array, covariance: Array, mixtures: Mixtures, posterior: Posterior
) -> Array:
    """The (voxels, q) posterior variance of the sources (eq. 14)."""
    if posterior.offset_variances is not None:
        gain = covariance @ np.linalg.inv(covariance + np.diag(mixtures.base))
        variances = np.diag(covariance - gain @ covariance) + posterior.offset_variances @ gain.T**2
        return np.asarray(np.maximum(variances, 0))
    terms = _Terms.of(covariance, mixtures)
    gains = covariance @ terms.precisions
    within = np.einsum("rii->ri", covariance - gains @ covariance)
    variances = np.empty_like(estimates)
    for voxels in voxel_blocks(len(estimates)):
        shrinkage = (estimates[voxels] - terms.means[:, None]) @ gains.transpose(0, 2, 1)
        spread = (shrinkage - posterior.pull[voxels] @ covariance) ** 2 + within[:, None]
        variances[voxels] = np.einsum(
            "rv,rvi->vi", terms.probabilities(estimates[voxels])[0], spread
        )
    return np.asarray(np.maximum(variances, 0))
