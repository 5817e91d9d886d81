"""The mixture's likelihood, one cluster at a time and only inside that cluster's support.

Everything is relative to the null component, which is uniform in space and, since the series
are standardised, N(0, 1) in time.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.models.mglm.geometry import Geometry
from fusion_app.models.mglm.series import blocks

# Taken off the prior odds, so that they reach zero continuously and the support is exact.
ODDS_FLOOR = 1e-3
MAX_LOG_RATIO = 300.0
CACHED_VALUES = 2**14


@dataclass(frozen=True, eq=False)
class Cluster:
    """An active component.

    Attributes
    ----------
    center, covariance : arrays
        m and Σ of eq. 3, in the geometry's dimensions.
    effect, variance : float
        w and σ² of eqs. 4 and 5.
    voxels : (support,) array
        Where the prior is not zero, ascending.
    odds : (support,) array
        The prior odds against the null there.
    log_peak : float
        The log of those odds at the centre.
    """

    center: Array
    covariance: Array
    effect: float
    variance: float
    voxels: Array
    odds: Array
    log_peak: float

    @property
    def outline_radius(self) -> float:
        """The Mahalanobis distance at which the prior odds are even, or at least 1."""
        return float(np.sqrt(max(2 * self.log_peak, 1.0)))

    def shared(self, other: "Cluster") -> tuple[Array, Array]:
        """Positions, in this support and in the other's, of the voxels that are in both."""
        if not len(other.voxels):
            return other.voxels, other.voxels
        places = np.minimum(np.searchsorted(other.voxels, self.voxels), len(other.voxels) - 1)
        mine = np.flatnonzero(other.voxels[places] == self.voxels)
        return mine, places[mine]


@dataclass(frozen=True)
class Expectation:
    """One cluster's E-step (eq. 8), reduced to what the M-step and the results need.

    Attributes
    ----------
    gain : float
        The log-likelihood with the cluster, minus that without it.
    membership : (support,) array
        The posterior, averaged over time: γ_i(k).
    prior : (support,) array
        g_i(k) of eq. 26.
    information : (support,) array
        The sum over time of the squared difference between posterior and prior.
    weights, totals : (time,) arrays
        The sums over voxels of the posterior, Γ(k), and of posterior times data, Y_k (eq. 9).
    squares : float
        The sum of posterior times squared data.
    """

    gain: float
    membership: Array
    prior: Array
    information: Array
    weights: Array
    totals: Array
    squares: float


@dataclass(frozen=True)
class Mixture:
    """The data of a mixture: (voxels, time) series, their regressor and their places."""

    series: Array
    regressor: Array
    geometry: Geometry

    @cached_property
    def slopes(self) -> Array:
        """Each voxel's own least-squares effect."""
        weights = self.regressor / (self.regressor @ self.regressor)
        return np.asarray(self.series @ weights.astype(self.series.dtype))

    def cluster(self, center: Array, covariance: Array, effect: float, variance: float) -> Cluster:
        """Make a cluster and find its support (eqs. 2 and 3)."""
        variances, axes = np.linalg.eigh(covariance)
        # The null's density is 1 / volume for each mm³, as the Gaussian's is for each mm³.
        log_peak = np.log(self.geometry.volume) - 0.5 * np.log(2 * np.pi * variances).sum()
        reach = np.sqrt(2 * max(log_peak - np.log(ODDS_FLOOR), 0.0) * variances[-1])
        near = np.sort(np.array(self.geometry.tree.query_ball_point(center, reach), dtype=np.intp))
        offsets = (self.geometry.points[near] - center) @ axes
        odds = np.exp(log_peak - 0.5 * offsets**2 @ (1 / variances)) - ODDS_FLOOR
        inside = odds > 0
        return Cluster(
            center, covariance, effect, variance, near[inside], odds[inside], float(log_peak)
        )

    def _evidence(self, cluster: Cluster, values: Array, odds: Array) -> Array:
        """Prior odds times the likelihood ratio of each value (eq. 4 over eq. 6)."""
        mean, precision = cluster.effect * self.regressor, 1 / cluster.variance
        ratio = values * (0.5 - 0.5 * precision)
        ratio += precision * mean
        ratio *= values
        ratio += 0.5 * (np.log(precision) - precision * mean**2)
        np.exp(np.clip(ratio, -MAX_LOG_RATIO, MAX_LOG_RATIO, out=ratio), out=ratio)
        ratio *= odds[:, None]
        return np.asarray(ratio)

    def _contest(
        self, cluster: Cluster, others: Sequence[Cluster]
    ) -> Iterator[tuple[slice, Array, Array, Array]]:
        """By block of the support: values, and posterior and prior odds against all the rest."""
        rivals = [(other, *cluster.shared(other)) for other in others]
        rivals = [rival for rival in rivals if len(rival[1])]
        for rows in blocks(len(cluster.voxels), len(self.regressor), CACHED_VALUES):
            values = self.series[cluster.voxels[rows]].astype(np.float64)
            evidence = self._evidence(cluster, values, cluster.odds[rows])
            rest, rest_prior = np.ones_like(values), np.ones(len(values))
            for other, mine, theirs in rivals:
                start, stop = np.searchsorted(mine, (rows.start, rows.stop))
                if stop > start:
                    here, odds = mine[start:stop] - rows.start, other.odds[theirs[start:stop]]
                    rest[here] += self._evidence(other, values[here], odds)
                    rest_prior[here] += odds
            evidence /= rest
            yield rows, values, evidence, cluster.odds[rows] / rest_prior

    def expect(self, cluster: Cluster, others: Sequence[Cluster]) -> Expectation:
        """The E-step for `cluster`, in a mixture that also holds `others`."""
        n_volumes = len(self.regressor)
        membership, prior, information = np.empty((3, len(cluster.voxels)))
        weights, totals = np.zeros((2, n_volumes))
        gain = squares = 0.0
        for rows, values, posterior, odds in self._contest(cluster, others):
            whole = posterior + 1
            posterior /= whole
            gain += np.log(whole, out=whole).sum() - n_volumes * np.log1p(odds).sum()
            prior[rows] = odds / (1 + odds)
            membership[rows] = posterior.sum(axis=1) / n_volumes
            weights += posterior.sum(axis=0)
            weighted = posterior * values
            totals += weighted.sum(axis=0)
            squares += np.vdot(weighted, values)
            posterior -= prior[rows, None]
            information[rows] = np.einsum("it,it->i", posterior, posterior)
        return Expectation(gain, membership, prior, information, weights, totals, squares)

    def gain(self, group: Sequence[Cluster], others: Sequence[Cluster] = ()) -> float:
        """The log-likelihood that `group` adds to a mixture of the null and `others`."""
        steps = (self.expect(one, [*others, *group[:place]]) for place, one in enumerate(group))
        return float(sum(step.gain for step in steps))

    def log_likelihood(self, clusters: Sequence[Cluster]) -> float:
        """Eq. 17."""
        squares = np.einsum("it,it->", self.series, self.series, dtype=np.float64)
        return float(self.gain(clusters) - 0.5 * (squares + self.series.size * np.log(2 * np.pi)))


def alike(clusters: Sequence[Cluster], sign: float) -> list[Cluster]:
    return [cluster for cluster in clusters if cluster.effect * sign > 0]


def without(clusters: Sequence[Cluster], *dropped: Cluster) -> list[Cluster]:
    return [cluster for cluster in clusters if cluster not in dropped]
