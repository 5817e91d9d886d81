"""Local coordinates in which the solvers step, and measure how far the optimum is.

A step is a (views, k, k + 1) array. Its first k columns are the relative change of each unmixing
matrix, with the diagonal as a logarithm. Its last column changes the log precisions.
"""

from typing import NamedTuple

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.models.avica.curvature import pair_curvature, source_curvature
from fusion_app.models.avica.likelihood import Parameters, State, evaluate

_NEAR_FLOOR = 1.001


class Problem(NamedTuple):
    """The (samples, views, k) data, the weights' floor μ², and whether the noise is fitted."""

    whitened: Array
    floor: float
    adaptive: bool

    def evaluate(self, parameters: Parameters) -> State:
        return evaluate(self.whitened, parameters)


class Neighbourhood:
    """The gradient and the approximate Hessian at a state.

    Each precision is the floor's share of the total plus an excess that cannot be negative. Steps
    move the excess, so a view on the floor follows the total.
    """

    def __init__(self, problem: Problem, state: State) -> None:
        self.state = state
        self._problem = problem
        precision = state.parameters.precision
        self._floor_ratio = problem.floor / (1 - len(precision) * problem.floor)
        self._lowest = problem.floor * precision.sum(axis=0)

        noise_gradient = state.precision_gradient()
        noise_gradient += self._floor_ratio * precision * np.sum(noise_gradient / precision, axis=0)
        self._held = (precision < _NEAR_FLOOR * self._lowest) & (noise_gradient > 0)
        self._held |= not problem.adaptive
        noise_gradient[self._held] = 0
        self.gradient = np.dstack([state.unmixing_gradient(), noise_gradient])
        self._pairs = pair_curvature(state)
        self._sources = source_curvature(state, self._held)

    def precondition(self, step: Array) -> Array:
        """Apply the inverse of the approximate Hessian."""
        diagonal = np.arange(step.shape[1])
        relative = step[..., :-1] * (1 - np.eye(len(diagonal)))
        solved = np.empty_like(step)
        with np.errstate(divide="ignore", invalid="ignore"):  # The diagonal is replaced below.
            solved[..., :-1] = self._pairs.solve(relative, relative.mT)[0]
        solved[:, diagonal, diagonal], solved[..., -1] = self._sources.solve(
            step[:, diagonal, diagonal], step[..., -1]
        )
        return self.restrict(solved)

    def restrict(self, step: Array) -> Array:
        """The step, leaving alone the precisions that are fixed or pressed against the floor."""
        return np.dstack([step[..., :-1], np.where(self._held, 0.0, step[..., -1])])

    def gradient_norm(self) -> float:
        """The root of gᵀH⁻¹g for each source, which does not grow as the noise falls."""
        decrement = np.vdot(self.gradient, self.precondition(self.gradient))
        return float(np.sqrt(abs(decrement) / self.gradient.shape[1]))

    def move(self, step: Array) -> Parameters:
        unmixing, precision = self.state.parameters
        diagonal = np.arange(step.shape[1])
        change = step[..., :-1].copy()
        change[:, diagonal, diagonal] = np.exp(change[:, diagonal, diagonal])
        if self._problem.adaptive:
            excess = np.maximum(precision * np.exp(step[..., -1]) - self._lowest, 0)
            # A step that put every view on the floor would leave no precision at all.
            excess = np.maximum(excess, 1e-12 * precision)
            precision = excess + self._floor_ratio * excess.sum(axis=0)
        return Parameters(change @ unmixing, precision)
