"""Running a solver to convergence, for all the views or for one more."""

from itertools import islice
from typing import NamedTuple

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.models.avica.em import best_row, em_steps, free_precision
from fusion_app.models.avica.geometry import Neighbourhood, Problem
from fusion_app.models.avica.likelihood import Parameters, posterior
from fusion_app.models.avica.quasi_newton import quasi_newton_steps
from fusion_app.stats.progress import Progress

SOLVERS = {"quasi-newton": quasi_newton_steps, "em": em_steps}


class Solution(NamedTuple):
    """`losses` starts before the first iteration. `remaining` is what is compared with `tol`."""

    parameters: Parameters
    losses: list[float]
    remaining: float


def solve(
    problem: Problem, start: Parameters, solver: str, max_iter: int, tol: float, progress: Progress
) -> Solution:
    here = Neighbourhood(problem, problem.evaluate(start))
    losses = [here.state.loss]
    for there in islice(SOLVERS[solver](problem, here.state), max_iter):
        here = there
        losses.append(here.state.loss)
        progress("Fitting", len(losses) - 1, None)
        if here.gradient_norm() < tol:
            break
    return Solution(here.state.parameters, losses, here.gradient_norm())


def solve_new_view(
    signals: Array,
    pooled: Array,
    pooled_precision: Array,
    precision_range: tuple[Array, Array],
    max_iter: int,
    tol: float,
) -> tuple[Array, Array, float]:
    """EM for one more view's (samples, k) whitened signals, with the other views held as fitted.

    Returns its unmixing matrix, its precisions, and the largest relative change in the last step.
    """
    sources = posterior(pooled, 1 / pooled_precision)
    left, _, right = np.linalg.svd(sources.mean.T @ signals)
    unmixing, precision = left @ right, np.ones(len(left))
    change = np.inf
    for _ in range(max_iter):
        before = unmixing.copy(), precision.copy()
        cross = sources.mean.T @ signals / len(signals)
        power = np.mean(sources.mean**2 + sources.variance, axis=0)
        for source, (low, high) in enumerate(zip(*precision_range, strict=True)):
            cofactors = np.linalg.inv(unmixing)[:, source]
            free = free_precision(cofactors, cross[source], power[source])
            precision[source] = np.clip(free, low, high)
            unmixing[source] = best_row(cofactors, cross[source], precision[source])
        moved = np.linalg.norm(unmixing - before[0], axis=1) / np.linalg.norm(unmixing, axis=1)
        change = max(moved.max(), np.abs(np.log(precision / before[1])).max())
        if change < tol:
            break
        total = pooled_precision + precision
        average = (pooled * pooled_precision + signals @ unmixing.T * precision) / total
        sources = posterior(average, 1 / total)
    return unmixing, precision, float(change)
