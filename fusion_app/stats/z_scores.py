"""From t statistics to Z."""

import numpy as np
from scipy.special import ndtri, stdtr

from fusion_app.compute.arrays import Array


def z_from_t(t: Array, dof: Array | float) -> Array:
    """The Z with the same tail probability, also where that underflows. `dof` may vary."""
    tail = stdtr(dof, -np.abs(t))
    approximate = np.sqrt(dof * np.log1p(t**2 / dof))
    return np.asarray(np.sign(t) * np.where(tail > 1e-300, -ndtri(tail), approximate))


def t_to_z(t_values: Array, dof: float) -> Array:
    """The normal deviates with the same tail probabilities, however far out.

    It interpolates a table, which is far quicker than `z_from_t` for a map with one `dof`.
    """
    position = np.arcsinh(np.abs(t_values))
    nodes = np.linspace(0, max(position.max(initial=0.0), 1.0), 2000)
    tail = stdtr(dof, -np.sinh(nodes))
    # Where the tail underflows, Wallace's (1959) bound is all but exact.
    far = np.sqrt((dof - 0.5) * np.log1p(np.sinh(nodes) ** 2 / dof))
    deviates = np.maximum.accumulate(np.where(tail > 1e-300, -ndtri(tail), far))
    return np.asarray(np.sign(t_values) * np.interp(position, nodes, deviates))
