"""Generalised EM: closed-form updates in time, and damped gradient steps in space."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.models.mglm.geometry import FWHM_PER_SIGMA, Geometry
from fusion_app.models.mglm.mixture import ODDS_FLOOR, Cluster, Expectation, Mixture

MIN_EFFECT = 1e-9
MIN_VARIANCE = 1e-4
MIN_SIGMA_IN_VOXELS = 0.15
MAX_FWHM = 60.0
MAX_STEP = 1.0
FIRST_DAMPING = 0.01
MAX_RETREATS = 6


def temporal_update(regressor: Array, expected: Expectation, sign: float) -> tuple[float, float]:
    """The effect (eq. 10) and the weighted mean of the squared residuals (eq. 11).

    The effect keeps its sign, or a weak deactivation would turn into a copy of an activation
    nearby. The variance stays below the data's own, or a cluster would collect outliers.
    """
    projection, power = regressor @ expected.totals, regressor**2 @ expected.weights
    smallest = MIN_EFFECT / np.sqrt(np.mean(regressor**2))
    effect = sign * max(sign * projection / power, smallest)
    squares = expected.squares - 2 * effect * projection + effect**2 * power
    variance = squares / expected.weights.sum()
    return float(effect), float(np.clip(variance, MIN_VARIANCE, 1.0))


def spatial_derivatives(
    mixture: Mixture, cluster: Cluster, expected: Expectation
) -> tuple[Array, Array]:
    """The gradient of the log-likelihood (eqs. 29 to 31) and its information, for `moved`."""
    offsets = mixture.geometry.points[cluster.voxels] - cluster.center
    standard = np.linalg.solve(np.linalg.cholesky(cluster.covariance), offsets.T).T
    rows, columns = np.triu_indices(len(cluster.center))
    products = standard[:, rows] * standard[:, columns]
    slopes = np.hstack([standard, np.where(rows == columns, (products - 1) / 2, products)])
    slopes *= (1 + ODDS_FLOOR / cluster.odds)[:, None]
    gradient = len(mixture.regressor) * (expected.membership - expected.prior) @ slopes
    return gradient, (slopes.T * expected.information) @ slopes


def moved(cluster: Cluster, step: Array) -> tuple[Array, Array]:
    """The centre m + Lδ and the covariance L exp(S) Lᵀ, where Σ = LLᵀ.

    `step` holds δ and then the upper triangle of S. Any step leaves Σ positive definite.
    """
    size = len(cluster.center)
    factor = np.linalg.cholesky(cluster.covariance)
    stretch = np.zeros((size, size))
    stretch[np.triu_indices(size)] = step[size:]
    logs, axes = np.linalg.eigh(stretch, UPLO="U")
    root = factor @ axes * np.exp(logs / 2)
    return cluster.center + factor @ step[:size], root @ root.T


def confined(geometry: Geometry, center: Array, covariance: Array) -> tuple[Array, Array]:
    """The nearest shape of a sensible width whose centre is at most a voxel outside the mask."""
    distance, nearest = geometry.tree.query(center)
    reach = float(geometry.voxel_size.max())
    if distance > reach:
        center = geometry.points[nearest] + (center - geometry.points[nearest]) * reach / distance
    variances, axes = np.linalg.eigh(covariance)
    narrowest = MIN_SIGMA_IN_VOXELS * geometry.voxel_size.min()
    variances = np.clip(variances, narrowest**2, (MAX_FWHM / FWHM_PER_SIGMA) ** 2)
    return center, (axes * variances) @ axes.T


def _improve(
    mixture: Mixture,
    cluster: Cluster,
    others: Sequence[Cluster],
    expected: Expectation,
    damping: float,
    pinned: bool,
) -> tuple[Cluster, Expectation, float]:
    """One M-step that does not lower the likelihood, its E-step, and the next damping.

    The spatial step shrinks until it helps. Its limit is the temporal update alone.
    """
    if expected.weights.sum() < 1e-9:
        return cluster, expected, damping
    temporal = temporal_update(mixture.regressor, expected, np.sign(cluster.effect))
    gradient, information = spatial_derivatives(mixture, cluster, expected)
    ridge = (np.trace(information) / len(gradient) + 1e-12) * np.eye(len(gradient))
    for retreats_left in reversed(range(1 if pinned else MAX_RETREATS + 1)):
        shape = cluster.center, cluster.covariance
        if retreats_left:
            step = np.linalg.solve(information + damping * ridge, gradient)
            step *= MAX_STEP / max(float(np.linalg.norm(step)), MAX_STEP)
            shape = confined(mixture.geometry, *moved(cluster, step))
        trial = mixture.cluster(*shape, *temporal)
        trial_expected = mixture.expect(trial, others)
        if trial_expected.gain >= expected.gain:
            return trial, trial_expected, max(damping / 3, 1e-4)
        damping = min(max(5 * damping, 0.1), 1e4)
    return cluster, expected, FIRST_DAMPING


@dataclass(frozen=True)
class Fit:
    """Fitted clusters, each sweep's rise in log-likelihood, and the last relative rise."""

    clusters: list[Cluster]
    rises: list[float]
    change: float


def fit_clusters(
    mixture: Mixture,
    start: Sequence[Cluster],
    fixed: Sequence[Cluster],
    max_iter: int,
    tol: float,
    on_sweep: Callable[[int], None] | None = None,
    pinned: Collection[Cluster] = (),
) -> Fit:
    """Update the clusters in turn, until none raises its own gain by the fraction `tol`.

    `fixed` clusters compete but do not change. Those of `start` that are `pinned` keep their shape.
    """
    clusters = list(start)
    dampings = [FIRST_DAMPING] * len(clusters)
    changes = np.full(len(clusters), np.inf)
    known: dict[int, Expectation] = {}
    rises: list[float] = []
    while (changes > tol).any() and len(rises) < max_iter:
        rises.append(0.0)
        for place in np.flatnonzero(changes > tol).tolist():
            old, others = clusters[place], [*clusters[:place], *clusters[place + 1 :], *fixed]
            before = known.get(place) or mixture.expect(old, others)
            new, after, dampings[place] = _improve(
                mixture, old, others, before, dampings[place], start[place] in pinned
            )
            change = (after.gain - before.gain) / max(abs(after.gain), 1.0)
            for neighbour, other in enumerate(clusters):
                if len(old.shared(other)[0]) or len(new.shared(other)[0]):
                    known.pop(neighbour, None)
                    changes[neighbour] = max(changes[neighbour], change)
            clusters[place], known[place], changes[place] = new, after, change
            rises[-1] += after.gain - before.gain
        if on_sweep:
            on_sweep(len(rises))
    return Fit(clusters, rises, float(changes.max(initial=0.0)))
