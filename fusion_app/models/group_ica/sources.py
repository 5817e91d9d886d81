"""The sources' mixtures and their rotation, fitted to the likelihood itself.

Where the noise is low, EM's own updates of these barely move. They need no pass over the runs,
so each iteration maximises over them directly, as in ECME (Liu and Rubin 1994).
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize
from scipy.special import softmax

from fusion_app.compute.arrays import Array, Mask
from fusion_app.compute.threads import one_blas_thread
from fusion_app.models.group_ica.posterior import EStep, Mixtures, Posterior

MAX_STEPS = 40
MAX_LOGIT = 25.0
MAD_TO_STD = 1.4826


class Sources(NamedTuple):
    """(voxels, q) least-squares `estimates`, their noise `covariance`, prior and posterior."""

    estimates: Array
    covariance: Array
    mixtures: Mixtures
    posterior: Posterior

    @property
    def means(self) -> Array:
        return np.asarray(self.estimates - self.posterior.pull @ self.covariance)


def initial_mixtures(estimates: Array, covariance: Array, n_classes: int) -> Mixtures:
    """A background at the median, a class for the upper tail, and one for the lower."""
    centre = np.median(estimates, axis=0)
    spread = MAD_TO_STD * np.median(np.abs(estimates - centre), axis=0)
    spread = np.maximum(spread, np.sqrt(np.diag(covariance)))
    weights, means, excess = np.zeros((3, len(centre), n_classes))
    means[:, 0] = centre
    for source, values in enumerate(((estimates - centre) / spread).T):
        for j, sign in zip(range(1, n_classes), (1, -1), strict=False):
            tail = np.append(sign * values[sign * values > 2.5], 2.5)
            weights[source, j] = len(tail) / (len(values) + n_classes)
            means[source, j] = centre[source] + sign * tail.mean() * spread[source]
            excess[source, j] = tail.var() * spread[source] ** 2
    weights[:, 0] = 1 - weights.sum(axis=1)
    return Mixtures(weights, means, np.maximum(spread**2 - np.diag(covariance), 0), excess)


class SourceSearch:
    """The log density of the estimates, over an unmixing matrix and the mixtures.

    The parameters are packed as: the free entries of the unmixing matrix, the logits, the means,
    and the variances, whose column 0 is the base and whose others are the excesses.
    """

    def __init__(self, start: Sources, rotatable: Mask, e_step: EStep) -> None:
        self.start, self.e_step = start, e_step
        self.free = rotatable & ~np.eye(len(rotatable), dtype=bool)
        self.best, self.best_gain, self.best_unmixing = start, 0.0, np.eye(len(rotatable))

    def pack(self, unmixing: Array, logits: Array, means: Array, variances: Array) -> Array:
        return np.concatenate([unmixing[self.free], np.ravel([logits, means, variances])])

    def initial(self) -> Array:
        weights, means, base, excess = self.start.mixtures
        variances = np.column_stack([base, excess[:, 1:]])
        return self.pack(np.zeros(self.free.shape), np.log(weights), means, variances)

    def scales(self) -> Array:
        """The root of each parameter's Fisher information for one voxel, roughly."""
        estimates, covariance, mixtures, posterior = self.start
        weights = np.maximum(mixtures.weights, 5 / len(estimates))
        noise = 1 / np.diag(np.linalg.inv(covariance + np.diag(mixtures.base)))
        spreads = mixtures.excess + noise[:, None]
        of_variances = weights / spreads**2 / 2
        of_variances[:, 0] = of_variances.sum(axis=1)
        of_unmixing = np.outer((posterior.pull**2).mean(axis=0), (estimates**2).mean(axis=0))
        return np.asarray(np.sqrt(self.pack(of_unmixing, weights, weights / spreads, of_variances)))

    def limits(self) -> tuple[Array, Array]:
        unbounded = np.full(self.start.mixtures.means.shape, np.inf)
        anywhere, logits = np.full(self.free.shape, np.inf), np.full_like(unbounded, MAX_LOGIT)
        lower = self.pack(-anywhere, -logits, -unbounded, np.zeros_like(unbounded))
        return lower, self.pack(anywhere, logits, unbounded, unbounded)

    def gain(self, parameters: Array) -> tuple[float, Array]:
        """The rise in log density for each voxel, and its gradient. Keeps the best point."""
        (n_voxels, size), n_free = self.start.estimates.shape, self.free.sum()
        unmixing = np.eye(size)
        unmixing[self.free] = parameters[:n_free]
        logits, means, variances = parameters[n_free:].reshape(3, size, -1).copy()
        excess = variances * (np.arange(variances.shape[1]) > 0)
        mixtures = Mixtures(softmax(logits, axis=1), means, variances[:, 0], excess)
        estimates = self.start.estimates @ unmixing.T
        covariance = unmixing @ self.start.covariance @ unmixing.T
        posterior = self.e_step(estimates, covariance, mixtures, self.best.posterior)
        gain = (posterior.log_density - self.start.posterior.log_density) / n_voxels
        gain += np.linalg.slogdet(unmixing)[1]
        if gain > self.best_gain:
            self.best = Sources(estimates, covariance, mixtures, posterior)
            self.best_gain, self.best_unmixing = gain, unmixing
        gradient = self.pack(
            n_voxels * np.linalg.inv(unmixing).T
            - posterior.pull.T @ self.start.estimates
            + 2 * posterior.covariance_gradient @ unmixing @ self.start.covariance,
            posterior.responsibilities.sum(axis=0) - n_voxels * mixtures.weights,
            posterior.mean_gradient,
            np.column_stack(
                [np.diag(posterior.covariance_gradient), posterior.excess_gradient[:, 1:]]
            ),
        )
        return float(gain), gradient / n_voxels


@one_blas_thread()
def improve_sources(
    start: Sources, rotatable: Mask, e_step: EStep, tol: float
) -> tuple[Sources, Array]:
    """Better sources, never worse, and the (q, q) matrix that unmixes the old into them.

    Only the `rotatable` components' time courses change. The search ends when a step gains less
    than `tol` for each voxel.
    """
    search = SourceSearch(start, rotatable, e_step)
    scales, (lower, upper) = search.scales(), search.limits()

    def loss(scaled: Array) -> tuple[float, Array]:
        gain, gradient = search.gain(scaled / scales)
        return -gain, -gradient / scales

    minimize(
        loss,
        search.initial() * scales,
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(lower * scales, upper * scales),
        options={"maxfun": MAX_STEPS, "maxcor": 20, "maxls": 8, "ftol": tol, "gtol": 0.0},
    )
    return search.best, search.best_unmixing
