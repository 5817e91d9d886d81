"""How many clusters: seeding, merging, splitting and stopping."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, islice

import numpy as np
from scipy import special

from fusion_app.models.mglm.criteria import CLAIMING_ODDS, Criteria
from fusion_app.models.mglm.em import MIN_VARIANCE, confined, fit_clusters
from fusion_app.models.mglm.geometry import FWHM_PER_SIGMA
from fusion_app.models.mglm.mixture import Cluster, Mixture, alike, without
from fusion_app.models.mglm.search import Search, peaks
from fusion_app.stats.checks import InvalidOptionError
from fusion_app.stats.progress import Progress

TRIAL_SWEEPS = 40
TRIAL_TOLERANCE = 1e-3
MAX_ROUNDS = 4
PAPER_ALPHA = 0.001
STAGE = "Growing clusters"


@dataclass(frozen=True)
class Selector:
    """The moves between mixtures of different sizes. A move looks only at clusters of its sign."""

    mixture: Mixture
    search: Search
    criteria: Criteria
    seed_fwhm: float
    progress: Progress

    def calibrated(self, limit: int) -> list[Cluster]:
        """Clusters that each hold a significant test, and are distinct from each other."""
        clusters: list[Cluster] = []
        for test in self._peaks(self.criteria.threshold):
            if len(clusters) == limit:
                break
            rivals = alike(clusters, self.search.z[test])
            if self.criteria.is_new(test, rivals):
                clusters += self._grown(test, rivals)
            self.progress(STAGE, len(clusters), None)
        settled: set[tuple[Cluster, ...]] = set()
        for _ in range(MAX_ROUNDS):
            before = clusters
            clusters = self.split(self.merged(clusters, settled), settled, limit)
            self.progress(STAGE, len(clusters), None)
            if clusters == before:
                break
        return clusters

    def best(self, clusters: list[Cluster], count: int) -> list[Cluster]:
        """Drop the clusters that add least to the likelihood, until at most `count` are left."""
        while len(clusters) > count:
            gains = [self.mixture.gain([one], without(clusters, one)) for one in clusters]
            clusters = without(clusters, clusters[int(np.argmin(gains))])
        return clusters

    def exactly(self, count: int) -> list[Cluster]:
        """The best of the calibrated clusters, or all of them and the next maxima."""
        clusters = self.best(self.calibrated(limit=2 * count), count)
        free = (test for test in self._peaks(0.0) if self._is_free(test, clusters))
        seeds = list(islice(free, count - len(clusters)))
        if len(clusters) + len(seeds) < count:
            raise InvalidOptionError(
                f"n_clusters is {count}, but the data have separate maxima for at most "
                f"{len(clusters) + len(seeds)}. Ask for fewer, or lower min_distance."
            )
        for test in seeds:
            rivals = alike(clusters, self.search.z[test])
            fits = (
                one
                for one in self._fits_from(test, rivals)
                if self.criteria.is_coherent(one, rivals)
            )
            clusters.append(next(fits, None) or self._seed(test, self.seed_fwhm))
            self.progress(STAGE, len(clusters), count)
        return clusters

    def by_paper(self, limit: int) -> list[Cluster]:
        """Add clusters until one's t test, which ignores the search, fails (section II-D)."""
        clusters: list[Cluster] = []
        for test in self._peaks(0.0):
            if len(clusters) == limit:
                break
            (new,) = self._fit([self._seed(test, self.seed_fwhm)], clusters)
            weights = self.mixture.expect(new, clusters).weights
            t = abs(new.effect) * np.sqrt(self.mixture.regressor**2 @ weights / new.variance)
            if special.stdtr(max(weights.sum() - 1, 1.0), -t) >= PAPER_ALPHA:
                break
            clusters.append(new)
            self.progress(STAGE, len(clusters), None)
        return clusters

    def _peaks(self, floor: float) -> Iterator[int]:
        return peaks(self.search, self.mixture.geometry, floor, self.criteria.min_distance)

    def _fit(self, start: Sequence[Cluster], fixed: Sequence[Cluster]) -> list[Cluster]:
        rivals = alike(fixed, start[0].effect)
        return fit_clusters(self.mixture, start, rivals, TRIAL_SWEEPS, TRIAL_TOLERANCE).clusters

    def _seed(self, test: int, fwhm: float) -> Cluster:
        geometry = self.mixture.geometry
        effect = float(
            self.criteria.local_effects(self.search.voxels[[test]], self.search.fwhms[test])[0]
        )
        effect = float(np.copysign(effect, self.search.z[test]))
        variance = max(1 - effect**2 * float(np.mean(self.mixture.regressor**2)), MIN_VARIANCE)
        covariance = (fwhm / FWHM_PER_SIGMA) ** 2 * np.eye(geometry.n_dimensions)
        shape = confined(geometry, geometry.points[self.search.voxels[test]], covariance)
        return self.mixture.cluster(*shape, effect, variance)

    def _is_free(self, test: int, clusters: Sequence[Cluster]) -> bool:
        voxel, rivals = self.search.voxels[test], alike(clusters, self.search.z[test])
        covered = any((one.odds[one.voxels == voxel] > 1).any() for one in rivals)
        return not covered and self.criteria.is_apart(test, rivals)

    def _fits_from(self, test: int, rivals: Sequence[Cluster]) -> list[Cluster]:
        """Fits from a seed, best first. One far wider than its activation can drift off it."""
        is_focal = self.search.fwhms[test] == 0
        widths = [self.seed_fwhm, self.seed_fwhm / 3] if is_focal else [self.seed_fwhm]
        fits = [self._fit([self._seed(test, fwhm)], rivals)[0] for fwhm in widths]
        return sorted(fits, key=lambda one: -self.mixture.gain([one], rivals))

    def _grown(self, test: int, rivals: list[Cluster]) -> list[Cluster]:
        """A sound cluster at the test, or none. The seed itself serves if its fits stray."""
        for new in [*self._fits_from(test, rivals), self._seed(test, self.seed_fwhm)]:
            if self.criteria.is_sound(new, rivals) and self.mixture.gain([new], rivals) > 0:
                return [new]
        return []

    def _union(self, pair: Sequence[Cluster]) -> Cluster:
        """A cluster whose outline has the moments of the pair's outlines."""
        voxels = np.concatenate([one.voxels for one in pair])
        priors = [one.odds / (1 + one.odds) for one in pair]
        points, weights = self.mixture.geometry.points[voxels], np.concatenate(priors)
        scatter = np.atleast_2d(np.cov(points.T, aweights=weights, bias=True))
        radius = min(one.outline_radius for one in pair)
        # A solid ellipsoid has the variance radius² / (dimensions + 2) along each axis.
        covariance = scatter * (len(scatter) + 2) / radius**2
        shape = confined(self.mixture.geometry, weights @ points / weights.sum(), covariance)
        temporal = [(one.effect, one.variance) for one in pair]
        effect, variance = np.average(temporal, axis=0, weights=[prior.sum() for prior in priors])
        return self.mixture.cluster(*shape, effect, variance)

    def _touching(self, first: Cluster, second: Cluster) -> bool:
        mine, theirs = first.shared(second)
        overlap = (np.minimum(first.odds[mine], second.odds[theirs]) > CLAIMING_ODDS).any()
        close = np.linalg.norm(first.center - second.center) < self.criteria.min_distance
        return bool(first.effect * second.effect > 0 and (overlap or close))

    def merged(self, clusters: list[Cluster], settled: set[tuple[Cluster, ...]]) -> list[Cluster]:
        """Merge neighbours that are not distinct. `settled` remembers the moves already tried."""
        while True:
            untried = (pair for pair in combinations(clusters, 2) if pair not in settled)
            pair = next((pair for pair in untried if self._touching(*pair)), None)
            if pair is None:
                return clusters
            settled.add(pair)
            fixed = alike(without(clusters, *pair), pair[0].effect)
            singles = [self._fit([start], fixed)[0] for start in (self._union(pair), pair[0])]
            singles = [one for one in singles if self.criteria.is_sound(one, fixed)]
            if singles:
                single = max(singles, key=lambda one: self.mixture.gain([one], fixed))
                if not self.criteria.are_distinct(self._fit(pair, fixed), single, fixed):
                    clusters = [*without(clusters, *pair), single]

    def _halves(self, cluster: Cluster) -> list[Cluster]:
        """Two clusters end to end along the longest axis, or none if there is no room for them."""
        variances, axes = np.linalg.eigh(cluster.covariance)
        half_length = cluster.outline_radius * np.sqrt(variances[-1])
        if half_length < 0.75 * self.criteria.min_distance:
            return []
        variances[-1] /= 4
        covariance = (axes * variances) @ axes.T
        centers = cluster.center + np.outer([-0.5, 0.5], half_length * axes[:, -1])
        shapes = [confined(self.mixture.geometry, center, covariance) for center in centers]
        return [self.mixture.cluster(*shape, cluster.effect, cluster.variance) for shape in shapes]

    def split(
        self, clusters: list[Cluster], settled: set[tuple[Cluster, ...]], limit: int
    ) -> list[Cluster]:
        """Split each cluster whose halves are distinct, while there are fewer than `limit`."""
        for cluster in list(clusters):
            if (cluster,) in settled or len(clusters) >= limit:
                continue
            settled.add((cluster,))
            if halves := self._halves(cluster):
                fixed = alike(without(clusters, cluster), cluster.effect)
                pair = self._fit(halves, fixed)
                if self.criteria.are_distinct(pair, self._fit([cluster], fixed)[0], fixed):
                    settled.add(tuple(pair))
                    clusters = [*without(clusters, cluster), *pair]
        return clusters
