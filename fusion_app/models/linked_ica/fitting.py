"""A whole fit: iterate from each start, and keep the best or the ensemble's consensus."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np

from fusion_app.compute.arrays import Array, Mask
from fusion_app.compute.cluster import WorkerLostError
from fusion_app.compute.remote_blocks import MAX_LOSSES
from fusion_app.compute.resources import ClusterError
from fusion_app.models.linked_ica.baseline import Regressors
from fusion_app.models.linked_ica.births import new_courses
from fusion_app.models.linked_ica.checkpoints import Checkpoints, fit_key
from fusion_app.models.linked_ica.consensus import Member, consensus_courses, lots, seen_by
from fusion_app.models.linked_ica.design import Design
from fusion_app.models.linked_ica.elimination import CLEAR_GAIN
from fusion_app.models.linked_ica.guidance import Guidance, choose_guides
from fusion_app.models.linked_ica.inputs import Modality, as_confounds
from fusion_app.models.linked_ica.iterate import (
    MATURING_ITERATIONS,
    MIN_WINDOW,
    SETTLING_ITERATIONS,
    FitState,
    step,
)
from fusion_app.models.linked_ica.placing import Machinery
from fusion_app.models.linked_ica.plans import Voxels
from fusion_app.models.linked_ica.preparing import (
    DEFAULT_CEILING,
    Settings,
    ceiling_for,
    choose_ceiling,
    footprint,
    footprint_of,
    prepare,
)
from fusion_app.models.linked_ica.results import summarise
from fusion_app.models.linked_ica.scoring import rescored
from fusion_app.models.linked_ica.sharing import best_owners
from fusion_app.models.linked_ica.solution import Solution
from fusion_app.models.linked_ica.start import posterior_around, starting_posterior
from fusion_app.models.linked_ica.tasks import SharedWork, Task
from fusion_app.stats.progress import Progress

__all__ = ["DEFAULT_CEILING", "Settings", "choose_ceiling", "fit_model", "footprint"]

FIRST_SEARCH = 2 * MATURING_ITERATIONS
"""The courses' span has settled by this iteration, and a restart wastes little."""
MAX_REGROUPINGS, EARLY_REGROUPINGS = 4, (SETTLING_ITERATIONS - 1, FIRST_SEARCH)
"""The first comes before any elimination, since some components can pay for only one map."""
MEMBER_PATIENCE = 4.0
"""Times `tol`. Averaging evens out more than a member's last iterations would change."""

logger = logging.getLogger(__name__)


def fit_model(
    machinery: Machinery,
    modalities: Sequence[Modality],
    dof: Array,
    settings: Settings,
    progress: Progress,
    confounds: Array | None = None,
    guidance: Guidance | None = None,
    key_for: Callable[..., str] | None = None,
) -> Solution:
    """Go on from any checkpoint of the same fit, and again whenever a worker is lost.

    `key_for` names the checkpoints, given the options, in place of a pass over the data.
    """
    confounds = as_confounds(confounds, len(modalities[0].rows))
    regressors = Regressors.of(confounds)
    ceiling_for(settings, modalities, regressors, sum(m.n_columns for m in modalities))
    if settings.structure == "auto" and modalities[-1].group + 1 < len(modalities):
        settings = replace(settings, n_init=2 * settings.n_init)  # See `starting_posterior`.
    guidance = guidance or Guidance.of(None, None, len(confounds))
    arrays = [array.tobytes() for array in (dof, confounds, *guidance)]
    options = (confounds.shape, *arrays, settings)
    key = partial(key_for or partial(fit_key, machinery.runner, modalities), *options)
    checkpoints = Checkpoints(machinery.resources.checkpoint_dir, key)
    needs = footprint_of(modalities, regressors, settings)
    losses: list[int] = []

    @cache  # The blocks outlive a lost worker: they make its share again by themselves.
    def prepared() -> tuple[Voxels, Design, list[Array]]:
        place = machinery.place_for(needs)
        return prepare(machinery.runner, modalities, dof, settings, place, regressors)

    while True:
        try:
            finished = checkpoints.finished(partial(machinery.shelf_for, needs))
            if len(finished.get("start_free_energies", ())) == settings.n_init:
                logger.info("Resuming from a checkpoint: this fit had finished.")
                return Solution.from_arrays(finished)
            fit = _Fit(machinery, modalities, prepared, regressors, settings, checkpoints, progress)
            fit.guide(guidance)
            return fit.consensus(finished) if settings.n_consensus > 1 else fit.best(finished)
        except WorkerLostError as error:
            losses.append(checkpoints.n_saved)
            if losses.count(checkpoints.n_saved) > MAX_LOSSES:
                raise ClusterError(f"workers keep dying. Last, {error}") from error


def _say_resumed(n_finished: int) -> None:
    if n_finished:
        logger.info(f"Resuming from a checkpoint, after start {n_finished}.")


class _Fit:
    """The normalised blocks, which all starts share. Starts are numbered through the ensemble."""

    def __init__(
        self,
        machinery: Machinery,
        modalities: Sequence[Modality],
        prepared: Callable[[], tuple[Voxels, Design, list[Array]]],
        regressors: Regressors,
        settings: Settings,
        checkpoints: Checkpoints,
        progress: Progress,
    ) -> None:
        self._runner, self._modalities, self._settings = machinery.runner, modalities, settings
        self._checkpoints, self._progress = checkpoints, progress
        progress("Normalising", 0, 1)
        needs = footprint_of(modalities, regressors, settings)
        self._new_shelf = partial(machinery.shelf_for, needs)
        self._voxels, self._design, self._constants = prepared()
        self._n_columns = int(self._design.n_voxels.sum())
        self._ceiling = ceiling_for(settings, modalities, regressors, self._n_columns)
        self._n_starts = settings.n_init * settings.n_consensus
        self._generators = np.random.default_rng(settings.seed).spawn(self._n_starts + 1)
        self._has_begun = False
        self._guide_weights: Array = np.empty(0)

    @cached_property
    def _shared(self) -> SharedWork:
        """First used once the design has its guides."""
        return SharedWork(self._voxels, self._design, self._ceiling)

    def guide(self, guidance: Guidance) -> None:
        if guidance.values.size:
            chosen = choose_guides(self._voxels.blocks, self._design, guidance, self._ceiling)
            self._guide_weights, self._design = chosen[0], replace(self._design, guides=chosen[1])

    def best(self, finished: Mapping[str, Array]) -> Solution:
        best = Solution.from_arrays(finished) if finished else None
        energies = [] if best is None else best.start_free_energies.tolist()
        _say_resumed(len(energies))
        # Only whole sweeps improve what fills the holes.
        is_final = not self._settings.is_rough or bool(self._design.n_holes.any())
        task = self._shared.task(self._design, self._settings.tol)._replace(is_final=is_final)
        for state in self._starts(task, len(energies)):
            if best is None or state.free_energies[-1] > max(energies):
                best = self._summarise(state)
            energies.append(state.free_energies[-1])
            best = replace(best, start_free_energies=np.array(energies))
            self._checkpoints.after_start(best)
        assert best is not None
        return best

    def consensus(self, finished: Mapping[str, Array]) -> Solution:
        """One model around the members' mean courses, which stay put while the rest is fitted."""
        n_init, design = self._settings.n_init, self._design
        starts = self._ensemble(finished)
        members = [
            max(starts[first : first + n_init], key=lambda start: start.free_energy)
            for first in range(0, len(starts), n_init)
        ]
        courses, agreement = consensus_courses(members)
        is_reduced = bool(self._shared.width)
        first = members[0] if is_reduced else None
        task = self._shared.task(design, self._settings.tol, first)._replace(is_final=True)

        def begin() -> FitState:
            n_gaussians = self._settings.n_gaussians
            posterior = posterior_around(task.voxels(), design, task.space(), n_gaussians, courses)
            state = FitState.starting_at(posterior)
            return replace(state, vouched=True, held=True, is_reduced=is_reduced)

        state = self._iterate(self._n_starts, task, begin)
        state.change = max(state.change, *(member.change / MEMBER_PATIENCE for member in members))
        energies = np.array([start.free_energy for start in starts[:n_init]])
        solution = replace(self._summarise(state, agreement), start_free_energies=energies)
        self._checkpoints.after_start(solution)
        return solution

    def _ensemble(self, finished: Mapping[str, Array]) -> list[Member]:
        """Every start of every member."""
        kept = dict(finished)
        n_init, tol = self._settings.n_init, MEMBER_PATIENCE * self._settings.tol

        def starts() -> list[Member]:
            return [
                Member(
                    kept[f"courses_{n}"],
                    kept[f"seen_{n}"],
                    float(kept[f"free_energy_{n}"]),
                    float(kept[f"change_{n}"]),
                )
                for n in range(len(kept) // len(Member._fields))
            ]

        _say_resumed(len(starts()))
        lot = cache(lambda: lots(kept["courses_0"], self._generators[-1]))
        while (number := len(starts())) < self._n_starts:
            seen: Mask = np.ones(self._design.n_subjects, dtype=bool)
            first = None
            if member := number // n_init:
                seen = seen_by(member, lot(), self._design)
                first = max(starts()[:n_init], key=lambda start: start.free_energy)
            design = replace(self._design, present=self._design.present & seen)
            for n, state in enumerate(
                self._starts(self._shared.task(design, tol, first), number), number
            ):
                start = Member(state.posterior.courses, seen, state.free_energies[-1], state.change)
                kept |= {f"{name}_{n}": np.asarray(a) for name, a in start._asdict().items()}
                self._checkpoints.after_start(dict(kept))
        return starts()

    def _starts(self, task: Task, first: int) -> Iterator[FitState]:
        """One member's starts, from this number on."""
        n_init = self._settings.n_init

        def begin(number: int) -> FitState:
            attempt = number % n_init
            options = (self._settings.n_gaussians, self._generators[number], attempt)
            space = task.space().leading(task.n_started())
            posterior = starting_posterior(task.voxels(), task.design, space, *options)
            return replace(FitState.starting_at(posterior), is_reduced=bool(self._shared.width))

        for number in range(first, first - first % n_init + n_init):
            yield self._iterate(number, task, partial(begin, number))

    def _read_by(self, state: FitState, task: Task) -> Voxels:
        return task.voxels() if state.is_reduced else self._voxels

    def _iterate(self, number: int, task: Task, begin: Callable[[], FitState]) -> FitState:
        if state := self._checkpoints.resume(number, self._voxels.blocks):
            logger.info(f"Resuming from a checkpoint, at iteration {state.n_iter}.")
        state, stage, tol = state or begin(), self._stage(number), task.tol
        if not self._has_begun:  # The first start counts as part of the preparation.
            self._has_begun = True
            self._progress("Normalising", 1, 1)
        while (left := self._settings.max_iter - state.n_iter) > 0:
            if not state.held and (state.change < tol or state.age == FIRST_SEARCH):
                state = self._with_new_components(state, task)
            if task.design.adaptive and (state.change < tol or state.n_iter in EARLY_REGROUPINGS):
                state = self._regrouped(state, task)
            if task.is_final and state.is_reduced and (state.change < tol or left <= MIN_WINDOW):
                whole = state.restarted_at(state.posterior)
                state = replace(
                    whole, is_reduced=False, accepted=state.accepted, is_warm=state.held
                )
            if state.change < tol:
                break
            step(self._read_by(state, task), task.design, state)
            self._checkpoints.after_iteration(number, state, self._voxels.blocks, self._n_columns)
            self._progress(stage, state.n_iter, None)
        self._progress(stage, state.n_iter, state.n_iter)
        return state

    def _around(self, state: FitState, task: Task, courses: Array, owners: Array) -> FitState:
        given = (self._read_by(state, task), task.design, task.space(), self._settings.n_gaussians)
        return state.restarted_at(posterior_around(*given, courses, owners))

    def _with_new_components(self, state: FitState, task: Task) -> FitState:
        """The same state, unless its residual holds a source and there is room and time for it."""
        courses = state.posterior.courses
        has_time = self._settings.max_iter - state.n_iter >= FIRST_SEARCH
        # A newcomer that has collapsed would only be found again.
        is_spent = courses.shape[1] == state.searched or (
            state.vouched and courses.shape[1] < state.component_counts[state.first]
        )
        # The first member saw more people, and its residual held no more.
        most = task.first.courses.shape[1] if task.first else self._ceiling
        if is_spent or not has_time or courses.shape[1] >= most:
            return state
        state.searched = courses.shape[1]
        found = new_courses(self._shared.covariances, task.design, state.posterior)
        if not found.size:
            return state
        courses = np.hstack([courses, found])[:, : task.space().vectors.shape[1]]
        owners = np.hstack([state.posterior.owners, task.design.first_owners(found.shape[1])])
        state = replace(state, vouched=True, is_reduced=state.is_reduced and bool(task.first))
        return self._around(state, task, courses, owners[:, : courses.shape[1]])

    def _regrouped(self, state: FitState, task: Task) -> FitState:
        """The same state, unless a component would rather share its map, or stop sharing it."""
        posterior, design = state.posterior, task.design
        has_time = self._settings.max_iter - state.n_iter >= FIRST_SEARCH
        if state.n_regroupings == MAX_REGROUPINGS or not has_time or not len(posterior.labels):
            return state
        all_shared = design.first_owners(len(posterior.labels), shared=True)
        if state.change >= task.tol and np.array_equal(posterior.owners, all_shared):
            return state  # The tensor structure has its chance first.
        margin = 0.0 if state.n_iter == EARLY_REGROUPINGS[0] else CLEAR_GAIN
        owners = best_owners(self._read_by(state, task), design, posterior, state.accepted, margin)
        if np.array_equal(owners, posterior.owners):
            return state
        state = replace(state, n_regroupings=state.n_regroupings + 1)
        return self._around(state, task, posterior.courses, owners)

    def _stage(self, number: int) -> str:
        n_init, n_consensus = self._settings.n_init, self._settings.n_consensus
        member, attempt = divmod(number, n_init)
        if member == n_consensus:
            return "Fitting the consensus"
        parts = [f"fit {member + 1} of {n_consensus}"] * (n_consensus > 1)
        parts += [f"start {attempt + 1} of {n_init}"] * (n_init > 1)
        return ", ".join(parts).capitalize() or "Fitting"

    def _summarise(self, state: FitState, agreement: Array | None = None) -> Solution:
        design, groups = self._design, np.array([m.group for m in self._modalities])
        shared = (groups, self._constants, self._ceiling, agreement, self._new_shelf())
        solution = summarise(self._voxels, design, state, *shared)
        solution = replace(solution, guide_weights=self._guide_weights)
        levels = design.noise if design.subject_noise else None
        columns = design.regressors.columns
        return rescored(self._runner, solution, self._modalities, columns, levels)
