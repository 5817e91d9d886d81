"""A rough ICA rotation for the start, in float32 and on the fit's threads."""

from typing import Any

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.compute.blocks import BlockRunner, Sums
from fusion_app.compute.kernels import compiled
from fusion_app.models.linked_ica.spectrum import eigen

MAX_STEPS = 60
TOLERANCE = 5e-3
MIN_CURVATURE = 0.05
MAX_ANGLE = 0.3
CHUNK_VALUES = 100_000
ENTROPY_SAMPLES, N_BINS, MIN_ENTROPY_GAIN = 2000, 32, 0.05


def _score_moments(samples: Array, unmixing: Array) -> Sums[None]:
    sources = unmixing @ samples
    squashed = np.tanh(sources)
    return {None: [np.dot(squashed, sources.T), np.vecdot(squashed, squashed)]}


def independent_rotation(
    runner: BlockRunner[Any], scores: Array, rng: np.random.Generator
) -> Array:
    """The mixing matrix that makes the rows of (components, samples) `scores` independent.

    These are FastICA's Newton steps for the log-cosh contrast, damped so that near-Gaussian pairs
    cannot oscillate: rounding, and so the order of the input, then has no say in the result.
    """
    rank, n_samples = scores.shape
    scores = scores - scores.mean(axis=1, keepdims=True)
    variances, axes = eigen((scores @ scores.T).astype(np.float64) / n_samples)
    if variances[-1] <= 1e-7 * variances[0]:
        return np.eye(rank)
    whitening = (axes / np.sqrt(variances)) @ axes.T
    n_chunks = 2 * -(-scores.size // (2 * CHUNK_VALUES))
    chunks = runner.over(map(np.ascontiguousarray, np.array_split(scores, n_chunks, axis=1)))
    rotation = np.linalg.qr(rng.standard_normal((rank, rank)))[0]
    identity = np.eye(rank)
    for _ in range(MAX_STEPS):
        totals = chunks.sum(_score_moments, (rotation @ whitening).astype(np.float32))[None]
        products, squares = (total / n_samples for total in totals)
        excess = 1 - squares - np.diag(products)  # Positive for a heavy-tailed source.
        gradient = np.sign(excess)[:, None] * products
        curvature = np.maximum(np.abs(excess)[:, None] + np.abs(excess), MIN_CURVATURE)
        angles = np.clip((gradient.T - gradient) / curvature, -MAX_ANGLE, MAX_ANGLE)
        rotation = np.linalg.solve(identity - angles / 2, (identity + angles / 2) @ rotation)
        if np.abs(angles).max() < TOLERANCE:
            break
    sample = scores[:, :: -(-n_samples // ENTROPY_SAMPLES)]
    return np.linalg.inv(_untangled(rotation @ whitening, sample))


@compiled
def _entropies(sources: Array) -> Array:
    """Of each row of unit variance, up to a constant, from a histogram."""
    entropies, counts = np.zeros(len(sources)), np.empty(N_BINS)
    for i in range(len(sources)):
        counts[:] = 0
        for value in sources[i]:
            counts[min(max(int(value * (N_BINS / 8) + N_BINS / 2), 0), N_BINS - 1)] += 1
        for count in counts:
            entropies[i] -= count * np.log(max(count, 1) / sources.shape[1]) / sources.shape[1]
    return entropies


def _untangled(unmixing: Array, sample: Array) -> Array:
    """Replace pairs by their sum and difference, where those have clearly less entropy.

    A flat patch over a fifth of a map has a Gaussian's kurtosis, so the contrast prefers two such
    patches mixed. The iterations never leave that optimum.
    """
    unmixing, sources = unmixing.copy(), unmixing.astype(np.float32) @ sample
    entropies = _entropies(sources)
    clear = MIN_ENTROPY_GAIN + N_BINS / sample.shape[1]
    for i in range(len(sources) - 1):
        own, later = sources[i] * 0.5**0.5, sources[i + 1 :] * 0.5**0.5
        sums, differences = _entropies(own + later), _entropies(own - later)
        gains = entropies[i] + entropies[i + 1 :] - sums - differences
        if gains[best := int(gains.argmax())] > clear:
            pair = [i, i + 1 + best]
            for rows in (unmixing, sources):
                rows[pair] = np.array([[1, 1], [1, -1]]) * 0.5**0.5 @ rows[pair]
            entropies[pair] = sums[best], differences[best]
    return unmixing
