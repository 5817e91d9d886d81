"""Finding copied views. Two views that agree exactly would be given no noise and all the weight."""

from collections.abc import Sequence

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.models.avica.reduction import ViewPCA
from fusion_app.models.avica.views import DuplicateViewsError

_EXACT = 1 - 1e-6
"""The squared correlation above which two signals count as the same."""

_CHANCE = 0.8

_COPY = (
    "{} and {} hold the same data, perhaps rescaled or remixed. AVICA would take their agreement "
    "for an absence of noise. Leave one of them out."
)


def fingerprint(pca: ViewPCA) -> Array:
    """A (samples, 1) signal of the view, by which a copy can be recognised."""
    return pca.scores(1)


def reproduced(pca: ViewPCA, fingerprints: Array, n_sources: int) -> Array:
    """The positions of the fingerprints that are mixtures of the view's features.

    A wide view, or one that fills the band of a filter, can reproduce almost any signal, even one
    that is reversed. Then only its leading components count.
    """
    copied = pca.explained(fingerprints, max(n_sources, 1)) > _EXACT
    if n_sources < pca.rank < _CHANCE * len(pca.view):
        both = pca.explained(np.hstack([fingerprints, fingerprints[::-1]]), pca.rank)
        forwards, backwards = np.split(both, 2)
        copied |= (forwards > _EXACT) & (backwards < _CHANCE)
    return np.flatnonzero(copied)


def check_new_view(pca: ViewPCA, fingerprints: Array, n_sources: int) -> None:
    for original in reproduced(pca, fingerprints, n_sources):
        raise DuplicateViewsError(_COPY, [original, fingerprints.shape[1]])


def check_no_copies(pcas: Sequence[ViewPCA], fingerprints: Array, n_sources: int) -> None:
    for position, pca in enumerate(pcas):
        for other in reproduced(pca, fingerprints, n_sources):
            if other != position:
                raise DuplicateViewsError(_COPY, sorted([position, other]))


def check_no_common_signal(whitened: Array) -> None:
    """Refuse two reduced views with a canonical correlation of 1."""
    n_samples, n_views, n_sources = whitened.shape
    for first in range(n_views - 1):
        later = whitened.reshape(n_samples, -1)[:, (first + 1) * n_sources :]
        cross = (later.T @ whitened[:, first] / n_samples).reshape(-1, n_sources, n_sources)
        suspects = np.flatnonzero(np.sum(cross**2, axis=(1, 2)) > _EXACT)
        largest = np.linalg.eigvalsh(cross[suspects] @ cross[suspects].mT)[:, -1]
        for second in suspects[largest > _EXACT]:
            raise DuplicateViewsError(
                "{} and {} have a signal exactly in common, which AVICA would take for a source "
                "without noise. Leave out the copied view or channel. If nothing is copied, the "
                f"views have too few independent samples for {n_sources} components: use fewer.",
                [first, first + 1 + second],
            )
