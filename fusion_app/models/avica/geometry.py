"""Local coordinates in which the solvers step, and measure how far the optimum is.

A step is a (views, k, k + 1) array. Its first k columns are the relative change of each unmixing
matrix, with the diagonal as a logarithm. Its last column changes the log precisions.
"""

from typing import NamedTuple

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.models.avica.curvature import pair_curvature, source_curvature
from fusion_app.models.avica.likelihood import Parameters, State, evaluate, raise_to_floor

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

    A view that is pressed against the floor is held there, and follows the total of the others.
    """

    def __init__(self, problem: Problem, state: State) -> None:
        self.state = state
        self._problem = problem
        precision = state.parameters.precision
        self._lowest = problem.floor * precision.sum(axis=0)
        # How fast the best log gain falls as the log precision rises.
        self._valley_slope = 1 / (2 + 2 * precision * state.source_variance)

        unmixing_gradient, noise_gradient = state.unmixing_gradient(), state.precision_gradient()
        gain_gradient = np.diagonal(unmixing_gradient, axis1=1, axis2=2)
        along_valley = noise_gradient - gain_gradient * self._valley_slope
        if problem.adaptive:
            self._held = precision < _NEAR_FLOOR * self._lowest
            self._held &= along_valley + self._through_floor(along_valley) > 0
            noise_gradient += self._through_floor(along_valley)
        else:
            self._held = np.ones(precision.shape, dtype=bool)
        self.gradient = self.restrict(np.dstack([unmixing_gradient, noise_gradient]))
        self._pairs = pair_curvature(state)
        self._sources = source_curvature(state, self._held)

    def _through_floor(self, gradient: Array) -> Array:
        """What a view's log precision does to the loss by lifting the views that are held."""
        precision, floor = self.state.parameters.precision, self._problem.floor
        lift = floor / (1 - floor * self._held.sum(axis=0))
        return np.asarray(precision * lift * np.sum(gradient / precision, 0, where=self._held))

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

    def stop_at_floor(self, step: Array) -> Array:
        """Cut the step short where a precision would cross the floor, and its gain's to match."""
        room = 2 * np.minimum(np.sqrt(self._lowest / self.state.parameters.precision) - 1, 0)
        overshoot = np.minimum(step[..., -1] - room, 0)
        diagonal = np.arange(step.shape[1])
        stopped = step.copy()
        stopped[..., -1] -= overshoot
        stopped[:, diagonal, diagonal] += overshoot * self._valley_slope
        return stopped

    def gradient_norm(self, coordinates: Array | float = 1.0) -> float:
        """The root of gᵀH⁻¹g for each source, which does not grow as the noise falls."""
        decrement = np.vdot(self.gradient * coordinates, self.precondition(self.gradient))
        return float(np.sqrt(abs(decrement) / self.gradient.shape[1]))

    def move(self, step: Array) -> Parameters:
        """Take a step, along curves on which the loss is nearly quadratic.

        The root of each precision moves in a straight line, and the gain bends with it so that the
        model's variance of the unmixed signal keeps up with the actual one.
        """
        unmixing, precision = self.state.parameters
        diagonal = np.arange(step.shape[1])
        log_gain, moved = step[:, diagonal, diagonal], precision
        if self._problem.adaptive:
            target = precision * (1 + step[..., -1] / 2) ** 2
            moved = raise_to_floor(np.where(self._held, 0.0, target), self._problem.floor)
            power = self.state.source_variance + 1 / precision
            bend = np.log((self.state.source_variance + 1 / moved) / power)
            log_gain = log_gain + bend / 2 + step[..., -1] * self._valley_slope
        change = step[..., :-1].copy()
        change[:, diagonal, diagonal] = np.exp(log_gain)
        return Parameters(change @ unmixing, moved)
