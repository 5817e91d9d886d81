"""How many components an eigenspectrum holds (Beckmann and Smith, section 2.1; Minka 2000)."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import gammaln

from fusion_app.compute.arrays import Array
from fusion_app.stats.smoothness import marchenko_pastur_quantiles

CRITERIA = ("laplace", "bic", "mdl", "aic")
# Relative to the largest eigenvalue; well above what float32 data leave in a removed dimension.
RANK_TOLERANCE = 1e-10


class ExcessOrderWarning(UserWarning):
    """More components were asked for than the data seem to hold."""


def warn_of_excess(asked: int, estimate: int, stacklevel: int = 3) -> None:
    if asked > estimate:
        warnings.warn(
            f"n_components is {asked}, and only {estimate} can be told from noise. The others may "
            "be noise, or pieces of those. Trust a further one only if its map has active voxels.",
            ExcessOrderWarning,
            stacklevel=stacklevel + 1,
        )


class OrderEstimate(NamedTuple):
    """An eigenspectrum, and what each criterion makes of it.

    Attributes
    ----------
    eigenvalues, adjusted : (rank,) arrays
        Largest first, before and after the adjustment for sampling.
    criteria : dict of (rank,) arrays
        For each name in `CRITERIA`, the score of the orders 0 to rank − 1, as a log evidence
        relative to order 0. Higher is better.
    orders : dict of int
        The best order by each criterion.
    """

    eigenvalues: Array
    adjusted: Array
    criteria: dict[str, Array]
    orders: dict[str, int]


def expected_spectrum(rank: int, n_samples: float) -> Array:
    """The descending eigenvalues expected of a sample of unit white noise (Marchenko-Pastur)."""
    ratio = rank / n_samples
    from_top = (np.arange(rank) + 0.5) / rank
    if ratio <= 1:
        return marchenko_pastur_quantiles(1 - from_top, ratio)
    # Too few samples to fill the space: the spectrum of the transpose, then all but zeros.
    filled = ratio * marchenko_pastur_quantiles(1 - from_top * ratio, 1 / ratio)
    return np.where(from_top * ratio < 1, filled, 1e-9)


def count_unattenuated(eigenvalues: Array, n_samples: float, fraction: float) -> int:
    """How many descending eigenvalues precede a tail under `fraction` of the noise level.

    The level is read three quarters of the way down, clear of both the signal and the tail.
    """
    rank = len(eigenvalues)
    levels = eigenvalues / expected_spectrum(rank, max(n_samples, rank))
    reference = rank * 3 // 4
    low = np.flatnonzero(levels[reference:] < fraction * levels[reference])
    return reference + int(low[0]) if low.size else rank


def adjust_spectrum(eigenvalues: Array, n_samples: float) -> Array:
    """Divide descending eigenvalues by those expected of white noise, keeping them descending."""
    expected = expected_spectrum(len(eigenvalues), n_samples)
    levels = eigenvalues / expected
    # Near zero, an eigenvalue's ratio to its expectation is erratic: pool those, and weigh by size.
    small = expected < 0.15
    if small.any():
        levels[small] = eigenvalues[small].sum() / expected[small].sum()
    return np.asarray(isotonic_regression(levels, weights=expected, increasing=False).x)


def _samples_after_adjustment(n_samples: float, rank: int) -> float:
    """The sample size at which to score an adjusted spectrum.

    The criteria allow for the same sampling spread that the adjustment has removed. With many
    samples that is a useful margin, but with few it would hide components ten times the noise.
    Scoring at 100 samples for each dimension keeps the margin near 1.3 times the largest noise
    eigenvalue. The increase is limited where that eigenvalue is itself uncertain.
    """
    return max(n_samples, min(100.0 * rank, n_samples * min(20.0, rank / 5)))


def _noise_variances(spectrum: Array) -> Array:
    """σ² of each order from 0: the mean of the eigenvalues left out (eq. 3)."""
    return np.asarray(np.cumsum(spectrum[::-1])[::-1] / np.arange(len(spectrum), 0, -1))


def _before(values: Array) -> Array:
    """For each order from 0, the sum of the values of the components that it keeps."""
    return np.concatenate([[0.0], np.cumsum(values[:-1])])


def _log_likelihoods(spectrum: Array, n_samples: float) -> Array:
    left_out = np.arange(len(spectrum), 0, -1)
    log_determinant = _before(np.log(spectrum)) + left_out * np.log(_noise_variances(spectrum))
    return np.asarray(-n_samples / 2 * log_determinant)


def _log_occam_factors(spectrum: Array, n_samples: float) -> Array:
    """What Minka's Laplace approximation adds to the log likelihood of each order.

    The precision of each angle includes that of its uniform prior. Without it, the near ties
    of an adjusted spectrum would give a posterior wider than the prior, and unbounded evidence.
    """
    rank = len(spectrum)
    free = np.arange(rank, 0, -1)
    factors = _before(gammaln(free / 2) - free / 2 * np.log(np.pi) - np.log(2))
    noise = _noise_variances(spectrum)
    scale, prior, inverse = n_samples / (2 * np.pi), free[:, None] / (2 * np.pi), 1 / spectrum
    gaps = spectrum[:, None] - spectrum
    pairs = np.triu(np.log(scale * gaps**2 * np.outer(inverse, inverse) + prior), 1)
    logs = _before(pairs.sum(axis=0)) + np.arange(rank) * np.log(scale)
    # The rest has up to rank³ / 6 terms, so ties are taken once, and in single precision.
    levels, level_of, counts = np.unique(spectrum, return_inverse=True, return_counts=True)
    shares = ((spectrum - levels[:, None]) / spectrum[0]).astype(np.float32)
    slopes = (scale * spectrum[0] * (1 / noise[:, None] - inverse)).astype(np.float32)
    priors, left = prior.ravel().astype(np.float32), counts.astype(np.float32)
    for order in range(1, rank):
        left[level_of[order - 1]] -= 1
        below = slice(level_of[order] + 1)
        terms = shares[below, :order] * slopes[order, :order]
        terms += priors[:order]
        logs[order] += (left[below] @ np.log(terms, out=terms)).sum(dtype=np.float64)
    return np.asarray(factors - logs / 2)


def estimate_order(eigenvalues: Array, n_samples: float, *, adjust: bool = True) -> OrderEstimate:
    """Score every order of probabilistic PCA, from 0, by the four criteria.

    Parameters
    ----------
    eigenvalues : (dimensions,) array
        Of a covariance matrix, in any order and any units. Those that are zero up to rounding
        are dropped, since demeaning and filtering remove dimensions.
    n_samples : float
        The number of independent samples: for smooth maps, voxels times the degrees of freedom
        of each.
    adjust : bool
        Whether to take out the spread that sampling gives to the eigenvalues of white noise.
    """
    descending = np.sort(np.asarray(eigenvalues, dtype=np.float64))[::-1]
    descending = descending[descending > RANK_TOLERANCE * descending.max(initial=0.0)]
    rank = len(descending)
    if rank == 0:
        empty = dict.fromkeys(CRITERIA, descending)
        return OrderEstimate(descending, descending, empty, dict.fromkeys(CRITERIA, 0))
    adjusted = descending
    if adjust:
        adjusted = adjust_spectrum(descending, max(n_samples, 1.0))
        n_samples = _samples_after_adjustment(n_samples, rank)
    n_samples = max(float(n_samples), rank)
    spectrum = adjusted / adjusted.mean()
    likelihood = _log_likelihoods(spectrum, n_samples)
    likelihood -= likelihood[0]
    order = np.arange(rank)
    n_parameters = order * rank - order * (order - 1) / 2
    criteria = {
        "laplace": likelihood + _log_occam_factors(spectrum, n_samples),
        "bic": likelihood - n_parameters / 2 * np.log(n_samples),
        # Wax and Kailath (1985), with their count of parameters halved for real numbers.
        "mdl": likelihood - order * (2 * rank - order) / 4 * np.log(n_samples),
        "aic": likelihood - n_parameters,
    }
    orders = {name: int(np.argmax(scores)) for name, scores in criteria.items()}
    return OrderEstimate(descending, adjusted, criteria, orders)
