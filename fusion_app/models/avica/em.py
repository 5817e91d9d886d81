"""Expectation maximisation, with the M-step for each source solved exactly."""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import brentq

from fusion_app.compute.arrays import Array
from fusion_app.models.avica.geometry import Neighbourhood, Problem
from fusion_app.models.avica.likelihood import Parameters, State, raise_to_floor


def best_row(cofactors: Array, cross: Array, precision: Array) -> Array:
    """For each view, the w that minimises −log|w·cofactors| + precision |w − cross|² / 2."""
    overlap = np.sum(cofactors * cross, axis=-1)
    root = np.sqrt(overlap**2 + 4 * np.sum(cofactors**2, axis=-1) / precision)
    share = 2 / (precision * (overlap + np.copysign(root, overlap)))
    return np.asarray(cross + share[..., None] * cofactors)


def free_precision(cofactors: Array, cross: Array, source_power: float) -> Array:
    """The precision that is best together with its `best_row`, if there were no floor.

    A noisy view's gain and noise trade off almost freely, so updating them in turn would crawl.
    """
    unexplained = source_power - np.sum(cross**2, axis=-1)
    overlap = np.sum(cofactors * cross, axis=-1) ** 2 / np.sum(cofactors**2, axis=-1)
    return np.asarray(overlap / (unexplained * (overlap + unexplained)))


def best_precision(cofactors: Array, cross: Array, source_power: float, floor: float) -> Array:
    """One source's best precisions with no weight below `floor`.

    The floor's Lagrange multiplier adds to the source's power in the views above the floor. It is
    the one that makes precision × E[(y − s)²] average 1, since the floor is the same at any scale.
    """

    def precision_at(multiplier: float) -> Array:
        free = free_precision(cofactors, cross, source_power + multiplier)
        return raise_to_floor(free[:, None], floor)[:, 0]

    def excess(multiplier: float) -> float:
        precision = precision_at(multiplier)
        rows = best_row(cofactors, cross, precision)
        return float(np.mean(precision * (np.sum(rows * (rows - 2 * cross), 1) + source_power)) - 1)

    if excess(0.0) < 1e-10:
        return precision_at(0.0)
    high = floor
    while excess(high) > 0:
        high *= 4
    return precision_at(brentq(excess, 0.0, high, rtol=1e-8))


def maximise(problem: Problem, state: State) -> Parameters:
    """The M-step: for each source in turn, its precisions and its rows of the unmixing matrices."""
    unmixing, precision = (part.copy() for part in state.parameters)
    inverse = np.linalg.inv(unmixing)
    for source, power in enumerate(state.source_power):
        cofactors, cross = inverse[:, :, source], state.cross[:, source]
        if problem.adaptive:
            precision[:, source] = best_precision(cofactors, cross, power, problem.floor)
        row = best_row(cofactors, cross, precision[:, source])
        change = (row - unmixing[:, source])[:, None] @ inverse
        inverse = inverse - cofactors[..., None] * change / (1 + change[..., source, None])
        unmixing[:, source] = row
    return Parameters(unmixing, precision)


def _flatten(parameters: Parameters) -> Array:
    """Rows in units of their noise, where a view of no weight is near zero and not infinity."""
    root = np.sqrt(parameters.precision)[..., None]
    return np.concatenate([parameters.unmixing * root, root], axis=2)


def _unflatten(problem: Problem, values: Array) -> Parameters:
    precision = raise_to_floor(values[..., -1] ** 2, problem.floor)
    root = np.copysign(np.sqrt(precision), values[..., -1])
    return Parameters(values[..., :-1] / root[..., None], precision)


def em_steps(problem: Problem, state: State) -> Iterator[Neighbourhood]:
    """Yield states of falling loss, until no step lowers it.

    Plain EM crawls when the noise is low, so each two steps are extrapolated (SQUAREM; Varadhan and
    Roland 2008), and the leap is kept only if it lowers the loss further.
    """
    longest = 4.0
    while True:
        first = problem.evaluate(maximise(problem, state))
        best = problem.evaluate(maximise(problem, first))
        if not best.loss < state.loss:
            return
        origin, middle, end = (_flatten(each.parameters) for each in (state, first, best))
        velocity, bend = middle - origin, end - 2 * middle + origin
        length = min(longest, float(np.linalg.norm(velocity) / (np.linalg.norm(bend) + 1e-300)))
        leap = _unflatten(problem, origin + 2 * length * velocity + length**2 * bend)
        landed = problem.evaluate(maximise(problem, problem.evaluate(leap)))
        if landed.loss < best.loss:
            best, longest = landed, max(longest, 2 * length)
        else:
            longest = max(2.0, length / 2)
        state = best
        yield Neighbourhood(problem, state)
