"""Probabilistic ICA of one run."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from fusion_app.compute.arrays import Array
from fusion_app.models.pica.base import BasePICA, peak_signs
from fusion_app.models.pica.regression import regress
from fusion_app.models.pica.run import Run, standardise
from fusion_app.stats.autoregression import ar_coefficients
from fusion_app.stats.progress import Progress, no_progress


class ProbabilisticICA(BasePICA):
    """Spatial ICA of an fMRI run with a noise model, x = As + η (Beckmann and Smith, eq. 1).

    Parameters
    ----------
    n_components : {"laplace", "bic", "mdl", "aic"} or int
        The order, or the criterion that estimates it.
    ar_order : "auto" or int
        Lags of the autoregressive noise model. ``"auto"`` chooses up to 20 by BIC, and 0 turns
        the prewhitening off.
    normalise_variance : bool
        Whether to scale each voxel by the SD of its noise.
    threshold : float
        The probability above which a voxel stays in `thresholded_maps_`.
    n_init : int
        Random starts of the unmixing.
    max_iter, tol : int, float
        The unmixing stops after this many iterations, or at this relative gradient.
    random_state : int or None

    Attributes
    ----------
    n_components_ : int
        q, which is 0 for pure noise.
    time_courses_ : (time, q) array
        A, in the data's own time domain, with zero mean and unit variance.
    maps_ : (q, voxels) array
        s, in the data's units: ``time_courses_ @ maps_`` is the fit to the demeaned data.
    z_maps_, probability_maps_, thresholded_maps_ : (q, voxels) arrays
        0 in flat voxels. The last is `z_maps_` where the probability exceeds `threshold`.
    mixtures_ : list of `fusion_app.stats.mixtures.Mixture`
        The model of each Z map's histogram.
    null_tested_ : (q,) bool array
        Where one Gaussian fitted best, so that the probability is 1 − a corrected p-value.
    variance_explained_, variance_shares_ : (q,) arrays
        Fractions of the total variance, and of what all the components explain.
    eigenvalues_, adjusted_eigenvalues_ : (dimensions,) arrays
        Of the normalised, prewhitened data, before and after the adjustment for sampling.
    criteria_ : dict of (dimensions,) arrays
        Each criterion's score for the orders from 0. Higher is better.
    orders_ : dict of int
        Each criterion's choice.
    rank_ : int
        The usable dimensions, after those lost to filters and confounds.
    order_near_rank_ : bool
        Whether the order takes three quarters of `rank_` or more.
    ar_coefficients_ : (lags,) array
    dof_per_voxel_ : float
    varying_voxels_ : (voxels,) bool array
    converged_, n_iter_ : bool, int
        Of the unmixing.
    """

    def fit(
        self,
        data: ArrayLike,
        *,
        dof_per_voxel: float | None = None,
        voxel_weights: ArrayLike | None = None,
        progress: Progress = no_progress,
    ) -> Self:
        """Decompose a run.

        Parameters
        ----------
        data : (time, voxels) array
        dof_per_voxel : float, optional
            Independent samples for each voxel, at most 1, as `dof_from_neighbours` gives it.
            By default it is estimated from the spread of the eigenvalues.
        voxel_weights : (voxels,) array, optional
            Weights in the covariance, such as the probability of grey matter. A voxel of weight 0
            has no say in the fit, but still gets its values in the maps.
        progress : callable
        """
        self._check_fit(dof_per_voxel)
        run = standardise("data", data, voxel_weights)
        self._check_count("data", len(run.values) - 1)
        noise = self._model_noise("data", run, dof_per_voxel, progress)
        rank = min(len(noise.order.eigenvalues), int(np.count_nonzero(run.weights)))
        self._check_count("data", rank)
        self._choose_order(noise.order, rank)
        self.dof_per_voxel_ = float(noise.dof_per_voxel)
        self.ar_coefficients_ = ar_coefficients(noise.reflections)

        unmixing = self._unmix(noise.whiten(run, self.n_components_), run.weights > 0, progress)
        courses = noise.axes.colouring[:, : self.n_components_] @ np.linalg.inv(unmixing)
        courses /= courses.std(axis=0)
        effects, z_maps = regress(run, noise, courses)

        ranking = self._rank_components(*self._explained(run, courses, effects))
        signs = peak_signs(z_maps)
        self.time_courses_ = (courses * signs)[:, ranking]
        maps = run.on_all_voxels(effects * run.sd)
        self.maps_ = (maps * signs[:, None])[ranking]
        z_maps = (run.on_all_voxels(z_maps) * signs[:, None])[ranking]
        fitted = run.on_all_voxels(run.weights[None] > 0)[0]
        self._infer(z_maps, fitted, run.varying, progress)
        return self

    def _explained(self, run: Run, courses: Array, effects: Array) -> tuple[Array, float]:
        """Each component's energy, and the fraction of the variance in the span of the courses."""
        weights = run.weights if self.normalise_variance else run.weights * run.sd**2
        projected = np.linalg.qr(courses)[0].T.astype(np.float32) @ run.values
        explained = np.einsum("ij,ij->j", projected, projected) @ weights
        return effects**2 @ weights, float(explained / (len(courses) * weights.sum()))
