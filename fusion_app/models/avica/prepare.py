"""From the views as given to the whitened signals that the likelihood takes."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.compute.records import WithExtras
from fusion_app.models.avica.duplicates import check_no_common_signal, check_no_copies, fingerprint
from fusion_app.models.avica.order import count_shared
from fusion_app.models.avica.reduction import (
    Reduction,
    ViewPCA,
    copied_noise,
    reduce_view,
    shared_response,
)
from fusion_app.models.avica.views import ViewError
from fusion_app.stats.checks import InvalidDataError, InvalidOptionError
from fusion_app.stats.model_order import warn_of_excess
from fusion_app.stats.progress import Progress

_MIN_SAMPLES = 10
_NARROW_WIDTH = 30
_NARROW_SAMPLES_PER_FEATURE = 10


class _Prepared(NamedTuple):
    whitened: Array
    reductions: list[Reduction]
    fingerprints: Array
    response: Array | None


class Prepared(WithExtras, _Prepared):
    """The (samples, views, k) signals, their origin, and what a view added later will need."""

    n_shared: int = 0
    copied: Array | None = None


def decompose(position: int, view: Array, n_sources: int) -> ViewPCA:
    """The view's PCA, which must have a dimension for each source."""
    pca = ViewPCA(view)
    if pca.rank == 0:
        raise ViewError("{} is constant in every feature. Leave it out.", [position])
    if pca.rank < n_sources:
        raise _rank_too_low(position, pca.rank, n_sources)
    return pca


def _rank_too_low(position: int, rank: int, n_sources: int) -> ViewError:
    return ViewError(
        f"{{}} has rank {rank}, too low for {n_sources} components. Leave it out, or set "
        f"n_components to at most {rank}.",
        [position],
    )


def _choose_order(
    pcas: Sequence[ViewPCA],
    n_components: int | str | None,
    rng: np.random.Generator,
    run_lengths: Sequence[int] | None,
) -> tuple[int, int]:
    """The number of sources to fit, and the number that the views seem to share."""
    n_samples, width = pcas[0].view.shape
    ranks = [pca.rank for pca in pcas]
    narrow = width <= min(_NARROW_WIDTH, n_samples / _NARROW_SAMPLES_PER_FEATURE)
    if n_components is not None and not isinstance(n_components, str):
        if n_components > min(ranks):
            raise _rank_too_low(int(np.argmin(ranks)), min(ranks), n_components)
        # A generator of its own, so that the fit does not depend on this check.
        shared = count_shared(pcas, np.random.default_rng(0), run_lengths)
        if not (shared and narrow):  # Narrow views keep all their dimensions unasked.
            warn_of_excess(n_components, shared, 4)
        return int(n_components), shared
    shared = min(
        count_shared(pcas, rng, run_lengths), *ranks, _most_components([pca.view for pca in pcas])
    )
    if n_components is None and narrow and all(pca.view.shape[1] == width for pca in pcas):
        if shared == 0:
            warnings.warn(
                "The views agree no more than chance, so the sources may be noise. Narrow views "
                'keep all their dimensions: set n_components="shared" to keep only shared ones.',
                stacklevel=4,
            )
        return min(ranks), shared
    return shared, shared


def _most_components(views: Sequence[Array]) -> int:
    """With more than half of the samples' dimensions each, any two views overlap exactly."""
    return min((len(views[0]) - 2) // 2, *(view.shape[1] for view in views))


def prepare(
    views: Sequence[Array],
    n_components: int | str | None,
    reduction: str,
    rng: np.random.Generator,
    progress: Progress,
    run_lengths: Sequence[int] | None = None,
) -> Prepared:
    n_samples = len(views[0])
    if n_samples < _MIN_SAMPLES:
        raise InvalidDataError(
            f"The views have {n_samples} samples, and AVICA needs at least {_MIN_SAMPLES}. "
            "Each view must be (samples, features): check whether they are transposed."
        )
    if run_lengths and (sum(run_lengths) != n_samples or min(run_lengths) < 1):
        raise InvalidDataError(
            f"run_lengths is {list(run_lengths)}. They must add up to the {n_samples} samples."
        )
    most = _most_components(views)
    if n_components is not None and not isinstance(n_components, str) and n_components > most:
        raise InvalidOptionError(
            f"n_components is {n_components}, but the views have {n_samples} samples and the "
            f"narrowest has {min(view.shape[1] for view in views)} features. Use at most {most}."
        )
    pcas = []
    for position, view in enumerate(views):
        pcas.append(decompose(position, view, 1))
        progress("Reducing the views", position + 1, len(views))
    n_sources, n_shared = _choose_order(pcas, n_components, rng, run_lengths)
    fingerprints = np.hstack([fingerprint(pca) for pca in pcas])
    check_no_copies(pcas, fingerprints, n_sources)

    response = shared_response(pcas, n_sources) if reduction == "srm" and n_sources else None
    whitened = np.empty((n_samples, len(views), n_sources))
    reductions = []
    for position, pca in enumerate(pcas):
        whitened[:, position], reduced = reduce_view(pca, n_sources, response, 1 / len(pcas))
        reductions.append(reduced)
    if n_sources:
        check_no_common_signal(whitened)
    copied = None
    if response is not None:
        parts = [copied_noise(pca, response, whitened[:, at]) for at, pca in enumerate(pcas)]
        copied = np.stack(parts, axis=1)
    prepared = Prepared(whitened, reductions, fingerprints, response)
    return prepared.having(n_shared=n_shared, copied=copied)
