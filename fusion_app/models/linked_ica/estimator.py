"""The `LinkedICA` estimator."""

import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from fusion_app.compute.arrays import Array
from fusion_app.compute.blocks import block_runner
from fusion_app.compute.disk import side_by_side
from fusion_app.compute.resources import Resources
from fusion_app.models.linked_ica.baseline import regressor_columns
from fusion_app.models.linked_ica.design import NOISE_MODELS, STRUCTURES, noise_levels
from fusion_app.models.linked_ica.fitting import fit_model
from fusion_app.models.linked_ica.guidance import Guidance
from fusion_app.models.linked_ica.inputs import (
    Groups,
    Modality,
    as_confounds,
    as_dof,
    as_modalities,
    check_enough_scans,
    check_not_erased,
    warn_of_unknown_noise,
    with_removed,
)
from fusion_app.models.linked_ica.kernel import MAX_GAUSSIANS
from fusion_app.models.linked_ica.placing import machinery
from fusion_app.models.linked_ica.preparing import Settings
from fusion_app.models.linked_ica.scoring import Scores, predict, score
from fusion_app.models.linked_ica.solution import Solution
from fusion_app.stats.checks import (
    InvalidDataError,
    InvalidOptionError,
    check_choice,
    check_integer,
    check_number,
)
from fusion_app.stats.components import RELIABLE_FROM
from fusion_app.stats.estimator import Estimator
from fusion_app.stats.progress import Progress, no_progress


class LinkedICA(Estimator):
    """Linked independent component analysis, by variational Bayes (Groves et al. 2011).

    Each component is one course over participants, one spatial map for each group of modalities,
    and one weight for each modality: Y[n, t, r] = Σ X[n, i] W[t, i] H[i, r] + noise (eq. 1).

    Parameters
    ----------
    n_components : int or None
        The ceiling; unsupported components are eliminated. None means 100, or the number of
        participants less 2 if that is smaller.
    structure : {"tensor", "flat", "concatenated", "auto"}
        Whether a group's modalities share their maps, each modality has its own, or all are
        joined into one. With "auto", each component of a group is tensor or flat, by free energy.
    max_iter : int
        Iterations for each start, at most.
    tol : float
        Stop once no subject course has moved by this fraction of its length over the latest
        fifth of the iterations, and at least 10; or once an iteration raises the free energy by
        under eight times this many nats for each component. Zero runs all of `max_iter`.
    n_init : int
        Starts; the one with the highest free energy is kept.
    noise : {"modality", "subject"}
        One noise level for each modality, or for each scan.
    n_gaussians : int
        In each source's mixture, from 2 to 10.
    repeated_measures : bool or list of int
        The groups whose modalities share one noise level and one ARD prior; True means all.
    random_state : int or None
    n_consensus : int
        Fits in the ensemble, each the best of `n_init` starts. All but the first leave out 5% of
        the participants. Above 1, the model is fitted around the mean of their matched courses.

    Attributes
    ----------
    subject_courses_, subject_courses_std_ : (subjects, components) arrays
        The posterior mean of H, and its standard deviation, which allows for the components'
        mixing with each other.
    consensus_, reliable_ : (components,) arrays
        The mean |r| of a member's course with the consensus, and whether it reaches 0.92.
        NaN and False without an ensemble.
    signal_scores_ : (subjects, components) array
        The courses on the principal axes of what they explain, which no rotation changes.
    maps_ : list of (components, voxels) float32 arrays
        ⟨X⟩ for each group of the fitted structure; with "auto", for each modality.
    structures_ : (components, groups) array of str
        "tensor" or "flat"; empty where fewer than two of the group's modalities have the component.
    guide_weights_ : (guides,) array
        0 for a guide that the scans do not predict.
    guided_components_ : (guides with a weight,) array
        The component that each one owns.
    voxel_scales_ : list of (voxels,) arrays
        For each modality, the deviation of each voxel's noise; 0 where it was left out.
    z_maps_ : list of (components, voxels) float32 arrays
        For each modality, its group's unshrunk maps over their standard error, signed by the
        modality's weight and scaled by the root of its share of the group's precision. The squares
        sum to the group's Z², and an eliminated part is zero.
    modality_weights_ : list of (modalities, components) arrays
        ⟨W⟩ for each group of the fitted structure.
    contributions_, prior_contribution_ : (components, modalities), (components,) arrays
        Shares of each course's precision (eq. E.1), which together sum to 1.
    variance_explained_ : (components,) array
        Fractions of the normalised data's variance, in descending order.
    modality_variance_explained_ : (components, modalities) array
        Fractions of each modality's own variance.
    shrinkage_ : (components,) array
        The share by which `transform` puts new participants nearer to zero than fitted ones.
    dominance_ : (components,) array
        The largest share of a course's sum of squares that one participant holds.
    noise_std_, residual_std_ : (subjects, modalities) arrays
        The model's noise level and the RMS residual of each scan, in normalised units; NaN for
        a missing scan.
    free_energy_, n_components_trace_ : (iterations,) arrays
    start_free_energies_ : (n_init,) array
        In an ensemble, those of the member that sees everyone. "auto" makes two for each.
    n_components_, max_components_, n_iter_ : int
    ceiling_reached_, converged_ : bool
    """

    def __init__(
        self,
        n_components: int | None = None,
        structure: str = "tensor",
        max_iter: int = 3000,
        tol: float = 0.005,
        n_init: int = 1,
        noise: str = "modality",
        n_gaussians: int = 3,
        repeated_measures: bool | Sequence[int] = False,
        random_state: int | None = 0,
        n_consensus: int = 1,
    ) -> None:
        self.n_components = n_components
        self.structure = structure
        self.max_iter = max_iter
        self.tol = tol
        self.n_init = n_init
        self.noise = noise
        self.n_gaussians = n_gaussians
        self.repeated_measures = repeated_measures
        self.random_state = random_state
        self.n_consensus = n_consensus

    def check_options(self) -> None:
        if self.n_components is not None:
            check_integer("n_components", self.n_components)
        check_choice("structure", self.structure, STRUCTURES)
        check_integer("max_iter", self.max_iter)
        check_number("tol", self.tol)
        check_integer("n_init", self.n_init)
        check_integer("n_consensus", self.n_consensus)
        check_choice("noise", self.noise, NOISE_MODELS)
        check_integer("n_gaussians", self.n_gaussians, minimum=2)
        check_number("n_gaussians", self.n_gaussians, 2, MAX_GAUSSIANS)
        if isinstance(self.repeated_measures, list | tuple):
            for index in self.repeated_measures:
                check_integer("A group in repeated_measures", index, minimum=0)
        elif not isinstance(self.repeated_measures, bool):
            raise InvalidOptionError(
                f"repeated_measures is {self.repeated_measures!r}. Use true, false, or a list of "
                "group numbers that count from 0."
            )
        if self.random_state is not None:
            check_integer("random_state", self.random_state, minimum=0)

    def _settings(self, n_groups: int) -> Settings:
        repeated = self.repeated_measures
        if isinstance(repeated, bool):
            repeated = range(n_groups if repeated else 0)
        if max(repeated, default=0) >= n_groups:
            raise InvalidOptionError(
                f"repeated_measures names group {max(repeated)}. Use numbers from 0 to "
                f"{n_groups - 1}."
            )
        return Settings(
            n_components=self.n_components,
            structure=self.structure,
            max_iter=self.max_iter,
            tol=self.tol,
            n_init=self.n_init,
            noise=self.noise,
            n_gaussians=self.n_gaussians,
            repeated_groups=repeated,
            seed=self.random_state,
            n_consensus=self.n_consensus,
        )

    def fit(
        self,
        groups: Groups,
        dof_per_voxel: ArrayLike | None = None,
        *,
        confounds: ArrayLike | None = None,
        guides: ArrayLike | None = None,
        families: ArrayLike | None = None,
        n_removed: int | Sequence[int] = 0,
        resources: Resources | None = None,
        progress: Progress = no_progress,
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        groups : list of lists of (subjects, voxels) arrays
            Such as ``[[fa, md, mo], [gm]]``. A row of NaN is a missing scan, and any other NaN
            a missing cell.
        dof_per_voxel : (groups,) array-like or None
            ν/N, the smoothness correction (appendix A). None means independent voxels.
        confounds : (subjects, k) array-like or None
            Columns, such as indicators of sites, whose effect on each voxel is integrated out
            along with its mean.
        guides : (subjects, k) array-like or None
            Variables that the components should also predict, with NaN where unknown. They shape
            the maps, so the courses' association with them is no evidence.
        families : (subjects,) array-like or None
            Labels of those who stay in one fold while the guides' weights are chosen.
        n_removed : int, or one for each modality
            The rank of any confounds that were regressed out beforehand, not counting the mean.
            Without it noise passes for components. It is exact only if all scans are equally noisy.
        resources : Resources or None
            Threads, memory, checkpoints and a cluster. None means all of this process's share.
        progress : callable
        """
        self.check_options()
        resources = resources or Resources()
        modalities = as_modalities(groups, n_threads=resources.n_threads)
        check_enough_scans(modalities)
        modalities = with_removed(modalities, n_removed)
        dof = as_dof(dof_per_voxel, modalities)
        columns = as_confounds(confounds, len(modalities[0].rows))
        check_not_erased(modalities, columns)
        if self.noise == "subject":
            warn_of_unknown_noise(modalities, columns)
        settings = self._settings(len(groups))
        guidance = Guidance.of(guides, families, len(columns))
        with machinery(resources) as opened:
            self._adopt(fit_model(opened, modalities, dof, settings, progress, columns, guidance))
        self._warn()
        return self

    def _adopt(self, solution: Solution) -> None:
        self._solution = solution
        self.subject_courses_ = solution.subject_courses
        self.subject_courses_std_ = solution.subject_courses_std
        if self.structure == "concatenated":
            self.maps_ = [side_by_side(solution.maps)]
            self.modality_weights_ = [solution.weights[:1]]
        else:
            self.maps_ = solution.maps
            sets = range(len(solution.maps))
            self.modality_weights_ = [solution.weights[solution.map_sets == k] for k in sets]
        self.__dict__.pop("z_maps_", None)
        self.contributions_ = solution.contributions
        self.prior_contribution_ = 1 - solution.contributions.sum(axis=1)
        self.variance_explained_ = solution.variance_explained
        self.modality_variance_explained_ = solution.modality_variance
        unknown = np.full(len(solution.variance_explained), np.nan)
        self.consensus_ = solution.consensus if solution.consensus.size else unknown
        self.reliable_ = self.consensus_ >= RELIABLE_FROM
        squares = solution.subject_courses**2
        self.dominance_ = squares.max(axis=0) / np.maximum(squares.sum(axis=0), 1e-300)
        self.structures_ = solution.structures
        self.guide_weights_ = solution.guide_weights
        self.guided_components_ = solution.guided
        self.voxel_scales_ = solution.voxel_scales
        self.shrinkage_ = solution.shrinkage
        self.noise_std_ = solution.noise_std
        self.residual_std_ = solution.residual_std
        self.free_energy_ = solution.free_energy
        self.n_components_trace_ = solution.n_components_trace
        self.start_free_energies_ = solution.start_free_energies
        self.n_components_ = int(squares.shape[1])
        self.max_components_ = int(solution.max_components)
        self.ceiling_reached_ = self.n_components_ == self.max_components_
        self.n_iter_ = len(solution.free_energy)
        self.converged_ = bool(solution.change < self.tol)

    @cached_property
    def z_maps_(self) -> list[Array]:
        """Made on first use, so that they take no memory during the fits to the halves."""
        check_is_fitted(self)
        return self._solution.modality_z_maps()

    @property
    def signal_scores_(self) -> Array:
        """The courses, turned and scaled so that distances are those between the fitted scans."""
        check_is_fitted(self)
        return np.asarray(self._solution.subject_courses @ self._solution.signal_axes)

    def _warn(self) -> None:
        if not self.converged_:
            change = float(self._solution.change)
            reached = f"last moved by {change:.2g}" if np.isfinite(change) else "had not settled"
            warnings.warn(
                f"Linked ICA did not converge in {self.max_iter} iterations: the subject courses "
                f"{reached}, against a tolerance of {self.tol:g}. Raise max_iter or tol.",
                ConvergenceWarning,
                stacklevel=3,
            )
        if self.ceiling_reached_:
            n_removed = self._solution.confound_mixing.shape[1]
            can_grow = self.max_components_ < len(self.subject_courses_) - 2 - n_removed
            remedy = "Raise n_components, or check" if can_grow else "Check"
            warnings.warn(
                f"Linked ICA kept all {self.max_components_} components: the ceiling was reached, "
                f"and the data may hold more. {remedy} that dof_per_voxel allows for the maps' "
                "smoothness.",
                stacklevel=3,
            )

    def score_participants(
        self,
        groups: Groups,
        *,
        confounds: ArrayLike | None = None,
        resources: Resources | None = None,
    ) -> Scores:
        """The courses of new participants, with their standard deviations.

        Parameters
        ----------
        groups : list of lists of (subjects, voxels) arrays
            Laid out as for `fit`. None may stand for a modality that nobody has.
        confounds : (subjects, k) array-like or None
            The columns that `fit` was given, for these participants.
        """
        check_is_fitted(self)
        solution = self._solution
        modalities = as_modalities(groups, solution.widths)
        regressors, levels = self._regressors(confounds, modalities), None
        if self.noise == "subject":
            repeated = self._settings(len(groups)).repeated_groups
            levels = noise_levels(solution.groups, self.structure, repeated)
        with block_runner(resources or Resources()) as runner:
            return score(runner, solution, modalities, levels, regressors)

    def _regressors(self, confounds: ArrayLike | None, modalities: Sequence[Modality]) -> Array:
        solution, values = self._solution, as_confounds(confounds, len(modalities[0].rows))
        if values.shape[1] != len(solution.confound_centre):
            raise InvalidDataError(
                f"confounds has {values.shape[1]} columns, and the model was fitted with "
                f"{len(solution.confound_centre)}. Give the same columns for these participants."
            )
        columns = regressor_columns(values, solution.confound_centre, solution.confound_mixing)
        outside = np.linalg.norm(
            (values - solution.confound_centre) @ solution.confound_gaps, axis=1
        )
        for modality, unseen in zip(modalities, solution.unseen, strict=True):
            unknown = modality.present & (np.linalg.norm(columns @ unseen, axis=1) + outside > 1e-3)
            if unknown.any():
                raise InvalidDataError(
                    f"Nobody in the model had a scan of {modality.name} with the confounds of rows "
                    f"{np.flatnonzero(unknown).tolist()}, so their effect on it is unknown. Leave "
                    "those scans out."
                )
        return columns

    def transform(self, groups: Groups, *, confounds: ArrayLike | None = None) -> Array:
        """The (subjects, components) courses of new participants; see `score_participants`."""
        return self.score_participants(groups, confounds=confounds).courses

    def predict_maps(self, subject_courses: ArrayLike) -> list[Array]:
        """For each modality, the (n, voxels) scans expected for (n, components) courses.

        They are in the data's own units, at the cohort's mean of any confounds.
        """
        check_is_fitted(self)
        courses = np.asarray(subject_courses, dtype=np.float64)
        if courses.shape[1:] != (self.n_components_,) or not np.isfinite(courses).all():
            raise InvalidDataError(
                f"subject_courses has shape {courses.shape} or is not finite. Give a row of "
                f"{self.n_components_} numbers for each participant."
            )
        return [predict(self._solution, courses, t) for t in range(len(self._solution.groups))]

    def to_arrays(self) -> dict[str, Array]:
        """The fitted state as plain numeric arrays."""
        check_is_fitted(self)
        return self._solution.to_arrays()

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], options: Mapping[str, Any]) -> Self:
        """The fitted model that gave these `to_arrays()` and these `get_params()`."""
        model = cls().set_params(**options)
        model.check_options()
        model._adopt(Solution.from_arrays(arrays))
        return model
