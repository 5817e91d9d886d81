"""The Hessian of the loss for all views at once, in a form that is cheap to invert.

With independent sources the Hessian falls apart into one system for each pair of sources (the
entries E_ab and E_ba of every view) and one for each source (its gain E_aa and its log precision in
every view). Each system is a 2 × 2 block for each view, as in the paper's eq. 6, plus a term of
rank two that couples the views. Without that term, a rotation of all views together looks as stiff
as a rotation of one, and takes thousands of steps when the noise is low.
"""

from typing import NamedTuple

import numpy as np

from fusion_app.compute.arrays import Array, Mask
from fusion_app.models.avica.likelihood import State

_DAMPING = 1e-3


class Curvature(NamedTuple):
    """Symmetric systems in two unknowns for each view. The first axis of each array is the view.

    The matrix is [[diag(first) + first_scale uuᵀ, diag(mixed)],
    [diag(mixed), diag(second) + second_scale vvᵀ]], with u and v the two `coupling` vectors.
    """

    first: Array
    second: Array
    mixed: Array
    first_coupling: Array
    second_coupling: Array
    first_scale: Array
    second_scale: Array

    def solve(self, first: Array, second: Array) -> tuple[Array, Array]:
        """Apply the inverse, by Woodbury's identity."""
        determinant = self.first * self.second - self.mixed**2
        top, bottom, side = (part / determinant for part in (self.second, self.first, -self.mixed))
        u, v = self.first_coupling, self.second_coupling
        along_u = self.first_scale * np.sum(u * (top * first + side * second), axis=0)
        along_v = self.second_scale * np.sum(v * (side * first + bottom * second), axis=0)
        uu = 1 + self.first_scale * np.sum(u * top * u, axis=0)
        vv = 1 + self.second_scale * np.sum(v * bottom * v, axis=0)
        shared = np.sum(u * side * v, axis=0)
        uv, vu = self.first_scale * shared, self.second_scale * shared
        capacitance = uu * vv - uv * vu
        first = first - u * (vv * along_u - uv * along_v) / capacitance
        second = second - v * (uu * along_v - vu * along_u) / capacitance
        return top * first + side * second, side * first + bottom * second


def _pooled_stiffness(state: State) -> Array:
    """m / σ² − E[φ″]. Taking E[φ″] no lower than a Gaussian's keeps the Hessian positive."""
    pooled_noise = state.parameters.pooled_noise
    gaussian = 1 / (state.source_variance + pooled_noise)
    return np.asarray(1 / pooled_noise - np.maximum(state.energy_curvature, gaussian))


def pair_curvature(state: State, damping: float = _DAMPING) -> Curvature:
    """The systems for (E_ab, E_ba), indexed [view, a, b]. Those with a = b mean nothing."""
    precision, weights = state.parameters.precision[..., None], state.parameters.weights[..., None]
    stiffness = _pooled_stiffness(state)[:, None]
    power = state.source_variance[:, None] + 1 / precision
    own = precision * power.mT - stiffness * weights**2 / precision.mT
    own += damping * power.mT / power
    scale = -stiffness * state.source_variance
    mixed = np.broadcast_to(1 - np.eye(len(scale)), own.shape)
    return Curvature(own, own.mT, mixed, weights, weights.mT, scale, scale.T)


def source_curvature(state: State, held: Mask, damping: float = _DAMPING) -> Curvature:
    """The systems for (E_aa, log precision), indexed [view, a]: a one-factor model's information.

    The precisions marked as `held` are uncoupled from everything else.
    """
    precision, weights = state.parameters.precision, state.parameters.weights
    variance, stiffness = state.source_variance, _pooled_stiffness(state)
    leverage = precision / (1 / variance + precision.sum(axis=0))
    gain = 2 + precision * variance - stiffness * weights**2 / precision
    mixed = np.where(held, 0.0, 1 - leverage)
    # Woodbury's identity needs invertible blocks, which a view with half of the weight would lack.
    least = (mixed**2 + 0.02 * precision * variance * (1 - leverage)) / gain
    noise = np.where(held, 0.5, np.maximum(0.5 - leverage, least) + damping)
    coupling = np.where(held, 0.0, leverage)
    return Curvature(gain, noise, mixed, weights, coupling, -stiffness * variance, np.array(0.5))
