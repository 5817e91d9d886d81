"""How many dimensions the views have in common.

A view's own spectrum cannot say: it counts artefacts and coloured noise too. Both tests here ask
where the views agree more than independent views with the same autocorrelation would,
outside the directions that cleaning has touched.
"""

import warnings
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import stats
from scipy.linalg import block_diag, orth

from fusion_app.compute.arrays import Array
from fusion_app.compute.threads import blas_for_gram
from fusion_app.models.avica.cleaning import cleaned_directions, closed_up, filter_traces
from fusion_app.models.avica.filtered import runs_in_time, within_pass_band
from fusion_app.models.avica.reduction import ViewPCA, leading_scores, project
from fusion_app.stats.components import remove_span

_DEPTH = 50
_MAX_SAMPLES = 10_000
_N_SHIFTS = 9
_LEVEL = 0.01
_GAP = 30
_NEGLIGIBLE = 1e-3
# A shorter pass band cannot be whitened well enough to keep the test's level.
_SHORTEST_BAND = 25


def count_shared(
    pcas: Sequence[ViewPCA], rng: np.random.Generator, run_lengths: Sequence[int] | None = None
) -> int:
    """The number of shared dimensions among the views' leading principal components."""
    if band := within_pass_band([pca.view for pca in pcas], run_lengths):
        count = min(_count([ViewPCA(view) for view in band.views], rng, []), band.most_shared)
        if count and band.shortest < _SHORTEST_BAND:
            warnings.warn(
                f"A low-pass filter has left only {band.shortest} independent volumes of a run, so "
                f"the count of shared sources, {count}, may include noise. Give the runs from "
                "before that filter.",
                stacklevel=5,
            )
        return count
    starts = np.cumsum([0, *runs_in_time(len(pcas[0].view), run_lengths)]).tolist()
    return _count(pcas, rng, [slice(*pair) for pair in pairwise(starts)])


def _count(pcas: Sequence[ViewPCA], rng: np.random.Generator, runs: Sequence[slice]) -> int:
    n_samples = len(pcas[0].view)
    if np.median([pca.view.shape[1] for pca in pcas]) < n_samples / 2:
        return _count_against_shifts(pcas, rng, runs)
    # With many features, the leading components of coloured noise are the same slow waves in
    # every view. Only samples that did not choose the components can tell those from a source.
    half, gap = n_samples // 2, min(n_samples // 8, _GAP)
    # A wave that was removed from a run leaves a trace of each of its parts in the other.
    touched = [cleaned_directions(pcas, run) for run in runs]
    ignored = block_diag(*touched) if runs else filter_traces(n_samples)
    return max(
        _count_held_out(pcas, ignored, train=slice(half), test=slice(half + gap, None)),
        _count_held_out(pcas, ignored, train=slice(half, None), test=slice(half - gap)),
    )


def _spectrum(blocks: Sequence[Array]) -> Array:
    joined = np.hstack(blocks)
    with blas_for_gram(min(joined.shape)):
        gram = joined.T @ joined if len(joined) >= joined.shape[1] else joined @ joined.T
        return np.asarray(np.linalg.eigvalsh(gram.astype(np.float64) / len(joined))[::-1])


def _chance_agreement(blocks: Sequence[Array]) -> float:
    """The typical correlation between the last components of neighbouring views."""
    tails = [block[:, -max(1, block.shape[1] // 4) :] for block in blocks]
    pairs = pairwise(tails)
    return float(np.median(np.concatenate([np.abs(a.T @ b).ravel() for a, b in pairs])))


def _is_smooth(pca: ViewPCA) -> bool:
    scores = pca.scores(_DEPTH)
    return bool(np.mean(scores[1:] * scores[:-1]) > 0.1)


def _white_scores(pcas: Sequence[ViewPCA], runs: Sequence[slice]) -> list[Array]:
    """Each view's leading components, outside what cleaning has touched in any `runs`."""
    every = -(-len(pcas[0].view) // _MAX_SAMPLES)
    depth = min(_DEPTH, max(1, len(pcas[0].view) // 6))
    if min((run.stop - run.start for run in runs), default=0) < 2:
        return [pca.scores(depth, every) for pca in pcas]
    touched = [cleaned_directions(pcas, run) for run in runs]
    blocks = []
    for scores in (pca.scores(depth) for pca in pcas):
        rest = np.vstack(
            [closed_up(own, scores[run]) for own, run in zip(touched, runs, strict=True)]
        )[::every]
        variances, axes = np.linalg.eigh(rest.T @ rest / len(rest))
        blocks.append(rest @ (axes / np.sqrt(np.maximum(variances, _NEGLIGIBLE)) @ axes.T))
    return blocks


def _count_against_shifts(
    pcas: Sequence[ViewPCA], rng: np.random.Generator, runs: Sequence[slice]
) -> int:
    """Count the eigenvalues of the joined views above the largest that shifted views reach."""
    blocks = [block.astype(np.float32) for block in _white_scores(pcas, runs)]
    largest, chance = [], []
    for _ in range(_N_SHIFTS):
        shifted = [np.roll(block, rng.integers(len(block)), axis=0) for block in blocks]
        largest.append(_spectrum(shifted)[0])
        chance.append(_chance_agreement(shifted))
    # Two views shifted by nearly the same amount still agree, hence robust statistics.
    spread = max(stats.median_abs_deviation(largest, scale="normal"), 0.02 * (min(largest) - 1))
    threshold = np.median(largest) + 4 * spread
    if min(block.shape[1] for block in blocks) >= 20 and _is_smooth(pcas[0]):
        # A shift of masked voxels separates neighbours, and so understates smooth noise.
        inflation = np.clip(_chance_agreement(blocks) / np.mean(chance), 1, 4)
        threshold = 1 + (threshold - 1) * inflation
    return int(np.sum(_spectrum(blocks) > threshold))


def _agreement_p_value(signals: Array) -> float:
    """Whether (samples, views) signals add up to more power than independent ones would."""
    n_samples, n_views = signals.shape
    signals = signals / np.maximum(signals.std(axis=0), 1e-12)
    power = np.mean(signals.sum(axis=1) ** 2) / n_views
    spectra = np.abs(np.fft.fft(signals, axis=0)) ** 2 / n_samples**2
    variance = 2 * np.sum(spectra.sum(axis=1) ** 2 - np.sum(spectra**2, axis=1)) / n_views**2
    variance = max(variance, 1 / n_samples)
    return float(stats.gamma.sf(power, 1 / variance, scale=variance))


def _count_held_out(pcas: Sequence[ViewPCA], ignored: Array, train: slice, test: slice) -> int:
    """Count the joint components of some samples on which the views agree in the others."""
    parts = [ViewPCA(pca.view[train]) for pca in pcas]
    depth = min(_DEPTH, len(parts[0].view) // 2, *(part.rank for part in parts))
    if depth == 0:
        return 0
    # From both parts: a slow wave in one may be tied to anything in the other.
    in_train, in_test = (orth(ignored[rows], _NEGLIGIBLE) for rows in (train, test))
    scores = [remove_span(in_train, part.scores(depth)) for part in parts]
    weighted = [
        own * np.sqrt(part.variances[:depth]) for own, part in zip(scores, parts, strict=True)
    ]
    common = leading_scores(np.hstack(weighted), depth)
    held_out = [
        project(pca.view[test], part.mean, part.patterns(own @ (own.T @ common)))
        for pca, part, own in zip(pcas, parts, scores, strict=True)
    ]
    signals = np.stack([remove_span(in_test, own) for own in held_out], axis=2)

    counted = signals[:, :0]
    for component in range(depth):
        new = _beyond(signals[:, component], counted)
        if _agreement_p_value(new) < _LEVEL / (2 * depth):
            counted = np.concatenate([counted, new[:, None]], axis=1)
    return int(counted.shape[1])


def _beyond(signal: Array, counted: Array) -> Array:
    """A (samples, views) signal without its echo of the (samples, k, views) `counted` ones.

    A view's copy of a source is noisy, so least squares would leave some of the echo in every
    view. The other views' copies are instruments for it, since they share none of that noise.
    """
    own = counted.transpose(2, 0, 1)
    own = own / np.maximum(np.linalg.norm(own, axis=1, keepdims=True), 1e-12)
    others = (own.sum(axis=0) - own).mT
    slopes = np.linalg.pinv(others @ own) @ (others @ signal.T[:, :, None])
    return np.asarray(signal - (own @ slopes)[:, :, 0].T)
