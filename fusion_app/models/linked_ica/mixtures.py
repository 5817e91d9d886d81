"""Each map's mixture of Gaussians: its posterior, its update, and its part of the free energy.

The formulas are compiled loops. As operations on such small arrays they would cost far more, and
between two sweeps every other thread waits for them.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from math import lgamma, log
from typing import Protocol, TypeAlias

import numpy as np
from scipy.special import digamma

from fusion_app.compute.arrays import Array
from fusion_app.compute.kernels import compiled, inlined

# The priors of appendix D. Gamma distributions are given by shape and rate.
MEAN_PRIOR_VARIANCE = 1e6
PRECISION_PRIOR = (1e-6, 1e-3)
PROPORTION_PRIOR = 1.0

Entry: TypeAlias = float | Array
"""One number. NumPy's types cannot tell it from the array that it was taken from."""


@dataclass(frozen=True)
class Mixtures:
    """q(μ) q(β) q(π), as (mixture sets, components, gaussians) arrays.

    The likelihood cannot tell a map's scale from its weights', so only the priors of μ and β
    settle it, over thousands of iterations. Here the maps keep their scale and the priors move:
    a map in the priors' units is √`stretch` times the one held. `stretch` has a last axis of 1.
    """

    mean: Array
    mean_variance: Array
    precision_shape: Array
    precision_rate: Array
    concentration: Array
    stretch: Array

    @property
    def mean_prior_variance(self) -> Array:
        return MEAN_PRIOR_VARIANCE / self.stretch

    @property
    def precision_prior_rate(self) -> Array:
        return PRECISION_PRIOR[1] / self.stretch

    @cached_property
    def precision(self) -> Array:
        return np.asarray(self.precision_shape / self.precision_rate)

    @cached_property
    def _digammas(self) -> tuple[Array, Array, Array]:
        total = np.add.reduce(self.concentration, axis=2)
        return digamma(self.precision_shape), digamma(self.concentration), digamma(total)

    @cached_property
    def _log_priors(self) -> Array:
        factors = (self.mean_variance, self.precision_shape, self.precision_rate)
        return _log_priors(*factors, *self._digammas)

    @cached_property
    def _divergence(self) -> Array:
        factors = (self.mean, self.mean_variance, self.precision_shape, self.precision_rate)
        return _divergence(*factors, self.concentration, self.stretch, *self._digammas)

    def select(self, keep: Array) -> "Mixtures":
        return Mixtures(*(getattr(self, own.name).take(keep, 1) for own in fields(self)))


class LabelSums(Protocol):
    """These fields of the `Statistics`."""

    @property
    def count(self) -> Array: ...
    @property
    def first(self) -> Array: ...
    @property
    def second(self) -> Array: ...
    @property
    def entropy(self) -> Array: ...


def update_mixtures(mixtures: Mixtures, statistics: LabelSums) -> Mixtures:
    """Eqs. D.25 to D.34."""
    sums, stretch = (statistics.count, statistics.first, statistics.second), mixtures.stretch
    mean, variance, shape, rate, concentration = _updated(*sums, mixtures.precision, stretch)
    return Mixtures(mean, variance, shape, rate, concentration, stretch)


def update_stretch(mixtures: Mixtures) -> Mixtures:
    """F depends on the stretch s as a log s − b s − c / s, whose peak solves a quadratic."""
    stretch = _best_stretch(mixtures.mean, mixtures.mean_variance, mixtures.precision)
    return replace(mixtures, stretch=stretch)


def label_log_prior(mixtures: Mixtures) -> Array:
    """⟨log π⟩ + ½ ⟨log β⟩ − ½ ⟨β⟩ Var μ: the part of a label's log odds that no voxel affects."""
    return mixtures._log_priors


def mixture_divergence(mixtures: Mixtures) -> Array:
    """KL(μ) + KL(β) + KL(π) for each (mixture set, component)."""
    return mixtures._divergence


def map_divergence(mixtures: Mixtures, statistics: LabelSums) -> Array:
    """(ν/N) (KL(X) + KL(q)) for each (mixture set, component)."""
    sums = (statistics.count, statistics.first, statistics.second)
    log_prior = _log_prior_of_maps(*sums, mixtures.mean, mixtures.precision, mixtures._log_priors)
    return np.asarray(-log_prior - statistics.entropy)


@inlined
def gamma_divergence(
    shape: Entry, rate: Entry, digamma_of_shape: Entry, prior_shape: float, prior_rate: Entry
) -> Entry:
    of_shapes = (shape - prior_shape) * digamma_of_shape - lgamma(shape) + lgamma(prior_shape)
    return of_shapes + prior_shape * log(rate / prior_rate) + shape * (prior_rate / rate - 1)


@inlined
def _scatter(count: Entry, first: Entry, second: Entry, mean: Entry) -> Entry:
    """Σ q ⟨(X − mean)²⟩."""
    return np.maximum(second - 2 * first * mean + count * mean**2, 0)


@compiled
def _updated(count: Array, first: Array, second: Array, precision: Array, stretch: Array) -> Array:
    factors = np.empty((5, *count.shape))
    for k, i, g in np.ndindex(count.shape):
        own = k, i, g
        variance = 1 / (stretch[k, i, 0] / MEAN_PRIOR_VARIANCE + precision[own] * count[own])
        mean = variance * precision[own] * first[own]
        squares = _scatter(count[own], first[own], second[own], mean) + count[own] * variance
        factors[0, k, i, g], factors[1, k, i, g] = mean, variance
        factors[2, k, i, g] = PRECISION_PRIOR[0] + count[own] / 2
        factors[3, k, i, g] = PRECISION_PRIOR[1] / stretch[k, i, 0] + squares / 2
        factors[4, k, i, g] = PROPORTION_PRIOR + count[own]
    return factors


@compiled
def _best_stretch(mean: Array, variance: Array, precision: Array) -> Array:
    stretch = np.empty((*mean.shape[:2], 1))
    for k, i in np.ndindex(mean.shape[:2]):
        a = b = c = 0.0
        for g in range(mean.shape[2]):
            a += 0.5 - PRECISION_PRIOR[0]
            b += (mean[k, i, g] ** 2 + variance[k, i, g]) / (2 * MEAN_PRIOR_VARIANCE)
            c += PRECISION_PRIOR[1] * precision[k, i, g]
        stretch[k, i, 0] = (a + np.sqrt(a**2 + 4 * b * c)) / (2 * b)
    return stretch


@compiled
def _log_priors(
    variance: Array, shape: Array, rate: Array, of_shape: Array, of_share: Array, of_total: Array
) -> Array:
    """The last three are the `_digammas`."""
    log_priors = np.empty(shape.shape)
    for own in np.ndindex(shape.shape):
        doubt = shape[own] / rate[own] * variance[own]
        log_proportion = of_share[own] - of_total[own[:2]]
        log_priors[own] = log_proportion + (of_shape[own] - log(rate[own]) - doubt) / 2
    return log_priors


@compiled
def _log_prior_of_maps(
    count: Array, first: Array, second: Array, mean: Array, precision: Array, log_priors: Array
) -> Array:
    total = np.zeros(count.shape[:2])
    for own in np.ndindex(count.shape):
        squares = _scatter(count[own], first[own], second[own], mean[own])
        total[own[:2]] += count[own] * log_priors[own] - precision[own] * squares / 2
    return total


@compiled
def _divergence(
    mean: Array,
    variance: Array,
    shape: Array,
    rate: Array,
    concentration: Array,
    stretch: Array,
    of_shape: Array,
    of_share: Array,
    of_total: Array,
) -> Array:
    divergence, n_gaussians = np.empty(of_total.shape), mean.shape[2]
    normaliser = n_gaussians * lgamma(PROPORTION_PRIOR) - lgamma(n_gaussians * PROPORTION_PRIOR)
    for k, i in np.ndindex(divergence.shape):
        mean_precision = stretch[k, i, 0] / MEAN_PRIOR_VARIANCE
        prior = PRECISION_PRIOR[0], PRECISION_PRIOR[1] / stretch[k, i, 0]
        nats, total = normaliser, 0.0
        for g in range(n_gaussians):
            own = k, i, g
            relative, share = variance[own] * mean_precision, concentration[own]
            nats += (mean[own] ** 2 * mean_precision + relative - 1 - log(relative)) / 2
            nats += gamma_divergence(shape[own], rate[own], of_shape[own], *prior)
            nats += (share - PROPORTION_PRIOR) * (of_share[own] - of_total[k, i]) - lgamma(share)
            total += share
        divergence[k, i] = nats + lgamma(total)
    return divergence
