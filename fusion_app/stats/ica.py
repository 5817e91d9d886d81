"""The rotation that makes whitened signals independent, found by Picard (Ablin et al. 2018)."""

import warnings
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.compute.threads import one_blas_thread
from fusion_app.stats.components import skew_signs

ROUGH_TOLERANCE = 1e-3


class Rotation(NamedTuple):
    """An orthogonal (k, k) `matrix` for which ``matrix @ whitened`` are the sources.

    `gradient_norm` is what was compared with the tolerance, after `n_iter` iterations.
    """

    matrix: Array
    converged: bool
    n_iter: int
    gradient_norm: float


@dataclass(frozen=True)
class _Hyperbolic:
    """A density, in Picard's terms, that is Gaussian within `width` of `mode`, then exponential.

    Between signals of zero mean, a negative mode favours a heavy positive tail.
    """

    width: float
    mode: float = 0.0

    def log_lik(self, values: Array) -> Array:
        """The negative log density, up to a constant."""
        return np.asarray(self.width * np.sqrt((values - self.mode) ** 2 + self.width**2))

    def score_and_der(self, values: Array) -> tuple[Array, Array]:
        score = values - self.mode
        shrinkage = score * score
        shrinkage += self.width**2
        np.sqrt(shrinkage, out=shrinkage)
        np.divide(self.width, shrinkage, out=shrinkage)
        score *= shrinkage
        shrinkage *= shrinkage * shrinkage
        return score, shrinkage

    def gaussian_loss(self) -> float:
        nodes, weights = np.polynomial.hermite_e.hermegauss(64)
        return float(self.log_lik(nodes) @ weights / weights.sum())


class _Peaked:
    """Kurtosis in a density's place: it heeds a map's peaks, and little of its background."""

    def log_lik(self, values: Array) -> Array:
        squares = values * values
        return np.asarray(squares * squares / -12)

    def score_and_der(self, values: Array) -> tuple[Array, Array]:
        slope = -values * values
        return slope * values / 3, slope

    def gaussian_loss(self) -> float:
        return -0.25


_Contrast: TypeAlias = _Hyperbolic | _Peaked
_SYMMETRIC = _Hyperbolic(width=1.0)
_HEAVY_TAILED = _Hyperbolic(width=2.5)
_SKEWED = _Hyperbolic(width=2.5, mode=-1.0)
_CONTRASTS: dict[str, tuple[_Contrast, _Contrast]] = {
    "sparse": (_HEAVY_TAILED, _SKEWED),
    "peaked": (_Peaked(), _Peaked()),
    "any": (_SYMMETRIC, _SYMMETRIC),
}


def _solve(
    whitened: Array, start: Array, density: _Contrast, max_iter: int, tol: float
) -> Rotation:
    from picard import picard

    either_tail = density is _SYMMETRIC
    with warnings.catch_warnings(), np.errstate(divide="ignore", invalid="ignore"):
        # The caller words the warning, from the gradient computed below.
        warnings.filterwarnings("ignore", "Picard did not converge")
        _, matrix, sources, n_iter = picard(
            whitened,
            fun=density,
            ortho=True,
            extended=either_tail,
            whiten=False,
            centering=False,
            check_fun=False,
            w_init=start,
            max_iter=max_iter,
            tol=tol,
            return_n_iter=True,
        )
    score, slope = density.score_and_der(sources)
    gradient = score @ sources.T / sources.shape[1]
    if either_tail:
        variances = np.einsum("ij,ij->i", sources, sources) / sources.shape[1]
        gradient *= np.sign(slope.mean(axis=1) * variances - np.diag(gradient))[:, None]
    norm = float(np.abs(gradient - gradient.T).max() / 2)
    return Rotation(matrix, norm < tol, int(n_iter) + 1, norm)


def _skewed_right(matrix: Array, whitened: Array) -> Array:
    return np.asarray(matrix * skew_signs(matrix @ whitened)[:, None])


def _non_gaussianity(sources: Array, density: _Contrast) -> float:
    gains = density.gaussian_loss() - density.log_lik(sources).mean(axis=1)
    return float(np.abs(gains).sum() if density is _SYMMETRIC else gains.sum())


def _least_kurtosis(sources: Array) -> float:
    squares = sources**2
    return float(np.min(np.mean(squares**2, axis=1) / squares.mean(axis=1) ** 2) - 3)


def _unmix_light_tails(whitened: Array, found: Rotation, max_iter: int, tol: float) -> Rotation:
    """Try both tails: a search for heavy ones leaves light-tailed sources as mixed as can be."""
    kurtosis = _least_kurtosis(found.matrix @ whitened)
    if kurtosis >= 0:
        return found
    widened = _solve(whitened, found.matrix, _SYMMETRIC, max_iter, tol)
    margin = 0.2 + 3 * np.sqrt(24 / whitened.shape[1])
    return widened if _least_kurtosis(widened.matrix @ whitened) < kurtosis - margin else found


def _subsample(whitened: Array, max_samples: int | None, rng: np.random.Generator) -> Array:
    """Some of the columns, whitened again with as little rotation as possible."""
    if max_samples is None or whitened.shape[1] <= max_samples:
        return whitened
    subset = whitened[:, np.sort(rng.choice(whitened.shape[1], max_samples, replace=False))]
    variances, axes = np.linalg.eigh(subset @ subset.T / max_samples)
    if variances[0] < 0.1:  # The subset has missed a source that lies in very few samples.
        return whitened
    return np.asarray((axes / np.sqrt(variances)) @ axes.T @ subset)


@one_blas_thread()
def ica_rotation(
    whitened: Array,
    *,
    sources: Literal["sparse", "peaked", "any"] = "sparse",
    n_init: int = 1,
    max_iter: int = 500,
    tol: float = 1e-4,
    max_samples: int | None = None,
    random_state: int | np.random.Generator | None = 0,
) -> Rotation:
    """Find the rotation of whitened signals whose rows are most independent.

    Parameters
    ----------
    whitened : (k, samples) array
        Rows with ``whitened @ whitened.T / samples`` the identity, and means at or near zero.
    sources : {"sparse", "peaked", "any"}
        ``"sparse"`` looks for heavy tails and skew, as in brain maps, and for light tails only
        where it finds signs of them. ``"peaked"`` does the same by kurtosis, which parts
        maps whose skirts overlap. ``"any"`` uses a symmetric contrast that favours neither.
    n_init : int
        Random starts, each solved roughly. The best is refined.
    max_iter, tol : int, float
        Each solve stops after this many iterations, or when no entry of the relative gradient
        exceeds `tol`.
    max_samples : int, optional
        The starts use at most this many samples. The refinement uses all.
    random_state : int, Generator or None

    Returns
    -------
    Rotation
        Its sources are skewed to the right, and in no particular order. Nothing is warned of:
        check `converged`.
    """
    whitened = np.asarray(whitened, dtype=np.float64)
    size = len(whitened)
    if size < 2:
        return Rotation(_skewed_right(np.eye(size), whitened), True, 0, 0.0)
    rng = np.random.default_rng(random_state)
    subset = _subsample(whitened, max_samples, rng)
    first, final = _CONTRASTS[sources]
    candidates = []
    for _ in range(n_init):
        start = np.linalg.qr(rng.standard_normal((size, size)))[0]
        rough = _solve(subset, start, first, max_iter, max(tol, ROUGH_TOLERANCE))
        candidates.append(_skewed_right(rough.matrix, subset))
    best = max(candidates, key=lambda matrix: _non_gaussianity(matrix @ subset, final))
    refined = _solve(whitened, best, final, max_iter, tol)
    if sources != "any":
        refined = _unmix_light_tails(whitened, refined, max_iter, tol)
    return refined._replace(matrix=_skewed_right(refined.matrix, whitened))
