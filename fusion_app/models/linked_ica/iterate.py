"""Iterate the updates, with momentum, until the subject courses settle."""

from dataclasses import dataclass, field, replace

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.compute.records import completing
from fusion_app.models.linked_ica.covariance import CourseCovariance
from fusion_app.models.linked_ica.design import Design
from fusion_app.models.linked_ica.elimination import surviving_weights
from fusion_app.models.linked_ica.free_energy import free_energy
from fusion_app.models.linked_ica.merging import merged
from fusion_app.models.linked_ica.plans import Voxels
from fusion_app.models.linked_ica.posterior import Posterior, Statistics, noise_precision
from fusion_app.models.linked_ica.sweep import sweep
from fusion_app.models.linked_ica.updates import update_all, update_courses

SETTLING_ITERATIONS = 3
MATURING_ITERATIONS = 10
ELIMINATION_PERIOD, BASIS_PERIOD = 5, 10
MOMENTUM_DELAY = 1.5
MERGING_AGES = (61, 81)
"""Sooner, a broad source loses the shape that sets it apart, and comes out less reliably. They are
no multiples of the period, so the statistics still fit."""
MIN_WINDOW, WARM_WINDOW = 10, 4
WINDOW_FRACTION = 0.2
GAIN_WINDOW, GAIN_AT_UNIT_CHANGE = 20, 8.0
"""F rising by so many nats for each component and iteration counts as a change of 1."""
ROUNDING = 2e-8
"""The error in F that float32 products leave, for each unit of the data's weighted energy."""


@dataclass
class FitState:
    """Where one start has got to. With the blocks' maps, it is all that a fit needs to go on.

    Attributes
    ----------
    posterior, previous : Posterior
        After the latest accepted iteration, and after the one before. The momentum needs only
        means, so `previous` lacks the courses' covariance, which is large with subject noise.
    anchor, anchor_iteration : array, int
        The courses at the start of the window over which their change is measured.
    accepted : bool
        Whether the latest sweep was kept.
    run : int
        Iterations since the momentum was last reset.
    change : float
        The largest relative change of a course over the latest window, or F's rise if smaller.
    vouched, held : bool
        Whether the components are safe from elimination, and whether their courses are fixed.
    searched : int
        The number of components when the residual was last searched for more, or −1.
    n_regroupings : int
        How often components have changed between a shared map and separate ones.
    is_reduced : bool
        Whether the sweeps read the reduced scans.
    first : int
        The iteration at which the posterior was last made anew.
    is_warm : bool
        Whether it has settled on the reduced scans around held courses, so that little can drift.
    """

    posterior: Posterior
    previous: Posterior
    anchor: Array
    anchor_iteration: int = 0
    accepted: bool = True
    run: int = 0
    change: float = np.inf
    free_energies: list[float] = field(default_factory=list)
    component_counts: list[int] = field(default_factory=list)
    vouched: bool = False
    held: bool = False
    searched: int = -1
    n_regroupings: int = 0
    is_reduced: bool = False
    first: int = 0
    is_warm: bool = False

    @classmethod
    def starting_at(cls, posterior: Posterior) -> "FitState":
        return cls(posterior, _without_covariance(posterior), posterior.courses)

    def restarted_at(self, posterior: Posterior) -> "FitState":
        """The record of iterations goes on."""
        return replace(
            FitState.starting_at(posterior),
            anchor_iteration=self.n_iter,
            vouched=self.vouched,
            held=self.held,
            n_regroupings=self.n_regroupings,
            searched=self.searched,
            is_reduced=self.is_reduced,
            first=self.n_iter,
            free_energies=self.free_energies,
            component_counts=self.component_counts,
        )

    @property
    def is_partial(self) -> bool:
        return self.posterior.is_partial or self.previous.is_partial

    @property
    def age(self) -> int:
        return self.n_iter - self.first

    @property
    def n_iter(self) -> int:
        return len(self.free_energies)


def _without_covariance(posterior: Posterior) -> Posterior:
    return replace(posterior, course_covariance=CourseCovariance.zero(0, 0))


def extrapolate(current: Posterior, previous: Posterior, momentum: float) -> Posterior:
    """Repeat part of the latest step: means along a line, positive numbers by their ratio."""

    def along(now: Array, before: Array) -> Array:
        return np.asarray(now + momentum * (now - before))

    def by_ratio(now: Array, before: Array) -> Array:
        return np.asarray(now * np.minimum(np.maximum(now / before, 0.5), 2.0) ** momentum)

    if not momentum:
        return current
    new, old = current.mixtures, previous.mixtures
    mixtures = replace(
        new,
        mean=along(new.mean, old.mean),
        precision_rate=new.precision_shape / by_ratio(new.precision, old.precision),
        concentration=by_ratio(new.concentration, old.concentration),
    )
    return replace(
        current,
        courses=along(current.courses, previous.courses),
        weights=along(current.weights, previous.weights),
        noise_rate=by_ratio(current.noise_rate, previous.noise_rate),
        mixtures=mixtures,
    )


@completing
def step(voxels: Voxels, design: Design, state: FitState) -> None:
    """One iteration. If momentum made it lower F, it is discarded and the momentum is reset."""
    momentum = state.run / (state.run + MOMENTUM_DELAY)
    guess = extrapolate(state.posterior, state.previous, momentum)
    statistics = sweep(voxels, design, guess, state.accepted, momentum)
    keep = state.age > MATURING_ITERATIONS and state.age % BASIS_PERIOD != 0
    posterior, residuals = update_all(
        design, guess, statistics, hold_courses=state.held, vouched=state.vouched, keep_bases=keep
    )
    energy = free_energy(design, posterior, statistics, residuals)
    fall = max(state.free_energies[-state.run :]) - energy if state.run else 0
    state.accepted = fall <= 0 or fall <= _rounding(design, posterior, statistics)
    if state.accepted:
        state.previous, state.posterior = _without_covariance(state.posterior), posterior
        if state.age + 1 >= SETTLING_ITERATIONS:
            state.run += 1
            if state.age < 2 * MATURING_ITERATIONS or state.age % ELIMINATION_PERIOD == 0:
                energy = _eliminate(design, state, statistics, energy)
        if state.age in MERGING_AGES:
            _merge(design, state, statistics)
    else:
        state.run, energy = 0, state.free_energies[-1]
    state.free_energies.append(energy)
    state.component_counts.append(len(state.posterior.labels))
    _measure_change(design, state, statistics)


def _rounding(design: Design, posterior: Posterior, statistics: Statistics) -> float:
    return float(ROUNDING * np.vdot(noise_precision(design, posterior), statistics.energy))


def _eliminate(design: Design, state: FitState, statistics: Statistics, energy: float) -> float:
    """Remove unsupported parts, and return the free energy that remains."""
    mature = state.age + 1 >= MATURING_ITERATIONS
    active = surviving_weights(
        design, state.posterior, statistics, mature=mature, vouched=state.vouched
    )
    if np.array_equal(active, state.posterior.active):
        return energy
    keep = np.flatnonzero(active.any(axis=0))
    kept, is_same = state.posterior.narrowed(active), len(keep) == active.shape[1]
    if is_same:
        kept = replace(kept, course_covariance=state.posterior.course_covariance)
    else:
        statistics = statistics.select(keep)
    noise = noise_precision(design, kept)
    state.posterior = update_courses(
        design, kept, statistics, noise, hold=state.held, keep_bases=is_same
    )
    state.previous = state.previous.narrowed(active)
    state.anchor, state.anchor_iteration = state.posterior.courses, state.n_iter + 1
    return free_energy(design, state.posterior, statistics)


def _merge(design: Design, state: FitState, statistics: Statistics) -> None:
    """Only the next sweep can give the new F. The momentum of all but the mixtures goes on."""
    if (mixtures := merged(design, state.posterior, statistics)) is not None:
        state.posterior = replace(state.posterior, mixtures=mixtures)
        state.previous = replace(state.previous, mixtures=mixtures)


def _measure_change(design: Design, state: FitState, statistics: Statistics) -> None:
    """The window grows with the iteration count, because a slow fit also drifts slowly.

    Components that the data hardly tell apart turn among each other for thousands of iterations,
    for less gain than lies between any two starts. F's rise ends that wait.
    """
    courses, usual = state.posterior.courses, max(MIN_WINDOW, int(WINDOW_FRACTION * state.age))
    span = WARM_WINDOW if state.is_warm else usual
    is_due = state.n_iter - state.anchor_iteration >= span
    if is_due and (state.accepted or not state.held):
        if state.held:  # What must settle is the courses that the maps give.
            noise = noise_precision(design, state.posterior)
            courses = update_courses(design, state.posterior, statistics, noise).courses
        distance = np.linalg.norm(courses - state.anchor, axis=0)
        change = np.max(distance / np.linalg.norm(courses, axis=0), initial=0)
        state.change = float(change * usual / span)
        state.anchor, state.anchor_iteration = courses, state.n_iter
    if state.age > GAIN_WINDOW:
        gain = abs(state.free_energies[-1] - state.free_energies[-1 - GAIN_WINDOW])
        rise = gain / (GAIN_WINDOW * max(courses.shape[1], 1) * GAIN_AT_UNIT_CHANGE)
        state.change = min(state.change, rise)
