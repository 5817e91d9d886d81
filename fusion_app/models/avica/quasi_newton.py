"""Alternating quasi-Newton descent on the likelihood."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from fusion_app.compute.arrays import Array
from fusion_app.models.avica.geometry import Neighbourhood, Problem
from fusion_app.models.avica.likelihood import State

_MEMORY = 10
_MAX_HALVINGS = 20
_LONGEST_STEP = 2.0
_LARGEST_FALL = 0.7
_NEGLIGIBLE = 0.1


class _Descent:
    """L-BFGS on some of the coordinates, started from the approximate Hessian."""

    def __init__(self, problem: Problem, coordinates: Array) -> None:
        self._problem = problem
        self._coordinates = coordinates
        self._history: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)

    def step(self, here: Neighbourhood) -> Neighbourhood:
        """Lower the loss, or return `here` if no step does or the other coordinates matter more."""
        if here.gradient_norm(self._coordinates) < _NEGLIGIBLE * here.gradient_norm():
            return here
        found = self._search(here)
        if found is None and self._history:
            self._history.clear()
            found = self._search(here)
        if found is None:
            return here
        step, there = found
        change = there.restrict(here.restrict(there.gradient - here.gradient)) * self._coordinates
        if (curvature := float(np.vdot(step, change))) > 0:
            self._history.append((step, change, curvature))
        return there

    def _direction(self, here: Neighbourhood) -> Array:
        direction = -here.gradient * self._coordinates
        shares = []
        for step, change, curvature in reversed(self._history):
            shares.append(np.vdot(step, direction) / curvature)
            direction -= shares[-1] * change
        direction = here.precondition(direction)
        for step, change, curvature in self._history:
            direction += (shares.pop() - np.vdot(change, direction) / curvature) * step
        return here.restrict(direction)

    def _search(self, here: Neighbourhood) -> tuple[Array, Neighbourhood] | None:
        direction = self._direction(here)
        full = here.stop_at_floor(direction)
        # A source that lost all its precision in one step would be stranded on a saddle.
        pooled_fall = -np.sum(here.state.parameters.weights * full[..., -1], axis=0).min()
        direction /= max(1.0, np.abs(full).max() / _LONGEST_STEP, pooled_fall / _LARGEST_FALL)
        for halvings in range(_MAX_HALVINGS):
            step = here.stop_at_floor(direction / 2**halvings)
            state = self._problem.evaluate(here.move(step))
            if state.loss < here.state.loss:
                return step, Neighbourhood(self._problem, state)
        return None


def quasi_newton_steps(problem: Problem, state: State) -> Iterator[Neighbourhood]:
    """Yield states of falling loss, until no step lowers it.

    An iteration takes one step in the views' gains and noise levels, and one in the rest of the
    unmixing matrices.
    """
    n_sources = problem.whitened.shape[2]
    levels = np.eye(n_sources, n_sources + 1)
    levels[:, -1] = 1
    blocks = [_Descent(problem, levels), _Descent(problem, 1 - levels)]
    here = Neighbourhood(problem, state)
    while True:
        before = here
        for block in blocks:
            here = block.step(here)
        if here is before:
            return
        yield here
