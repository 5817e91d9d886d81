"""AVICA's likelihood, its gradient, and the posterior of the sources.

The data are `whitened`: a (samples, views, k) array in which each view has zero mean and identity
covariance. Equation numbers are those of Richard et al. (2021).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fusion_app.compute.arrays import Array

PRIOR_VARIANCES = (0.5, 1.5)
"""A source's density is an equal mixture of two centred Gaussians with these variances (eq. 3)."""

_BLOCK_VALUES = 2**17


class Parameters(NamedTuple):
    """`unmixing` is Wⁱ, (views, k, k). `precision` is 1 / Σⁱ, (views, k)."""

    unmixing: Array
    precision: Array

    @property
    def weights(self) -> Array:
        """Each view's share of each source's precision: (λⁱ)², (views, k)."""
        return np.asarray(self.precision / self.precision.sum(axis=0))

    @property
    def pooled_noise(self) -> Array:
        """The noise variance left in the weighted average of the views: σ² / m, (k,)."""
        return np.asarray(1 / self.precision.sum(axis=0))

    @property
    def pooling(self) -> Array:
        """The (views × k, k) matrix that takes the views to their weighted average, s̃."""
        weighted = self.unmixing * self.weights[:, :, None]
        return np.asarray(weighted.transpose(0, 2, 1).reshape(-1, weighted.shape[1]))


class Posterior(NamedTuple):
    """E[s | x] (eq. 10), Var[s | x], and φ and φ″ at s̃. Each is (samples, k)."""

    mean: Array
    variance: Array
    energy: Array
    energy_curvature: Array


def posterior(pooled: Array, pooled_noise: Array) -> Posterior:
    """The sources' posterior, given the views' weighted average and its noise variance."""
    narrow, wide = (variance + pooled_noise for variance in PRIOR_VARIANCES)
    gap = 1 / narrow - 1 / wide
    squared = pooled * pooled
    narrow_odds = np.sqrt(wide / narrow) * np.exp(-0.5 * gap * squared)
    extra = gap * narrow_odds / (1 + narrow_odds)
    slope = 1 / wide + extra
    curvature = slope - extra * (gap - extra) * squared
    return Posterior(
        # Tweedie's formulae, which count the spread between the two Gaussians' means.
        mean=pooled * (1 - pooled_noise * slope),
        variance=pooled_noise - pooled_noise**2 * curvature,
        energy=squared / (2 * wide) - np.log1p(narrow_odds) + 0.5 * np.log(8 * np.pi * wide),
        energy_curvature=curvature,
    )


@dataclass(frozen=True)
class State:
    """Parameters, with the averages over samples that every update is made from.

    Attributes
    ----------
    loss : float
        The negative log-likelihood of one sample (eq. 4).
    cross : (views, k, k) array
        E[s xᵀ] for each view.
    source_power, pooled_power, energy_curvature : (k,) arrays
        E[s²] under the posterior, E[s̃²] and E[φ″(s̃)].
    """

    parameters: Parameters
    loss: float
    cross: Array
    source_power: Array
    pooled_power: Array
    energy_curvature: Array

    @property
    def source_variance(self) -> Array:
        """The variance that the views share, kept near the prior's where noise drowns it."""
        noise = self.parameters.pooled_noise
        lowest, highest = PRIOR_VARIANCES
        return np.asarray(np.clip(self.pooled_power - noise, lowest, highest * (1 + 1 / noise)))

    def unmixing_gradient(self) -> Array:
        """The gradient for E in W ← (I + E) W, (views, k, k)."""
        unmixing, precision = self.parameters
        moments = (unmixing - self.cross) @ unmixing.mT
        return np.asarray(precision[:, :, None] * moments - np.eye(unmixing.shape[1]))

    def precision_gradient(self) -> Array:
        """The gradient for the logarithm of the precisions, (views, k)."""
        unmixing, precision = self.parameters
        residual_power = np.sum(unmixing * (unmixing - 2 * self.cross), 2) + self.source_power
        return np.asarray(0.5 * (precision * residual_power - 1))


def pool(whitened: Array, parameters: Parameters) -> Array:
    """The weighted average of the unmixed views: s̃, (samples, k)."""
    return np.asarray(whitened.reshape(len(whitened), -1) @ parameters.pooling)


def evaluate(whitened: Array, parameters: Parameters) -> State:
    """Make one pass over the data."""
    n_samples, n_views, n_sources = whitened.shape
    unmixing, precision = parameters
    pooling, pooled_noise = parameters.pooling, parameters.pooled_noise
    cross = np.zeros((n_views * n_sources, n_sources))
    sums = np.zeros((4, n_sources))
    rows = max(128, _BLOCK_VALUES // (n_views * n_sources))
    for start in range(0, n_samples, rows):
        block = whitened[start : start + rows].reshape(-1, n_views * n_sources)
        pooled = block @ pooling
        sources = posterior(pooled, pooled_noise)
        cross += block.T @ sources.mean
        terms = (sources.mean**2, pooled**2, sources.energy, sources.energy_curvature)
        sums += [np.ones(len(block)) @ term for term in terms]
    mean_power, pooled_power, energy, curvature = sums / n_samples

    disagreement = np.sum(precision * np.sum(unmixing**2, 2), 0) - pooled_power / pooled_noise
    log_variances = -np.log(precision).sum(axis=0) - np.log(pooled_noise)
    constant = (n_views - 1) * np.log(2 * np.pi)
    by_source = 0.5 * (disagreement + log_variances + constant) + energy
    return State(
        parameters,
        loss=float(by_source.sum() - np.linalg.slogdet(unmixing)[1].sum()),
        cross=cross.reshape(n_views, n_sources, n_sources).mT / n_samples,
        source_power=mean_power + pooled_noise - pooled_noise**2 * curvature,
        pooled_power=pooled_power,
        energy_curvature=curvature,
    )


def raise_to_floor(precision: Array, floor: float) -> Array:
    """Raise the lowest precisions until every view's weight is at least `floor` (μ², eq. 5)."""
    largest_sums = np.cumsum(np.sort(precision, axis=0)[::-1], axis=0)
    n_raised = np.arange(len(precision))[::-1, None]
    lowest = np.max(floor * largest_sums / (1 - floor * n_raised), axis=0)
    return np.asarray(np.maximum(precision, lowest))
