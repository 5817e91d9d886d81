"""New components from the residual, for sources that elimination took too early."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.models.linked_ica.design import Design
from fusion_app.models.linked_ica.posterior import Posterior, noise_precision
from fusion_app.models.linked_ica.slices import Slicer
from fusion_app.models.linked_ica.spectrum import Covariances, eigen, krylov_iteration
from fusion_app.stats.components import remove_span
from fusion_app.stats.variables import orthonormal_basis

LEVELS = (0.04, 0.002)
"""Of a false component over all modalities: for the first eigenvalue, and for the first two."""
MIN_SHARES = 4
"""No modality takes more than a quarter of that."""
N_NEIGHBOURS = 10
WHITE_FROM, SMALL_GAP = 0.9, 0.6
NO_NOISE = 1e-4
"""An eigenvalue this small is a dimension that was taken out, or rounding."""


class Tail(NamedTuple):
    """A statistic's upper tail on noise: its 1% point, and the step to an e times rarer one."""

    at_1_per_cent: float
    step: float

    def bar(self, level: float) -> float:
        return float(self.at_1_per_cent + self.step * np.log(0.01 / level))


GAP_TAIL = Tail(1.6, 0.3)
"""An envelope, from noise of many shapes. Very smooth maps of few people have the longest tail."""
EXCESS_TAIL = Tail(2.02, 0.6)


def edge_gap(values: Array) -> float:
    """How far the first of these descending eigenvalues lies above the line of the next ones.

    At the edge of any noise spectrum the j-th falls with j^(2/3). In units of that slope, the gap
    depends on neither the noise level nor the degrees of freedom (after Onatski, 2010).
    """
    places = np.arange(2, N_NEIGHBOURS + 2) ** (2 / 3) - 1
    slope, expected = np.polyfit(places, np.log(values[1 : N_NEIGHBOURS + 1]), 1)
    return float((np.log(values[0]) - expected) / max(-slope, 1e-12))


def bulk_excess(values: Array) -> float:
    """The first of a whole spectrum on Tracy and Widom's scale, which the rest of it gives.

    It is the sharper test, but holds only for independent columns.
    """
    rest = np.minimum(values, values[1])
    spread = rest.std() / rest.mean()
    scale = spread * (1 + spread) ** (4 / 3) * len(rest) ** (-2 / 3)
    return float((values[0] / rest.mean() - (1 + spread) ** 2) / max(scale, 1e-12))


def stands_clear(values: Array, level: float, *, is_white: bool) -> bool:
    """Whether noise puts the first of these eigenvalues so high with under this probability."""
    if is_white:  # Without any gap it would be the end of a long tail, as real spectra have.
        return edge_gap(values) > SMALL_GAP and bulk_excess(values) > EXCESS_TAIL.bar(level)
    return edge_gap(values) > GAP_TAIL.bar(level)


def new_courses(covariances: Covariances, design: Design, posterior: Posterior) -> Array:
    """(subjects, k) courses that stand clear of the noise in some modality's residual."""
    roots = np.sqrt(noise_precision(design, posterior))[:, :, None]
    known = np.hstack([design.regressors.columns, posterior.courses])
    explained = design.slicer.each(lambda root: orthonormal_basis(root * known), roots)
    levels = np.array(LEVELS) / max(len(roots), MIN_SHARES)
    whiteness = design.dof_per_voxel * (1 - covariances.padding.max(axis=1))

    def count(t: int, values: Array) -> int:
        if len(values := values[values > NO_NOISE]) < len(LEVELS) + N_NEIGHBOURS:
            return 0
        white = covariances.matrices is not None and whiteness[t] >= WHITE_FROM
        clear = [n + 1 for n, p in enumerate(levels) if stands_clear(values[n:], p, is_white=white)]
        return max(clear, default=0)

    vectors = _residual_vectors(design.slicer, covariances, roots, explained, count)
    found = np.hstack(list(map(np.divide, vectors, np.where(roots > 0, roots, np.inf))))
    return _distinct(list(found.T), known)


def _residual_vectors(
    slicer: Slicer,
    covariances: Covariances,
    roots: Array,
    explained: Sequence[Array],
    count: Callable[[int, Array], int],
) -> list[Array]:
    """With each scan scaled to unit noise, outside the span of what the model explains.

    `count` says how many are wanted, given the modality and its eigenvalues.
    """

    # The padding is unit noise, where each scan's own is wanted.
    excess = covariances.padding[:, :, None] * (roots**2 - (roots > 0))

    def multiply(vectors: Sequence[Array]) -> list[Array]:
        within = np.array(slicer.each(remove_span, explained, vectors))
        products = roots * np.array(covariances.times(list(roots * within))) - excess * within
        return slicer.each(remove_span, explained, products)

    if covariances.matrices is None:
        spectra = krylov_iteration(slicer, multiply, covariances.sketch(0))
        return [own.leading(count(t, own.values)).vectors for t, own in enumerate(spectra)]

    def exact(t: int, matrix: Array) -> Array:
        scaled = roots[t] * matrix * roots[t].T - np.diagflat(excess[t])
        residual = remove_span(explained[t], remove_span(explained[t], scaled).T)
        # The vectors cost more than the values, and are seldom wanted.
        wanted = count(t, np.linalg.eigvalsh(residual)[::-1])
        return eigen(residual, wanted).vectors[:, :wanted] if wanted else residual[:, :0]

    return slicer.each(exact, range(len(roots)), covariances.matrices)


def _distinct(candidates: Sequence[Array], known: Array) -> Array:
    """A source that shows in several modalities' residuals is still one source."""
    courses = known
    for candidate in candidates:
        own = candidate - known @ np.linalg.lstsq(known, candidate)[0]
        new = candidate - courses @ np.linalg.lstsq(courses, candidate)[0]
        if new @ new > 0.75 * own @ own:
            courses = np.column_stack([courses, new])
    return courses[:, known.shape[1] :]
