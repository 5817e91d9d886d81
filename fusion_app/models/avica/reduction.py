"""Reduction of each view to as many whitened signals as there are sources."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from fusion_app.compute.arrays import Array
from fusion_app.compute.threads import blas_for_gram
from fusion_app.models.avica.held_out import folds, responds

_BLOCK_VALUES = 2**20
_SRM_DEPTH = 100
_SRM_SAMPLES_PER_COMPONENT = 10
_SRM_MAX_ITER = 200
_SRM_TOLERANCE = 1e-6


def centred_blocks(view: Array, mean: Array) -> Iterator[tuple[slice, slice, Array]]:
    """The rows, columns and float64 values of the view less `mean`, cut along its longer axis."""
    step = max(256, _BLOCK_VALUES // min(view.shape))
    for start in range(0, max(view.shape), step):
        cut, whole = slice(start, start + step), slice(None)
        rows, columns = (cut, whole) if len(view) >= view.shape[1] else (whole, cut)
        yield rows, columns, np.subtract(view[rows, columns], mean[columns], dtype=np.float64)


def project(view: Array, mean: Array, axes: Array) -> Array:
    """(view − mean) @ axes, without a copy of the view."""
    scores = np.zeros((len(view), axes.shape[1]))
    for rows, columns, block in centred_blocks(view, mean):
        scores[rows] += block @ axes[columns]
    return scores


def leading_scores(matrix: Array, count: int) -> Array:
    """The first principal components of a centred matrix, as columns of unit variance."""
    tall = len(matrix) >= matrix.shape[1]
    with blas_for_gram(min(matrix.shape)):
        gram = matrix.T @ matrix if tall else matrix @ matrix.T
        vectors = eigh(gram, subset_by_index=(len(gram) - count, len(gram) - 1))[1][:, ::-1]
    scores = matrix @ vectors if tall else vectors
    return np.asarray(scores / np.sqrt(np.mean(scores**2, axis=0)))


class Reduction(NamedTuple):
    """How a view relates to its k whitened signals. The matrices are (features, k).

    The signals are (view − mean) @ projection, and signals @ loadings.T predicts view − mean.
    `shares` is the (k, k) product of the standardised loadings, per feature that varies.
    """

    mean: Array
    projection: Array
    loadings: Array
    shares: Array


class ViewPCA:
    """The principal components of a view whose features are standardised.

    Constant features are ignored, and so are directions that hold only rounding error.

    Attributes
    ----------
    variances : (rank,) array
        The fraction of the variance in each component.
    """

    def __init__(self, view: Array) -> None:
        self.view = view
        self.mean = np.asarray(view.mean(axis=0, dtype=np.float64))
        self.tall = len(view) >= view.shape[1]
        power = np.zeros(view.shape[1])
        for _, columns, block in centred_blocks(view, self.mean):
            power[columns] += np.einsum("ij,ij->j", block, block) / len(view)
        # A sum of many float64 values is itself only good to about 1e-13.
        precision = max(float(np.finfo(view.dtype).eps) if view.dtype.kind == "f" else 0, 1e-13)
        rounding = precision**2 * (self.mean**2 + power)
        varies = (power > rounding) & (view.max(axis=0) > view.min(axis=0))
        self._scale = np.zeros(view.shape[1])
        self._scale[varies] = (power[varies] * varies.sum()) ** -0.5

        gram = np.zeros((min(view.shape),) * 2)
        with blas_for_gram(len(gram)):
            for _, columns, block in centred_blocks(view, self.mean):
                block *= self._scale[columns]
                gram += block.T @ block if self.tall else block @ block.T
            variances, vectors = np.linalg.eigh(gram / len(view))
        # The median, since a few features that barely vary must not set the floor for the rest.
        relative = np.median(rounding[varies] / power[varies]) if varies.any() else 0.0
        kept = variances > max(1e-14 * variances[-1], 10 * relative / len(gram))
        self.variances, self._vectors = variances[kept][::-1], vectors[:, kept][:, ::-1]

    @property
    def rank(self) -> int:
        return len(self.variances)

    def covariances(self, signals: Array) -> Array:
        """The (features, signals) covariances of the view with centred signals."""
        products = np.zeros((self.view.shape[1], signals.shape[1]))
        for rows, columns, block in centred_blocks(self.view, self.mean):
            products[columns] += block.T @ signals[rows]
        return products / len(self.view)

    def axes(self, combination: Array) -> Array:
        """The weights on the features that give `scores(depth) @ combination`."""
        depth = len(combination)
        if self.tall:
            whitening = self._vectors[:, :depth] / np.sqrt(self.variances[:depth])
            return np.asarray(self._scale[:, None] * (whitening @ combination))
        return self.patterns((self.scores(depth) / self.variances[:depth]) @ combination)

    def patterns(self, signals: Array) -> Array:
        """Weights on the features, by how each covaries with centred signals once standardised."""
        return np.asarray(self._scale[:, None] ** 2 * self.covariances(signals))

    def scores(self, depth: int, every: int = 1) -> Array:
        """Up to `depth` leading components with unit variance, at every `every`-th sample."""
        depth = min(depth, self.rank)
        if self.tall:
            return project(self.view[::every], self.mean, self.axes(np.eye(depth)))
        return np.asarray(self._vectors[::every, :depth] * np.sqrt(len(self.view)))

    def explained(self, signals: Array, depth: int) -> Array:
        """How much of each centred, unit-variance signal the leading components reproduce."""
        if self.tall:
            overlap = self.axes(np.eye(min(depth, self.rank))).T @ self.covariances(signals)
        else:
            overlap = self.scores(depth).T @ signals / len(signals)
        return np.asarray(np.sum(overlap**2, axis=0))

    def reduce(self, combination: Array) -> tuple[Array, Reduction]:
        """Whiten a (depth, k) combination of the leading components."""
        projection = self.axes(np.linalg.qr(combination)[0])
        signals = project(self.view, self.mean, projection)
        # Once more, since the Gram matrix of an ill-conditioned view loses digits.
        correction = np.linalg.inv(np.linalg.cholesky(signals.T @ signals / len(signals))).T
        signals = signals @ correction
        loadings = self.covariances(signals)
        standardised = loadings * self._scale[:, None]
        shares = standardised.T @ standardised
        return signals, Reduction(self.mean, projection @ correction, loadings, shares)


def weighted_scores(pca: ViewPCA, n_sources: int) -> Array:
    """The leading components that the shared response model uses, at their own variances."""
    # With as many components as samples, pure noise could copy the response and look noiseless.
    affordable = max(len(pca.view) // _SRM_SAMPLES_PER_COMPONENT, 2 * n_sources)
    scores = pca.scores(min(max(_SRM_DEPTH, 4 * n_sources), affordable))
    return np.asarray(scores * np.sqrt(pca.variances[: scores.shape[1]]))


def _procrustes(scores: Array, response: Array) -> Array:
    left, _, right = np.linalg.svd(scores.T @ response, full_matrices=False)
    return np.asarray(left @ right)


def shared_response(pcas: Sequence[ViewPCA], n_sources: int) -> Array:
    """The (samples, k) response of the deterministic shared response model (Chen et al. 2015)."""
    views = [weighted_scores(pca, n_sources) for pca in pcas]
    response = leading_scores(np.hstack([view[:, : 4 * n_sources] for view in views]), n_sources)
    previous = 0.0
    for _ in range(_SRM_MAX_ITER):
        response = np.mean([view @ _procrustes(view, response) for view in views], axis=0)
        power = float(np.sum(response**2))
        if power - previous < _SRM_TOLERANCE * power:
            break
        previous = power
    return response


def copied_noise(pca: ViewPCA, response: Array, signals: Array) -> Array:
    """The part of a view's reduced `signals` that goes when other samples choose its map.

    It follows the response in every view, so the likelihood takes it for signal.
    """
    scores = weighted_scores(pca, response.shape[1])
    aligned, held_out = scores @ _procrustes(scores, response), np.empty(response.shape)
    for fold, train in folds(len(scores)):
        held_out[fold] = scores[fold] @ _procrustes(scores[train], response[train])
    return np.asarray((aligned - held_out) @ np.linalg.lstsq(aligned, signals)[0])


def reduce_view(
    pca: ViewPCA, n_sources: int, response: Array | None, share: float = 0.0
) -> tuple[Array, Reduction]:
    """Reduce by PCA, or by the orthonormal map that best fits a shared `response`.

    A view that does not respond gets PCA, since the map would only copy the response out of its
    noise. `share` is the view's own part in the response.
    """
    if response is None or n_sources == 0:
        return pca.reduce(np.eye(n_sources))
    scores = weighted_scores(pca, n_sources)
    basis = _procrustes(scores, response)
    if not responds(scores, response - share * scores @ basis):
        return pca.reduce(np.eye(n_sources))
    return pca.reduce(basis * np.sqrt(pca.variances[: len(basis), None]))
