"""What makes a cluster worth keeping, and two clusters worth keeping apart."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from fusion_app.compute.arrays import Array
from fusion_app.models.mglm.mixture import Cluster, Mixture, without
from fusion_app.models.mglm.search import SEARCH_FWHMS, Search, smoothing_kernel

CLAIMING_ODDS = 0.1
MIN_COHERENCE = 0.3
VALLEY_FWHM = SEARCH_FWHMS[1]
VALLEY_HEIGHT = 0.8
SPLIT_ALPHA = 0.001
# Real activations are not ellipsoids, so with enough data two clusters always beat one.
MIN_DISTINCT_SHARE = 0.2


def strongest_test(search: Search, cluster: Cluster, others: Sequence[Cluster]) -> int | None:
    """The strongest test of the cluster's sign, centred where it leads the others of that sign."""
    if not len(cluster.voxels):
        return None
    claimed = cluster.odds >= min(CLAIMING_ODDS, cluster.odds.max())
    for other in others:
        if other.effect * cluster.effect > 0:
            mine, theirs = cluster.shared(other)
            claimed[mine] &= cluster.odds[mine] >= other.odds[theirs]
    tests = np.flatnonzero(np.isin(search.voxels, cluster.voxels[claimed]))
    tests = tests[search.z[tests] * cluster.effect > 0]
    return int(tests[np.argmax(np.abs(search.z[tests]))]) if len(tests) else None


@dataclass(frozen=True)
class Criteria:
    """The tests of a proposed cluster. `threshold` is the |Z| that is significant."""

    mixture: Mixture
    search: Search
    threshold: float
    min_distance: float

    def local_effects(self, voxels: Array, fwhm: float, effects: Array | None = None) -> Array:
        """The smoothed value of `effects`, by default the voxels' own, at `voxels`."""
        kernel = smoothing_kernel(self.mixture.geometry, voxels, fwhm)
        return np.asarray(kernel @ (self.mixture.slopes if effects is None else effects))

    def is_new(self, test: int, clusters: Sequence[Cluster]) -> bool:
        """Whether a test is significant beyond what the clusters predict, and on no one's flank."""
        voxel, fwhm, z = self.search.voxels[[test]], self.search.fwhms[test], self.search.z[test]
        odds, predicted = np.zeros((2, len(self.mixture.series)))
        for cluster in clusters:
            odds[cluster.voxels] += cluster.odds
            predicted[cluster.voxels] += cluster.odds * cluster.effect
        observed = self.local_effects(voxel, fwhm)[0]
        explained = self.local_effects(voxel, fwhm, predicted / (1 + odds))[0] / observed
        place, width = self.mixture.geometry.points[voxel[0]], min(fwhm, VALLEY_FWHM)
        return bool(abs(z) * (1 - max(explained, 0.0)) > self.threshold) and all(
            self._has_valley(place, cluster.center, np.sign(z), width) for cluster in clusters
        )

    def is_coherent(self, cluster: Cluster, others: Sequence[Cluster]) -> bool:
        """Whether the cluster's voxels, on average, show its effect.

        Since the mixing is per sample, a thin cluster spread over others can raise the likelihood
        by imitating the variation among their voxels. That is no activation.
        """
        membership = self.mixture.expect(cluster, others).membership
        shown = np.sign(cluster.effect) * membership @ self.mixture.slopes[cluster.voxels]
        return bool(shown > MIN_COHERENCE * abs(cluster.effect) * membership.sum())

    def is_sound(self, cluster: Cluster, others: Sequence[Cluster]) -> bool:
        """Whether the cluster holds a significant test of its own, and is coherent."""
        test = strongest_test(self.search, cluster, others)
        significant = test is not None and abs(self.search.z[test]) > self.threshold
        return bool(significant) and self.is_coherent(cluster, others)

    def are_distinct(
        self, pair: Sequence[Cluster], single: Cluster, fixed: Sequence[Cluster]
    ) -> bool:
        """Whether two clusters describe the data better than one, by more than noise or misfit."""
        first, second = pair
        if np.linalg.norm(first.center - second.center) < self.min_distance:
            return False
        if not all(self.is_sound(one, [*without(pair, one), *fixed]) for one in pair):
            return False
        alone = [self.mixture.gain([one], fixed) for one in pair]
        together = alone[0] + self.mixture.gain([second], [first, *fixed])
        size = len(single.center)
        by_chance = special.chdtri(size * (size + 3) // 2 + 2, SPLIT_ALPHA) / 2
        by_chance *= self._dispersion(pair[int(np.argmin(alone))])
        as_one = self.mixture.gain([single], fixed)
        valley = self._has_valley(first.center, second.center, np.sign(first.effect), VALLEY_FWHM)
        by_misfit = MIN_DISTINCT_SHARE * (min(alone) if valley else as_one)
        return bool(together - as_one > max(by_chance, by_misfit))

    def _has_valley(self, start: Array, end: Array, sign: float, fwhm: float) -> bool:
        """Whether the effect dips, or the mask ends, on the line between two places."""
        geometry = self.mixture.geometry
        n_steps = int(np.linalg.norm(end - start) / geometry.voxel_size.min()) + 3
        distances, voxels = geometry.tree.query(np.linspace(start, end, n_steps))
        profile = sign * self.local_effects(voxels, fwhm)
        profile[1:-1][distances[1:-1] > geometry.voxel_size.max()] = 0.0
        # The lower of the highest points on either side, so that a hollow start is no valley.
        rim = np.minimum(np.maximum.accumulate(profile), np.maximum.accumulate(profile[::-1])[::-1])
        return bool((profile < VALLEY_HEIGHT * rim).any() or (profile <= 0).any())

    def _dispersion(self, cluster: Cluster) -> float:
        """How far correlated noise inflates log-likelihoods in the cluster."""
        core = cluster.odds >= min(1.0, cluster.odds.max())
        values, regressor = self.mixture.series[cluster.voxels[core]], self.mixture.regressor
        direction = (regressor / np.linalg.norm(regressor)).astype(values.dtype)
        values -= np.outer(values @ direction, direction)
        spatial = np.sum(values.sum(axis=0) ** 2) / np.vdot(values, values)
        return max(float(spatial), 1.0) * max(self.search.colour, 1.0)
