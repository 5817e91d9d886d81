"""The `MixtureOfGLMs` estimator."""

import warnings
from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from fusion_app.compute.arrays import Array
from fusion_app.compute.threads import one_blas_thread
from fusion_app.models.mglm.criteria import Criteria
from fusion_app.models.mglm.design import make_design
from fusion_app.models.mglm.em import Fit, fit_clusters
from fusion_app.models.mglm.geometry import Geometry, check_coords, make_geometry
from fusion_app.models.mglm.mixture import Cluster, Mixture, without
from fusion_app.models.mglm.results import ClusterResults
from fusion_app.models.mglm.search import run_search
from fusion_app.models.mglm.selection import Selector
from fusion_app.models.mglm.series import standardise
from fusion_app.stats.checks import InvalidOptionError, as_matrix, check_integer, check_number
from fusion_app.stats.estimator import Estimator
from fusion_app.stats.progress import Progress, no_progress
from fusion_app.stats.time_axis import TimeAxis

HUMAN_DISTANCES = {"min_distance": 15.0, "seed_fwhm": 6.0}


class MixtureOfGLMs(ClusterResults, Estimator):
    """Activation as a few clusters, each a Gaussian in space and a GLM in time.

    The model of Penny and Friston (2003), with a number of clusters that is calibrated on noise.
    Clusters are ordered by the strength of their statistic, whatever their sign.

    Parameters
    ----------
    n_clusters : "auto", "paper" or int
        "auto" keeps the clusters that are significant at `alpha`. "paper" stops at the first
        cluster whose uncorrected p exceeds 0.001, and so finds clusters in noise.
    alpha : float
        The chance that "auto" finds any cluster in noise.
    threshold : float
        The posterior probability above which a voxel is labelled active.
    min_distance : "auto" or float
        The least distance in mm between seeds of one sign. Closer clusters are merged.
        "auto" is 15 mm times `brain_scale_`.
    seed_fwhm : "auto" or float
        The width in mm of a new cluster. "auto" is 6 mm times `brain_scale_`.
    max_clusters : int
        Where "auto" and "paper" stop, with a warning.
    max_iter : int
        Sweeps over the clusters in the final fit.
    tol : float
        The fit ends when no cluster raises its gain in log-likelihood by this fraction.
    random_state : int or None
        Seeds the null distribution of the search.

    Attributes
    ----------
    n_clusters_ : int
    centers_ : (clusters, 3) array
        In mm.
    centroids_ : (clusters, 3) array
        The mean place of a cluster's voxels, weighted by their probability. It differs from the
        Gaussian's centre where the mask cuts the cluster.
    covariances_ : (clusters, 3, 3) array
        In mm². For a single slice, the variance across it is 0.
    fwhms_ : (clusters, 3) array
        The Gaussian's widths along its own axes in mm, longest first.
    outline_radii_ : (clusters,) array
        The Mahalanobis distance at which a cluster's prior equals the null's: its visible edge.
    signs_ : (clusters,) int array
        1 for an activation and −1 for a deactivation.
    effects_ : (clusters,) array
        The contrast, in standard deviations of the data.
    raw_effects_ : (clusters,) array
        The contrast in the data's own units, averaged over the cluster's voxels.
    betas_ : (clusters, columns) array
        The weights of the design's columns, in the units of `effects_`.
    noise_variances_ : (clusters,) array
    statistics_, p_values_ : (clusters,) arrays
        The strongest Z of the search within the cluster, and its two-sided p, corrected for
        every place and width searched.
    peaks_ : (clusters, 3) array
        Where that Z is, in mm.
    rhythm_periods_ : (clusters,) array
        The period, in volumes, of a rhythm in the cluster's residuals that could account for its
        significance, so that its p cannot be trusted. NaN for the other clusters.
    sizes_ : (clusters,) array
        The expected number of voxels: the sum of the cluster's posterior probabilities.
    mean_time_series_, fitted_time_series_ : (time, clusters) arrays
        The mean of eq. 16 and the fit of eq. 5, with all of the design's effects in them.
    adjusted_time_series_, contrast_time_series_ : (time, clusters) arrays
        The same two with only the contrast's effect left in.
    probability_map_ : (voxels,) array
        The posterior probability of belonging to any cluster (eq. 14).
    activation_map_, deactivation_map_ : (voxels,) arrays
        Its parts from clusters of each sign.
    thresholded_map_ : (voxels,) array
        `probability_map_` at labelled voxels, and 0 elsewhere.
    labels_ : (voxels,) int array
        Where the clusters of one sign exceed `threshold`, the likeliest of them, counted from 1.
        0 elsewhere.
    z_map_ : (voxels,) array
        The voxelwise GLM's Z, unsmoothed and uncorrected. 0 at flat voxels.
    z_threshold_ : float
        The |Z| whose corrected p is `alpha`.
    voxel_size_ : (3,) or, for a single slice, (2,) array
        As inferred, in mm, shortest first.
    brain_scale_ : float
        1 for a human brain, and less for a small one with small voxels.
    min_distance_, seed_fwhm_ : float
        As used, in mm.
    usable_dimensions_, n_spikes_, low_passed_ : (runs,) arrays
        What the noise model found in each run.
    log_likelihood_ : (n_iter_ + 1,) array
        Before the final fit and after each of its sweeps.
    n_iter_ : int
    converged_ : bool
    """

    def __init__(
        self,
        n_clusters: int | str = "auto",
        *,
        alpha: float = 0.05,
        threshold: float = 0.95,
        min_distance: float | str = "auto",
        seed_fwhm: float | str = "auto",
        max_clusters: int = 50,
        max_iter: int = 500,
        tol: float = 1e-6,
        random_state: int | None = 0,
    ) -> None:
        self.n_clusters = n_clusters
        self.alpha = alpha
        self.threshold = threshold
        self.min_distance = min_distance
        self.seed_fwhm = seed_fwhm
        self.max_clusters = max_clusters
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state

    def check_options(self) -> None:
        if not isinstance(self.n_clusters, str):
            check_integer("n_clusters", self.n_clusters, 0)
        elif self.n_clusters not in ("auto", "paper"):
            raise InvalidOptionError(
                f"n_clusters is {self.n_clusters!r}. Use 'auto', 'paper' or a whole number."
            )
        check_number("alpha", self.alpha, 0.001, 0.5)
        check_number("threshold", self.threshold, 0.5, 1.0)
        for name in HUMAN_DISTANCES:
            if getattr(self, name) != "auto":
                check_number(name, getattr(self, name), 1e-3)
        check_integer("max_clusters", self.max_clusters)
        check_integer("max_iter", self.max_iter)
        check_number("tol", self.tol)
        if self.random_state is not None:
            check_integer("random_state", self.random_state, 0)

    def fit(
        self,
        data: ArrayLike,
        design: ArrayLike,
        coords: ArrayLike,
        contrast: ArrayLike | str | None = None,
        *,
        run_lengths: Sequence[int] | None = None,
        time_axes: Sequence[TimeAxis] | None = None,
        progress: Progress = no_progress,
    ) -> Self:
        """Find the clusters of one contrast.

        Parameters
        ----------
        data : (time, voxels) array
            Best unsmoothed. Voxels that are flat in any run are left out.
        design : (time, columns) array or DataFrame
            Conditions, drifts and confounds. Each run's mean is removed, with or without a
            constant here.
        coords : (voxels, 3) array
            Voxel centres in mm.
        contrast : (columns,) array, or a column's name
            The default is column 0.
        run_lengths : sequence of int
            The volumes of each run, where several are stacked in time.
        time_axes : sequence of TimeAxis, optional
            For each run, where volumes are censored or unevenly spaced.
        progress : callable
            Called with a stage's name, the steps done and the steps in all.
        """
        self.check_options()
        matrix = as_matrix("data", data)
        places = check_coords(coords, matrix.shape[1])
        model = make_design(design, contrast, run_lengths, len(matrix), time_axes)
        standard = standardise(matrix, model)
        geometry = make_geometry(places[standard.varying])
        self._set_distances(geometry)
        rng = np.random.default_rng(self.random_state)
        # These are thousands of small products, on which more threads only wait for each other.
        with one_blas_thread():
            search = run_search(standard.series, model, geometry, self.alpha, rng, progress)
            mixture = Mixture(standard.series, model.regressor, geometry)
            self.z_threshold_ = search.threshold(self.alpha)
            criteria = Criteria(mixture, search, self.z_threshold_, self.min_distance_)
            selector = Selector(mixture, search, criteria, self.seed_fwhm_, progress)
            fitted = self._converge(selector, self._select(selector))
            self._store_results(fitted, criteria, standard, model)
        self.usable_dimensions_ = np.array([noise.rank for noise in search.noises])
        self.n_spikes_ = np.array([len(noise.spikes) for noise in search.noises])
        self.low_passed_ = np.array([noise.spectrum is not None for noise in search.noises])
        self._warn_of_rhythms()
        return self

    def _warn_of_rhythms(self) -> None:
        for place in np.flatnonzero(np.isfinite(self.rhythm_periods_)):
            where = ", ".join(f"{value:z.0f}" for value in self.centroids_[place])
            warnings.warn(
                f"Cluster {place + 1}, at ({where}) mm, may be no response, whatever its p: its "
                f"residuals hold a rhythm with a period of {self.rhythm_periods_[place]:.3g} "
                "volumes, close to the design's, and with that counted as noise it is not "
                "significant. An aliased pulse or breath does this, and so does a mistimed "
                "response. Check the onsets, add physiological confounds, or confirm it in "
                "another run.",
                stacklevel=3,
            )

    def _set_distances(self, geometry: Geometry) -> None:
        self.brain_scale_ = geometry.scale
        self.min_distance_, self.seed_fwhm_ = (
            human * geometry.scale if getattr(self, name) == "auto" else float(getattr(self, name))
            for name, human in HUMAN_DISTANCES.items()
        )
        if self.min_distance != "auto" and self.min_distance_ > geometry.length:
            warnings.warn(
                f"min_distance is {self.min_distance_:g} mm, and the whole mask spans "
                f"{geometry.length:.3g} mm, so all activations merge into one. Lower it.",
                stacklevel=3,
            )

    def to_arrays(self) -> dict[str, Array]:
        """Every fitted attribute, named without its trailing underscore."""
        check_is_fitted(self)
        return {
            name[:-1]: np.asarray(value) for name, value in vars(self).items() if name[-1] == "_"
        }

    def _select(self, selector: Selector) -> list[Cluster]:
        if not isinstance(self.n_clusters, str):
            return selector.exactly(self.n_clusters)
        rule = selector.calibrated if self.n_clusters == "auto" else selector.by_paper
        clusters = rule(self.max_clusters + 1)
        if len(clusters) > self.max_clusters:
            warnings.warn(
                f"The search stopped at max_clusters={self.max_clusters}, and there are more. "
                "Raise max_clusters, or check the design for an effect that is everywhere.",
                ConvergenceWarning,
                stacklevel=3,
            )
        return selector.best(clusters, self.max_clusters)

    def _converge(self, selector: Selector, clusters: list[Cluster]) -> list[Cluster]:
        """Fit all clusters together. One that goes astray is pinned, or failing that dropped."""
        mixture, criteria = selector.mixture, selector.criteria
        passes = criteria.is_sound if self.n_clusters == "auto" else criteria.is_coherent
        pinned: list[Cluster] = []

        def report(sweeps: int) -> None:
            selector.progress("Fitting clusters", sweeps, None)

        while True:
            fit = fit_clusters(mixture, clusters, (), self.max_iter, self.tol, report, pinned)
            astray = [
                start
                for start, end in zip(clusters, fit.clusters, strict=True)
                if not passes(end, without(fit.clusters, end))
            ]
            if without(astray, *pinned):
                pinned += without(astray, *pinned)
            elif astray and self.n_clusters == "auto":
                clusters = without(clusters, astray[-1])
            else:
                self._store_convergence(fit, mixture.log_likelihood(clusters))
                return fit.clusters

    def _store_convergence(self, fit: Fit, first_likelihood: float) -> None:
        self.log_likelihood_ = first_likelihood + np.cumsum([0.0, *fit.rises])
        self.n_iter_ = len(fit.rises)
        self.converged_ = fit.change <= self.tol
        if not self.converged_:
            warnings.warn(
                f"After {self.n_iter_} iterations a cluster's likelihood still rose by "
                f"{fit.change:.2g} of its gain, above tol={self.tol:g}. Raise max_iter or tol.",
                ConvergenceWarning,
                stacklevel=4,
            )
